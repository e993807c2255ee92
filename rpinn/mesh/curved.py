"""Simplices that are bent onto true surfaces: their map, and quadratures on them.

The map is x = sum l_i z_i + sum over edges l_a l_b bow(l_b - l_a) + sum over triangles of
l_a l_b l_c bulge (blending, after Szabo and Babuska). It is smooth, continuous from one simplex to
the next, and takes each wall onto its surface. A mesh file's curved cells then add their warp.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import factorial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.mesh.levels import Levels
from rpinn.mesh.simplex import corners_of, determinants, measures, unit_vectors

_TERMS = 14  # of a bow's Chebyshev series
_STEP = 1e-4  # of the central differences that give the map's slopes
_BLOCK = 200_000  # points mapped at once


def bows_of(levels: Levels, on: Indices, ends: Floats, free: Floats) -> Floats:
    """Return the bows (e, terms, d) that take edges (e, 2, d) onto their levels `on` (e, k).

    free (e, d, d): projects onto the directions in which each edge may bend.
    """
    s, d = chebyshev.chebpts1(_TERMS), ends.shape[2]
    chords = (np.column_stack([1 - s, 1 + s]) / 2 @ (ends / levels.scale)).reshape(-1, d)
    arcs = levels.project(on.repeat(_TERMS, axis=0), chords, free.repeat(_TERMS, axis=0))[0]
    gaps = ((arcs - chords) * levels.scale).reshape(len(ends), _TERMS, d)
    return np.linalg.inv(chebyshev.chebvander(s, _TERMS - 1)) @ (gaps * 4 / (1 - s**2)[:, None])


@dataclass(frozen=True, eq=False)
class Curved:
    """Simplices with these straight corners (m, k + 1, d), as they truly lie.

    edges: (m, edges) rows of `bows`, or -1 where straight. ways: 1 along a bow, -1 against it.
    triangles: (m, triangles) the curved level on which each lies, or -1. Only in three dimensions.
    surface: (m,) the same for the simplex itself, if it is a wall.
    warped: (m,) the row of the levels' warp that bends each, or -1.
    """

    corners: Floats
    levels: Levels
    bows: Floats
    edges: Indices
    ways: Indices
    triangles: Indices
    surface: Indices
    warped: Indices

    def __getitem__(self, chosen: Mask | Indices) -> "Curved":
        names = "corners", "edges", "ways", "triangles", "surface", "warped"
        return replace(self, **{name: getattr(self, name)[chosen] for name in names})

    @cached_property
    def is_bowed(self) -> Mask:
        """Which simplices follow a curved level."""
        return self.edges.max(axis=1, initial=-1) >= 0

    @cached_property
    def is_bent(self) -> Mask:
        return self.is_bowed | (self.warped >= 0)

    @property
    def centres(self) -> Floats:
        k = self.corners.shape[1]
        return self.place(np.full((1, k), 1 / k))[:, 0]

    def place(self, barycentric: Floats) -> Floats:
        """Return points (m, q, d), from (q, k + 1) for all simplices, or from (m, q, k + 1)."""
        points, warp = self.unwarped(barycentric), self.levels.warp
        return points + warp.shift(self.warped, points) if warp else points

    def unwarped(self, barycentric: Floats) -> Floats:
        """Return the same points as they lie among a mesh file's straight cells."""
        first = self.corners[:, :1]  # far from the origin, a sum that is not quite 1 would tell
        return first + barycentric @ (self.corners - first) + self._shift(barycentric)

    def settle(self, simplex: Indices, points: Floats, normals: Floats) -> tuple[Floats, Floats]:
        """Move nearby points onto these simplices, and turn their flat normals into the true."""
        points, normals = self.levels.settle(self.surface[simplex], points, normals)
        if warp := self.levels.warp:
            on_warp = ((self.warped >= 0) & (self.surface < 0))[simplex] & normals.any(axis=1)
            simplex, flat = simplex[on_warp], normals[on_warp]
            straight = warp.inverse(points[on_warp], self.warped[simplex])
            straight -= flat * np.vecdot(straight - self.corners[simplex, 0], flat)[:, None]
            points[on_warp], jacobians = warp.at(self.warped[simplex], straight)
            normals[on_warp] = unit_vectors((flat[:, None] @ np.linalg.pinv(jacobians))[:, 0])
        return points, normals

    def _shift(self, barycentric: Floats) -> Floats:
        """Return the sum of the edges' bows and the triangles' bulges."""
        k, scale = self.corners.shape[1] - 1, self.levels.scale
        shift = self._bowing(barycentric)
        for triangle, on in zip(corners_of(k, 3), self.triangles.T, strict=False):
            if not len(rows := np.flatnonzero(on >= 0)):
                continue
            weights = _rows(barycentric, rows)[..., triangle]
            foot = np.zeros((*weights.shape[:-1], k + 1))
            foot[..., triangle] = weights + (1 - weights.sum(axis=-1, keepdims=True)) / 3
            start = (foot @ self.corners[rows] + self[rows]._bowing(foot)) / scale
            levels = on[rows].repeat(start.shape[1])[:, None]
            end = self.levels.project(levels, start.reshape(-1, 3))[0].reshape(start.shape)
            share = weights.prod(axis=-1) / np.maximum(foot[..., triangle].prod(axis=-1), 1e-30)
            share = share.clip(0, 1)  # on an edge it is rounding over rounding
            shift[rows] += (end - start) * scale * share[..., None]
        return shift

    def _bowing(self, barycentric: Floats) -> Floats:
        m, corners, d = self.corners.shape
        shift = np.zeros((m, barycentric.shape[-2], d))
        for edge, (a, b) in enumerate(corners_of(corners - 1, 2)):
            if len(rows := np.flatnonzero(self.edges[:, edge] >= 0)):
                start, end = (_rows(barycentric, rows)[..., corner] for corner in (a, b))
                terms = chebyshev.chebvander(end - start, _TERMS - 1) * (start * end)[..., None]
                signs = self.ways[rows, edge, None, None] ** np.arange(_TERMS)[:, None]
                shift[rows] += terms @ (signs * self.bows[self.edges[rows, edge]])
        return shift

    def quadrature(self, rule: "Rule") -> tuple[Floats, Floats]:
        """Return points (m, q, d) and weights (m, q). A cell's are negative where it folds over."""
        barycentric, k = rule.barycentric, self.corners.shape[1] - 1
        points, weights = rule.on(self.corners)
        steps = _STEP * np.minimum(rule.cube, 1 - rule.cube)[:, None] * np.eye(k)
        ends = [collapsed(rule.cube[:, None] + step).reshape(-1, k + 1) for step in (steps, -steps)]
        bent = np.flatnonzero(self.is_bent)
        for rows in np.array_split(bent, 1 + len(bent) * len(ends[0]) // _BLOCK) if k else ():
            block, shape = self[rows], (len(rows), len(barycentric), k, self.corners.shape[2])
            points[rows] = block.unwarped(barycentric)
            before = ((ends[0] - ends[1]) @ (block.corners - block.corners[:, :1])).reshape(shape)
            after = before + (block._shift(ends[0]) - block._shift(ends[1])).reshape(shape)
            if warp := self.levels.warp:
                after = after @ warp.jacobians(block.warped, points[rows]).mT
                points[rows] += warp.shift(block.warped, points[rows])
            if k == shape[3]:
                weights[rows] *= determinants(after) / determinants(before)
            else:
                grams = determinants(after @ after.mT) / determinants(before @ before.mT)
                weights[rows] *= np.sqrt(np.abs(grams))
        return points, weights


def _rows(barycentric: Floats, rows: Indices) -> Floats:
    return barycentric if barycentric.ndim == 2 else barycentric[rows]


class Rule(NamedTuple):
    """A quadrature on a k-simplex: points (q, k) of the cube that collapses onto it, and shares."""

    cube: Floats
    shares: Floats

    @property
    def barycentric(self) -> Floats:
        return collapsed(self.cube)

    def on(self, corners: Floats) -> tuple[Floats, Floats]:
        """Return its points (m, q, d) and weights (m, q) on straight simplices."""
        return self.barycentric @ corners, measures(corners)[:, None] * self.shares


def collapsed(cube: Floats) -> Floats:
    """Return the barycentric coordinates (..., k + 1) of points (..., k) of the unit cube."""
    return -np.diff(cube.cumprod(axis=-1), axis=-1, prepend=1, append=0)


@cache
def gauss_rule(k: int, order: int, is_graded: bool = False) -> Rule:
    """Return a collapsed Gauss rule. Graded by s^2 (3 - 2 s), it makes r^(-1/2) smooth."""
    nodes, weights = legendre.leggauss(order)
    s, weights = (1 + nodes) / 2, weights / 2
    if is_graded:
        s, weights = s**2 * (3 - 2 * s), 6 * s * (1 - s) * weights
    grid = np.indices((order,) * k).reshape(k, order**k).T
    shares = (weights[grid] * s[grid] ** np.arange(k)[::-1]).prod(axis=1) * factorial(k)
    return Rule(s[grid], shares)
