"""Meshes for the error: fine where a function bends, and where the residual is hard to integrate.

A function here maps points (n, d) to several columns (n, k), such as one for each of some times.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from rpinn.assess import work
from rpinn.assess.error.elements import points_on, quadrature
from rpinn.assess.error.field import monomials
from rpinn.base.arrays import Floats, Indices
from rpinn.mesh.build import box_mesh
from rpinn.mesh.refine import bisect
from rpinn.mesh.simplex import Mesh, row_labels
from rpinn.recovery.eta import recovery_estimator

Function: TypeAlias = Callable[[Floats], Floats]
Indicator: TypeAlias = Callable[[Mesh], Floats]

# Each round refines the cells that hold this share of the indicator's square, and at least
# this share of all.
_BULK, _LEAST = 0.7, 0.04
_SMALLEST = 1e-7  # of the domain's width; a jump would otherwise draw cells down to rounding


@dataclass(frozen=True, eq=False)
class Refiner:
    """Refines in coordinates divided by `extent`. A grid stays one, so opposite faces match."""

    extent: Floats
    is_grid: bool = False

    def graded(self, mesh: Mesh, indicator: Indicator, cells: float) -> Mesh:
        """Refine where the indicator is largest, until there are this many cells."""
        while len(mesh.cells) < cells:
            work.count("grading", len(mesh.cells))
            widths = (np.ptp(mesh.corners, axis=1) / self.extent).max(axis=1)
            squares = np.nan_to_num(indicator(mesh) ** 2, posinf=0) * (widths > _SMALLEST)
            if not squares.any():
                squares = mesh.volumes
            if self.is_grid:
                mesh = _split_slabs(mesh, squares)
            else:
                mesh = self._bisect(mesh, _bulk(squares)[: int(cells - len(mesh.cells)) // 2 + 1])
        return mesh

    def halved(self, mesh: Mesh) -> Mesh:
        """About twice the cells, none of which the given mesh has."""
        if not self.is_grid:
            return self._bisect(mesh, np.arange(len(mesh.cells)))
        lines = [np.unique(column) for column in mesh.vertices.T]
        counts = [int(len(own) * 2 ** (1 / mesh.dimension)) + 1 for own in lines]
        return box_mesh(
            np.interp(np.linspace(0, 1, count), np.linspace(0, 1, len(own)), own)
            for own, count in zip(lines, counts, strict=True)
        )

    def bending(self, function: Function) -> Indicator:
        """eta_K of the function."""

        def eta(mesh: Mesh) -> Floats:
            scaled = mesh.moved(mesh.vertices / self.extent)
            return recovery_estimator(scaled, remembered(mesh.vertices), "average")[0]

        remembered = _remembering(function)
        return eta

    def _bisect(self, mesh: Mesh, marked: Indices) -> Mesh:
        finer = bisect(mesh.moved(mesh.vertices / self.extent), marked)
        added = finer.vertices[len(mesh.vertices) :] * self.extent
        return finer.moved(np.concatenate([mesh.vertices, added]))


def oscillation(function: Function, d: int, degree: int, order: int) -> Indicator:
    """|K| rms(f - Pf) on each cell K, where P projects onto polynomials of this degree.

    It is the part of the load that the quadrature on K may get wrong.
    """
    reference, weights = quadrature(d, order)
    root = np.sqrt(weights)[:, None]
    basis = np.linalg.qr(root * monomials(reference, degree))[0]

    def remainder(corners: Floats) -> Floats:
        points = points_on(corners.reshape(-1, d + 1, d), reference)
        values = root * function(points.reshape(-1, d)).reshape(*points.shape[:2], -1)
        return np.linalg.norm(values - basis @ (basis.T @ values), axis=(1, 2))

    remembered = _remembering(remainder)
    return lambda mesh: mesh.volumes * remembered(mesh.corners.reshape(len(mesh.cells), -1))


def _remembering(function: Function) -> Function:
    """The same function, which now computes only the rows that its last call did not have."""
    last: list[Floats] = []

    def remembered(rows: Floats) -> Floats:
        if not last:
            last[:] = rows, function(rows)
            return last[1]
        labels = row_labels(np.concatenate([rows, last[0]]))
        position = np.full(labels.max() + 1, -1)
        position[labels[len(rows) :]] = np.arange(len(last[0]))
        position = position[labels[: len(rows)]]
        values = last[1][position]
        if (new := position < 0).any():
            values[new] = function(rows[new])
        last[:] = rows, values
        return values

    return remembered


def _bulk(squares: Floats) -> Indices:
    order = np.argsort(-squares, kind="stable")
    held = np.cumsum(squares[order])
    return order[: max(np.searchsorted(held, _BULK * held[-1]) + 1, int(_LEAST * len(order)))]


def _split_slabs(grid: Mesh, squares: Floats) -> Mesh:
    """Along each axis, halve the tenth of the intervals whose slabs hold the most."""
    axes = []
    for column, centres in zip(grid.vertices.T, grid.corners.mean(axis=1).T, strict=True):
        lines = np.unique(column)
        held = np.bincount(np.searchsorted(lines, centres) - 1, squares)
        marked = np.argsort(-held, kind="stable")[: 1 + len(held) // 10]
        axes.append(np.union1d(lines, (lines[marked] + lines[marked + 1]) / 2))
    return box_mesh(axes)
