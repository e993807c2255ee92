"""From the cells' matrices to the solution of a linear system.

The dofs inside each cell are eliminated first (static condensation). SuperLU factorises what is
left, in the order of a nested dissection. Large elliptic systems in 3D go to a Krylov method.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs

from rpinn.base import work
from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.correct.failure import Failure
from rpinn.correct.forms import Basis, Block
from rpinn.correct.krylov import two_level
from rpinn.correct.pieces import each
from rpinn.correct.polynomials import barycentric, nodes_of
from rpinn.correct.superlu import Factors

Solver: TypeAlias = Callable[[Floats], Floats]
Key: TypeAlias = tuple[bool, int]  # whether a slope is of what is stored, and in which rate

_DENSE = 250  # rows, up to which LAPACK is faster than SuperLU
_MOST_DIRECT = 6000  # rows in 3D, up to which SuperLU is faster than a Krylov method
_GROUP, _MOST_GROUPS = (
    1_000_000,
    8,
)  # of cells that are condensed at once: their entries, and number
_SINGULAR = "the linearised equations are singular or not finite"


@dataclass(frozen=True, eq=False)
class Pattern:
    """How the cells' matrices fit together.

    inner (N,): which of a cell's dofs may be eliminated. joined: the cells in which none is,
    since an interface ties them to others. sizes: the scale of each unknown.
    is_elliptic: whether all equations diffuse, so that a Krylov method may serve.
    """

    basis: Basis
    inner: Mask
    joined: Sequence[Indices]
    sizes: Floats
    is_elliptic: bool
    _staged: dict[int, "_Staged"] = field(default_factory=dict)

    @cached_property
    def dofs(self) -> Indices:
        """(cells, N)"""
        pairs = zip(self.basis.spaces, self.basis.parts, strict=True)
        return np.hstack([space.dofs + part.start for space, part in pairs])

    @cached_property
    def columns(self) -> list[slice]:
        """Where each unknown stands in a cell's matrix."""
        ends = np.cumsum([0, *(space.dofs.shape[1] for space in self.basis.spaces)]).tolist()
        return list(map(slice, ends, ends[1:]))

    @cached_property
    def is_condensed(self) -> Mask:
        found = np.full(len(self.dofs), self.inner.any())
        for cells in self.joined:
            found[cells] = False
        return found

    @cached_property
    def order(self) -> Indices:
        """The dofs that are left: those of each half of the cells, and then those between them."""
        tiling, is_left = self.basis.spaces[0].tiling, np.ones(self.basis.size, bool)
        is_left[self.dofs[self.is_condensed][:, self.inner]] = False
        left = np.flatnonzero(is_left)
        if len(left) <= _DENSE:
            return left
        codes = dissection(tiling.flat.corners.mean(axis=1) / tiling.scale)
        least, most = np.full(len(is_left), codes.max()), np.zeros(len(is_left), np.int64)
        np.minimum.at(least, self.dofs, codes[:, None])
        np.maximum.at(most, self.dofs, codes[:, None])
        heights = np.frexp((least ^ most)[left])[1].astype(np.int64)
        work.spend(1e-3 + 2e-8 * self.dofs.size + 2e-6 * len(codes))
        return left[np.lexsort([heights, least[left] | ((1 << heights) - 1)])]

    @cached_property
    def prolongation(self) -> sparse.csr_array:
        """The linear elements on the same cells, as values at the dofs that are left."""
        blocks = []
        for space in self.basis.spaces:
            hats = barycentric(nodes_of(space.element.d, space.element.degree)).round(14)
            labels = np.unique(space.tiling.labels, return_inverse=True)[1].reshape(
                -1, hats.shape[1]
            )
            cell, node = np.divmod(np.unique(space.dofs, return_index=True)[1], len(hats))
            rows = np.arange(space.size).repeat(hats.shape[1])
            blocks.append(sparse.csr_array((hats[node].ravel(), (rows, labels[cell].ravel()))))
        found = sparse.csr_array(sparse.block_diag(blocks, "csr")[self.order])
        found.eliminate_zeros()
        return found

    def staged(self, count: int) -> "_Staged":
        """The same for a system that couples so many instants."""
        if count not in self._staged:
            order = _spread(self.order, count)
            rank = np.full(count * self.basis.size, -1, np.int32)
            rank[order] = np.arange(len(order))
            sizes = np.repeat(self.sizes, [count * space.size for space in self.basis.spaces])
            dofs, inner = _spread(self.dofs, count), self.inner.repeat(count)
            self._staged[count] = _Staged(dofs, inner, order, rank, sizes[order])
        return self._staged[count]


@dataclass(frozen=True, eq=False)
class _Staged:
    dofs: Indices
    inner: Mask
    order: Indices
    rank: Indices
    sizes: Floats


