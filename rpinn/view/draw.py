"""The figures of an answer and of its run, and those that compare the runs of a problem."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np

from rpinn.base.arrays import spaced
from rpinn.base.settings import PointSequence
from rpinn.evaluate.answer import Answer, load_answer
from rpinn.problem.geometry.domain import Domain
from rpinn.problem.reading.read import ProblemFile
from rpinn.sample.methods import METHODS
from rpinn.sample.points import ADAPTIVE
from rpinn.sample.sequences import unit_points
from rpinn.solver.run import Run
from rpinn.view.figures import charts
from rpinn.view.figures.fields import Shown
from rpinn.view.figures.panels import draw_cells, draw_points
from rpinn.view.figures.sheet import Sheet, drawing
from rpinn.view.findings import Metrics
from rpinn.view.outcomes import grouped, known, last_folder, read_outcome, trained
from rpinn.view.vtk.slices import Slice

_MOST_PANELS, _MOST_CURVES = 16, 6
_SEQUENCE_POINTS = 400


def draw_answer(sheets: Mapping[str, Sheet], shown: Shown, folder: Path, metrics: Metrics) -> None:
    """Draw the figures that need nothing of a run but the outputs.csv in its folder."""
    shown.draw_solution(sheets["solution"])
    shown.draw_outputs(sheets["fields"])
    shown.draw_modes(sheets["modes"])
    shown.draw_functions(sheets["functions"])
    charts.draw_outputs(sheets["outputs"], shown.answer.model, folder)
    charts.draw_laws(sheets["laws"], shown.answer.model)
    charts.draw_fit(sheets["fit"], shown.answer.model, metrics.get("noise", {}))


def draw_run(run: Run, problem_file: ProblemFile) -> None:
    """Draw a run's figures. Iterations that did not train are left out."""
    plots, metrics = run.settings.plots, read_outcome(run).metrics
    shown = Shown(_answer(last_folder(run)), problem_file.reference)
    folders = {
        f"iteration {k}" if k else "pretrained": run.folder / f"iter_{k}"
        for k in spaced(list(trained(metrics)), _MOST_PANELS)
    }
    estimated = dict(list(folders.items())[1:])
    if not estimated and run.settings.iterations:  # eta of a network that needed no more training
        estimated = {"pretrained": run.folder / "iter_1"}
    stages = {title: replace(_answer(path), correction=None) for title, path in folders.items()}
    if shown.answer.is_corrected:
        stages = {f"network, {title}": network for title, network in stages.items()}
        stages["corrected answer"] = shown.answer
    # pyvista draws solids better than matplotlib does, so they are worth the wait for it.
    with drawing(run.folder / "figures", plots, shown.units, bool(shown.surface)) as sheets:
        draw_answer(sheets, shown, run.folder, metrics)
        shown.draw_errors(sheets["error"], stages)
        shown.draw_eta(sheets["eta"], estimated)
        shown.draw_points(sheets["points"], folders)
        some = dict(spaced(list(stages.items()), _MOST_CURVES))
        shown.draw_sections(sheets["sections"], some, plots.sections)
        charts.draw_training(sheets["training"], run.folder, metrics)
        charts.draw_parameters(sheets["parameters"], run.folder, metrics)


def draw_problem(folder: Path, runs: Sequence[Run], problem_file: ProblemFile) -> None:
    """Compare finished runs of one problem. Pictures show the first seed of each method."""
    (groups,), plots = grouped(map(read_outcome, runs)).values(), runs[0].settings.plots
    pictured = spaced(groups, _MOST_PANELS)
    folders = {group.label: last_folder(group.run) for group in pictured}
    finals = {title: _answer(path) for title, path in folders.items()}
    # A poor solution is steepest in the wrong place.
    best = min(pictured, key=lambda group: known(group.final()[:1], "relative_l2") or [np.inf])
    shown = Shown(finals[best.label], problem_file.reference)
    cut, domain = shown.cut, shown.cut.domain
    with drawing(folder / "figures", plots, shown.units, can_wait=True) as sheets:
        shown.draw_errors(sheets["error"], finals)
        shown.draw_points(sheets["points"], folders)
        shown.draw_sections(sheets["sections"], finals, plots.sections)
        charts.draw_convergence(sheets["convergence"], pictured)
        charts.draw_finals(sheets, groups)
        if domain.has_mesh and domain.dimension > 1:
            meshes = (METHODS[g.run.method].first_mesh(domain, g.run.settings) for g in pictured)
            for count, mesh in sorted({len(mesh.cells): mesh for mesh in meshes}.items()):
                title = cut.titled(f"{count:,} cells")
                draw_cells(sheets["mesh"], cut, title, cut.section_of(mesh)[0])
        sheets["sequences"] = sheet = Sheet(plots.dpi, {})
        square = Slice.even(Domain(("x", "y"), np.array([[0.0, 1.0], [0.0, 1.0]])), {}, 1)
        for name in get_args(PointSequence):
            points = unit_points(name, _SEQUENCE_POINTS, 2, np.random.default_rng(0))
            draw_points(sheet, square, name, points, np.full(len(points), ADAPTIVE))


def _answer(folder: Path) -> Answer:
    return load_answer(folder / "model.safetensors")
