"""From a first mesh and some tests to a coarse mesh that follows them: cut, improve and check.

Points are in the levels' scaled coordinates, until the mesh is finished.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.mesh.curved import gauss_rule
from rpinn.mesh.cut import FIXED, Plan, TooFine, cut, resolved
from rpinn.mesh.fitted import Fitted
from rpinn.mesh.improve import Draft, count_distinct
from rpinn.mesh.levels import NEAR, Levels, listed, plane
from rpinn.mesh.locate import locate
from rpinn.mesh.refine import bisect
from rpinn.mesh.simplex import (
    Mesh,
    edge_keys,
    facet_normals,
    row_labels,
    row_numbers,
    signed_volumes,
    unit_vectors,
)
from rpinn.mesh.skin import is_wall, missed, seams_of
from rpinn.mesh.trees import Signs, truths

_ROUNDS = {1: 1, 2: 10, 3: 5}
# The share of a region in which its cells' curved maps may fold; ten times more in each round.
_FOLDED = {1: 0, 2: 0, 3: 1e-8}
_SEARCHES = 8  # faults from which a point of contact is sought


class Touching(TooFine):
    """Surfaces touch at these points (n, d). A first mesh with vertices there can follow them."""


class NothingInside(Exception):
    """No cell passes the domain's test."""


def fit(plan: Plan) -> tuple[Fitted, Signs]:
    """Return the fitted mesh and the signs in each of its cells."""
    mesh, scale, d = _prepared(plan), plan.levels.scale, plan.first.dimension
    diagonals = np.linalg.norm(np.ptp(mesh.corners, axis=1), axis=1)
    mesh = resolved(mesh, plan)
    for attempt in range(_ROUNDS[d]):
        pieces = cut(mesh, plan)
        is_cut = pieces is not mesh or len(mesh.cells) > len(plan.first.cells)
        result = _assembled(pieces, plan, 0 if plan.is_file else 1.01 * diagonals.max(), is_cut)
        if not len(faults := _faults(*result, plan, _FOLDED[d] * 10**attempt)):
            return result
        if attempt < 3 and not plan.is_file and len(points := _touching(faults, mesh, plan.levels)):
            raise Touching(points * scale)
        for _ in range(d):
            marked = locate(mesh, faults, 0.1)
            cells = mesh.cells[marked[marked >= 0]]
            plan.check_size(mesh, mesh.vertices[cells])
            # With their neighbours in the plane, or the fault would only move on to them.
            is_around = np.isin(mesh.cells, cells).sum(axis=1) > (0 if d == 2 else 2)
            mesh = bisect(mesh, np.flatnonzero(is_around))
    raise TooFine(faults[0] * scale)


def _prepared(plan: Plan) -> Mesh:
    """Return the first mesh scaled, with positive cells and its part FIXED.

    That holds the boundary, and the facets between groups or around a curved cell of a file. Such
    a cell gets a label of its own, since no new cell may come to lie in two of them.
    """
    mesh, warp = plan.first, plan.levels.warp if len(plan.levels) else None
    labels = warp.rows_at(mesh.corners.mean(axis=1)) if warp else np.zeros(len(mesh.cells), int)
    cells, is_turned = mesh.cells.copy(), signed_volumes(mesh.corners) < 0
    cells[is_turned, :2] = cells[is_turned, 1::-1]
    facets, (a, b) = mesh.facets[0], mesh.facets[1].T
    is_fixed = (b < 0) | (labels[a] != labels[b])
    for group in mesh.groups.values():
        is_fixed |= np.isin(a, group) != np.isin(b, group)
    parts = mesh.parts | {FIXED: facets[is_fixed]}
    return Mesh(mesh.vertices / plan.levels.scale, cells, parts, mesh.groups, labels)


