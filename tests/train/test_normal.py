import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rpinn.base.threads import workers
from rpinn.train.normal import NormalEquations
from rpinn.train.on_device import DeviceNormalEquations


def graded(seed, rows, columns, decades):
    """A matrix whose singular values fall evenly from 1, and a vector in its range."""
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(n, columns)))[0] for n in (rows, columns))
    matrix = left * np.logspace(0, -decades, columns) @ right.T
    return matrix, matrix @ rng.normal(size=columns)


def by_svd(matrix, r, damping):
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return (values / (values**2 + damping) * (r @ left)) @ right


@pytest.fixture(scope="module")
def normal_of(objective_of):
    def normal_of(matrix, sheared):
        objective = objective_of(lambda p: matrix @ p, lambda p: matrix, len(matrix))
        return NormalEquations(objective, np.zeros(matrix.shape[1]), sheared)

    return normal_of


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.integers(2, 40), st.booleans(), st.sampled_from([1, 1e-3, 1e-6]))
def test_the_step_is_the_damped_least_squares_solution(normal_of, seed, columns, sheared, damping):
    matrix, r = graded(seed, 700, columns, 6)
    normal = normal_of(matrix, sheared)
    step = normal.solver(damping)(normal.pull(r))
    np.testing.assert_allclose(step, by_svd(matrix, r, damping), atol=1e-8)


def test_the_shear_reaches_a_damping_at_which_plain_normal_equations_fail(normal_of):
    matrix, _ = graded(0, 900, 60, 12)
    plain, sheared = normal_of(matrix, False), normal_of(matrix, True)
    assert plain.solver(1e-20) is None
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    weak = np.argmin(np.abs(values - 1e-9))
    step = sheared.solver(1e-20)(sheared.pull(left[:, weak]))
    expected = values[weak] / (values[weak] ** 2 + 1e-20) * right[weak]
    assert np.linalg.norm(step - expected) < 1e-2 * np.linalg.norm(expected)


@pytest.mark.parametrize("panel", [600, 5])
@pytest.mark.parametrize("sheared", [False, True])
def test_blocks_panels_and_threads_change_nothing(normal_of, monkeypatch, panel, sheared):
    matrix, r = graded(1, 1300, 23, 5)
    monkeypatch.setattr("rpinn.train.objective.JACOBIAN_BYTES", 1)
    monkeypatch.setattr("rpinn.train.dense._PANEL", panel)
    monkeypatch.setattr("rpinn.train.dense._WHOLE", panel)
    found = []
    for threads in (1, 3):
        with workers(threads):
            normal = normal_of(matrix, sheared)
            found.append(normal.solver(1e-6)(normal.pull(r)))
    np.testing.assert_array_equal(*found)
    np.testing.assert_allclose(found[0], by_svd(matrix, r, 1e-6), atol=1e-8)


@pytest.mark.parametrize("is_held", [True, False])
def test_a_torch_device_gives_the_same_step(objective_of, monkeypatch, is_held):
    monkeypatch.setattr("rpinn.train.on_device._JACOBIAN_BYTES", 2**30 if is_held else 1)
    matrix, r = graded(0, 1300, 20, 4)
    objective = objective_of(lambda p: matrix @ p, lambda p: matrix, len(matrix))
    normal = DeviceNormalEquations(objective, np.zeros(20), "cpu")
    assert normal.solver(-1.0) is None
    for damping in (1.0, 1e-6):
        step = normal.solver(damping)(normal.pull(r))
        np.testing.assert_allclose(step, by_svd(matrix, r, damping), atol=1e-8)
