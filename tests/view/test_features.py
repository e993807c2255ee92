"""Shapes, materials, outputs, families, long times and many coordinates, as they are published."""

import csv
from dataclasses import replace
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

from rpinn.assess.assessment import Assessment
from rpinn.evaluate.answer import Answer
from rpinn.network.features import Wave
from rpinn.network.model import load_model, new_model
from rpinn.problem.reading.read import read_problem
from rpinn.view.figures.fields import Shown
from rpinn.view.page import scene
from rpinn.view.tables import outputs
from rpinn.view.vtk.arrays import displacement
from rpinn.view.vtk.lattice import instants
from rpinn.view.vtk.slices import whole_domain


def last_model(run):
    return load_model(run.folder / "iter_1/model.safetensors")


def table(folder):
    return list(csv.DictReader((folder / "outputs.csv").read_text().splitlines()))


def test_each_side_of_an_interface_has_its_own_vertices_and_flux(published):
    run = published("insert")
    grid, model = meshio.read(run.folder / "iter_1/solution.vtu"), last_model(run)
    cells, (material,), points = grid.cells[0].data, grid.cell_data["material"], grid.points[:, :2]
    core = model.statement.domain.material_of(np.array([[0.5, 0.5]]))[0]
    assert grid.field_data["core"] == core
    areas = np.linalg.det(points[cells][:, 1:] - points[cells][:, :1]) / 2
    assert areas[material == core].sum() == pytest.approx(0.09 * np.pi, rel=2e-3)
    assert areas.sum() == pytest.approx(2 - 0.04 * np.pi, rel=2e-4)
    inner, outer = np.unique(cells[material == core]), np.unique(cells[material != core])
    assert not set(inner) & set(outer)
    for own, side in ((inner, core), (outer, 1 - core)):  # a is 1 for the middle member
        slope = model.derivatives(points[own], [(1,)], side)[(1,)][:, 0]
        np.testing.assert_allclose(grid.point_data["flux"][own, 1], -slope, atol=1e-10)


@pytest.mark.parametrize("file", ["insert/iter_1/solution", "wall/iter_1/points", "ball/mesh"])
def test_vtks_own_reader_reads_what_we_write(published, file):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    name, _, rest = file.partition("/")
    reader, complaints = vtkXMLUnstructuredGridReader(), []
    reader.AddObserver("ErrorEvent", lambda *said: complaints.append(said))
    reader.SetFileName(path := str(published(name).folder / f"{rest}.vtu"))
    reader.Update()
    read, expected = reader.GetOutput(), None if name == "ball" else meshio.read(path)
    assert not complaints and read.GetNumberOfCells() == (len(expected.cells[0]) if expected else 0)
    for key, array in expected.point_data.items() if expected else ():
        np.testing.assert_array_equal(vtk_to_numpy(read.GetPointData().GetArray(key)), array)


def test_a_series_runs_along_each_range(published):
    run = published("insert")
    *_, last = entries = list(ElementTree.parse(run.folder / "family_a.pvd").iter("DataSet"))
    steps = [float(entry.get("timestep")) for entry in entries]
    assert steps == pytest.approx(np.geomspace(0.1, 10, 11))
    grid = meshio.read(run.folder / last.get("file"))
    points = np.column_stack([grid.points[:, :2], np.tile([10, 1.5], (len(grid.points), 1))])
    clear = np.abs(np.hypot(*(points[:, :2] - 0.5).T) - 0.3) > 0.01
    np.testing.assert_allclose(grid.point_data["u"][clear], last_model(run)(points[clear])[:, 0])
    assert (run.folder / "family_b.pvd").is_file()


def test_outputs_over_a_family_are_tabulated_by_what_they_vary_with(published):
    run = published("insert")
    rows, model = table(run.folder), last_model(run)
    assert list(rows[0]) == ["a", "b", "probe", "rim"]
    a, b, probe = np.array([[r["a"], r["b"], r["probe"]] for r in rows if r["probe"]], float).T
    points = np.column_stack([0.4 + 0 * a, 0.6 + 0 * a, a, b])
    assert len(a) == 81 and probe == pytest.approx(model(points)[:, 0], rel=1e-10)
    a, rim = np.array([[r["a"], r["rim"]] for r in rows if not r["b"]], float).T
    assert len(a) == 21 and rim == pytest.approx(0.4 * np.pi * a, rel=1e-6)


def test_an_output_over_three_ranges_has_scattered_designs(published):
    a, b, c, load = np.array(
        [[*r.values()] for r in table(published("three ranges").folder)], float
    ).T
    assert len(a) == 144 and load == pytest.approx(a * b * c / 2)


def test_outputs_over_time_are_the_answers_with_errors_that_cover_the_truth(published, answer_of):
    (curve,) = outputs.read_outputs(published("rod").folder, answer_of("rod").model.problem)
    missed = np.abs(curve.values - (1 / 3 + 2 * curve.rows[:, 0]))
    assert missed.max() < 1e-5 and np.nanmax(curve.errors) < 1e-4


