"""The checks of a finished answer, on fields that are given by formula."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pytest
import sympy as sp

from rpinn.base.errors import InputError
from rpinn.correct.failure import Unavailable
from rpinn.correct.system import system_of
from rpinn.problem.checks.audit import imbalances, trivial
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.syntax import parse


@dataclass
class Formula:
    problem: object
    text: str

    def __call__(self, points):
        return self.evaluate([sp.Symbol("u", real=True)], points)

    def evaluate(self, expressions, points, normals=None):
        variables, u = self.problem.variables, self.problem.scope.value(parse(self.text))
        jets = variables.jets(*expressions).items()
        values = {symbol: reduce(variables.derivative, jet.axes, u) for symbol, jet in jets}
        known = self.problem.known_values(points, normals)
        return np.column_stack(evaluate([e.xreplace(values) for e in expressions], known))


@pytest.mark.parametrize(
    ("text", "right", "wrong"),
    [
        (
            "domain: {t: [0, 86400]}\nconditions: {t = 0: u = 0}\n"
            "equations: u_t = 1e-4 + where(5000 < t < 5002, 5, 0)",
            "1e-4*t + 5*min(max(t - 5000, 0), 2)",
            "1e-4*t",
        ),
        (
            "domain: {x: [0, 1], y: [0, 1], t: [0, 1]}\n"
            "conditions: {t = 0: u = x^2, boundary: dn(u) = 2*x*n_x}\n"
            "equations: u_t = laplace(u) + 1e4*exp(-1e8*(t - 0.3)^2)",
            "x^2 + 2*t + sqrt(pi)/2*(1 + erf(1e4*(t - 0.3)))",
            "x^2 + 2*t",
        ),
        (
            "domain: {r: [0, 1]}\ncoordinates: spherical\nconditions: {r = 1: u = 0}\n"
            "equations: -laplace(u) = 6",
            "1 - r^2",
            "0.7*(1 - r^2)",
        ),
    ],
    ids=["pulse", "flash", "ball"],
)
def test_a_source_that_is_missed_is_found(read, text, right, wrong):
    problem = read(text).problem
    assert not list(imbalances(Formula(problem, right), 1e-10))
    (sentence,) = imbalances(Formula(problem, wrong), 1e-10)
    assert "out of balance" in sentence


@pytest.mark.parametrize(
    ("equation", "height", "is_doubtful"),
    [
        ("u_xx + pi^2*u = 0", 1e-9, True),
        ("u_xx + pi^2*u = 0", 1, False),
        ("u_xx - u = 0", 1e-9, False),
        ("u_xx + u = 1e-9", 1e-9, False),
    ],
)
def test_zero_is_doubted_where_it_may_hide_other_solutions(read, equation, height, is_doubtful):
    problem = read(
        f"domain: {{x: [0, 1]}}\nconditions: {{boundary: u = 0}}\nequations: {equation}"
    ).problem
    assert bool(list(trivial(Formula(problem, f"{height}*sin(pi*x)")))) == is_doubtful


ROD = "domain: {x: [0, 1]}\nconditions: {boundary: u = 0}\n"
SQUARE = "domain: {x: [0, 1], y: [0, 1]}\nconditions: {boundary: u = 0}\n"
STRIP = "domain: {x: [0, 1], t: [0, 1]}\nconditions: {boundary: u = 0, t = 0: u = x - x^2}\n"
STRING = STRIP.replace("u = x - x^2", "[u = x - x^2, u_t = 0]")


def layered(read, text, inside, equation):
    define = f"define: {{film: 0.3 < x < 0.301, k: 'where(film, {inside}, 1)'}}\n"
    return read(f"{text}{define}equations: {equation}").problem


PAST = STRIP.replace("t = 0", "t = 1")
PAIR = STRIP.replace("u = 0", "[u = 0, v = 0]").replace("u = x - x^2", "[u = x - x^2, v = 0]")
PAIR += "unknowns: [u, v]\n"


@pytest.mark.parametrize(
    ("text", "inside", "equation"),
    [
        (PAST, 1, "u_t = u_xx"),
        (STRIP, 1, "u_t = -u_xx"),
        (STRIP, -1e-6, "u_t = div(k*grad(u))"),
        (STRIP, -1, "k*u_t = u_xx"),
        (STRIP, 1, "u_t + div((1 + u^2)*grad(u)) = 0"),
        (STRING, 1, "u_tt = -u_xx"),
        (PAIR, 1, "[u_t = u_xx + v, v_t + v_xx = u*v]"),
    ],
)
def test_waves_that_grow_without_bound_are_refused(read, text, inside, equation):
    with pytest.raises(InputError, match="short waves grow"):
        layered(read, text, inside, equation)


@pytest.mark.parametrize(
    ("text", "inside", "equation"),
    [
        (PAST, 1, "u_t = -u_xx"),
        (PAST + "data: {x: [0.5], t: [0.5], u: [1]}\n", 1, "u_t = u_xx"),
        (STRIP, 1e-6, "u_t = div(k*grad(u))"),
        (STRIP, "u - 200", "u_t = div(k*grad(u))"),
        (STRIP, 1, "u_t - u_txx = -u_xx"),
        (STRIP.replace("u = 0,", "[u = 0, u_x = 0],"), 1, "u_t + u_xx + u_xxxx = 0"),
        (PAIR, 1, "[u_t + u_xx = v, v = 2*u_xx]"),
        (STRING, 2, "u_tt - u_t = div(k*grad(u))"),
    ],
)
def test_a_sign_that_may_be_right_is_taken(read, text, inside, equation):
    assert layered(read, text, inside, equation).conditions


@pytest.mark.parametrize("text", [ROD, SQUARE])
def test_a_material_that_leaves_no_unknown_is_refused(read, text):
    with pytest.raises(InputError, match="equation 1 are zero in `film`"):
        layered(read, text, 0, "-div(k*grad(u)) = 1")


def test_the_elements_refuse_a_material_that_is_hyperbolic(read):
    text = SQUARE + "equations: u - u_xx - diff(where(x < 0.3, {}, 1)*u_y, y) = 1"
    system_of(read(text.replace("{}", "0")).problem, False, False)
    with pytest.raises(Unavailable, match="not elliptic"):
        system_of(read(text.replace("{}", "-1")).problem, False, False)
