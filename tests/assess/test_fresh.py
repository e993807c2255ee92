"""The check of residuals, on networks of one layer whose weights are set by formula."""

import numpy as np
import pytest

from rpinn.assess.meshless import residual_check
from rpinn.network.model import Model
from rpinn.network.scaling import unit_scaling


@pytest.fixture
def check(read):
    """Of the sum of heights * activation(weights * x + biases), on a rod."""

    def check(equation, conditions, weights, biases, heights, activation="sin"):
        problem = read(f"domain: {{x: [0, 1]}}\nequations: {equation}\nconditions: {conditions}")
        theta = np.concatenate([weights, biases, heights, [0]]).astype(float)
        sizes, scaling = (1, len(biases), 1), unit_scaling(problem.problem)
        return residual_check(Model(problem.problem.statement, sizes, activation, scaling, theta))

    return check


SINE = ("-u_xx = pi^2*sin(pi*x)", "{boundary: u = 0}")


def test_a_network_that_is_nearly_right_passes(check):
    assert check(*SINE, [np.pi, 9], [0, 0], [1.01, 1e-3]) is None


def test_a_missed_source_is_found(check):
    assert "the equations stays at" in check(*SINE, [np.pi], [0], [0.5])


def test_a_network_that_has_blown_up_is_found(check):
    assert "the equations stays at" in check(*SINE, [np.pi, 20], [0, 0], [1, 6e7])


def test_a_condition_is_not_excused_by_the_size_of_the_network(check):
    """The network solves the equation, and misses the condition by 1e-6 of its own size."""
    found = check("u_xx + u = 0", "{x = 0: u = 0, x = 1: u_x = 3e7}", [1], [1e-6], [6e7])
    assert "the condition at `x = 0`" in found


def test_a_residual_that_is_not_finite_is_found(check):
    assert "not finite" in check("u_x = sqrt(u)", "{x = 0: u = 0}", [4], [-2], [1], "tanh")
