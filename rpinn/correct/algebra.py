"""From the cells' matrices to the solution of a linear system.

The matrices are never assembled. The multifrontal method eliminates them as they are, and large
elliptic systems in 3D go to a Krylov method, which multiplies by them cell by cell.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from rpinn.base import work
from rpinn.base.arrays import Floats, Indices
from rpinn.correct.elements import Space
from rpinn.correct.forms import Basis, Block
from rpinn.correct.fronts import Blocks, multifrontal
from rpinn.correct.krylov import blockwise, two_level
from rpinn.correct.ordering import Elimination, elimination_of
from rpinn.correct.polynomials import barycentric
from rpinn.correct.superlu import pivoted

Solver: TypeAlias = Callable[[Floats], Floats]
Key: TypeAlias = tuple[bool, int]  # whether a slope is of what is stored, and in which rate


@dataclass(frozen=True, eq=False)
class Pattern:
    """How the blocks fit together: one for each cell, and two for each pair that is `joined`.

    joined: the cells on the two sides of each interface. sizes: the scale of each unknown.
    is_iterative: whether a Krylov method serves, in place of elimination.
    """

    basis: Basis
    joined: Sequence[Sequence[Indices]]
    sizes: Floats
    is_iterative: bool
    _eliminations: dict[int, Elimination] = field(default_factory=dict)

    @cached_property
    def parts(self) -> list[slice]:
        """Where each unknown stands in a block."""
        ends = np.cumsum([0, *(space.dofs.shape[1] for space in self.basis.spaces)]).tolist()
        return list(map(slice, ends, ends[1:]))

    @cached_property
    def cells(self) -> Indices:
        """The cells (2, blocks) of each block's rows and of its columns."""
        own = np.arange(self._count)
        return np.hstack([[own, own], np.divmod(self._pairs, self._count)])

    @cached_property
    def dofs(self) -> Indices:
        """The dofs (2, blocks, N) of each block's rows and of its columns."""
        dofs = np.hstack([self.basis.dofs(j) for j in range(len(self.basis.spaces))])
        return dofs[self.cells]

    def across(self, near: Indices, far: Indices) -> Indices:
        """Return the blocks with the rows of the near cells and the columns of the far ones."""
        return self._count + np.searchsorted(self._pairs, near * self._count + far)

    def blocks(self, terms: Floats, weights: Floats, instants: int = 1) -> Blocks:
        """Return the matrix of these terms, in which each dof has so many instants in a row."""
        spaces, (rows, columns) = self.basis.spaces, self._interleaved(instants)
        sizes = np.repeat(self.sizes, [instants * space.size for space in spaces])
        local = sum(instants * space.size for space in spaces if space.element.degree)
        return Blocks(rows, columns, terms, weights, sizes, local)

    def elimination(self, instants: int = 1) -> Elimination:
        if instants not in self._eliminations:
            self._eliminations[instants] = elimination_of(*self._interleaved(instants))
        return self._eliminations[instants]

    def prepare(self) -> None:
        """Do what the solvers of one instant have in common, before threads make them."""
        (self.linear[0] if self.is_iterative else self).elimination()

    @cached_property
    def linear(self) -> tuple["Pattern", Floats, sparse.csr_array]:
        """The linear elements on the same cells, with their values at a cell's dofs and at all."""
        spaces = self.basis.spaces
        basis = Basis((Space.continuous(spaces[0].tiling, 1),) * len(spaces))
        coarse = Pattern(basis, self.joined, self.sizes, False)
        corners = barycentric(basis.spaces[0].element.nodes).argmax(axis=1)
        hats = block_diag(*(barycentric(s.element.nodes)[:, corners].round(14) for s in spaces))
        cell, node = np.divmod(np.unique(self.dofs[0], return_index=True)[1], len(hats))
        local = sparse.csr_array(hats)[node].tocoo()
        places = local.row, coarse.dofs[0][cell[local.row], local.col]
        return coarse, hats, sparse.csr_array((local.data, places))

    @property
    def _count(self) -> int:
        return len(self.basis.spaces[0].dofs)

    @cached_property
    def _pairs(self) -> Indices:
        codes = [a * self._count + b for pair in self.joined for a, b in (pair, pair[::-1])]
        return np.unique(np.concatenate([np.empty(0, np.int64), *codes]))

    def _interleaved(self, instants: int) -> Indices:
        if instants == 1:
            return self.dofs
        dofs = instants * self.dofs[..., None] + np.arange(instants)
        return dofs.reshape(*self.dofs.shape[:2], -1)


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The `slopes` (keys, T, blocks, N, N), at T instants, of the weak form or of what is stored.

    keys: which of the two each is of, and in which rate.
    """

    pattern: Pattern
    slopes: Floats
    keys: Sequence[Key] = ((False, 0),)

    @classmethod
    def of(
        cls, pattern: Pattern, blocks: Iterable[Block], instants: int = 1, most_keys: int = 1
    ) -> "Jacobian":
        """Return the sum of the blocks. The room for keys that do not occur is never touched."""
        _, count, size = pattern.dofs.shape
        slopes, keys = np.zeros((most_keys, instants, count, size, size)), dict[Key, int]()
        for test, slot, near, far, matrices in blocks:
            own = slopes[keys.setdefault((test.is_stored, slot.rate), len(keys))]
            target = own[:, :, pattern.parts[test.equation], pattern.parts[slot.unknown]]
            numbers = near if test.side == slot.side else pattern.across(near, far)
            gaps = np.diff(numbers)
            if len(numbers) and (gaps == 1).all():
                target[:, numbers[0] : numbers[-1] + 1] += matrices
            elif (gaps > 0).all():  # no block repeats
                target[:, numbers] += matrices
            else:
                np.add.at(target.swapaxes(0, 1), numbers, matrices.swapaxes(0, 1))
            work.spend(2e-5 + 4e-9 * matrices.size)
        return cls(pattern, slopes[: len(keys)], list(keys))

    def solver(self, rate: Floats | complex = 0.0) -> Solver:
        """Return the Jacobian's inverse, where d/dt is this number, or this matrix of the instants.

        The inverse takes and gives arrays (T, size).
        """
        pattern, instants = self.pattern, len(d_dt := np.atleast_2d(rate))
        if instants > 1:
            blocks = pattern.blocks(self._coupled(d_dt)[None], np.ones(1), instants)
        else:
            powers = np.array([order + is_stored for is_stored, order in self.keys])
            blocks = pattern.blocks(self.slopes[:, 0], d_dt[0, 0] ** powers)
        if pattern.is_iterative:
            solve = self._iterative(blocks, rate)
        else:
            elimination = pattern.elimination(instants)
            solve = multifrontal(blocks, elimination) or pivoted(blocks, elimination)
        return lambda loads: solve(loads.T.ravel()).reshape(-1, instants).T

    def _coupled(self, d_dt: Floats) -> Floats:
        """Return the slopes (blocks, N T, N T) in the instants' values.

        With D = d_dt, slopes J in a rate give diag(J) D^rate; and D diag(J) D^rate if stored.
        """
        (_, count, n, size, _), weights = self.slopes.shape, []
        for is_stored, rate in self.keys:
            before = d_dt if is_stored else np.eye(count)
            weights.append(before.T[:, :, None] * np.linalg.matrix_power(d_dt, rate)[:, None])
        coupled = np.tensordot(self.slopes, np.array(weights), ((0, 1), (0, 1)))
        work.spend(5e-5 + 4e-9 * coupled.size)
        return coupled.swapaxes(2, 3).reshape(n, size * count, size * count)

    def _iterative(self, blocks: Blocks, rate: Floats | complex) -> Solver:
        (linear, hats, prolongation), weights = self.pattern.linear, blocks.weights
        images = self.slopes @ hats
        coarse = Jacobian(linear, hats.T @ images, self.keys).solver(rate)
        is_plain = weights.tolist() == [1]
        matrices = blocks.terms[0] if is_plain else np.tensordot(weights, blocks.terms, 1)
        is_own, diagonal = np.equal(*self.pattern.cells), np.zeros(len(blocks.sizes), weights.dtype)
        np.add.at(diagonal, blocks.rows[is_own], np.einsum("ckk->ck", matrices)[is_own])
        work.spend(1e-3 + 4e-9 * blocks.terms.size)
        return two_level(
            blockwise(blocks.rows, blocks.columns, matrices),
            blockwise(blocks.rows, linear.dofs[1], np.tensordot(weights, images[:, 0], 1)),
            diagonal,
            prolongation,
            lambda load: coarse(load[None])[0],
            blocks.sizes,
        )
