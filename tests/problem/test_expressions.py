import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rpinn.base.document import Document
from rpinn.base.errors import InputError
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.scope import Scope, blame
from rpinn.problem.language.syntax import parse
from rpinn.problem.language.variables import Variables, real, slope

X, Y = 0.3, -0.7
AT = {"x": X, "y": Y, "t": 2, "u": 1.5, "u_x": 2, "u_y": 3, "u_t": 5, "u_xx": 7, "u_yy": 11}
AT |= {"u_xy": 13, "u_xt": 17, "u_xxy": 19, "n[x]": 0.6, "n[y]": 0.8}


def meaning(text):
    parameters = {"lambda": "2", "gamma": "3", "E": "5", "I": "7", "N": "E*I", "S": "1", "μ": "4"}
    content = {"parameters": parameters, "define": {"r2": "x^2 + y^2", "b": "[y, -x]"}}
    document = Document("problem.yaml", {})
    scope = Scope(document, content, Variables(("x", "y", "t"), ("u",)))
    with blame(document, text):
        return scope.scalar(parse(text))


def value(text):
    at = {real(name): np.asarray([number], dtype=np.float64) for name, number in AT.items()}
    return evaluate([meaning(text)], at)[0].item()


@pytest.mark.parametrize(
    ("text", "expected"),
    {
        "1 + 2*3 - 4/8/2": 6.75,
        "-2^2": -4,
        "2^3^2": 512,
        "2**-1*4": 2,
        "1 - -x": 1 + X,
        "1/2*x": X / 2,
        "1e-3 + .5 + 2. + 1E2 + 010": 112.501,
        "[x + 1]*2": 2.6,
        "2×3 − 1·4 ÷ 8": 5.5,
        "10⁵ + 2¹⁰ + 10⁻² + x²": 101024.1,
        "2ˣ": 2**X,
        "π - pi": 0,
        "lambda*gamma + E + I + N + S": 54,
        "µ*μ": 16,
        "min(x, y, 0) + max(x, y)": X + Y,
        "abs(y) + sign(y) + sign(0)": -0.3,
        "sqrt(y^2)": 0.7,
        "atan2(y, -x)": math.atan2(Y, -X),
        "log10(1000) + ln(exp(x))": 3 + X,
        "where(0 < x < 0.2, 1, 2)": 2,
        "where(x <= 0.3 and y >= -0.7, 1, 2)": 1,
        "where(x < 0.3 or y > -0.7, 1, 2)": 2,
        "where(x > 0 or y > 0 and t < 0, 1, 2)": 1,
        "where(not x == 0.3, 1, 2)": 2,
        "where(y > 0, sqrt(y), 4)": 4,
        "u_tx + u_xyx": 36,
        "diff(u, x, 2, y)": 19,
        "diff(x*u^2, x)": 1.5**2 + X * 2 * 1.5 * 2,
        "laplace(u + t^2)": 18,
        "div(r2*grad(u))": 0.58 * 18 + 2 * X * 2 + 2 * Y * 3,
        "dot(b, grad(u) + 0)": Y * 2 - X * 3,
        "r2_x + r2_yy": 2 * X + 2,
        "dn(u) + n_y": 0.6 * 2 + 0.8 * 3 + 0.8,
        "diff(abs(y)^3, y, 2)": 4.2,
        "diff(sqrt(y^2), y, 2)": 0,
    }.items(),
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-13, abs=1e-13)


DIRECT = "sin cos tan sec csc cot asin acos atan sinh cosh tanh sech csch coth asinh acosh atanh"


