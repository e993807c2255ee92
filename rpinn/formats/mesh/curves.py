"""Cells of the second order or higher: where their further nodes belong, and the map they give.

Formats order those nodes in many ways, and so do the programs that write one format. So the order
is measured: each node takes the place in the reference cell that it lies nearest to, over all
cells of its kind.

Each shape is a product of simplices; a pyramid is a cube whose top has shrunk to a point. A node's
basis function is a product of powers of their barycentric coordinates. It is linear in a factor
at whose end the node lies, which gives the serendipity cells as well as the complete ones.
"""

from collections.abc import Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from rpinn.base.arrays import Floats, Indices
from rpinn.formats.mesh.contents import FACES, SINGLE_PRECISION, Block, MeshError, near, unread
from rpinn.mesh.simplex import Mesh, are_proper, corners_of, determinants, row_labels, rows_by_value
from rpinn.mesh.warp import Warp, bernstein, lattice

_SQUARE, _TRIANGLE = [[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 0], [1, 0], [0, 1]]
# The corners of each reference cell, and the dimensions of its factors.
_CELLS = {
    "triangle": (_TRIANGLE, [2]),
    "quad": (_SQUARE, [1, 1]),
    "tetra": ([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]], [3]),
    "pyramid": ([[*corner, 0] for corner in _SQUARE] + [[0, 0, 1]], [1, 1, 1]),
    "wedge": ([[*corner, z] for z in (0, 1) for corner in _TRIANGLE], [2, 1]),
    "hexahedron": ([[*corner, z] for z in (0, 1) for corner in _SQUARE], [1, 1, 1]),
}
_MOST_ORDER = 10
# An offset is rounding if it is within single precision, and within this share of its edge.
_MOST_ROUNDING = 1e-3
_SAMPLE = 2000  # cells from which the order of the nodes is measured


class _Layout(NamedTuple):
    """The `places` (n, d) of nodes in the reference cell, and their basis functions' powers."""

    places: Floats
    exponents: Indices
    order: int


class Split(NamedTuple):
    """Cells and the simplices that they became, which the mesh numbers from `first`.

    corners: (cells, k) their vertices in the mesh. parents: the cell of each simplex.
    """

    block: Block
    corners: Indices
    parents: Indices
    first: int


def nodes_on_edges(block: Block, points: Floats) -> list[Indices]:
    """Return for each side the columns of the nodes that lie within its edges."""
    if not block.has_further_nodes:
        return [np.empty(0, np.int64)] * len(block.sides)
    support = _linear(block.shape, _layout(block, points).places) > 1e-9
    is_on_edge = support.sum(axis=1) == 2
    return [np.flatnonzero(is_on_edge & (support[:, s].sum(axis=1) == 2)) for s in block.sides]


