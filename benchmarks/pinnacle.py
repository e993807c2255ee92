"""PINNacle's problems (Hao et al., 2024) as one study with the default settings, and its table.

The folder has NAME.yaml, its solution at some points as NAME.truth.csv, and published.csv with the
columns case and best_published. Errors are relative L2, over all unknowns; of an inverse problem,
over the function that it learns. The study resumes where it was stopped.
"""

import argparse
import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from common import OUT, header, processor, row

import rpinn
from rpinn.base.files import write_json

STUDY = OUT / "pinnacle" / "study.yaml"


def run(problems: list[Path], budget: float, cores: str) -> None:
    study = {"name": "pinnacle", "problems": list(map(str, problems)), "methods": ["hybrid"]}
    write_json(STUDY, study | {"seeds": [0], "settings": {"budget": budget}})
    command = [sys.executable, "-m", "rpinn", "run", STUDY.name, "tables", "--cores", cores]
    subprocess.run(command, cwd=STUDY.parent, stdout=sys.stderr, check=False)


def errors(solution: rpinn.Solution, table: Path, estimate: float | None) -> list[float | None]:
    """The network's, its estimate, and the corrected field's."""
    truth = np.genfromtxt(table, delimiter=",", names=True)
    points = np.column_stack([truth[name] for name in solution.coordinates])
    known = {*solution.coordinates, *solution.unknowns}
    if learned := next((name for name in truth.dtype.names or () if name not in known), None):
        exact, values = truth[learned], solution.evaluate(learned, points).ravel()
        parts = values - exact, solution.standard_error(learned, points)
        return [*(float(np.linalg.norm(part) / np.linalg.norm(exact)) for part in parts), None]
    exact = np.column_stack([truth[name] for name in solution.unknowns])

    def error(corrected: bool) -> float | None:
        try:
            values = solution(points, corrected)
        except rpinn.InputError:  # there is no corrected field
            return None
        return float(np.linalg.norm(values - exact) / np.linalg.norm(exact))

    return [error(False), estimate, error(True)]


def line(problem: Path, published: float) -> str:
    folder = STUDY.parent / "results" / "pinnacle" / problem.stem / "hybrid" / "seed_0"
    if not (folder / "metrics.json").exists():
        return row(f"`{problem.stem}`", "failed")
    metrics = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))
    solution = rpinn.load(folder / f"iter_{len(metrics['iterations']) - 1}" / "model.safetensors")
    found = errors(solution, problem.with_suffix(".truth.csv"), metrics["estimated_relative_l2"])
    figures = ("" if error is None else f"{error:.1e}" for error in (*found, published))
    gain, converged = published / (found[0] or np.nan), "yes" if metrics["converged"] else "no"
    spent = f"{metrics['work_seconds']:.0f}", f"{metrics['train_seconds']:.0f}"
    return row(f"`{problem.stem}`", *figures, f"{float(f'{gain:.2g}'):,g}", converged, *spent)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cases", nargs="+", help="default: all")
    parser.add_argument("--budget", type=float, default=900)
    parser.add_argument("--cores", default="all")
    arguments = parser.parse_args()
    with (arguments.folder / "published.csv").open(encoding="utf-8", newline="") as file:
        published = {own["case"]: float(own["best_published"]) for own in csv.DictReader(file)}
    if strange := set(arguments.cases or ()) - set(published):
        parser.error(f"published.csv has no case {min(strange)}")
    problems = [arguments.folder.resolve() / f"{n}.yaml" for n in arguments.cases or published]
    run(problems, arguments.budget, arguments.cores)
    figures = "Error", "Estimate", "Corrected", "Published", "Gain", "Converged", "Work", "CPU s"
    print(f"{processor()}, with a budget of {arguments.budget:g}.\n\n{header('Case', *figures)}")
    for problem in problems:
        print(line(problem, published[problem.stem]))


if __name__ == "__main__":
    main()
