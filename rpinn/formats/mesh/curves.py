"""Cells of the second order or higher: where their further nodes belong, and the map they give.

Formats order those nodes in many ways, and so do the programs that write one format. So the order
is measured: each node takes the place in the reference cell that it lies nearest to, over all
cells of its kind.

Each shape is a product of simplices; a pyramid is a cube whose top has shrunk to a point. A node's
basis function is a product of powers of their barycentric coordinates. It is linear in a factor
at whose end the node lies, which gives the serendipity cells as well as the complete ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.formats.mesh.contents import FACES, SINGLE_PRECISION, Block, MeshError, near
from rpinn.formats.mesh.split import are_proper
from rpinn.mesh.simplex import Mesh, corners_of, determinants, row_labels, rows_by_value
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


@dataclass(frozen=True, eq=False)
class Curves:
    """Cells with further nodes, the file's `points`, and the simplices that the cells became.

    corners: (cells, k) their vertices in the mesh.
    parents: the cell of each simplex. The mesh numbers those simplices from `first`.
    """

    block: Block
    points: Floats
    corners: Indices
    parents: Indices
    first: int

    @property
    def degree(self) -> int:
        """The degree of simplices whose faces can follow these cells' faces exactly."""
        return min(self._layout.exponents.sum(axis=1).max(), 2 * self._layout.order)

    @cached_property
    def is_curved(self) -> Mask:
        return (self._offsets != 0).any(axis=(1, 2))

    def on_edges(self, side: list[int]) -> Indices:
        """Return the columns of the nodes that lie within the edges between these corners."""
        support = _linear(self.block.shape, self._layout.places) > 1e-9
        return np.flatnonzero((support.sum(axis=1) == 2) & (support[:, side].sum(axis=1) == 2))

    def shifts(self, mesh: Mesh, degree: int) -> tuple[Indices, Floats]:
        """Return the simplices of the curved cells, and their shifts' Bernstein coefficients."""
        for corners in self.corners[self.is_curved & ~are_proper(self.corners)]:
            raise MeshError(
                f"the curved cell {near(mesh.vertices[corners])} repeats a corner. "
                "Export such cells as triangles, wedges or tetrahedra."
            )
        shape, (places, exponents, _) = self.block.shape, self._layout
        count, simplices = self.corners.shape[1], np.flatnonzero(self.is_curved[self.parents])
        cells = self.parents[simplices]
        # Each vertex of a simplex is a corner of its cell, or else the centre.
        same = mesh.cells[self.first + simplices, :, None] == self.corners[cells, None]
        positions = np.where(same.any(axis=2), same.argmax(axis=2), count)
        reference = np.vstack([places[:count], places[:count].mean(axis=0)])
        barycentric = lattice(self.block.dimension, degree) / degree
        to_weights = np.linalg.inv(_basis(shape, places, exponents))
        straight = self.points[self.block.corners[cells]]
        straight = straight - straight[:, :1]
        shifts = np.empty((len(cells), *barycentric[:, 1:].shape))
        for _, rows in rows_by_value(row_labels(positions)):
            ends = reference[positions[rows[0]]]
            curving = (_basis(shape, barycentric @ ends, exponents) @ to_weights)[:, count:]
            twisting = _linear(shape, barycentric @ ends) - barycentric @ _linear(shape, ends)
            shifts[rows] = curving @ self._offsets[cells[rows]] + twisting @ straight[rows]
        shifts = np.linalg.inv(bernstein(barycentric, degree)) @ shifts
        sizes = np.abs(straight).max(axis=(1, 2), keepdims=True)
        return self.first + simplices, np.where(np.abs(shifts) > 1e-11 * sizes, shifts, 0)

    @cached_property
    def _layout(self) -> _Layout:
        """The layout whose places lie nearest to the block's nodes, in the order of those."""
        shape, count = self.block.shape, self.block.corners.shape[1]
        nodes = self.block.nodes[:: 1 + len(self.block.nodes) // _SAMPLE]
        given, nodes = nodes[:, count:] >= 0, self.points[nodes] - self.points[nodes[:, :1]]
        nodes /= np.abs(nodes[:, :count]).max(axis=(1, 2), keepdims=True)
        further, fits = np.where(given[..., None], nodes[:, count:], 0), []
        for places, exponents, order in _layouts(shape, nodes.shape[1]):
            straight = _linear(shape, places[count:]) @ nodes[:, :count]
            costs = given.T @ (straight**2).sum(axis=2) + (further**2).sum(axis=(0, 2))[:, None]
            costs -= 2 * np.tensordot(further, straight, ([0, 2], [0, 2]))
            rows, columns = linear_sum_assignment(costs)
            at = np.append(np.arange(count), count + columns)
            fits.append((costs[rows, columns].sum(), _Layout(places[at], exponents[at], order)))
        if not fits:
            raise MeshError(
                f"rpinn does not read cells of the shape {shape} with {nodes.shape[1]} nodes. "
                "Export the mesh with cells of the first or the second order."
            )
        return min(fits, key=lambda fit: fit[0])[1]

    @cached_property
    def _offsets(self) -> Floats:
        """How far (m, further nodes, d) the nodes lie from their places in a straight cell."""
        corners, count = self.points[self.block.corners], self.block.corners.shape[1]
        further, first = self.block.nodes[:, count:], corners[:, :1]
        linear = _linear(self.block.shape, self._layout.places[count:])
        offsets = self.points[further] - first - linear @ (corners - first)
        # The squared size of the edge or face that holds each node, so that neighbours agree.
        a, b = corners_of(count - 1, 2).T
        sizes = ((corners[:, a] - corners[:, b]) ** 2).sum(axis=2) @ (linear[:, a] * linear[:, b]).T
        rounding = SINGLE_PRECISION * np.abs(corners).max()
        least = np.minimum(rounding**2, _MOST_ROUNDING**2 * sizes)
        counts = (further >= 0) & ((offsets**2).sum(axis=2) > least)
        return np.where(counts[..., None], offsets, 0)


def warp_of(mesh: Mesh, curves: list[Curves]) -> Warp | None:
    """Return the map of the curved cells, or None if all are straight.

    A coefficient belongs to an edge, a face or a cell, and all simplices around that share it. So
    the map is continuous, also where cells of unlike shape or order meet.
    """
    if not (curves := [cells for cells in curves if cells.is_curved.any()]):
        return None
    degree, d = max(cells.degree for cells in curves), mesh.dimension
    curved, shifts = map(
        np.concatenate, zip(*(c.shifts(mesh, degree) for c in curves), strict=True)
    )
    around = np.flatnonzero(np.isin(mesh.cells, mesh.cells[curved]).sum(axis=1) > 1)
    spread = np.array([np.arange(d + 1).repeat(row) for row in lattice(d, degree)])
    keys = row_labels(np.sort(mesh.cells[around][:, spread], axis=2).reshape(-1, degree))
    controls, keys = np.zeros((keys.max() + 1, d)), keys.reshape(len(around), -1)
    controls[keys[np.searchsorted(around, curved)]] = shifts
    bent = np.abs(controls).max(axis=1)[keys].max(axis=1) > 0
    warp = Warp(Mesh(mesh.vertices, mesh.cells), around[bent], controls[keys[bent]])
    _check_unfolded(warp)
    return warp


def _check_unfolded(warp: Warp) -> None:
    """Refuse a negative Jacobian. It may vanish, as in quarter-point cells at a crack's tip."""
    rows, points = warp.samples(warp.degree + 2)
    blocks = np.array_split(rows, 1 + points.size // 500_000)
    least = [determinants(warp.jacobians(some, points[some])).min(axis=1) for some in blocks]
    if len(folded := np.flatnonzero(np.concatenate(least) < -1e-3)):
        raise MeshError(
            f"the curved cell {near(points[folded[0]])} folds over itself ({len(folded)} such in "
            "all). Mesh finer there, or have the curved cells optimised (in Gmsh: "
            "Mesh.HighOrderOptimize = 2)."
        )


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


@cache
def _layouts(shape: str, count: int) -> list[_Layout]:
    """Return each layout of this many nodes, with the corners first."""
    corners = np.array(_CELLS[shape][0], float)
    return [
        _Layout(places, _exponents(shape, places, order), order)
        for order, further in _further_places(shape, corners, count)
        if len(places := np.vstack([corners, further])) == count
    ]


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
