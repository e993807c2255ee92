"""Newton's method on a weak form, with sparse factorisations that are kept while they serve."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import bicgstab, splu

from rpinn.assess import work
from rpinn.assess.error.failure import Untrusted
from rpinn.assess.error.forms import Form
from rpinn.base.arrays import Floats, Indices

Solver: TypeAlias = Callable[[Floats], Floats]

_TOLERANCE = 1e-4
_ROUNDING = 1e-14  # of the unknowns' magnitude
_CONTRACTION = 0.25  # a factorisation that shrinks the step less than this is renewed
_MOST_ITERATIONS = 40
_KRYLOV_TOLERANCE, _KRYLOV_STEPS = 1e-6, 400
_STRONG_DIAGONAL = 1e-3  # of a row's sum of magnitudes


def assemble(
    forms: Sequence[Form], rates: Sequence[Floats], chain: Sequence[Floats], times: slice
) -> csc_array:
    """The slope of the forms at these times in e (unknowns, dofs, times), flattened.

    chain[k] (times, times) is the slope of the k-th rate in e.
    """
    size, count = rates[0].shape[1], len(chain[0])
    data: list[Floats] = []
    rows: list[Indices] = []
    columns: list[Indices] = []
    for form in forms:
        blocks: dict[tuple[int, int], dict[int, Floats]] = {}
        for i, test, slot, coefficient in form.slopes(rates):
            block = blocks.setdefault((i, slot.unknown), {})
            part = form.patch.pairs(coefficient[..., times], test, slot.component)
            block[slot.rate] = block.get(slot.rate, 0) + part
        numbers = count * form.patch.dofs + np.arange(count)[:, None, None]
        for (i, j), block in blocks.items():
            local = sum(
                chain[k][..., None, None, None] * part[:, None] for k, part in block.items()
            )
            row = i * size * count + numbers[:, None, :, :, None]
            column = j * size * count + numbers[None, :, :, None, :]
            for found, array in ((data, local), (rows, row), (columns, column)):
                found.append(np.broadcast_to(array, np.shape(local)).ravel())
    indices = np.concatenate(rows), np.concatenate(columns)
    work.count("assembly", len(indices[0]))
    return csc_array((np.concatenate(data), indices), (len(rates[0]) * size * count,) * 2)


def factorise(matrix: csc_array, scale: Floats, iterate: bool = False) -> Solver:
    """The inverse, for arrays whose first axis has the unknowns, of the sizes `scale`.

    `iterate` tries a Krylov method first, for a matrix whose factors would fill in.
    """
    columns = np.repeat(scale, matrix.shape[0] // len(scale))
    matrix.data *= np.repeat(columns, np.diff(matrix.indptr))
    rows = np.bincount(matrix.indices, np.abs(matrix.data), matrix.shape[0])
    if not (np.isfinite(rows).all() and rows.all()):
        raise Untrusted("the linearised equation is singular or not finite at the network")
    matrix.data /= rows[matrix.indices]
    direct = cache(lambda: _decompose(matrix))

    def solve(load: Floats) -> Floats:
        scaled = load.ravel() / rows
        found = _iterate(matrix, scaled) if iterate and not direct.cache_info().currsize else None
        return (columns * (direct()(scaled) if found is None else found)).reshape(load.shape)

    return solve


def _decompose(matrix: csc_array) -> Solver:
    try:
        # A symmetric ordering gives far sparser factors, but only while pivots stay on the
        # diagonal. Convection, or equations in another order than their unknowns, prevent that.
        if np.quantile(np.abs(matrix.diagonal()), 0.1) > _STRONG_DIAGONAL:
            factors = splu(matrix, "MMD_AT_PLUS_A", 1e-4, options={"SymmetricMode": True})
        else:
            factors = splu(matrix, "COLAMD", 0.1)
    except RuntimeError:
        raise Untrusted("the linearised equation is singular at the network") from None
    work.count("factors", factors.nnz)

    def solve(load: Floats) -> Floats:
        work.count("solve", factors.nnz)
        return factors.solve(load)

    return solve


def _iterate(matrix: csc_array, load: Floats) -> Floats | None:
    """The solution by BiCGSTAB, if that soon converges."""
    if not 0 < (size := np.linalg.norm(load)) < np.inf:
        return None
    found = bicgstab(matrix, load / size, rtol=_KRYLOV_TOLERANCE / 10, maxiter=_KRYLOV_STEPS)[0]
    converged = np.linalg.norm(matrix @ found - load / size) < _KRYLOV_TOLERANCE
    return size * found if converged else None


@dataclass
class Newton:
    """scale, magnitude: (unknowns,), by which they compare, and at which they are rounded.

    `solver` is the last factorisation, if it may serve again.
    """

    scale: Floats
    magnitude: Floats
    solver: Solver | None = None

    def solve(self, residual: Solver, slope: Callable[[Floats], Solver], e: Floats) -> Floats:
        """e -= J^-1 residual(e), with the step halved until the next one is shorter."""
        is_fresh, damping = self.solver is None, 1.0
        self.solver = self.solver or slope(e)
        step = self.solver(residual(e))
        floor = _ROUNDING * self._norm(self.magnitude)
        for _ in range(_MOST_ITERATIONS):
            length = self._norm(step)
            if not np.isfinite(length):
                raise Untrusted("the network's residual is not finite everywhere")
            if length <= _TOLERANCE * self._norm(e) + floor:
                return e - step
            trial = e - damping * step
            following = self.solver(residual(trial))
            contraction = self._norm(following) / length
            if contraction < _CONTRACTION:
                e, step, is_fresh, damping = trial, following, False, 1.0
            elif is_fresh and not contraction < 1:
                damping /= 2
            else:
                e = trial if contraction < 1 else e
                self.solver, is_fresh, damping = slope(e), True, 1.0
                step = self.solver(residual(e))
        raise Untrusted("Newton's method finds no solution of the problem near the network")

    def _norm(self, array: Floats) -> float:
        return float(np.sqrt(np.mean((array.T / self.scale) ** 2)))
