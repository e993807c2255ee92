"""report.html: one page that needs no other file and no network, and stays small for any study."""

import base64
import platform
import re
from collections.abc import Iterable, Iterator, Sequence
from importlib import metadata, resources
from pathlib import Path
from statistics import median
from typing import Any

import jinja2
from markupsafe import Markup, escape

from rpinn.base.files import write_text
from rpinn.network.model import load_model
from rpinn.problem.statement import Statement
from rpinn.view.findings import findings
from rpinn.view.outcomes import Group, Outcome, flattened, known, label, setting_text
from rpinn.view.summary import Summary
from rpinn.view.tables import Table

_MOST_PROBLEMS, _MOST_ROWS, _MOST_NOTES, _MOST_GALLERIES = 40, 120, 30, 4
_PICTURE_BYTES = 20_000_000
_PACKAGES = "rpinn numpy scipy sympy numba torch scikit-fem meshio pyvista matplotlib snakemake"

# By the start of a figure's name, in the order in which they are shown.
_CAPTIONS = {
    "solution": "The solution after the last iteration.",
    "convergence": "The error along training, for each method. Faint lines are further seeds.",
    "final": "The final errors: medians and ranges over seeds.",
    "sweep": "The final error against the swept settings: medians and ranges over seeds.",
    "error": "The absolute error, on one scale. With no reference: its estimate, or the residual.",
    "sections": "Cross-sections through the solution.",
    "training": "The loss and the error along training. Grey lines mark the iterations.",
    "parameters": "The learned parameters along training, and the final value ± a standard error.",
    "points": "The collocation points at the end of training, or of each iteration.",
    "eta": "The recovery estimator. It marks where the network bends, and is not its error.",
    "mesh": "The mesh on which the estimator runs.",
    "sequences": "The six sequences from which background points can come.",
    "estimated_error": "Estimated against true error, for every iteration of every run.",
}
_GREEK_NAMES = "alpha beta gamma delta epsilon eta theta kappa lambda mu nu pi rho sigma tau omega"
_GREEK = dict(zip(_GREEK_NAMES.split(), "αβγδεηθκλμνπρστω", strict=True))


def write_report(folder: Path, name: str, summary: Summary) -> None:
    """The page takes in the figures that it finds in the folders of problems and runs."""
    (folder / "estimated_error.png").unlink(missing_ok=True)
    if len(summary.outcomes) > 1:  # a single run's figure of training shows both already
        from rpinn.view.curves import draw_estimated_against_true

        dpi = summary.outcomes[0].run.settings.plots.dpi
        draw_estimated_against_true(folder / "estimated_error.png", summary.outcomes, dpi)
    write_text(folder / "report.html", _page(folder, name, summary))


def _page(folder: Path, name: str, summary: Summary) -> str:
    outcomes, problems = summary.outcomes, summary.problems
    single = outcomes[0] if len(outcomes) == 1 and outcomes[0].failure is None else None
    shown = dict(list(problems.items())[:_MOST_PROBLEMS])
    album = _Album()
    estimates = album.pictures([folder / "estimated_error.png"])
    sections: list[dict[str, Any]] = [
        {
            "name": problem,
            "verdict": _verdict(groups),
            "statement": _statement(groups),
            "table": summary.details[problem],
            "pictures": album.pictures((folder / problem / "figures").glob("*.png"))
            if any(group.finished for group in groups) and not single
            else [],
            "galleries": [],
        }
        for problem, groups in shown.items()
    ]
    # Each problem gets its first gallery before any gets a second, in case room runs out.
    for rank in range(_MOST_GALLERIES):
        for section, groups in zip(sections, shown.values(), strict=True):
            for group in [group for group in groups if group.finished][rank : rank + 1]:
                pictures = album.pictures((group.run.folder / "figures").glob("*.png"))
                if pictures:
                    section["galleries"].append((f"{group.label}, seed {group.run.seed}", pictures))

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["formula"] = _formula
    template = resources.files("rpinn.view").joinpath("report.html.j2").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        name=name,
        runs=len(outcomes),
        findings=findings(single.metrics) if single else [],
        failures=[(_title(o), o.failure) for o in outcomes if o.failure is not None],
        warnings=[(_title(o), text) for o in outcomes for text in o.metrics.get("warnings", [])],
        overview=summary.overview,
        note=summary.note,
        estimates=estimates,
        sections=sections,
        problems_left_out=len(problems) - len(shown),
        pictures_left_out=album.left_out,
        settings=_settings_table(outcomes),
        renderers=_renderers(shown),
        versions=dict(_versions()),
        most_rows=_MOST_ROWS,
        most_notes=_MOST_NOTES,
    )


