"""A problem's statement, and rpinn's messages, set for the page."""

import re
from collections.abc import Iterator

from markupsafe import Markup, escape

from rpinn.problem.definition import Problem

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


def statement_lines(problem: Problem) -> Iterator[tuple[str, str]]:
    """Yield the problem as headings, each with a formula."""
    for key, (heading, line) in _ENTRIES.items():
        entries = problem.statement.content.get(key) or []
        entries = [entries] if isinstance(entries, str) else entries
        for name, entry in entries.items() if isinstance(entries, dict) else enumerate(entries):
            if key != "parameters" or not isinstance(entry, dict):
                parts = entry if isinstance(entry, list) else [entry]
                texts = (f"{part:g}" if isinstance(part, float) else str(part) for part in parts)
                yield heading.format(name), line.format(name, ",  ".join(texts))
        if key == "domain" and (mesh := problem.domain.file):
            yield "Mesh", f"{len(mesh.cells):,} cells"
        if key == "parameters":
            yield from ((heading, text) for text in moving_parameters(problem))


def moving_parameters(problem: Problem) -> Iterator[str]:
    """Describe each parameter that is more than a constant."""
    for name, parameter in problem.scope.moving.items():
        if (modes := problem.modes) and modes.parameter == name:
            end = "highest" if modes.falls != ((problem.power or 1) < 0) else "lowest"
            which = end if modes.near is None else f"nearest to {modes.near:g}"
            yield f"{name} takes the values of the {modes.count} modes that are {which}"
        elif span := parameter.range:
            even = ", evenly in its logarithm" if span.is_logarithmic else ""
            yield f"{name} ranges over [{span.lower:g}, {span.upper:g}]{even}"
        elif parameter.learned:
            yield f"{name} is learned, from the guess {parameter.value:g}"
        else:
            yield f"{name} = {parameter.value:g}, continued from {parameter.start:g}"
    for function in problem.functions:
        of = ", ".join(function.of)
        yield f"{function.name} is a learned function of {of}, from the guess {function.guess:g}"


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
