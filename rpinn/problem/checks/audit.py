"""Checks of a finished answer that share no points, mesh or steps with its solve."""

from collections.abc import Iterator

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.problem.breakpoints import breakpoints
from rpinn.problem.checks.balance import divergence, outflow
from rpinn.problem.checks.coverage import left_ranges
from rpinn.problem.checks.probes import probes
from rpinn.problem.field import Field
from rpinn.problem.geometry.places import WHOLE_BOUNDARY
from rpinn.problem.language.syntax import Node
from rpinn.problem.language.variables import Jet, slope
from rpinn.problem.outputs.quadrature import ROUGH, Rule, boundary, rule
from rpinn.problem.outputs.reductions import Reduction

_IMBALANCE = 0.05  # of an equation's terms; a flux is far less accurate than the values are
_PANELS = 8  # of time, besides those between breakpoints
_MOST_POINTS = 200_000
_ZERO = 1e-3  # a problem without loads has no scale, and its network starts with a size of 1


def doubts(field: Field) -> list[str]:
    """Warn that the problem, as it was solved, may not be the one meant."""
    return [*left_ranges(field), *trivial(field)]


def faults(field: Field, error: float, tolerance: float | None) -> list[str]:
    """Warn that this cannot be the solution meant, however small its estimated `error`.

    The costly check of its balance is spared a field that is known to miss the tolerance.
    """
    is_candidate = not tolerance or error < tolerance
    return [*_negative_temperatures(field), *(imbalances(field, error) if is_candidate else ())]


def _negative_temperatures(field: Field) -> Iterator[str]:
    """A law of radiation, c T^4, has a second root, with T below absolute zero."""
    problem, jets = field.problem, field.problem.variables.jets
    for term in (problem.equations, *problem.conditions):
        for residual in term.residuals:
            for power in sorted(residual.atoms(sp.Pow), key=sp.default_sort_key):
                inner, stand_in = list(jets(power.base).values()), sp.Dummy()
                if power.exp != 4 or len(inner) != 1 or inner[0].axes:
                    continue
                if jets(residual.xreplace({power: stand_in}).diff(stand_in)):
                    continue
                bases = field.evaluate([power.base], *probes(problem, term.region))
                if np.median(bases) < -0.1 * np.abs(bases).max():
                    name = problem.unknowns[inner[0].unknown]
                    place = f"`{term.place}`" if term.region else "the equations"
                    yield (
                        f"The base of the fourth power of {name} in {place} is negative, down to "
                        f"{bases.min():.4g}. If it is an absolute temperature, this root has no "
                        f"physical meaning: write max({name}, 0)^4 in place of {name}^4."
                    )


def imbalances(field: Field, error: float) -> Iterator[str]:
    """Yield a sentence for each equation whose source the answer does not account for.

    The residual is integrated by a rule that follows the source: once as it stands, and once with
    div F as the flux through the walls. Each has errors of its own, so both must show the same gap.
    `error` is the answer's estimated relative error.
    """
    problem = field.problem
    is_plain = not (problem.family or problem.has_data or problem.learned or problem.functions)
    has_jumps = problem.needs_elements or {"interfaces", "only"} & set(problem.statement.content)
    if has_jumps or not is_plain:
        return
    for row, residual in enumerate(problem.equations.residuals):
        jets = problem.variables.jets(residual)
        if (source := residual.xreplace(dict.fromkeys(jets, sp.S.Zero))) == 0:
            continue
        terms = [symbol * slope(residual, symbol) for symbol, jet in jets.items() if jet.axes]
        parts = [residual, divergence(problem, row), source, residual - sp.Add(*terms), *terms]
        volume = Rule(np.empty((1, 0)), np.ones(1))
        if d := problem.domain.space_dimension:
            whole = Reduction("integral", problem.written[0].residuals[row])
            volume = rule(problem, whole, ROUGH if d > 1 else 0.25)
        signed, absolute = _integrals(field, parts, volume)
        gap, size = signed[0], np.nansum(absolute[2:])
        if not abs(gap) > max(_IMBALANCE, 10 * error) * size:
            continue
        through = 0.0
        if d and boundary(problem):
            flow = Reduction("integral", outflow(problem, row), place=Node("name", WHOLE_BOUNDARY))
            through = _integrals(field, [flow.body], rule(problem, flow))[0, 0]
        if abs(through - signed[1]) < abs(gap) / 3:
            yield (
                f"Equation {row + 1} is out of balance: integrated over the domain, its two sides "
                f"differ by {abs(gap):.3g}, beside a source of {absolute[2]:.3g}. So the solution "
                "misses a part of that source."
            )


def _integrals(field: Field, bodies: list[sp.Expr], space: Rule) -> Floats:
    """Return the integrals (2, bodies) of each and its size over all time, or NaN if too costly."""
    domain, (points, weights, normals) = field.problem.domain, space
    if domain.times:
        ends = np.union1d(np.linspace(*domain.times, _PANELS + 1), breakpoints(field.problem)[-1])
        halves = np.diff(ends) / 2
        if 2 * len(halves) * len(points) > _MOST_POINTS:
            return np.full((2, len(bodies)), np.nan)
        times = (ends[:-1] + halves * (1 + np.array([[-1], [1]]) / np.sqrt(3))).ravel()
        weights = np.outer(np.tile(halves, 2), weights).ravel()
        normals = None if normals is None else np.tile(normals, (len(times), 1))
        points = np.column_stack([np.tile(points, (len(times), 1)), times.repeat(len(points))])
    values, weights = field.evaluate(bodies, points, normals)[weights != 0], weights[weights != 0]
    return np.array([weights @ values, weights @ np.abs(values)])


def trivial(field: Field) -> Iterator[str]:
    """Yield a sentence if the answer is 0 and a term feeds the diffusion, as in u_xx + k u = 0."""
    problem, variables = field.problem, field.problem.variables
    is_driven = problem.constraints or problem.point_loads or problem.origin_in_time is not None
    if is_driven or not problem.is_homogeneous:
        return
    points = probes(problem, None, 200)[0]
    for residual in problem.equations.residuals if np.abs(field(points)).max() < _ZERO else ():
        highest, jet = max(variables.jets(residual).items(), key=lambda item: len(item[1].axes))
        reaction = slope(residual, variables.symbol(Jet(jet.unknown, ())))
        feeding = -sp.re(sp.I ** len(jet.axes)) * reaction * slope(residual, highest)
        if (field.evaluate([feeding], points) > 0).any():
            yield (
                "The solution is zero, and the problem may have others. To find one of those, give "
                "a parameter `modes`, or add a condition or a constraint that rules zero out."
            )
            return
