"""Integrals, extremes and values of closed forms."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pytest
from numpy import e, exp, pi, sin

from rpinn.base.errors import InputError
from rpinn.problem.checks.outputs import asked
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.outputs.quantities import constant, tabulate, values

LAPLACE = "equations: laplace(u) = 0\nconditions: {boundary: u = 0}\n"
PLATE = "domain: {x: [0, 2], y: [0, 1]}\nexact: exp(x)*sin(pi*y)\n" + LAPLACE
RING = (
    "domain: {x: [-1, 1], y: [-1, 1], within: {rim: x^2 + y^2 < 1}, "
    "without: {hole: x^2 + y^2 < 0.25}}\nexact: x^2 + y^2 + 0.6*x + 0.8*y\n" + LAPLACE
)
FIBRE = """
domain: {x: [-1, 1], y: [-1, 1]}
define: {core: x^2 + y^2 < 0.25, k: "where(core, 5, 1)"}
equations: div(k*grad(u)) = 0
conditions: {boundary: u = x}
exact: x + y
"""
FAMILY = """
domain: {x: [0, 1], t: [0, 2]}
parameters: {c: {range: [1, 3]}, mean: 7}
equations: u_t = c*u_xx
conditions: {boundary: u = 0, t = 0: u = 0}
exact: exp(-c*t)*sin(pi*x)
outputs: {heat: integral(u), twice: 2*heat}
"""
SWING = "domain: {t: [0, 10]}\nequations: u_t = 1\nconditions: {t = 0: u = 0}\n"
SWING += "exact: exp(-t/1000)*sin(40*t)\n"
BALL = (
    "domain: {x: [-1, 1], y: [-1, 1], z: [-1, 1], within: {skin: x^2 + y^2 + z^2 < 0.81}}\n"
    "exact: x^2 + y^2 + z^2 + z\n" + LAPLACE
)


@dataclass
class Formula:
    """A file's exact solution, in the place of a model."""

    file: object
    steps = np.empty(0)

    def __post_init__(self):
        self.problem, self.statement = self.file.problem, self.file.problem.statement

    def evaluate(self, expressions, points, normals=None, material=None):
        variables, u = self.problem.variables, self.file.reference.solution["u"]
        jets = variables.jets(*expressions).items()
        exact = {symbol: reduce(variables.derivative, jet.axes, u) for symbol, jet in jets}
        known = self.problem.known_values(points, normals, material=material)
        return np.column_stack(evaluate([own.xreplace(exact) for own in expressions], known))


CASES = {
    PLATE: {
        "integral(u)": (e**2 - 1) * 2 / pi,
        "mean(grad(u))": [(e**2 - 1) / pi, 0],
        "integral(dn(u), x = 2)": e**2 * 2 / pi,
        "integral(dn(u), boundary) - integral(laplace(u))": 0,
        "mean(u, x = 0 or x = 2)": (1 + e**2) / pi,
        "integral(u, x = 0 and y < 0.3)": (1 - np.cos(0.3 * pi)) / pi,
        "integral(u, x < 0.7)": (e**0.7 - 1) * 2 / pi,
        "integral(1, (x - 1)^2 + y^2 < 0.3)": 0.15 * pi,
        "integral(where(x + y < 0.9, 1, 0))": 0.405,
        "integral(1/sqrt(y), x = 0)": 2,
        "maximum(u)": e**2,
        "minimum(u_y)": -pi * e**2,
        "maximum(u*exp(-x^2))": e**0.25,
        "maximum(-dn(u), x = 0)": 1,
        "value(u_x, x = 1, y = 0.25)": e * sin(pi / 4),
        "value(dn(u), x = 0 and y = 0.5)": -1,
        "mean((u - mean(u))^2)": (e**4 - 1) / 8 - ((e**2 - 1) / pi) ** 2,
    },
    RING: {
        "integral(1)": 0.75 * pi,
        "integral(dn(u), hole)": -pi,
        "integral(1, hole, rim)": 3 * pi,
        "maximum(u)": 2,
        "minimum(u)": -0.25,
        "minimum(u, rim)": 0,
        "value(dn(u), x = 0.6, y = 0.8)": 3,
    },
    FIBRE: {
        "integral(k)": 4 + pi,
        "mean(x^2, core)": 1 / 16,
        "integral(1, not core)": 4 - pi / 4,
        "maximum(k*u)": 5 / 2**0.5,
        "maximum(u, core)": 1 / 2**0.5,
    },
    FAMILY: {
        "value(twice, t = 1, c = 2)": 4 / pi / e**2,
        "mean*mean(u, t = 0, c = 1)": 14 / pi,
        "value(diff(heat, t), t = 0, c = 3)": -6 / pi,
        "value(maximum(u), t = 2, c = 1)": e**-2,
        "integral(heat, t > 0, c = 1)": 2 / pi * (1 - e**-2),
        "integral(-dn(u), x = 1 and 1 < t < 2, c = 1)": pi * (e**-1 - e**-2),
        "maximum(maximum(t*u), t > 0, c = 3)": 1 / 3 / e,
        "integral(where(u > 0.25, 1, 0), t = 0, c = 1)": 1 - 2 / pi * np.arcsin(0.25),
        "mean(where(u > 0.5, u, 0), x < 0.5, t = 0, c = 1)": 3**0.5 / pi,
        "mean(minimum(u, t < 1), c = 2)": 2 / pi / e**2,
    },
    SWING: {
        "maximum(u)": exp(-1e-3 * pi / 80),
        "minimum(u, t > 5)": -exp(-1e-3 * 131 * pi / 80),
        "integral(where(u > 0, 1, 0), t < pi)": pi / 2,
        "maximum(dot([[1, 2], [3, 4]], [1, t])[1])": 43,
        "integral(u_t)": exp(-0.01) * sin(400),
        "mean(abs(u)*exp(t/1000), t < pi)": 2 / pi,
        "integral(1/sqrt(t), t < 1)": 2,
        "maximum(where(3 < t < 3.00001, t, 0))": 3.00001,
    },
    BALL: {"integral(dn(u), skin)": 8 * pi * 0.9**3, "maximum(u)": 1.71},
}


