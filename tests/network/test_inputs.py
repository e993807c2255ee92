"""The input map and the model's parts, against autograd, differences and the model's file."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
import torch

from rpinn.api.module import AnswerModule
from rpinn.base.errors import InputError
from rpinn.base.settings import resolve_settings
from rpinn.network.features import Corner, Direct, Front, Level, Pole, Product, Range, Wave, stacked
from rpinn.network.initial import first_model
from rpinn.network.model import count_weights, load_model
from rpinn.network.scaling import respanned
from rpinn.problem.window import window_of
from rpinn.sample.methods import METHODS
from rpinn.train.loss import Loss
from rpinn.train.state import TrainingState

HEAT = """
    domain: {x: [0, 1], y: [0, 2], t: [0, 1]}
    equations: [u_t = laplace(u)]
    conditions: {t = 0: u = x, boundary: u = x}
"""
LAYERS = """
    domain: {x: [0, 1], y: [0, 1], t: [0, 1]}
    parameters: {q: {range: [1, 100]}}
    define: {k: "where(x > 0.4, 50, 1 + u^2)"}
    equations: [u_t = div(k*grad(u)) + q]
    conditions: {t = 0: u = 0, y = 0 and x < 0.7: u = 1, boundary: dn(u) = 0}
"""
CAVITY = """
    domain: {x: [0, 1], y: [0, 1]}
    unknowns: [u, v, p]
    equations: [u*u_x + p_x = laplace(u), p_y = laplace(v), u_x + v_y = 0]
    conditions: {y = 1: [u = 1, v = 0], boundary: [u = 0, v = 0], x = 0.5 and y = 0: p = 0}
