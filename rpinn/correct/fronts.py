"""The inverse of a sum of dense blocks, by the multifrontal method.

A front [[A, B], [C, D]] is the sum of some blocks and of its children's updates. It keeps the LU
factors of A, with B and C A^-1, and hands its parent the update D - C A^-1 B. The dofs inside a
cell come first, so static condensation is a part of this. Pivots are sought only within A.

LAPACK takes these matrices, which are in C's order, for their transposes. So it exchanges columns,
and the scale of an equation does not matter.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic, register_jitable

from rpinn.base import work
from rpinn.base.arrays import Floats, Indices
from rpinn.base.caches import cached_njit
from rpinn.base.threads import shared
from rpinn.correct.ordering import Elimination, Tree

_MOST_GROWTH = 1e6  # of a row within one front, by which its rounding grows too
_N = ord("N")  # LAPACK's letter for a matrix that is not transposed
_compiled = cached_njit(nogil=True, fastmath={"reassoc", "contract"})

for _library, _routine in ("blas", "gemm"), ("lapack", "getrf"), ("lapack", "getrs"):
    for _name in f"d{_routine}", f"z{_routine}":
        _address = get_cython_function_address(f"scipy.linalg.cython_{_library}", _name)
        binding.add_symbol(f"rpinn_{_name}", _address)


class Blocks(NamedTuple):
    """The matrix that is the sum of real `terms` (q, blocks, N, N) times their `weights` (q,).

    rows, columns (blocks, N): the dofs of each block. sizes: the scale of each dof.
    local: the number of dofs that lie in a few cells. The scalars, which lie in all, follow them.
    """

    rows: Indices
    columns: Indices
    terms: Floats
    weights: Floats
    sizes: Floats
    local: int


def multifrontal(blocks: Blocks, elimination: Elimination) -> Callable[[Floats], Floats] | None:
    """Return the inverse, or None if it needs other pivots."""
    (tree, rounds, seconds), dtype = elimination, blocks.weights.dtype
    factors, updates = np.empty(tree.factors_at[-1], dtype), np.empty(tree.updates_at[-1], dtype)
    swaps = np.empty(len(tree.dofs), np.int32)

    def eliminate(fronts: tuple[int, int]) -> bool:
        return _eliminate(*fronts, tree, blocks, updates, factors, swaps)

    seconds *= (dtype.itemsize / 8) ** 1.3
    work.spend(5e-5 + seconds + 1e-9 * blocks.terms.size + 2e-10 * factors.nbytes)
    if not all(all(shared(eliminate, pieces)) for pieces in rounds):
        return None
    price = 1e-5 + 5e-7 * len(tree.pivots) + 1.3e-10 * factors.nbytes

    def solve(load: Floats) -> Floats:
        work.spend(price)
        return _substitute(tree, factors, swaps, load.astype(dtype)) * blocks.sizes

    return solve


@intrinsic(prefer_literal=True)
def _call(context: Any, name: Any, arguments: Any) -> Any:
    """Call BLAS or LAPACK, for the first array's type, with the address of each argument."""
    dtype = next(kind.dtype for kind in arguments if isinstance(kind, types.Array))
    symbol = f"rpinn_{'z' if dtype == types.complex128 else 'd'}{name.literal_value}"

    def build(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = [
            target.make_array(kind)(target, builder, value).data
            if isinstance(kind, types.Array)
            else cgutils.alloca_once_value(builder, value)
            for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True)
        ]
        addresses = [builder.bitcast(address, cgutils.voidptr_t) for address in addresses]
        routine = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(addresses))
        builder.call(cgutils.get_or_insert_function(builder.module, routine, symbol), addresses)
        return target.get_dummy_value()

    return types.none(name, arguments), build


