"""The result files of an iteration, and of a run."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from rpinn.base.files import copy_file, write_json, write_text
from rpinn.base.threads import workers
from rpinn.evaluate.answer import Answer, load_answer, restated
from rpinn.evaluate.metrics import evaluate, run_metrics
from rpinn.evaluate.scoring import score, thinned
from rpinn.mesh.simplex import Mesh
from rpinn.network.model import Model
from rpinn.problem.reading.read import ProblemFile
from rpinn.problem.reference import Truth
from rpinn.problem.statement import Statement
from rpinn.recovery.estimate import Estimate
from rpinn.sample.points import PointSet
from rpinn.solver.run import Run
from rpinn.train.state import TrainingState
from rpinn.view.names import PARAVIEW_SCRIPT
from rpinn.view.tables.outputs import write_outputs
from rpinn.view.tables.sheets import write_csv
from rpinn.view.vtk.arrays import write_series, write_solution
from rpinn.view.vtk.files import padded, write_collection, write_mesh

_HISTORY_POINTS = 2**14


def publish_iteration(
    folder: Path,
    problem_file: ProblemFile,
    answer: Answer,
    state: TrainingState,
    estimate: Estimate | None,
) -> None:
    """`estimate` is the one that led to this iteration's points; pretraining has none."""
    reference, statement = problem_file.reference, problem_file.problem.statement
    answer = replace(answer, model=restated(answer.model, statement))
    answer.save(folder / "model.safetensors")
    _write_points(folder / "points.vtu", state.points, statement)
    _write_estimator(folder / "estimator.vtu", estimate, statement)
    with workers(1):
        write_solution(folder / "solution.vtu", answer, reference)
        truth = reference.truth(answer.field().parameters()) if reference else None
        _write_history(folder / "history.csv", answer.model, state, truth)
        metrics = evaluate(answer, state, truth)
    write_json(folder / "metrics.json", metrics)


def repeat_iteration(
    folder: Path, earlier: Path, model: Model, state: TrainingState, estimate: Estimate | None
) -> None:
    """Publish an iteration that took no step and has no correction, from the one before."""
    for name in ("model.safetensors", "points.vtu", "solution.vtu"):
        copy_file(earlier / name, folder / name)
    _write_estimator(folder / "estimator.vtu", estimate, model.statement)
    header = (earlier / "history.csv").read_text(encoding="utf-8").partition("\n")[0]
    write_text(folder / "history.csv", header + "\n")
    metrics = json.loads((earlier / "metrics.json").read_bytes())
    metrics |= {"iteration": state.iteration, "stop_reason": state.stop_reason}
    write_json(folder / "metrics.json", metrics)


def publish_run(run: Run, problem_file: ProblemFile, mesh: Mesh) -> None:
    """Gather the folders iter_0 to iter_M, and no later ones that a longer run has left."""
    folders = [run.folder / f"iter_{k}" for k in range(run.settings.iterations + 1)]
    answer = load_answer(folders[-1] / "model.safetensors")
    has_mesh = answer.model.statement.domain.has_mesh
    for name in ("solution", "estimator", "points"):
        paths = enumerate(f"{folder.name}/{name}.vtu" for folder in folders)
        series = {float(k): path for k, path in paths if name != "estimator" or (k and has_mesh)}
        write_collection(run.folder / f"{name}.pvd", series)
    write_mesh(run.folder / "mesh.vtu", mesh)
    with workers(1):
        write_series(run.folder, answer, problem_file.reference)
        write_outputs(run.folder, answer)
    copy_file(Path(__file__).parent / "vtk" / PARAVIEW_SCRIPT, run.folder / PARAVIEW_SCRIPT)

    first, *later = ((folder / "history.csv").read_text(encoding="utf-8") for folder in folders)
    write_text(
        run.folder / "history.csv", first + "".join(text.partition("\n")[2] for text in later)
    )
    iterations = [json.loads((folder / "metrics.json").read_bytes()) for folder in folders]
    write_json(run.folder / "metrics.json", run_metrics(iterations, run.settings))


def _write_points(path: Path, points: PointSet, statement: Statement) -> None:
    """Write collocation points. Coordinates beyond the third, and a family's ranges, are arrays."""
    axes = min(statement.domain.dimension, 3)
    arrays = dict(zip(statement.columns[axes:], points.points.T[axes:], strict=False))
    arrays |= {"kind": points.kind.astype(np.int32), "weight": points.weight}
    arrays |= {"attention": points.attention} if points.attention.any() else {}
    write_mesh(path, Mesh(points.points[:, :axes], np.arange(len(points.points))[:, None]), arrays)


def _write_estimator(path: Path, estimate: Estimate | None, statement: Statement) -> None:
    if estimate is not None:
        arrays = dict(zip(statement.unknowns, estimate.values.T, strict=True))
        for i, name in enumerate(statement.unknowns):
            arrays[f"{name}_recovered_gradient"] = padded(estimate.recovered_gradient[:, :, i])
        write_mesh(path, estimate.mesh, arrays, {"eta": estimate.eta})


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
