"""The last lines of a study: a short table, the warnings, and where to look."""

from collections import defaultdict
from collections.abc import Iterator
from statistics import median

from rpinn.study.jobs.stamps import is_made
from rpinn.study.plan.plan import Plan
from rpinn.view.outcomes import Group, grouped, known, read_outcome

_MOST_ROWS, _MOST_WARNINGS = 40, 10


def closing_lines(plan: Plan) -> Iterator[str]:
    """The lines about those results that are up to date."""
    outcomes, warned = [], defaultdict(list)
    for job in plan.of_rules("finish"):
        outcomes.append(read_outcome(plan.runs[job.run], None if is_made(job) else "unfinished"))
        for text in outcomes[-1].metrics.get("warnings", ()):
            warned[text].append(plan.label(job))
    if any(outcome.metrics for outcome in outcomes):
        rows = [_row(group) for groups in grouped(outcomes).values() for group in groups]
        yield from ("", *_table(rows[:_MOST_ROWS]))
        if len(rows) > _MOST_ROWS:
            yield f"and {len(rows) - _MOST_ROWS:,} more rows"
        has_seeds = len(outcomes) > len(rows)
        yield f"Errors are relative L2{', and figures are medians over seeds' * has_seeds}.\n"
    for text, (first, *others) in list(warned.items())[:_MOST_WARNINGS]:
        yield f"Warning: {first}{f' and {len(others)} more' if others else ''}: {text}"
    if len(warned) > _MOST_WARNINGS:
        yield f"The results have {len(warned) - _MOST_WARNINGS} more warning(s)."
    if made := list(filter(is_made, plan.of_rules("summary", "page"))):
        yield f"The {'report' if made[-1].rule == 'page' else 'summary'} is {made[-1].paths[0]}."


def _table(rows: list[dict[str, str]]) -> Iterator[str]:
    """The lines of a table, without the columns that are empty throughout."""
    titles = [title for title in rows[0] if any(row[title] for row in rows)]
    columns = [[title, *(row[title] or "-" for row in rows)] for title in titles]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return ("  ".join(cells).rstrip() for cells in zip(*padded, strict=True))


def _row(group: Group) -> dict[str, str]:
    finals, verdicts = group.final(), known(group.final(), "converged")
    corrected = [metrics for metrics in finals if metrics["answer"] == "corrected"]
    row = {"problem": group.run.problem, "method": group.label}
    row["seeds"] = f"{len(finals)}/{len(group.outcomes)}"
    for title, values, form in (
        ("estimated error", known(finals, "estimated_relative_l2"), ".1e"),
        ("true error", known(finals, "relative_l2"), ".1e"),
        ("network alone (est.)", known(corrected, "network_estimated_relative_l2"), ".1e"),
        ("training CPU s", known(finals, "train_seconds"), ",.1f"),
    ):
        row[title] = format(median(values), form) if values else ""
    return row | {"converged": f"{sum(verdicts):.0f}/{len(verdicts)}" if verdicts else ""}
