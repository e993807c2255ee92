"""The fused kernel against the torch engine, which test_torch_engine.py holds to autograd."""

import json

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from rpinn.api.module import AnswerModule
from rpinn.base.threads import workers
from rpinn.network.channels import plan_channels
from rpinn.problem.language.variables import real

# Each keeps its argument where the function is smooth.
FUNCTIONS = [
    *(
        f"{name}({{}})"
        for name in ["sin", "cos", "tanh", "sech", "atan", "asinh", "erf", "erfc", "abs"]
    ),
    *(f"{name}(sin({{}})/2)" for name in ["exp", "tan", "asin", "acos", "atanh", "sinh", "cosh"]),
    *(f"{name}(2 + sin({{}}))" for name in ["log", "sqrt", "acosh"]),
    "({})^3",
    "sin({})^9",
    "(1 + ({})^2)^-1.5",
    "2^sin({})",
    "atan2({}, x - 5)",
    "max({}, x)",
    "sign({})*u",
    "floor({})*u",
    "where({0} > 0, sqrt(1 + {0}), x)",
]
SYSTEM = """
    domain: {x: [0, 1], y: [-1, 2], t: [0, 3]}
    unknowns: [u, v]
    parameters: {k: {guess: 2}}
    equations: [u_t + v*u_x = k*laplace(u), v_tt = u_xy + sin(k*v)]
    conditions: {t = 0: u = 0}
    data: data.csv
"""


@st.composite
def problems(draw):
    """The text of a problem file, and of its measurements."""
    coordinates = draw(st.sampled_from(["x", "xt", "xy", "xyt", "xyz", "xyzt"]))
    unknowns = draw(st.sampled_from(["u", "uv", "uvw"]))
    learned = draw(st.sampled_from(["", "k", "km"]))
    axis, unknown = st.sampled_from(coordinates), st.sampled_from(unknowns)
    suffix = st.lists(axis, min_size=1, max_size=4).map("".join)
    jet = unknown | st.builds("{}_{}".format, unknown, suffix) | unknown.map("laplace({})".format)
    factor = st.sampled_from(["3", "0.25", "nu", "sin(x)", *coordinates, *learned])
    product = st.builds("{}*{}".format, factor | jet, jet)
    term = product | st.builds(str.format, st.sampled_from(FUNCTIONS), product)
    side = st.lists(term, min_size=1, max_size=3).map(" + ".join)
    periodic = draw(st.lists(axis, unique=True, max_size=2))
    source = "*".join([*learned, "cos(x)"])
    content = {
        "domain": {name: [-0.5, 1 + number] for number, name in enumerate(coordinates)},
        "unknowns": list(unknowns),
        "parameters": {name: {"guess": 0.7} for name in learned}
        | {"nu": {"value": 0.1, "continue_from": 1}},
        "equations": [f"{draw(side)} + 7*{name} = {source}" for name in unknowns],
        "periodic": periodic,
        "data": "data.csv",
    }
    if set(coordinates) - {"t", *periodic}:
        content["conditions"] = {"boundary": f"dn({draw(unknown)}) + {draw(term)} = n_x"}
    rows = [[*coordinates, unknowns[-1]], *([v] * (len(coordinates) + 1) for v in ("0.1", "0.6"))]
    return json.dumps(content), "\n".join(map(",".join, rows))


def assert_engines_agree(model, outputs, count, seed=0):
    for term in range(len(model.problem.terms)):
        found, expected = (outputs(model, name, term, count, seed) for name in ("fused", "torch"))
        for name, value in expected.items():
            assert np.abs(found[name] - value).max() <= 1e-11 * np.abs(value).max(), (term, name)


