import numpy as np
import pytest

from rpinn.base.settings import Rba
from rpinn.sample.weights import attend, carry_over

RBA = Rba(decay=0.999, rate=0.001)
RESIDUAL = np.array([1.0, 4.0, 2.0, 0.0])


def test_the_first_update_has_a_rate_of_one():
    assert attend(np.zeros(4), RESIDUAL, RBA, 1).tolist() == [0.25, 1, 0.5, 0]


@pytest.mark.parametrize("steps", [1, 20])
def test_a_block_of_updates_follows_the_recurrence(steps):
    expected = before = np.array([1, 0.2, 0.5, 0.7])
    for _ in range(steps):
        expected = 0.999 * expected + 0.001 * RESIDUAL / 4
    np.testing.assert_allclose(attend(before, RESIDUAL, RBA, steps), expected, rtol=1e-12)


def test_attention_is_bounded_by_rate_over_one_less_decay():
    found = attend(np.ones(4), RESIDUAL, Rba(decay=0.9, rate=0.3), 1000)
    assert found == pytest.approx(3 * RESIDUAL / 4)


def test_a_zero_residual_leaves_equal_weights():
    assert attend(np.zeros(3), np.zeros(3), RBA, 1).tolist() == [1, 1, 1]


def test_a_redrawn_point_inherits_from_the_nearest():
    old, new = np.array([[0.0], [1.0]]), np.array([[0.9], [0.2], [0.6]])
    assert carry_over(np.array([3, 5]), old, new).tolist() == [5, 3, 5]
