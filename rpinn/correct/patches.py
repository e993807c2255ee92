"""Quadrature points in some cells: where functions are evaluated, and integrals are taken.

Arrays over a patch are (T, n, q), for T instants and q points in each of n cells. An axis along
which nothing changes may have length 1, which saves most of the work on flat cells.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from math import factorial

import numpy as np

from rpinn.base import work
from rpinn.base.arrays import Floats, Indices
from rpinn.correct.cells import Cells, Chain, inverted
from rpinn.correct.elements import Element, Space
from rpinn.correct.polynomials import quadrature, reference_corners
from rpinn.mesh.simplex import corners_of, determinants
from rpinn.network.taylor import Axes

_POINTS = 12_000  # in a patch of the interior, to stay in cache
_FLOP, _PASS = 8e-11, 1.5e-9  # seconds for a multiplication in a matrix product, and in an array


@dataclass(frozen=True, eq=False)
class Patch:
    """A quadrature rule in n cells, or on one facet of each.

    reference (m, q, d): sets of points. choice (n,): the set of each cell, unless m is 1.
    shares (q,): the rule's weights, which add up to 1.
    faces (n,): on a wall, the corner of each cell that lies opposite it.
    measure (n, 1): what each cell's weights add up to, in place of its volume or its face's area.
    """

    geometry: Cells
    cells: Indices
    reference: Floats
    shares: Floats
    choice: Indices | None = None
    faces: Indices | None = None
    measure: Floats | None = None
    _cache: dict = field(default_factory=dict, repr=False)

    @property
    def coordinates(self) -> Floats:
        """The reference points (n or 1, q, d)."""
        return self.reference if self.choice is None else self.reference[self.choice]

    @property
    def points(self) -> Floats:
        return self.geometry.points(self.cells, self.coordinates)

    @cached_property
    def _map(self) -> tuple[Floats, Floats]:
        """The inverses of the Jacobians J, and the volumes |det J| / d!."""
        jacobians = self.geometry.jacobians(self.cells, self.coordinates)
        volumes = np.abs(determinants(jacobians)) / factorial(self.reference.shape[2])
        return inverted(jacobians), volumes

    @cached_property
    def _inward(self) -> Floats:
        """The gradient of the opposite corner's barycentric coordinate."""
        d = self.reference.shape[2]
        slopes = np.vstack([-np.ones(d), np.eye(d)])[self.faces]
        return np.einsum("nr,nqrd->nqd", slopes, self._map[0])

    @cached_property
    def heights(self) -> Floats:
        """The heights of the cells over the wall (n, q or 1)."""
        return 1 / np.linalg.norm(self._inward, axis=-1)

    @cached_property
    def normals(self) -> Floats:
        """The wall's unit normals (n, q or 1, d), which point out of the cells."""
        return -self._inward * self.heights[..., None]

    @cached_property
    def sizes(self) -> Floats:
        """The quadrature's weights (n, q or 1), but for the `shares`."""
        if self.measure is not None:
            return self.measure
        volumes = self._map[1]
        return volumes if self.faces is None else self.reference.shape[2] * volumes / self.heights

    @property
    def weights(self) -> Floats:
        return self.sizes * self.shares

    def values(self, space: Space, vectors: Floats, wanted: Iterable[Axes]) -> list[Floats]:
        """Return the wanted derivatives (T, n, q) of the functions with the dofs (T, size)."""
        local, in_reference, derivatives = space.local(vectors, self.cells), {}, []
        for axes in wanted:
            terms = []
            for along, factor in self._chain(axes).items():
                if along not in in_reference:
                    in_reference[along] = _times(local, self._table(space.element, along))
                terms.append(in_reference[along] * factor if axes else in_reference[along])
            derivatives.append(sum(terms[1:], terms[0]))
        self._spend(len(in_reference), local.size)
        return derivatives

    def loads(self, space: Space, densities: Mapping[Axes, Floats]) -> Floats:
        """Return the integrals (T, n, k) of the sum of densities[a] D^a v, for each shape v."""
        sums: dict[Axes, Floats] = {}
        for axes, density in densities.items():
            for along, factor in self._chain(axes).items():
                term = density * (factor * self.sizes)
                sums[along] = sums[along] + term if along in sums else term
        shape, total = (len(self.cells), len(self.shares)), np.zeros(())
        for along, density in sums.items():
            weighted = self._table(space.element, along, is_weighted=True)
            count = len(density) if density.ndim == 3 else 1
            integrals = _times(np.broadcast_to(density, (count, *shape)), weighted)
            total = total + integrals
            self._spend(1, integrals.size)
        return total if space.factors is None else total * space.factors[self.cells]

    def pairs(
        self, test: Space, other: "Patch", trial: Space, factors: Mapping[tuple[Axes, Axes], Floats]
    ) -> Floats:
        """Return the integrals (T, n, k, k) of the sum of factors[a, b] D^a v D^b u.

        The test functions v are on this patch, and the trial functions u on the `other`.
        """
        sums: dict[tuple[Axes, Axes], Floats] = {}
        for (left, right), factor in factors.items():
            for a, first in self._chain(left).items():
                weighted = factor * (first * self.sizes)
                for b, second in other._chain(right).items():
                    sums[a, b] = sums.get((a, b), 0) + weighted * second
        shape = np.broadcast_shapes((1, len(self.cells), 1), *map(np.shape, sums.values()))
        sizes, total = (test.dofs.shape[1], trial.dofs.shape[1]), np.zeros(())
        if self.choice is None and other is self:  # one table serves all cells
            rule = self.reference.tobytes(), self.shares.tobytes()
            table = _products(test.element, trial.element, tuple(sums), rule, shape[2] == 1)
            stacked = np.concatenate([np.broadcast_to(s, shape) for s in sums.values()], axis=2)
            total = _times(stacked, table[None]).reshape(*shape[:2], *sizes)
            work.spend(5e-5 + _FLOP * stacked.size * table.shape[1] + _PASS * total.size)
        else:
            for a in dict.fromkeys(a for a, _ in sums):
                mixed = sum(
                    np.atleast_2d(factor)[..., None, :] * other._table(trial.element, b)
                    for (left, b), factor in sums.items()
                    if left == a
                )
                total = total + (mixed @ self._table(test.element, a, True)).swapaxes(-1, -2)
            total = np.broadcast_to(total, (*shape[:2], *sizes))
            work.spend(5e-5 + len(sums) * _PASS * total.size / sizes[0] * len(self.shares))
        if test.factors is not None:
            total = total * test.factors[self.cells, :, None]
        return total if trial.factors is None else total * trial.factors[other.cells, None]

    def _chain(self, axes: Axes) -> Chain:
        if not axes:
            return {(): np.ones(())}
        if axes not in self._cache:
            inverses = self._map[0]
            self._cache[axes] = self.geometry.chain(self.cells, self.coordinates, inverses, axes)
        return self._cache[axes]

    def _table(self, element: Element, axes: Axes, is_weighted: bool = False) -> Floats:
        """Return the shapes' derivatives (n or 1, k, q); if times the `shares`, (n or 1, q, k)."""
        if (key := (element, axes, is_weighted)) not in self._cache:
            table = element.table(self.reference, axes)
            table = table * self.shares[:, None] if is_weighted else table.swapaxes(1, 2).copy()
            self._cache[key] = table
        return self._cache[key] if self.choice is None else self._cache[key][self.choice]

    def _spend(self, products: int, coefficients: int) -> None:
        points = len(self.shares)
        flop = _FLOP if self.choice is None else 10 * _FLOP
        work.spend(products * (8e-6 + coefficients * points * flop + 3 * _PASS * coefficients))


