import numpy as np
import pytest

from rpinn.mesh.build import box_mesh
from rpinn.mesh.refine import bisect
from rpinn.mesh.simplex import measures
from rpinn.problem.reading.read import read_problem
from rpinn.view.vtk.lattice import space_lattice, time_lattice
from rpinn.view.vtk.slices import section


@pytest.mark.parametrize("dimension", [2, 3, 4])
@pytest.mark.parametrize("value", [0, 0.3, 0.5, 1, 2])
def test_a_section_covers_the_cut_once_and_keeps_linear_data(dimension, value):
    mesh, slopes = box_mesh([np.linspace(0, 2, 3)] * dimension), np.arange(1.0, dimension + 1)
    mesh = bisect(mesh, np.arange(0, len(mesh.cells), 5))
    cut, parents, at_cut = section(mesh, 0, value)
    assert cut.volumes.sum() == pytest.approx(2 ** (dimension - 1)) and cut.volumes.min() > 0
    expected = value + cut.vertices @ slopes[1:]
    np.testing.assert_allclose(at_cut(mesh.vertices @ slopes), expected, atol=1e-12)
    corners, centres = mesh.corners[parents], np.insert(cut.corners.mean(axis=1), 0, value, axis=1)
    assert ((corners.min(axis=1) <= centres) & (centres <= corners.max(axis=1))).all()


class Known:
    """A field of any function, on a box."""

    def __init__(self, folder, names, function, source=0):
        (path := folder / "problem.yaml").write_text(
            f"domain: { {name: [0, 2] for name in names} }\nconditions: {{x = 0: u = 0}}\n"
            f"equations: ['u_x = {source}']"
        )
        self.problem, self.function = read_problem(path).problem, function
        self.statement = self.problem.statement

    def derivatives(self, points, wanted, material=None):
        return {(): self.function(points)[:, None]}


@pytest.mark.parametrize("names", ["x", "xy", "xyz"])
def test_a_lattice_fills_its_box_once_and_holds_polynomials(tmp_path, names):
    field = Known(tmp_path, names, lambda points: np.abs(points.sum(axis=1) - 1.1))
    lattice, d = space_lattice(field, 3000), len(names)
    flat = lattice.flat()
    assert flat.volumes.sum() == pytest.approx(2**d) and flat.volumes.min() > 0
    assert measures(flat.vertices[flat.boundary[0]]).sum() == pytest.approx(2 * d * 2 ** (d - 1))
    slopes, degree = np.random.default_rng(0).normal(size=(d, 1)), lattice.element.degree
    found = lattice.at_probes((lattice.mesh.vertices @ slopes) ** degree)
    assert found == pytest.approx((lattice.probes[0] @ slopes) ** degree, abs=1e-9)


@pytest.mark.parametrize("axis", [0, 1])
def test_the_lattices_resolve_a_shock_in_space_or_in_time(tmp_path, axis):
    field = Known(tmp_path, "xt", lambda points: np.tanh((points[:, axis] - 0.77) / 2e-3))
    lattice = time_lattice(field, space_lattice(field)) if axis else space_lattice(field)
    found = lattice.at_probes(np.tanh((lattice.mesh.vertices - 0.77) / 2e-3))
    assert found == pytest.approx(np.tanh((lattice.probes[0] - 0.77) / 2e-3), abs=1e-3)


def test_no_pulse_is_stepped_over(tmp_path):
    def hat(points):
        return np.maximum(0, 1 - np.abs(points[:, 1] - 0.70305) / 5e-5)

    field = Known(tmp_path, "xt", hat, "where(0.703 < t < 0.7031, 1, 0)")
    times = time_lattice(field, space_lattice(field)).mesh.vertices
    assert hat(times.repeat(2, axis=1)).max() == pytest.approx(1)
