"""Steady problems with closed forms: the true error is at most three times the stated one."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import jn_zeros

import rpinn
from rpinn.correct.correction import Ending, Goal
from rpinn.correct.stage import correct


def test_a_field_and_each_kind_of_output(meets):
    text = """
    domain: {x: [0, 1], y: [0, 1]}
    equations: [laplace(u) = 0]
    conditions: {y = 1: u = sin(pi*x), boundary: u = 0}
    exact: {u: sin(pi*x)*sinh(pi*y)/sinh(pi)}
    outputs:
      flux: integral(dn(u), y = 1)
      total: integral(u)
      probe: value(u, x = 0.3, y = 0.7)
      slope: value(u_y, x = 0.3, y = 1)
      top: maximum(u*(1 - y)*y/sinh(pi*y + 1e-30))
    """
    pi = np.pi
    meets(
        text,
        1e-7,
        flux=2 / np.tanh(pi),
        total=2 * np.tanh(pi / 2) / pi**2,
        probe=np.sin(0.3 * pi) * np.sinh(0.7 * pi) / np.sinh(pi),
        slope=pi * np.sin(0.3 * pi) / np.tanh(pi),
        top=0.25 / np.sinh(pi),
    )


def test_a_singularity_where_the_condition_changes(meets):
    text = """
    domain: {x: [-1, 1], y: [0, 1]}
    equations: [laplace(u) = 0]
    conditions: {y = 0 and x > 0: dn(u) = 0, y = 0 and x <= 0: u = 0, boundary: u = exact}
    exact: {u: sqrt((sqrt(x^2 + y^2) + x)/2)}
    outputs: {probe: "value(u, x = 0.25, y = 0)"}
    """
    meets(text, 1e-5, probe=0.5)


def test_a_stress_at_a_reentrant_corner_has_no_value(untrained):
    text = """
    domain: {x: [-1, 1], y: [-1, 1], without: {notch: x > 0 and y < 0}}
    equations: [-laplace(u) = 1]
    conditions: {boundary: u = 0}
    outputs: {stress: maximum(sqrt(u_x^2 + u_y^2)), total: integral(u)}
    """
    found = correct(untrained(text), Goal(1e-4, 20))
    assert found.ending is Ending.MET
    assert found.unbounded == {"stress": "x = 0, y = 0"}
    assert found.outputs["stress"] is None
    # The integral is the squared energy norm of this classical benchmark.
    assert abs(found.outputs["total"] - 0.2140758036) < 3 * found.output_errors["total"]


def test_curved_cells_give_a_disc_its_true_area_and_flux(meets):
    text = """
    domain: {x: [-1.2, 1.2], y: [-1.2, 1.2], without: {rim: x^2 + y^2 > 1}}
    equations: [-laplace(u) = exact]
    conditions: {rim: u = 0}
    exact: {u: (1 - x^2 - y^2)*(1 + x*y)}
    outputs: {total: integral(u), flux: "integral(dn(u), rim)"}
    """
    meets(text, 1e-8, total=np.pi / 2, flux=-4 * np.pi)


def test_a_cylinder_with_its_axis(meets):
    text = """
    domain: {r: [0, 1], z: [0, 1]}
    coordinates: cylindrical
    equations: [laplace(u) = exact]
    conditions: {r = 1: dn(u) = exact, z = 0 or z = 1: u = exact}
    exact: {u: exp(z - r^2)}
    """
    assert meets(text, 1e-7).cells < 1000


def test_three_dimensions(meets):
    text = """
    domain: {x: [0, 1], y: [0, 1], z: [0, 1]}
    equations: [laplace(u) = 0]
    conditions: {z = 1: dn(u) = exact, boundary: u = exact}
    exact: {u: cos(0.6*x)*cos(0.8*y)*exp(z)}
    outputs: {flux: "integral(dn(u), z = 0)"}
    """
    meets(text, 1e-4, flux=-np.sin(0.6) * np.sin(0.8) / 0.48)


def test_kovasznays_flow(meets):
    text = """
    domain: {x: [-0.5, 1], y: [-0.5, 0.5]}
    unknowns: [u, v, p]
    parameters: {Re: 40, m: Re/2 - sqrt(Re^2/4 + 4*pi^2)}
    equations:
      - u*u_x + v*u_y + p_x = laplace(u)/Re
      - u*v_x + v*v_y + p_y = laplace(v)/Re
      - u_x + v_y = 0
    conditions: {boundary: [u = exact, v = exact], x = 0 and y = 0: p = 0}
    exact:
      u: 1 - exp(m*x)*cos(2*pi*y)
      v: m/(2*pi)*exp(m*x)*sin(2*pi*y)
      p: (1 - exp(2*m*x))/2
    outputs: {force: "integral(p, x = 1)"}
    """
    meets(text, 1e-4, force=(1 - np.exp(40 - 2 * np.sqrt(400 + 4 * np.pi**2))) / 2)


def test_a_driven_lid_converges_although_its_pressure_has_no_rms(untrained):
    text = """
    domain: {x: [0, 1], y: [0, 1]}
    unknowns: [u, v, p]
    equations: [p_x = laplace(u), p_y = laplace(v), u_x + v_y = 0]
    conditions: {y = 1: [u = 1, v = 0], boundary: [u = 0, v = 0]}
    outputs: {shear: "value(u_y, x = 0.999, y = 1)"}
    """
    found = correct(untrained(text), Goal(1e-3, 20))
    assert found.ending is Ending.MET and "pressure" in found.notes[0]
    # Taylor's scraper, 0.001 from its corner: the shear on the moving wall is pi/(pi^2/4 - 1)/r.
    assert found.outputs["shear"] == pytest.approx(np.pi / (np.pi**2 / 4 - 1) / 1e-3, rel=2e-3)


def test_lames_tube_under_pressure(meets):
    text = """
    domain: {x: [0, 2.2], y: [0, 2.2], without: {bore: x^2 + y^2 < 1, rim: x^2 + y^2 > 4}}
    unknowns: [u, v]
    define:
      stress: [[3*u_x + v_y, u_y + v_x], [u_y + v_x, u_x + 3*v_y]]
      stretch: 1/12 + 2/3/(x^2 + y^2)
    equations: [div(stress) = 0]
    conditions:
      bore: dot(stress, normal) = -normal
      rim: dot(stress, normal) = 0
      x = 0: [u = 0, u_y + v_x = 0]
      y = 0: [v = 0, u_y + v_x = 0]
    exact: {u: stretch*x, v: stretch*y}
    outputs:
      hoop: value(u_x + 3*v_y, x = 1, y = 0)
      reaction: integral(u_x + 3*v_y, y = 0)
    """
    meets(text, 1e-5, hoop=5 / 3, reaction=1)


def test_a_beam_on_an_elastic_bed(meets):
    text = """
    domain: {x: [0, 3]}
    equations: [u_xxxx + 4*u = 0]
    conditions: {x = 0: [u_xx = 0, u_xxx = 2], x = 3: [u = exact, u_x = exact]}
    exact: {u: exp(-x)*cos(x)}
    outputs: {tip: "value(u, x = 0)", moment: "value(u_xx, x = 1)"}
    """
    meets(text, 1e-6, tip=1, moment=2 * np.sin(1) / np.e)


def test_a_thin_boundary_layer(meets):
    text = """
    domain: {x: [0, 1]}
    equations: [u_x - 1e-4*u_xx = 1]
    conditions: {boundary: u = 0}
    exact: {u: x - exp(1e4*(x - 1))}
    outputs: {total: integral(u), slope: "value(u_x, x = 1)"}
    """
    meets(text, 1e-7, total=0.5 - 1e-4, slope=1 - 1e4)


def test_newtons_method_arrives_from_far_away(meets):
    text = """
    domain: {x: [0, 1]}
    equations: ["diff(exp(u)*u_x, x) = 0"]
    conditions: {x = 0: u = 0, x = 1: u = 8}
    exact: {u: log(1 + (exp(8) - 1)*x)}
    outputs: {flux: "value(exp(u)*u_x, x = 0.5)"}
    """
    meets(text, 1e-7, flux=np.expm1(8))


BRATU = """
domain: {x: [0, 1]}
equations: [-u_xx = LOAD*exp(u)]
conditions: {boundary: u = 0}
"""


def test_bratus_problem_just_below_its_fold(meets):
    a = brentq(lambda a: a - np.sqrt(7) * np.cosh(a / 4), 0, 4.79, xtol=1e-15)
    exact = f"exact:\n  u: 2*log(cosh({a}/4)/cosh((x - 0.5)*{a}/2))"
    meets(BRATU.replace("LOAD", "3.5") + exact, 1e-8)


@pytest.mark.parametrize("load", ["3.52", "10"])
def test_bratus_problem_beyond_its_fold_has_no_correction(untrained, load):
    found = correct(untrained(BRATU.replace("LOAD", load)), Goal(1e-3, 0.3))
    assert (found.ending, found.exists, found.error) == (Ending.FAILED, False, np.inf)
    assert "no solution" in found.reason


@pytest.mark.parametrize("sharpness", ["1e6", "1e7"])
def test_a_narrow_source_between_the_quadrature_points_is_found(untrained, sharpness):
    text = """
    domain: {x: [0, 1], y: [0, 1]}
    equations: [-laplace(u) = K/pi*exp(-K*((x + y - 0.9)^2 + (x - y + 0.273)^2)/2)]
    conditions: {x = 0: u = 0, boundary: dn(u) = 0}
    outputs: {flux: "integral(-dn(u), x = 0)", far: "mean(u, x = 1)"}
    """
    found = correct(untrained(text.replace("K", sharpness)), Goal(1e-3, 20))
    assert found.ending is Ending.MET
    for name, value in {"flux": 1, "far": (0.9 - 0.273) / 2}.items():
        assert abs(found.outputs[name] - value) < 3 * found.output_errors[name] < 1e-2


def test_a_pole_at_a_rounded_pi_is_no_narrow_source(untrained):
    text = """
    domain: {r: [0, 1], theta: [0, pi]}
    coordinates: spherical
    equations: [laplace(u) = 0]
    conditions: {boundary: u = cos(theta)}
    """
    assert correct(untrained(text), Goal(1e-3, 20)).cells < 200


def test_a_round_well_far_from_the_origin(meets):
    text = """
    domain: {x: [5e5, 500100], y: [4.2e6, 4200080], without: {well: R < 0.15^2}}
    define: {R: (x - 500050)^2 + (y - 4200040)^2}
    equations: [laplace(u) = 0]
    conditions: {well: u = log(0.15^2), boundary: u = log(R)}
    exact: log(R)
    """
    meets(text, 1e-4)


def test_the_area_within_a_contour_costs_no_refinement_and_has_its_error(meets):
    text = """
    domain: {x: [-1, 1], y: [-1, 1]}
    equations: [laplace(u) = -4]
    conditions: {boundary: u = exact}
    exact: 1 - x^2 - y^2
    outputs:
      area: integral(where(u > 0.5, 1, 0))
      island: integral(where(u + 0.3*x + 0.1*y > 1.024999, 1, 0))
    """
    assert meets(text, 1e-6, area=np.pi / 2, island=np.pi * 1e-6).cells < 500


def test_a_point_source_at_the_centre_of_a_ball(untrained):
    text = """
    domain: {r: [0, 1]}
    coordinates: spherical
    equations: [-laplace(u) = delta(r)/r^2]
    conditions: {r = 1: u = 0}
    outputs: {half: "value(u, r = 0.5)"}
    """
    found = correct(untrained(text), Goal(1e-5, 5))
    assert (found.ending, found.outputs["half"]) == (Ending.MET, pytest.approx(1))
    assert "point source on the axis" in found.notes[0]


MEMBRANE = """
domain: {x: [0, pi], y: [0, pi]}
parameters: {E: WANTED}
equations: [-laplace(u) = E*u]
conditions: {boundary: u = 0}
"""


@pytest.mark.parametrize(
    ("wanted", "values"),
    [("{modes: 8}", [2, 5, 5, 8, 10, 10, 13, 13]), ("{modes: 3, near: 17.2}", [17, 17, 18])],
)
def test_no_mode_is_skipped_even_if_it_is_double(untrained, wanted, values):
    found = correct(untrained(MEMBRANE.replace("WANTED", wanted)), Goal(1e-4, 20))
    assert found.ending is Ending.MET
    assert (
        np.abs(np.subtract(found.modes["E"], values)) <= 3 * np.array(found.mode_errors["E"])
    ).all()


@pytest.mark.parametrize(
    ("end", "equation", "left", "right", "values"),
    [
        (95, "-u_xx/2 - u_x/x - u/x = E*u", "u_x = 0", "u = 0", [-1 / 2, -1 / 8]),
        (100, "-u_xx - 10*delta(x - 50)*u = E*u", "u = 0", "u = 0", [-25, (np.pi / 50) ** 2]),
        (10, "-u_xx = E*u", "dn(u) = 40*u", "u = 0", [-1600]),
        ("pi", "-u_xx = E*u", "u_x = 0", "u_x = 0", [0, 1]),
        ("pi", "u_xx + 2*u = E*u", "u = 0", "u = 0", [1, -2]),
        ("pi", "u_xx + 13*u = E^2*u", "u = 0", "u = 0", [12**0.5, 3]),
        ("pi", "-u_xx + u = 4*u/E", "u = 0", "u = 0", [2, 0.8]),
        ("pi/2", "u_xxxx + E*u_xx = 0", "[u = 0, u_x = 0]", "[u_xx = 0, u_xxx = -E*u_x]", [1, 9]),
    ],
)
def test_the_fundamental_mode_comes_first(untrained, end, equation, left, right, values):
    text = f"""
    domain: {{x: [0, {end}]}}
    parameters: {{E: {{modes: {len(values)}}}}}
    equations: [{equation}]
    conditions: {{x = 0: {left}, x = {end}: {right}}}
    """
    found = correct(untrained(text), Goal(1e-4, 20))
    assert (found.ending, found.missed) == (Ending.MET, {})
    assert found.modes["E"] == pytest.approx(values, rel=1e-4, abs=1e-9)


def test_a_beam_with_a_point_mass_loses_no_digits_there(untrained):
    text = """
    domain: {x: [0, 1]}
    parameters: {f: {modes: 2}}
    equations: [u_xxxx = f^2*(1 + 2*delta(x - 0.5))*u]
    conditions: {boundary: [u = 0, u_xx = 0]}
    """
    k = brentq(lambda k: k * (np.tan(k / 2) - np.tanh(k / 2)) - 2, 1, 3)
    found = correct(untrained(text), Goal(1e-6, 5))
    assert found.ending is Ending.MET
    assert found.modes["f"] == pytest.approx([k**2, 4 * np.pi**2], rel=1e-7)


def test_the_frequencies_of_a_drum(untrained):
    text = """
    domain: {x: [-1.2, 1.2], y: [-1.2, 1.2], without: {rim: x^2 + y^2 > 1}}
    parameters: {k: {modes: 3}}
    equations: [-laplace(u) = k^2*u]
    conditions: {rim: u = 0}
    """
    found = correct(untrained(text), Goal(1e-5, 20))
    errors = np.abs(found.modes["k"] - np.array([jn_zeros(n, 1)[0] for n in (0, 1, 1)]))
    assert found.ending is Ending.MET
    assert (errors <= 3 * np.array(found.mode_errors["k"])).all()


def test_a_stepped_column_buckles_at_its_true_load(untrained):
    text = """
    domain: {x: [0, 1]}
    parameters: {P: {modes: 2}}
    equations: ["diff(diff(where(x < 0.4, 1, 4)*u_xx, x), x) + P*u_xx = 0"]
    conditions: {boundary: [u = 0, u_xx = 0]}
    """
    k = brentq(lambda k: np.tan(0.4 * k) + 2 * np.tan(0.3 * k), 4, 5)
    found = correct(untrained(text), Goal(1e-5, 20))
    assert found.ending is Ending.MET
    assert found.modes["P"][0] == pytest.approx(k**2, rel=1e-5)


STRING = "domain: {x: [0, pi]}\nconditions: {boundary: u = 0}\n"


def test_the_modes_are_nearest_in_the_parameter_and_not_in_its_square(untrained):
    model = untrained(STRING + "parameters: {k: {modes: 19, near: 16}}\nequations: -u_xx = k^2*u")
    assert correct(model, Goal(1e-4, 20)).modes["k"] == pytest.approx(list(range(7, 26)), rel=1e-4)


def test_values_that_have_no_lowest_are_not_listed(untrained):
    text = """
    domain: {x: [0, pi], y: [0, pi]}
    unknowns: [u, v]
    parameters: {E: {modes: 2}}
    equations: [laplace(u) = E*v, laplace(v) = E*u]
    conditions: {boundary: [u = 0, v = 0]}
    """
    found = correct(untrained(text), Goal(1e-5, 2))
    assert found.ending is Ending.FAILED
    assert "ever lower values of E" in found.reason


def test_complex_eigenvalues_are_not_given_as_real_ones(untrained):
    text = """
    domain: {x: [0, pi]}
    unknowns: [u, v]
    parameters: {E: {modes: 2}}
    equations: [-u_xx + 3*v = E*u, -v_xx - 3*u = E*v]
    conditions: {boundary: [u = 0, v = 0]}
    """
    found = correct(untrained(text), Goal(1e-5, 20))
    assert (found.ending, found.reason) == (Ending.FAILED, "the eigenvalues are not real")


@pytest.mark.parametrize(("guess", "nearest"), [(0.2, 1), (4.49, 4), (4.502, 5)])
def test_a_guess_gives_the_nearest_mode(untrained, guess, nearest):
    model = untrained(f"""
    domain: {{x: [0, pi]}}
    parameters: {{k: {{guess: {guess}}}}}
    equations: [-u_xx = k^2*u]
    conditions: {{boundary: u = 0}}
    constraints: [mean(u^2) = 0.5]
    """)
    found, x = correct(model, Goal(1e-8, 20)), np.linspace(0, np.pi, 50)[:, None]
    assert abs(found.parameters["k"] - nearest) <= 3 * found.parameter_errors["k"] + 1e-12 < 1e-6
    assert np.abs(found.field_of(model)(x)) == pytest.approx(np.abs(np.sin(nearest * x)), abs=1e-7)


def test_a_solve_answers_with_the_corrected_field():
    content = {
        "domain": {"x": [0, 1]},
        "equations": ["u_xx = 2*u^3"],
        "conditions": {"x = 0": "u = 10", "x = 1": "u = 1/1.1"},
    }
    x = np.linspace(0, 1, 200)[:, None]
    solution = rpinn.solve(content, settings={"tolerance": 1e-10})
    assert solution.metrics["converged"]
    assert solution(x) == pytest.approx(1 / (x + 0.1), rel=1e-9)


def test_rounding_does_not_stop_the_solve_of_a_slender_beam(untrained):
    model = untrained("""
    domain: {x: [0, 1], y: [0, 0.002]}
    unknowns: [u, v]
    define: {s: "7e10*sym(grad([u, v]))"}
    equations: ["div(s) = [0, 7e3]"]
    conditions: {x = 0: [u = 0, v = 0], boundary: "dot(s, normal) = 0"}
    outputs: {tip: "value(v, x = 1, y = 0.001)"}
    """)
    found = correct(model, Goal(1e-4, 20))
    assert found.ending is Ending.MET
    assert found.outputs["tip"] == pytest.approx(-1.5e-7 / 0.002**2, rel=1e-4)  # Euler's beam


def test_the_scales_of_a_junction_heed_its_exponentials(untrained):
    """Without the carriers, its doping would raise the potential by thousands of their units."""
    model = untrained("""
    domain: {x: [-1, 1]}
    equations: ["u_xx = 1e4*(sinh(u)/sinh(15) - sign(x))"]
    conditions: {x = -1: u = -15, x = 1: u = 15}
    outputs: {field: "value(u_x, x = 0)"}
    """)
    assert model.scaling.size < 100
    field = np.sqrt(2e4 * (15 - np.tanh(7.5)))  # from the equation's first integral
    assert correct(model, Goal(1e-6, 20)).outputs["field"] == pytest.approx(field, rel=1e-6)


def test_a_stiff_contact_whose_edge_lies_beside_a_vertex(untrained):
    model = untrained("""
    domain: {x: [-1, 1]}
    equations: ["-u_xx = -8 + 4e5*max(-1 - u, 0)"]
    conditions: {boundary: u = 0}
    """)
    k, x = np.sqrt(4e5), np.linspace(0, 1, 4001)
    beyond = x - brentq(lambda a: 8 / k * (1 - a) + 4 * (1 - a) ** 2 - 1, 0, 1)
    pressed, free = np.expm1(k * beyond.clip(max=0)) / k**2, beyond / k + beyond**2 / 2
    found = correct(model, Goal(1e-6, 20))
    errors = found.field_of(model)(x[:, None])[:, 0] + 1 - 8 * np.where(beyond < 0, pressed, free)
    assert found.ending is Ending.MET
    assert np.sqrt(np.mean(errors**2)) < 3 * found.rms[0]


@pytest.mark.parametrize("most_direct", [0, 10**6])
def test_the_modes_of_a_box_by_iteration_and_by_elimination(untrained, monkeypatch, most_direct):
    monkeypatch.setattr("rpinn.correct.sizes._FACTORED", most_direct)
    text = """
    domain: {x: [0, 2], y: [0, 1], z: [0, 1]}
    parameters: {k: {modes: 2}}
    equations: [-laplace(u) = k*pi^2*u]
    conditions: {boundary: u = 0}
    """
    found = correct(untrained(text), Goal(3e-2, 20))
    errors = np.abs(np.subtract(found.modes["k"], [2.25, 3]))
    assert (errors <= np.minimum(3 * np.array(found.mode_errors["k"]), 1e-3)).all()
