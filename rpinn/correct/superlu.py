"""SciPy's sparse LU, for the rare matrix whose pivots must come from outside their fronts."""

import threading
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from rpinn.base import work
from rpinn.base.arrays import Floats
from rpinn.correct.failure import Failure
from rpinn.correct.fronts import Blocks
from rpinn.correct.ordering import Elimination

_SINGULAR = "the linearised equations are singular or not finite"


def pivoted(blocks: Blocks, elimination: Elimination) -> Callable[[Floats], Floats]:
    """Return the inverse in the same order, but where a pivot is small for its row's norm."""
    # A dof is eliminated in the last front that has it.
    order = np.argsort(-np.unique(elimination.tree.dofs[::-1], return_index=True)[1])
    rank = np.argsort(order)
    entries = np.tensordot(blocks.weights, blocks.terms, 1) * blocks.sizes[blocks.columns[:, None]]
    rows, columns = np.broadcast_arrays(
        rank[blocks.rows][:, :, None], rank[blocks.columns][:, None]
    )
    matrix = sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())))
    matrix.eliminate_zeros()
    norms = abs(matrix).sum(axis=1)
    if not (np.isfinite(norms) & (norms > 0)).all():
        raise Failure(_SINGULAR)
    try:
        factors = _Factors(sparse.diags_array(1 / norms) @ matrix)
    except RuntimeError:
        raise Failure(_SINGULAR) from None
    return lambda load: factors.solve(load[order] / norms)[rank] * blocks.sizes


class _Discarded(threading.local):
    def __init__(self) -> None:
        self.factors: list[SuperLU] = []


_DISCARDED = _Discarded()


class _Factors:
    """SciPy frees factors only in the thread that made them, and leaks them in any other.

    So these are handed back to that thread, which drops them before it makes new ones.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._home, self._lu = _DISCARDED.factors, None
        self._home.clear()
        options = {"SymmetricMode": True, "Equil": False}
        self._lu = lu = splu(matrix.tocsc(), "NATURAL", 1e-4, options=options)
        width = matrix.data.itemsize / 8
        self._price = 2e-5 + 1.2e-9 * width * lu.nnz
        work.spend(1e-3 + width * lu.nnz * (4e-8 + 1e-10 * width * lu.nnz / matrix.shape[0]))

    def solve(self, load: Floats) -> Floats:
        assert self._lu
        work.spend(self._price)
        return self._lu.solve(load)

    def __del__(self) -> None:
        if self._home is not _DISCARDED.factors:
            self._home.append(vars(self).pop("_lu"))
