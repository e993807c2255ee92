"""The flat facets of the boundary and the interfaces, and the ridges along which they meet."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.mesh.simplex import row_labels
from rpinn.problem.definition import Problem
from rpinn.problem.evaluate import evaluate
from rpinn.problem.variables import Where

FREE = -1  # the term of a facet that has no condition
# A polygon stands for a curve if it turns by less than this. A lone kink counts from far less.
_SHARP, _KINK = np.radians(35), np.radians(3)
_ROUNDING = 1e-9  # of the domain's sides
_PROBES = 4096  # along a condition's place, for its jumps


@dataclass(frozen=True, eq=False)
class Walls:
    """corners (m, d, d) and normals (m, d), in d coordinates of space; terms (m,) by number."""

    problem: Problem
    corners: Floats
    normals: Floats
    terms: Indices

    @classmethod
    def of(cls, problem: Problem) -> "Walls":
        d = problem.domain.space_dimension
        regions = {n: term.region for n, term in enumerate(problem.terms)}
        regions[FREE] = problem.free_boundary
        own = {n: r for n, r in regions.items() if r and r.corners.shape[1:] == (d, d)}
        return cls(
            problem,
            np.concatenate([np.empty((0, d, d)), *(r.corners for r in own.values())]),
            np.concatenate([np.empty((0, d)), *(r.normals for r in own.values())]),
            np.repeat(np.array(list(own), np.int64), [len(r.corners) for r in own.values()]),
        )

    @property
    def extent(self) -> Floats:
        return self.problem.domain.extent[: self.corners.shape[1]]

    def _labels(self, points: Floats) -> Indices:
        """Equal numbers for equal points (..., d)."""
        d = len(self.extent)
        unit = (points.reshape(-1, d) - self.problem.domain.lower[:d]) / self.extent
        return row_labels(np.round(unit / _ROUNDING).astype(np.int64)).reshape(points.shape[:-1])

    @cached_property
    def _ridges(self) -> tuple[Indices, Floats, Mask]:
        """Each facet's ridges by number (m, d), their corners, and which of them are sharp."""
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

    def patches(self) -> list[Indices]:
        """The facets of each smooth surface that lies within one term."""
        if len(self.extent) == 1:
            return list(np.arange(len(self.terms))[:, None])
        from scipy import sparse

        ridges, _, sharp = self._ridges
        facet, side = np.nonzero(~sharp[ridges])
        shape = len(ridges), len(sharp)
        joined = sparse.csr_array((np.ones(len(facet)), (facet, ridges[facet, side])), shape)
        count, labels = sparse.csgraph.connected_components(joined @ joined.T)
        return [np.flatnonzero(labels == label) for label in range(count)]

    def tips(self) -> list[tuple[Floats, Floats]]:
        """Where a solution may be singular: a point, and two unit vectors (2, d) of a plane.

        In three coordinates the point is on a straight edge, and the plane is across it.
        """
        _, corners, sharp = self._ridges
        if len(self.extent) == 2:
            places = [self.problem.terms[n] for n in np.unique(self.terms[self.terms != FREE])]
            found = [jumps(self.problem, t.residuals, t.region.corners) for t in places if t.region]
            points = np.concatenate([corners[sharp, 0], *found])
            distinct = np.unique(self._labels(points), return_index=True)[1]
            return [(point, np.eye(2)) for point in points[distinct]]
        return [
            (start + 0.382 * (end - start), np.linalg.svd((end - start)[None])[2][1:])
            for start, end in self._straight(corners[sharp])
        ]

    def _straight(self, edges: Floats) -> list[Floats]:
        """One of the edges (k, 2, 3) on each straight line. The pieces of a curve are left out."""
        if not len(edges):
            return []
        ends, along = self._labels(edges), edges[:, 1] - edges[:, 0]
        along /= np.linalg.norm(along, axis=1, keepdims=True)
        lines: list[int] = []
        for number, edge in enumerate(edges):
            cosines = np.abs(along[np.isin(ends, ends[number]).any(axis=1)] @ along[number])
            if ((cosines > np.cos(_SHARP)) & (cosines < 1 - _ROUNDING)).any():
                continue
            apart = np.cross(edges[lines] - edge[0], along[number])
            if not (np.abs(apart).max(axis=(1, 2)) < 1e-6 * self.extent.max()).any():
                lines.append(number)
        return list(edges[lines])


def jumps(problem: Problem, residuals: tuple[sp.Expr, ...], segments: Floats) -> Floats:
    """The points (k, d) of segments (m, 2, d) at which a test of space in the residuals changes."""
    space = [problem.variables.coordinate(axis) for axis in problem.variables.space]
    tests = {where.args[0] for residual in residuals for where in residual.atoms(Where)}
    tests = {test for test in tests if test.free_symbols <= set(space)}
    found = [np.empty((0, len(space)))]
    shares = np.linspace(0, 1, 2 + _PROBES // len(segments))[:, None, None]
    for test in sorted(tests, key=sp.default_sort_key):

        def holds(points: Floats, test: sp.Expr = test) -> Mask:
            return evaluate([test], dict(zip(space, points.T, strict=True)))[0].T > 0

        points = segments[:, 0] + shares * (segments[:, 1] - segments[:, 0])
        changes = np.diff(holds(points), axis=0)
        low, high = points[:-1][changes], points[1:][changes]
        begins = holds(low)
        for _ in range(48 * bool(len(low))):
            same = (holds(middle := (low + high) / 2) == begins)[:, None]
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        found.append(low)
    return np.concatenate(found)


def material_at(problem: Problem, points: Floats) -> Indices:
    """The material at points of space, or -1 outside the domain."""
    points = in_time(problem, points)
    materials = problem.materials.of(points) if problem.materials else 0
    return np.where(problem.domain.contains(points, 0), materials, -1)


def in_time(problem: Problem, points: Floats) -> Floats:
    """Points of space (n, d) at a time of no special kind, if the problem has time."""
    domain = problem.domain
    time = (domain.lower + 0.382 * domain.extent)[points.shape[1] :]
    return np.hstack([points, np.tile(time, (len(points), 1))])


def on_wall(problem: Problem, term: int, points: Floats, normal: Floats) -> tuple[Floats, Floats]:
    """Points moved from a flat facet with this normal onto the true surface, and their normals."""
    region = problem.terms[term].region
    if term == FREE or region is None or region.is_flat:
        return points, np.tile(normal, (len(points), 1))
    return region.project(points)
