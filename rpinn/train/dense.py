"""Symmetric matrices, by pieces that threads share. Only their upper triangles count.

SciPy's wrappers of BLAS and LAPACK hold the interpreter's lock, and copy any block of a larger
matrix. So the same routines are called here by their addresses, and work in place. To them, a
matrix in C's order is its own transpose.
"""

import ctypes
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from rpinn.base.arrays import Floats
from rpinn.base.threads import cut, shared

_PANEL = 750  # the most columns in a piece
_WHOLE = 500  # the most rows of a matrix that one thread factorises alone


def add_square(total: Floats, rows: Floats, factor: float = 1.0) -> None:
    """Add factor rows^T rows, by pairs of panels, of which those on the diagonal cost half."""

    def multiply(pair: tuple[slice, slice]) -> None:
        left, right, (m, n) = rows[:, pair[0]], rows[:, pair[1]], total[pair].shape
        if pair[0] is pair[1]:
            _call("blas.dsyrk", "L", "N", n, len(rows), factor, left, 1.0, total[pair])
        else:
            _call("blas.dgemm", "N", "T", n, m, len(rows), factor, right, left, 1.0, total[pair])

    panels = _panels(len(total))
    shared(multiply, [*combinations(panels, 2), *((panel, panel) for panel in panels)])


def factorise(matrix: Floats) -> bool:
    """Overwrite the matrix with U of Cholesky's U^T U; false if it is not positive definite."""
    if len(matrix) <= _WHOLE:
        _call("lapack.dpotrf", "L", len(matrix), matrix, fault := np.zeros(1, np.int64))
        return not fault[0]
    half = len(matrix) // 2
    first, beside, second = matrix[:half, :half], matrix[:half, half:], matrix[half:, half:]
    if not factorise(first):
        return False

    def divide(columns: slice) -> None:
        panel = beside[:, columns]
        _call("blas.dtrsm", "R", "L", "T", "N", panel.shape[1], half, 1.0, first, panel)

    shared(divide, _panels(len(second)))
    add_square(second, beside, -1.0)
    return factorise(second)


def solve_in_place(factor: Floats, vector: Floats) -> None:
    """Overwrite a contiguous b with (U^T U)^-1 b."""
    for transposed in "NT":
        _call("blas.dtrsv", "L", transposed, "N", len(vector), factor, vector, 1)


def _panels(count: int) -> list[slice]:
    return cut(count, min(_PANEL, max(count - 1, 1)))


def _call(name: str, *arguments: str | int | float | Floats) -> None:
    """Pass each argument by its address, and after each matrix the distance between its rows."""
    addresses: list[Any] = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            addresses.append(ctypes.c_void_p(argument.ctypes.data))
            if argument.ndim == 2:
                height, width = argument.shape
                assert argument.dtype == float and (argument.strides[1] == 8 or not height)
                addresses.append(ctypes.byref(ctypes.c_int64(max(argument.strides[0] // 8, width))))
        elif isinstance(argument, str):
            addresses.append(argument.encode())
        else:
            kind = ctypes.c_int64 if isinstance(argument, int) else ctypes.c_double
            addresses.append(ctypes.byref(kind(argument)))  # type: ignore[arg-type]
    _routine(name)(*addresses)


@cache
def _routine(name: str) -> Any:
    library, routine = name.split(".")
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", routine)
    return ctypes.CFUNCTYPE(None)(address)
