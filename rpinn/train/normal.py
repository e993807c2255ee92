"""The damped normal equations (J^T J + mu I) x = g of a least-squares objective."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from rpinn.base.arrays import Floats
from rpinn.base.threads import cut, shared
from rpinn.train.dense import add_square, factorise, solve_in_place
from rpinn.train.objective import Objective

_STRIP = 2**19  # entries of J in a strip of its rows, which repay the waking of a thread
_SKETCH = 512  # rows in the sketch of J, from which the shear is found
_SHEAR_TOLERANCE = 1e-6  # the squared norm left in a sheared column, over the largest


class NormalEquations:
    """Rounding in J^T J hides the singular values of J below 1e-8 of the largest.

    With `sheared`, a few leading columns of J are taken out of all the others first: J T, with
    T = I - E C, where E picks those columns. What is left is a thousand times smaller, and so is
    its rounding. That gives most of a QR factorisation's accuracy at a fraction of its cost.

    largest: the greatest squared norm of a column of J T.
    """

    def __init__(self, objective: Objective, theta: Floats, sheared: bool = False) -> None:
        self.objective, self.theta, size = objective, theta, len(theta)
        self._leading, self._shear = np.empty(0, np.int64), np.empty((0, size))
        self._upper, self._metric = np.zeros((size, size)), np.empty((0, 0))
        for number, block in enumerate(objective.jacobian_blocks(theta)):
            if sheared and number == 0:
                self._find_shear(block)
            strips = [block[rows] for rows in cut(len(block), _STRIP // size)]
            shared(self._apply_shear, strips if len(self._leading) else [])
            add_square(self._upper, block)
        self._held = block if len(block) == objective.ends[-1] else None
        self.largest = float(self._upper.diagonal().max())

    @property
    def gram(self) -> Floats:
        """(J T)^T (J T)"""
        return self._upper + np.triu(self._upper, 1).T

    def pull(self, v: Floats) -> Floats:
        """Return J^T v. This holds until the objective makes its next Jacobian."""
        if (held := self._held) is None:
            return self.objective.pullback(self.theta, v)
        strips = cut(len(v), max(_STRIP // len(self.theta), len(v) // 4))
        # Unlike `@`, `dot` lets other threads run even if its result is short.
        product = np.add.reduce(shared(lambda rows: np.dot(v[rows], held[rows]), strips))
        return product + product[self._leading] @ self._shear

    def solver(self, damping: float) -> Callable[[Floats], Floats] | None:
        """Return the map from g to x, or None where rounding leaves the matrix indefinite."""
        if len(self._leading):
            matrix = damping * self._metric
            matrix += self._upper
        else:
            matrix = self._upper.copy()
            matrix.flat[:: len(matrix) + 1] += damping

        def solve(g: Floats) -> Floats:
            solve_in_place(matrix, x := g - g[self._leading] @ self._shear)
            x[self._leading] -= self._shear @ x
            return x

        return solve if factorise(matrix) else None

    @np.errstate(all="ignore")
    def _apply_shear(self, rows: Floats) -> None:
        rows -= rows[:, self._leading] @ self._shear

    def _find_shear(self, block: Floats) -> None:
        """Find the leading columns (k,), C (k, columns), which fits the others by them, and T^T T.

        Any C gives the same step but for rounding, so a CountSketch of the rows is good enough.
        """
        count, size = block.shape
        signs = np.random.default_rng(0).choice([-1.0, 1.0], count)
        sketch = sparse.csc_array((signs, np.arange(count) % _SKETCH, np.arange(count + 1))) @ block
        add_square(gram := np.zeros((size, size)), sketch)
        if not np.isfinite(gram).all():
            return
        tolerance = _SHEAR_TOLERANCE * gram.diagonal().max()
        lower, pivots, rank, _ = lapack.dpstrf(gram.T, tolerance, lower=True, overwrite_a=True)
        upper, rank, order = lower.T, min(rank, _SKETCH // 2), pivots - 1
        self._leading, self._shear = order[:rank], np.zeros((rank, size))
        self._shear[:, order[rank:]] = solve_triangular(upper[:rank, :rank], upper[:rank, rank:])
        self._metric = np.eye(size)
        add_square(self._metric, self._shear)
        self._metric[self._leading] -= self._shear
        self._metric[:, self._leading] -= self._shear.T
