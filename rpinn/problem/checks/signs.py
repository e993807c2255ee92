"""Refuse leading coefficients that vanish in a material, or have the wrong sign."""

import sympy as sp

from rpinn.problem.checks.probes import probes
from rpinn.problem.definition import Problem
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.known import Learned
from rpinn.problem.language.variables import slope

_PROBES = 200  # in each material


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


def check_growth(problem: Problem) -> None:
    """Refuse m d^n u/dt^n + c d^p u/dx^p = 0 if waves grow the faster the shorter they are.

    A wave exp(s t + i k x) has s^n = -(i k)^p c / m. That is certain only if each equation has the
    derivatives of its own unknown alone, and none in both space and time.
    """
    variables, time = problem.variables, problem.domain.space_dimension
    rows = [variables.jets(residual) for residual in problem.equations.residuals]
    owners = sorted(tuple({jet.unknown for jet in jets.values() if jet.axes}) for jets in rows)
    if problem.origin_in_time is None or owners != [(n,) for n in range(len(rows))]:
        return
    direction = 1 if problem.origin_in_time == problem.domain.lower[-1] else -1
    for row, (residual, jets) in enumerate(zip(problem.equations.residuals, rows, strict=True)):
        rates = [symbol for symbol, jet in jets.items() if time in jet.axes]
        order = max(jet.order(variables.space) for jet in jets.values())
        if not (rates and order) or order % 2 or any(jets[s].axes[0] < time for s in rates):
            continue
        factor = (
            -(sp.I**order) * direction ** len(jets[rates[-1]].axes) * slope(residual, rates[-1])
        )
        for symbol, jet in jets.items():
            is_leading = jet.axes == jet.axes[:1] * order and jet.order(variables.space)
            if is_leading and _is_positive(problem, factor * slope(residual, symbol)):
                raise problem.error(
                    problem.source.rows[row][0],
                    f"from t = {problem.origin_in_time:g}, the term with {symbol} makes short "
                    "waves grow without bound, as in diffusion backward in time, so the problem is "
                    "ill posed. Change its sign, or give the state at the other end of time. To "
                    "infer an earlier state, give the later one as `data`.",
                )


def _is_positive(problem: Problem, expression: sp.Expr) -> bool:
    """Tell whether it is positive throughout some material, whatever the solution is."""
    learned = [parameter.symbol for parameter in problem.learned]
    if problem.variables.jets(expression) or expression.has(Learned, *learned):
        return bool(expression.is_positive)
    regions = problem.domain.pieces if problem.materials else [None]
    samples = (probes(problem, region, _PROBES, to_ends=False)[0] for region in regions)
    return any((evaluate([expression], problem.known_values(at))[0] > 0).all() for at in samples)
