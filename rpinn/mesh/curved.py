"""Simplices that are bent onto true surfaces: their map, and quadratures on them.

The map is x = sum l_i z_i + sum over edges l_a l_b bow(l_b - l_a) + sum over triangles of
l_a l_b l_c bulge (blending, after Szabo and Babuska). It is smooth, continuous from one simplex to
the next, and takes each wall onto its surface.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations
from math import factorial

import numpy as np
from numpy.polynomial import chebyshev, legendre

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.mesh.levels import Levels
from rpinn.mesh.simplex import determinants, measures

_TERMS = 14  # of a bow's Chebyshev series
_BLOCK = 200_000  # points mapped at once


def corners_of(k: int, count: int) -> Indices:
    """Each choice of `count` among a k-simplex's corners, as a row."""
    return np.array(list(combinations(range(k + 1), count)), np.int64).reshape(-1, count)


def bows_of(levels: Levels, on: Indices, ends: Floats, free: Floats) -> Floats:
    """The series (2 e + 1, terms, d) of edges (e, 2, d): forward, backward, and one of zeros."""
    s = chebyshev.chebpts1(_TERMS)
    chords = (np.column_stack([1 - s, 1 + s]) / 2 @ (ends / levels.scale)).reshape(
        -1, ends.shape[2]
    )
    arcs = levels.project(on.repeat(_TERMS, axis=0), chords, free.repeat(_TERMS, axis=0))[0]
    gaps = ((arcs - chords) * levels.scale).reshape(len(ends), _TERMS, ends.shape[2])
    series = np.linalg.inv(chebyshev.chebvander(s, _TERMS - 1)) @ (gaps * 4 / (1 - s**2)[:, None])
    backward = series * (-1.0) ** np.arange(_TERMS)[:, None]
    return np.concatenate([series, backward, np.zeros((1, *series.shape[1:]))])


@dataclass(frozen=True, eq=False)
class Curved:
    """corners: (m, k + 1, d). edges: (m, edges) rows of `bows`, or -1 where straight.

    triangles: (m, triangles) the curved level on which each lies, or -1. Only in three dimensions.
    surface: (m,) the same for the simplex itself, if it is a wall.
    """

    corners: Floats
    levels: Levels
    bows: Floats
    edges: Indices
    triangles: Indices
    surface: Indices

    def __getitem__(self, chosen: Mask | Indices) -> "Curved":
        names = "corners", "edges", "triangles", "surface"
        return replace(self, **{name: getattr(self, name)[chosen] for name in names})

    @cached_property
    def is_bent(self) -> Mask:
        return (self.edges >= 0).any(axis=1)

    def place(self, barycentric: Floats) -> Floats:
        """Points (m, q, d), from (q, k + 1) for all simplices alike, or from (m, q, k + 1)."""

        def of(rows: Indices) -> Floats:
            return barycentric if barycentric.ndim == 2 else barycentric[rows]

        k, scale = self.corners.shape[1] - 1, self.levels.scale
        points = self._bowed(barycentric)
        for own, on in zip(corners_of(k, 3), self.triangles.T, strict=False):
            if not len(rows := np.flatnonzero(on >= 0)):
                continue
            weights = of(rows)[..., own]
            foot = np.zeros_like(of(rows))
            foot[..., own] = weights + (1 - weights.sum(axis=-1, keepdims=True)) / 3
            start = self[rows]._bowed(foot) / scale
            levels = on[rows].repeat(start.shape[1])[:, None]
            end = self.levels.project(levels, start.reshape(-1, 3))[0].reshape(start.shape)
            share = weights.prod(axis=-1) / np.maximum(foot[..., own].prod(axis=-1), 1e-30)
            points[rows] += (end - start) * scale * share[..., None]
        return points

    def _bowed(self, barycentric: Floats) -> Floats:
        points = barycentric @ self.corners
        for (a, b), bow in zip(corners_of(self.corners.shape[1] - 1, 2), self.edges.T, strict=True):
            if len(rows := np.flatnonzero(bow >= 0)):
                own = barycentric if barycentric.ndim == 2 else barycentric[rows]
                terms = chebyshev.chebvander(own[..., b] - own[..., a], _TERMS - 1)
                points[rows] += (terms * (own[..., a] * own[..., b])[..., None]) @ self.bows[
                    bow[rows]
                ]
        return points

    def quadrature(self, order: int) -> tuple[Floats, Floats]:
        """Points (m, order^k, d) and weights. A cell's are negative where its map folds over."""
        m, k, d = len(self.corners), self.corners.shape[1] - 1, self.corners.shape[2]
        barycentric, shares = gauss_rule(k, order)
        points, weights = barycentric @ self.corners, measures(self.corners)[:, None] * shares
        bent = np.flatnonzero(self.is_bent)
        for rows in np.array_split(bent, 1 + m * len(shares) // _BLOCK) if len(bent) else ():
            straight, points[rows] = points[rows], self[rows].place(barycentric)
            before, after = (
                _tangents(p - straight[:, :1], k, order) for p in (straight, points[rows])
            )
            if k == d:
                weights[rows] *= determinants(after) / determinants(before)
            else:
                grams = [determinants(t @ t.swapaxes(-1, -2)) for t in (after, before)]
                weights[rows] *= np.sqrt(np.abs(grams[0] / grams[1]))
        return points, weights


@cache
def gauss_rule(k: int, order: int) -> tuple[Floats, Floats]:
    """Gauss points of a cube, collapsed onto a k-simplex: barycentric (q, k + 1), and shares."""
    nodes, weights = legendre.leggauss(order)
    grid = np.indices((order,) * k).reshape(k, order**k).T
    cube = (1 + nodes[grid]) / 2
    reach = np.column_stack([np.ones(len(cube)), cube.cumprod(axis=1), np.zeros(len(cube))])
    shares = (weights[grid] / 2 * cube ** np.arange(k)[::-1]).prod(axis=1) * factorial(k)
    return -np.diff(reach, axis=1), shares


def _tangents(points: Floats, k: int, order: int) -> Floats:
    """(m, q, k, d): the slopes, along the cube's sides, of the polynomial through these points."""
    nodes = legendre.leggauss(order)[0]
    slopes = legendre.legval(nodes, legendre.legder(np.eye(order))).T
    matrix = slopes @ np.linalg.inv(legendre.legvander(nodes, order - 1))
    along = [matrix @ points.reshape(len(points) * order**i, order, -1) for i in range(k)]
    return np.stack([tangent.reshape(points.shape) for tangent in along], axis=2)
