from itertools import islice

import numpy as np
import pytest
import torch

from rpinn.base.settings import Training
from rpinn.train.optimizers import OPTIMIZERS

START = np.array([-1.2, 1.0])


@pytest.fixture
def rosenbrock(objective_of):
    return objective_of(
        lambda p: np.array([10 * (p[1] - p[0] ** 2), 1 - p[0]]),
        lambda p: np.array([[-20 * p[0], 10], [-1, 0]]),
        2,
    )


def steps(name, objective, theta, count, **settings):
    return list(islice(OPTIMIZERS[name](objective, theta, {}, Training(**settings)), count))


@pytest.mark.parametrize(("name", "count"), [("gauss_newton", 12), ("lbfgs", 60)])
def test_rosenbrocks_valley_is_followed_downhill_to_its_end(rosenbrock, name, count):
    taken = steps(name, rosenbrock, START, count)
    assert np.all(np.diff([loss for _, loss in taken]) < 0)
    np.testing.assert_allclose(taken[-1][0], 1, atol=1e-8)


def test_adam_takes_torchs_steps(rosenbrock):
    p = torch.tensor(START, requires_grad=True)
    optimizer = torch.optim.Adam([p], lr=0.01)
    for theta, _ in steps("adam", rosenbrock, START, 30, learning_rate=0.01):
        optimizer.zero_grad()
        (100 * (p[1] - p[0] ** 2) ** 2 + (1 - p[0]) ** 2).backward()
        optimizer.step()
        np.testing.assert_allclose(theta, p.detach(), rtol=1e-12)


@pytest.mark.parametrize("name", ["gauss_newton", "lbfgs"])
def test_an_inconsistent_system_ends_at_its_least_squares_solution(objective_of, name):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(30, 5)), rng.normal(size=30)
    taken = steps(name, objective_of(lambda p: a @ p - b, lambda p: a, 30), np.zeros(5), 500)
    assert len(taken) < 500
    np.testing.assert_allclose(taken[-1][0], np.linalg.lstsq(a, b)[0], atol=1e-7)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_step_out_of_the_logarithms_domain_is_rejected(objective_of, name):
    objective = objective_of(lambda p: 10 * np.log(p / 0.01), lambda p: 10 / p[None], 1)
    taken = steps(name, objective, np.array([0.55]), 40, learning_rate=1.0)
    assert all(theta[0] > 0 and np.isfinite(loss) for theta, loss in taken)
    assert min(loss for _, loss in taken) < 0.2 * (10 * np.log(55)) ** 2


@pytest.mark.parametrize("name", ["gauss_newton", "lbfgs"])
@pytest.mark.parametrize("width", [1e-2, 1e-5, 1e-8, 1e-11])
def test_a_well_far_narrower_than_the_first_step_is_no_stall(objective_of, name, width):
    objective = objective_of(
        lambda p: np.tanh(p / width), lambda p: (1 - np.tanh(p[None] / width) ** 2) / width, 1
    )
    taken = steps(name, objective, np.array([width / 2]), 30)
    assert taken and abs(taken[-1][0][0]) < 1e-6 * width
