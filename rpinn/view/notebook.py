"""An answer that has no folder of results: its figure, its grid, its report and its summary."""

from base64 import b64encode
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from markupsafe import Markup

from rpinn.base.settings import Plots
from rpinn.evaluate.answer import Answer
from rpinn.problem.reference import Reference
from rpinn.view import findings
from rpinn.view.draw import draw_answer
from rpinn.view.figures.fields import MOST_ROWS, Shown
from rpinn.view.figures.sheet import Sheet, drawing, styled
from rpinn.view.findings import Metrics
from rpinn.view.page import page
from rpinn.view.page.wording import prose
from rpinn.view.tables.outputs import write_outputs
from rpinn.view.vtk.arrays import write_solution

_DPI, _SUMMARY_ROWS = 110, 3


def plot(answer: Answer, reference: Reference | None = None, rows: int = MOST_ROWS) -> Sheet:
    """Draw each unknown with its error, as in solution.png."""
    with styled():
        Shown(answer, reference).draw_solution(sheet := Sheet(_DPI, answer.units), rows)
        return sheet.finish()


def to_pyvista(answer: Answer, reference: Reference | None = None) -> Any:
    """Give the UnstructuredGrid of solution.vtu."""
    import pyvista

    with TemporaryDirectory(prefix="rpinn-") as folder:
        write_solution(path := Path(folder, "solution.vtu"), answer, reference)
        return pyvista.read(path)


def write_page(
    path: Path, name: str, answer: Answer, metrics: Metrics, reference: Reference | None = None
) -> None:
    """Write the report, less what tells of the training. No process is forked for pyvista."""
    with TemporaryDirectory(prefix="rpinn-") as scratch:
        write_outputs(folder := Path(scratch), answer)
        with drawing(folder / "figures", Plots(renderer="matplotlib"), answer.units) as sheets:
            draw_answer(sheets, Shown(answer, reference), folder, metrics)
        section = page.Section(name, {name: page.pictures(folder)}, answer, metrics, folder)
        page.write_page(path, name, [section])


def summary_html(answer: Answer, metrics: Metrics) -> str:
    """Say how far to trust the answer, and give its numbers and its picture."""
    lead, *remarks = findings.errors(metrics)
    lines = [*findings.numbers(metrics), *(f"Warning: {text}" for text in metrics["warnings"])]
    return Markup(
        "<p><strong>{}</strong> {}</p><ul>{}</ul>"
        '<img alt="The answer and its error" src="data:image/png;base64,{}">'
        "<p><small>{}</small></p>"
    ).format(
        findings.standing(metrics)[1],
        prose(lead),
        Markup().join(Markup("<li>{}</li>").format(prose(line)) for line in lines),
        b64encode(plot(answer, None, _SUMMARY_ROWS)._repr_png_()).decode(),
        prose(" ".join(remarks)),
    )