@_compiled
def _eliminate(
    first: int, last: int, tree: Tree, blocks: Blocks, updates: Floats, factors: Floats, swaps: Any
) -> bool:
    """Factorise a range of fronts. Return whether all pivots were good."""
    place, one = np.empty(len(blocks.sizes), np.uint32), blocks.weights.dtype.type(1)
    for f in range(first, last):
        front, k = _front(f, tree, blocks, updates, place), tree.pivots[f]
        dofs, order = tree.dofs[tree.dofs_at[f] :], swaps[tree.dofs_at[f] :]
        m, b, norms = len(front), len(front) - k, np.empty(len(front))
        for i in range(m):
            norm, row = 0.0, front[i]
            for j in range(m):
                norm += abs(row[j].real) + abs(row[j].imag)
            norms[i] = norm
        beside, below, rest = front[:, k:], front[k:], front[k:, k:]
        _call("getrf", (k, k, front, m, order, 0))
        _call("getrs", (_N, k, b, front, m, order, below, m, 0))
        _call("gemm", (_N, _N, b, b, k, -one, beside, m, below, m, one, rest, m))
        kept, update = factors[tree.factors_at[f] :], updates[tree.updates_at[f] :]
        _copy(front[:k].ravel(), kept)
        for i in range(k):
            if not (abs(front[i, i]) > 0 and norms[i] < np.inf):
                return False
        for i in range(b):
            growth, row = 0.0, below[i]
            for j in range(k):
                growth += (abs(row[j].real) + abs(row[j].imag)) * norms[j]
            # A front holds too little of a scalar's row to tell its norm.
            if growth > _MOST_GROWTH * norms[k + i] and dofs[k + i] < blocks.local:
                return False
            _copy(row[:k], kept[k * (m + i) :])
            _copy(row[k:], update[b * i :])
    return True


@register_jitable
def _front(f: int, tree: Tree, blocks: Blocks, updates: Floats, place: Indices) -> Floats:
    """Return a front, whose columns are scaled by their sizes. `place` gets its dofs' rows."""
    dofs, width = tree.dofs[tree.dofs_at[f] : tree.dofs_at[f + 1]], blocks.rows.shape[1]
    for i in range(len(dofs)):
        place[dofs[i]] = i
    front = np.zeros((len(dofs), len(dofs)), updates.dtype)
    to, sizes = np.empty(len(dofs) + width, np.uint32), np.empty(width)
    for block in tree.blocks[tree.blocks_at[f] : tree.blocks_at[f + 1]]:
        for j, dof in enumerate(blocks.columns[block]):
            to[j], sizes[j] = place[dof], blocks.sizes[dof]
        for i in range(width):
            row = front[place[blocks.rows[block, i]]]
            for q, weight in enumerate(blocks.weights):
                term = blocks.terms[q, block, i]
                for j in range(width):
                    row[to[j]] += weight * (term[j] * sizes[j])
    for child in tree.children[tree.children_at[f] : tree.children_at[f + 1]]:
        outer = tree.dofs[tree.dofs_at[child] + tree.pivots[child] : tree.dofs_at[child + 1]]
        for j in range(len(outer)):
            to[j] = place[outer[j]]
        for i in range(len(outer)):
            row, update = front[to[i]], updates[tree.updates_at[child] + i * len(outer) :]
            for j in range(len(outer)):
                row[to[j]] += update[j]
    return front


@register_jitable
def _copy(source: Floats, target: Floats) -> None:
    """Fill the start of the target. Assigning to a slice would take seconds to compile."""
    for j in range(len(source)):
        target[j] = source[j]


@_compiled
def _substitute(tree: Tree, factors: Floats, swaps: Indices, x: Floats) -> Floats:
    """Turn the load x into the solution: up the tree by C A^-1, and down it by B and A^-1."""
    local = np.empty(len(x), x.dtype)
    for f in range(len(tree.pivots)):
        dofs, kept = tree.dofs[tree.dofs_at[f] : tree.dofs_at[f + 1]], factors[tree.factors_at[f] :]
        k, m = tree.pivots[f], len(dofs)
        for i in range(k):
            local[i] = x[dofs[i]]
        for i in range(k, m):
            x[dofs[i]] -= _dot(kept[k * (m + i - k) :], local[:k])
    for f in range(len(tree.pivots) - 1, -1, -1):
        dofs, kept = tree.dofs[tree.dofs_at[f] : tree.dofs_at[f + 1]], factors[tree.factors_at[f] :]
        k, m = tree.pivots[f], len(dofs)
        for i in range(m):
            local[i] = x[dofs[i]]
        for i in range(k):  # A = U^T L^T P^T, where L has a unit diagonal
            row = kept[i * m :]
            local[i] = (local[i] - _dot(row, local[:i]) - _dot(row[k:], local[k:m])) / row[i]
        for i in range(k - 1, -1, -1):
            local[i] -= _dot(kept[i * m + i + 1 :], local[i + 1 : k])
        for i in range(k - 1, -1, -1):
            j = swaps[tree.dofs_at[f] + i] - 1
            local[i], local[j] = local[j], local[i]
            x[dofs[i]], x[dofs[j]] = local[i], local[j]
    return x


@register_jitable(fastmath={"reassoc", "contract"}, forceinline=True)
def _dot(row: Floats, vector: Floats) -> Any:
    """Return the product with the start of a row. Most are too short to repay a call of BLAS."""
    total = vector.dtype.type(0)
    for j in range(len(vector)):
        total += row[j] * vector[j]
    return total
