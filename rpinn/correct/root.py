"""The first tiling of a problem, and the conditions that hold on each of its walls."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.correct.failure import Unavailable
from rpinn.correct.system import System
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


class Kind(NamedTuple):
    """Walls with the same conditions.

    materials: on an interface, those of its two sides. seam: the periodic axis across which a
    wall is joined to the opposite face, whose cells do not match its own.
    """

    conditions: tuple[sp.Expr, ...]
    materials: tuple[int, int] | None = None
    seam: int | None = None


@dataclass(frozen=True, eq=False)
class Root:
    """numbers (walls,): the place of each of the root's walls among the `kinds`, or -1."""

    tiling: Tiling
    kinds: list[Kind]
    numbers: Indices
    corners: Floats

    def walls_in(self, region: Region) -> Mask | None:
        """Which of the root's walls make up a region; None if it cuts through some."""
        return _walls_in(region, self.corners)


@lru_cache(8)
def root_of(system: System) -> Root:
    problem, d, domain = system.problem, system.d, system.problem.domain
    fitted = domain.fitted if d else None
    if not d:
        none = np.empty((0, 0), np.int64)
        lone = Tiling(
            box_mesh([]), np.zeros(1, np.int64), none, none.ravel(), np.empty(0), none.ravel()
        )
        return Root(lone, [], none.ravel(), np.empty((0, 0, 0)))
    scale = _scale(system)
    mesh = fitted.mesh if fitted else domain.mesh or box_mesh(_lines(system, scale))
    walls = fitted.walls if fitted else mesh.boundary[0]
    curved = fitted.curved(mesh.cells) if fitted else None
    tiling = Tiling(
        Mesh(mesh.vertices, mesh.cells),
        np.arange(len(mesh.cells)),
        walls,
        np.arange(len(walls)),
        scale,
        np.unique(walls),
        () if fitted else tuple(axis for axis in domain.periodic if axis < d),
        curved if curved and curved.is_bent.any() else None,
        fitted.of_cells if fitted and domain.material_count > 1 else None,
    )
    corners, kinds = mesh.vertices[walls], dict[Kind, int]()
    numbers = np.full(len(walls), -1)
    for kind, chosen in _kinds(system, tiling, corners):
        if chosen.any():
            numbers[chosen] = kinds.setdefault(kind, len(kinds))
    tiling = _following(tiling, breakpoints(problem)[:d])
    while len(tiling) < _CELLS[d] / 2:
        tiling = tiling.refined(1.0 * (tiling.widths > 0.7 * tiling.widths.max()))
    return Root(tiling, list(kinds), numbers, corners)


def _kinds(system: System, tiling: Tiling, corners: Floats) -> Iterator[tuple[Kind, Mask]]:
    problem, domain, cells = system.problem, system.problem.domain, tiling.beside[0]
    is_outer = cells[:, 1] < 0
    for axis in (axis for axis in domain.periodic if axis < system.d):
        is_seam = domain.on_face(corners, axis, 0) | domain.on_face(corners, axis, 1)
        yield Kind((), None, axis), is_seam & (not tiling.periodic)
        is_outer &= ~is_seam
    if problem.axis:
        is_outer &= ~_whole_walls(problem.axis, corners, "the axis")
    holds = [_whole_walls(t.region, corners, t.place) for t in system.lateral if t.region]
    patterns = np.reshape(holds, (len(holds), len(corners))).T.astype(bool)
    for pattern in np.unique(patterns[is_outer], axis=0) if holds else [np.empty(0, bool)]:
        terms = [term for term, is_held in zip(system.lateral, pattern, strict=True) if is_held]
        conditions = tuple(dict.fromkeys(r for term in terms for r in term.residuals))
        yield Kind(_completed(system, conditions)), is_outer & (patterns == pattern).all(axis=1)
    if tiling.materials is not None:
        pairs = np.sort(tiling.materials[cells], axis=1)
        for first, second in np.unique(pairs[cells[:, 1] >= 0], axis=0).tolist():
            meet = (pairs == (first, second)).all(axis=1) & (cells[:, 1] >= 0)
            yield Kind((), (first, second)), meet & (first != second)
    for term in problem.terms:
        if term.sides and term.region:
            chosen = _whole_walls(term.region, corners, term.place) & (cells[:, 1] >= 0)
            yield Kind(term.residuals, term.sides), chosen


def _completed(system: System, conditions: tuple[sp.Expr, ...]) -> tuple[sp.Expr, ...]:
    """With those that a wall needs, and that follow from the equations or from measurements."""
    calculus, needed = system.calculus, len(system.diffusing)
    named = [{slot.unknown for slot in calculus.slots(own).values()} for own in conditions]
    pressures = sum(own <= set(system.multipliers) for own in named)
    if pressures and len(conditions) - pressures < needed and not system.smoothness:
        # Where a pressure is given in place of the normal velocity, continuity gives that's slope.
        return (*conditions, *(system.equations[j].whole for j in system.multipliers))
    if system.is_measured and not system.smoothness:  # the network's values are taken as right
        loose = [j for j in system.diffusing if not any(j in own for own in named)]
        symbols = [sp.Symbol(system.problem.unknowns[j], real=True) for j in loose]
        held = [symbol - calculus.held(symbol) for symbol in symbols]
        return (*conditions, *held[: max(needed - len(conditions), 0)])
    return conditions


