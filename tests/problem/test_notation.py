"""Axes, complex fields, deltas, interfaces, regions and modes, against closed forms."""

from functools import reduce
from math import pi

import numpy as np
import pytest
import sympy as sp
import torch

import rpinn
from rpinn.base.errors import InputError
from rpinn.problem.build import build_problem
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.variables import real


def residuals(problem, shift=0):
    """Of each term, at the file's exact solution; on an interface, the jumps of its rows."""
    variables, rng, found = problem.variables, np.random.default_rng(0), []
    exact = [e + shift * variables.coordinate(0) ** 2 for e in problem.exact]

    def at(term, points, normals, material=None):
        jets = {
            symbol: reduce(sp.diff, map(variables.coordinate, axes), exact[unknown])
            for symbol, (unknown, axes) in variables.jets(*term.residuals).items()
        }
        known = problem.known_values(points, normals, material=material)
        return np.array(evaluate([r.xreplace(jets) for r in term.residuals], known))

    for term in problem.terms:
        unit = rng.random((40, problem.domain.dimension))
        points, normals = (term.region or problem.domain.whole).points(unit)
        if term.sides:
            step = 1e-12 * np.pad(normals, [(0, 0), (0, problem.domain.has_time * 1)])
            near, far = (
                at(term, points + sign * step, normals, np.full(40, side))
                for sign, side in zip((-1, 1), term.sides, strict=True)
            )
            found.append(near - far)
        else:
            found.append(at(term, points, normals))
    return found


# The text of each, and the number of rows on each of its interfaces.
SOLVED = {
    "ball": (
        """
        domain: {r: [0, 2]}
        coordinates: spherical
        equations: -div(3*grad(u)) = 18
        conditions: {boundary: -dn(u) = u + 3}
        exact: 5 - r^2
        """,
        [],
    ),
    "sector": (
        """
        domain: {r: [1, 2], theta: [0, 1]}
        coordinates: cylindrical
        equations: laplace(u) = 0
        conditions: {theta = 1: dn(u) = 2*r*cos(2), boundary: u = r^2*sin(2*theta)}
        exact: r^2*sin(2*theta)
        """,
        [],
    ),
    "pressed pipe": (
        """
        domain: {r: [1, 2], z: [0, 1]}
        coordinates: cylindrical
        unknowns: [u, w]
        define: {e: "sym(grad([u, w]))", stress: 2*e + trace(e)*identity}
        equations: div(stress) = 0
        conditions:
          r = 1: dot(stress, normal) = -6*normal
          r = 2: dot(stress, normal) = -1.5*normal
          boundary: [w = 0, "stress[r, z] = 0"]
        exact: {u: 3/r, w: 0}
        """,
        [],
    ),
    "absorbed wave": (
        """
        domain: {x: [0, 1]}
        complex: [u]
        parameters: {k: 3 + 0.5j}
        equations: u_xx + k^2*u = 0
        conditions: {x = 0: u = 1, x = 1: dn(u) = 1j*k*u}
        exact: exp(1j*k*x)
        """,
        [],
    ),
    "loaded beam": (
        """
        domain: {x: [0, 2]}
        equations: 2*u_xxxx = -12*delta(x - 1)
        conditions: {x = 0: [u = 0, u_x = 0], x = 2: [u_xx = 0, u_xxx = 0]}
        exact: where(x < 1, x^3 - 3*x^2, 1 - 3*x)
        """,
        [4],
    ),
    "springs": (
        """
        domain: {x: [0, 2]}
        equations: u_xx = u*delta(mod(x, 1) - 0.5)
        conditions: {x = 0: u = 1, x = 2: u_x = 3}
        exact: 1 + max(x - 0.5, 0) + 2*max(x - 1.5, 0)
        """,
        [2, 2],
    ),
    "heated circle": (
        """
        domain: {x: [-2, 2], y: [-2, 2]}
        equations: -laplace(u) = 3*delta(1 - sqrt(x^2 + y^2))
        conditions: {boundary: u = -1.5*log(x^2 + y^2)}
        exact: -1.5*log(max(x^2 + y^2, 1))
        """,
        [2],
    ),
    "contact": (
        """
        domain: {r: [1, 3]}
        coordinates: cylindrical
        define: {pipe: r < 2, sleeve: r > 2, k: "where(pipe, 4, 1)"}
        equations: div(k*grad(u)) = 0
        conditions: {r = 1: u = 0, r = 3: r*u_r = 4}
        interfaces:
          sleeve, pipe: jump(u) = 0.5*k*dn(u)
        exact: where(pipe, log(r), 1 + log(2) + 4*log(r/2))
        """,
        [2],
    ),
    "heated film in one material": (
        """
        domain: {x: [0, 2]}
        define: {a: x < 1, b: x > 1}
        equations: u_xx = 0
        conditions: {x = 0: u = 0, x = 2: u = 0}
        interfaces:
          a, b: jump(dn(u)) = -1 - u
        exact: 1 - abs(x - 1)
        """,
        [2],
    ),
    "sliding": (
        """
        domain: {x: [0, 1], y: [0, 2]}
        unknowns: [u, v]
        define: {a: y < 1, b: y > 1, stress: "2*sym(grad([u, v]))"}
        equations: div(stress) = 0
        conditions: {boundary: [u = exact, v = exact]}
        interfaces:
          a, b: jump(u) = 3*dot(stress, normal)[0]
        exact: {u: "where(a, y, y + 3)", v: y}
        """,
        [4],
    ),
    "confined": (
        """
        domain: {x: [0, 2], t: [0, 1]}
        unknowns: [u, v]
        only: {v: x > 1}
        equations: [u_t = u_xx, v_t = v_xx + u]
        conditions:
          t = 0: [u = 3, v = x^2]
          x = 1: dn(v) = -2
          boundary: [u = 3, v = 4 + 5*t]
        exact: {u: 3, v: "where(x > 1, x^2 + 5*t, 0)"}
        """,
        [3],
    ),
    "confined to a disc": (
        """
        domain: {x: [-2, 2], y: [-2, 2]}
        unknowns: [u, v]
        define: {disc: x^2 + y^2 < 1}
        only: {v: disc}
        equations: [laplace(u) = 0, laplace(v) = 4]
        conditions: {boundary: u = x, disc: dn(v) + v = 3}
        exact: {u: x, v: "where(disc, x^2 + y^2, 0)"}
        """,
        [3],
    ),
}