def _assembled(mesh: Mesh, plan: Plan, longest: float, is_cut: bool) -> tuple[Fitted, Signs]:
    """Drop the cells of a cut mesh that are outside, find its walls and names, and improve it."""
    levels, (n, d), m = plan.levels, mesh.vertices.shape, len(mesh.cells)
    is_on, is_positive = _sides(mesh.vertices, mesh.cells, levels)
    signs: Signs = dict(enumerate(is_positive.T * 1.0))
    signs |= {name: 1.0 * np.isin(np.arange(m), group) for name, group in mesh.groups.items()}
    regions = np.append(plan.regions(signs, m), -1)  # with one more, for the cell -1
    if not len(kept := np.flatnonzero(regions >= 0)):
        raise NothingInside

    # A wall parts unlike regions, or unlike labels.
    facets, owners = mesh.facets
    labels = np.append(mesh.cell_labels, 0)
    between = np.sort(np.stack([regions[owners], labels[owners]], axis=1))
    stands = np.diff(between).any(axis=(1, 2))
    walls, (a, b), between = facets[stands], owners[stands].T, between[stands].reshape(-1, 4)
    changes = (is_positive[a] != is_positive[b]) & (b >= 0)[:, None]
    on = listed(is_on[walls].all(axis=1) & changes)[:, 0]
    beyond = np.where(regions[a] < 0, a, np.where(regions[b] < 0, b, -1))
    parts = {name: row_numbers(walls, np.sort(part)) >= 0 for name, part in mesh.parts.items()}
    del parts[FIXED]
    is_cut_away = truths(list(plan.shapes.values()), signs, m)[beyond] & (beyond >= 0)[:, None]
    parts |= zip(plan.shapes, is_cut_away.T, strict=True)

    # A surface is a level, or else a direction of planes. Names and the skin cut it into patches.
    normals = facet_normals(mesh.vertices[walls]) * (on < 0)[:, None]
    directions = np.rint(1e5 * normals[:, :, None] * normals[:, None]).reshape(len(on), -1)
    surface = row_labels(np.column_stack([on, directions]))
    planes = row_labels(np.column_stack([surface, between]))
    sides = np.where(_sides(mesh.vertices, walls, levels)[1], 1, -1) * (b < 0)[:, None]
    patch = row_labels(np.column_stack([planes, *parts.values(), sides[:, list(plan.skin)]]))
    is_curved, curves = levels.is_curved[on], np.zeros_like(is_on)
    curves[walls[is_curved], on[is_curved, None]] = True
    # Patches of one surface meet in a line that no level tells, so no vertex may move along it.
    is_pinned = (count_distinct(walls, patch, n) > 1) & (count_distinct(walls, surface, n) < 2)
    is_pinned |= curves.sum(axis=1) > 2
    on_curves = listed(curves)[:, :2]
    of_vertices = mesh.vertices, on_curves, levels.at_each(on_curves, mesh.vertices)[1], is_pinned
    of_walls = walls, np.arange(len(walls)), ~is_curved, patch
    draft = Draft(levels, *of_vertices, mesh.cells[kept], kept, *of_walls)
    if is_cut and d > 1:  # but a file's own cells stay as they are
        draft = draft.improved(np.logical_or(is_on.any(axis=1), not plan.is_file), longest)

    used, cells = np.unique(draft.cells, return_inverse=True)
    walls, old = np.sort(np.searchsorted(used, draft.walls)), draft.wall_numbers
    seams = np.empty((0, 3), np.int64)
    for level in (j for j in plan.skin if levels.is_curved[j] and d == 3):
        edges = seams_of(walls, planes[old], sides[old, level])
        seams = np.vstack([seams, np.insert(edges, 2, level, axis=1)])
    # A facet between two of a file's curved cells is needed only to hold a bent edge in its plane.
    is_needed = np.isin(edge_keys(walls), edge_keys(walls[on[old] >= 0])).any(axis=1)
    is_needed |= (regions[a] != regions[b])[old]
    walls, old = walls[is_needed], old[is_needed]
    signs = {key: column[draft.cell_numbers] for key, column in signs.items()}
    finished = Mesh(
        draft.vertices[used] * levels.scale,
        cells.reshape(draft.cells.shape),
        {name: walls[is_in[old]] for name, is_in in parts.items()},
        {name: np.flatnonzero(signs[name]) for name in mesh.groups},
    )
    return Fitted(finished, levels, walls, on[old], seams), signs


def _sides(vertices: Floats, simplices: Indices, levels: Levels) -> tuple[Mask, Mask]:
    """Tell which vertices lie on each level (n, levels), and which simplices on its positive side.

    A simplex's centre tells only where its corners do not.
    """
    distances = levels.distances(vertices).clip(-1, 1)
    is_on = np.abs(distances) <= NEAR
    distances[is_on] = 0
    sums = np.add.reduce([distances[column] for column in simplices.T])
    flat = np.flatnonzero((sums == 0).any(axis=1))
    at_centres = levels.distances(vertices[simplices[flat]].mean(axis=1))
    sums[flat] = np.where(sums[flat] == 0, at_centres, sums[flat])
    return is_on, sums > 0


