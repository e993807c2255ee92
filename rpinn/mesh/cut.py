"""Cut a mesh along the zero sets of levels, wherever they decide a test.

A test is a tree whose columns are 1 where a level is positive or in a group of cells, and else 0.
Points are in the levels' scaled coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.mesh.levels import NEAR, ROUNDING, THINNEST, Levels, freedom, listed, sign_change
from rpinn.mesh.refine import bisect, split
from rpinn.mesh.simplex import Mesh, edge_ends, edge_keys, numbers_in, signed_volumes
from rpinn.mesh.trees import Signs, Tree, leaves, verdict

FIXED = ""  # the part that holds the first mesh's own facets, which must stay where they are

# By dimension: how far a normal may turn from a cell's centre to its corners, in radians.
_TURN = {1: 1.0, 2: 0.4, 3: 0.65}
_MOST_ADDED = {1: 20_000, 2: 40_000, 3: 150_000}  # cells
_SNAP = 0.35  # of an edge: a vertex that is nearer to a surface moves onto it
_BLOCK = 10_000  # cells whose bounds are held at once


class TooFine(Exception):
    """The surfaces cannot be followed near `point`, which is not scaled."""

    def __init__(self, point: Floats) -> None:
        self.point = point


@dataclass(frozen=True, eq=False)
class Plan:
    """What the mesh `first` is to follow. If it `is_file`, its cells are kept where they can be.

    inside: the domain's test. shapes: by name, the test of what each takes away.
    tests: all others. regions(signs, n): numbers what walls must part, at n places; -1 is outside.
    skin: the levels that cut each fixed facet that they cross, whether or not they decide a test.
    """

    first: Mesh
    is_file: bool
    levels: Levels
    inside: Tree
    shapes: dict[str, Tree]
    tests: list[Tree]
    regions: Callable[[Signs, int], Indices]
    skin: set[int]

    def deciding(self, corners: Floats, margin: float = 0) -> Mask:
        """Tell which levels (levels, m) may pass through each cell and decide a test there.

        The bounds are taken over each cell's box, widened by a margin relative to its size.
        """
        if len(corners) > _BLOCK:
            return np.hstack([self.deciding(half, margin) for half in np.array_split(corners, 2)])
        widening = margin * np.ptp(corners, axis=1).max(axis=1, keepdims=True)
        low, high = corners.min(axis=1) - widening, corners.max(axis=1) + widening
        sure: Signs = dict.fromkeys(self.first.groups, np.zeros(len(low)))
        may: Signs = dict.fromkeys(self.first.groups, np.ones(len(low)))
        for level in range(len(self.levels)):
            sure[level], may[level] = 1.0 * np.array(self.levels.verdict(level, low, high))
        decides = np.zeros((len(self.levels), len(low)), bool)
        for test in (*self.shapes.values(), *self.tests):
            is_open = np.not_equal(*verdict(test, sure, may))
            for level in leaves(test) - set(self.first.groups):
                decides[level] |= is_open & (may[level] > sure[level])
        return decides & verdict(self.inside, sure, may)[1]

    def check_size(self, mesh: Mesh, corners: Floats) -> None:
        """Refuse to refine these cells, if they are too small or the mesh too large already."""
        sizes = np.ptp(corners, axis=1).max(axis=1)
        is_full = len(mesh.cells) > len(self.first.cells) + _MOST_ADDED[mesh.dimension]
        if len(sizes) and (is_full or sizes.min() < THINNEST):
            raise TooFine(corners[sizes.argmin()].mean(axis=0) * self.levels.scale)


def resolved(mesh: Mesh, plan: Plan) -> Mesh:
    """Bisect until each surface is nearly flat in each cell that it may pass through."""
    new, levels, d = np.arange(len(mesh.cells)), plan.levels, mesh.dimension
    while levels.is_curved.any():
        corners, is_coarse = mesh.vertices[mesh.cells[new]], np.zeros(len(new), bool)
        decides, centres = plan.deciding(corners), corners.mean(axis=1, keepdims=True)
        # Just inside the corners, since a warp's slope jumps from cell to cell.
        probes = np.concatenate([centres, corners + 1e-6 * (centres - corners)], axis=1)
        for level in np.flatnonzero(levels.is_curved).tolist():
            if level in plan.skin:
                sure, may = levels.verdict(level, corners.min(axis=1), corners.max(axis=1))
                is_outer = np.isin(mesh.cells[new], mesh.parts[FIXED]).sum(axis=1) >= d
                decides[level] |= is_outer & may & ~sure
            normals = levels.at(level, probes[decides[level]])[1]
            cosines = np.einsum("mkd,md->mk", normals, normals[:, 0]).min(axis=1)
            is_coarse[decides[level]] |= cosines < np.cos(_TURN[d])
        if not is_coarse.any():
            break
        plan.check_size(mesh, corners[is_coarse])
        n, mesh = len(mesh.vertices), bisect(mesh, new[is_coarse])
        new = np.flatnonzero(mesh.cells.max(axis=1) >= n)
    return mesh


def cut(mesh: Mesh, plan: Plan) -> Mesh:
    """Cut along one level after another. A vertex stays on the earlier ones, so corners are sharp.

    Planes come first, since a cut through a straight edge needs no correction.
    """
    levels, origin = plan.levels, np.arange(len(mesh.cells))
    decides = plan.deciding(mesh.corners, 0.5)  # with a margin, since vertices will move
    is_used = decides.any(axis=1, keepdims=True)
    on = np.zeros((len(mesh.vertices), len(levels)), bool)
    for level in np.argsort(levels.is_curved[:-1], kind="stable"):
        keys = np.unique(edge_keys(mesh.cells[decides[level, origin]]))
        keys = np.union1d(keys, edge_keys(mesh.parts[FIXED])) if level in plan.skin else keys
        distance = levels.at(level, mesh.vertices)[0]
        on[:, level] = np.abs(distance) <= NEAR
        ends = edge_ends(keys)
        keys = keys[((distance[ends] > 0).sum(axis=1) == 1) & ~on[ends, level].any(axis=1)]
        if not len(keys):
            continue
        shift = _snapping(mesh, plan, level, edge_ends(keys), distance, on)
        mesh, is_moved = mesh.moved(mesh.vertices + shift), np.abs(shift).max(axis=1) > 0
        decides[:, origin[is_moved[mesh.cells].any(axis=1)]] = is_used  # whose bounds may not hold
        on[is_moved, level] = True
        keys = keys[~is_moved[edge_ends(keys)].any(axis=1)]
        shared = np.logical_and(*on[edge_ends(keys).T])
        shared[:, level] = True
        points, lengths = _crossings(mesh, levels, level, keys, shared)
        mesh, parents = split(mesh, keys, np.argsort(np.argsort(lengths, kind="stable")), points)
        origin, on = origin[parents], np.concatenate([on, shared])
    return mesh


def _crossings(
    mesh: Mesh, levels: Levels, level: int, keys: Indices, on: Mask
) -> tuple[Floats, Floats]:
    """Return where a level crosses these edges, on all their levels `on`; and their lengths."""
    (start, end), fixed = mesh.vertices[edge_ends(keys).T], mesh.parts[FIXED]
    points = sign_change(lambda between: levels.value(level, between), start, end)
    lengths = np.linalg.norm(end - start, axis=1)
    bent = np.delete(on & levels.is_curved[:-1], level, axis=1).any(axis=1)
    free = freedom(numbers_in(edge_keys(fixed), keys[bent]), mesh.vertices[fixed], bent.sum())
    steps = levels.project(listed(on[bent]), points[bent], free)[0] - points[bent]
    points[bent] += steps * (np.linalg.norm(steps, axis=1) < lengths[bent] / 2)[:, None]
    return points, lengths


def _snapping(
    mesh: Mesh, plan: Plan, level: int, ends: Indices, distance: Floats, on: Mask
) -> Floats:
    """Return shifts that take the near ends of crossed edges onto the level, and keep them `on`."""
    gaps, reach = np.abs(distance[ends]).clip(max=1e3), np.zeros(len(distance))
    edge, end = np.nonzero(gaps < _SNAP * gaps.sum(axis=1, keepdims=True))
    lengths = np.linalg.norm(np.diff(mesh.vertices[ends[edge]], axis=1)[:, 0], axis=1)
    np.maximum.at(reach, ends[edge, end], 1.2 * _SNAP * lengths)
    near = np.flatnonzero(reach)
    start, levels = mesh.vertices[near], listed(on[near] | (np.arange(on.shape[1]) == level))
    moved, arrived = plan.levels.project(levels, start, _freedom(mesh)[near])
    arrived &= np.linalg.norm(moved - start, axis=1) < reach[near]
    if plan.is_file:
        rounded = ~arrived & (np.abs(distance[near]) < np.minimum(ROUNDING, 0.01 * reach[near]))
        moved[rounded], arrived[rounded] = plan.levels.project(levels[rounded], start[rounded])
    shift = np.zeros_like(mesh.vertices)
    shift[near[arrived]] = (moved - start)[arrived]
    # No cell may shrink much, or come to lie in the level. Its largest shift is then taken back.
    cells = mesh.cells[np.isin(mesh.cells, near[arrived]).any(axis=1)]
    volumes, is_on = signed_volumes(mesh.vertices[cells]), np.abs(distance[cells]) <= NEAR
    while True:
        sizes = np.abs(shift).max(axis=1)[cells]
        is_flat = signed_volumes((mesh.vertices + shift)[cells]) / volumes < 0.2
        is_flat |= ((sizes > 0) | is_on).all(axis=1) & sizes.any(axis=1)
        if not is_flat.any():
            return shift
        shift[cells[is_flat, sizes[is_flat].argmax(axis=1)]] = 0


def _freedom(mesh: Mesh) -> Floats:
    """Tell how each vertex may move, and leave fixed facets and the edges of parts as they are."""
    fixed, n = mesh.parts[FIXED], len(mesh.vertices)
    free, count = freedom(fixed, mesh.vertices[fixed], n), np.bincount(fixed.ravel(), minlength=n)
    for part in mesh.parts.values():
        in_part = np.bincount(part.ravel(), minlength=n)
        free[(in_part > 0) & (in_part < count)] = 0
    return free
