"""Tensors and complex values against numpy, and curved coordinates against Cartesian ones."""

import cmath
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose

from rpinn.base.document import Document
from rpinn.base.errors import InputError
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.scope import Scope, blame
from rpinn.problem.language.variables import Variables, real

A = np.array([[2.0, 1, 0.5], [0.3, 3, -1], [0.7, 0.2, 4]])
B, V, W, Z = A.T**2, np.array([1.0, -2, 0.5]), np.array([0.4, 3, 2]), 0.6 - 1.3j


def value(text, at, system="cartesian", define=None, spans=None):
    content = {"parameters": {}, "define": define or {}, "coordinates": system}
    content["domain"] = spans or dict.fromkeys(at, (0.1, 3))
    scope = Scope(Document(Path("file"), {}), content, Variables(tuple(at), ("u",)))
    with blame(scope.document, text):
        quantity = scope.with_outputs({}).output("q", text)
    known = {real(name): np.array([number]) for name, number in at.items()}
    return quantity.arranged(np.column_stack(evaluate(quantity.components, known)))[0]


def of_numbers(text):
    define = {name: str(own.tolist()) for name, own in zip("ABvw", (A, B, V, W), strict=True)}
    return value(text, {"x": 0.6, "y": 1.3, "z": 1}, define=define | {"s": "x - 1j*y"})


