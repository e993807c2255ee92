"""Unknown functions, their standard errors, and what data cannot determine."""

import numpy as np
import pytest

import rpinn
from rpinn.api.runs import fitted_settings
from rpinn.base.errors import InputError
from rpinn.base.settings import Settings
from rpinn.evaluate.metrics import run_metrics
from rpinn.solver.run import Run
from rpinn.solver.work import Work
from rpinn.train.state import Ending, load_state

FIXED = {
    "iterations": 0,
    "network": {"depth": 2, "width": 8},
    "training": {"pretrain_steps": 40, "steps": 0, "redraw_every": 10},
    "points": {"background": 300, "adaptive": 0, "conditions": 8},
    "error_estimate": {"enabled": False},
}
X = np.linspace(0, 1, 101)


def solve(problem, **settings):
    settings = FIXED | settings
    return rpinn.solve(problem, method="uniform", settings=settings, threads=1, progress=False)


def noisy(values, noise, seed=0):
    return values + noise * np.random.default_rng(seed).normal(size=len(values))


def rod(x, seed=0, **data):
    """The source is 25 sin(5x) + 9."""
    u = np.sin(5 * x) - x * np.sin(5) + 4.5 * x * (1 - x)
    return {
        "domain": {"x": [0, 1]},
        "parameters": {"f": {"guess": 0, "of": ["x"]}},
        "equations": "-u_xx = f",
        "conditions": {"boundary": "u = 0"},
        "data": {"file": {"x": x, "u": noisy(u, 0.01, seed)}, **data},
    }


def test_two_standard_errors_cover_a_source_whose_noise_is_estimated():
    scores = []
    for seed in range(2):
        solution = solve(rod(X, seed))
        errors = solution.evaluate("f", X) - 25 * np.sin(5 * X) - 9
        scores.append(errors / solution.standard_error("f", X))
        assert np.abs(errors[10:-10]).max() < 2.5
        assert solution.metrics["noise"]["u"] == pytest.approx(0.01, rel=0.25)
        assert not solution.metrics["warnings"]
    assert np.mean(np.abs(scores) < 2) > 0.8
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_the_band_grows_where_there_are_no_probes_and_is_saved(tmp_path):
    solution = solve(rod(0.45 * X, noise=0.01) | {"outputs": {"far": "value(f, x = 0.9)"}})
    seen, unseen = solution.standard_error("f", [0.25, 0.9])
    assert solution.metrics["output_errors"]["far"] == pytest.approx(unseen, rel=0.35)
    assert unseen > 8 * seen
    assert "The data say little of f" in solution.metrics["warnings"][0]
    solution.save(tmp_path / "model")
    loaded = rpinn.load(tmp_path / "model")
    assert np.array_equal(loaded.standard_error("f", X), solution.standard_error("f", X))
    assert np.array_equal(loaded.evaluate("f", X), solution.evaluate("f", X))
    with pytest.raises(InputError, match="not an unknown function"):
        loaded.standard_error("u", X)


def test_a_noise_that_is_understated_is_raised():
    metrics = solve(rod(X, noise=0.002)).metrics
    assert metrics["noise"]["u"] > 0.007
    assert "scatter by" in metrics["warnings"][0]


def test_a_law_is_learned_beyond_the_first_span_and_fixed_in_the_member():
    # With k = T/10, -(k T')' = q gives T^2 = 300^2 + 10 q x (2 L - x).
    x = 0.05 * X
    temperature = np.sqrt(300**2 + 1e8 * x * (0.1 - x))
    solution = solve(
        {
            "domain": {"x": [0, 0.05]},
            "unknowns": ["T"],
            "parameters": {"k": {"guess": 20, "of": ["T"]}},
            "equations": "-diff(k*T_x, x) = 1e7",
            "conditions": {"x = 0": "T = 300", "x = 0.05": "dn(T) = 0"},
            "data": {"file": {"x": x, "T": noisy(temperature, 0.2)}, "noise": 0.2},
        }
    )
    np.testing.assert_allclose(solution.evaluate("k", x), temperature / 10, rtol=0.03)
    model = solution._model
    member = model.member()
    assert not member.problem.functions
    residuals = (m.evaluate(m.problem.equations.residuals, x[:, None]) for m in (model, member))
    np.testing.assert_allclose(*residuals, atol=10)


def unforced(*conditions):
    """(a u')' = 0 tells a = 1 + x only up to a factor."""
    return {
        "domain": {"x": [0, 1]},
        "parameters": {"a": {"guess": 1, "of": ["x"]}},
        "equations": "diff(a*u_x, x) = 0",
        "conditions": {"x = 0": ["u = 0", *conditions]},
        "data": {"file": {"x": X, "u": noisy(np.log(1 + X), 1e-4)}, "noise": 1e-4},
    }


def test_a_condition_gives_the_value_that_data_cannot():
    solution = solve(unforced("a = 2"))
    np.testing.assert_allclose(solution.evaluate("a", X), 2 + 2 * X, rtol=0.02)
    assert not solution.metrics["warnings"]


def test_a_coefficient_that_vanishes_with_its_equation_is_warned_of():
    assert "taken a to almost zero" in solve(unforced()).metrics["warnings"][0]


def test_constants_that_act_only_as_a_product_are_named():
    problem = rod(X) | {"parameters": {name: {"guess": 2} for name in "abc"}}
    data = {"x": X, "u": noisy(X * (1 - X) + X - X**3, 0.002)}
    metrics = solve(problem | {"equations": "-u_xx = a*b + c*x", "data": data}).metrics
    (warning,) = metrics["warnings"]
    assert "do not determine a and b:" in warning
    assert metrics["standard_errors"]["a"] is None
    assert metrics["parameters"]["c"] == pytest.approx(6, abs=3 * metrics["standard_errors"]["c"])