def _whole_walls(region: Region, corners: Floats, name: str) -> Mask:
    if (found := _walls_in(region, corners)) is None:
        raise Unavailable(f"the mesh does not follow the edge of '{name}'")
    return found


def _walls_in(region: Region, corners: Floats) -> Mask | None:
    """Those with these corners (walls, d, d) that lie in the region, if they are all of it."""
    from scipy.spatial import KDTree  # slow to import

    domain, d = region.domain, corners.shape[2]
    centres, own = corners.mean(axis=1) / domain.extent[:d], region.corners
    if d > domain.space_dimension:  # time serves as space
        own = np.reshape(region.times or (), (-1, 1, 1))
    own = own / domain.extent[:d]
    if domain.is_box and domain.fitted is None:  # the grid follows all places
        low, high = own.min(axis=1) - _ON, own.max(axis=1) + _ON
        return ((low <= centres[:, None]) & (centres[:, None] <= high)).all(axis=2).any(axis=1)
    distances, nearest = KDTree(centres).query(own.mean(axis=1))
    return np.isin(np.arange(len(centres)), nearest) if (distances < _ON).all() else None


def _scale(system: System) -> Floats:
    """Lengths that count as equal: those across which diffusion takes the same time.

    The coordinates may have different units. Their ratio stays between that of the box's sides
    and 1, since where something else outweighs diffusion, it says nothing.
    """
    problem, d = system.problem, system.d
    extent, rng = problem.domain.extent[:d], np.random.default_rng(0)
    if d == 1 or not problem.domain.is_box or not system.diffusing:
        return extent if d == 1 or problem.domain.is_box else np.full(d, extent.max())
    known = problem.known_values(problem.domain.points(rng.random((64, problem.domain.dimension))))
    speeds = np.ones(d)
    for i in system.diffusing:
        flux = system.equations[i].flux
        slopes = [system.along(flux[a], list(sp.eye(d)[a, :])).get(i, sp.S.Zero) for a in range(d)]
        ones = dict.fromkeys(sp.Tuple(*slopes).free_symbols, 1.0)
        speeds *= [np.median(np.abs(own)) for own in evaluate(slopes, ones | known)]
    if not (np.isfinite(speeds).all() and speeds.all()):
        return extent
    lengths = extent / speeds ** (0.5 / len(system.diffusing))
    physical = extent / extent.max()
    return extent / np.clip(lengths / lengths.max(), physical, 1)


def _lines(system: System, scale: Floats) -> Iterator[Floats]:
    """A box's first grid along each axis. It follows the ends of all places, and breakpoints."""
    problem, d, domain = system.problem, system.d, system.problem.domain
    lengths = (domain.extent[:d] / scale).clip(1 / _LONGEST)
    counts = lengths * (_CELLS[d] / np.prod(lengths) / np.prod(np.arange(1, d + 1))) ** (1 / d)
    regions = [*(term.region for term in system.lateral), *_places_of_outputs(system)]
    corners = [r.corners.reshape(-1, d) for r in regions if r and domain.space_dimension]
    ends = np.concatenate([domain.bounds[:d].T, *corners]).T
    for axis, (low, high) in enumerate(domain.bounds[:d]):
        breaks = breakpoints(problem)[axis]
        cuts = np.union1d(ends[axis], breaks if len(breaks) <= _MOST_LINES[d] else [])
        cuts = np.append(cuts[:-1][np.diff(cuts) > _ON * (high - low)], high)
        count = max(round(counts[axis]), 3 if axis in domain.periodic else 1)
        parts = np.ceil(np.diff(cuts) / (high - low) * count - 1e-6).clip(1).astype(int)
        pieces = (
            np.linspace(a, b, n, False) for a, b, n in zip(cuts, cuts[1:], parts, strict=False)
        )
        yield np.concatenate([*pieces, [high]])


def _places_of_outputs(system: System) -> Iterator[Region]:
    problem = system.problem
    parts = [part for quantity in problem.outputs.values() for part in quantity.components]
    for symbol in sp.Tuple(*parts, *system.constraints).atoms(Reduced):
        if symbol.reduction.place is not None:
            try:
                region = region_of(problem, symbol.reduction.place)
            except ExpressionError:
                continue
            if region.domain.fitted is None:
                yield region


def _following(tiling: Tiling, breaks: tuple[Floats, ...]) -> Tiling:
    """Bisected until no cell has more than two breakpoints within it along any axis."""
    while len(tiling) < _MOST_FOLLOWING:
        corners, margin = tiling.flat.corners, _ON * tiling.scale
        low, high = corners.min(axis=1) + margin, corners.max(axis=1) - margin
        counts = [
            np.searchsorted(own, high[:, axis]) - np.searchsorted(own, low[:, axis])
            for axis, own in enumerate(breaks)
        ]
        if not (is_coarse := (np.max(counts, axis=0) > 2) & (tiling.widths > 1e-7)).any():
            break
        tiling = tiling.bisected(np.flatnonzero(is_coarse))[0]
    return tiling
