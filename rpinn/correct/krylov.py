"""An iterative solver for large elliptic systems, with the linear elements as its coarse level."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from rpinn.base import work
from rpinn.base.arrays import Floats
from rpinn.correct.failure import Failure
from rpinn.correct.pieces import map_pieces
from rpinn.correct.superlu import Factors

_REDUCTION = 1e-5  # of a residual; Newton's method repeats the solve where more is needed
_STALLED = 0.3  # of a residual: a solve that leaves more has failed
_RESTART, _MOST_CYCLES = 60, 8
_STRIPS = 8  # of the matrix, which threads share
_SMOOTHING, _BAND = 2, 12.0  # Chebyshev's degree, and the ratio of the eigenvalues that it damps


def two_level(
    matrix: sparse.csr_array, prolongation: sparse.csr_array, sizes: Floats
) -> Callable[[Floats], Floats]:
    """Return the matrix's inverse by GMRES, whose unknowns are scaled by `sizes`.

    The preconditioner smooths, solves P^T A P on the coarse level, and smooths again.
    """
    diagonal, restriction = matrix.diagonal(), sparse.csr_array(prolongation.T)
    if not diagonal.all():
        raise Failure("an equation does not depend on its own unknown")
    strips = _strips(matrix)

    def times(vector: Floats) -> Floats:
        return np.concatenate(map_pieces(lambda strip: strip @ vector, strips, matrix.nnz // 50))

    image = sparse.vstack(map_pieces(lambda rows: rows @ prolongation, strips, matrix.nnz), "csr")
    coarse = Factors(restriction @ image, "MMD_AT_PLUS_A", 0)
    price = 8e-10 * matrix.data.itemsize / 8 * matrix.nnz
    work.spend(20 * price)
    weights = _chebyshev_weights(times, diagonal)

    def cycle(load: Floats) -> Floats:
        x = weights[0] * load
        for weight in weights[1:]:
            x += weight * (load - times(x))
        residual = load - times(x)
        update = coarse.solve(restriction @ residual)
        x, residual = x + prolongation @ update, residual - image @ update
        for weight in weights[1:]:
            x, residual = x + weight * residual, residual - times(weight * residual)
        work.spend((2 * _SMOOTHING + 1.5) * price)
        return x + weights[0] * residual

    # On the left, the preconditioner makes the residual a measure of the error.
    def preconditioned(x: Floats) -> Floats:
        return cycle(times(x * sizes)) / sizes

    operator = LinearOperator(matrix.shape, preconditioned, dtype=matrix.dtype)

    def solve(load: Floats) -> Floats:
        limits = {"rtol": _REDUCTION, "restart": _RESTART, "maxiter": _MOST_CYCLES}
        x, is_short = gmres(operator, start := cycle(load) / sizes, **limits)
        # Newton's method would take the small step of a stalled iteration for convergence.
        if is_short and np.linalg.norm(start - operator @ x) > _STALLED * np.linalg.norm(start):
            raise Failure("the iterative solver does not converge")
        return sizes * x

    return solve


def _chebyshev_weights(times: Callable[[Floats], Floats], diagonal: Floats) -> list[Floats]:
    """Return the w of the smoothing steps x += w (b - A x), for the top of D^-1 A's spectrum.

    Its largest eigenvalue comes from the power method, with `times` as the product with A.
    """
    vector, root = np.random.default_rng(0).normal(size=len(diagonal)), np.abs(diagonal) ** -0.5
    for _ in range(12):
        vector = times(vector * root / np.linalg.norm(vector)) / diagonal / root
    largest = 1.15 * np.linalg.norm(vector)
    angles = np.pi * (np.arange(_SMOOTHING) + 0.5) / _SMOOTHING
    shifts = largest * (1 + 1 / _BAND + (1 - 1 / _BAND) * np.cos(angles)) / 2
    return [1 / (shift * diagonal) for shift in shifts]


def _strips(matrix: sparse.csr_array) -> list[sparse.csr_array]:
    """Return runs of rows with about equally many entries, which share the matrix's memory."""
    starts, strips = matrix.indptr, []
    cuts = np.searchsorted(starts, np.linspace(0, matrix.nnz, _STRIPS + 1)[:-1])
    for first, last in pairwise([*cuts, matrix.shape[0]]):
        strip = sparse.csr_array((last - first, matrix.shape[1]))
        entries = slice(starts[first], starts[last])
        strip.data, strip.indices = matrix.data[entries], matrix.indices[entries]
        strip.indptr = starts[first : last + 1] - starts[first]
        strips.append(strip)
    return strips
