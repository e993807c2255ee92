"""Interpolation of values at scattered points, with its derivatives.

Linear: on the Delaunay triangulation. Cubic: a partition of unity, sum w_p s_p / sum w_p, where
s_p interpolates the rows nearest to the patch p by r^3 and a cubic polynomial, and the bump w_p
vanishes before any other row. So a point costs the same however many rows there are.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from itertools import product
from math import comb, factorial, perm, prod
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.spatial import Delaunay, KDTree

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.mesh.simplex import barycentric_gradients
from rpinn.problem.tables.lookup import Lookup

Orders: TypeAlias = tuple[int, ...]

_ROWS_OF_A_PATCH = {2: 40, 3: 70, 4: 120}
_OVERLAP = 1.25  # a patch's radius over that of its cell
_BLOCK = 2048  # points at once
_PATCHES_AT_ONCE = 64
# Keeps a patch solvable whose rows lie on one line, or nearly coincide.
_RIDGE = 1e-13
# A point is covered if a row is no farther from it than that row's neighbour of this rank.
_NEIGHBOUR = 24


class _Patches(NamedTuple):
    """The patches of one radius: `rows` (m, k), and `weights` (m, k + monomials) or NaN as yet."""

    centres: KDTree
    radius: float
    rows: Indices
    weights: Floats


class Scattered(Lookup):
    """Its rows lie at `arrays["points"]`. They cover the gap that rows drawn at random leave."""

    def __init__(self, arrays: Mapping[str, Floats], degree: int, held: tuple[bool, ...]) -> None:
        super().__init__(arrays, degree, held)
        self.points = points = arrays["points"]
        self.spans = np.column_stack([points.min(axis=0), points.max(axis=0)])
        self._extent = np.ptp(self.spans, axis=1)
        gap = self._extent * min(0.1, 2 / len(points) ** (1 / len(held)))
        self.bounds = self.spans + np.outer(gap, [-1, 1])

    def is_near_rows(self, points: Floats) -> Mask:
        """Tell whether each point is among the rows, or about as near as they are apart."""
        unit, tree = self._to_unit(points), self._tree
        distance, nearest = tree.query(unit)
        near = distance <= tree.query(tree.data[nearest], [min(_NEIGHBOUR, tree.n)])[0][:, 0]
        if not near.all():
            near[~near] = self._triangulation.find_simplex(unit[~near]) >= 0
        return near

    def _interpolated(self, orders: Orders, points: Floats) -> Floats:
        unit, result = self._to_unit(points), np.full(len(points), np.nan)
        todo = np.flatnonzero(np.isfinite(unit).all(axis=1))
        if self.degree == 1:
            cells = self._triangulation.find_simplex(unit[todo])
            inside, todo = todo[cells >= 0], todo[cells < 0]
            result[inside] = self._linear(orders, unit[inside], cells[cells >= 0])
        for start in range(0, len(todo), _BLOCK):
            block = todo[start : start + _BLOCK]
            result[block] = self._blended(orders, unit[block])
        return result / np.prod(self._extent**orders)

    def _to_unit(self, points: Floats) -> Floats:
        return (points - self.spans[:, 0]) / self._extent

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._to_unit(self.points), balanced_tree=False)

    @cached_property
    def _triangulation(self) -> Delaunay:
        return Delaunay(self._to_unit(self.points))

    def _linear(self, orders: Orders, unit: Floats, cells: Indices) -> Floats:
        rows = self._triangulation.simplices[cells]
        corners, values = self._triangulation.points[rows], self.values[rows]
        gradient = np.einsum("ni,nid->nd", values, barycentric_gradients(corners))
        if not any(orders):
            return values[:, 0] + (gradient * (unit - corners[:, 0])).sum(axis=1)
        return gradient[:, orders.index(1)] if sum(orders) == 1 else np.zeros(len(unit))

    @cached_property
    def _monomials(self) -> list[Orders]:
        count, d = self.points.shape
        degree = max(k for k in (1, 2, 3) if k == 1 or 2 * comb(d + k, k) <= count)
        return [powers for powers in _up_to((degree,) * d) if sum(powers) <= degree]

    @cached_property
    def _levels(self) -> list[_Patches]:
        """Halve cells until the ball about each holds no more rows than a patch takes."""
        count, d = self.points.shape
        size = count if count <= 3 * _ROWS_OF_A_PATCH[d] else _ROWS_OF_A_PATCH[d]
        centres, half = np.full((1, d), 0.5), np.ptp(self._to_unit(self.bounds.T), axis=0)[0] / 2
        levels = []
        while len(centres):
            radius = _OVERLAP * half * d**0.5
            distances, rows = self._tree.query(centres, size + 1)
            if (fits := distances[:, -1] >= radius).any():
                weights = np.full((fits.sum(), size + len(self._monomials)), np.nan)
                levels.append(_Patches(KDTree(centres[fits]), radius, rows[fits, :-1], weights))
            half /= 2
            centres = centres[~fits, None] + np.array(list(product((-half, half), repeat=d)))
            centres = centres.reshape(-1, d)
        return levels

    def _blended(self, orders: Orders, unit: Floats) -> Floats:
        """Return a derivative of f, by Leibniz's rule on both sides of f sum w = sum w s."""
        lower, tree = list(_up_to(orders)), KDTree(unit)
        total = {a: np.zeros(len(unit)) for a in lower}
        weight = {a: np.zeros(len(unit)) for a in lower}
        for level in self._levels:
            pairs = tree.sparse_distance_matrix(level.centres, level.radius, output_type="ndarray")
            pairs = np.sort(pairs, order=["i", "j"])  # so that a sum does not depend on the block
            point, patch = pairs["i"], pairs["j"]
            self._fit(level, np.unique(patch))
            offsets = (unit[point] - level.centres.data[patch]) / level.radius
            bumps = {a: _radial(_bump, offsets, a) / level.radius ** sum(a) for a in lower}
            bases = {a: self._basis(level, patch, unit[point, None], a)[:, 0] for a in lower}
            local = {a: (basis * level.weights[patch]).sum(axis=1) for a, basis in bases.items()}
            for a in lower:
                weight[a] += np.bincount(point, bumps[a], len(unit))
                total[a] += np.bincount(point, _leibniz(a, local, bumps), len(unit))
        result: dict[Orders, Floats] = {}
        for a in lower:
            result[a] = (total[a] - _leibniz(a, result, weight)) / weight[lower[0]]
        return result[orders]

    def _basis(self, level: _Patches, patches: Indices, at: Floats, orders: Orders) -> Floats:
        """Return a derivative (m, n, functions) of each patch's basis at its points (m, n, d)."""
        centres = level.centres.data[patches, None]
        rows = self._tree.data[level.rows[patches]] - centres
        reach = np.linalg.norm(rows[:, -1:], axis=2, keepdims=True)
        rows, at = rows / reach, (at - centres) / reach
        columns = np.split(at, len(orders), axis=2)
        monomials = [prod(map(_power, columns, powers, orders)) for powers in self._monomials]
        kernels = _radial(_cube, at[:, :, None] - rows[:, None], orders)
        return np.concatenate([kernels, *monomials], axis=2) / reach ** sum(orders)

    def _fit(self, level: _Patches, patches: Indices) -> None:
        patches, size = patches[np.isnan(level.weights[patches, 0])], level.rows.shape[1]
        ridge = np.diag([_RIDGE] * size + [0] + [-_RIDGE] * (len(self._monomials) - 1))
        for start in range(0, len(patches), _PATCHES_AT_ONCE):
            some = patches[start : start + _PATCHES_AT_ONCE]
            rows, system = level.rows[some], np.tile(ridge, (len(some), 1, 1))
            basis = self._basis(level, some, self._tree.data[rows], self._monomials[0])
            system[:, :size] += basis
            system[:, size:, :size] = basis[:, :, size:].transpose(0, 2, 1)
            values = np.pad(self.values[rows], [(0, 0), (0, len(self._monomials))])
            level.weights[some] = np.linalg.solve(system, values[..., None])[..., 0]


