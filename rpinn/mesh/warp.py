"""The curved cells of a mesh file, as a continuous map x = X + shift(X) of its straight cells.

A mesh is cut and refined among the straight cells, and mapped afterwards. So its shape stays
exactly the file's.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement
from math import comb, factorial

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.mesh.locate import locate, nearest
from rpinn.mesh.simplex import Mesh, barycentric_gradients, determinants

_MOST_STEPS = 12  # of Newton's method


@cache
def lattice(k: int, degree: int) -> Indices:
    """Return each way (n, k + 1) to share `degree` among the corners of a k-simplex."""
    choices = combinations_with_replacement(range(k + 1), degree)
    return np.array([np.bincount(np.array(c, int), minlength=k + 1) for c in choices])


def bernstein(barycentric: Floats, degree: int) -> Floats:
    """Evaluate Bernstein's polynomials (..., n) at points (..., k + 1), in `lattice`'s order."""
    exponents = lattice(barycentric.shape[-1] - 1, degree)
    factorials = np.array([float(factorial(n)) for n in range(degree + 1)])
    powers = np.ones((degree + 1, *barycentric.T.shape))
    for n in range(degree):
        powers[n + 1] = powers[n] * barycentric.T
    values = powers[exponents[:, 0], 0]
    for corner in range(1, exponents.shape[1]):
        values *= powers[exponents[:, corner], corner]
    return values.T * (factorials[degree] / factorials[exponents].prod(axis=1))


@dataclass(frozen=True, eq=False)
class Warp:
    """mesh: the file's straight cells. bent: (b,) the numbers of those that are curved.

    shifts: (b, n, d) the Bernstein coefficients of the shift in each of them.
    A `row` below is a position in `bent`, or -1 for a straight cell.
    """

    mesh: Mesh
    bent: Indices
    shifts: Floats

    @cached_property
    def degree(self) -> int:
        d, count = self.mesh.dimension, self.shifts.shape[1]
        return next(p for p in range(count) if comb(p + d, d) == count)

    @property
    def bounds(self) -> Floats:
        """The box (d, 2) that holds the curved mesh, from a lattice of points in each cell."""
        rows, points = self.samples(2 * self.degree)
        points = (points + self.shift(rows, points)).reshape(-1, self.mesh.dimension)
        low, high = self.mesh.vertices.min(axis=0), self.mesh.vertices.max(axis=0)
        beyond = np.column_stack([low - points.min(axis=0), points.max(axis=0) - high])
        beyond *= beyond > 1e-9 * (high - low)[:, None]
        return np.column_stack([low, high]) + beyond * [-1, 1]

    def rows_at(self, points: Floats) -> Indices:
        """Return the row of each straight point's cell; just outside the mesh, the nearest one."""
        rows = locate(self._bent_mesh, points)
        lost = np.flatnonzero(rows < 0)
        lost = lost[locate(self.mesh, points[lost]) < 0]
        if len(lost := lost[locate(self._bent_mesh, points[lost], 1.0) >= 0]):
            rows[lost] = nearest(self._bent_mesh.corners, points[lost])
        return rows

    def shift(self, rows: Indices, points: Floats) -> Floats:
        """Return the shifts of straight points (m, q, d), by the polynomial of each row (m,)."""
        return self._polynomial(self.shifts, self.degree, rows, points)

    def jacobians(self, rows: Indices, points: Floats) -> Floats:
        """Return dx_i/dX_j (m, q, d, d) at such points."""
        d, slopes = points.shape[2], self._polynomial(self._slopes, self.degree - 1, rows, points)
        return np.eye(d) + slopes.reshape(*points.shape, d)

    def at(self, rows: Indices, points: Floats) -> tuple[Floats, Floats]:
        """Return where straight points (n, d) of these rows truly lie, and the Jacobians there."""
        points = points[:, None]
        return (points + self.shift(rows, points))[:, 0], self.jacobians(rows, points)[:, 0]

    def __call__(self, points: Floats) -> Floats:
        """Return where straight points (n, d) truly lie."""
        return points + self.shift(self.rows_at(points), points[:, None])[:, 0]

    def inverse(self, points: Floats, rows: Indices | None = None) -> Floats:
        """Find the straight points that map to these, by Newton's method; in `rows`, if given.

        Those of points outside the curved cells end outside the straight ones.
        """
        straight, going = points.copy(), np.flatnonzero(np.isfinite(points).all(axis=1))
        for _ in range(_MOST_STEPS):
            here = straight[going]
            true, jacobians = self.at(self.rows_at(here) if rows is None else rows[going], here)
            # Beyond its cell, a polynomial may fold.
            jacobians[~(determinants(jacobians) > 1e-6)] = np.eye(self.mesh.dimension)
            steps = np.linalg.solve(jacobians, (true - points[going])[..., None])[..., 0]
            straight[going] -= steps.clip(-self._reach, self._reach)
            if not len(going := going[np.abs(steps).max(axis=1) > 1e-8 * self._reach]):
                break
        return straight

    def enclosure(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Return boxes that hold the images of these boxes (n, d)."""
        centres, halves = self((low + high) / 2), (high - low) / 2
        halves = halves + np.minimum(halves @ self._steepest.T, 2 * self._reach)
        return centres - halves, centres + halves

    def samples(self, degree: int) -> tuple[Indices, Floats]:
        """Return every row, and the straight points (b, q, d) of a lattice in its cell."""
        barycentric = lattice(self.mesh.dimension, degree) / degree
        return np.arange(len(self.bent)), barycentric @ self._bent_mesh.corners

    @cached_property
    def _bent_mesh(self) -> Mesh:
        return Mesh(self.mesh.vertices, self.mesh.cells[self.bent])

    @cached_property
    def _gradients(self) -> Floats:
        return barycentric_gradients(self._bent_mesh.corners)

    def _polynomial(self, controls: Floats, degree: int, rows: Indices, points: Floats) -> Floats:
        """Evaluate at points (m, q, d) the rows' Bernstein coefficients. The row -1 gives zeros."""
        values, is_bent = np.zeros((*points.shape[:2], controls.shape[2])), rows >= 0
        rows, points = rows[is_bent], points[is_bent]
        first = self.mesh.vertices[self._bent_mesh.cells[rows, :1]]
        barycentric = (points - first) @ self._gradients[rows].swapaxes(1, 2)
        barycentric[..., 0] += 1
        values[is_bent] = bernstein(barycentric, degree) @ controls[rows]
        return values

    @cached_property
    def _slopes(self) -> Floats:
        """The coefficients (b, n, d*d) of the shift's gradient, which is one degree lower."""
        d, degree = self.mesh.dimension, self.degree
        number = {tuple(row): n for n, row in enumerate(lattice(d, degree).tolist())}
        above = (lattice(d, degree - 1)[:, None] + np.eye(d + 1, dtype=int)).tolist()
        controls = self.shifts[:, [[number[tuple(row)] for row in rows] for rows in above]]
        slopes = degree * controls.swapaxes(2, 3) @ self._gradients[:, None]
        return slopes.reshape(len(self.bent), -1, d * d)

    @cached_property
    def _reach(self) -> float:
        """No shift is larger, since a polynomial lies within the hull of its coefficients."""
        return float(np.abs(self.shifts).max())

    @cached_property
    def _steepest(self) -> Floats:
        return np.abs(self._slopes).max(axis=(0, 1)).reshape(self.mesh.dimension, -1)