def _faults(fitted: Fitted, signs: Signs, plan: Plan, slack: float) -> Floats:
    """Return points at which a cell folds, or a wall does not part the regions that it should."""
    mesh, levels, d = fitted.straight, fitted.levels, fitted.straight.dimension
    centres, is_folded = mesh.corners.mean(axis=1) / levels.scale, signed_volumes(mesh.corners) <= 0
    if is_folded.any() or not levels.is_curved.any():
        return centres[is_folded]
    regions = plan.regions(signs, len(mesh.cells))
    weights = fitted.curved(mesh.cells).quadrature(gauss_rule(d, 7 - d, True))[1]
    excess, volumes = (np.bincount(regions, w.sum(axis=1)) for w in (-weights.clip(max=0), weights))
    is_folded = (weights < 0).any(axis=1) & (excess > slack * volumes)[regions]
    return np.concatenate([centres[is_folded], _stray_points(fitted, signs, plan, regions)])


def _stray_points(fitted: Fitted, signs: Signs, plan: Plan, regions: Indices) -> Floats:
    """Return points at which walls leave their levels, or do not part their cells' regions."""
    levels, d = fitted.levels, fitted.straight.dimension
    walls, rule = fitted.curved(fitted.walls), gauss_rule(d - 1, 9 if d == 2 else 3)
    points = walls.unwarped(rule.barycentric) / levels.scale
    outer = points[fitted.sides[:, 1] < 0]
    uncut = [missed(outer, levels, j) for j in plan.skin if not is_wall(plan.first, levels, j)]
    points, wall = points.reshape(-1, d), np.arange(len(points)).repeat(len(rule.shares))
    outward, is_curved = unit_vectors(fitted.normals * levels.scale)[wall], walls.surface[wall] >= 0
    distance, true = (array[:, 0] for array in levels.at_each(walls.surface[wall, None], points))
    agreement = np.vecdot(true, outward)
    is_wrong = is_curved & ~((np.abs(distance) < 1e-6) & (np.abs(agreement) > 0.3))
    points -= np.where(is_wrong, 0, distance)[:, None] * true
    outward[is_curved] = (true * np.sign(agreement)[:, None])[is_curved]
    # A file's facet may stand for a curve that a level tells too. It then lies beside that level.
    is_checked = (fitted.on[wall] >= 0) | (not plan.is_file)
    low, high = np.sort(plan.first.vertices / levels.scale, axis=0)[[0, -1]]
    for cells, step in zip(fitted.sides[wall].T, (-10 * NEAR, 10 * NEAR), strict=True):
        beside = points + step * outward
        there: Signs = {j: 1.0 * (levels.value(j, beside) > 0) for j in range(len(levels))}
        there |= {name: signs[name][cells] for name in plan.first.groups}
        is_off = ((beside < low) | (beside > high)).any(axis=1)
        actual = np.where(is_off, -1, plan.regions(there, len(points)))
        is_wrong |= is_checked & (actual != np.append(regions, -1)[cells])
    return np.concatenate([points[is_wrong], *uncut])


def _touching(faults: Floats, mesh: Mesh, levels: Levels) -> Floats:
    """Find where near the faults a curved level touches another or the box, with no vertex."""
    from scipy.optimize import least_squares  # slow to import

    known, d = mesh.vertices, mesh.dimension
    box = np.array([known.min(axis=0), known.max(axis=0)]) * levels.scale
    faces = [plane(axis, end, d) for axis in range(d) for end in box[:, axis]]
    levels = replace(levels, trees=[*levels.trees, *faces])

    def gaps(point: Floats, pair: Indices) -> Floats:
        (distances,), ((a, b),) = levels.at_each(pair[None], point[None])
        return np.append(distances.clip(-1, 1), a - (a @ b) * b)

    for fault in faults[:: 1 + len(faults) // _SEARCHES]:
        nearest = np.argsort(np.abs(levels.distances(fault[None])[0]), kind="stable")[:3]
        for pair in map(np.array, combinations(nearest, 2)):
            if not levels.is_curved[pair].any() or np.abs(gaps(fault, pair)).max() > 0.7:
                continue
            best = least_squares(gaps, fault, args=(pair,), xtol=1e-14, gtol=None, max_nfev=12)
            is_new = np.abs(known - best.x).max(axis=1).min() > 10 * NEAR
            if np.abs(best.fun).max() < 0.01 * NEAR and is_new:
                known = np.vstack([known, best.x])
    return known[len(mesh.vertices) :]
