"""Natural modes: a linear, homogeneous problem whose parameter has `modes`."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import sympy as sp

from rpinn.base.document import Document
from rpinn.problem.geometry.domain import TIME
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.scope import Scope
from rpinn.problem.language.syntax import ExpressionError
from rpinn.problem.language.variables import real, slope

MAX_MODES = 200
_PROBES = 64


class Modes(NamedTuple):
    """The `count` values of a learned `parameter` that are lowest, or nearest to `near`.

    copies: how often each mode solves the real form of the problem. A complex psi does so twice,
    as psi and i psi.
    """

    parameter: str
    count: int  # type: ignore[assignment]
    near: float | None
    copies: int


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
    wave along the box.
    """
    modes, variables = scope.content["modes"], scope.variables
    name, box = modes["parameter"], np.array(list(scope.content["domain"].values()))
    if modes["near"] is not None:
        modes["near"] = scope.moving[name].value
        return
    extent, values = np.ptp(box, axis=1), np.append(0, np.logspace(-30, 30, 1201))
    points = box[:, 0] + extent * np.random.default_rng(0).random((_PROBES, len(box)))
    known = dict(zip(variables.position, points.T, strict=True)) | {real(name): values[:, None]}
    change, size, wave = np.zeros(len(values)), 0.0, np.pi / 2 / extent.max()
    for _, equation in scope.rows(scope.residuals, "equations"):
        for symbol, jet in variables.jets(equation).items():
            factor = slope(equation, symbol)
            (term,) = evaluate([factor], dict.fromkeys(factor.free_symbols, 1.0) | known)
            term = np.nan_to_num(term * wave ** len(jet.axes), posinf=0, neginf=0)
            change, size = change + np.abs(term - term[0]).mean(1), size + np.abs(term[0]).mean()
    guess = float(f"{values[np.argmax(change >= size)] or 1:.3g}")
    scope.content["parameters"][name] = {"guess": str(guess)}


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
