import numpy as np
import pytest
from scipy import sparse

from rpinn.assess.error import matrices


@pytest.mark.parametrize(("diagonal", "factorisations"), [(2.5, 0), (1.0, 1)])
def test_a_krylov_method_serves_until_it_fails_to_converge(monkeypatch, diagonal, factorisations):
    calls, splu = [], matrices.splu
    monkeypatch.setattr(matrices, "splu", lambda *a, **k: calls.append(a) or splu(*a, **k))
    matrix = sparse.diags_array([-1, diagonal, -1], offsets=[-1, 0, 1], shape=(3000, 3000)).tocsc()
    solve = matrices.factorise(matrix.copy(), iterate=True)
    for expected in 1e-12 * np.random.default_rng(0).normal(size=(2, 3000)):
        np.testing.assert_allclose(solve(matrix @ expected), expected, atol=1e-16)
    assert len(calls) == factorisations
