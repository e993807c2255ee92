"""From the cells' matrices to the solution of a linear system.

The dofs inside each cell are eliminated first (static condensation). SuperLU factorises what is
left, in the order of a nested dissection. Large elliptic systems in 3D go to a Krylov method.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs

from rpinn.base import work
from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.correct.failure import Failure
from rpinn.correct.forms import Basis, Block
from rpinn.correct.krylov import two_level
from rpinn.correct.pieces import map_pieces
from rpinn.correct.polynomials import barycentric
from rpinn.correct.superlu import Factors

Solver: TypeAlias = Callable[[Floats], Floats]
Key: TypeAlias = tuple[bool, int]  # whether a slope is of what is stored, and in which rate

_DENSE = 250  # rows, up to which LAPACK is faster than SuperLU
_MOST_DIRECT = 6000  # rows in 3D, up to which SuperLU is faster than a Krylov method
_GROUP = 1_000_000  # entries of the cells that are condensed at once
_MOST_GROUPS = 8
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
    _layouts: dict[int, "_Layout"] = field(default_factory=dict)

    @cached_property
    def dofs(self) -> Indices:
        """The dofs (cells, N) of all unknowns in each cell."""
        return np.hstack([self.basis.dofs(j) for j in range(len(self.basis.spaces))])

    @cached_property
    def columns(self) -> list[slice]:
        """Where each unknown stands in a cell's matrix."""
        ends = np.cumsum([0, *(space.dofs.shape[1] for space in self.basis.spaces)]).tolist()
        return list(map(slice, ends, ends[1:]))

    @cached_property
    def is_condensed(self) -> Mask:
        is_condensed = np.full(len(self.dofs), self.inner.any())
        for cells in self.joined:
            is_condensed[cells] = False
        return is_condensed

    @cached_property
    def order(self) -> Indices:
        """The dofs that are not eliminated, in nested dissection: two halves, then their cut."""
        tiling, is_left = self.basis.spaces[0].tiling, np.ones(self.basis.size, bool)
        is_left[self.dofs[self.is_condensed][:, self.inner]] = False
        left = np.flatnonzero(is_left)
        if len(left) <= _DENSE:
            return left
        codes = dissection(tiling.flat.corners.mean(axis=1) / tiling.scale)
        least, most = np.full(len(is_left), codes.max()), np.zeros(len(is_left), np.int64)
        np.minimum.at(least, self.dofs, codes[:, None])
        np.maximum.at(most, self.dofs, codes[:, None])
        # The highest bit in which a dof's cells differ tells the cut on which it lies.
        heights = np.frexp((least ^ most)[left])[1].astype(np.int64)
        work.spend(1e-3 + 2e-8 * self.dofs.size + 2e-6 * len(codes))
        return left[np.lexsort([heights, least[left] | ((1 << heights) - 1)])]

    @cached_property
    def prolongation(self) -> sparse.csr_array:
        """The linear elements on the same cells, as values at the dofs that are left."""
        blocks = []
        for space in self.basis.spaces:
            hats = barycentric(space.element.nodes).round(14)
            labels = np.unique(space.tiling.labels, return_inverse=True)[1]
            cell, node = np.divmod(np.unique(space.dofs, return_index=True)[1], len(hats))
            rows = np.arange(space.size).repeat(hats.shape[1])
            columns = labels.reshape(-1, hats.shape[1])[cell].ravel()
            blocks.append(sparse.csr_array((hats[node].ravel(), (rows, columns))))
        matrix = sparse.csr_array(sparse.block_diag(blocks, "csr")[self.order])
        matrix.eliminate_zeros()
        return matrix

    def layout(self, instants: int) -> "_Layout":
        if instants not in self._layouts:
            order = _interleaved(self.order, instants)
            rank = np.full(instants * self.basis.size, -1, np.int32)
            rank[order] = np.arange(len(order))
            sizes = np.repeat(self.sizes, [instants * space.size for space in self.basis.spaces])
            dofs, inner = _interleaved(self.dofs, instants), self.inner.repeat(instants)
            self._layouts[instants] = _Layout(dofs, inner, order, rank, sizes[order])
        return self._layouts[instants]


class _Layout(NamedTuple):
    """A pattern's arrays for a system of several instants. rank: each dof's place in `order`."""

    dofs: Indices
    inner: Mask
    order: Indices
    rank: Indices
    sizes: Floats


def _interleaved(dofs: Indices, instants: int) -> Indices:
    return (instants * dofs[..., None] + np.arange(instants)).reshape(*dofs.shape[:-1], -1)


