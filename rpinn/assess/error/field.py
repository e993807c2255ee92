"""A piecewise polynomial in space and time, as stored and evaluated. It needs only arrays."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.mesh.simplex import Mesh, barycentric_gradients

_BLOCK = 8192
_SLACK = 1e-6  # mesh files round their coordinates


def monomials(points: Floats, degree: int, axis: int | None = None) -> Floats:
    """(..., d) -> (..., terms): all monomials up to this degree, or their slopes along an axis."""
    d = points.shape[-1]
    powers = np.ones((degree + 1, d, *points.shape[:-1]))
    for n in range(degree):
        powers[n + 1] = powers[n] * np.moveaxis(points, -1, 0)
    if axis is not None:
        powers[:, axis] = [n * powers[n - 1, axis] for n in range(degree + 1)]
    exponents = [e for e in product(range(degree + 1), repeat=d) if sum(e) <= degree]
    return np.stack([powers[list(e), list(range(d))].prod(axis=0) for e in exponents], axis=-1)


def lagrange(nodes: Floats, degree: int, points: Floats, axis: int | None = None) -> Floats:
    """(..., d) -> (..., nodes): the polynomials that are 1 at one node and 0 at the others."""
    return monomials(points, degree, axis) @ np.linalg.inv(monomials(nodes, degree))


def cells_of(mesh: Mesh, points: Floats) -> Indices:
    """The cell that holds each point; for a point outside, the one with the nearest centre."""
    if mesh.dimension == 0:
        return np.zeros(len(points), np.int64)
    if mesh.dimension == 1:
        starts = mesh.corners.min(axis=(1, 2))
        order = np.argsort(starts)
        return order[np.searchsorted(starts[order][1:], points[:, 0])]
    from scipy.spatial import KDTree  # slow to import

    from rpinn.mesh.locate import locate

    cells = locate(mesh, points, _SLACK)
    if (outside := cells < 0).any():
        cells[outside] = KDTree(mesh.corners.mean(axis=1)).query(points[outside])[1]
    return cells


def reference_points(mesh: Mesh, cells: Indices, points: Floats) -> Floats:
    """Points (n, q, d), q in each of these cells, in the coordinates of the reference simplex."""
    corners = mesh.corners
    inverse = barycentric_gradients(corners)[:, 1:]
    return (points - corners[cells, :1]) @ inverse[cells].transpose(0, 2, 1)


@dataclass(frozen=True, eq=False)
class Field:
    """Lagrange elements on a mesh of space, times polynomials on steps of time.

    nodes (n, d): of the reference cell; dofs (cells, n): their numbers in each cell.
    levels (steps + 1,): the steps' ends; stages (s,): the nodes within a step, in [0, 1].
    values: (steps, s, dofs, unknowns). A stationary field has one step with one stage.
    """

    vertices: Floats
    cells: Indices
    degree: Indices
    nodes: Floats
    dofs: Indices
    levels: Floats
    stages: Floats
    values: Floats

    def __call__(self, points: Floats) -> Floats:
        """(n, coordinates) -> (n, unknowns)"""
        found = np.empty((len(points), self.values.shape[-1]))
        dofs, shapes = self._in_space(points[:, : self.nodes.shape[1]])
        steps, weights = self._in_time(points[:, -1])
        for start in range(0, len(points), _BLOCK):
            rows = slice(start, start + _BLOCK)
            near = self.values[steps[rows, None], :, dofs[rows]]
            found[rows] = np.einsum("pnsk,pn,ps->pk", near, shapes[rows], weights[rows])
        return found

    def on_grid(self, places: Floats, times: Floats) -> Floats:
        """Each of the places (n, d) at each of the times: (n, times, unknowns)."""
        dofs, shapes = self._in_space(places)
        steps, weights = self._in_time(times)
        slices = np.einsum("tsik,ts->itk", self.values[steps], weights)
        return np.einsum("pntk,pn->ptk", slices[dofs], shapes)

    def _in_space(self, places: Floats) -> tuple[Indices, Floats]:
        mesh = Mesh(self.vertices, self.cells)
        cells = cells_of(mesh, places)
        reference = reference_points(mesh, cells, places[:, None])[:, 0]
        return self.dofs[cells], lagrange(self.nodes, int(self.degree), reference)

    def _in_time(self, times: Floats) -> tuple[Indices, Floats]:
        direction = np.sign(self.levels[-1] - self.levels[0])
        steps = np.searchsorted(direction * self.levels[1:-1], direction * times)
        within = (times - self.levels[steps]) / np.diff(self.levels)[steps]
        return steps, lagrange(self.stages[:, None], len(self.stages) - 1, within[:, None])