"""
FRAME = [-0.2, -0.1], [0.3, 0.4], [-0.5, 0.2], 0.7, 1.0
CURVED = 0.1, [0.2, 0.1], [0.5, 0.3], [[0.2, 0.1], [0.1, -0.3]]
FEATURES = {
    "level": Level(*CURVED),
    "product": Product(0, 2),
    "range": Range(3, 0.01, 10, 0.5, logarithmic=True),
    "wave": Wave([0.1, 0, 0], [3, 0, -2]),
    "corner": Corner(*FRAME, [(0.6, 0.2, 0, 0), (-0.4, 0, 1, 0), (0, 0, 0, 1), (1, 0, 1, 1)]),
    "edge": Corner(*FRAME, [(0.6, 0, 0, 0)], ends=[[-1, 0, 0], [0, 3, 1]], bend=0.5),
    "direct": Direct(*FRAME, [(-1, 0, 0, 0), (0, 0, 0, 1)], 0),
    "pole": Pole([-0.5, 0.3], [[3, 1], [-1, 2]], 6.0, 2),
    "front of order 0": Front(*CURVED, -0.1, 2.0, 0.5, 0),
    "front of order 2": Front(*CURVED, -0.1, 2.0, 0.5, 2),
}


def stirred(model, seed=0):
    return model.with_theta(np.random.default_rng(seed).uniform(-0.7, 0.7, len(model.theta)))


def inside(model, count):
    domain = model.statement.domain
    return domain.points(np.random.default_rng(0).random((count, domain.dimension)))


def assert_as_autograd(model, points, order):
    wanted = list(combinations_with_replacement(range(points.shape[1]), order))[::2]
    tensor = torch.tensor(points, requires_grad=True)
    expected = {(): AnswerModule(model)(tensor)[:, -1]}
    for axes, found in model.derivatives(points, wanted).items():
        if axes:
            lower = expected[axes[:-1]].sum()
            expected[axes] = torch.autograd.grad(lower, tensor, create_graph=True)[0][:, axes[-1]]
        np.testing.assert_allclose(found[:, -1], expected[axes].detach(), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("name", FEATURES)
def test_four_derivatives_of_each_feature_survive_the_file(first, tmp_path, name):
    model = first(HEAT).changed(features=(FEATURES[name],))
    sizes = model.inputs.width, 3, 5 if name == "direct" else 1
    model = stirred(model.changed(sizes=sizes, theta=np.empty(count_weights(sizes))))
    model.save(tmp_path / "model")
    loaded, points = load_model(tmp_path / "model"), inside(model, 4)
    assert np.array_equal(loaded(points), model(points))
    assert_as_autograd(loaded, points, 4)


def test_features_of_one_form_are_evaluated_together_as_each_is_alone(first):
    others = [
        Front(0.3, [0.1, 0.4], [0.0, -0.2], [[0.0, 0.0], [0.0, 0.5]], -0.1, 2.0, 0.2, 2),
        Pole([1.5, 0.3], [[2, 0], [0, 2]], 4.0, 2),
        Corner([1.2, -0.3], [-0.3, 0.4], [0.4, 0.3], 0.0, 2.0, FEATURES["corner"].powers),
        Wave([0, 0, 0], [0, 5, 1]),
    ]
    features = (*FEATURES.values(), *others)
    model, channels = first(HEAT), [(), (0,), (0, 1), (2, 2)]
    points, together = inside(model, 5), model.changed(features=features)
    alone = [model.changed(features=(feature,)) for feature in features]
    assert len(stacked(features)) == len(FEATURES)
    expected = np.dstack([each.inputs(points, channels)[..., 3:] for each in alone])
    np.testing.assert_allclose(together.inputs(points, channels)[..., 3:], expected, rtol=1e-13)
    least = np.min([each.relief(0, points) for each in alone], axis=0)
    np.testing.assert_allclose(together.relief(0, points), least, rtol=1e-13)


def test_windows_of_materials_in_torch_in_the_kernel_and_in_the_file(first, tmp_path):
    early, late = (stirred(first(LAYERS), seed) for seed in (0, 1))
    early.changed(windows=(early, late), ends=(0.5, 1.0)).save(tmp_path / "model")
    model, points = load_model(tmp_path / "model"), inside(early, 24)
    expected = np.where(points[:, 2:] > 0.5, late(points), early(points))
    np.testing.assert_allclose(model(points), expected, rtol=1e-13)
    np.testing.assert_allclose(model.fast()(points), expected, rtol=1e-12)
    assert_as_autograd(model, points, 2)


def test_a_model_whose_inputs_do_not_fit_its_weights_is_damaged(first, tmp_path):
    model = first(HEAT)
    model.changed(features=model.features[1:]).save(tmp_path / "model")
    with pytest.raises(InputError, match="damaged"):
        load_model(tmp_path / "model")


def test_a_member_is_the_family_at_its_values(first):
    model = stirred(first(LAYERS))
    member, points = model.member({"q": 3.0}), inside(model, 20)
    extended = np.column_stack([points, np.full(20, 3.0)])
    assert member.problem.family == ()
    np.testing.assert_allclose(
        member.evaluate(member.problem.equations.residuals, points),
        model.evaluate(model.problem.equations.residuals, extended),
        rtol=1e-11,
    )
    np.testing.assert_allclose(model.member()(points), model(points), rtol=1e-13)


@pytest.mark.parametrize("text", [LAYERS, CAVITY], ids=["materials", "flow"])
@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_training_sees_the_models_own_residuals_and_their_true_slopes(first, text, engine):
    model = stirred(first(text))
    given = {"points.background": 80, "points.conditions": 40, "training.continuation": False}
    settings = resolve_settings((given | {"training.engine": engine}, None, ()))
    loss = Loss(model, None, METHODS["uniform"], settings, 0, 0)
    points, theta = loss.sampler(model.theta, 0).first(), model.theta
    for number, term in enumerate(model.problem.terms):
        own = points[points.term == number]
        sides = [
            model.evaluate(term.residuals, own.points, own.normals, m) for m in term.sides or [None]
        ]
        expected = (sides[0] - sum(sides[1:])) * model.residual_weights(number, own.points)
        found = loss.misfit(theta, own, 0)
        np.testing.assert_allclose(found, np.linalg.norm(expected, axis=1), rtol=1e-8)

    objective = loss.objective(TrainingState(theta, points))
    jacobian, residuals = next(objective.jacobian_blocks(theta)), objective.residuals(theta)
    step = 1e-6 * np.random.default_rng(1).normal(size=len(theta))
    change = (objective.residuals(theta + step) - objective.residuals(theta - step)) / 2
    np.testing.assert_allclose(jacobian @ step, change, rtol=0, atol=1e-7 * np.abs(change).max())
    gradient = 2 * residuals @ jacobian
    found = objective.loss_and_gradient(theta)[1]
    np.testing.assert_allclose(found, gradient, rtol=0, atol=1e-10 * np.abs(gradient).max())
    later = np.empty((20, objective.batches[0].shape[1], len(theta)))
    objective.batches[0].jacobian(theta, 32, later)
    rows = jacobian[32 * later.shape[1] : 52 * later.shape[1]]
    np.testing.assert_allclose(later.reshape(rows.shape), rows, rtol=1e-12)


def test_weights_on_another_span_of_time_give_the_function_stretched(first):
    text = "domain: {t: [0, 4]}\nequations: u_t = -u\nconditions: {t = 0: u = 1}"
    model, times = stirred(first(text)), np.linspace(0, 4, 9)[:, None]
    moved = respanned(model, window_of(model.problem, 1.0, 3.0, None))
    np.testing.assert_allclose(moved(1 + times / 2), model(times), rtol=1e-11)


def test_without_scaling_the_network_is_plain(read):
    settings = resolve_settings(({"training.scaling": False}, None, ()))
    model = first_model(read(CAVITY).problem, 2, 5, settings, np.random.default_rng(0))
    assert (model.sizes, model.features) == ((2, 5, 5, 3), ())