@pytest.mark.parametrize(("text", "rows"), SOLVED.values(), ids=SOLVED)
def test_the_closed_form_solves_it(read, text, rows):
    file = read(text)
    problem = build_problem(file.problem.statement)  # as a stored model's is
    vars(problem)["exact"] = [file.reference.solution[name] for name in problem.unknowns]
    assert max(np.abs(own).max() for own in residuals(problem)) < 1e-9
    assert max(np.abs(own).max() for own in residuals(problem, 0.1)) > 0.01
    assert [len(term.residuals) for term in problem.terms if term.sides] == rows
    assert problem.free_boundary is None


KICKED = """
    domain: {t: [0, 3]}
    equations: u_tt + 4*u = 2*delta(t) + 2*delta(t - 1)
    conditions: {t = 0: [u = 0, u_t = 0]}
    exact: sin(2*t) + where(t > 1, sin(2*(t - 1)), 0)
"""
HEAVIER = """
    domain: {t: [0, 2]}
    equations: diff(where(t < 1, 1, 2)*u, t) = 0
    conditions: {t = 0: u = 1}
    exact: where(t > 1, 0.5, 1)
"""
CORRECTED = {name: SOLVED[name][0] for name in ("ball", "loaded beam", "contact", "pressed pipe")}
CORRECTED |= {"kicked": KICKED, "heavier": HEAVIER}


