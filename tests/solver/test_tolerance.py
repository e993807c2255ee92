"""Training to a tolerance, and before a correction, on problems with closed forms."""

from collections import Counter
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch

import rpinn
from rpinn.assess.assessment import Assessment
from rpinn.network.initial import first_model, widened
from rpinn.problem.build import build_problem
from rpinn.sample.methods import METHODS
from rpinn.solver.run import Limits, limits_of
from rpinn.solver.stopping import cover_conditions, needs_points, training_pays
from rpinn.solver.trainer import Job, Trainer, first_state
from rpinn.train.state import Ending, load_state

RIPPLE = {
    "domain": {"x": [0, 2]},
    "unknowns": ["T"],
    "equations": "-T_xx = exact",
    "conditions": {"boundary": "T = exact"},
    "exact": "300 + sin(8*x^2) + tanh(60*(x - 0.7))",
}
SPRING = {
    "domain": {"t": [0, 25]},
    "equations": "u_tt + u*(1 + 3*(u^2 + u_t^2 - 1)) = 0",
    "conditions": {"t = 0": ["u = 1", "u_t = 0"]},
    "exact": "cos(t)",
}
# Zero solves the equation too, and a network can fall to it within the first instant.
LOGISTIC = {
    "domain": {"t": [0, 30]},
    "equations": "u_t = u*(1 - u)",
    "conditions": {"t = 0": "u = 1/1000"},
    "exact": "1/(1 + 999*exp(-t))",
}
PULSE = {
    "domain": {"t": [0, 10]},
    "equations": "u_t = where(4 < t < 4.001, 1000, 0)",
    "conditions": {"t = 0": "u = 1"},
}
PROBLEMS = {"ripple": RIPPLE, "spring": SPRING, "logistic": LOGISTIC, "pulse": PULSE}
SMALL = {"answer": "network", "network.depth": 2}


@pytest.fixture(scope="module")
def solve():
    @cache
    def solve(name, **settings):
        settings = {name.replace("__", "."): value for name, value in settings.items()}
        return rpinn.solve(PROBLEMS[name], settings=SMALL | settings, threads=1, progress=False)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rpinn.problem.reference._SCORING_POINTS", 2**11)
        yield solve


def test_a_tolerance_is_met_against_the_variation_and_a_tighter_one_costs_more(solve):
    x = np.linspace(0, 2, 500)
    exact, work = 300 + np.sin(8 * x**2) + np.tanh(60 * (x - 0.7)), []
    for tolerance in (1e-2, 1e-6):
        solution = solve("ripple", tolerance=tolerance, budget=8, network__depth=3)
        assert (solution.metrics["converged"], solution.metrics["warnings"]) == (True, [])
        assert np.sqrt(np.mean((solution(x)[:, 0] - exact) ** 2)) < 1.5 * tolerance * exact.std()
        work.append(solution.metrics["work_seconds"])
    assert work[0] < work[1]


def test_a_small_budget_is_kept_and_named_and_no_iteration_is_worse(solve):
    metrics = solve("ripple", tolerance=1e-13, budget=1).metrics
    assert metrics["converged"] is False and "Raise `budget`" in metrics["warnings"][-1]
    assert 0.75 < metrics["work_seconds"] < 1.25
    errors = [iteration["estimated_relative_l2"] for iteration in metrics["iterations"][1:]]
    assert errors == sorted(errors, reverse=True)


def test_what_the_user_sets_stays_as_it_is(solve):
    metrics = solve("ripple", budget=0.6, network__width=4, points__background=70).metrics
    assert metrics["network"] == {"depth": 2, "width": 4} and metrics["points"]["background"] == 70


def test_a_budget_ends_a_set_count_of_steps_too(solve):
    metrics = solve("ripple", tolerance=None, budget=0.3).metrics
    assert metrics["converged"] is None and metrics["stop_reason"] == Ending.BUDGET
    assert metrics["steps"] < 120


def test_a_deadline_that_has_passed_leaves_a_model_and_ends_all_training(work_of, trained_by):
    stages = trained_by(replace(work_of(RIPPLE, SMALL), deadline=0.0))
    assert {(state.steps, state.ending) for _, state in stages} == {(0, Ending.TIME_LIMIT)}
    assert np.isfinite(stages[-1][1].loss)


def test_a_wider_network_is_the_same_function_with_no_dead_neuron(work_of):
    model, x = work_of(RIPPLE, SMALL, "uniform").pretrain()[0], np.linspace(0, 2, 50)[:, None]
    wide = widened(model, model.sizes[1] + 4, x, np.ones(50), np.random.default_rng(0))
    np.testing.assert_allclose(wide(x), model(x), rtol=1e-14)
    assert all(weights.any(axis=0).all() for weights, _ in wide.layers(wide.theta))


def test_many_periods_are_solved_in_windows_that_make_one_model(solve, tmp_path):
    solution, t = solve("spring", tolerance=1e-4), np.linspace(0, 25, 1000)
    metrics = solution.metrics
    assert metrics["converged"] and metrics["windows"] > 1 and metrics["holds_until"] is None
    assert metrics["relative_l2"] < 1.5e-4
    assert metrics["estimated_relative_l2"] == pytest.approx(metrics["relative_l2"], rel=0.25)
    solution.save(tmp_path / "model.safetensors")
    loaded = rpinn.load(tmp_path / "model.safetensors")
    np.testing.assert_array_equal(loaded(t), solution(t))
    by_torch = loaded.to_torch()(torch.tensor(t[:, None])).detach().numpy()
    np.testing.assert_allclose(by_torch, solution(t), atol=1e-12)


