"""Error against CPU time on one thread: rpinn's default, DeepXDE and finite elements."""

import argparse
from collections.abc import Callable
from time import process_time

import finite_elements
import numpy as np
import peer
import torch
from common import OUT, example, header, processor, row
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from rpinn.assess.assess import assess
from rpinn.base.files import write_json
from rpinn.base.threads import workers
from rpinn.evaluate.scoring import error_norms, thinned
from rpinn.problem.reference import Truth
from rpinn.solver import stages
from rpinn.train.state import TrainingState

Curve = list[tuple[float, float]]  # CPU seconds, relative L2
OURS, CORRECTED, PEER, ELEMENTS = "rpinn", "rpinn, corrected", "DeepXDE", "scikit-fem, adaptive P4"


def _error(predict: Callable, truth: Truth) -> float:
    return error_norms(predict(truth.points), truth)[0] or 0.0


def ours(name: str, truth: Truth, seed: int) -> dict[str, Curve]:
    """The corrected field's time is that of training and of one error estimate."""
    file, settings = example(name)
    how, path, corrected = ("hybrid", settings, seed), [], []

    def keep(state: TrainingState, _: int) -> None:
        path.append((state.seconds, state.theta))

    mesh = stages.mesh(file.problem.domain, "hybrid", settings)
    model, state = stages.pretrain(file.problem.statement, mesh, *how, on_step=keep)
    for iteration in range(settings.iterations + 1):
        if iteration:
            eta = stages.estimate(model, mesh, "hybrid", settings)
            sample = stages.sample(model, state, eta, *how)
            model, state = stages.retrain(model, state, sample, mesh, *how, on_step=keep)
        begun = process_time()
        assessment = assess(model, state.points, settings)
        seconds = state.seconds + process_time() - begun
        if (error := assessment.error(truth.points)) is not None:
            corrected.append((seconds, _error(lambda p, m=model, e=error: m(p) - e, truth)))
    few = thinned(truth, model, 20_000)
    network = [(seconds, _error(model.with_theta(theta), few)) for seconds, theta in path]
    return {OURS: network, CORRECTED: corrected}


def race(name: str, seconds: float, seed: int) -> dict[str, Curve]:
    file = example(name)[0]
    assert file.reference is not None
    truth = file.reference.truth({p.name: p.value for p in file.problem.parameters})
    curves = ours(name, truth, seed)
    curves[PEER] = [(t, _error(u, truth)) for t, u in peer.train(name, seconds, seed)]
    if name == "poisson_peak":
        curves[ELEMENTS] = list(finite_elements.curve())
    return curves


def table(results: dict[str, dict[str, Curve]]) -> str:
    """A solver has passed an error from the time at which it stays below it."""
    passes = "Passes DeepXDE's last error at, s", "Passes its least error at, s"
    lines = [header("Problem", "Solver", "Last error", "CPU s", "Least error", *passes)]
    for problem, curves in results.items():
        marks = curves[PEER][-1][1], min(error for _, error in curves[PEER])
        for solver, curve in filter(lambda entry: entry[1], curves.items()):
            times, errors = np.array(curve).T
            worst_from = np.maximum.accumulate(errors[::-1])[::-1]
            passed = [next((f"{t:.3g}" for t in times[worst_from < mark]), "") for mark in marks]
            figures = f"{errors[-1]:.1e}", f"{times[-1]:.3g}", f"{errors.min():.1e}"
            lines.append(row(problem, solver, *figures, *passed))
    return "\n".join(lines)


def plot(results: dict[str, dict[str, Curve]]) -> Figure:
    figure = Figure(figsize=(9.5, 4), layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    styles = {OURS: "C0-", CORRECTED: "C0o", PEER: "C1.-", ELEMENTS: "C2s-"}
    for axes, (problem, curves) in zip(panels, results.items(), strict=True):
        for solver, curve in curves.items():
            axes.loglog(*np.array(curve).reshape(-1, 2).T, styles[solver], ms=4, label=solver)
        axes.set(title=problem, xlabel="CPU seconds")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(color="0.9")
    panels[0].set_ylabel("relative L2 error")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600, help="DeepXDE's, for each problem")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    with workers(1):
        results = {
            name: race(name, arguments.seconds, arguments.seed)
            for name in ("poisson_peak", "burgers")
        }
    write_json(OUT / "race.json", results)
    plot(results).savefig(OUT / "race.png", dpi=130)
    print(f"One thread of {processor()}. The plot is {OUT / 'race.png'}.\n\n{table(results)}")


if __name__ == "__main__":
    main()