S = (A + A.T) / 2
ALGEBRA = {
    "sym(A)": S,
    "transpose(A) - 2*identity": A.T - 2 * np.eye(3),
    "trace(A) + det(A)": np.trace(A) + np.linalg.det(A),
    "inverse(A)": np.linalg.inv(A),
    "dot(A, v)": A @ V,
    "dot(v, A)": V @ A,
    "dot(A, B)/2": A @ B / 2,
    "inner(A, B) + inner(v, w)": (A * B).sum() + V @ W,
    "outer(v, w)": np.outer(V, W),
    "cross(v, w)": np.cross(V, W),
    "norm(v) + norm(A)": np.linalg.norm(V) + np.linalg.norm(A),
    "A[0, 1] + A[2][0] + v[z] + (2*v)[1]": A[0, 1] + A[2, 0] + V[2] + 2 * V[1],
    "mises(sym(A))": np.sqrt(np.sum(np.diff(np.linalg.eigvalsh(S)[[0, 1, 2, 0]]) ** 2) / 2),
    "mises([[3, 1], [1, -2]])": np.sqrt(9 + 6 + 4 + 3),
    "where(x < 1, v, 0)": V,
    "grad([x*y, z, x^2])": [[1.3, 0.6, 0], [0, 0, 1], [1.2, 0, 0]],
    "div([[0, y^2, 0], [0, 0, 0], [x, 0, 0]])": [2.6, 0, 1],
    "curl([y*z, x^2, 0])": [0, 1.3, 0.2],
    "mod(y, 0.5) + mod(-y, 0.5) + floor(x*y + 2) + floor(4*x)": 0.5 + 2 + 2,
    "s^3/(1 + s) + s^-2 + s^0.3 + 2^s + s^s": Z**3 / (1 + Z) + Z**-2 + Z**0.3 + 2**Z + Z**Z,
    "[re(s), im(s), abs(s), arg(s), conj(s), arg(-x)]": [
        *(Z.real, Z.imag, abs(Z), cmath.phase(Z), Z.conjugate(), np.pi)
    ],
    "diff(exp(s^2), y)": -2j * Z * cmath.exp(Z**2),
    "norm([s, 2j])": np.hypot(abs(Z), 2),
    **{
        f"{name}(s)": getattr(cmath, name)(Z)
        for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    "sech(s)": 1 / cmath.cosh(Z),
}


@pytest.mark.parametrize(("text", "expected"), ALGEBRA.items(), ids=ALGEBRA)
def test_algebra(text, expected):
    assert_allclose(of_numbers(text), expected, rtol=1e-13, atol=1e-14)


@pytest.mark.parametrize(
    ("text", "advice"),
    {
        "A*v": "dot(a, b)",
        "A + 1": "a*identity",
        "A + v": "another size",
        "A^2": "3 x 3 matrix stands where",
        "[[1, 2], [3]]": "must be square",
        "dot(A, [1, 2])": "3 components",
        "trace(v)": "takes a matrix",
        "grad(A)": "use div",
        "A[3, 0]": "from 0 to 2",
        "v[0, 1]": "v[0] for a vector",
        "inverse(outer(v, v))": "determinant is 0",
        "where(s < 1, 1, 0)": "no order",
        "max(s, 1)": "no order",
        "maximum(s)": "abs(...)",
        "erf(s)": "takes real values",
        "2i": "1j",
        "x % 2": "mod(a, b)",
        "jump(u)": "`interfaces`",
        "integral(delta(x - 1))": "only in `equations`",
    }.items(),
)
def test_what_does_not_fit_is_refused(text, advice):
    with pytest.raises(InputError) as caught:
        of_numbers(text)
    assert advice in str(caught.value)


def curved(system, x):
    """The coordinates of a Cartesian point, and their unit vectors, by name."""
    ring, angle = np.hypot(*x[:2]), np.arctan2(x[1], x[0])
    out, around = np.array([x[0], x[1], 0]) / ring, np.array([-x[1], x[0], 0]) / ring
    if system == "cylindrical":
        return {"r": (ring, out), "theta": (angle, around), "z": (x[2], np.eye(3)[2])}
    r = np.linalg.norm(x)
    down = np.cross(around, x / r)
    return {"r": (r, x / r), "theta": (np.arccos(x[2] / r), down), "phi": (angle, around)}


def grad(field):
    return lambda x: np.stack([(field(x + h) - field(x - h)) / 2e-4 for h in 1e-4 * np.eye(3)], -1)


@pytest.mark.parametrize(
    ("system", "names", "others"),
    [
        ("cylindrical", "r", "theta z"),
        ("cylindrical", "r z", "theta"),
        ("cylindrical", "z r", "theta"),
        ("cylindrical", "r theta", "z"),
        ("cylindrical", "r theta z", ""),
        ("spherical", "r", "theta phi"),
        ("spherical", "r theta", "phi"),
        ("spherical", "r theta phi", ""),
    ],
)
def test_operators_agree_with_cartesian_ones(system, names, others):
    """The field is turned into Cartesian components, differentiated there, and turned back."""
    names, every, point = names.split(), f"{names} {others}".split(), np.array([0.7, 0.5, 0.9])
    d, symbols = len(names), list(map(real, names))
    f = sum((k + 1) * q**3 for k, q in enumerate(symbols)) * sp.Mul(*symbols)
    v = [f * (k + 2) + q**2 for k, q in enumerate(symbols)]
    formulas = sp.lambdify(symbols, [f, *v])

    def fields(x):
        own = curved(system, x)
        scalar, *parts = formulas(*(own[name][0] for name in names))
        return np.append(scalar, np.dot(parts, [own[name][1] for name in names]))

    turn = np.column_stack([curved(system, point)[name][1] for name in every])
    first, both = grad(fields)(point), grad(grad(fields))(point)
    g, second = first[1:], both[1:]
    curl = turn.T @ [g[2, 1] - g[1, 2], g[0, 2] - g[2, 0], g[1, 0] - g[0, 1]]
    expected = {
        "grad(f)": (turn.T @ first[0])[:d],
        "laplace(f)": np.trace(both[0]),
        "div(v)": np.trace(g),
        "grad(v)": turn.T @ g @ turn,
        "laplace(v)": (turn.T @ np.einsum("ijj", second))[:d],
        "div(transpose(grad(v)))": (turn.T @ np.einsum("jij", second))[:d],
    }
    if d > 1:
        expected["curl(v)"] = curl if d == 3 else curl[2]
    own = {name: curved(system, point)[name][0] for name in names}
    for text, wanted in expected.items():
        found = value(text, own, system, {"f": str(f), "v": str(v)})
        part = np.asarray(wanted)[tuple(map(slice, np.shape(found)))]
        assert_allclose(found, part, rtol=1e-6, atol=1e-5, err_msg=text)
        assert np.linalg.norm(part) == pytest.approx(np.linalg.norm(wanted))


def test_the_curl_of_a_value_is_that_of_a_field_about_the_axis():
    found = value("curl(r^2*z)", {"r": 2, "z": 3}, "cylindrical")
    assert_allclose(found, [-4, 18])


@pytest.mark.parametrize("radius", [0, 1e-9, 0.5])
def test_an_output_has_its_limit_on_the_axis(radius):
    at, spans = {"r": radius, "z": 2}, {"r": (0, 1), "z": (0, 3)}
    define = {"strain": "sym(grad([r*z, z^2]))"}
    found = value("[strain[theta, theta], laplace(r^2)]", at, "cylindrical", define, spans)
    assert_allclose(found, [2, 4])


@pytest.mark.parametrize(("system", "other"), [("cylindrical", "z"), ("spherical", "theta")])
def test_a_constant_pressure_exerts_no_force(system, other):
    content = {"parameters": {}, "coordinates": system}
    scope = Scope(Document(Path("file"), {}), content, Variables(("r", other), ("u", "w", "p")))
    force = scope.output("force", "div(2*sym(grad([u, w])) - p*identity)")
    assert not sp.Tuple(*force.components).has(real("p"))