def dissection(centres: Floats) -> Indices:
    """Return a number for each point whose bits, from the highest, tell its side of each cut."""
    codes, order = np.zeros(len(centres), np.int64), np.arange(len(centres))
    for _ in range(max(len(centres) - 1, 1).bit_length()):
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        counts, points = np.diff(starts, append=len(codes)), centres[order]
        extents = np.maximum.reduceat(points, starts) - np.minimum.reduceat(points, starts)
        along_longest = points[np.arange(len(points)), extents.argmax(axis=1).repeat(counts)]
        order = order[np.lexsort([along_longest, codes])]
        codes = 2 * codes + (np.arange(len(codes)) >= (starts + counts // 2).repeat(counts))
    return codes[np.argsort(order)]


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The matrices (T or 1, cells, N, N) of the `cells`, and the blocks `across` interfaces."""

    pattern: Pattern
    cells: dict[Key, Floats]
    across: list[Block]

    @classmethod
    def of(cls, pattern: Pattern, blocks: Iterable[Block]) -> "Jacobian":
        """Return the sum of the blocks."""
        cells: dict[Key, Floats] = {}
        across, (count, size) = [], pattern.dofs.shape
        for block in blocks:
            test, slot, numbers, _, matrices = block
            if test.side != slot.side:
                across.append(block)
                continue
            key = test.is_stored, slot.rate
            if key not in cells:
                cells[key] = np.zeros((len(matrices), count, size, size))
            elif len(cells[key]) < len(matrices):
                cells[key] = cells[key].repeat(len(matrices), axis=0)
            target = cells[key][:, :, pattern.columns[test.equation], pattern.columns[slot.unknown]]
            gaps = np.diff(numbers)
            if len(numbers) and (gaps == 1).all():
                target[:, numbers[0] : numbers[-1] + 1] += matrices
            elif (gaps > 0).all():  # no cell repeats
                target[:, numbers] += matrices
            else:
                np.add.at(target.swapaxes(0, 1), numbers, matrices.swapaxes(0, 1))
            work.spend(2e-5 + 4e-9 * matrices.size)
        return cls(pattern, cells, across)

    def solver(self, rate: Floats | complex = 0.0) -> Solver:
        """Return the Jacobian's inverse, where d/dt is this number, or this matrix of the instants.

        The inverse takes and gives arrays (T, size).
        """
        d_dt = np.atleast_2d(rate)
        layout = self.pattern.layout(len(d_dt))
        groups, schur = self._condensed(d_dt, layout)
        dtype, solve_schur = schur.dtype, self._inverse(schur, layout)
        room = sum(group.inverse.nbytes + 2 * group.left.nbytes for group in groups)
        price = 3e-5 + 2e-8 * len(layout.rank) + 6e-11 * room

        def solve(loads: Floats) -> Floats:
            x = loads.T.astype(dtype, order="C").ravel()
            partial = [group.inverse @ x[group.inner][..., None] for group in groups]
            for group, inside in zip(groups, partial, strict=True):
                np.subtract.at(x, group.outer.ravel(), (group.left @ inside).ravel())
            x[layout.order] = solve_schur(x[layout.order])
            for group, inside in zip(groups, partial, strict=True):
                x[group.inner] = (inside - group.right @ x[group.outer][..., None])[..., 0]
            work.spend(price)
            return x.reshape(-1, len(d_dt)).T

        return solve

    def _condensed(self, d_dt: Floats, layout: _Layout) -> tuple[list["_Group"], sparse.csr_array]:
        """Return the groups of cells whose inner dofs are eliminated, and the Schur complement."""
        pattern = self.pattern

        def local(cells: Indices) -> Floats:
            parts = [_in_time(slopes[:, cells], d_dt, *key) for key, slopes in self.cells.items()]
            return sum(parts[1:], parts[0])

        cells, whole = np.flatnonzero(pattern.is_condensed), np.flatnonzero(~pattern.is_condensed)
        size = len(cells) * len(layout.inner) ** 2
        parts = np.array_split(cells, min(_MOST_GROUPS, 1 + size // _GROUP)) if size else []
        pieces = map_pieces(lambda part: _eliminated(local(part), part, layout), parts, size // 100)
        groups, sums = [group for group, _ in pieces], [matrix for _, matrix in pieces]
        blocks = [(layout.dofs[whole], layout.dofs[whole], local(whole))] if len(whole) else []
        for test, slot, near, far, matrices in self.across:
            rows = _interleaved(pattern.basis.dofs(test.equation, near), len(d_dt))
            columns = _interleaved(pattern.basis.dofs(slot.unknown, far), len(d_dt))
            blocks.append((rows, columns, _in_time(matrices, d_dt, test.is_stored, slot.rate)))
        if blocks:
            sums.append(_assembled(blocks, layout.rank))
        del pieces, blocks  # each matrix is freed as soon as it has been added
        while len(sums) > 1:
            pairs = [sums[first : first + 2] for first in range(0, len(sums), 2)]
            sums = map_pieces(lambda pair: sum(pair[1:], pair[0]), pairs, size // 100)
            del pairs
        return groups, sums[0]

    def _inverse(self, matrix: sparse.csr_array, layout: _Layout) -> Solver:
        if not np.isfinite(matrix.data).all():
            raise Failure(_SINGULAR)
        is_solid = self.pattern.basis.spaces[0].element.d == 3
        if is_solid and self.pattern.is_elliptic and matrix.shape[0] > _MOST_DIRECT:
            return two_level(matrix, self.pattern.prolongation, layout.sizes)
        return _factorised(matrix, layout.sizes)


def _in_time(matrices: Floats, d_dt: Floats, is_stored: bool, order: int) -> Floats:
    """Return slopes J (T or 1, n, a, b) in a rate as slopes (n, a T, b T) in the instants' values.

    With D = d_dt, that is diag(J) D^order; and D diag(J) D^order for what is stored.
    """
    count, (_, n, a, b) = len(d_dt), matrices.shape
    if count == 1:
        power = order + 1 if is_stored else order
        return matrices[0] * d_dt[0, 0] ** power if power else matrices[0]
    before = d_dt if is_stored else np.eye(count)
    weights = before.T[:, :, None] * np.linalg.matrix_power(d_dt, order)[:, None]
    weights = weights if len(matrices) > 1 else weights.sum(axis=0, keepdims=True)
    coupled = matrices.reshape(len(matrices), -1).T @ weights.reshape(len(matrices), -1)
    work.spend(2e-5 + 2.5e-9 * coupled.size)
    return coupled.reshape(n, a, b, count, count).swapaxes(2, 3).reshape(n, a * count, b * count)


class _Group(NamedTuple):
    """Cells with matrices [[A, B], [C, D]] in their inner and outer dofs; and A^-1, C, A^-1 B."""

    inner: Indices
    outer: Indices
    inverse: Floats
    left: Floats
    right: Floats


def _eliminated(local: Floats, cells: Indices, layout: _Layout) -> tuple[_Group, sparse.csr_array]:
    """Return the group of cells with these matrices, and the sum of their D - C A^-1 B."""
    inner, outer = np.flatnonzero(layout.inner), np.flatnonzero(~layout.inner)
    flat, size, dofs = local.reshape(len(local), -1), local.shape[1], layout.dofs[cells]
    quarters = product((inner, outer), repeat=2)
    a, b, c, d = (flat.take(size * rows[:, None] + columns, axis=1) for rows, columns in quarters)
    try:
        inverse = np.linalg.inv(a)
    except np.linalg.LinAlgError:
        raise Failure(_SINGULAR) from None
    group = _Group(dofs[:, inner], dofs[:, outer], inverse, c, inverse @ b)
    d -= c @ group.right
    work.spend(1e-4 + flat.nbytes / 8 * (4e-9 + 1e-10 * len(inner)))
    del local, flat, a, b  # the assembly needs their room
    return group, _assembled([(group.outer, group.outer, d)], layout.rank)


def _assembled(blocks: list[tuple[Indices, Indices, Floats]], rank: Indices) -> sparse.csr_array:
    """Return the sum of blocks (rows, columns, matrices), with the dofs renumbered by `rank`."""
    rows = [np.broadcast_to(rank[r][:, :, None], m.shape).ravel() for r, _, m in blocks]
    columns = [np.broadcast_to(rank[c][:, None], m.shape).ravel() for _, c, m in blocks]
    entries = [matrices.ravel() for *_, matrices in blocks]
    data, i, j = (a[0] if len(a) == 1 else np.concatenate(a) for a in (entries, rows, columns))
    work.spend(2e-4 + 2e-8 * len(data))
    return sparse.csr_array((data, (i, j)), shape=(rank.max() + 1,) * 2)


def _factorised(matrix: sparse.csr_array, sizes: Floats) -> Solver:
    """Return the inverse by LU factors, in the order of the rows but where a pivot is too small.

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
