"""The first tiling of a problem, and the conditions that hold on each of its walls."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import compress
from math import factorial
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy.spatial import KDTree

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.correct.failure import Unavailable
from rpinn.correct.system import System
from rpinn.correct.terms import Slot
from rpinn.correct.tiling import Tiling
from rpinn.mesh.build import box_mesh
from rpinn.mesh.simplex import Mesh
from rpinn.problem.breakpoints import breakpoints
from rpinn.problem.geometry.region import Region
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.syntax import ExpressionError
from rpinn.problem.outputs.quadrature import region_of
from rpinn.problem.outputs.reductions import Reduced

_CELLS = {1: 12, 2: 48, 3: 300}  # about as many as a first tiling has
_LONGEST = 12  # a box's first grid has at most so many times the lines along one axis as another
_MOST_LINES = {1: 50_000, 2: 160, 3: 10}  # of a box's first grid, that follow breakpoints
_MOST_FOLLOWING = 20_000  # cells, up to which breakpoints are followed by bisection
_ON = 1e-9  # of the domain's extent


class WallKind(NamedTuple):
    """Walls with the same conditions.

    materials: on an interface, those of its two sides. seam: the periodic axis across which a
    wall is joined to the opposite face, whose cells do not match its own.
    """

    conditions: tuple[sp.Expr, ...]
    materials: tuple[int, int] | None = None
    seam: int | None = None


@dataclass(frozen=True, eq=False)
class Root:
    """The first tiling, and the kinds of the walls of the mesh from which it came.

    numbers (walls,): the place of each wall among the `kinds`, or -1. corners (walls, d, d).
    """

    tiling: Tiling
    kinds: list[WallKind]
    numbers: Indices
    corners: Floats


@lru_cache(8)
def root_of(system: System) -> Root:
    d = system.d
    if not d:  # a single cell, which is a point
        none = np.empty(0, np.int64)
        point = Tiling(box_mesh([]), np.zeros(1, np.int64), none.reshape(0, 0), none, none, none)
        return Root(point, [], none, np.empty((0, 0, 0)))
    tiling = _domain_tiling(system)
    corners, kinds = tiling.flat.vertices[tiling.walls], dict[WallKind, int]()
    numbers = np.full(len(corners), -1)
    for kind, chosen in _kinds(system, tiling, corners):
        if chosen.any():
            numbers[chosen] = kinds.setdefault(kind, len(kinds))
    tiling = _following(tiling, breakpoints(system.problem)[:d])
    while len(tiling) < _CELLS[d] / 2:
        tiling = tiling.refined(np.where(tiling.widths > 0.7 * tiling.widths.max(), 1.0, 0.0))
    return Root(tiling, list(kinds), numbers, corners)


def _domain_tiling(system: System) -> Tiling:
    """Return the fitted mesh, the mesh file or a grid of the box, as a tiling."""
    domain, scale = system.problem.domain, _scale(system)
    fitted = domain.fitted
    mesh = fitted.mesh if fitted else domain.mesh or box_mesh(_lines(system, scale))
    walls = fitted.walls if fitted else mesh.boundary[0]
    flat, origin = Mesh(mesh.vertices, mesh.cells), np.arange(len(mesh.cells))
    tiling = Tiling(flat, origin, walls, np.arange(len(walls)), scale, np.unique(walls))
    if not fitted:
        return replace(tiling, periodic=tuple(axis for axis in domain.periodic if axis < system.d))
    curved = fitted.curved(mesh.cells)
    materials = fitted.of_cells if domain.material_count > 1 else None
    return replace(tiling, curved=curved if curved.is_bent.any() else None, materials=materials)


def _kinds(system: System, tiling: Tiling, corners: Floats) -> Iterator[tuple[WallKind, Mask]]:
    """Yield each kind with its walls. A later kind takes the place of an earlier one."""
    problem, domain, cells = system.problem, system.problem.domain, tiling.beside[0]
    is_outer, is_inner = cells[:, 1] < 0, cells[:, 1] >= 0
    for axis in (axis for axis in domain.periodic if axis < system.d):
        is_seam = domain.on_face(corners, axis, 0) | domain.on_face(corners, axis, 1)
        if not tiling.periodic:
            yield WallKind((), None, axis), is_seam
        is_outer &= ~is_seam
    if problem.axis:
        is_outer &= ~_whole_walls(problem.axis, corners, "the axis")
    holds = [_whole_walls(t.region, corners, t.place) for t in system.lateral if t.region]
    patterns = np.reshape(holds, (len(holds), len(corners))).T.astype(bool)
    for pattern in np.unique(patterns[is_outer], axis=0) if holds else [np.empty(0, bool)]:
        terms = compress(system.lateral, pattern)
        conditions = tuple(dict.fromkeys(r for term in terms for r in term.residuals))
        yield WallKind(_completed(system, conditions)), is_outer & (patterns == pattern).all(axis=1)
    if tiling.materials is not None:
        pairs = np.sort(tiling.materials[cells], axis=1)
        for first, second in np.unique(pairs[is_inner], axis=0).tolist():
            if first != second:
                sides = first, second
                yield WallKind((), sides), (pairs == sides).all(axis=1) & is_inner
    for term in problem.terms:
        if term.sides and term.region:
            chosen = _whole_walls(term.region, corners, term.place) & is_inner
            yield WallKind(term.residuals, term.sides), chosen


def _completed(system: System, conditions: tuple[sp.Expr, ...]) -> tuple[sp.Expr, ...]:
    """Add the conditions that a wall needs, and that follow from the equations or measurements."""
    calculus, needed = system.calculus, len(system.diffusing)
    named = [{slot.unknown for slot in calculus.slots(c).values()} for c in conditions]
    pressures = sum(unknowns <= set(system.multipliers) for unknowns in named)
    if pressures and len(conditions) - pressures < needed and not system.smoothness:
        # Where a pressure is given in place of the normal velocity, continuity gives its slope.
        return (*conditions, *(system.equations[j].whole for j in system.multipliers))
    if system.is_measured and not system.smoothness:  # the network's values are taken as right
        free = [calculus.symbol(Slot(j)) for j in system.diffusing if j not in set().union(*named)]
        held = [symbol - calculus.held(symbol) for symbol in free]
        return (*conditions, *held[: max(needed - len(conditions), 0)])
    return conditions


def _whole_walls(region: Region, corners: Floats, name: str) -> Mask:
    if (chosen := walls_in(region, corners)) is None:
        raise Unavailable(f"the mesh does not follow the edge of '{name}'")
    return chosen


def walls_in(region: Region, corners: Floats) -> Mask | None:
    """Tell which walls, by their corners (walls, d, d), make up a region; None if it cuts some."""
    domain, d = region.domain, corners.shape[2]
    centres, facets = corners.mean(axis=1) / domain.extent[:d], region.corners
    if d > domain.space_dimension:  # time serves as space
        facets = np.reshape(region.times or (), (-1, 1, 1))
    facets = facets / domain.extent[:d]
    if domain.is_box and domain.fitted is None:  # the grid follows all places
        low, high = facets.min(axis=1) - _ON, facets.max(axis=1) + _ON
        return ((low <= centres[:, None]) & (centres[:, None] <= high)).all(axis=2).any(axis=1)
    distances, nearest = KDTree(centres).query(facets.mean(axis=1))
    return np.isin(np.arange(len(centres)), nearest) if (distances < _ON).all() else None


def _scale(system: System) -> Floats:
    """Return the lengths that count as equal: those across which diffusion takes the same time.

    The coordinates may have different units. Their ratio stays between that of the box's sides
    and 1, since where something else outweighs diffusion, it says nothing.
    """
    problem, d = system.problem, system.d
    extent, rng = problem.domain.extent[:d], np.random.default_rng(0)
    if not problem.domain.is_box:
        return np.full(d, extent.max())
    if d == 1 or not system.diffusing:
        return extent
    known = problem.known_values(problem.domain.points(rng.random((64, problem.domain.dimension))))
    diffusivities, units = np.ones(d), sp.eye(d).tolist()
    for i in system.diffusing:
        by_axis = map(system.normal_slopes, system.equations[i].flux, units)
        slopes = [by_unknown.get(i, sp.S.Zero) for by_unknown in by_axis]
        ones = dict.fromkeys(sp.Tuple(*slopes).free_symbols, 1.0)
        diffusivities *= [np.median(np.abs(values)) for values in evaluate(slopes, ones | known)]
    if not (np.isfinite(diffusivities).all() and diffusivities.all()):
        return extent
    lengths = extent / diffusivities ** (0.5 / len(system.diffusing))
    return extent / np.clip(lengths / lengths.max(), extent / extent.max(), 1)


def _lines(system: System, scale: Floats) -> Iterator[Floats]:
    """Yield a box's grid lines along each axis. They follow all places' ends, and breakpoints."""
    problem, d, domain = system.problem, system.d, system.problem.domain
    lengths = (domain.extent[:d] / scale).clip(1 / _LONGEST)
    counts = lengths * (_CELLS[d] / np.prod(lengths) / factorial(d)) ** (1 / d)
    regions = [*(term.region for term in system.lateral), *_places_of_outputs(system)]
    corners = [r.corners.reshape(-1, d) for r in regions if r and domain.space_dimension]
    ends = np.concatenate([domain.bounds[:d].T, *corners]).T
    for axis, (low, high) in enumerate(domain.bounds[:d]):
        breaks = breakpoints(problem)[axis]
        cuts = np.union1d(ends[axis], breaks if len(breaks) <= _MOST_LINES[d] else [])
        cuts = np.append(cuts[:-1][np.diff(cuts) > _ON * (high - low)], high)
        count = max(round(counts[axis]), 3 if axis in domain.periodic else 1)
        parts = np.ceil(np.diff(cuts) / (high - low) * count - 1e-6).clip(1).astype(int)
        pieces = [np.linspace(cuts[k], cuts[k + 1], n, False) for k, n in enumerate(parts)]
        yield np.concatenate([*pieces, [high]])


def _places_of_outputs(system: System) -> Iterator[Region]:
    problem = system.problem
    parts = [part for quantity in problem.outputs.values() for part in quantity.components]
    for symbol in sp.Tuple(*parts, *system.constraints).atoms(Reduced):
        if symbol.reduction.place is not None:
            with suppress(ExpressionError):
                region = region_of(problem, symbol.reduction.place)
                if region.domain.fitted is None:
                    yield region


def _following(tiling: Tiling, breaks: tuple[Floats, ...]) -> Tiling:
    """Bisect until no cell has more than two breakpoints within it along any axis."""
    while len(tiling) < _MOST_FOLLOWING:
        corners, margin = tiling.flat.corners, _ON * tiling.scale
        low, high = corners.min(axis=1) + margin, corners.max(axis=1) - margin
        counts = [
            np.searchsorted(cuts, high[:, axis]) - np.searchsorted(cuts, low[:, axis])
            for axis, cuts in enumerate(breaks)
        ]
        if not (is_coarse := (np.max(counts, axis=0) > 2) & (tiling.widths > 1e-7)).any():
            break
        tiling = tiling.bisected(np.flatnonzero(is_coarse))[0]
    return tiling
