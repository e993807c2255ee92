"""Error against CPU time on one thread: rpinn's default, jinns, DeepXDE and finite elements."""

import argparse
import json
import os
from collections.abc import Callable
from functools import partial
from time import process_time

import finite_elements
import numpy as np
import torch
from common import OUT, ROOT, example, header, processor, row
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

import rpinn
from rpinn.base.files import write_json
from rpinn.evaluate.scoring import error_norms

Curve = list[tuple[float, float]]  # CPU seconds, relative L2
OURS, CORRECTED, ELEMENTS = "rpinn", "rpinn, corrected", "scikit-fem"
PEERS = "jinns, natural gradient", "jinns, SSBroyden", "DeepXDE"
PROBLEMS, TOLERANCES = ("poisson_peak", "burgers"), (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)


def scorer(name: str) -> Callable[[Callable], float]:
    file = example(name)[0]
    assert file.reference is not None
    truth = file.reference.truth({p.name: p.value for p in file.problem.parameters})
    return lambda predict: error_norms(predict(truth.points), truth)[0] or 0.0


def ours(name: str, seed: int) -> dict[str, Curve]:
    """Each point is a whole solve to one tolerance, with its reading, estimates and scoring."""
    path, score = ROOT / "config" / "problems" / f"{name}.yaml", scorer(name)
    solve = partial(rpinn.solve, path, seed=seed, threads=1, progress=False)
    solve(settings={"tolerance": 0.1})  # imports, and the kernel
    curves: dict[str, Curve] = {OURS: [], CORRECTED: []}
    for tolerance in TOLERANCES:
        begun = process_time()
        solution = solve(settings={"tolerance": tolerance})
        seconds = process_time() - begun
        curves[OURS].append((seconds, score(solution)))
        curves[CORRECTED].append((seconds, score(partial(solution, corrected=True))))
    return {solver: sorted(curve) for solver, curve in curves.items()}


def race(name: str, solver: str, seconds: float, seed: int) -> dict[str, Curve]:
    if solver == OURS:
        return ours(name, seed)
    if solver == ELEMENTS:
        return {solver: list(finite_elements.curve())} if name == "poisson_peak" else {}
    if solver == "DeepXDE":
        from peer import train
    else:
        import peer_jinns

        train = partial(peer_jinns.train, plan=peer_jinns.PLANS[solver.partition(", ")[2], name])
    score, curve = scorer(name), []
    for spent, predict in train(name, seconds, seed):
        if not curve or spent > min(1.1 * curve[-1][0], seconds):
            curve.append((spent, score(predict)))
    return {solver: curve}


def table(results: dict[str, dict[str, Curve]]) -> str:
    """rpinn has passed an error from the time at which it stays below it."""
    passes = "rpinn passes the last at, s", "The least at, s"
    lines = [header("Problem", "Solver", "Last error", "CPU s", "Least error", "At, s", *passes)]
    for problem, curves in results.items():
        times, errors = np.array(curves.get(OURS, [(np.nan, np.nan)])).T
        worst_from = np.maximum.accumulate(errors[::-1])[::-1]
        for solver, curve in curves.items():
            ends = curve[-1], min(curve, key=lambda point: point[1])
            figures = [text for seconds, e in ends for text in (f"{e:.1e}", f"{seconds:.3g}")]
            passed = [next((f"{t:.2g}" for t in times[worst_from < e]), "") for _, e in ends]
            passed = passed if solver in PEERS else ["", ""]
            lines.append(row(f"`{problem}`", solver, *figures, *passed))
    return "\n".join(lines)


def plot(results: dict[str, dict[str, Curve]]) -> Figure:
    figure = Figure(figsize=(9.5, 4), layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    styles = {OURS: "C0o-", CORRECTED: "C9o--", ELEMENTS: "C2s-"}
    styles |= zip(PEERS, ("C3-", "C4-", "C1-"), strict=True)
    for axes, (problem, curves) in zip(panels, results.items(), strict=True):
        for solver, curve in curves.items():
            axes.loglog(*np.array(curve).reshape(-1, 2).T, styles[solver], ms=4, label=solver)
        axes.set(title=problem, xlabel="CPU seconds")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(color="0.9")
    panels[0].set_ylabel("relative L2 error")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def main() -> None:
    solvers = OURS, *PEERS, ELEMENTS
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=solvers, default=solvers)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--seconds", type=float, default=600, help="a peer's, for each problem")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if hasattr(os, "sched_setaffinity"):  # JAX makes a thread for each core that it may use
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    stored = OUT / "race.json"  # what is not run now stays as it was
    results = json.loads(stored.read_text(encoding="utf-8")) if stored.exists() else {}
    for name in arguments.problems:
        for solver in arguments.solvers:
            curves = race(name, solver, arguments.seconds, arguments.seed)
            results[name] = results.get(name, {}) | curves
            write_json(stored, results)
    plot(results).savefig(OUT / "race.png", dpi=130)
    print(f"One thread of {processor()}. The plot is {OUT / 'race.png'}.\n\n{table(results)}")


if __name__ == "__main__":
    main()
