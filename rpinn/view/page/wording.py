"""A problem's statement, and rpinn's messages, set for the page."""

import re
from collections.abc import Iterator
from typing import Any

from markupsafe import Markup, escape

from rpinn.problem.statement import Statement

_GREEK_NAMES = "alpha beta gamma delta epsilon eta theta kappa lambda mu nu pi rho sigma tau omega"
_GREEK = dict(zip(_GREEK_NAMES.split(), "αβγδεηθκλμνπρστω", strict=True))
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
# How each entry under these keys of a problem is headed and written.
_ENTRIES = {
    "within": ("Within", "{}: {}"),
    "without": ("Without", "{}: {}"),
    "conditions": ("On {}", "{1}"),
    "interfaces": ("Between {}", "{1}"),
    "only": ("Only", "{} where {}"),
    "parameters": ("With", "{} = {}"),
    "define": ("With", "{} = {}"),
    "units": ("Unit", "{} in {}"),
    "outputs": ("Output", "{} = {}"),
    "exact": ("Exact", "{} = {}"),
}
_LISTS = {"coordinates": "Coordinates", "periodic": "Periodic in", "complex": "Complex"}


def statement_lines(statement: Statement) -> Iterator[tuple[str, str]]:
    """Headings, each with a formula."""
    content, domain = statement.content, statement.domain
    yield from (("Equation", equation) for equation in content["equations"])
    if modes := content.get("modes"):
        which = "lowest" if modes["near"] is None else f"nearest to {modes['near']:g}"
        yield "Modes", f"the {modes['count']} values of {modes['parameter']} that are {which}"
        given = {k: entry for k, entry in content["parameters"].items() if k != modes["parameter"]}
        content = content | {"parameters": given}
    yield from (("Constraint", constraint) for constraint in content.get("constraints", ()))
    box = ",  ".join(f"{name} ∈ [{a:g}, {b:g}]" for name, (a, b) in content["domain"].items())
    mesh = domain.mesh if domain.file else None
    yield "Domain", f"a mesh of {len(mesh.cells):,} cells within {box}" if mesh else box
    yield from ((title, _text(content[key])) for key, title in _LISTS.items() if content.get(key))
    for name, entry in content.get("tables", {}).items():
        yield "With", f"{name}({', '.join(entry['of'])}) from a table"
    for key, (heading, line) in _ENTRIES.items():
        for name, entry in content.get(key, {}).items():
            yield heading.format(name), line.format(name, _text(entry))


def _text(entry: Any) -> str:
    if not isinstance(entry, dict):
        return ",  ".join(entry) if isinstance(entry, list) else str(entry)
    if "range" in entry:
        return "any of [{:g}, {:g}]".format(*entry["range"])
    if "guess" in entry:
        kind = f"a function of {', '.join(entry['of'])}, " if entry.get("of") else ""
        return f"? ({kind}learned from {entry['guess']})"
    return str(entry["value"])


def prose(text: str) -> Markup:
    """Set what stands between backticks as code, and keep a number and its error together."""
    html = re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text)))
    whole = rf"(?<![\w#&.-]){_NUMBER}(?: ± {_NUMBER})?(?![\w;])"
    return Markup(re.sub(whole, r'<span class="number">\g<0></span>', html))


def formula(text: str) -> Markup:
    """Set an expression with Greek letters, subscripts and simple powers."""
    html = str(escape(text)).replace("**", "^").replace("*", "·")
    html = re.sub(r"\b[a-z]+(?![^\W_])", lambda word: _GREEK.get(word[0], word[0]), html)
    html = re.sub(r"(?<=\w)_([^\W_]+)\b", r"<sub>\1</sub>", html)
    return Markup(re.sub(r"\^(\d+(\.\d+)?)(?![\w.^])", r"<sup>\1</sup>", html).replace("-", "−"))
