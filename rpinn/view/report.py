"""What a study, or a single solve, ends with. Slow imports wait, since the command line uses it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rpinn.view.findings import findings

if TYPE_CHECKING:
    from rpinn.run import Run

_NOTE = "Medians over seeds, with their range in brackets. Iteration 0 is pretraining."


def publish_study(
    folder: Path,
    name: str,
    runs: Sequence["Run"],
    failures: Mapping[Path, str],
    published: Path | None = None,
) -> None:
    """summary.csv, tables.md, tables.tex and report.html. A failed run's folder is not read."""
    from rpinn.files import write_text
    from rpinn.view import tables
    from rpinn.view.outcomes import grouped, read_outcome
    from rpinn.view.page import report_page
    from rpinn.view.published import Published, read_published

    printed = read_published(published) if published else Published()
    outcomes = [read_outcome(run, failures.get(run.folder)) for run in runs]
    problems = grouped(outcomes)
    tables.write_summary(folder / "summary.csv", outcomes, printed)

    overview = tables.overview_table(problems, printed)
    details = {p: tables.iteration_table(p, groups, printed) for p, groups in problems.items()}
    filled = [table for table in (overview, *details.values()) if table.rows]
    note = f"{_NOTE} {printed.credit}".strip()
    write_text(folder / "tables.md", "\n".join([f"{note}\n", *(t.markdown() for t in filled)]))
    preamble = f"% {note}\n% Needs \\usepackage{{booktabs, graphicx}}.\n"
    write_text(folder / "tables.tex", "\n".join([preamble, *(t.latex() for t in filled)]))

    (folder / "estimated_error.png").unlink(missing_ok=True)
    if len(runs) > 1:  # a single run's figure of training shows both already
        from rpinn.view.curves import draw_estimated_against_true

        dpi = runs[0].settings.plots.dpi
        draw_estimated_against_true(folder / "estimated_error.png", outcomes, dpi)
    write_text(folder / "report.html", report_page(folder, name, problems, overview, details, note))


def closing_line(metrics: Mapping[str, Any]) -> str:
    """The errors on the first line; then the learned parameters, the stop and any warnings."""
    return "\n".join([*findings(metrics), *(f"Warning: {text}" for text in metrics["warnings"])])
