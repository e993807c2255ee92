"""The linear solvers on sums of random blocks, against dense ones."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from scipy import sparse
from scipy.spatial import Delaunay

from rpinn.base.threads import workers
from rpinn.correct.failure import Failure
from rpinn.correct.fronts import Blocks, multifrontal
from rpinn.correct.krylov import blockwise, two_level
from rpinn.correct.ordering import elimination_of
from rpinn.correct.superlu import pivoted


def random_blocks(seed, points=40, bodies=1, has_scalar=False, across=0, weights=(1.0,)):
    """Three dofs at each vertex of a triangulation and two in each cell, of very unlike sizes."""
    rng = np.random.default_rng(seed)
    cells = Delaunay(rng.random((points, 2))).simplices.astype(np.int64)
    cells = np.vstack([cells + body * points for body in range(bodies)])
    dofs = (3 * cells[..., None] + np.arange(3)).reshape(len(cells), -1)
    dofs = np.hstack([dofs, dofs.max() + 1 + np.arange(2 * len(cells)).reshape(-1, 2)])
    if has_scalar:
        dofs = np.column_stack([dofs, np.full(len(dofs), dofs.max() + 1)])
    near, far = rng.integers(len(dofs), size=(2, across))
    rows, columns = np.vstack([dofs, dofs[near]]), np.vstack([dofs, dofs[far]])
    sizes, scales = 10.0 ** rng.uniform(-8, 8, (2, dofs.max() + 1))
    terms = rng.normal(size=(len(weights), *rows.shape, rows.shape[1]))
    terms *= scales[rows][:, :, None] / sizes[columns][:, None]
    return Blocks(rows, columns, terms, np.array(weights), sizes, len(sizes) - has_scalar)


def dense(blocks):
    matrix = np.zeros((len(blocks.sizes),) * 2, blocks.weights.dtype)
    places = blocks.rows[:, :, None], blocks.columns[:, None]
    np.add.at(matrix, places, np.tensordot(blocks.weights, blocks.terms, 1))
    return matrix


def by_fronts(blocks):
    return multifrontal(blocks, elimination_of(blocks.rows, blocks.columns))


def by_pivots(blocks):
    return pivoted(blocks, elimination_of(blocks.rows, blocks.columns))


@pytest.mark.parametrize("inverse", [by_fronts, by_pivots])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"points": 3},
        {"bodies": 3},
        {"bodies": 2, "has_scalar": True},
        {"across": 10},
        {"weights": (1, 2 - 3j)},
    ],
    ids=str,
)
def test_a_direct_solver_finds_a_known_vector(inverse, seed, kind):
    blocks = random_blocks(seed, **kind)
    known = np.random.default_rng(seed).normal(size=len(blocks.sizes))
    found = inverse(blocks)(dense(blocks) @ (known * blocks.sizes))
    assert found / blocks.sizes == pytest.approx(known, abs=1e-7)


def test_threads_change_no_bit_of_an_elimination(monkeypatch):
    monkeypatch.setattr("rpinn.correct.ordering._SHARED", 0)
    blocks, solutions = random_blocks(0, points=400), []
    for threads in (1, 3):
        with workers(threads):
            solutions.append(by_fronts(blocks)(np.ones(len(blocks.sizes))))
    assert np.array_equal(*solutions)


@pytest.mark.parametrize("pivot", [0, 1e-12])
def test_fronts_decline_a_matrix_whose_pivots_lie_outside_them(pivot):
    """A chain of cells, whose inner dofs hardly depend on themselves."""
    dofs, size = 80 * np.arange(6)[:, None] + np.arange(130), 530
    terms = np.random.default_rng(0).normal(size=(1, 6, 130, 130))
    terms[..., 50:80, 50:80] *= pivot
    blocks = Blocks(dofs, dofs, terms, np.ones(1), np.ones(size), size)
    assert by_fronts(blocks) is None
    assert by_pivots(blocks)(dense(blocks) @ np.ones(size)) == pytest.approx(1)


@pytest.mark.parametrize("entry", [0, np.nan, np.inf])
def test_an_equation_that_is_empty_or_not_finite_is_a_failure(entry):
    blocks = random_blocks(0)
    blocks.terms[0][blocks.rows == 5] = entry
    assert by_fronts(blocks) is None
    with pytest.raises(Failure, match="singular or not finite"), np.errstate(all="ignore"):
        by_pivots(blocks)


def test_factors_that_another_thread_made_are_freed():
    blocks, process, sizes = random_blocks(0, points=2500), psutil.Process(), []
    with ThreadPoolExecutor(1) as pool:
        for _ in range(12):  # each takes 25 MB
            pool.submit(by_pivots, blocks).result()
            pool.submit(int).result()
            sizes.append(process.memory_info().rss)
    assert sizes[-1] - sizes[2] < 1e8


def test_the_product_by_blocks_is_that_of_their_sum(monkeypatch):
    monkeypatch.setattr("rpinn.correct.krylov._STRIP", 1000)
    blocks = random_blocks(0, across=5)
    times = blockwise(blocks.rows, blocks.columns, blocks.terms[0])
    assert times(blocks.sizes) == pytest.approx(dense(blocks) @ blocks.sizes, rel=1e-10, abs=0)


def test_an_iteration_that_stalls_is_a_failure():
    count = 4000  # a cyclic shift, on which GMRES gains nothing until its last iteration
    shift = sparse.eye_array(count, k=1) + sparse.eye_array(count, k=1 - count)
    matrix, ones = sparse.csr_array(sparse.eye_array(count) + 1000 * shift), np.ones(count)
    constant = sparse.csr_array(ones[:, None])
    image, coarse = (matrix @ constant).dot, lambda load: load / matrix.sum()
    solve = two_level(matrix.dot, image, ones, constant, coarse, ones)
    with pytest.raises(Failure, match="does not converge"):
        solve(np.random.default_rng(0).normal(size=count))
