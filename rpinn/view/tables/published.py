"""Errors and values that others have published, to set beside a study's own."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np

from rpinn.base.errors import InputError
from rpinn.base.threads import workers
from rpinn.evaluate.answer import load_answer
from rpinn.evaluate.scoring import score
from rpinn.formats.tables import read_labelled
from rpinn.formats.text import read_text
from rpinn.mesh.build import box_mesh
from rpinn.problem.reading.read import read_problem
from rpinn.problem.reference import Truth
from rpinn.solver.run import Run
from rpinn.view.outcomes import Outcome, last_folder

GRID_ERRORS = {"Relative L2, 100 × 100 grid": "grid_relative_l2", "L∞, 100 × 100 grid": "grid_linf"}
_ERRORS = ("relative_l2", "linf")


@dataclass
class Published:
    """errors: by problem, method, and iteration or "final". credit: the file's comment lines.

    values: by problem, then by the name of an output or a parameter, as written and as a number.
    """

    errors: dict[tuple[str, str, str], dict[str, float]] = field(default_factory=dict)
    values: dict[str, dict[str, tuple[str, float]]] = field(default_factory=dict)
    credit: str = ""

    def of(self, run: Run, stage: str = "final") -> dict[str, float]:
        return self.errors.get((run.problem, run.method, stage), {})

    def lowest(self, problem: str) -> tuple[float, str] | None:
        """Give the lowest final relative L2 error of any method, and that method."""
        finals = {key[1]: x for key, x in self.errors.items() if key[::2] == (problem, "final")}
        known = [(x["relative_l2"], method) for method, x in finals.items() if "relative_l2" in x]
        return min(known, default=None)

    def add_grid_errors(self, outcomes: Sequence[Outcome]) -> None:
        """Score on a grid too, as papers often do, each answer that has published rivals."""
        compared, truth_of = {problem for problem, _, _ in self.errors}, cache(_grid_truth)
        for outcome in outcomes:
            run, path = outcome.run, last_folder(outcome.run) / "model.safetensors"
            if outcome.metrics and run.problem in compared and path.exists():
                answer = load_answer(path).field()
                if truth := truth_of(run.problem_file, tuple(answer.parameters().items())):
                    with workers(1):
                        errors = score(answer, truth)
                        outcome.metrics.update(zip(GRID_ERRORS.values(), errors, strict=True))


def read_published(path: Path | None) -> Published:
    published = Published()
    if path is None:
        return published
    rows = read_labelled(path, ["problem", "method", "output"], ["iteration", "value", *_ERRORS])
    for line, texts, figures in sorted(rows, key=lambda row: row[2].get("iteration", 0)):
        problem, errors = texts["problem"], {k: figures[k] for k in _ERRORS if k in figures}
        if problem and texts.get("output") and "value" in figures:
            values = published.values.setdefault(problem, {})
            values[texts["output"]] = texts["value"], figures["value"]
        elif (
            problem
            and texts.get("method")
            and texts.keys() >= set(_ERRORS)
            and "iteration" in figures
            and figures["iteration"].is_integer()
            and errors
            and min(errors.values()) >= 0
        ):
            for stage in (str(int(figures["iteration"])), "final"):
                published.errors[problem, texts["method"], stage] = errors
        else:
            raise InputError(
                f"{path}, line {line}: a published error takes the columns problem, method, "
                "iteration, relative_l2 and linf, with no negative number. A published value "
                "takes the columns problem, output and value. Fill them in, or delete the row."
            )
    lines = read_text(path).splitlines()
    published.credit = " ".join(line[1:].strip() for line in lines if line.startswith("#"))
    return published


def _grid_truth(problem_file: Path, parameters: tuple[tuple[str, float], ...]) -> Truth | None:
    file = read_problem(problem_file)
    if file.reference is None or (domain := file.problem.domain).dimension != 2:
        return None
    points = box_mesh(np.linspace(low, high, 100) for low, high in domain.bounds).vertices
    points = points[domain.contains(points)]
    return Truth(points, np.ones(len(points)), file.reference.values(points, dict(parameters)))
