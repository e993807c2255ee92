import csv
import json
import shutil
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

from rpinn.mesh.build import box_mesh
from rpinn.network.model import load_model
from rpinn.problem.reading.read import read_problem
from rpinn.train.state import Ending, TrainingState
from rpinn.view.names import further_files
from rpinn.view.outcomes import trained
from rpinn.view.publish import publish_run, repeat_iteration
from rpinn.view.vtk.slices import whole_domain


def series(path):
    entries = ElementTree.parse(path).iter("DataSet")
    return {float(entry.get("timestep")): entry.get("file") for entry in entries}


def publish_again(run):
    publish_run(run, read_problem(run.problem_file), box_mesh([np.arange(2.0)]))


def test_the_solution_holds_the_network_and_its_errors(published):
    folder = published("square").folder / "iter_1"
    grid, model = meshio.read(folder / "solution.vtu"), load_model(folder / "model.safetensors")
    points, arrays = grid.points[:, :2], grid.point_data
    u, second = model(points)[:, 0], model.derivatives(points, [(0, 0), (1, 1)])
    exact = points[:, 0] ** 2 + points[:, 1]
    expected = {"u": u, "u_network": u, "u_error": u - exact}
    expected["residual"] = (second[0, 0] + second[1, 1] - 2)[:, 0]
    estimated = {"u_estimated_error": u - exact, "u_corrected": exact}
    assert set(arrays) == {*expected, *estimated}
    for name, values in (expected | estimated).items():
        np.testing.assert_allclose(arrays[name], values, atol=1e-12 if name in expected else 1e-2)


def test_a_corrected_answer_is_u_on_a_disc_that_is_round(published, answer_of):
    grid = meshio.read(published("disc").folder / "iter_1/solution.vtu")
    (x, y, _), arrays = grid.points.T, grid.point_data
    np.testing.assert_allclose(arrays["u"], x**2 + y**2 + x, atol=1e-4)
    np.testing.assert_allclose(arrays["slope"], 2 * x + 1, atol=1e-2)
    np.testing.assert_allclose(
        arrays["u_network"], answer_of("disc").model(grid.points[:, :2])[:, 0]
    )
    assert np.abs(arrays["u"] - arrays["u_network"]).max() > 0.5
    assert 0 <= arrays["u_estimated_error"].min() <= arrays["u_estimated_error"].max() < 1e-4
    corners = grid.points[grid.cells_dict["triangle"], :2]
    area = np.linalg.det(corners[:, 1:] - corners[:, :1]).sum() / 2
    assert area == pytest.approx(np.pi, rel=3e-4)


def test_a_series_steps_through_the_modes(published):
    folder = published("string").folder
    frames = series(folder / "modes.pvd")
    assert list(frames) == [0, 1, 2]
    for number, file in frames.items():
        grid = meshio.read(folder / file)
        shape = 2**0.5 * np.sin((number + 1) * np.pi * grid.points[:, 0])
        np.testing.assert_allclose(np.abs(grid.point_data["u"]), np.abs(shape), atol=1e-4)
        assert grid.field_data["f"] == pytest.approx(number + 1)


@pytest.mark.parametrize("name", ["ode", "plate", "insert", "rod", "string"])
def test_the_further_files_are_known_beforehand(published, answer_of, name):
    folder = published(name).folder
    patterns = further_files("finish", answer_of(name).model.problem)
    foretold = [set(folder.glob(pattern)) for pattern in patterns]
    fixed = {"mesh", "solution", "estimator", "points", "history", "metrics"}
    written = {
        p for p in folder.rglob("*.*") if p.stem not in fixed and "iter_" not in p.parent.name
    }
    assert all(foretold) and set().union(*foretold) == written


def test_no_array_is_made_up(published):
    grid = meshio.read(published("inverse").folder / "iter_0" / "solution.vtu")
    assert set(grid.point_data) == {"u", "v", "u_network", "v_network", "residual"}


def test_the_mesh_of_a_solution_follows_a_front(published):
    model = load_model(published("square").folder / "iter_0" / "model.safetensors")
    weights, bias = model.layers(model.theta)[0]
    weights[:], bias[:] = [[500], [0]], -500 * (0.3 - model.scaling.centre[0])
    x = whole_domain(model).mesh.vertices[:, 0]
    assert np.mean(np.abs(x - 0.3) < 0.02) > 0.15


