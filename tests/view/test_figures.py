import json
import os
import re
import shutil
import signal
import sys
from dataclasses import replace
from types import ModuleType

import meshio
import numpy as np
import pytest
from matplotlib.image import imread

from rpinn.base.errors import InputError
from rpinn.base.settings import Plots
from rpinn.evaluate.answer import Answer, load_answer
from rpinn.evaluate.metrics import answer_metrics
from rpinn.mesh.simplex import measures
from rpinn.problem.reading.read import read_problem
from rpinn.view import notebook
from rpinn.view.draw import draw_problem, draw_run
from rpinn.view.figures import fields, panels, render
from rpinn.view.figures.charts import draw_finals
from rpinn.view.figures.fields import Shown
from rpinn.view.figures.sheet import Scale, Sheet, drawing
from rpinn.view.names import further_files
from rpinn.view.outcomes import Group, Outcome

OF_A_RUN = {"solution", "error", "eta", "points", "sections", "training"}


def drawn(folder):
    """The figures that are not blank."""
    return {path.stem for path in folder.glob("*.png") if imread(path)[..., :3].std() > 0.03}


def copied(run, folder, **changes):
    return replace(run, folder=shutil.copytree(run.folder, folder), **changes)


@pytest.fixture
def draw_ramp(answer_of):
    ring = Shown(answer_of("ring"), None).cut
    values = ring.places[0] @ [1, 3]

    def draw(folder, **plots):
        with drawing(folder, Plots(**plots), {}, can_wait=True) as sheets:
            panels.draw_field(sheets["ramp"], ring, "", values, Scale.linear("u", [values]))

    return draw


@pytest.mark.parametrize("name", ["inverse", "plate", "block"])
def test_every_kind_of_domain_gets_its_figures(published, tmp_path, name):
    draw_run(run := copied(published(name), tmp_path / "run"), read_problem(run.problem_file))
    assert drawn(tmp_path / "run/figures") == OF_A_RUN | (
        {"parameters", "fit"} if name == "inverse" else set()
    )


@pytest.mark.parametrize(
    ("name", "changed"),
    [
        ("insert", {"fields", "outputs"}),
        ("ball", {"eta"}),
        ("string", {"modes"}),
        ("source", {"functions", "laws", "fit"}),
    ],
)
def test_the_figures_are_those_that_the_problem_calls_for(published, tmp_path, name, changed):
    draw_run(run := copied(published(name), tmp_path / "run"), read_problem(run.problem_file))
    assert drawn(run.folder / "figures") == OF_A_RUN ^ changed
    foretold = [run.folder / name for name in further_files("figures", None)]
    assert set(run.folder.glob("figures/*")) <= set(foretold)


def test_a_solid_is_shown_whole_cut_away_and_deformed(answer_of, monkeypatch):
    solids = []
    monkeypatch.setattr(fields, "draw_solid", lambda *given: solids.append(given[2:4]))
    Shown(answer_of("brick"), None).draw_solution(Sheet(50, {}), 1)
    (title, deformed), (_, whole), (_, opened) = solids

    def area(solid):
        return measures(solid.points[solid.triangles]).sum()

    # An L of the area 1.5 and the perimeter 6, drawn out by 1.
    assert area(whole) == pytest.approx(9) and 0.2 * 9 < area(opened) < 0.9 * 9
    assert measures(whole.points[whole.edges]).sum() == pytest.approx(6 + 6 + 6)
    moved, factor = np.linalg.norm(deformed.points - whole.points, axis=1), title.split("×")[1]
    assert moved == pytest.approx(float(factor) * deformed.values) and 0.1 < moved.max() < 1.3


@pytest.mark.parametrize(
    ("uses_network", "title"), [(True, "network plus correction"), (False, "finite elements")]
)
def test_a_figure_names_the_units_and_what_made_the_answer(answer_of, uses_network, title):
    correction = replace(answer_of("rod").correction, uses_network=uses_network)
    main, _, bar, _ = notebook.plot(replace(answer_of("rod"), correction=correction)).axes
    assert (main.get_xlabel(), main.get_ylabel(), bar.get_ylabel()) == ("x (m)", "t (s)", "u (K)")
    assert main.get_title() == title


def test_a_notebook_gets_the_grid_and_a_summary(published, answer_of):
    answer, stored = (
        answer_of("disc"),
        meshio.read(published("disc").folder / "iter_1/solution.vtu"),
    )
    grid = notebook.to_pyvista(answer)
    assert set(grid.point_data) == set(stored.point_data)
    np.testing.assert_allclose(grid["u"], stored.point_data["u"], atol=1e-12)
    html = notebook.summary_html(answer, answer_metrics(answer) | {"warnings": ["<b> `key`"]})
    assert "&lt;b&gt; <code>key</code>" in html and "data:image/png;base64,iVBOR" in html


def test_a_problem_gets_its_comparisons(published, tmp_path):
    run = published("square")
    runs = [replace(run, variant={"mesh.cells": cells}) for cells in (4, 8)]
    draw_problem(tmp_path, runs, read_problem(run.problem_file))
    pictures = {"error", "points", "mesh", "sequences", "sections", "convergence"}
    assert drawn(tmp_path / "figures") == pictures | {"final", "sweep_mesh.cells"}