def test_the_network_does_not_settle_on_a_false_state_of_rest(solve):
    metrics = solve("logistic", tolerance=1e-4).metrics
    assert metrics["converged"] and metrics["relative_l2"] < 1.5e-4


def test_a_short_pulse_gets_points_and_a_window_of_its_own(solve, work_of):
    times = work_of(PULSE, SMALL, "uniform").pretrain()[1].points.points[:, 0]
    assert np.sum((times > 4) & (times < 4.001)) >= 8
    found = solve("pulse", tolerance=1e-4)([3.9, 4.0005, 10])[:, 0]
    np.testing.assert_allclose(found, [1, 1.5, 2], rtol=1e-4)


def test_the_network_never_depends_on_what_a_correction_finds(work_of, trained_by, monkeypatch):
    work = work_of(RIPPLE, SMALL | {"iterations": 1, "tolerance": 1e-4})
    model = trained_by(work)[-1][0]
    monkeypatch.setattr(Assessment, "corrected", None)
    np.testing.assert_array_equal(trained_by(work)[-1][0].theta, model.theta)


def test_training_before_a_correction_is_brief_and_reads_no_tolerance(work_of, trained_by):
    loose, tight = (work_of(RIPPLE, {"answer": "corrected", "tolerance": t}) for t in (1e-3, 1e-9))
    for k in range(5):
        assert limits_of(loose.run.settings, k) == limits_of(tight.run.settings, k)
    stages = trained_by(tight)
    assert stages[1][1].steps > stages[0][1].steps > 0
    assert stages[-1][1].ending is Ending.CORRECTING and stages[-1][1].work < 3


def test_work_goes_to_training_only_where_it_gains_more_than_refining(work_of):
    steady, evolving = (work_of(p, SMALL, "uniform").pretrain()[0] for p in (RIPPLE, LOGISTIC))
    before = Assessment(relative_l2=1e-1, corrected_error=1e-3, work=1)
    for after, pays in [((1e-2, 1e-6), False), ((1e-4, 1e-5), True)]:
        after = Assessment(relative_l2=after[0], corrected_error=after[1], work=1)
        assert training_pays(steady, before, after, 1.0, 2.0) is pays
        assert not training_pays(steady, before, after, 1.0, 20.0)
    failed = Assessment(reason="Newton's method failed", warnings=("The network is unchecked.",))
    assert training_pays(steady, before, failed, 1.0, 2.0)
    assert not training_pays(evolving, before, failed, 1.0, 2.0)


@pytest.mark.parametrize(("problem", "tolerance"), [("ripple", 1e-6), ("spring", 1e-2)])
def test_resuming_gives_the_same_bits(work_of, trained_by, tmp_path, problem, tolerance):
    """The first problem grows its network, and the second is in windows by its last iteration."""
    iterations, saved = 1 + (problem == "spring"), []
    settings = SMALL | {"tolerance": tolerance, "iterations": iterations, "budget": 20}
    work = work_of(PROBLEMS[problem], settings)

    def save(state, _):
        if state.iteration == iterations and (state.windows or state.step % 13 == 0):
            saved.append(tmp_path / f"{len(saved)}.safetensors")
            state.save(saved[-1])

    *_, last, (model, state) = trained_by(replace(work, on_step=save))
    checkpoint = load_state(saved[-2])
    assert checkpoint.windows if problem == "spring" else checkpoint.network
    sample = work.sample(last, work.estimate(last, mesh := work.mesh()))
    resumed = replace(work, threads=2, checkpoint=checkpoint)
    again, resumed = resumed.retrain(last, sample, mesh, work.assess(last))
    np.testing.assert_equal(again.packed(), model.packed())
    assert (resumed.steps, resumed.work, resumed.ending) == (state.steps, state.work, state.ending)


def test_points_placed_by_older_weights_are_left_out_where_undefined(work_of):
    problem = {
        "domain": {"x": [0, 1]},
        "equations": "-u_xx = log(u + 1)",
        "conditions": {"x = 0": "u = 0", "x = 1": "u = 1"},
    }
    work = work_of(problem, SMALL | {"iterations": 1}, "uniform")
    model, state = work.pretrain()
    state = replace(state, iteration=1, step=2, history=[])
    state.theta, state.draw_theta, state.eta_theta = model.theta.copy(), model.theta, model.theta
    model.layers(state.theta)[-1][1][:] -= 1.5 / model.scaling.size  # u < -1 near x = 0
    trainer = Trainer(model, state, None, Job(METHODS["uniform"], work.run.settings, 0))
    assert trainer.train(Limits(3), lambda: None) is Ending.STEPS and np.isfinite(state.loss)
    assert state.points.points[state.points.term == 0].min() > 0.3


def test_growth_answers_what_is_wrong_between_the_points(work_of):
    work = work_of(Path(__file__).parents[2] / "config/problems/burgers.yaml", SMALL, "uniform")
    problem, settings = build_problem(work.statement), work.run.settings
    model = first_model(problem, 2, 10, settings, np.random.default_rng(0))
    trainer = Trainer(model, first_state(model), None, Job(METHODS["uniform"], settings, 0))
    before = trainer.loss.settings.points.conditions
    for equations, conditions in ((1.0, 0.0), (0.0, 1.0)):
        trainer.state.descent.trained = 1e-3
        trainer.state.descent.note_fresh(Counter(equations=equations, conditions=conditions))
        assert needs_points(trainer.state.descent)
        assert cover_conditions(trainer) is bool(conditions)
    assert trainer.loss.settings.points.conditions > before