def test_errors_of_a_constant_and_of_outputs_are_those_of_a_linear_regression():
    # u = b + c x (1 - x)/2, where no condition gives b.
    design = np.column_stack([np.ones_like(X), X * (1 - X) / 2])
    metrics = solve(
        {
            "domain": {"x": [0, 1]},
            "parameters": {"c": {"guess": 1}},
            "equations": "-u_xx = c",
            "conditions": {"x = 0": "u_x = c/2"},
            "data": {"file": {"x": X, "u": noisy(design @ [1, 8], 0.01)}, "noise": 0.01},
            "outputs": {"level": "value(u, x = 0)", "peak": "maximum(u)"},
        }
    ).metrics
    covariance = 0.01**2 * np.linalg.inv(design.T @ design)
    level, c, peak = (np.sqrt(v @ covariance @ v) for v in np.array([[1, 0], [0, 1], [1, 1 / 8]]))
    assert metrics["standard_errors"]["c"] == pytest.approx(c, rel=0.01)
    assert metrics["output_errors"] == pytest.approx({"level": level, "peak": peak}, rel=0.25)
    spread = float(np.sum(design @ covariance * design) / np.sum((design @ [1, 8]) ** 2)) ** 0.5
    assert metrics["noise_relative_l2"] == pytest.approx(spread, rel=0.25)
    exact = metrics["iterations"][-1] | {"estimated_relative_l2": 1e-9}
    assert not run_metrics([exact], Settings(tolerance=2 * spread))["limited_by_noise"]
    assert run_metrics([exact], Settings(tolerance=spread / 2))["limited_by_noise"]


def test_an_automatic_effort_waits_for_the_function_and_repeats_to_the_bit():
    settings = {"tolerance": 1e-2, "budget": 5}
    one, two = (rpinn.solve(rod(X), settings=settings, threads=n, progress=False) for n in (1, 2))
    assert one.metrics["converged"]
    assert np.abs(one.evaluate("f", X) - 25 * np.sin(5 * X) - 9)[10:-10].max() < 2.5
    assert np.array_equal(one.standard_error("f", X), two.standard_error("f", X))


def test_noise_ends_a_fit_and_exact_data_are_not_called_noisy():
    def fit(noise):
        problem = {
            "domain": {"x": [0, 1]},
            "parameters": {"k": {"guess": 7}},
            "equations": "-u_xx = k*u",
            "conditions": {"x = 0": ["u = 0", "u_x = 3"]},
            "data": {"x": X, "u": noisy(np.sin(3 * X), noise)},
        }
        return rpinn.solve(problem, settings={"tolerance": 1e-9}, threads=1, progress=False).metrics

    exact, scattered = fit(0.0), fit(0.01)
    assert (exact["stop_reason"], exact["noise"]) == (Ending.MET, {"u": 0.0})
    assert exact["parameters"]["k"] == pytest.approx(9, rel=1e-8)
    assert scattered["stop_reason"] == Ending.NOISE
    assert scattered["parameters"]["k"] == pytest.approx(
        9, abs=3 * scattered["standard_errors"]["k"]
    )


def test_a_fit_that_is_cut_short_is_warned_of():
    metrics = solve(rod(X, noise=0.01), **{"training.pretrain_steps": 3}).metrics
    assert any("has not settled" in warning for warning in metrics["warnings"])
    exact = metrics["iterations"][-1] | {"estimated_relative_l2": 1e-9}
    assert run_metrics([exact], Settings())["converged"] is False


def test_a_conductivity_does_not_vanish_while_the_network_is_far_off():
    # The interface is at 70 - 60 (0.01/0.4)/(0.01/0.4 + 0.09/k) = 70 - 60/37 for k = 0.1.
    problem = {
        "domain": {"x": [0, 0.1]},
        "parameters": {"k": {"guess": 0.035}},
        "equations": "diff(where(x < 0.01, 0.4, k)*u_x, x) = 0",
        "conditions": {"x = 0": "u = 70", "x = 0.1": "u = 10"},
        "data": {"file": {"x": [0.01], "u": [70 - 60 / 37]}, "noise": 0.05},
    }
    metrics = solve(problem).metrics
    assert metrics["parameters"]["k"] == pytest.approx(0.1, rel=1e-3)
    assert not metrics["warnings"]


def test_a_run_that_resumes_within_a_block_has_the_same_bits(read, tmp_path):
    rows = "".join(f"{x},{x * (1 - x)}\n" for x in X[::10])
    file = read(
        """
        domain: {x: [0, 1]}
        parameters: {f: {guess: 1, of: [x]}}
        equations: -u_xx = f
        conditions: {x = 0: u = 0}
        constraints: [integral(u) = 1/6]
        data: {file: probes.csv, noise: 0.01}
        """,
        probes_csv="x,u\n" + rows,
    )
    settings = fitted_settings(
        file, "uniform", (FIXED | {"training.pretrain_steps": 16}, file.document, ())
    )

    def keep(state, _):
        if state.step == 13:
            state.save(tmp_path / "state")

    arguments = file.problem.statement, Run("fit", tmp_path, "uniform", 0, settings, tmp_path)
    whole, _ = Work(*arguments, on_step=keep).pretrain()
    resumed, _ = Work(*arguments, checkpoint=load_state(tmp_path / "state")).pretrain()
    assert np.array_equal(whole.theta, resumed.theta)
