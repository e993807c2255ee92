"""The last lines of a study: a short table, the warnings, and where to look."""

from collections import defaultdict
from collections.abc import Iterator
from statistics import median

from rpinn.study.jobs.stamps import is_made
from rpinn.study.plan.plan import Plan
from rpinn.view.outcomes import Group, grouped, known, read_outcome

_MOST_ROWS, _MOST_WARNINGS = 40, 10
_NETWORK = "network alone"
_MEDIANS = {
    "estimated error": ("estimated_relative_l2", ".1e"),
    "true error": ("relative_l2", ".1e"),
    _NETWORK: ("network_estimated_relative_l2", ".1e"),
    "training CPU s": ("train_seconds", ",.1f"),
}


def closing_lines(plan: Plan) -> Iterator[str]:
    """The lines about those results that are up to date."""
    outcomes, warned = [], defaultdict(list)
    for job in (job for job in plan.jobs.values() if job.rule == "finish"):
        outcomes.append(read_outcome(plan.runs[job.run], None if is_made(job) else "unfinished"))
        for text in outcomes[-1].metrics.get("warnings", ()):
            warned[text].append(plan.label(job))
    if any(outcome.metrics for outcome in outcomes):
        yield from _table([group for groups in grouped(outcomes).values() for group in groups])
    for text, (first, *others) in list(warned.items())[:_MOST_WARNINGS]:
        yield f"Warning: {first}{f' and {len(others)} more' if others else ''}: {text}"
    if len(warned) > _MOST_WARNINGS:
        yield f"The results have {len(warned) - _MOST_WARNINGS} more warning(s)."
    for rule, name in (("page", "report"), ("summary", "summary")):
        if is_made(job := plan.jobs[f"{rule}:{plan.folder}"]):
            yield f"The {name} is {job.paths[0]}."
            break


def _table(groups: list[Group]) -> Iterator[str]:
    rows, finals = list(map(_row, groups[:_MOST_ROWS])), [m for g in groups for m in g.final()]
    is_corrected = any(metrics["answer"] == "corrected" for metrics in finals)
    has_column = {_NETWORK: is_corrected, "converged": bool(known(finals, "converged"))}
    columns = []
    for title in (title for title in rows[0] if has_column.get(title, True)):
        cells = [title, *(row[title] for row in rows)]
        pad = str.ljust if title in ("problem", "method") else str.rjust
        columns.append([pad(cell, max(map(len, cells))) for cell in cells])
    yield from ("", *map("  ".join, zip(*columns, strict=True)))
    if len(groups) > _MOST_ROWS:
        yield f"and {len(groups) - _MOST_ROWS:,} more rows"
    has_seeds = any(len(group.outcomes) > 1 for group in groups)
    yield f"Errors are relative L2{', and figures are medians over seeds' * has_seeds}."
    if is_corrected:
        yield f"`{_NETWORK}` is the estimated error before the finite-element correction."
    yield ""


def _row(group: Group) -> dict[str, str]:
    row = {"problem": group.run.problem, "method": group.label}
    row["seeds"] = f"{len(group.finished)}/{len(group.outcomes)}"
    for title, (key, form) in _MEDIANS.items():
        row[title] = format(median(values), form) if (values := known(group.final(), key)) else "-"
    verdicts = known(group.final(), "converged")
    return row | {"converged": f"{sum(verdicts):.0f}/{len(verdicts)}" if verdicts else "-"}
