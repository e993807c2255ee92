import numpy as np
import pytest

from rpinn.base.threads import workers
from rpinn.train.dense import add_square, factorise, solve_in_place


@pytest.mark.parametrize("size", [1, 2, 3, 8, 37])
def test_pieces_give_numpys_square_factor_and_solution(monkeypatch, size):
    monkeypatch.setattr("rpinn.train.dense._PANEL", 5)
    monkeypatch.setattr("rpinn.train.dense._WHOLE", 2)
    rows = np.random.default_rng(size).normal(size=(50, size + 3))[:, :size]
    matrix, whole, vector = np.eye(size), np.eye(size) + rows.T @ rows, rows[0].copy()
    with workers(3):
        add_square(matrix, rows)
        add_square(matrix, rows[:0])
        np.testing.assert_allclose(np.triu(matrix), np.triu(whole), atol=1e-12)
        assert factorise(matrix)
        assert not factorise(np.diag([1.0] * size + [-1.0]))
    np.testing.assert_allclose(np.triu(matrix), np.linalg.cholesky(whole).T, atol=1e-12)
    solve_in_place(matrix, vector)
    np.testing.assert_allclose(whole @ vector, rows[0], atol=1e-12)