@pytest.mark.parametrize("text", CASES, ids=["plate", "ring", "fibre", "family", "swing", "ball"])
def test_numbers(read, text):
    model = Formula(read(text))
    found = {own: constant(model, asked(model.problem, own, "test")) for own in CASES[text]}
    wrong = {k: v for k, v in found.items() if v != pytest.approx(CASES[text][k], 1e-7, 1e-7)}
    assert wrong == {}


def test_what_still_varies_is_a_curve_or_a_field(read):
    model = Formula(read(FAMILY))
    heat, rows = model.problem.outputs["heat"], np.array([[0, 1], [1, 2], [0, 1], [2, 3.0]])
    assert (heat.over, heat.is_field) == (("t", "c"), False)
    assert tabulate(model, heat, rows)[:, 0] == pytest.approx(2 / pi * exp(-rows.prod(axis=1)))
    shape = asked(model.problem, "u/maximum(u) + value(u, t = 0)", "test")
    points = np.column_stack([[0.1, 0.2, 0.5, 0.9], rows])
    assert values(model, shape, points)[:, 0] == pytest.approx(2 * sin(pi * points[:, 0]))


@pytest.mark.parametrize(
    ("text", "entry", "message"),
    [
        (RING, "outputs: {q: 'integral(u, hloe)'}", "line 5: .*Did you mean 'hole'"),
        (PLATE, "outputs: {q: 'integral(u, x = 0.5)'}", "matches no part of the boundary"),
        (PLATE, "outputs: {q: 'mean(u, x > 5)'}", "no point of the domain"),
        (PLATE, "outputs: {q: integral(dn(u))}", "Name a part of it"),
        (PLATE, "outputs: {q: dn(u)}", "only on the boundary"),
        (PLATE, "outputs: {q: 'value(dn(u), x = 1, y = 0.5)'}", "Give a point of it"),
        (PLATE, "outputs: {q: 'value(u, x = 3, y = 0)'}", r"x = 3 is outside \[0, 2\]"),
        (RING, "outputs: {q: 'value(u, x = 0, y = 0)'}", "outside the domain"),
        (PLATE, "outputs: {q: 'value(u, 1, 0.5)'}", "one constant each"),
        (PLATE, "outputs: {q: 'maximum(u, 0)'}", "use max"),
        (PLATE, "outputs: {q: maximum(grad(u))}", "takes one value"),
        (PLATE, "outputs: {a: b, b: a}", "defined by itself"),
        (PLATE, "outputs: {u: 2*u}", "already named"),
        (PLATE, "outputs: {q: grad(u), q_x: u}", "would be called q_x"),
        (PLATE, "outputs: {q: 'mean(u, t > 0)'}", "no time"),
        (SWING, "outputs: {q: 'mean(u, t < 11)'}", r"t = 11 is outside \[0, 10\]"),
        (SWING, "outputs: {q: 'mean(u, 3 < t < 2)'}", "empty"),
        (SWING, "outputs: {q: 'mean(u, t < u)'}", "constant ends"),
        (SWING, "outputs: {q: 'mean(u, t = 1)'}", "For one instant"),
        (SWING, "outputs: {q: 'mean(u, u > 1)'}", "no space"),
        (SWING, "constraints: integral(u) = 1", "none over time"),
        (PLATE, "constraints: u = 0", "must reduce an unknown to a number"),
        (PLATE, "constraints: maximum(u) = 1", "takes integral, mean and value"),
        (PLATE.replace("(u) = 0", "(u) = mean(u)"), "", "only in `outputs` and `constraints`"),
    ],
    ids=lambda text: text[-30:],
)
def test_refusals(read, text, entry, message):
    with pytest.raises(InputError, match=message):
        read(text + entry)
