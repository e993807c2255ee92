"""The result files of an iteration, and of a run."""

import json
import shutil
from importlib.resources import files
from pathlib import Path

import numpy as np

from rpinn.assess.assessment import Assessment
from rpinn.base.files import atomic, write_json, write_text
from rpinn.base.threads import workers
from rpinn.evaluate.metrics import metrics_against, run_metrics
from rpinn.evaluate.scoring import score, thinned
from rpinn.network.model import Model, load_model
from rpinn.problem.domain import TIME
from rpinn.problem.read import ProblemFile, read_problem
from rpinn.problem.reference import Truth
from rpinn.recovery.estimate import Estimate
from rpinn.solver.run import Run
from rpinn.train.state import TrainingState
from rpinn.view import vtk
from rpinn.view.fields import at_time, display_mesh, fields_at, space_mesh
from rpinn.view.grid import Grid
from rpinn.view.sheets import read_csv, write_csv

PARAVIEW_SCRIPT = "open_in_paraview.py"
_HISTORY_POINTS = 2**14
_FRAMES = 21


def publish_iteration(
    folder: Path,
    problem_file: ProblemFile,
    model: Model,
    state: TrainingState,
    estimate: Estimate | None,
    assessment: Assessment,
    earlier: Path | None = None,
) -> None:
    """`estimate` is the one that led to this iteration's points; pretraining has none.

    `earlier` is the folder of the iteration before, which serves again if this one took no step.
    """
    if earlier is not None and not state.history:
        return repeat_iteration(folder, earlier, model, state, estimate)
    reference, domain = problem_file.reference, model.statement.domain
    model.save(folder / "model.safetensors")
    vtk.write_points(folder / "points.vtu", state.points)
    if estimate is not None:
        vtk.write_estimator(folder / "estimator.vtu", estimate, model)
    with workers(1):
        mesh = display_mesh(model)
        points = at_time(mesh.vertices, domain.bounds[-1, 1])[:, : domain.dimension]
        fields = fields_at(points, model, reference, assessment)
        if domain.dimension > 3:
            fields[TIME] = points[:, 3]
        vtk.write_grid(folder / "solution.vtu", Grid(mesh, fields))

        truth = reference.truth(model.parameters()) if reference else None
        _write_history(folder / "history.csv", model, state, truth)
        metrics = metrics_against(model, state, truth, assessment)
    # Reading the file runs checks that rebuilding the problem from a model does not.
    metrics["warnings"] = list(
        dict.fromkeys([*problem_file.problem.warnings, *metrics["warnings"]])
    )
    write_json(folder / "metrics.json", metrics)


def repeat_iteration(
    folder: Path, earlier: Path, model: Model, state: TrainingState, estimate: Estimate | None
) -> None:
    """Publish an iteration that took no step, from the folder of the one before."""
    for name in ("model.safetensors", "points.vtu", "solution.vtu"):
        with atomic(folder / name) as scratch:
            shutil.copyfile(earlier / name, scratch)
    if estimate is not None:
        vtk.write_estimator(folder / "estimator.vtu", estimate, model)
    header = (earlier / "history.csv").read_text(encoding="utf-8").partition("\n")[0]
    write_text(folder / "history.csv", header + "\n")
    metrics = json.loads((earlier / "metrics.json").read_bytes())
    own = {"iteration": state.iteration, "stop_reason": state.stop_reason}
    write_json(folder / "metrics.json", metrics | own)


def publish_run(run: Run) -> list[str]:
    """Gather the folders iter_0 to iter_M, and no later ones that a longer run has left.

    Returns the files that not every run has, relative to its folder.
    """
    folders = [run.folder / f"iter_{k}" for k in range(run.settings.iterations + 1)]
    for name in ("solution", "estimator", "points"):
        paths = enumerate(f"{folder.name}/{name}.vtu" for folder in folders)
        series = {float(k): path for k, path in paths if k or name != "estimator"}
        vtk.write_series(run.folder / f"{name}.pvd", series)
    extras = _write_time_series(run, load_model(folders[-1] / "model.safetensors"))
    script = files("rpinn.view").joinpath(PARAVIEW_SCRIPT).read_text(encoding="utf-8")
    write_text(run.folder / PARAVIEW_SCRIPT, script)

    rows = [row for folder in folders for row in read_csv(folder / "history.csv")]
    numbers = [{name: json.loads(cell or "null") for name, cell in row.items()} for row in rows]
    write_csv(run.folder / "history.csv", list(rows[0]), numbers)
    iterations = [json.loads((folder / "metrics.json").read_bytes()) for folder in folders]
    write_json(run.folder / "metrics.json", run_metrics(iterations, run.settings.tolerance))
    return [PARAVIEW_SCRIPT, *extras]


def _write_history(path: Path, model: Model, state: TrainingState, truth: Truth | None) -> None:
    learned = [f"parameter_{parameter.name}" for parameter in model.problem.learned]
    truth = thinned(truth, model, _HISTORY_POINTS) if truth and state.snapshots else None
    rows = []
    for steps, seconds, loss, *parameters in state.history:
        row: dict[str, float | None] = {"seconds": seconds, "loss": loss}
        row |= zip(learned, parameters, strict=True)
        if truth and steps in state.snapshots:
            row["relative_l2"] = score(model.with_theta(state.snapshots[int(steps)]), truth)[0]
        finite = {name: float(x) for name, x in row.items() if x is not None and np.isfinite(x)}
        rows.append(finite | {"iteration": state.iteration, "steps": int(steps)})
    write_csv(path, ["iteration", "steps", "seconds", "loss", "relative_l2", *learned], rows)


def _write_time_series(run: Run, model: Model) -> list[str]:
    """The last model over physical time, where space alone fills a picture."""
    domain, series = model.statement.domain, run.folder / "time.pvd"
    series.unlink(missing_ok=True)
    for stale in run.folder.glob("time/solution_[0-9][0-9].vtu"):
        stale.unlink()
    if domain.times is None or domain.space_dimension < 2:
        return []
    reference, mesh = read_problem(run.problem_file).reference, space_mesh(domain)
    times = np.linspace(*domain.times, _FRAMES).tolist()
    frames = {time: f"time/solution_{j:02}.vtu" for j, time in enumerate(times)}
    with workers(1):
        # All frames at once, since a tabulated reference triangulates its table at each call.
        points = np.concatenate([at_time(mesh.vertices, time) for time in times])
        fields = fields_at(points, model, reference)
    for j, file in enumerate(frames.values()):
        frame = {name: array.reshape(_FRAMES, -1)[j] for name, array in fields.items()}
        vtk.write_grid(run.folder / file, Grid(mesh, frame))
    vtk.write_series(series, frames)
    return [series.name, *frames.values()]