@pytest.mark.parametrize("text", CORRECTED.values(), ids=CORRECTED)
def test_the_correction_finds_the_closed_form(read, text):
    settings = {
        "answer": "corrected",
        "tolerance": 1e-6,
        "iterations": 0,
        "network": {"depth": 2, "width": 8},
        "training": {"pretrain_steps": 2},
        "points": {"background": 100, "adaptive": 0, "conditions": 50},
    }
    file = read(text)
    solution = rpinn.solve(file.document.path, settings=settings, threads=1, progress=False)
    points = file.problem.domain.points(
        np.random.default_rng(0).random((50, len(solution.coordinates)))
    )
    exact = evaluate(file.reference.solution.values(), file.problem.known_values(points))
    np.testing.assert_allclose(solution(points).T, exact, atol=1e-6)


def test_a_point_source_has_the_strength_of_its_ring(read):
    source = "5*delta(r - 0.5)*delta(2*z - 1) + 7*delta(r)*delta(z - 0.2)/(2*pi*r)"
    problem = read(f"""
        domain: {{r: [0, 1], z: [0, 1]}}
        coordinates: cylindrical
        equations: -laplace(u) = {source}
        conditions: {{boundary: u = 0}}
    """).problem
    found = {load.position: float(load.strength) for load in problem.point_loads}
    assert found == pytest.approx({(0.5, 0.5): -2.5 * pi, (0, 0.2): -7})
    assert problem.needs_elements and problem.measure == 2 * pi * real("r")
    assert (problem.axis.corners[..., 0] == 0).all()
    assert problem.conditions[0].region.quadrature()[1].sum() == pytest.approx(3)


def test_complex_names_are_real_in_the_statement(read):
    problem = read("""
        domain: {x: [0, 1]}
        unknowns: [T, psi]
        complex: [psi, omega]
        parameters: {omega: {guess: 2 - 1j}}
        equations: [T_xx = abs(psi)^2, psi_xx = omega*psi]
        conditions: {boundary: [T = 0, psi = 0]}
        constraints: ["value(psi, x = 0.5) = 1"]
        outputs: {slope: grad(psi), power: integral(psi*conj(psi))}
    """).problem
    assert {p.name: p.value for p in problem.learned} == {"omega_re": 2, "omega_im": -1}
    assert list(problem.outputs) == ["slope_re", "slope_im", "power"]
    assert problem.unknowns == ("T", "psi_re", "psi_im")
    assert problem.statement.joined_unknowns == ("T", "psi")
    for array in (np.array, torch.tensor):
        assert problem.statement.joined(array([[1.0, 2, 3]])).tolist() == [[1, 2 + 3j]]


def test_modes_become_a_learned_parameter_and_a_norm(read):
    text = "domain: {x: [0, 2]}\nequations: -9*u_xx = f^2*u\nconditions: {boundary: u = 0}\n"
    problem = read(text + "parameters: {f: {modes: 3}}").problem
    assert problem.modes == ("f", 3, None, 1, False) and len(problem.constraints) == 1
    assert 0.3 < problem.learned[0].value / (1.5 * pi) < 1
    assert read(text + "parameters: {f: {modes: 2, near: 3*4}}").problem.modes.near == 12


def test_a_files_own_names_come_first(read):
    problem = read("""
        domain: {x: [0, 1]}
        parameters: {delta: 2, trace: 3}
        define: {normal: x, identity: 5}
        equations: u_xx = delta*trace*normal*identity
        conditions: {boundary: u = 0}
    """).problem
    assert problem.equations.residuals == (real("u_xx") - 30 * real("x"),)


