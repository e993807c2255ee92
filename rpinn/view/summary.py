"""A study's runs, gathered into summary.csv, tables.md and tables.tex."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from rpinn.base.document import flattened
from rpinn.base.threads import workers
from rpinn.evaluate.answer import load_answer
from rpinn.evaluate.scoring import score
from rpinn.mesh.build import box_mesh
from rpinn.problem.reading.read import read_problem
from rpinn.problem.reference import Truth
from rpinn.solver.run import Run
from rpinn.view.findings import Metrics, learned, outputs, with_error
from rpinn.view.outcomes import (
    NETWORK,
    Group,
    Outcome,
    grouped,
    known,
    label,
    last_folder,
    read_outcome,
)
from rpinn.view.tables.published import Published, read_published
from rpinn.view.tables.sheets import Table, write_csv, write_tables

_NOTE = "Medians over seeds, with their range in brackets. Iteration 0 is pretraining."
GRID_ERRORS = {"Relative L2, 100 × 100 grid": "grid_relative_l2", "L∞, 100 × 100 grid": "grid_linf"}
_ERRORS = {
    "Relative L2": "relative_l2",
    "L∞": "linf",
    **GRID_ERRORS,
    "Estimated relative L2": "estimated_relative_l2",
    "Corrected field's relative L2": "corrected_relative_l2",
    "Network's relative L2": "network_relative_l2",
    "Network's estimated relative L2": "network_estimated_relative_l2",
}
_COLUMNS = (
    *("relative_l2", "linf", "estimated_relative_l2", "estimated_linf", "corrected_relative_l2"),
    *("loss", "steps", "train_seconds", "engine", "stop_reason", "estimate_reason"),
    *("converged", "answer", "network_relative_l2", "network_estimated_relative_l2"),
)


class Summary:
    """`failures` has the reason of each run that failed, by its folder, which is not read.

    overview: the final errors of all. details: each problem's errors by iteration.
    values: the published values of outputs, beside ours.
    """

    def __init__(
        self, runs: Sequence[Run], failures: Mapping[Path, str], published: Path | None = None
    ) -> None:
        self.published = read_published(published) if published else Published()
        self.note = f"{_NOTE} {self.published.credit}".strip()
        if unmatched := ", ".join(map(" ".join, self.published.unmatched(runs))):
            self.note += f" Published, but not run here: {unmatched}."
        self.outcomes = [read_outcome(run, failures.get(run.folder)) for run in runs]
        compared = {problem for problem, _, _ in self.published.errors}
        _add_grid_errors([o for o in self.outcomes if o.metrics and o.run.problem in compared])
        self.problems = grouped(self.outcomes)
        groups = [group for of_one in self.problems.values() for group in of_one]
        self.overview = Table.of("Errors at the end", self._final_rows(groups))
        self.values = Table.of("Published values beside ours", self._value_rows(groups))
        self.details = {
            problem: Table.of(f"{problem}: errors after each iteration", self._stage_rows(of_one))
            for problem, of_one in self.problems.items()
        }

    def write(self, folder: Path) -> None:
        rows = list(map(self._run_row, self.outcomes))
        write_csv(folder / "summary.csv", list({name: 0 for row in rows for name in row}), rows)
        write_tables(folder, self.note, [self.values, self.overview, *self.details.values()])

    def _final_rows(self, groups: Sequence[Group]) -> Iterator[dict[str, str]]:
        is_any_corrected = any(set(group.makers) - {NETWORK} for group in groups)
        for group in groups:
            count, failed = len(group.finished), len(group.outcomes) - len(group.finished)
            row = {"Problem": group.run.problem, "Method": group.label}
            row["Answer"] = ", ".join(group.makers) if is_any_corrected else ""
            row["Seeds"] = f"{count} ({failed} failed)" if failed else str(count)
            yield row | (_cells(group.final(), self.published.of(group.run)) if count else {})

    def _stage_rows(self, groups: Sequence[Group]) -> Iterator[dict[str, str]]:
        for group in groups:
            for stage, seeds in group.by_stage().items():
                row = {"Method": group.label, "Iteration": stage}
                row |= _cells(seeds, self.published.of(group.run, stage))
                yield row | {"Steps": _spread(known(seeds, "steps"), ",.0f")}

    def _value_rows(self, groups: Sequence[Group]) -> Iterator[dict[str, str]]:
        """Set each published value beside that of each method's first seed."""
        for group in (group for group in groups if group.finished):
            problem = group.run.problem
            for name, (text, theirs) in self.published.values.get(problem, {}).items():
                method = group.label * (len(self.problems[problem]) > 1)
                row = {"Problem": problem, "Method": method, "Quantity": name, "Published": text}
                value, error = _numbers(group.final()[0]).get(name, (None, None))
                if value is not None:
                    row["Ours, with its error bar"] = with_error(value, error)
                    row["Ours less published"] = f"{value - theirs:.1e}"
                yield row

    def _run_row(self, outcome: Outcome) -> dict[str, Any]:
        run, metrics = outcome.run, outcome.metrics
        row: dict[str, Any] = {"problem": run.problem, "method": run.method, "seed": run.seed}
        row["variant"] = label(run).partition(", ")[2]
        row["status"] = "finished" if outcome.failure is None else "failed"
        row |= {key: metrics.get(key) for key in _COLUMNS}
        row |= {key: metrics[key] for key in GRID_ERRORS.values() if key in metrics}
        row |= {"warnings": " ".join(metrics.get("warnings", [])), "failure": outcome.failure}
        row |= {f"published_{key}": x for key, x in self.published.of(run).items()}
        if metrics:
            nested = {k: metrics[k] for k in ("points", "parameters", "outputs", "output_errors")}
            nested["parameters"] = {k: metrics["parameters"][k] for k in metrics["standard_errors"]}
            nested["modes"] = {name: dict(enumerate(x)) for name, x in metrics["modes"].items()}
            row |= flattened(nested | {"standard_errors": metrics["standard_errors"]})
        return row | flattened(run.variant)


