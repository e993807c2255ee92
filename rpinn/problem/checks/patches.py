"""The boundary in patches of like conditions: how many each has, and how many it certainly needs.

Where in doubt, the needs are too low.
"""

from collections.abc import Container, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats, Indices
from rpinn.mesh.simplex import row_labels
from rpinn.problem.breakpoints import breakpoints
from rpinn.problem.checks.probes import Linearised, probes, rank
from rpinn.problem.definition import Problem, Term
from rpinn.problem.geometry.domain import Region
from rpinn.problem.language.variables import slope

SINGULAR = -1  # stands for the count where a coefficient is infinite, as on an axis

_PROBES, _INSIDE = 16, 100  # points on a patch, and in the domain
# A coefficient counts as zero or infinite if it is this many times beyond its values inside, which
# allows for the rounding of a mesh's nodes on an axis.
_BEYOND = 1e4
_GRAZING = 0.2  # a flow that crosses a wall at less than this share of its speed runs along it


@dataclass(frozen=True, eq=False)
class Patch:
    problem: Problem
    terms: tuple[Term, ...]
    region: Region

    @property
    def residuals(self) -> list[sp.Expr]:
        return [residual for term in self.terms for residual in term.residuals]

    @property
    def places(self) -> list[str]:
        return list(dict.fromkeys(term.place for term in self.terms))

    @cached_property
    def probes(self) -> tuple[Floats, Floats]:
        """The points and normals to look at. Some are in the middle of facets and pulses."""
        points, normals = probes(self.problem, self.region, 2 * _PROBES)
        assert normals is not None
        some = self.region[np.linspace(0, len(self.region.corners) - 1, _PROBES).astype(int)]
        points[:_PROBES, : some.normals.shape[1]], normals[:_PROBES] = some.centres, some.normals
        if self.region.times and not self.region.is_instant:
            edges = breakpoints(self.problem)[-1][: _PROBES + 1]
            middles = (edges[:-1] + edges[1:]) / 2
            points[: len(middles), normals.shape[1]] = middles
        return points, normals

    @cached_property
    def linearised(self) -> Linearised:
        return Linearised(self.problem, self.residuals, *self.probes)

    @cached_property
    def count(self) -> int:
        """The number of its independent conditions."""
        written = len(self.residuals)
        return int(rank(self.linearised.slopes).max()) if written > 1 else written

    @property
    def count_across(self) -> int:
        """The number of its conditions on values and on derivatives across it, not along it."""
        if len(self.residuals) < 2:
            return self.count
        normals, is_instant = self.probes[1].round(9), self.region.is_instant
        across = np.column_stack([normals * (not is_instant), np.full(len(normals), is_instant)])
        symbol = self.linearised.symbol(self.linearised.slopes, across, range(across.shape[1]))
        return int(rank(np.concatenate(symbol.swapaxes(0, 1), axis=2)).min())

    @cached_property
    def needed(self) -> Indices:
        """The count at each probe: m for the order 2m across the wall, or one for each inflow."""
        problem, (points, normals) = self.problem, self.probes
        covectors = np.column_stack([normals, np.ones(len(points))])
        symbols, is_regular = _symbols(problem, points, covectors, problem.variables.space)
        halves = [min(_order(symbol) // 2, _order(symbol, step=2)) for symbol in symbols]
        return np.where(
            is_regular, np.maximum(halves, _inflows(problem, points, normals)), SINGULAR
        )

    def touches(self, pin: Term) -> bool:
        """Tell whether a condition's point is within the box of a facet, and on its plane."""
        assert pin.region is not None
        offsets = self.region.corners - pin.region.corners
        slack = 1e-9 * self.problem.domain.extent[: offsets.shape[2]]
        is_within = (offsets.min(axis=1) <= slack) & (offsets.max(axis=1) >= -slack)
        heights = np.abs((offsets[:, 0] * self.region.normals).sum(axis=1))
        return bool((is_within.all(axis=1) & (heights <= slack.max())).any())


def walls(problem: Problem) -> list[Patch]:
    """Return the patches of the boundary in space, bare ones too. In 1D, each end is one."""
    placed = [(t, t.region) for t in problem.conditions if t.region and t.region.has_normal]
    free = problem.free_boundary
    regions = [region for _, region in placed] + ([free] if free and free.has_normal else [])
    if not regions:
        return []
    corners = np.concatenate([region.corners for region in regions])
    facet = row_labels(corners.reshape(len(corners), -1))
    facets_of = np.split(facet, np.cumsum([len(region.corners) for region in regions])[:-1])
    has = np.zeros((facet.max() + 1, len(regions)), bool)
    for number, facets in enumerate(facets_of):
        has[facets, number] = True
    is_line = problem.domain.space_dimension == 1
    kind = np.arange(len(has)) if is_line else np.unique(has, axis=0, return_inverse=True)[1]
    patches = []
    for first in np.unique(kind, return_index=True)[1]:
        owners = np.flatnonzero(has[first])
        region = regions[owners[0]][kind[facets_of[owners[0]]] == kind[first]]
        terms = tuple(placed[number][0] for number in owners if number < len(placed))
        patches.append(Patch(problem, terms, region))
    return patches


def instants(problem: Problem) -> list[Patch]:
    """Return a patch for each end of time that has conditions."""
    ends: dict[object, tuple[Region, list[Term]]] = {}
    for term in problem.conditions:
        if term.region and term.region.is_instant:
            ends.setdefault(term.region.times, (term.region, []))[1].append(term)
    return [Patch(problem, tuple(terms), region) for region, terms in ends.values()]


def pinned(problem: Problem, on: list[Patch]) -> Iterator[list[Patch]]:
    """Yield each condition at one point: alone, or with the values on each wall that has it."""
    has_normal = problem.variables.has_normal
    for pin in problem.conditions:
        if pin.region and pin.region.is_point:
            beside = [wall.terms for wall in on if wall.touches(pin)] or [()]
            values = [
                [t for t in terms if not has_normal(sp.Tuple(*t.residuals))] for terms in beside
            ]
            yield [Patch(problem, (*terms, pin), pin.region) for terms in values]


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
    count, inside = len(points), probes(problem, None, _INSIDE, to_ends=False)[0]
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


def _inflows(problem: Problem, points: Floats, normals: Floats) -> Indices | int:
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