@pytest.mark.parametrize("name", [*DIRECT.split(), "arctan", "exp", "log", "sqrt", "erf", "erfc"])
def test_functions_and_their_derivatives(name):
    shift, function = int(name == "acosh"), getattr(mpmath, name.replace("arc", "a"))
    for order in range(3):
        text = f"diff({name}(2*x + {shift}), x, {order})" if order else f"{name}(2*x + {shift})"
        expected = float(mpmath.diff(lambda x: function(2 * x + shift), X, order))
        assert value(text) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "advice"),
    {
        "2x": "2*x",
        "(x + 1": "')' is missing",
        "x +": "in place of the end",
        "0,5": "decimals with a point",
        "15 W/m": "units after a #",
        "sin x": "parentheses",
        "sin²(x)": "sin(x)^2",
        "np.sin(x)": "not Python",
        "__import__('os').getcwd()": "not Python",
        "|x|": "abs(...)",
        "u''": "u_xx",
        "∂u/∂x": "u_xx",
        "d^2u/dx^2": "u_xx",
        "Δu": "laplace(u)",
        "du/dn": "dn(u)",
        "u_n": "dn(u)",
        "uxy": "write u_xy",
        "u_zz": "coordinates are x, y, t",
        "T_xx": "`unknowns`",
        "E_x": "'E_x' is not defined",
        "lamda": "Did you mean 'lambda'?",
        "e^x": "exp(...)",
        "laplacian(u)": "Did you mean 'laplace'?",
        "Heaviside(x)": "where(x > 0, 1, 0)",
        "u(0)": "not a function",
        "log(x, 2)": "takes 1 argument",
        "(x < 1)*2": "where(test, a, b)",
        "where(x, 1, 2)": "must be a test",
        "grad(u)^2": "dot or div",
        "grad(u) + 1": "another size",
        "div([x, y, t])": "2 components",
        "diff(u, 2)": "diff takes coordinates",
        "u_xxxxxxx": "up to order 6",
        "1/(S - 1)": "divides by zero",
        "sqrt(-1)": "not a real number",
        "9^9^9": "exponent is too large",
        "exp(exp(exp(9)))": "too large",
        "erfc(1e300)": "too large",
        "1e400": "too large",
        "(" * 51 + "x" + ")" * 51: "nested over 50 deep",
        "-" * 5000 + "x": "nested over 50 deep",
        "x+" * 10_001: "over 20,000 characters",
        f"laplace(laplace({'sin(' * 10}u{')' * 10}))": "over 50,000 terms",
    }.items(),
    ids=lambda text: text[:30],
)
def test_faults_come_with_advice(text, advice):
    with pytest.raises(InputError) as caught:
        meaning(text)
    assert advice in str(caught.value)


_ATOMS = st.sampled_from(["x", "y", "u", "u_x", "b", "0", "1", "-2", "0.5", "1e200", "999"])
_FORMS = [
    *(f"({{}} {sign} {{}})" for sign in "+-*/^<"),
    *(f"{name}({{}})" for name in [*DIRECT.split(), "exp", "log", "sqrt", "abs", "grad", "div"]),
    *("atan2({}, {})", "max({}, {})", "dot({}, {})", "where({} < {}, 1, x)", "laplace({})"),
]


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    st.recursive(
        _ATOMS, lambda s: st.builds(str.format, st.sampled_from(_FORMS), s, s), max_leaves=6
    )
)
def test_any_expression_has_a_value_or_a_message(text):
    try:
        assert isinstance(value(text), float)
    except InputError as error:
        assert str(error).startswith("problem.yaml: ")


def test_a_switch_prints_as_it_could_be_typed():
    assert str(meaning("where(x <= 1, u, 2)")) == "where(x - 1 <= 0, u, 2)"
    assert str(meaning("where(y > 0, u, 3)")) == "where(y > 0, u, 3)"


@pytest.mark.parametrize(
    "text",
    [
        "2*(x + u)*u_x^2/(1 + u^2) + x^u + 2^x",
        "exp(-100*((x - 0.5)^2 + u^2))*sech(x - 3*u)*atan2(u, x)",
        "where(u < x, sqrt(u)*log(x), abs(u)^1.5) + floor(u)*x",
    ],
)
def test_a_slope_is_sympys_derivative(text):
    expression = meaning(text)
    for symbol in map(real, ("x", "u", "u_x", "y")):
        assert slope(expression, symbol) == expression.diff(symbol)


@pytest.mark.parametrize("text", ["sqrt(max(u, 0))", "sqrt(2*x*max(0, u))", "max(u, 0)^0.3"])
def test_a_guarded_root_has_no_slope_where_it_is_held(text):
    root, at = meaning(text), {real("u"): np.array([-1, 0, 2.0]), real("x"): 1.0}
    found, expected = evaluate([slope(root, real("u")), root.diff(real("u"))], at)
    assert found.tolist() == [0, 0, pytest.approx(expected[2])]
