"""Derivatives carried forward, against nested autograd through a plain torch module."""

import numpy as np
import pytest
import torch

from rpinn.api.module import AnswerModule
from rpinn.base.errors import SolveError
from rpinn.network.activations import ACTIVATIONS

SYSTEM = """
    domain: {x: [-1, 2], t: [0, 0.5]}
    periodic: [x]
    unknowns: [u, v]
    parameters: {k: {guess: 2}}
    equations:
      - u_t + k*v*u_x + u_xxx = sin(x*t)
      - diff(exp(u)*v_x, x) + v_xtt/k = where(u > 0, sqrt(u), t)
    conditions: {t = 0: u = 0}
    data: data.csv
"""


def derivative(values, points, *axes):
    for axis in axes:
        values = torch.autograd.grad(values.sum(), points, create_graph=True)[0][:, axis]
    return values


def system_by_autograd(network, k, points):
    (u, v), (x, t) = network(points).T, points.T

    def d(values, axes):
        return derivative(values, points, *map("xt".index, axes))

    first = d(u, "t") + k * v * d(u, "x") + d(u, "xxx") - torch.sin(x * t)
    second = d(u.exp() * d(v, "x"), "x") + d(v, "xtt") / k - torch.where(u > 0, u.abs().sqrt(), t)
    return torch.stack([first, second], dim=1)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11 * np.abs(expected).max())


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_a_third_order_system_with_a_learned_parameter(read, random_model, outputs, activation):
    model = random_model(read(SYSTEM, data_csv="x,t,u\n0,0,1").problem, 2, 4, activation)
    found = outputs(model, "torch", 0, 5)

    network, scaling = AnswerModule(model), model.scaling
    own = torch.tensor(model.theta[-1], requires_grad=True)
    k = scaling.guess[0] + scaling.step[0] * own
    residuals = system_by_autograd(network, k, torch.tensor(found["points"], requires_grad=True))
    residuals = residuals * torch.tensor(found["factor"][:, None] / scaling.residual[:2])
    rows = []
    for residual in residuals.flatten():
        slopes = torch.autograd.grad(residual, [*network.parameters(), own], retain_graph=True)
        rows.append(np.concatenate([slope.numpy().T.ravel() for slope in slopes]))
    r, jacobian = residuals.detach().numpy(), np.array(rows)

    assert_close(found["residuals"], r)
    assert_close(found["jacobian"].reshape(jacobian.shape), jacobian)
    assert_close(found["gradient"], r.ravel() @ jacobian)
    assert_close(found["pullback"], found["cotangent"].ravel() @ jacobian)


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_a_models_derivatives_to_the_sixth(read, random_model, activation):
    text = "domain: {x: [0, 1], y: [1, 3], z: [-1, 1]}\nperiodic: [y]\nequations: u_x = 1"
    model = random_model(read(text).problem, 2, 3, activation)
    points = torch.tensor(np.random.default_rng(0).random((4, 3)), requires_grad=True)
    wanted = [(), (0, 1, 2), (0, 0, 1, 1), (1,) * 6]
    found = model.derivatives(points.detach().numpy(), wanted)
    for axes in wanted:
        expected = derivative(AnswerModule(model)(points)[:, 0], points, *axes)
        assert_close(found[axes][:, 0], expected.detach().numpy())


def test_a_missing_device_is_explained(read, random_model, engine_of):
    model = random_model(read("domain: {x: [0, 1]}\nequations: u_x = 1").problem, 1, 2)
    with pytest.raises(SolveError, match=r"'cuda:99'.*training\.device"):
        engine_of(model, "torch", device="cuda:99").batch(0, np.ones((1, 1)), {}, np.ones(1))
