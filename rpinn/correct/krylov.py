"""An iterative solver for large elliptic systems, with the linear elements as its coarse level."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from rpinn.base import work
from rpinn.base.arrays import Floats, Indices
from rpinn.base.threads import cut, shared
from rpinn.correct.failure import Failure
from rpinn.correct.ordering import members

Operator: TypeAlias = Callable[[Floats], Floats]

_REDUCTION = 1e-3  # of a residual; Newton's method repeats the solve where more is needed
_STALLED = 0.3  # of a residual: a solve that leaves more has failed
_RESTART, _MOST_CYCLES = 60, 8
_STRIP = 2**21  # entries of the blocks that one thread multiplies by at a time
_SMOOTHING, _BAND = 2, 12.0  # Chebyshev's degree, and the ratio of the eigenvalues that it damps


def blockwise(rows: Indices, columns: Indices, matrices: Floats) -> Operator:
    """Return the product with the sum of dense blocks (n, a, b) in these rows and columns."""
    gather, strips = members(rows.ravel()), cut(len(matrices), max(_STRIP // matrices[0].size, 1))

    def times(vector: Floats) -> Floats:
        products = np.empty((*rows.shape, 1), np.result_type(matrices, vector))

        def multiply(strip: slice) -> None:
            np.matmul(matrices[strip], vector[columns[strip], None], products[strip])

        shared(multiply, strips)
        work.spend(2e-5 + 6e-11 * matrices.nbytes + 5e-9 * rows.size)
        return gather @ products.ravel()

    return times


def two_level(
    times: Operator,
    image: Operator,
    diagonal: Floats,
    prolongation: sparse.csr_array,
    coarse: Operator,
    sizes: Floats,
) -> Operator:
    """Return the inverse of A by GMRES, whose unknowns are scaled by `sizes`.

    times, image, coarse: the products with A, with A P and with the inverse of P^T A P.
    The preconditioner smooths, solves on the coarse level, and smooths again.
    """
    if not (np.isfinite(diagonal) & (diagonal != 0)).all():
        raise Failure("an equation is not finite, or does not depend on its own unknown")
    weights = _chebyshev_weights(times, diagonal)

    def cycle(load: Floats) -> Floats:
        x = weights[0] * load
        for weight in weights[1:]:
            x += weight * (load - times(x))
        residual = load - times(x)
        update = coarse(prolongation.T @ residual)
        x, residual = x + prolongation @ update, residual - image(update)
        for weight in weights[1:]:
            x, residual = x + weight * residual, residual - times(weight * residual)
        work.spend(5e-8 * len(x))
        return x + weights[0] * residual

    # On the left, the preconditioner makes the residual a measure of the error.
    def preconditioned(x: Floats) -> Floats:
        return cycle(times(x * sizes)) / sizes

    operator = LinearOperator((len(sizes),) * 2, preconditioned, dtype=diagonal.dtype)

    def solve(load: Floats) -> Floats:
        limits = {"rtol": _REDUCTION, "restart": _RESTART, "maxiter": _MOST_CYCLES}
        x, is_short = gmres(operator, start := cycle(load) / sizes, **limits)
        # Newton's method would take the small step of a stalled iteration for convergence.
        if is_short and np.linalg.norm(start - operator @ x) > _STALLED * np.linalg.norm(start):
            raise Failure("the iterative solver does not converge")
        return sizes * x

    return solve


def _chebyshev_weights(times: Operator, diagonal: Floats) -> list[Floats]:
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