@pytest.mark.parametrize(("name", "volume"), [("plate", 2), ("block", 2)])
@pytest.mark.parametrize("file", ["mesh.vtu", "iter_1/estimator.vtu", "iter_1/solution.vtu"])
def test_tetrahedra_fill_the_domain_with_positive_volumes(published, name, volume, file):
    grid = meshio.read(published(name).folder / file)
    corners = grid.points[grid.cells_dict["tetra"]]
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]).sum() / 6 == pytest.approx(volume)


@pytest.mark.parametrize(("name", "times", "axis"), [("plate", (1, 3), 0), ("block", (0, 4), 2)])
def test_the_series_over_time_shows_the_last_model(published, name, times, axis):
    run = published(name)
    frames = series(run.folder / "time.pvd")
    assert (min(frames), max(frames)) == times
    time, file = list(frames.items())[7]
    grid, model = (
        meshio.read(run.folder / file),
        load_model(run.folder / "iter_1/model.safetensors"),
    )
    space = grid.points[:, : model.statement.domain.space_dimension]
    u = model(np.column_stack([space, np.full(len(space), time)]))[:, 0]
    np.testing.assert_allclose(grid.point_data["u_error"], u - space[:, axis] ** 2 - 2 * time)


def test_the_history_scores_the_snapshots(published):
    folder = published("square").folder
    rows = list(csv.DictReader((folder / "history.csv").read_text().splitlines()))
    assert [row["steps"] for row in rows] == ["1", "5", "10", "11", "15", "20"]
    zero_network, unscored, last = (row["relative_l2"] for row in rows[3:])
    assert (float(zero_network), unscored) == (pytest.approx(1), "")
    metrics = json.loads((folder / "metrics.json").read_text())
    assert float(last) == pytest.approx(metrics["relative_l2"], 0.01)


def test_a_shorter_run_leaves_out_later_folders_and_warns_of_its_tolerance(published, tmp_path):
    run = published("square")
    assert series(run.folder / "estimator.pvd") == {1: "iter_1/estimator.vtu"}
    settings = run.settings.model_copy(update={"iterations": 0, "tolerance": 1e-4})
    folder = shutil.copytree(run.folder, tmp_path / "run")
    publish_again(replace(run, settings=settings, folder=folder))
    assert series(folder / "points.pvd") == {0: "iter_0/points.vtu"}
    metrics = json.loads((folder / "metrics.json").read_text())
    assert (len(metrics["iterations"]), metrics["steps"]) == (1, 10)
    assert "tolerance of 0.0001 was not reached" in metrics["warnings"][-1]


def test_an_iteration_that_took_no_step_repeats_the_last_and_is_not_drawn(published, tmp_path):
    run = published("square")
    folder = shutil.copytree(run.folder, tmp_path / "run")
    earlier, idle = folder / "iter_1", folder / "iter_2"
    model = load_model(earlier / "model.safetensors")
    state = TrainingState(model.theta, None, iteration=2, ending=Ending.MET)
    repeat_iteration(idle, earlier, model, state, None)
    for name in ("model.safetensors", "solution.vtu", "points.vtu"):
        assert (idle / name).read_bytes() == (earlier / name).read_bytes()
    settings = run.settings.model_copy(update={"iterations": 2})
    publish_again(replace(run, settings=settings, folder=folder))
    assert (folder / "history.csv").read_text() == (run.folder / "history.csv").read_text()
    metrics = json.loads((folder / "metrics.json").read_text())
    assert (metrics["iteration"], metrics["steps"], metrics["stop_reason"]) == (2, 20, Ending.MET)
    assert list(trained(metrics)) == [0, 1]


@pytest.mark.parametrize(
    ("module", "slow"),
    [
        ("findings", {"numpy", "jinja2", "pydantic"}),
        ("publish", {"pyvista", "matplotlib", "torch"}),
    ],
)
def test_imports_stay_light(module, slow):
    code = f"import sys, rpinn.view.{module}; print(*sys.modules)"
    assert not slow & set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
