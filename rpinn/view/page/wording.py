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
    "equations": ("Equation", "{1}"),
    "constraints": ("Constraint", "{1}"),
    "domain": ("Domain", "{} ∈ [{}]"),
    "coordinates": ("Coordinates", "{1}"),
    "periodic": ("Periodic in", "{1}"),
    "complex": ("Complex", "{1}"),
    "within": ("Within", "{}: {}"),
    "without": ("Without", "{}: {}"),
    "conditions": ("On {}", "{1}"),
    "interfaces": ("Between {}", "{1}"),
    "only": ("Only", "{} where {}"),
    "tables": ("With", "{} from a table"),
    "parameters": ("With", "{} = {}"),
    "define": ("With", "{} = {}"),
    "units": ("Unit", "{} in {}"),
    "outputs": ("Output", "{} = {}"),
    "exact": ("Exact", "{} = {}"),
}


def statement_lines(statement: Statement) -> Iterator[tuple[str, str]]:
    """Yield the problem as headings, each with a formula."""
    content = statement.content
    if modes := content.get("modes"):
        which = "lowest" if modes["near"] is None else f"nearest to {modes['near']:g}"
        sought = {modes["parameter"]: f"the {modes['count']} eigenvalues that are {which}"}
        content = content | {"parameters": content["parameters"] | sought}
    for key, (heading, line) in _ENTRIES.items():
        entries = content.get(key) or []
        entries = [entries] if isinstance(entries, str) else entries
        for name, entry in entries.items() if isinstance(entries, dict) else enumerate(entries):
            yield heading.format(name), line.format(name, _text(entry))
        if key == "domain" and (mesh := statement.domain.file):
            yield "Mesh", f"{len(mesh.cells):,} cells"


def _text(entry: Any) -> str:
    if isinstance(entry, list):
        return ",  ".join(map(_text, entry))
    if not isinstance(entry, dict):
        return f"{entry:g}" if isinstance(entry, float) else str(entry)
    if "range" in entry:
        return "any of [{:g}, {:g}]".format(*entry["range"])
    if "guess" in entry:
        kind = f"a function of {', '.join(entry['of'])}, " if entry.get("of") else ""
        return f"? ({kind}learned from {entry['guess']})"
    return str(entry.get("value"))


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
