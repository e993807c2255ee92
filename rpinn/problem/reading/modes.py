"""Natural modes: a linear, homogeneous problem whose parameter has `modes`."""

from dataclasses import replace

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.base.document import Document
from rpinn.problem.checks.probes import Linearised, probes
from rpinn.problem.definition import Modes, Problem
from rpinn.problem.geometry.domain import TIME
from rpinn.problem.language.variables import slope

MAX_MODES = 200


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


def check_modes(problem: Problem, modes: Modes) -> None:
    """Refuse a problem that is not (A + f^n B) u = 0. One mode near a value need only be linear."""
    name, variables = modes.parameter, problem.variables
    others = [((term.kind, term.place), r) for term in problem.terms[1:] for r in term.residuals]
    for keys, residual in (*problem.source.rows, *others):
        jets = variables.jets(residual)
        if variables.jets(*(slope(residual, symbol) for symbol in jets)):
            fault = f"is not linear in the unknowns. Linearise it, or give {name} a `guess`"
        elif residual.xreplace(dict.fromkeys(jets, sp.S.Zero)) != 0:
            fault = f"has a term with no unknown. Remove the load, or give {name} a value"
        else:
            continue
        raise problem.error(keys, f"{name} has `modes`, but this entry of `{keys[0]}` {fault}.")
    if not problem.power and (modes.count > 1 or modes.near is None):
        raise problem.error(
            ("parameters", name),
            f"{name} has `modes`, so it must stand as one power throughout, such as {name} or "
            f"{name}^2. Else give it a `guess` and a constraint, which finds one mode near that.",
        )


def with_guess(problem: Problem, power: float) -> Problem:
    """Return the problem (A + f^power B) u = 0 with the guess of f from which a network starts.

    At that value both terms are as large, for a quarter wave along the box. For very short waves,
    leading terms a D^n and b D^m give f^power the sign of -(a/b) i^(n - m). If that is negative,
    the values fall.
    """
    f, residuals = problem.learned[0], problem.equations.residuals
    points, d = probes(problem, None, 64, to_ends=False)[0], problem.domain.dimension

    def leading_terms(rows: list[sp.Expr]) -> tuple[float, Floats, Floats]:
        """Return the size for the quarter wave, and each entry's order and sign at each point."""
        linearised = Linearised(problem, rows, points)
        wave = np.full(d, np.pi / 2 / problem.domain.extent.max())
        size = linearised.symbol(np.abs(linearised.slopes), wave, range(d)).sum()
        symbol = linearised.symbol(linearised.slopes, np.e ** np.arange(d), range(d))
        order = symbol.shape[1] - 1 - (symbol[:, ::-1] != 0).argmax(axis=1, keepdims=True)
        return size, order, np.sign(np.take_along_axis(symbol, order, axis=1))

    vanishing = {f.symbol: sp.Float(10) ** (-150 / power)}
    stiffness, n, a = leading_terms([residual.xreplace(vanishing) for residual in residuals])
    mass, m, b = leading_terms([slope(residual, f.symbol) / power for residual in residuals])
    guess = float(f"{(stiffness / mass) ** (1 / power):.3g}") if stiffness and mass else 1.0
    signs = -(a * b * (1j ** (n - m)).real.round())[n > m]
    content = problem.statement.content
    content["modes"]["falls"] = bool(signs.any() and signs.max() <= 0)
    content["parameters"][f.name] = {"guess": str(guess)}
    parameters = tuple(replace(p, value=guess) if p is f else p for p in problem.parameters)
    return replace(problem, parameters=parameters)
