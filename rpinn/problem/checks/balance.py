"""Refuse loads that cannot balance, where the conditions give the flux through every wall."""

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.problem.breakpoints import breakpoints
from rpinn.problem.checks.patches import Patch, walls
from rpinn.problem.checks.probes import Linearised, probes, rank
from rpinn.problem.definition import Problem
from rpinn.problem.geometry.domain import Region
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.variables import Where

_SHARES = (0.05, 0.2)  # of the usual quadrature's points: two rules, which must agree
_IMBALANCE = 0.01  # of the loads' absolute sum; a polygon that stands for a disc misses by less
_NARROW = 0.02  # of the domain: both rules could miss a feature that is no wider


def check_balance(problem: Problem) -> None:
    """Refuse div F + s = 0 unless the integral of s and that of F.n over the walls cancel."""
    domain, content = problem.domain, problem.statement.content
    is_open = problem.learned or problem.functions or {"interfaces", "only"} & set(content)
    if is_open or not (domain.space_dimension and domain.has_mesh):
        return
    for axis in problem.variables.space:
        edges = np.union1d(domain.bounds[axis], breakpoints(problem)[axis])
        if np.diff(edges).min() < _NARROW * domain.extent[axis]:
            return
    sides = walls(problem)
    for row in range(len(problem.balances)):
        if not all(wall.terms and _is_given(wall, outflow(problem, row)) for wall in sides):
            continue
        if (source := _source(problem, row)) is None:
            continue
        coarse, fine = (_loads(problem, row, source, sides, share) for share in _SHARES)
        net, size = fine.sum(axis=0)
        are_resolved = np.allclose(coarse[:, 1], fine[:, 1], 0.1, 0)
        if are_resolved and abs(net) > _IMBALANCE * size + 10 * np.abs(coarse - fine)[:, 0].sum():
            inside = fine[len(sides) :, 0].sum()
            raise problem.error(
                ["conditions"],
                f"the conditions give the flux through every wall, and the loads do not balance: "
                f"in equation {row + 1}, the sources add up to {inside:.4g} and the walls to "
                f"{net - inside:.4g}, whose sum must be 0. So there is no steady solution. Correct "
                "a load or its sign, or give a value on one wall.",
            )


def outflow(problem: Problem, row: int) -> sp.Expr:
    """Return F.n, for the flux F of this equation."""
    normal, flux = problem.variables.normal, problem.balances[row].flux
    return sp.Add(*(normal(axis) * part for axis, part in enumerate(flux)))


def divergence(problem: Problem, row: int) -> sp.Expr:
    derivative, flux = problem.variables.derivative, problem.balances[row].flux
    parts = (derivative(problem.measure * part, axis) for axis, part in enumerate(flux))
    return sp.Add(*parts) / problem.measure


def _source(problem: Problem, row: int) -> sp.Expr | None:
    """Return the s of an equation div F + s = 0, if it has that form and s holds no unknown."""
    variables, balance = problem.variables, problem.balances[row]
    residual = problem.equations.residuals[row]
    source = residual - divergence(problem, row)
    linearised = Linearised(problem, [residual, source], probes(problem, None, 200)[0])
    whole, rest = np.abs(linearised.slopes).max(axis=0)
    periodic = set(problem.domain.periodic) & set(variables.space)
    has_seam = any(balance.flux[axis].has(variables.coordinate(axis)) for axis in periodic)
    springs = variables.jets(*(load.strength for load in problem.point_loads))
    return source if (rest <= 1e-12 * whole).all() and not (has_seam or springs) else None


def _is_given(wall: Patch, flow: sp.Expr) -> bool:
    """Tell whether this flow follows from the wall's conditions by a linear combination."""
    rows = [*wall.residuals, flow]
    first, second = (Linearised(wall.problem, rows, *wall.probes, seed).slopes for seed in (0, 1))
    is_linear = np.allclose(first, second, 1e-9, 0)
    return is_linear and bool((rank(first) == rank(first[:, :-1])).all())


def _loads(problem: Problem, row: int, source: sp.Expr, sides: list[Patch], share: float) -> Floats:
    """Return the integral of the load, and of its size, for each wall, the source and each point.

    They are taken at one time and one member of a family. NaN stands for a load that was missed.
    """
    rest, d = probes(problem, None, 1)[0], problem.domain.space_dimension

    def integrals(region: Region, rows: list[sp.Expr]) -> tuple[float, float]:
        space, weights, normals = region.quadrature(share=share)
        points = np.column_stack([space, rest[:, d:].repeat(len(space), axis=0)])
        volume = problem.surface_measure if region.has_normal else problem.measure
        at_rest = Linearised(problem, [*rows, volume], points, normals, None)
        (*given, values, measure), slopes = at_rest.values.T, at_rest.slopes[:, :-1]
        if given:  # the flow is a combination of the conditions, and a known rest
            sizes = np.abs(slopes[:, :-1]).max(axis=2, keepdims=True).clip(1e-300)
            factors = slopes[:, -1:] @ np.linalg.pinv(slopes[:, :-1] / sizes)
            values = values - (factors[:, 0] * np.transpose(given) / sizes[..., 0]).sum(axis=1)
        values = np.where(measure == 0, 0, values * measure * weights)
        tests = [where.args[0] for where in sp.Tuple(*rows).atoms(Where)]
        is_missed = not values.any() and sp.Tuple(*tests).has(*problem.variables.position)
        return values.sum(), np.nan if is_missed else np.abs(values).sum()

    loads = [integrals(wall.region, [*wall.residuals, outflow(problem, row)]) for wall in sides]
    loads.append(integrals(problem.domain.whole, [source]))
    for load in (load for load in problem.point_loads if load.equation == row):
        there = np.array([[*load.position, *rest[0, d:]]])
        (strength,) = evaluate([load.strength], problem.known_values(there))[0]
        loads.append((strength, abs(strength)))
    return np.array(loads)
