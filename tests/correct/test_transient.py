"""Problems in time, against closed forms and scipy's integrator."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import rpinn
from rpinn.correct.correction import Ending, Goal, load_correction
from rpinn.correct.discrete import Discrete
from rpinn.correct.root import root_of
from rpinn.correct.stage import correct
from rpinn.correct.start import initial_state
from rpinn.correct.subject import Subject
from rpinn.correct.system import system_of


def test_heat_and_its_outputs(meets):
    text = """
    domain: {x: [0, pi], t: [0, 1]}
    equations: [u_t = u_xx]
    conditions: {t = 0: u = sin(x) + sin(3*x), boundary: u = 0}
    exact: {u: exp(-t)*sin(x) + exp(-9*t)*sin(3*x)}
    outputs:
      flux: value(u_x, x = 0, t = 0.5)
      left: integral(u, t = 1)
    """
    flux, left = np.exp(-0.5) + 3 * np.exp(-4.5), 2 / np.e + 2 / 3 * np.exp(-9)
    meets(text, 1e-7, flux=flux, left=left)


@pytest.mark.parametrize(
    ("solution", "tolerance"), [("tanh(8*(t - 0.4))", 1e-6), ("1/(1 + 25*(t - 0.4)^2)", 1e-4)]
)
def test_two_marches_do_not_agree_by_sharing_their_steps(meets, solution, tolerance):
    text = f"""
    domain: {{t: [0, 1]}}
    equations: [u_t + u = exact]
    conditions: {{t = 0: u = exact}}
    exact: {{u: {solution}}}
    """
    meets(text, tolerance)


def test_a_wave_is_not_damped_over_ten_crossings(meets):
    text = """
    domain: {x: [0, 1], t: [0, 10]}
    equations: [u_tt = u_xx]
    conditions: {t = 0: [u = sin(2*pi*x), u_t = 0], boundary: u = 0}
    exact: {u: sin(2*pi*x)*cos(2*pi*t)}
    """
    meets(text, 1e-6)


@pytest.mark.parametrize(
    ("pulse", "added"),
    [("exp(-(t - 5000)^2)", np.pi**0.5), ("where(t > 5000 and t < 5000.125, 16, 0)", 2)],
)
def test_a_short_pulse_is_not_stepped_over(untrained, pulse, added):
    model = untrained(f"""
    domain: {{t: [0, 86400]}}
    equations: ["u_t = 1e-4 + {pulse}"]
    conditions: {{t = 0: u = 0}}
    """)
    found, t = correct(model, Goal(1e-8, 20)), np.array([[4990.0], [5010], [86400]])
    assert found.ending is Ending.MET
    assert found.field_of(model)(t) == pytest.approx(1e-4 * t + added * (t > 5000), abs=1e-7)


def test_a_short_pulse_through_a_wall_leaves_its_heat(untrained):
    text = """
    domain: {x: [0, 1], t: [0, 100]}
    equations: [u_t = u_xx]
    conditions:
      t = 0: u = 0
      x = 0: dn(u) = where(t > 31.4 and t < 31.41, 100, 0)
      x = 1: dn(u) = 0
    outputs: {heat: "integral(u, t = 100)"}
    """
    found = correct(untrained(text), Goal(1e-4, 20))
    assert found.ending is Ending.MET
    assert abs(found.outputs["heat"] - 1) <= 3 * found.output_errors["heat"] + 1e-11 < 1e-3


def test_robertsons_stiff_kinetics_with_an_algebraic_unknown(untrained):
    model = untrained("""
    domain: {t: [0, 40]}
    unknowns: [a, b, c]
    equations:
      - a_t = -0.04*a + 1e4*b*c
      - b_t = 0.04*a - 1e4*b*c - 3e7*b^2
      - a + b + c = 1
    conditions: {t = 0: [a = 1, b = 0]}
    """)

    def rates(_, state):
        a, b, c = state
        return -0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2

    found, t = correct(model, Goal(1e-6, 20)), (np.arange(4000) + 0.5) / 100
    truth = solve_ivp(rates, (0, 40), [1, 0, 0], "LSODA", t, rtol=1e-12, atol=1e-18).y.T
    errors = np.sqrt(np.mean((found.field_of(model)(t[:, None]) - truth) ** 2, axis=0))
    assert found.ending is Ending.MET
    assert (errors / truth.std(axis=0)).max() <= 3 * found.by_variation < 3e-6


def test_a_stiff_equation_with_an_initial_layer(meets):
    text = """
    domain: {t: [0, 10]}
    equations: [u_t = -1e6*(u - sin(t)) + cos(t)]
    conditions: {t = 0: u = 1}
    exact: {u: sin(t) + exp(-1e6*t)}
    outputs: {early: "value(u, t = 1e-6)"}
    """
    assert meets(text, 1e-7, early=np.sin(1e-6) + 1 / np.e).steps < 300


@pytest.mark.parametrize(
    ("force", "exact"),
    [
        (
            "where(x > 0, -1, 1)",
            "where(t < 1, 1 - t^2, where(t < 3, (t - 2)^2 - 1, 1 - (t - 4)^2))/2",
        ),
        ("-x - 0.1*sign(x_t)", "where(t < pi, 0.1 + 0.4*cos(t), 0.2*cos(t) - 0.1)"),
    ],
    ids=["a relay", "dry friction"],
)
def test_a_force_that_the_unknown_switches(meets, force, exact):
    text = f"""
    domain: {{t: [0, 4.5]}}
    unknowns: [x]
    equations: ["x_tt = {force}"]
    conditions: {{t = 0: [x = 0.5, x_t = 0]}}
    exact: {{x: "{exact}"}}
    """
    meets(text, 1e-7)


@pytest.mark.parametrize("start", [1, 2])
def test_an_algebraic_unknown_finds_its_own_start(meets, start):
    text = """
    domain: {t: [0, 3]}
    unknowns: [u, v]
    equations: [u_t = -v, v + v^3 = u^2 + u^6]
    conditions: {t = 0: u = START}
    exact: {u: 1/(t + 1/START), v: 1/(t + 1/START)^2}
    outputs: {start: "value(v, t = 0)"}
    """
    meets(text.replace("START", str(start)), 1e-8, start=start**2)


def test_the_mesh_follows_a_moving_front(meets):
    text = """
    domain: {x: [-0.5, 1], t: [0, 1]}
    equations: [u_t + u*u_x = 0.005*u_xx]
    conditions: {t = 0: u = exact, x = -0.5: u = 1, x = 1: u = 0}
    exact: {u: (1 - tanh(50*(x - t/2)))/2}
    outputs: {mass: "integral(u, t = 1)"}
    """
    meets(text, 1e-4, mass=1)


def test_a_cycle_in_time(meets):
    text = """
    domain: {x: [0, 2], t: [0, pi]}
    periodic: [t]
    equations: [u_t = u_xx]
    conditions: {x = 0: u = cos(2*t), x = 2: dn(u) = exact}
    exact: {u: exp(-x)*cos(2*t - x)}
    """
    meets(text, 1e-6)


def test_a_decaying_vortex(meets):
    text = """
    domain: {x: [0, pi], y: [0, pi], t: [0, 0.5]}
    unknowns: [u, v, p]
    equations:
      - u_t + u*u_x + v*u_y + p_x = laplace(u)/2
      - v_t + u*v_x + v*v_y + p_y = laplace(v)/2
      - u_x + v_y = 0
    conditions: {t = 0: [u = exact, v = exact], boundary: [u = exact, v = exact]}
    exact:
      u: sin(x)*cos(y)*exp(-t)
      v: -cos(x)*sin(y)*exp(-t)
      p: (cos(2*x) + cos(2*y))*exp(-2*t)/4
    """
    meets(text, 1e-2)


def test_a_solution_that_blows_up_is_not_called_met(untrained):
    text = "{domain: {t: [0, 2]}, equations: [u_t = u^2], conditions: {t = 0: u = 1}}"
    found = correct(untrained(text), Goal(1e-3, 2))
    assert found.ending is not Ending.MET
    assert found.error > 0.1


def test_an_instability_ends_the_span_in_which_the_tolerance_holds(untrained):
    """Any error grows as exp(t), so not even rounding lets sin(t) be followed to the end."""
    model = untrained("""
    domain: {t: [0, 40]}
    equations: [u_t = tanh(u - sin(t)) + cos(t)]
    conditions: {t = 0: u = 0}
    """)
    found = correct(model, Goal(1e-4, 1.5))
    assert found.ending is not Ending.MET
    assert 1 < found.holds_until < 38
    t = np.linspace(0, found.holds_until, 500)[:, None]
    errors = found.field_of(model)(t) - np.sin(t)
    assert np.sqrt(np.mean(errors**2)) < 3e-4 * np.sqrt(found.moments.variation)


def test_a_long_march_is_stored_as_a_few_shapes(meets, untrained, monkeypatch, tmp_path):
    monkeypatch.setattr("rpinn.correct.archive._AMPLE", 0)
    monkeypatch.setattr("rpinn.correct.archive._BATCH", 20_000)
    text = """
    domain: {x: [0, 1], t: [0, 20]}
    unknowns: [u, v]
    equations: [u_tt = u_xx, v_t - v_xx = exact]
    conditions: {t = 0: [u = exact, u_t = 0, v = exact], boundary: [u = exact, v = exact]}
    exact: {u: sin(pi*x)*cos(pi*t) + sin(2*pi*x)*cos(2*pi*t), v: 1000*x^2*sin(t)}
    """
    meets(text, 1e-6).save(tmp_path / "correction.npz")
    field = load_correction(tmp_path / "correction.npz").field_of(untrained(text))
    assert field.added.parts[-1].shapes.shape[2] <= 6
    x, t = (points := np.random.default_rng(0).uniform(0, [1, 20], (1500, 2))).T
    slopes = field.derivatives(points, [(0,), (1,)])
    assert slopes[0,][:, 1] == pytest.approx(2000 * x * np.sin(t), abs=0.05)
    assert slopes[1,][:, 1] == pytest.approx(1000 * x**2 * np.cos(t), abs=0.05)


def test_water_enters_dry_soil_as_boltzmanns_similarity_solution(untrained):
    model = untrained("""
    domain: {x: [0, 1], t: [0, 0.005]}
    equations:
      - u_t = diff(exp(6*u)*u_x, x)/10
    conditions: {t = 0: u = 0, x = 0: u = 1, x = 1: u = 0}
    """)

    def profile(inflow):  # u and its flux along x / sqrt(t)
        def slopes(eta, state):
            slope = -10 * state[1] * np.exp(-6 * state[0])
            return slope, eta * slope / 2

        limits = {"rtol": 1e-9, "atol": 1e-12, "dense_output": True}
        return solve_ivp(slopes, (0, 15), (1, inflow), "LSODA", **limits)

    truth = profile(brentq(lambda inflow: profile(inflow).y[0, -1], 1, 2)).sol
    found = correct(model, Goal(3e-3, 60))
    x, t = (points := np.random.default_rng(0).uniform(0, [1, 0.005], (20_000, 2))).T
    exact = truth(np.minimum(x / np.sqrt(t), 15))[0]
    assert found.ending is Ending.MET
    assert np.std(found.field_of(model)(points)[:, 0] - exact) < 3 * found.error * np.std(exact)


def test_an_algebraic_unknown_survives_a_change_of_mesh(untrained):
    model = untrained("""
    domain: {x: [0, 1], y: [0, 1], t: [0, 0.025]}
    unknowns: [c, mu]
    equations:
      - c_t = laplace(mu)
      - mu = c^3 - c - 0.002*laplace(c)
    conditions:
      t = 0: c = 0.2 + 0.1*cos(2*pi*x)*cos(3*pi*y) + 0.05*cos(5*pi*x)
      boundary: [dn(c) = 0, dn(mu) = 0]
    outputs: {mass: "integral(c, t = 0.025)"}
    """)
    found = correct(model, Goal(1e-3, 20))
    assert found.ending is Ending.MET
    assert len(found.field_of(model).added.parts) > 1
    assert found.outputs["mass"] == pytest.approx(0.2, abs=1e-5)


def test_a_solution_that_has_died_away_is_stored_with_no_shapes(meets, monkeypatch):
    monkeypatch.setattr("rpinn.correct.archive._AMPLE", 1)
    monkeypatch.setattr("rpinn.correct.archive._MOST_SHAPES", 0)
    monkeypatch.setattr("rpinn.correct.archive._BATCH", 1)
    text = """
    domain: {x: [0, pi], t: [0, 100]}
    equations: [u_t = u_xx]
    conditions: {t = 0: u = sin(x), boundary: u = 0}
    exact: {u: exp(-t)*sin(x)}
    """
    arrays = meets(text, 1e-4).arrays
    assert any(not array.size for name, array in arrays.items() if name.endswith("shapes"))


def test_a_high_degree_keeps_all_digits_of_the_initial_state(untrained):
    """Chaos would amplify the rounding of the projection, which is the same in each march."""
    model = untrained("""
    domain: {x: [0, 2*pi], t: [0, 1]}
    periodic: [x]
    equations: [u_t + u_xxxx = 0]
    conditions: {t = 0: u = cos(x)}
    """)
    system = system_of(model.problem, False, False)
    discrete = Discrete(Subject(model, system, ()), root_of(system).tiling, 16)
    assert initial_state(discrete)[1] < 1e-12


def test_a_lone_march_owns_up_to_an_initial_state_that_it_cannot_hold(untrained):
    model = untrained("""
    domain: {x: [0, 1], y: [0, 1], t: [0, 1]}
    equations: [u_t = 1e-7*u_xx + u_yy/pi^2]
    conditions: {t = 0: u = sin(20*pi*x)*sin(pi*y), boundary: u = 0}
    """)
    found = correct(model, Goal(1e-13, 0.3, share=0.3, is_checked=False))
    x, y, t = (points := np.random.default_rng(0).random((2000, 3))).T
    true = np.sin(20 * np.pi * x) * np.sin(np.pi * y) * np.exp(-t * (1 + 4e-5 * np.pi**2))
    assert np.std(found.field_of(model)(points)[:, 0] - true) < 3 * found.rms[0]


def test_a_solution_that_stays_zero():
    problem = {
        "domain": {"x": [0, 1], "t": [0, 1]},
        "equations": ["u_t = u_xx + where(t > 2, 1, 0)"],
        "conditions": {"t = 0": "u = 0", "boundary": "u = 0"},
    }
    solution = rpinn.solve(problem, progress=False)
    assert solution.metrics["converged"]
    assert solution([[0.5, 1.0]]) == pytest.approx(0, abs=1e-12)


def test_the_ripples_of_a_good_network_do_not_stay_in_the_answer():
    problem = {
        "domain": {"t": [0, 9.5]},
        "unknowns": ["a", "b"],
        "equations": ["a_t = b", "b_t = -a"],
        "conditions": {"t = 0": ["a = 1", "b = 0"]},
    }
    solution, t = rpinn.solve(problem, progress=False), np.linspace(0, 9.5, 2000)
    error = np.sqrt(np.mean((solution(t[:, None])[:, 0] - np.cos(t)) ** 2))
    assert error < 3 * solution.metrics["estimated_rms"]["a"]


def test_the_area_within_a_contour_asks_for_no_stricter_march(meets):
    text = """
    domain: {x: [-1, 1], y: [-1, 1], t: [0, 1]}
    equations: [u_t = laplace(u)]
    conditions: {t = 0: u = exact, boundary: u = exact}
    exact: {u: x^2 + y^2 + 4*t}
    outputs: {area: "integral(where(u < 4.5, 1, 0), t = 1)"}
    """
    meets(text, 1e-6, area=np.pi / 2)