@settings(
    max_examples=40,
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(
    files=problems(),
    depth=st.integers(1, 4),
    width=st.integers(1, 30),
    count=st.integers(1, 100),
    seed=st.integers(0, 1000),
)
def test_drawn_networks_and_equations(
    read, random_model, outputs, files, depth, width, count, seed
):
    problem = read(files[0], data_csv=files[1]).problem
    assert_engines_agree(random_model(problem, depth, width, seed=seed), outputs, count, seed)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_every_function_of_an_unknown(read, random_model, outputs, function):
    equation = f"u_xx = {function.format('(5*u_x + u + x)')}"
    problem = read(f"domain: {{x: [-2, 2]}}\nequations: {equation}").problem
    assert_engines_agree(random_model(problem, 1, 4), outputs, 40)


@pytest.mark.parametrize("width", [*range(1, 18), 20, 28, 64])
def test_every_way_of_blocking_a_layer(read, random_model, outputs, width):
    problem = read("domain: {x: [0, 1], t: [0, 1]}\nequations: u_t + u*u_x = u_xx").problem
    assert_engines_agree(random_model(problem, 2, width), outputs, 33)


def test_saturated_neurons(read, random_model, outputs):
    model = random_model(read("domain: {x: [0, 1]}\nequations: u_x = u").problem, 1, 8)
    assert_engines_agree(model.with_theta(model.theta * 200), outputs, 500)


@pytest.mark.parametrize(
    ("equation", "channels"),
    [
        ("laplace(u) = 1", 4),
        ("u_xx - 3*u_yy + u_xy = u", 4),
        ("(1 + u^2)*laplace(u) = 1", 4),
        ("u_xx + x*u_yy = 1", 5),
        ("u_xx*u_yy - u_xy^2 = 1", 6),
        ("where(u_xx > 0, u_xx + u_yy, 0) = 1", 5),
        ("u_x = 1", 2),
        ("u_y + u*u_x + u_xxx = 0", 4),
        ("u_y + u*u_x + 0.4*u_xx + 0.01*u_xxxx = 0", 5),
        ("u_yy + 3*u_xxxx = x", 6),
        ("laplace(laplace(u)) = 1", 9),
        ("laplace(laplace(u)) - u*laplace(u) + x*u_xyy = 1", 10),
        ("u_xxxx + x*u_yyyy = 1", 9),
        ("u_xxyy*u_xxxy = 1", 11),
    ],
)
def test_only_a_fixed_sum_shares_a_channel(read, random_model, outputs, equation, channels):
    problem = read(f"domain: {{x: [0, 1], y: [0, 1]}}\nequations: {equation}").problem
    assert len(plan_channels(list(problem.equations.residuals), problem.variables).sums) == channels
    assert_engines_agree(random_model(problem, 2, 5), outputs, 20)


@pytest.mark.parametrize(
    ("equations", "channels"),
    [
        ("u_t + u*u_x = 0.01*u_xx", 3),
        ("u_t + u*u_x = nu*u_xx", 3),
        ("u_t = (1 - nu)^2*u_xx + u^3", 3),
        ("exp(u)*(u_t - nu*u_xx) = 1", 3),
        ("u_t + nu*u_xxxx + u_xx = 0", 5),
        ("u_xxxx + nu*u_xxtt + u_tttt = 0", 9),
        ("u_t + 2*u_x = 0", 2),
        ("u_t + u*u_x = 0", 3),
        ("(1 - nu)*u_t = u_xx", 4),
        ("u_t = x*u_xx", 4),
        ("u_t = k*u_xx", 4),
        ("u_t^2 = u_xx", 4),
        ("nu*u_tt + u_t = u_xx", 4),
        ("u_t = nu*u_xx + v, v_t = nu*v_xx - u", 3),
        ("u_t = u_xx + v, v_t = 2*v_xx - u", 4),
        ("u_t = u_xx + v_t, v_t = v_xx", 4),
    ],
)
def test_a_time_derivative_joins_a_fixed_sum(read, random_model, outputs, equations, channels):
    learned = ", k: {guess: 2}}\ndata: data.csv" if "k" in equations else "}"
    text = f"""domain: {{x: [0, 1], t: [0, 1]}}
unknowns: [{"u, v" if "v" in equations else "u"}]
equations: [{equations}]
parameters: {{nu: {{value: 0.1, continue_from: 1}}{learned}"""
    model = random_model(read(text, data_csv="x,t,u\n0,0,1").problem, 2, 5)
    problem, continued = model.problem, [real("nu")]
    plan = plan_channels(list(problem.equations.residuals), problem.variables, continued)
    assert len(plan.sums) == channels
    assert_engines_agree(model, outputs, 20)


@pytest.mark.parametrize("equation", ["u_t + u*u_x = nu*u_xx", "u_xxxx + nu*u_xxtt + u_tttt = u"])
def test_a_shared_channel_follows_a_continued_parameter(read, random_model, engine_of, equation):
    problem = read(f"""
        domain: {{x: [0, 1], t: [0, 1]}}
        parameters: {{nu: {{value: 0.1, continue_from: 1}}}}
        equations: {equation}
    """).problem
    model, points = random_model(problem, 2, 5), np.random.default_rng(0).random((20, 2))
    engines = engine_of(model, "fused"), engine_of(model, "torch")
    for nu in (1.0, 0.4, 0.1):
        known = problem.known_values(points, parameters={"nu": nu})
        found, expected = (
            engine.batch(0, points, known, np.ones(20)).pullback(model.theta, None)
            for engine in engines
        )
        np.testing.assert_allclose(found[0], expected[0], rtol=1e-10)
        np.testing.assert_allclose(found[1], expected[1], rtol=1e-10)


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_threads_give_the_same_bits(read, random_model, outputs, engine):
    model = random_model(read(SYSTEM, data_csv="x,y,t,u\n0,0,0,1").problem, 2, 6)
    found = []
    for threads in (1, 3):
        with workers(threads):
            found.append(outputs(model, engine, 0, 4500))
    for name, value in found[0].items():
        np.testing.assert_array_equal(found[1][name], value, err_msg=name)


def by_autograd(values, points, axes):
    for axis in axes:
        values = torch.autograd.grad(values.sum(), points, create_graph=True)[0][:, axis]
    return values


def test_a_plate_against_nested_autograd(read, random_model, outputs):
    text = "domain: {x: [0, 1], y: [0, 2]}\nequations: laplace(laplace(u)) + u*u_xyy = x"
    model = random_model(read(text).problem, 2, 5)
    found = outputs(model, "fused", 0, 4)
    network, points = AnswerModule(model), torch.tensor(found["points"], requires_grad=True)
    u = network(points)[:, 0]
    xxxx, xxyy, yyyy, xyy = (
        by_autograd(u, points, map("xy".index, axes)) for axes in ("xxxx", "xxyy", "yyyy", "xyy")
    )
    residuals = xxxx + 2 * xxyy + yyyy + u * xyy - points[:, 0]
    residuals = residuals * torch.tensor(found["factor"] / model.scaling.residual[0])
    np.testing.assert_allclose(found["residuals"][:, 0], residuals.detach(), rtol=1e-10)
    for residual, row in zip(residuals, found["jacobian"][:, 0], strict=True):
        slopes = torch.autograd.grad(residual, [*network.parameters()], retain_graph=True)
        expected = np.concatenate([slope.numpy().T.ravel() for slope in slopes])
        assert np.abs(row - expected).max() <= 1e-11 * np.abs(expected).max()


@pytest.mark.parametrize("wanted", [[], [(0, 0), (1,)], [(0, 1, 2), (0, 0, 1, 1), (2, 2, 2, 2)]])
def test_the_kernel_gives_a_models_jets(read, random_model, wanted):
    model = random_model(read(SYSTEM, data_csv="x,y,t,u\n0,0,0,1").problem, 2, 7)
    points = np.random.default_rng(0).random((45, 3))
    by_kernel = model.fast().derivatives(points, wanted)
    for axes, expected in model.derivatives(points, wanted).items():
        assert np.abs(by_kernel[axes] - expected).max() <= 1e-12 * np.abs(expected).max()