def test_a_curves_error_is_its_change_to_the_rival(published, tmp_path):
    model = last_model(published("wall"))
    lower = [
        replace(p, scaling=replace(p.scaling, offset=p.scaling.offset - 0.25)) for p in model.pieces
    ]

    class Shifted(Assessment):
        def corrected(self, model):
            return model.changed(pieces=tuple(lower))

    outputs.write_outputs(tmp_path, Answer(model, Shifted()))
    (curve,) = outputs.read_outputs(tmp_path, model.problem)
    x = (np.arange(2000) + 0.5) / 2000
    assert curve.values[-1] == pytest.approx(model(np.column_stack([x, 2 + 0 * x])).mean(), 1e-5)
    assert curve.errors[[0, -1]] == pytest.approx(0.25, rel=1e-5)


def test_a_displacement_is_a_vector_and_a_stress_a_tensor(published):
    run = published("brick")
    grid, model = meshio.read(run.folder / "iter_1/solution.vtu"), last_model(run)
    found = model.derivatives(grid.points[::50], [(0,), (1,), (2,)])
    gradient = np.stack([found[(axis,)] for axis in range(3)], axis=2)
    stress = gradient + gradient.swapaxes(1, 2) + np.einsum("pii,jk->pjk", gradient, np.eye(3))
    np.testing.assert_allclose(grid.point_data["displacement"][::50], found[()], atol=1e-12)
    np.testing.assert_allclose(grid.point_data["sigma"][::50], stress.reshape(-1, 9), atol=1e-9)


@pytest.mark.parametrize(
    ("unknowns", "equations", "moving"),
    [
        ("T, u, v", ["laplace(T) = 0", "div(strain) = grad(T)"], [1, 2]),
        ("u, v, p", ["div(strain) = grad(p)", "u_x + v_y = 0"], []),
        ("u, v", ["laplace(u) = v", "laplace(v) = u"], []),
    ],
)
def test_only_a_solid_has_a_displacement(tmp_path, unknowns, equations, moving):
    (path := tmp_path / "problem.yaml").write_text(
        f"domain: {{x: [0, 1], y: [0, 1]}}\nunknowns: [{unknowns}]\nequations: {equations}\n"
        "define: {strain: 'sym(grad([u, v]))'}\n"
        f"conditions: {{boundary: [u = y, v = 0{', T = x' * ('T' in unknowns)}]}}"
    )
    assert displacement(read_problem(path).problem) == moving


@pytest.mark.parametrize("count", [1, 2, 6])
def test_the_series_of_an_output_knows_what_it_loses(count):
    rng, slopes = np.random.default_rng(0), np.linspace(1, 0.1, count)
    unit, fresh = np.sin(np.pi / 2 * rng.random((2, 48 * count, count))) ** 2
    orders, series, lost = scene._fitted(unit, range(count), np.exp(unit @ slopes / 2)[None])
    found = np.cos(np.arccos(2 * fresh - 1)[:, None] * orders).prod(axis=2) @ series[0]
    assert np.abs(found - np.exp(fresh @ slopes / 2)).max() < 3 * lost + 1e-12 < 0.03


def test_a_series_does_not_swing_between_the_members_of_a_grid():
    side, fresh = np.linspace(0, 1, 9), np.random.default_rng(0).random((200, 2))
    unit = np.reshape(np.meshgrid(side, side), (2, -1)).T
    orders, series, lost = scene._fitted(unit, [0, 1], np.tanh(unit @ [2, -1])[None])
    found = np.cos(np.arccos(2 * fresh - 1)[:, None] * orders).prod(axis=2) @ series[0]
    assert np.abs(found - np.tanh(fresh @ [2, -1])).max() < 3 * lost < 3e-3


def test_a_learned_function_is_published_as_learned_with_its_standard_error(published):
    run = published("source")
    grid, model = meshio.read(run.folder / "iter_1/solution.vtu"), last_model(run)
    spline = model.splines()["f"]
    np.testing.assert_allclose(grid.point_data["f"], spline((0, 0), *grid.points[:, :2].T))
    assert np.ptp(grid.point_data["f"]) > 0.1 * spline.unit
    # B-splines add up to one, and the coefficients all move together by 0.1.
    np.testing.assert_allclose(grid.point_data["f_standard_error"], 0.1 * spline.unit)


def test_many_periods_get_enough_instants(published):
    plain = last_model(published("ode"))
    model = new_model(plain.statement, (3, 1), "tanh", plain.scaling, np.random.default_rng(0))
    model = model.changed(features=(Wave((0,), (100 * np.pi,)),), theta=np.array([0, 1, 0, 0.0]))
    assert len(instants(plain, 20, 6, 2000)) == 21
    assert len(instants(model, 20, 6, 2000)) == pytest.approx(1200, rel=0.05)
    assert whole_domain(model).mesh.volumes.max() < 0.02 / 15


def test_four_coordinates_are_shown_in_slices_that_stay_inside(published):
    run = published("ball")
    grid, model = meshio.read(run.folder / "iter_1/solution.vtu"), last_model(run)
    points = np.column_stack([grid.points, grid.point_data["d"]])
    assert np.ptp(points[:, 3]) == 0 and 0.95 < np.linalg.norm(points, axis=1).max() <= 1 + 1e-9
    np.testing.assert_allclose(grid.point_data["u"], model(points)[:, 0])
    for cut in Shown(Answer(model), None).cuts:
        assert 0.8 < np.linalg.norm(cut.places[0], axis=1).max() <= 1 + 1e-9
