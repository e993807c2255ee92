"""Corners, holes and fronts: what is found, against closed forms, and what it then solves."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

from rpinn.network.features import Corner, Front, Pole

PROBLEMS = Path(__file__).parents[2] / "config" / "problems"
SQUARE = "domain: {x: [-1, 1], y: [-1, 1]}\n"
NOTCHED = "domain: {x: [-1, 1], y: [-1, 1], without: {notch: x > 0 and y < 0}}\n"
LAPLACE = "equations: [laplace(u) = 0]\n"
ELASTIC = """
unknowns: [u, v]
define:
  sxx: 2e11*(u_x + 0.3*v_y)
  syy: 2e11*(v_y + 0.3*u_x)
  sxy: 0.7e11*(u_y + v_x)
  traction: [sxx*n_x + sxy*n_y, sxy*n_x + syy*n_y]
equations: ["div([sxx, sxy]) = 0", "div([sxy, syy]) = 0"]
"""
# Williams's equation for free faces, and that of a square of conductivity 10 in a matrix of 1.
WILLIAMS = brentq(lambda a: np.sin(1.5 * np.pi * a) - a, 0.5, 0.6)
INCLUSION = brentq(
    lambda a: 10 * np.tan(0.75 * np.pi * a) + np.tan(0.25 * np.pi * a) * 100, 0.67, 1
)


def found(model, kind):
    return [f for f in model.piece(0).features if isinstance(f, kind)]


@pytest.mark.parametrize(
    ("text", "exponent"),
    [
        (NOTCHED + LAPLACE + "conditions: {notch: u = 0, boundary: dn(u) = x*y}", 2 / 3),
        (NOTCHED + LAPLACE + "conditions: {y = 0: u = 0, boundary: dn(u) = 0}", 1 / 3),
        (
            NOTCHED + ELASTIC + "conditions: {x = -1: [u = 0, v = 0], boundary: traction = 0}",
            WILLIAMS,
        ),
        (
            NOTCHED
            + "equations: [laplace(laplace(u)) = 1]\nconditions: {boundary: [u = 0, dn(u) = 0]}",
            1 + WILLIAMS,
        ),
        (  # in coordinates that make it Laplace's equation, the notch opens by 120 degrees
            NOTCHED + "equations: [u_xx - u_xy + u_yy = 0]\nconditions: {boundary: u = 0}",
            180 / 240,
        ),
        (
            SQUARE + "equations: ['div(where(x > 0 and y < 0, 10, 1)*grad(u)) = 0']\n"
            "conditions: {boundary: u = 0}",
            INCLUSION,
        ),
        (
            "domain: {x: [-1, 1], y: [-1, 1], z: [0, 1], without: {notch: x > 0 and y < 0}}\n"
            + LAPLACE
            + "conditions: {boundary: u = z}",
            2 / 3,
        ),
    ],
    ids=["alike", "unlike", "elastic", "plate", "anisotropic", "inclusion", "edge"],
)
def test_the_exponent_at_an_inward_corner(first, text, exponent):
    (corner,) = [c for c in found(first(text), Corner) if np.abs(c.origin[:2]).max() < 1e-9]
    assert corner.exponent == pytest.approx(exponent, abs=1e-7)


@pytest.mark.parametrize(
    ("conditions", "expected"),
    [
        ("{boundary: u = exp(x)*cos(y)}", {}),
        ("{y = 1: u = 1, boundary: u = 0}", {(-1, 1): 0, (1, 1): 0}),
        ("{y = 1: 'u = where(x > 0.25, 1, 0)', boundary: dn(u) = 0}", {(0.25, 1): 0}),
        ("{y = 1: u = 1, x = 1: dn(u) = -u, boundary: dn(u) = 0}", {(1, 1): 1}),
        (
            "{y = 1: u = 1 - x^2, x = 1: u = 0, boundary: dn(u) = exact}\nexact: 1 - x^2",
            {(1, 1): 2},
        ),
    ],
)
def test_data_that_disagree_are_found_with_their_order(first, conditions, expected):
    corners = found(first(f"{SQUARE}{LAPLACE}conditions: {conditions}"), Corner)
    assert {tuple(np.round(c.origin, 9)): c.exponent for c in corners} == expected


@pytest.mark.parametrize(
    ("wall", "orders"),
    [("u = 2", [0]), ("dn(u) = 2 - u", [1]), ("u = 1 + t", [2]), ("u = 1 + t^2", [])],
)
def test_a_start_that_disagrees_is_found_with_its_order(first, wall, orders):
    model = first(f"""
        domain: {{x: [0, 1], t: [0, 1]}}
        equations: [u_t = 0.1*u_xx]
        conditions: {{t = 0: u = 1, x = 0: dn(u) = 0, x = 1: {wall}}}
    """)
    assert [front.order for front in found(model, Front)] == orders


def test_polygons_that_stand_for_circles_are_holes_without_corners(first):
    mesh = PROBLEMS / "meshes" / "four_holes.msh"
    model = first(f"domain: {{mesh: {mesh}}}\n{LAPLACE}conditions: {{boundary: u = x}}")
    assert (len(found(model, Pole)), found(model, Corner)) == (4, [])


def test_a_cut_stays_within_a_square_hole(first):
    model = first(
        "domain: {x: [-1, 1], y: [-1, 1], without: {hole: abs(x) < 0.3 and abs(y) < 0.3}}\n"
        + LAPLACE
        + "conditions: {hole: u = 1, boundary: u = 0}"
    )
    angles = np.linspace(0, 2 * np.pi, 2000)
    circle = model.inputs(0.6 * np.column_stack([np.cos(angles), np.sin(angles)]), [()])[0]
    assert (len(found(model, Corner)), len(found(model, Pole))) == (4, 1)
    assert np.abs(np.diff(circle, axis=0)).max() < 0.01


def test_the_edges_of_a_block_end_with_it(first):
    model = first("""
        domain:
          x: [-1, 1]
          y: [-1, 1]
          z: [0, 1]
          without: {pit: abs(x) < 0.4 and abs(y) < 0.4 and z > 0.6}
        equations: [laplace(u) = 0]
        conditions: {pit: u = 1, boundary: dn(u) = -u}
    """)
    angles = np.linspace(0, 2 * np.pi, 2000)
    edges = [corner for corner in found(model, Corner) if corner.ends]
    assert [corner.exponent for corner in edges] == pytest.approx([2 / 3] * 8)
    for height in (0.3, 0.6, 0.8):
        circle = np.column_stack([0.7 * np.cos(angles), 0.7 * np.sin(angles), 0 * angles + height])
        assert np.abs(np.diff(model.inputs(circle, [()])[0], axis=0)).max() < 0.01


SOLVED = {
    "a change of kind": """
        domain: {x: [-1, 1], y: [0, 1]}
        define: {r: sqrt(x^2 + y^2), a: "atan2(y, x)"}
        equations: [laplace(u) = 0]
        conditions: {y = 0 and x > 0: u = 0, y = 0 and x < 0: dn(u) = 0, boundary: u = exact}
        exact: sqrt(r)*sin(a/2) - 0.2*r^2.5*sin(2.5*a)
    """,
    "a small hole": """
        domain: {x: [-1, 1], y: [-1, 1], without: {hole: x^2 + y^2 < 1e-4}}
        equations: [laplace(u) = 0]
        conditions: {hole: u = 0, boundary: u = exact}
        exact: log((x^2 + y^2)/1e-4)/10 + x*(1 - 1e-4/(x^2 + y^2))
    """,
    "a quench": """
        domain: {x: [0, 0.1], t: [0, 200]}
        equations: [u_t = 1e-5*u_xx]
        conditions: {t = 0: u = 800, x = 0: u = 300, x = 0.1: u = exact}
        exact: 300 + 500*erf(x/sqrt(4e-5*t + 1e-30))
    """,
    "a scraping lid": """
        domain: {x: [0, 1], y: [0, 1]}
        unknowns: [u, v, p]
        parameters: {D: 1/(1 - pi^2/4), C: D*pi/2}
        define: {psi: "(1 - D)*y + atan2(y, x)*(C*y + D*x)"}
        equations: [p_x = laplace(u), p_y = laplace(v), u_x + v_y = 0]
        conditions:
          y = 0: [u = 1, v = 0]
          x = 0: [u = 0, v = 0]
          boundary: [u = exact, v = exact]
          x = 1 and y = 1: p = exact
        exact: {u: "diff(psi, y)", v: "-diff(psi, x)", p: 2*(D*x + C*y)/(x^2 + y^2)}
    """,
}


@pytest.mark.parametrize("name", SOLVED)
def test_a_singular_problem_is_solved_as_a_smooth_one_is(trained, name):
    assert trained(SOLVED[name]).max() < 1e-4
