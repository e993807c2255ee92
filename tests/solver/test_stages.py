"""What scaling, continuation, redrawing and stopping do to small solves."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import curve_fit

import rpinn
from rpinn.base.errors import SolveError
from rpinn.base.settings import Training
from rpinn.problem.reading.read import read_problem
from rpinn.train.continuation import Continuation

PROBLEMS = Path(__file__).parents[2] / "config" / "problems"
SMALL = {
    "iterations": 0,
    "network": {"depth": 2, "width": 8},
    "training": {"pretrain_steps": 40, "redraw_every": 4},
    "points": {"background": 200, "adaptive": 60, "conditions": 90},
    "mesh": {"cells": 4},
    "error_estimate": {"enabled": False},
}
ROD = """
domain: {{x: [0, {length}], t: [0, {time}]}}
equations: {capacity}*u_t = {capacity}*{length}^2/{time}*u_xx
conditions: {{t = 0: u = exact, x = 0: dn(u) = 0, x = {length}: u = exact}}
exact: {cold} + {warmth}*exp(t/{time})*cosh(x/{length})
"""
SINE = """
domain: {x: [0, 1]}
equations: -u_xx = exact
conditions: {boundary: u = exact}
exact: sin(2*x)
"""
GOMPERTZ = """
domain: {t: [0, 5]}
equations: u_t = u*log(100/u)
conditions: {t = 0: u = 5}
exact: 100*exp(log(0.05)*exp(-t))
"""


@pytest.fixture
def solve(tmp_path, monkeypatch):
    monkeypatch.setattr("rpinn.problem.reference._SCORING_POINTS", 2**11)

    def solve(problem, seed=0, **settings):
        if isinstance(problem, str):
            (path := tmp_path / "problem.yaml").write_text(problem)
            problem = path
        return rpinn.solve(problem, seed=seed, settings=SMALL | settings, threads=1, progress=False)

    return solve


def test_units_do_not_change_the_solve(solve):
    steps = {"training.pretrain_steps": 4}  # few enough that rounding has not yet parted them
    physical = ROD.format(length=0.05, time=600, capacity=3.8e6, cold=293, warmth=5)
    plain = ROD.format(length=1, time=1, capacity=1, cold=0, warmth=1)
    early = [solve(text, **steps).metrics for text in (physical, plain)]
    assert early[0]["loss"] == pytest.approx(early[1]["loss"], rel=1e-5)
    assert solve(physical).metrics["linf"] < 5 * 1e-4
    assert solve(physical, **{"training.scaling": False}).metrics["linf"] > 5 * 1e-2


def test_a_weight_that_the_user_sets_takes_precedence(solve):
    def loss(equations, conditions):
        weights = {"equations": equations, "conditions": conditions}
        training = {"pretrain_steps": 0, "weights": weights}
        return solve(SINE, training=training).metrics["loss"]

    assert loss(3, 3) == pytest.approx(3 * loss(1, 1))
    assert loss(1, 2) + loss(2, 1) == pytest.approx(loss(3, 3))


def test_an_easy_problem_stops_early_unless_told_otherwise(solve):
    budget = {"iterations": 1, "training.pretrain_steps": 300, "training.steps": 4}
    early = solve(SINE, **budget).metrics
    assert early["stop_reason"].startswith("converged early") and early["steps"] < 300
    assert early["relative_l2"] < 1e-8
    whole = solve(SINE, **budget, **{"training.stop_early": False}).metrics
    assert "early" not in whole["stop_reason"] and whole["steps"] > early["steps"]


@pytest.mark.parametrize("seed", [0, 1])
def test_growth_away_from_an_unstable_state_is_followed(solve, seed):
    assert solve(GOMPERTZ, seed, **{"training.pretrain_steps": 80}).metrics["relative_l2"] < 1e-4


def test_a_fourth_order_beam_is_solved(solve):
    path = Path(__file__).parents[1] / "problem" / "files" / "cantilever.yaml"
    assert solve(path, **{"training.pretrain_steps": 60}).metrics["relative_l2"] < 1e-3


def test_a_loss_that_is_never_finite_is_an_error(solve):
    with pytest.raises(SolveError, match="not finite"):
        solve(SINE.replace("-u_xx = exact", "u_xx = sqrt(u - 100)"))


def test_a_parameter_goes_geometrically_to_its_value_within_pretraining():
    problem = read_problem(PROBLEMS / "burgers.yaml").problem
    training = Training(pretrain_steps=100, redraw_every=4)
    continuation = Continuation(problem, training, 0)
    values = [continuation.parameters(step).get("nu", 0.001 / np.pi) for step in range(0, 81, 4)]
    np.testing.assert_allclose(values, np.geomspace(0.03, 0.001 / np.pi, 21))
    assert continuation.goes_on(79) and not continuation.goes_on(80)
    off = training.model_copy(update={"continuation": False})
    assert not Continuation(problem, off, 0).goes_on(0)
    assert not Continuation(problem, training, 1).goes_on(0)


@pytest.mark.parametrize(
    ("conditions", "factors"),
    [
        ("{t = 1: [u = 1, u_t = 0]}", np.exp([0, -5, -10])),
        ("{t = 3: [u = 1, u_t = 0]}", np.exp([-10, -5, 0])),
        ("{t = 1: u = 1, t = 3: u = 0}", 1),
    ],
)
def test_residuals_fade_with_the_time_from_the_conditions(read, conditions, factors):
    problem = read(f"domain: {{t: [1, 3]}}\nequations: u_tt = -u\nconditions: {conditions}").problem
    continuation = Continuation(problem, Training(pretrain_steps=100, redraw_every=4), 0)
    times = np.array([[1.0], [2.0], [3.0]])
    np.testing.assert_allclose(continuation.fading(times, 0), factors)
    assert continuation.fading(times, 40) == 1


def test_the_standard_error_is_that_of_a_fit_of_the_closed_form(solve):
    def closed_form(points, k):
        x, t = points.T
        first, third = (np.exp(-k * (n * np.pi) ** 2 * t) * np.sin(n * np.pi * x) for n in (1, 3))
        return first + third / 2

    table = np.loadtxt(PROBLEMS / "diffusivity.csv", delimiter=",", skiprows=1)
    (k,), ((variance,),) = curve_fit(closed_form, table[:, :2], table[:, 2], [0.1])
    larger = {"network.depth": 3, "training.pretrain_steps": 150, "points.background": 400}
    metrics = solve(PROBLEMS / "diffusivity.yaml", **larger).metrics
    assert metrics["standard_errors"]["k"] == pytest.approx(np.sqrt(variance), rel=0.15)
    assert metrics["parameters"]["k"] == pytest.approx(k, abs=np.sqrt(variance))


def test_steps_on_a_torch_device_are_those_of_the_kernel(work_of):
    """Any name but "cpu" takes the path of a GPU. The corners bring weighted residuals."""
    problem = {
        "domain": {"x": [0, 1], "y": [0, 1]},
        "equations": "-laplace(u) = 1",
        "conditions": {"x = 0": "u = 1", "boundary": "u = 0"},
    }
    settings = SMALL | {"training.pretrain_steps": 3}
    on_host, on_device = (
        work_of(problem, settings | {"training.device": device}, "uniform").pretrain()[1]
        for device in ("cpu", "cpu:0")
    )
    assert (on_host.engine, on_device.engine) == ("fused", "torch")
    np.testing.assert_allclose(on_device.theta, on_host.theta, atol=1e-7)
