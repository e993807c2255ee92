"""Natural modes: a linear, homogeneous problem whose parameter has `modes`."""

from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.base.document import Document
from rpinn.problem.geometry.domain import TIME
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.loads import Dirac
from rpinn.problem.language.scope import Scope
from rpinn.problem.language.syntax import ExpressionError
from rpinn.problem.language.variables import real, slope

MAX_MODES = 200
_PROBES = 64


class Modes(NamedTuple):
    """The `count` values of a learned `parameter` that are lowest, or nearest to `near`.

    copies: how often each mode solves the real form of the problem. A complex psi does so twice,
    as psi and i psi. falls: ever finer modes have ever lower values, as rates of growth do.
    """

    parameter: str
    count: int  # type: ignore[assignment]
    near: float | None
    copies: int
    falls: bool = False


def take_modes(document: Document, content: dict) -> None:
    """Make the parameter with `modes` a learned one, with a constraint that fixes the norm."""
    moving = {n: e for n, e in content["parameters"].items() if isinstance(e, dict)}
    for name, entry in ((name, entry) for name, entry in moving.items() if "modes" in entry):
        fault = None
        if not entry["modes"].isdecimal() or not 0 < int(entry["modes"]) <= MAX_MODES:
            fault = f"it takes a whole number from 1 to {MAX_MODES}: `{name}: {{modes: 6}}`"
        elif others := [n for n in moving if n != name and "value" not in moving[n]]:
            fault = f"{others[0]} must have one value. Give it one, and sweep it"
        elif TIME in document.content["domain"]:
            fault = f"the domain takes no {TIME}. Write u_tt as -(2*pi*{name})^2*u"
        elif extra := [key for key in ("constraints", "data") if document.content.get(key)]:
            fault = f"the file takes no `{extra[0]}`. Remove them: each mode is normalised"
        if fault:
            raise document.error(("parameters", name), f"{name} has `modes`, so {fault}.")
        count, near = int(entry["modes"]), entry.get("near")
        content["modes"] = {"parameter": name, "count": count, "near": near}
        content["parameters"][name] = {"guess": near or "1"}
        content["constraints"] = [f"mean({' + '.join(f'{u}^2' for u in content['unknowns'])}) = 1"]


def guess_mode(scope: Scope) -> None:
    """Give the parameter with `modes` the guess from which a network starts.

    Without `near`, that is the value at which its terms are as large as the others, for a quarter
    wave along the box. It also notes whether the values fall.
    """
    modes, variables = scope.content["modes"], scope.variables
    name, box = modes["parameter"], np.array(list(scope.content["domain"].values()))
    if modes["near"] is not None:
        modes["near"] = scope.moving[name].value
        return
    extent, values = np.ptp(box, axis=1), np.append(0, np.logspace(-30, 30, 1201))
    points = box[:, 0] + extent * np.random.default_rng(0).random((_PROBES, len(box)))
    rows = scope.rows(scope.residuals, "equations")  # a point's spring has no size at a probe
    equations = [equation.replace(Dirac, lambda _: sp.S.Zero) for _, equation in rows]
    if sp.Tuple(*equations).xreplace({real(name): sp.S.Zero}).has(sp.zoo, sp.nan):  # it divides
        values = np.append(np.inf, values[:0:-1])
    known = dict(zip(variables.position, points.T, strict=True)) | {real(name): values[:, None]}
    change, size, wave = np.zeros(len(values)), 0.0, np.pi / 2 / extent.max()
    for equation in equations:
        for symbol, jet in variables.jets(equation).items():
            factor = slope(equation, symbol)
            (term,) = evaluate([factor], dict.fromkeys(factor.free_symbols, 1.0) | known)
            term = np.nan_to_num(term * wave ** len(jet.axes), posinf=0, neginf=0)
            change, size = change + np.abs(term - term[0]).mean(1), size + np.abs(term[0]).mean()
    first = np.argmax(change >= size)
    guess = float(f"{values[first] if first else 1:.3g}")
    scope.content["parameters"][name] = {"guess": str(guess)}
    signs = np.concatenate([_short_waves(scope, e, name, points) for e in equations])
    if len(signs) and (signs < 0).all():
        modes["falls"] = True


def _short_waves(scope: Scope, equation: sp.Expr, name: str, points: Floats) -> Floats:
    """Return the sign of f^p for very short waves, at each point and term that shows it.

    With the terms a D^n u + b f^p D^m u, that is the sign of -(a/b) i^(n - m).
    """
    variables, f, signs = scope.variables, real(name), [np.empty(0)]
    jets = {s: j for s, j in variables.jets(equation).items() if len(set(j.axes)) < 2}
    known = dict(zip(variables.position, points.T, strict=True)) | {f: np.array([[1.0], [2.0]])}
    for (low, jet), (high, top) in product(jets.items(), repeat=2):
        gap = len(top.axes) - len(jet.axes)
        is_leading = len(top.axes) == variables.orders([equation], variables.space)[jet.unknown]
        if top.unknown == jet.unknown and is_leading and gap in (2, 4, 6):
            parts = slope(equation, high), slope(slope(equation, low), f)
            a, b = evaluate(parts, dict.fromkeys(equation.free_symbols, 1.0) | known)
            with np.errstate(all="ignore"):
                power = 1 + np.log2(b[1] / b[0]).round(6)
            sign = np.sign(a[0]) * np.sign(b[0] * power) * (-1) ** (1 + gap // 2)
            signs.append(sign[np.abs(sign) > 0])
    return np.concatenate(signs)


def check_linear(residuals: Iterable[sp.Expr], scope: Scope) -> None:
    """If the problem has modes, refuse a residual that is not linear and homogeneous."""
    for residual in residuals if "modes" in scope.content else ():
        name, jets = scope.content["modes"]["parameter"], scope.variables.jets(residual)
        if any(scope.variables.jets(slope(residual, symbol)) for symbol in jets):
            fault = f"is not linear in the unknowns. Linearise it, or give {name} a `guess`"
        elif residual.xreplace(dict.fromkeys(jets, sp.S.Zero)) != 0:
            fault = f"has a term with no unknown. Remove the load, or give {name} a value"
        else:
            continue
        raise ExpressionError(f"{name} has `modes`, but this {fault}.")
