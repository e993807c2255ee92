"""Advice for notation from textbooks and other programs that a problem file does not take.

Each table maps a pattern to its advice, and the first pattern that matches is the one that counts.
"""

import re
from collections.abc import Sequence

from rpinn.base.errors import suggestion

_DERIVATIVES = "Write derivatives as u_x, u_xx, diff(u, x), grad(u) or laplace(u)."
_LEIBNIZ = "For d/dx(...), write diff(..., x)."
_NORMAL = "The outward normal derivative is dn(u), and the normal is n_x, n_y, n_z."
_FUNCTION = "A function takes its argument in parentheses: sin(x), sin(x)^2."
_OR_ADD = "Or add it to `parameters`."

_HABITS = {
    r"['\"]\w+['\"]|\b(np|numpy|math|torch)\.": "This is not Python: write sin(x), pi and so on.",
    r"\d ?[xX] ?10\b|\d[dD][-+]?\d": "For a power of ten, write 1.5e-3 or 1.5*10^-3.",
    r"/ ?[d∂]n\b": _NORMAL,
    r"\bd ?/ ?d\w": _LEIBNIZ,
    r"[\w)]['′’]|[∂∇∆]|_\{|\bd\^\d ?\w+ ?/ ?d\w": _DERIVATIVES,
    r"\b(sin|cos|tan|sinh|cosh|tanh|sech|exp|log|ln|sqrt)( \w|\^)": _FUNCTION,
    r"(^|[-+*/=(]) ?\|": "For a magnitude, write abs(...).",
    r"%": "For a remainder, write mod(a, b).",
    r"@|\w ?: ?\w": "For products of vectors and matrices, write dot(A, B) or inner(A, B).",
    r"\w\.T\b": "For a transpose, write transpose(A).",
    r"\di\b": "The imaginary unit is j, as in 1j or 0.4j.",
    r"√": "For a root, write sqrt(...).",
    r"!=|≠": "For 'differs from', write not a = b.",
    r"[{}]": "Group with parentheses.",
    r"^[-+]?[\d.]+([eE][-+]?\d+)? [^\W\d]": "For a product, write *. Put units after a #.",
}


def for_text(text: str) -> str | None:
    """Return the advice for a text that could not be parsed, if it shows a known habit."""
    return next((advice for habit, advice in _HABITS.items() if re.search(habit, text)), None)


def for_function(name: str, coordinates: Sequence[str], functions: list[str]) -> str:
    """Return the advice for a call of a name that is none of the `functions`."""
    habits = {
        f"d({'|'.join(coordinates)})2?": _LEIBNIZ,
        "(?i)heaviside|step|if|piecewise": "For a step, write where(x > 0, 1, 0).",
        "(?i)pow|power": "For a power, write a^b.",
        "(?i)dirac|diracdelta|δ": "For Dirac's delta, write delta(x - a).",
        "(?i)real|imag|angle": "Write re(z), im(z), abs(z), arg(z) or conj(z).",
        "(?i)tr|inv|eye": "Write trace(A), inverse(A) or identity.",
        "(?i)rot": "Write curl(v).",
    }
    return _matching(name, habits) or suggestion(name, functions)


def for_name(
    name: str, coordinates: Sequence[str], unknowns: Sequence[str], names: list[str]
) -> str:
    """Return the advice for a name that is not defined. The file's own ones are `names`."""
    u, x = "|".join(unknowns), "|".join(coordinates)
    axes = f"((?:{x}){{1,6}})"
    habits = {
        f"({u})_n|n[xyz]": _NORMAL,
        f"({u})_[^_]*": f"The coordinates are {', '.join(coordinates)}.",
        f"({u})_*({x})?_*{axes}": rf"For a derivative, write \1_\2\3. {_OR_ADD}",
        rf"(d\d?|Δ)({u})": f"{_DERIVATIVES} {_NORMAL}",
        f"d({x})?2?": f"{_LEIBNIZ} {_OR_ADD}",
        f"({'|'.join(names)})_{axes}": rf"For the derivative of a constant \1, write 0. {_OR_ADD}",
        f"(.)_{axes}": rf"If \1 is to be solved for, list it in `unknowns`. {_OR_ADD}",
        "exact": "It may only be a whole right-hand side, under `equations` or `conditions`.",
        "i|j|I": f"The imaginary unit is 1j, and the unit matrix identity. {_OR_ADD}",
        "n": f"The outward normal, as a vector, is `normal`. {_OR_ADD}",
        "e": f"For Euler's number, write exp(...). {_OR_ADD}",
        "(?i)inf|infinity": "Every number must be finite: cut an infinite domain off.",
    }
    known = [*coordinates, *unknowns, *names, "pi"]
    return _matching(name, habits) or f"{suggestion(name, known)} {_OR_ADD}"


def _matching(name: str, habits: dict[str, str]) -> str | None:
    matches = ((re.fullmatch(habit, name), advice) for habit, advice in habits.items())
    return next((match.expand(advice) for match, advice in matches if match), None)
