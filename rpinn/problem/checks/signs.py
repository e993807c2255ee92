"""Leading coefficients that vanish in a material, or have the wrong sign."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.problem.checks.probes import probes
from rpinn.problem.definition import Problem
from rpinn.problem.field import Field
from rpinn.problem.language.variables import Jet, slope

_PROBES = 32  # in each material


def check_materials(problem: Problem) -> None:
    """Refuse an equation that has no unknown left in some material."""
    if (materials := problem.materials) is None or problem.has_data:
        return
    for row, residual in enumerate(problem.equations.residuals):
        for material in range(materials.count):
            if not problem.variables.jets(residual.xreplace(materials.indicators(material))):
                raise problem.error(
                    ["equations"],
                    f"the coefficients of equation {row + 1} are zero in "
                    f"`{materials.names[material]}`, so nothing fixes the solution there. "
                    "Give them a value, or take that region out of the domain with `without`.",
                )


def wrong_signs(field: Field) -> Iterator[str]:
    """Yield a sentence for each equation whose highest derivative in space has a doubtful sign.

    These are not refused: a metamaterial has such a sign, and a smooth enough past can be found.
    """
    problem, space = field.problem, field.problem.variables.space
    for row, residual in enumerate(problem.equations.residuals):
        jets = problem.variables.jets(residual)
        order = max(jet.order(space) for jet in jets.values())
        for axis in space if order and order % 2 == 0 else ():
            leading = {s: jet for s, jet in jets.items() if jet.axes == (axis,) * order}
            if fault := _reversal(field, residual, leading) or _growth(field, residual, leading):
                yield f"In equation {row + 1}, the coefficient of {next(iter(leading))} {fault}"
                break


def _reversal(field: Field, residual: sp.Expr, leading: dict[sp.Symbol, Jet]) -> str | None:
    """Name two materials between which the leading coefficients change sign, and none keeps it."""
    if not (leading and (materials := field.problem.materials)):
        return None
    signs = _signs(field, [slope(residual, symbol) for symbol in leading])
    for a, b in combinations(range(materials.count), 2):
        if (products := signs[a] * signs[b]).any() and products.max() <= 0:
            return (
                f"has opposite signs in `{materials.names[a]}` and `{materials.names[b]}`, so the "
                "problem may be ill posed. A conductivity or a stiffness is positive everywhere."
            )
    return None


def _growth(field: Field, residual: sp.Expr, leading: dict[sp.Symbol, Jet]) -> str | None:
    """Say so if m d^n u/dt^n + c d^p u/dx^p = 0 lets waves grow the faster the shorter they are.

    A wave exp(s t + i k x) has s^n = -(i k)^p c / m.
    """
    problem, time = field.problem, field.problem.domain.space_dimension
    rates = {s: jet for s, jet in problem.variables.jets(residual).items() if time in jet.axes}
    if problem.origin_in_time is None or len(leading) != 1 or not rates:
        return None
    ((symbol, jet),) = leading.items()
    if any(other.unknown != jet.unknown or min(other.axes) < time for other in rates.values()):
        return None
    rate = max(rates, key=lambda s: len(rates[s].axes))
    direction = 1 if problem.origin_in_time == problem.domain.lower[-1] else -1
    factor = -(sp.I ** len(jet.axes)) * direction ** len(rates[rate].axes)
    if _signs(field, [factor * slope(residual, symbol) * slope(residual, rate)]).max() <= 0:
        return None
    return (
        "makes short waves grow without bound, as in diffusion backward in time, so the least "
        "change of the data changes the solution entirely. Check its sign."
    )


def _signs(field: Field, expressions: list[sp.Expr]) -> Floats:
    """Return the sign (materials, expressions) that each keeps throughout a material, or 0."""
    problem = field.problem
    regions = [*problem.domain.pieces] if problem.materials else [None]
    points = np.vstack([probes(problem, r, _PROBES, to_ends=False)[0] for r in regions])
    values = field.evaluate(expressions, points).reshape(len(regions), _PROBES, -1)
    return np.where((values > 0).all(axis=1), 1.0, np.where((values < 0).all(axis=1), -1.0, 0.0))
