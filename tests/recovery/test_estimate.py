from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest

from rpinn.network.model import Model, Scaling
from rpinn.problem.geometry.domain import domain_mesh
from rpinn.recovery.estimate import estimate_eta, load_estimate
from rpinn.recovery.eta import recovery_estimator

START, HELD = "conditions: {t = 0: u = 0}", "conditions: {t = 0: u = 0, boundary: u = 0}"


@pytest.fixture
def front(read):
    """u = 300 + 20 tanh(steepness (2 x/length - 1.3)), as a network of one neuron."""

    def front(length, steepness):
        problem = read(
            f"domain: {{x: [0, {length}], t: [0, 600]}}\nequations: u_t = 0\n{START}"
        ).problem
        half, none = problem.domain.extent / 2, np.empty(0)
        scaling = Scaling(half, half, np.array([300.0]), np.array([20.0]), none, none, np.ones(1))
        theta = np.array([steepness, 0, -0.3 * steepness, 1, 0], float)
        return Model(problem.statement, (2, 1, 1), "tanh", scaling, theta)

    return front


def estimate(model, side, scaled=True, cells=0):
    return estimate_eta(model, domain_mesh(model.statement.domain, side), "zz", scaled, cells)


def test_scaled_eta_does_not_depend_on_units(front):
    metres, millimetres = front(0.05, 5), front(50, 5)
    larger = replace(millimetres, scaling=replace(millimetres.scaling, size=np.array([2e4])))
    np.testing.assert_allclose(estimate(larger, 10).eta, estimate(metres, 10).eta, atol=1e-12)


def test_unscaled_eta_is_in_physical_coordinates(front):
    model = front(2, 5)
    found = estimate(model, 10, scaled=False)
    expected = recovery_estimator(found.mesh, model(found.mesh.vertices) / 20, "zz")[0]
    np.testing.assert_allclose(found.eta, expected, atol=1e-12)


@pytest.mark.parametrize("scaled", [True, False])
def test_the_recovered_gradient_is_physical(front, scaled):
    found = estimate(front(0.05, 1), 50, scaled)
    slope = 800 / np.cosh(40 * found.mesh.vertices[:, 0] - 1.3) ** 2
    np.testing.assert_allclose(found.recovered_gradient[:, 0, 0], slope, rtol=0.02)


def test_the_mesh_refines_itself_toward_a_front(front):
    model = front(1, 50)
    found = estimate(model, 8, cells=1500)
    mesh = found.mesh
    assert 1500 <= len(mesh.cells) < 3000
    assert mesh.volumes.sum() == pytest.approx(600)
    assert np.mean(np.abs(mesh.corners.mean(axis=1)[:, 0] - 0.65) < 0.05) > 0.7
    np.testing.assert_allclose(found.values, model(mesh.vertices))


def test_refining_ends_for_a_constant(front):
    found = estimate(front(1, 0), 4, cells=100)
    assert len(found.eta) >= 100
    assert not found.eta.any()


def test_an_estimate_survives_its_file(front, tmp_path):
    saved = estimate(front(1, 5), 4)
    saved.save(tmp_path / "estimate.safetensors")
    loaded = load_estimate(tmp_path / "estimate.safetensors")
    for name in ("eta", "values", "recovered_gradient"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(saved, name))
    np.testing.assert_array_equal(loaded.mesh.corners, saved.mesh.corners)


def test_a_kink_at_an_interface_is_not_a_bend(read):
    equation = "div(where(x + y/3 < 0.6, 1, 5)*grad(u)) = u_t"
    problem = read(
        f"domain: {{x: [0, 1], y: [0, 1], t: [0, 1]}}\nequations: {equation}\n{HELD}"
    ).problem

    def derivatives(points, wanted, material):
        return {(): (points @ [1, 1 / 3, 0] - 0.6)[:, None] / np.array([[1], [5]])[material]}

    model = Mock(
        statement=problem.statement, derivatives=derivatives, scaling=Mock(size=np.ones(1))
    )
    found = estimate(model, 3, cells=3000)
    assert found.eta.max() < 1e-12
    assert set(found.recovered_gradient[:, 0, 0].round(9)) == {1, 0.2}
