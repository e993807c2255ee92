"""SciPy's sparse LU factors, for use by several threads."""

import threading

from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from rpinn.base import work
from rpinn.base.arrays import Floats


class _Discarded(threading.local):
    def __init__(self) -> None:
        self.factors: list[SuperLU] = []


_DISCARDED = _Discarded()


class Factors:
    """The LU factors of a matrix, in the `order` that SuperLU knows by that name.

    threshold: the least pivot, as a share of its column's largest entry.
    SciPy frees factors only in the thread that made them, and leaks them in any other. So they are
    handed back to that thread, which drops them before it makes new ones.
    """

    def __init__(self, matrix: sparse.csr_array, order: str, threshold: float) -> None:
        self._home, self._lu = _DISCARDED.factors, None
        self._home.clear()
        options = {"SymmetricMode": True, "Equil": False}
        self._lu = lu = splu(matrix.tocsc(), order, threshold, options=options)
        width = matrix.data.itemsize / 8
        self._price = 2e-5 + 1.2e-9 * width * lu.nnz
        work.spend(3e-4 + width * lu.nnz * (2e-8 + 1e-10 * width * lu.nnz / matrix.shape[0]))

    def solve(self, load: Floats) -> Floats:
        assert self._lu
        work.spend(self._price)
        return self._lu.solve(load)

    def __del__(self) -> None:
        if self._home is not _DISCARDED.factors:
            self._home.append(vars(self).pop("_lu"))