ENDS = "\nconditions: {boundary: u = 0}\n"
ROD, SQUARE = "domain: {x: [0, 1]}" + ENDS, "domain: {x: [0, 1], y: [0, 1]}" + ENDS
START = "domain: {t: [0, 2]}\nconditions: {t = 0: u = 1}\n"
HALVES = ROD + "equations: u_xx = 1\ndefine: {a: x < 0.5, b: x > 0.5, c: x > 0.7}\ninterfaces:\n  "
PAIR = "domain: {x: [0, 2]}\nunknowns: [u, v]\nequations: [u_xx = 1, v_xx = u]\nonly: {v: x < 1}\n"
MODES = ROD + "parameters: {f: {modes: 2}}\n"
REFUSED = {
    "domain: {r: [1, 2]}" + ENDS + "equations: laplace(u) = 1": "coordinates: cylindrical",
    "domain: {x: [0, 1], time: [0, 1]}" + ENDS + "equations: u_time = u_xx": "only `t` is time",
    "domain: {r: [-1, 2]}\ncoordinates: spherical" + ENDS + "equations: u_rr = 1": "its own axis",
    ROD + "coordinates: cylindrical\nequations: u_xx = 1": "are r, perhaps with theta and z",
    ROD + "coordinates: polar\nequations: u_xx = 1": "write cylindrical",
    ROD + "equations: u_xx = 1j": "Add `complex: [u]`",
    ROD + "complex: [v]\nequations: u_xx = 1j": "neither an unknown",
    ROD + "complex: [u]\nequations: u_xx = 1j\noutputs: {m: mean(u)}": "must be real",
    ROD + "equations: u_xx = delta(x - 0.5)^2": "squared",
    ROD + "equations: u_xx = delta(x - 0.5)*delta(x - 0.6)": "add them",
    ROD + "equations: u_xx = delta(x + 0.5)": "outside the domain",
    ROD + "equations: u_xx = delta(x - 1)": "on the boundary",
    ROD + "equations: u_xx = diff(delta(x - 0.5), x)": "cannot be differentiated",
    ROD + "equations: u_xx = delta(u - 0.5)": "a fixed place",
    ROD + "parameters: {delta: 2}\nequations: u_xx = delta(1 - x)": "delta*(...)",
    "domain: {x: [0, 1], y: [0, 1], without: {hole: x + y < 0.5}}"
    + ENDS
    + "equations: laplace(u) = delta(x - 0.1)*delta(y - 0.1)": "outside the domain",
    START + "equations: u_t = -u*delta(t - 1)": "size is not defined",
    START + "equations: where(t < 1, 1, 2)*u_t = delta(t - 0.5)": "conservation form",
    ROD + "equations: div(where(u < 1, 1, 5)*grad(u)) = 1": "tanh((u - u0)/w)",
    START + "equations: diff(where(t < 1, u, 5*u), t, 2) = 1": "differentiated twice",
    HALVES + "a, c: jump(u) = 1": "do not touch",
    HALVES.replace("c: x > 0.7", "c: mean(u)") + "a, b: jump(u) = c": "no integral",
    HALVES + "a, b: jump(u*delta(x - 0.5)) = 1": "no delta",
    HALVES + "a, d: jump(u) = 1": "two tests",
    HALVES + "a, b: jump(u) = exact\nexact: x": "under `equations` or `conditions`",
    HALVES + "a, b: jump(u)^2 = 1": "linear in its jumps",
    HALVES + "a, b: [jump(u) = 1, jump(u) = 2]": "at most one condition",
    PAIR + "conditions: {x = 0: [u = 0, v = 0], x = 2: u = 0}": "v lacks a condition on the edge",
    PAIR + "conditions: {boundary: [u = 0, v = 0], x = 1: [v = 0, u = 1]}": "use `interfaces`",
    PAIR + "conditions: {x = 0: [u = 0, v = 0], x = 2: [u = 0, v = 1]}": "v exists only where",
    SQUARE
    + "unknowns: [u, v]\nequations: laplace([u, v]) = 0\ninterfaces:\n"
    + "  x < y, x > y: jump(dot([u, v], normal)) = 1": "each other direction",
    MODES + "equations: -u_xx = f*u + 1": "a term with no unknown",
    MODES + "equations: -u_xx = f*u^3": "not linear",
    MODES + "equations: -u_xx = f*u\nconstraints: [mean(u) = 1]": "each mode is normalised",
}


@pytest.mark.parametrize(("text", "advice"), REFUSED.items(), ids=REFUSED.values())
def test_refusals_show_the_spelling(read, text, advice):
    with pytest.raises(InputError, match=r"problem.yaml, line \d") as caught:
        read(text)
    assert advice in str(caught.value)