def _times(rows: Floats, tables: Floats) -> Floats:
    """Return the product of each row (T, n, a) with its cell's table (n or 1, a, b)."""
    if len(tables) > 1:
        return (rows.swapaxes(0, 1) @ tables).swapaxes(0, 1)
    return (rows.reshape(-1, rows.shape[2]) @ tables[0]).reshape(*rows.shape[:2], -1)


@cache
def _products(
    test: Element,
    trial: Element,
    pairs: tuple[tuple[Axes, Axes], ...],
    rule: tuple[bytes, bytes],
    is_summed: bool,
) -> Floats:
    """Return the weighted products (pairs x points, k x k) of shapes, or their sums over points."""
    shares = np.frombuffer(rule[1])
    points = np.frombuffer(rule[0]).reshape(len(shares), test.d)
    rows = "kl" if is_summed else "qkl"
    tables = [
        np.einsum(f"q,qk,ql->{rows}", shares, test.table(points, a), trial.table(points, b))
        for a, b in pairs
    ]
    return np.reshape(tables, (-1, len(test.coefficients) * len(trial.coefficients)))


def interior(geometry: Cells, count: int, cells: Indices | None = None) -> list[Patch]:
    """Return patches with count^d points in each of these cells, the flat apart from the bent."""
    cells = np.arange(len(geometry.rank)) if cells is None else cells
    points, shares = quadrature(geometry.mesh.dimension, count)
    return [
        Patch(geometry, part, points[None], shares)
        for group in (cells[geometry.rank[cells] < 0], cells[geometry.rank[cells] >= 0])
        if len(group)
        for part in np.array_split(group, 1 + len(group) * len(shares) // _POINTS)
    ]


def on_faces(geometry: Cells, cells: Indices, faces: Indices, rule: tuple[Floats, Floats]) -> Patch:
    """Return the patch with this rule on the facet opposite one corner of each cell."""
    d, (points, shares) = geometry.mesh.dimension, rule
    corners = reference_corners(d)[corners_of(d, d)[::-1]]
    reference = corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1])
    return Patch(geometry, cells, reference, shares, faces, faces)


def at_points(geometry: Cells, cells: Indices, reference: Floats, weights: Floats) -> Patch:
    """Return the patch of single points (n, d), with these weights (n,)."""
    choice = np.arange(len(cells))
    return Patch(geometry, cells, reference[:, None], np.ones(1), choice, None, weights[:, None])
