"""Constraints, eigenvalues and tables of an unknown, against closed forms."""

import numpy as np
import pytest

import rpinn

FIXED = {
    "iterations": 0,
    "network": {"depth": 2, "width": 10},
    "training": {"pretrain_steps": 30, "steps": 0},
    "points": {"background": 200, "adaptive": 0, "conditions": 40},
    "error_estimate": {"enabled": False},
}


def solve(problem, **settings):
    return rpinn.solve(
        problem, method="uniform", settings=FIXED | settings, threads=1, progress=False
    )


@pytest.mark.parametrize(("mode", "off", "length"), [(1, 0.8, 1.0), (5, 1.15, 2e-9), (3, 1.0, 1.0)])
def test_the_mode_nearest_to_the_guess_is_found_with_its_norm(mode, off, length):
    energy = (mode * np.pi / length) ** 2
    solution = solve(
        {
            "domain": {"x": [0, length]},
            "parameters": {"E": {"guess": off * energy}},
            "equations": "-u_xx = E*u",
            "conditions": {"boundary": "u = 0"},
            "constraints": ["integral(u^2) = 1"],
        }
    )
    x = np.linspace(0, length, 41)
    assert solution.parameters["E"] == pytest.approx(energy, rel=1e-5)
    found = np.abs(solution(x)[:, 0]) * np.sqrt(length / 2)
    np.testing.assert_allclose(found, np.abs(np.sin(mode * np.pi * x / length)), atol=1e-4)
    assert solution.metrics["standard_errors"] == {"E": None}


def test_a_mean_fixes_the_level_at_every_time():
    solution = solve(
        {
            "domain": {"x": [0, 1], "t": [0, 1]},
            "equations": "u_x = 2*x*t",
            "conditions": {},
            "constraints": ["mean(u) = 300 + t"],
        }
    )
    x, t = np.random.default_rng(0).random((2, 50))
    found = solution(np.column_stack([x, t]))[:, 0]
    np.testing.assert_allclose(found, 300 + t + t * (x**2 - 1 / 3), atol=1e-3)


def test_a_constraint_settles_a_source():
    solution = solve(
        {
            "domain": {"x": [0, 1]},
            "parameters": {"G": {"guess": 1}},
            "equations": "-u_xx = G",
            "conditions": {"boundary": "u = 0"},
            "constraints": ["integral(u) = 2*integral(1) + value(u, x = 0.5)/3"],
        }
    )
    assert solution.parameters["G"] == pytest.approx(48, rel=1e-5)


def test_the_gradient_of_a_thinned_constraint_serves_an_optimiser_without_a_jacobian():
    solution = solve(
        {
            "domain": {"x": [0, 1], "y": [0, 1]},
            "equations": "laplace(u) = 0",
            "conditions": {"boundary": "dn(u) = n_x"},
            "constraints": ["mean(u) = 2"],
        },
        training={"optimizer": "lbfgs", "pretrain_steps": 200, "steps": 0, "redraw_every": 100},
    )
    assert solution([[0.1, 0.5], [0.9, 0.2]])[:, 0] == pytest.approx([1.6, 2.4], abs=0.02)


def wall(temperatures):
    """k = T/10 beside k = 30."""
    table = {"T": temperatures, "k": temperatures / 10}
    return {
        "domain": {"x": [0, 0.1]},
        "unknowns": ["T"],
        "tables": {"k": {"file": table, "of": ["T"]}},
        "equations": "diff(where(x < 0.05, k, 30)*T_x, x) = 0",
        "conditions": {"x = 0": "T = 300", "x = 0.1": "T = 600"},
    }


def test_a_table_of_the_unknown_serves_in_one_of_two_materials():
    solution = solve(wall(np.linspace(250, 700, 10)))
    # (T^2 - 300^2)/20 = 30 (600 - T) at the interface.
    assert solution([0.05])[0, 0] == pytest.approx(np.sqrt(540_000) - 300, abs=1e-3)
    assert solution.metrics["engine"] == "fused"
    assert not solution.metrics["warnings"]


def test_leaving_the_range_of_a_table_is_warned_of():
    solution = solve(wall(np.linspace(250, 400, 10)), **{"training.pretrain_steps": 10})
    assert any("beyond the range of the table k" in text for text in solution.metrics["warnings"])