def _up_to(orders: Orders) -> Iterator[Orders]:
    return product(*(range(order + 1) for order in orders))


def _leibniz(orders: Orders, f: dict[Orders, Floats], g: dict[Orders, Floats]) -> Floats:
    """Return a derivative of f g, less the terms for which `f` has no entry."""
    terms = (
        prod(map(comb, orders, a)) * f[a] * g[tuple(np.subtract(orders, a))]
        for a in _up_to(orders)
        if a in f
    )
    return sum(terms, np.zeros_like(g[orders]))


def _radial(profile: Callable[[Floats, int], Floats], x: Floats, orders: Orders) -> Floats:
    """Return a derivative of f(|x|^2), from the derivatives profile(s, k) of f."""
    s = np.einsum("...d,...d->...", x, x)
    result = np.zeros_like(s)
    for pairs in _up_to(tuple(order // 2 for order in orders)):
        factors = (
            perm(a, 2 * k) / factorial(k) * (2 * x[..., i]) ** (a - 2 * k)
            for i, (a, k) in enumerate(zip(orders, pairs, strict=True))
            if a
        )
        result += prod(factors) * profile(s, sum(orders) - sum(pairs))
    return result


def _cube(s: Floats, order: int) -> Floats:
    s = np.maximum(s, 1e-40)
    return prod(1.5 - k for k in range(order)) * np.sqrt(s) * s ** (1 - order)


def _bump(s: Floats, order: int) -> Floats:
    return (-1) ** order * _power(1 - s, 4, order)


def _power(x: Floats, power: int, order: int) -> Floats:
    return perm(power, order) * x ** max(power - order, 0)