def _spread(dofs: Indices, count: int) -> Indices:
    return (count * dofs[..., None] + np.arange(count)).reshape(*dofs.shape[:-1], -1)


def dissection(centres: Floats) -> Indices:
    """A number for each point whose bits, from the highest, tell its side of each cut."""
    codes, order = np.zeros(len(centres), np.int64), np.arange(len(centres))
    for _ in range(max(len(centres) - 1, 1).bit_length()):
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        counts, own = np.diff(starts, append=len(codes)), centres[order]
        spread = np.maximum.reduceat(own, starts) - np.minimum.reduceat(own, starts)
        along = own[np.arange(len(own)), spread.argmax(axis=1).repeat(counts)]
        order = order[np.lexsort([along, codes])]
        codes = 2 * codes + (np.arange(len(codes)) >= (starts + counts // 2).repeat(counts))
    return codes[np.argsort(order)]


@dataclass(frozen=True, eq=False)
class Jacobian:
    """cells: by key, the matrices (T or 1, cells, N, N). across: the blocks between two cells."""

    pattern: Pattern
    cells: dict[Key, Floats]
    across: list[Block]

    @classmethod
    def of(cls, pattern: Pattern, blocks: Iterable[Block]) -> "Jacobian":
        cells: dict[Key, Floats] = {}
        across, (count, size) = [], pattern.dofs.shape
        for block in blocks:
            test, slot, own, _, matrices = block
            if test.side != slot.side:
                across.append(block)
                continue
            key = test.is_stored, slot.rate
            if key not in cells:
                cells[key] = np.zeros((len(matrices), count, size, size))
            elif len(cells[key]) < len(matrices):
                cells[key] = cells[key].repeat(len(matrices), axis=0)
            target = cells[key][:, :, pattern.columns[test.equation], pattern.columns[slot.unknown]]
            if (np.diff(own) > 0).all():
                target[:, own] += matrices
            else:
                np.add.at(target.swapaxes(0, 1), own, matrices.swapaxes(0, 1))
            work.spend(2e-5 + 4e-9 * matrices.size)
        return cls(pattern, cells, across)

    def solver(self, rate: Floats | complex = 0.0) -> Solver:
        """The inverse of the Jacobian, where d/dt is this number, or this matrix of the instants.

        It takes and gives arrays (T, size).
        """
        pattern, matrix = self.pattern, np.atleast_2d(rate)
        count = len(matrix)
        layout = pattern.staged(count)
        inner, outer = np.flatnonzero(layout.inner), np.flatnonzero(~layout.inner)

        def local(cells: Indices) -> Floats:
            parts = [_in_time(own[:, cells], matrix, *key) for key, own in self.cells.items()]
            return sum(parts[1:], parts[0])

        def eliminated(cells: Indices) -> tuple[_Interiors, sparse.csr_array]:
            dofs = layout.dofs[cells]
            inverse, left, right, rest = _condensed(local(cells), inner, outer)
            interiors = _Interiors(dofs[:, inner], dofs[:, outer], inverse, left, right)
            return interiors, _assembled([(interiors.beside, interiors.beside, rest)], layout.rank)

        cells, whole = np.flatnonzero(pattern.is_condensed), np.flatnonzero(~pattern.is_condensed)
        size = len(cells) * len(layout.inner) ** 2
        groups = np.array_split(cells, min(_MOST_GROUPS, 1 + size // _GROUP)) if size else []
        pieces = each(eliminated, groups, size // 100)
        interiors, sums = [own for own, _ in pieces], [own for _, own in pieces]
        blocks = [(layout.dofs[whole], layout.dofs[whole], local(whole))] if len(whole) else []
        for test, slot, near, far, matrices in self.across:
            rows = _spread(pattern.dofs[near, pattern.columns[test.equation]], count)
            columns = _spread(pattern.dofs[far, pattern.columns[slot.unknown]], count)
            blocks.append((rows, columns, _in_time(matrices, matrix, test.is_stored, slot.rate)))
        sums += [_assembled(blocks, layout.rank)] if blocks else []
        del pieces, blocks
        while len(sums) > 1:
            pairs = [sums[first : first + 2] for first in range(0, len(sums), 2)]
            sums = each(lambda pair: sum(pair[1:], pair[0]), pairs, size // 100)
            del pairs
        kind, skeleton = sums[0].dtype, self._inverse(sums.pop(), layout)
        room = sum(own.inverse.nbytes + 2 * own.left.nbytes for own in interiors)
        price = 3e-5 + 2e-8 * len(layout.rank) + 6e-11 * room

        def solve(loads: Floats) -> Floats:
            vector = loads.T.astype(kind, order="C").ravel()
            firsts = [own.inverse @ vector[own.inside][..., None] for own in interiors]
            for own, first in zip(interiors, firsts, strict=True):
                np.subtract.at(vector, own.beside.ravel(), (own.left @ first).ravel())
            vector[layout.order] = skeleton(vector[layout.order])
            for own, first in zip(interiors, firsts, strict=True):
                vector[own.inside] = (first - own.right @ vector[own.beside][..., None])[..., 0]
            work.spend(price)
            return vector.reshape(-1, count).T

        return solve

    def _inverse(self, matrix: sparse.csr_array, layout: _Staged) -> Solver:
        if not np.isfinite(matrix.data).all():
            raise Failure(_SINGULAR)
        is_solid = self.pattern.basis.spaces[0].element.d == 3
        if is_solid and self.pattern.is_elliptic and matrix.shape[0] > _MOST_DIRECT:
            return two_level(matrix, self.pattern.prolongation, layout.sizes)
        return factorised(matrix, layout.sizes)


def _in_time(matrices: Floats, rate: Floats, is_stored: bool, order: int) -> Floats:
    """Matrices (T or 1, n, a, b) of slopes in a rate, as (n, a T, b T) in the instants' values."""
    count, (_, n, a, b) = len(rate), matrices.shape
    if count == 1:
        return matrices[0] * rate[0, 0] ** (is_stored + order) if is_stored + order else matrices[0]
    before = rate if is_stored else np.eye(count)
    weights = before.T[:, :, None] * np.linalg.matrix_power(rate, order)[:, None]
    weights = weights if len(matrices) > 1 else weights.sum(axis=0, keepdims=True)
    found = matrices.reshape(len(matrices), -1).T @ weights.reshape(len(matrices), -1)
    work.spend(2e-5 + 2.5e-9 * found.size)
    return found.reshape(n, a, b, count, count).swapaxes(2, 3).reshape(n, a * count, b * count)


class _Interiors(NamedTuple):
    """The dofs inside some cells and beside them, and the factors that `_condensed` gives."""

    inside: Indices
    beside: Indices
    inverse: Floats
    left: Floats
    right: Floats


def _condensed(
    local: Floats, inner: Indices, outer: Indices
) -> tuple[Floats, Floats, Floats, Floats]:
    """For blocks [[A, B], [C, D]] of the inner and outer dofs: A^-1, C, A^-1 B and D - C A^-1 B."""
    flat, size = local.reshape(len(local), -1), local.shape[1]
    a, b, c, d = (
        flat.take(size * rows[:, None] + columns, axis=1)
        for rows in (inner, outer)
        for columns in (inner, outer)
    )
    try:
        inverse = np.linalg.inv(a)
    except np.linalg.LinAlgError:
        raise Failure(_SINGULAR) from None
    right = inverse @ b
    d -= c @ right
    work.spend(1e-4 + flat.nbytes / 8 * (4e-9 + 1e-10 * len(inner)))
    return inverse, c, right, d


def _assembled(blocks: list[tuple[Indices, Indices, Floats]], rank: Indices) -> sparse.csr_array:
    rows = [np.broadcast_to(rank[r][:, :, None], own.shape).ravel() for r, _, own in blocks]
    columns = [np.broadcast_to(rank[c][:, None], own.shape).ravel() for _, c, own in blocks]
    entries = [own.ravel() for *_, own in blocks]
    data, i, j = (
        own[0] if len(own) == 1 else np.concatenate(own) for own in (entries, rows, columns)
    )
    work.spend(2e-4 + 2e-8 * len(data))
    return sparse.csr_array((data, (i, j)), shape=(rank.max() + 1,) * 2)


def factorised(matrix: sparse.csr_array, sizes: Floats) -> Solver:
    """The inverse by LU factors, in the order of the rows but where a pivot is too small.

    sizes: the scale of each column, by which the rows are brought to one scale.
    """
    matrix.eliminate_zeros()
    if not np.diff(matrix.indptr).all():
        raise Failure(_SINGULAR)
    largest = np.maximum.reduceat(np.abs(matrix.data) * sizes[matrix.indices], matrix.indptr[:-1])
    scales = 1 / np.where(largest, largest, 1)
    matrix.data *= scales.repeat(np.diff(matrix.indptr))
    if (count := matrix.shape[0]) <= _DENSE:
        getrf, getrs = get_lapack_funcs(("getrf", "getrs"), (matrix.data,))
        factors, pivots, fault = getrf(matrix.toarray())
        if fault:
            raise Failure(_SINGULAR)
        work.spend(2e-4 + 3e-11 * count**3)
        return lambda load: getrs(factors, pivots, load * scales)[0]
    try:
        lu = Factors(matrix, "NATURAL", 1e-4)
    except RuntimeError:
        raise Failure(_SINGULAR) from None
    return lambda load: lu.solve(load * scales)
