"""How many conditions the equations certainly need. Where in doubt, the counts are too low."""

from collections.abc import Container

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.problem.checks.probes import Linearised, probes, rank
from rpinn.problem.definition import Problem
from rpinn.problem.language.variables import slope

SINGULAR = -1  # stands for the count where a coefficient is infinite, as on an axis

_PROBES = 100
# A coefficient counts as zero or infinite if it is this many times beyond its values inside, which
# allows for the rounding of a mesh's nodes on an axis.
_BEYOND = 1e4
_GRAZING = 0.2  # a flow that crosses a wall at less than this share of its speed runs along it


def needed_on_walls(problem: Problem, points: Floats, normals: Floats) -> Indices:
    """Return the count at each point: m for the order 2m across it, or one for each inflow."""
    covectors = np.column_stack([normals, np.ones(len(points))])
    symbols, is_regular = _symbols(problem, points, covectors, problem.variables.space)
    needed = [min(_order(symbol) // 2, _order(symbol, step=2)) for symbol in symbols]
    return np.where(is_regular, np.maximum(needed, _entering(problem, points, normals)), SINGULAR)


def needed_along(problem: Problem, axis: int) -> int:
    """Return the order along a coordinate, or 0 if a leading coefficient is ever 0 or infinite."""
    low, high = problem.domain.bounds[axis]
    starts, along = probes(problem, None, 12)[0], np.linspace(low, high, 9)
    points = starts.repeat(len(along), axis=0)
    points[:, axis] = np.tile(along, len(starts))
    covectors = np.e ** np.arange(problem.domain.dimension)
    symbols, is_regular = _symbols(problem, points, covectors, [axis])
    orders = [0]
    for line in np.arange(len(points)).reshape(len(starts), -1):
        signs = np.sign(symbols[line, _degrees(symbols[line[0]]).max()])
        if is_regular[line].all() and (signs == signs[0]).all():
            orders.append(min(map(_order, symbols[line])))
    return max(orders)


def is_semilinear(problem: Problem, axes: Container[int]) -> bool:
    """Tell whether no unknown multiplies the highest derivatives along these axes."""
    variables = problem.variables
    for residual in problem.equations.residuals:
        orders = {s: jet.order(axes) for s, jet in variables.jets(residual).items()}
        top = max(1, *orders.values())
        if variables.jets(*(slope(residual, s) for s in orders if orders[s] == top)):
            return False
    return True


def _symbols(
    problem: Problem, points: Floats, covectors: Floats, counted: Container[int]
) -> tuple[Floats, Floats]:
    """Return the equations' symbol at each point, and whether it is finite there."""
    count, inside = len(points), probes(problem, None, _PROBES, to_ends=False)[0]
    equations = Linearised(problem, problem.equations.residuals, np.vstack([points, inside]))
    here, usual = equations.slopes[:count], np.abs(equations.slopes[count:])
    is_large = (np.abs(here) > _BEYOND * usual.max(axis=0)) & usual.any(axis=0)
    is_finite = equations.is_finite[:count] & ~is_large
    here = np.where(is_finite & (np.abs(here) > usual.min(axis=0) / _BEYOND), here, 0)
    symbols = equations.symbol(here, covectors, counted)
    sizes = equations.symbol(np.abs(here), np.ones_like(covectors), counted)
    return np.where(np.abs(symbols) > 1e-6 * sizes, symbols, 0), is_finite.all(axis=(1, 2))


def _degrees(symbol: Floats) -> Indices:
    """Return the degree of each entry, and -1 for one that is zero."""
    return np.where(symbol != 0, np.arange(len(symbol))[:, None, None], -1).max(axis=0)


def _order(symbol: Floats, step: int = 1) -> int:
    """Return the degree of a symbol's determinant, with each entry's degree counted in whole steps.

    That is the largest sum over a choice of one unknown for each equation, unless the leading
    terms cancel, as those of curl(curl(E)) do.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import

    def largest(weights: Floats) -> int:
        return int(weights[linear_sum_assignment(weights, maximize=True)].sum())

    degrees = _degrees(symbol)
    top = degrees.max()
    cancelled = largest(symbol[top] != 0) - rank(symbol[top])
    whole = largest(np.where(degrees < 0, -100 * (step == 1), degrees // step))
    return max(0, whole - cancelled * (top // step))


def _entering(problem: Problem, points: Floats, normals: Floats) -> Indices | int:
    """Count the negative eigenvalues of M^-1 A_i n_i, for linear equations M u_t + A_i u_i = f."""
    residuals, axes = problem.equations.residuals, np.eye(problem.domain.dimension)
    is_first_order = problem.variables.order(*residuals) == 1
    is_forward = problem.origin_in_time == problem.domain.lower[-1]
    if not (is_first_order and is_forward and is_semilinear(problem, range(len(axes)))):
        return 0
    *fluxes, masses = (_symbols(problem, points, axis, range(len(axes)))[0][:, 1] for axis in axes)
    if (rank(masses) < len(residuals)).any():
        return 0
    speeds = np.linalg.solve(masses, np.array(fluxes))
    across = np.linalg.eigvals(np.einsum("inab,ni->nab", speeds, normals)).real
    return (across < -_GRAZING * np.abs(np.linalg.eigvals(speeds)).max(axis=(0, 2))[:, None]).sum(1)
