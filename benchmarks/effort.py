"""CPU seconds of one thread to a tolerance, with the true error, by the default solve.

A problem is a file, or the name of an example. Its truth is its reference, or else the table
NAME.truth.csv beside it; the error is then the worst unknown's RMS over its standard deviation.
"""

import argparse
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
from common import ROOT, header, processor, row

import rpinn
from rpinn.formats.documents import parse_value

TOLERANCES = (
    *("poisson_peak:1e-6", "two_peaks:1e-4", "wave:1e-6", "burgers:1e-4", "burgers:1e-6"),
    *("two_peaks:1e-6", "burgers_mild:1e-8", "poisson_peak:1e-9", "wave:1e-9"),
)


def true_error(solution: rpinn.Solution, path: Path) -> float | None:
    if not (table := path.with_suffix(".truth.csv")).exists():
        return solution.metrics["relative_l2"]
    truth = np.genfromtxt(table, delimiter=",", names=True)
    values = solution(np.column_stack([truth[name] for name in solution.coordinates]))
    exact = np.column_stack([truth[name] for name in solution.unknowns])
    signs = (1, -1) if "constraints:" in path.read_text(encoding="utf-8") else (1,)  # of a mode
    errors = [np.sqrt(np.mean((sign * values - exact) ** 2, axis=0)) for sign in signs]
    return float(min((error / exact.std(axis=0)).max() for error in errors))


def measure(case: str, seed: int, given: dict[str, Any]) -> str:
    name, _, tolerance = case.partition(":")
    path = Path(name) if name.endswith(".yaml") else ROOT / "config" / "problems" / f"{name}.yaml"
    settings, begun = {"tolerance": float(tolerance or 1e-6)} | given, process_time()
    solution = rpinn.solve(path, seed=seed, settings=settings, threads=1, progress=False)
    seconds, metrics = process_time() - begun, solution.metrics
    estimates = metrics["estimated_relative_l2"], metrics["estimated_by_variation"]
    errors = [f"{e:.1e}" if e else "" for e in (true_error(solution, path), *estimates)]
    size = "{windows} of {network[depth]} x {network[width]}".format(**metrics)
    spent = f"{seconds:.1f}", f"{metrics['work_seconds']:.1f}"
    return row(path.stem, settings["tolerance"], seed, *errors, metrics["converged"], *spent, size)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=TOLERANCES, metavar="PROBLEM[:TOLERANCE]")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    given = {key: parse_value(value) for key, value in (s.split("=") for s in arguments.set)}
    measure("heated_rod:0.1", 0, {})  # imports, and the kernel
    errors = "True error", "Estimated", "By variation", "Converged"
    print(f"One thread of {processor()}.\n")
    print(header("Problem", "Tolerance", "Seed", *errors, "CPU s", "Work", "Networks"))
    for case in arguments.cases:
        for seed in arguments.seeds:
            print(measure(case, seed, given), flush=True)


if __name__ == "__main__":
    main()
