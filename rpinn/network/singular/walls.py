"""The flat facets of the boundary and the interfaces, the surfaces they form, and their ridges."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, combinations_with_replacement

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.mesh.simplex import components, row_labels, rows_by_value, unit_vectors
from rpinn.network.features import Level
from rpinn.network.linearisation import Linearisation, in_time
from rpinn.problem.breakpoints import breakpoints_of
from rpinn.problem.definition import Problem, Term
from rpinn.problem.language.variables import Where

FREE = -1  # the term of a facet that has no condition
# A polygon stands for a curve if it turns by less than this. A lone kink counts from far less.
_SHARP, _KINK = np.radians(35), np.radians(3)
_ROUNDING = 1e-9  # of the domain's sides
_FIT = 1e-4  # of a surface's size: mesh files round their coordinates


@dataclass(frozen=True, eq=False)
class Walls:
    """corners (m, d, d) and normals (m, d), in up to three coordinates of space; terms (m,).

    is_cut: (m, d) the corners, in a plane, at which a test within the facet's condition changes.
    """

    linear: Linearisation
    corners: Floats
    normals: Floats
    terms: Indices
    is_cut: Mask

    @classmethod
    def of(cls, linear: Linearisation) -> "Walls":
        problem, d, parts = linear.problem, linear.problem.domain.space_dimension, []
        none = np.empty((0, d, d)), np.empty((0, d)), np.empty(0, int), np.empty((0, d), bool)
        free = Term("conditions", "free", (), problem.free_boundary)
        for number, term in [*enumerate(problem.terms), (FREE, free)]:
            if (region := term.region) and d <= 3 and region.corners.shape[1:] == (d, d):
                marks = changes(problem, term) if d == 2 else ()
                region = replace(region, curved=None).split(marks)
                is_cut = np.zeros(region.normals.shape, bool)
                for axis, places in enumerate(marks):
                    gaps = np.abs(region.corners[..., axis, None] - places)
                    is_cut |= (gaps < _ROUNDING * problem.domain.extent[axis]).any(axis=2)
                parts.append((region.corners, region.normals, np.full(len(is_cut), number), is_cut))
        return cls(linear, *map(np.concatenate, zip(none, *parts, strict=True)))

    @property
    def extent(self) -> Floats:
        return self.linear.problem.domain.extent[: self.corners.shape[1]]

    def _labels(self, points: Floats) -> Indices:
        """Return equal numbers for equal points (..., d)."""
        d = len(self.extent)
        unit = (points.reshape(-1, d) - self.linear.problem.domain.lower[:d]) / self.extent
        return row_labels(np.round(unit / _ROUNDING).astype(np.int64)).reshape(points.shape[:-1])

    @cached_property
    def ridges(self) -> tuple[Indices, Floats, Mask]:
        """Each facet's ridges by number (m, d), their corners, and which of them are sharp.

        A facet's k-th ridge lacks its k-th corner from the end.
        """
        d = len(self.extent)
        sides = list(combinations(range(d), d - 1))
        ends = np.sort(self._labels(self.corners)[:, sides], axis=2)
        ridges = row_labels(ends.reshape(-1, d - 1))
        order, counts = np.argsort(ridges, kind="stable"), np.bincount(ridges)
        first, last = order[np.cumsum(counts) - counts], order[np.cumsum(counts) - 1]
        cosines = np.sum(self.normals[first // d] * self.normals[last // d], axis=1)
        turn, ridges = np.arccos(cosines.clip(-1, 1)), ridges.reshape(-1, d)
        sharp = (counts != 2) | (self.terms[first // d] != self.terms[last // d]) | (turn > _SHARP)
        if d == 2:
            beside = np.zeros(len(turn))
            np.maximum.at(beside, ridges, np.where(sharp, 0, turn)[ridges[:, ::-1]])
            sharp |= (turn > _KINK) & (turn > 4 * beside)
        return ridges, self.corners[:, sides].reshape(-1, d - 1, d)[first], sharp

    def tips(self) -> Iterator[tuple[int, Floats]]:
        """Yield a ridge of each corner, or of each straight edge with that edge's two ends (2, 3).

        An edge runs up to where others meet it. Curved edges are left out.
        """
        ridges, corners, sharp = self.ridges
        if len(self.extent) == 2 or not sharp.any():
            for ridge in np.union1d(np.flatnonzero(sharp), ridges[self.is_cut]):
                yield ridge, np.empty((0, 2))
            return
        edges, numbers = corners[sharp], np.arange(sharp.sum())[:, None]
        along, ends = unit_vectors(edges[:, 1] - edges[:, 0]), self._labels(edges)
        # At an end that only two edges share, the other's number is their sum less one's own.
        is_pair = np.bincount(ends.ravel())[ends] == 2
        sums = np.bincount(ends.ravel(), np.repeat(numbers, 2)).astype(np.int64)
        cosines = np.abs(np.einsum("kd,ked->ke", along, along[is_pair * (sums[ends] - numbers)]))
        for run in _connected(ends, is_pair & (cosines > np.cos(_SHARP))):
            points = edges[run].reshape(-1, 3)
            places = points @ np.linalg.svd(along[run[:1]])[2].T
            if np.ptp(places[:, 1:], axis=0).max() < _FIT * np.ptp(places[:, 0]):
                outermost = points[np.argsort(places[:, 0])[[0, -1]]]
                yield np.flatnonzero(sharp)[run[len(run) // 3]], outermost

    def bodies(self) -> list[Indices]:
        """Return each set of facets that hang together."""
        return _connected(self.ridges[0], np.ones(self.normals.shape, bool))

    @cached_property
    def surfaces(self) -> list[tuple[int, Level, Floats, Floats]]:
        """Each plane or quadric within one term: the term, its level, a point and its normal."""
        d, surfaces = len(self.extent), []
        patches = list(np.arange(len(self.terms))[:, None])
        if d > 1 and patches:
            patches = _connected(self.ridges[0], ~self.ridges[2][self.ridges[0]])
        for facets in patches:
            facet, weights = facets[len(facets) // 3], 0.618 ** np.arange(d)
            point, term = weights @ self.corners[facet] / weights.sum(), int(self.terms[facet])
            (point,), (normal,) = self.on_wall(term, point[None], self.normals[facet])
            vertices = np.unique(self.corners[facets].reshape(-1, d), axis=0)
            if level := _quadric(vertices, point, normal):
                surfaces.append((term, level, point, normal))
        return surfaces

    def on_wall(self, term: int, points: Floats, normal: Floats) -> tuple[Floats, Floats]:
        """Move points from a facet with this normal onto the true surface, and give its normals."""
        region = self.linear.problem.terms[term].region
        if term == FREE or region is None or region.is_flat:
            return points, np.tile(normal, (len(points), 1))
        return region.project(points)

    def material_at(self, points: Floats) -> Indices:
        """Return the material at points of space, or -1 outside the domain."""
        domain, points = self.linear.problem.domain, in_time(self.linear.problem, points)
        return np.where(domain.contains(points, 0), domain.material_of(points), -1)


def changes(problem: Problem, term: Term) -> tuple[Floats, ...]:
    """Return, for each coordinate of space, the places where a test within the term changes."""
    tests = [Where(where.args[0], 1, 0) for where in sp.Tuple(*term.residuals).atoms(Where)]
    return breakpoints_of(problem, tests)[: problem.domain.space_dimension]


def _connected(ridges: Indices, joins: Mask) -> list[Indices]:
    """Return each set of simplices that reach each other across the ridges (m, k) that join."""
    m, (simplex, side) = len(ridges), np.nonzero(joins)
    labels = components(np.c_[simplex, m + ridges[simplex, side]], m + ridges.max() + 1)
    return [members for _, members in rows_by_value(labels[:m])]


def _quadric(points: Floats, origin: Floats, normal: Floats) -> Level | None:
    """Return the plane or quadric through the points whose slope at the origin is the normal."""
    offsets, d = points - origin, len(origin)
    size = np.abs(offsets).max()
    if np.abs(offsets @ normal).max() <= _FIT * size:
        return Level(0.0, origin.tolist(), normal.tolist())
    rows, columns = np.array(list(combinations_with_replacement(range(d), 2))).T
    y = offsets / size
    monomials = np.column_stack([np.ones(len(y)), y, y[:, rows] * y[:, columns]])
    best = np.linalg.eigh(monomials.T @ monomials)[1][:, 0]
    slope = best[1 : d + 1] @ normal
    if len(y) < len(best) or not np.abs(monomials @ best).max() < _FIT * abs(slope):
        return None
    best, curvature = best / slope, np.zeros((d, d))
    curvature[rows, columns] = best[d + 1 :] / (2 * size)
    curvature = (curvature + curvature.T).tolist()
    return Level(float(best[0] * size), origin.tolist(), best[1 : d + 1].tolist(), curvature)