def _add_grid_errors(outcomes: Sequence[Outcome]) -> None:
    """Score each answer in two coordinates on a grid too, as papers often do."""

    @cache
    def truth_of(problem_file: Path, *parameters: tuple[str, float]) -> Truth | None:
        file = read_problem(problem_file)
        if file.reference is None or (domain := file.problem.domain).dimension != 2:
            return None
        points = box_mesh(np.linspace(low, high, 100) for low, high in domain.bounds).vertices
        points = points[domain.contains(points)]
        return Truth(points, np.ones(len(points)), file.reference.values(points, dict(parameters)))

    for outcome in outcomes:
        if (path := last_folder(outcome.run) / "model.safetensors").exists():
            field = load_answer(path).field()
            if truth := truth_of(outcome.run.problem_file, *field.parameters().items()):
                with workers(1):
                    outcome.metrics.update(
                        zip(GRID_ERRORS.values(), score(field, truth), strict=True)
                    )


def _numbers(metrics: Metrics) -> dict[str, tuple[float | None, float | None]]:
    """Give the value and error of each parameter and output. The k-th mode of f is f[k]."""
    errors = metrics["standard_errors"] | metrics["parameter_errors"] | metrics["output_errors"]
    values = metrics["parameters"] | metrics["outputs"]
    numbers = {name: (value, errors.get(name)) for name, value in values.items()}
    for name, modes in metrics["modes"].items():
        pairs = zip(modes, metrics["mode_errors"][name], strict=True)
        numbers |= {f"{name}[{number}]": pair for number, pair in enumerate(pairs)}
    return numbers


def _cells(seeds: Sequence[Metrics], published: dict[str, float]) -> dict[str, str]:
    cells = {}
    for title, key in _ERRORS.items():
        # A column would only repeat the first if it is named after the kind of the answer.
        values = [] if key.startswith(seeds[0]["answer"]) else known(seeds, key)
        partial = f", {len(values)} of {len(seeds)}" if 0 < len(values) < len(seeds) else ""
        cells[title] = _spread(values, ".2e") + partial
        cells[f"Published {title.replace('Rel', 'rel')}"] = _spread(known([published], key), ".2e")
    for title, key, texts in (("Learned", "parameters", learned), ("Output", "outputs", outputs)):
        for name, text in texts(seeds[0]).items():
            values = known([metrics[key] for metrics in seeds], name)
            cells[f"{title} {name}"] = text if len(seeds) == 1 else _spread(values, ".6g")
    for kind in ("background", "adaptive"):
        cells[f"{kind.title()} points"] = _spread([m["points"][kind] for m in seeds], ",.0f")
    return cells | {"Training CPU s": _spread(known(seeds, "train_seconds"), ",.1f")}


def _spread(values: Sequence[float], style: str) -> str:
    """Write the median, with the range where the seeds differ."""
    if not values:
        return ""
    middle, least, most = (format(pick(values), style) for pick in (median, min, max))
    return middle if least == most else f"{middle} ({least} – {most})"