def warp_of(mesh: Mesh, splits: list[Split], points: Floats) -> Warp | None:
    """Return the map of the curved cells, or None if all are straight. `points` are the nodes.

    A coefficient belongs to an edge, a face or a cell, and all simplices around that share it. So
    the map is continuous, also where cells of unlike shape or order meet.
    """
    bent_splits, degree, d = [], 0, mesh.dimension
    for split in (split for split in splits if split.block.has_further_nodes):
        layout = _layout(split.block, points)
        if (offsets := _offsets(split.block, layout, points)).any():
            bent_splits.append((split, layout, offsets))
            # With this degree, the faces of simplices can follow the cells' faces exactly.
            degree = max(degree, min(layout.exponents.sum(axis=1).max(), 2 * layout.order))
    if not bent_splits:
        return None
    pieces = (_shifts(mesh, points, degree, *bent) for bent in bent_splits)
    curved, shifts = map(np.concatenate, zip(*pieces, strict=True))
    around = np.flatnonzero(np.isin(mesh.cells, mesh.cells[curved]).sum(axis=1) > 1)
    spread = np.array([np.arange(d + 1).repeat(row) for row in lattice(d, degree)])
    keys = row_labels(np.sort(mesh.cells[around][:, spread], axis=2).reshape(-1, degree))
    controls, keys = np.zeros((keys.max() + 1, d)), keys.reshape(len(around), -1)
    controls[keys[np.searchsorted(around, curved)]] = shifts
    bent = np.abs(controls).max(axis=1)[keys].max(axis=1) > 0
    warp = Warp(Mesh(mesh.vertices, mesh.cells), around[bent], controls[keys[bent]])

    # The Jacobian may vanish, as in quarter-point cells at a crack's tip, but not be negative.
    rows, samples = warp.samples(degree + 2)
    blocks = np.array_split(rows, 1 + samples.size // 500_000)
    least = [determinants(warp.jacobians(some, samples[some])).min(axis=1) for some in blocks]
    if len(folded := np.flatnonzero(np.concatenate(least) < -1e-3)):
        raise MeshError(
            f"the curved cell {near(samples[folded[0]])} folds over itself ({len(folded)} such in "
            "all). Mesh finer there, or have the curved cells optimised (in Gmsh: "
            "Mesh.HighOrderOptimize = 2)."
        )
    return warp


def _layout(block: Block, points: Floats) -> _Layout:
    """Return the layout whose places lie nearest to the block's nodes, in the order of those."""
    shape, count = block.shape, block.corners.shape[1]
    nodes = block.nodes[:: 1 + len(block.nodes) // _SAMPLE]
    given, nodes = nodes[:, count:] >= 0, points[nodes] - points[nodes[:, :1]]
    nodes /= np.abs(nodes[:, :count]).max(axis=(1, 2), keepdims=True)
    actual = np.where(given[..., None], nodes[:, count:], 0)
    corners, fits = np.array(_CELLS[shape][0], float), []
    for order, further in _further_places(shape, corners, nodes.shape[1]):
        if count + len(further) == nodes.shape[1]:
            straight = _linear(shape, further) @ nodes[:, :count]
            # The squared distances between nodes and places, summed over the cells.
            costs = given.T @ (straight**2).sum(axis=2) + (actual**2).sum(axis=(0, 2))[:, None]
            costs -= 2 * np.tensordot(actual, straight, ([0, 2], [0, 2]))
            rows, columns = linear_sum_assignment(costs)
            fits.append((costs[rows, columns].sum(), np.vstack([corners, further[columns]]), order))
    if not fits:
        raise unread(f"cells of the shape {shape} with {nodes.shape[1]} nodes")
    _, places, order = min(fits, key=lambda fit: fit[0])
    return _Layout(places, _exponents(shape, places, order), order)


def _offsets(block: Block, layout: _Layout, points: Floats) -> Floats:
    """Return how far (m, further nodes, d) the nodes lie from their places in a straight cell."""
    corners, count = points[block.corners], block.corners.shape[1]
    further, first = block.nodes[:, count:], corners[:, :1]
    linear = _linear(block.shape, layout.places[count:])
    offsets = points[further] - first - linear @ (corners - first)
    # The squared size of the edge or face that holds each node, so that neighbours agree.
    a, b = corners_of(count - 1, 2).T
    sizes = ((corners[:, a] - corners[:, b]) ** 2).sum(axis=2) @ (linear[:, a] * linear[:, b]).T
    least = np.minimum((SINGLE_PRECISION * np.abs(corners).max()) ** 2, _MOST_ROUNDING**2 * sizes)
    counts = (further >= 0) & ((offsets**2).sum(axis=2) > least)
    return np.where(counts[..., None], offsets, 0)


def _shifts(
    mesh: Mesh, points: Floats, degree: int, split: Split, layout: _Layout, offsets: Floats
) -> tuple[Indices, Floats]:
    """Return the simplices of the curved cells, and their shifts' Bernstein coefficients."""
    (block, corners, parents, first), (places, exponents, _) = split, layout
    shape, count, is_curved = block.shape, corners.shape[1], np.abs(offsets).max(axis=(1, 2)) > 0
    for cell in corners[is_curved & ~are_proper(corners)]:
        raise MeshError(
            f"the curved cell {near(mesh.vertices[cell])} repeats a corner. "
            "Export such cells as triangles, wedges or tetrahedra."
        )
    cells = parents[simplices := np.flatnonzero(is_curved[parents])]
    # Each vertex of a simplex is a corner of its cell, or else the centre.
    same = mesh.cells[first + simplices, :, None] == corners[cells, None]
    positions = np.where(same.any(axis=2), same.argmax(axis=2), count)
    reference = np.vstack([places[:count], places[:count].mean(axis=0)])
    barycentric = lattice(block.dimension, degree) / degree
    to_weights = np.linalg.inv(_basis(shape, places, exponents))
    straight = points[block.corners[cells]] - points[block.corners[cells, :1]]
    shifts = np.empty((len(cells), *barycentric[:, 1:].shape))
    for _, rows in rows_by_value(row_labels(positions)):
        ends = reference[positions[rows[0]]]
        curving = (_basis(shape, barycentric @ ends, exponents) @ to_weights)[:, count:]
        twisting = _linear(shape, barycentric @ ends) - barycentric @ _linear(shape, ends)
        shifts[rows] = curving @ offsets[cells[rows]] + twisting @ straight[rows]
    shifts = np.linalg.inv(bernstein(barycentric, degree)) @ shifts
    sizes = np.abs(straight).max(axis=(1, 2), keepdims=True)
    return first + simplices, np.where(np.abs(shifts) > 1e-11 * sizes, shifts, 0)


def _factors(shape: str, places: Floats) -> list[Floats]:
    """Return the barycentric coordinates of places (n, d) in each factor of the reference cell."""
    if shape == "pyramid":
        places = np.column_stack([places[:, :2] / (1 - places[:, 2:]).clip(1e-12), places[:, 2]])
    parts = np.split(places, np.cumsum(_CELLS[shape][1])[:-1], axis=1)
    return [np.column_stack([1 - part.sum(axis=1), part]) for part in parts]


def _basis(shape: str, places: Floats, exponents: Indices) -> Floats:
    """Return the values (places, functions) of the products of powers of those coordinates."""
    return (np.hstack(_factors(shape, places))[:, None] ** exponents).prod(axis=2)


def _linear(shape: str, places: Floats) -> Floats:
    """Return the shape functions (n, corners) of the cell of the first order."""
    return _basis(shape, places, _exponents(shape, np.array(_CELLS[shape][0], float), 1))


def _exponents(shape: str, places: Floats, order: int) -> Indices:
    """Return each node's powers. Up to order 2, a coordinate that is not 0 there counts once."""
    at = np.hstack(_factors(shape, places))
    powers = np.where((at > 1 - 1e-9) | (order <= 2), at > 1e-9, np.rint(order * at)).astype(int)
    if shape == "pyramid":
        powers[:, :4] *= powers[:, 4:5]  # the apex lies at no place of the base
        powers[:, 4] += powers[:, :4].sum(axis=1) > 2
    return powers


def _further_places(shape: str, corners: Floats, most: int) -> Iterator[tuple[int, Floats]]:
    """Yield centres of edges, faces or the cell; then lattices, complete or on the edges alone."""
    faces = FACES.get(shape, [])
    pairs = corners[corners_of(len(corners) - 1, 2)].mean(axis=1)
    kinds = [pairs[(_linear(shape, pairs) > 1e-9).sum(axis=1) == 2], corners.mean(axis=0)[None]]
    kinds += [corners[fs].mean(1) for n in (3, 4) if (fs := [f for f in faces if len(f) == n])]
    yield from ((2, kind) for kind in kinds)
    for size in range(1, len(kinds)):
        yield from ((2, np.vstack([kinds[0], *more])) for more in combinations(kinds[1:], size))
    for order in range(3, min(most, _MOST_ORDER + 1)) if shape != "pyramid" else ():
        factors = [lattice(d, order)[:, 1:] / order for d in _CELLS[shape][1]]
        places = np.array([np.concatenate(place) for place in product(*factors)])
        supports = (_linear(shape, places) > 1e-9).sum(axis=1)
        yield from ((order, places[chosen]) for chosen in (supports > 1, supports == 2))