class _Album:
    """Embeds pictures until the page is full. The sequences are alike for all problems."""

    def __init__(self) -> None:
        self.room, self.left_out = _PICTURE_BYTES, 0
        self.held: set[str] = set()

    def pictures(self, paths: Iterable[Path]) -> list[tuple[str, str]]:
        """The caption and the content of each that exists."""
        found, present = [], sorted(path for path in paths if path.is_file())
        for kind, caption in _CAPTIONS.items():
            for path in (path for path in present if path.name.startswith(kind)):
                if (size := path.stat().st_size) > self.room:
                    self.left_out += 1
                    continue
                content = base64.b64encode(path.read_bytes()).decode()
                if kind != "sequences" or content not in self.held:
                    self.room -= size
                    self.held.add(content)
                    found.append((caption, content))
        return found


def _title(outcome: Outcome) -> str:
    return f"{outcome.run.problem}, {label(outcome.run)}, seed {outcome.run.seed}"


def _verdict(groups: Sequence[Group]) -> str:
    """Which method did best. True errors and estimates are never ranked against each other."""
    for key, kind in (("relative_l2", "relative"), ("estimated_relative_l2", "estimated relative")):
        errors = {g.label: median(values) for g in groups if (values := known(g.final(), key))}
        if errors:
            best = min(errors, key=errors.__getitem__)
            among = f", the lowest of {len(errors)}" if len(errors) > 1 else ""
            return f"{kind} L2 error {errors[best]:.2e} by {best}{among}."
    if finals := [metrics for group in groups for metrics in group.final()]:
        parameters = [metrics["parameters"] for metrics in finals]
        learned = {name: known(parameters, name) for name in finals[0]["standard_errors"]}
        if texts := [f"{name} = {median(found):.6g}" for name, found in learned.items() if found]:
            return f"learned {', '.join(texts)}."
        return "the error is not known, since there is neither a reference nor an estimate."
    return "no run finished."


def _statement(groups: Sequence[Group]) -> list[tuple[str, str]]:
    """The problem as it was solved, which its file may no longer say."""
    runs = [group.run for group in groups if group.finished]
    if not runs or not (path := runs[0].folder / "iter_0" / "model.safetensors").is_file():
        return []
    return list(_statement_lines(load_model(path).statement))


def _statement_lines(statement: Statement) -> Iterator[tuple[str, str]]:
    content, mesh = statement.content, statement.domain.mesh
    for equation in content["equations"]:
        yield "Equation", equation
    box = ",  ".join(f"{name} ∈ [{a:g}, {b:g}]" for name, (a, b) in content["domain"].items())
    yield "Domain", box if mesh is None else f"a mesh of {len(mesh.cells):,} cells within {box}"
    for place, conditions in content["conditions"].items():
        yield f"On {place}", ",  ".join(conditions)
    if content["periodic"]:
        yield "Periodic in", ", ".join(content["periodic"])
    for name, entry in (content["parameters"] | content["define"]).items():
        if isinstance(entry, dict):
            entry = f"? (learned from {entry['guess']})" if "guess" in entry else entry["value"]
        yield "With", f"{name} = {entry}"
    for name, formula in content.get("exact", {}).items():
        yield "Exact", f"{name} = {formula}"


def _formula(text: str) -> Markup:
    """Set an expression with Greek letters, subscripts and simple powers."""
    html = str(escape(text)).replace("**", "^").replace("*", "·")
    html = re.sub(r"\b[a-z]+(?![^\W_])", lambda word: _GREEK.get(word[0], word[0]), html)
    html = re.sub(r"(?<=\w)_([^\W_]+)\b", r"<sub>\1</sub>", html)
    return Markup(re.sub(r"\^(\d+(\.\d+)?)(?![\w.^])", r"<sup>\1</sup>", html).replace("-", "−"))


def _settings_table(outcomes: Sequence[Outcome]) -> Table:
    """Each setting's value; where runs differ, its values and who has them."""
    users: dict[str, dict[str, list[Outcome]]] = {}
    for outcome in outcomes:
        for key, value in flattened(outcome.run.settings.model_dump(mode="json")).items():
            users.setdefault(key, {}).setdefault(setting_text(value), []).append(outcome)
    rows = []
    for key, values in users.items():
        texts = [text + _whose(own, len(outcomes)) for text, own in list(values.items())[:8]]
        rows.append([key, "; ".join(texts + ["…"] * (len(values) > len(texts)))])
    return Table("Settings", ["Setting", "Value"], rows)


def _whose(outcomes: Sequence[Outcome], total: int) -> str:
    if len(outcomes) == total:
        return ""
    names = dict.fromkeys(f"{o.run.problem} by {o.run.method}" for o in outcomes)
    return f" ({', '.join(names)})" if len(names) <= 4 else f" ({len(outcomes):,} runs)"


def _renderers(problems: dict[str, list[Group]]) -> list[str]:
    """What drew the figures, and how to get pyvista's renderer where it was missing."""
    runs = [g.run for groups in problems.values() for g in groups[:_MOST_GALLERIES] if g.finished]
    notes = [run.folder / "figures" / "renderer.txt" for run in runs]
    return sorted({note.read_text(encoding="utf-8").strip() for note in notes if note.is_file()})


def _versions() -> Iterator[tuple[str, str]]:
    for package in _PACKAGES.split():
        try:
            yield package, metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    yield "Python", f"{platform.python_version()} on {platform.system()} {platform.machine()}"