@pytest.mark.parametrize(
    ("variants", "expected"),
    [
        ([{"a": a, "b": b} for a in (1, 50) for b in ("l2", "zz")], {"sweep_a", "sweep_b"}),
        ([{}, {"a": False}, {"b": None}], set()),
    ],
)
def test_a_sweep_gets_a_chart_for_each_setting_that_varies(published, tmp_path, variants, expected):
    run = published("square")
    metrics = json.loads((run.folder / "metrics.json").read_text())
    groups = [Group(str(v), [Outcome(replace(run, variant=v), metrics)]) for v in variants]
    with drawing(tmp_path, Plots(dpi=50), {}) as sheets:
        draw_finals(sheets, groups)
    assert drawn(tmp_path) == expected | {"final"}


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("square", "absolute error"),
        ("ring", "estimated error"),
        ("inverse", "|residual|"),
        ("disc", "estimated error"),
        ("string", "estimated error"),
    ],
)
def test_errors_share_one_scale_and_say_what_they_are(
    published, answer_of, monkeypatch, name, label
):
    run, last = published(name), answer_of(name)
    answers = {"first": load_answer(run.folder / "iter_0/model.safetensors"), "last": last}
    shown, maps = Shown(last, read_problem(run.problem_file).reference), []
    monkeypatch.setattr(fields, "draw_field", lambda *given: maps.append(given[3:]))
    shown.draw_errors(Sheet(50, {}), answers)
    (first, scale), (second, same) = maps
    assert scale is same and scale.label == label
    assert scale.norm.vmax == max(first.max(), second.max())
    assert scale.norm.vmin < second.max()  # however much better the answer is than the network
    assert first.max() > 0.1 and (second.max() < 1e-4) == last.is_corrected


def test_sections_cross_the_steepest_place_unless_others_are_asked_for(published):
    model = load_answer(published("plate").folder / "iter_0/model.safetensors").model
    weights, bias = model.layers(model.theta)[0]
    weights[:], bias[:] = [[0], [40], [0]], -40 * (0.3 - model.scaling.centre[1])
    shown, sheet = Shown(Answer(model), None), Sheet(50, {})
    assert shown.focus[1] == pytest.approx(0.3, abs=0.011)
    for asked in ([], [{"t": 2, "y": 0.5}]):
        shown.draw_sections(sheet, {"network": shown.answer}, asked)
    assert [chart.get_xlabel() for chart in sheet.axes] == ["y", "x"]
    assert sheet.axes[1].get_title().split() == ["y", "=", "0.5,", "t", "=", "2"]


def test_both_renderers_paint_the_same_picture(draw_ramp, tmp_path):
    for renderer in ("auto", "matplotlib"):
        draw_ramp(tmp_path / renderer, renderer=renderer, dpi=100)
    if "OpenGL" in (tmp_path / "auto/renderer.txt").read_text():
        pytest.skip("this machine has no OpenGL")
    rendered, painted = (imread(tmp_path / name / "ramp.png") for name in ("auto", "matplotlib"))
    assert 0 < np.abs(rendered - painted).mean() < 0.008
    assert rendered[140, 195].min() == 1  # in the hole
    assert rendered[140, 105].min() < 0.9


def test_pictures_are_drawn_where_vtk_finds_no_opengl(draw_ramp, tmp_path, monkeypatch):
    monkeypatch.setenv("VTK_DEFAULT_OPENGL_WINDOW", "vtkEGLRenderWindow")
    monkeypatch.setenv("__EGL_VENDOR_LIBRARY_FILENAMES", str(tmp_path / "none.json"))
    draw_ramp(tmp_path, dpi=50)
    assert drawn(tmp_path) == {"ramp"}
    assert "want of OpenGL" in (tmp_path / "renderer.txt").read_text()


def crash(*_):
    os.kill(os.getpid(), signal.SIGSEGV)


@pytest.mark.skipif(sys.platform != "linux", reason="only a forked renderer sees the patch")
@pytest.mark.parametrize(
    ("step", "fault", "cause"),
    [
        ("_open_window", crash, "want of OpenGL"),
        ("_screenshot", crash, "crashed while it drew"),
        ("_open_window", lambda _: os.kill(os.getpid(), signal.SIGKILL), "lack of memory"),
        ("_open_window", lambda pyvista: pyvista.gone, "AttributeError.*gone.*pip install"),
    ],
)
def test_a_renderer_that_fails_costs_no_picture_and_gets_its_true_cause(
    draw_ramp, tmp_path, monkeypatch, caplog, step, fault, cause
):
    stand_in = ModuleType("pyvista")
    monkeypatch.setitem(sys.modules, "pyvista", stand_in)
    monkeypatch.setitem(sys.modules, "pyvista.plotting", stand_in)
    monkeypatch.setattr(render, "_open_window", lambda _: None)
    monkeypatch.setattr(render, step, fault)
    draw_ramp(tmp_path, dpi=50)
    assert drawn(tmp_path) == {"ramp"}
    note = (tmp_path / "renderer.txt").read_text().strip()
    assert re.search(cause, note) and note in caplog.text
    assert ("libosmesa6" in note) == ("OpenGL" in cause)
    with pytest.raises(InputError, match=cause):
        draw_ramp(tmp_path, renderer="pyvista")
