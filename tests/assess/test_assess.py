"""The estimate against errors that are planted, and so known exactly.

The network has one hidden layer, and so a formula. The problem is made for that formula less a
chosen perturbation, which is then the network's error.
"""

from pathlib import Path

import numpy as np
import pytest
import yaml

from rpinn.assess.assess import assess
from rpinn.assess.assessment import load_assessment
from rpinn.base.settings import Settings
from rpinn.evaluate.scoring import score
from rpinn.network.model import Model, layer_sizes, new_model
from rpinn.network.scaling import unit_scaling
from rpinn.problem.reading.read import read_problem

MESHES = Path(__file__).parents[2] / "config" / "problems" / "meshes"
LINE, SQUARE, STRIP = {"x": [0, 1]}, {"x": [0, 1], "y": [0, 1]}, {"x": [0, 1], "t": [0, 1]}


def problem(domain, equations, conditions, error, **others):
    """Each side of `equations` and `conditions` is a left-hand side; `error` is by unknown."""

    def exact(sides):
        return [f"{side} = exact" for side in sides.split(";")]

    conditions = {place: exact(sides) for place, sides in conditions.items()}
    error = {"u": error} if isinstance(error, str) else error
    content = {"domain": domain, "equations": exact(equations), "conditions": conditions}
    return content | {"unknowns": list(error), "exact": error} | others


def plant(folder, content, size):
    """A model, and the truth from which it differs by `size` times content["exact"]."""

    def read(content):
        (folder / "problem.yaml").write_text(yaml.safe_dump(content, sort_keys=False))
        return read_problem(folder / "problem.yaml")

    draft = read(content | {"exact": dict.fromkeys(content["unknowns"], "2")}).problem
    sizes, domain = layer_sizes(draft.statement, 1, 1), draft.domain
    model = new_model(draft.statement, sizes, "tanh", unit_scaling(draft), np.random.default_rng(1))
    (inner, bias), (outer, level) = model.layers(model.theta)
    level[:] = 2
    inputs = [
        feature
        for axis, name in enumerate(domain.coordinates)
        for feature in (
            [f"{f}(2*pi*{name})" for f in ("cos", "sin")] if axis in domain.periodic else [name]
        )
    ]
    terms = " + ".join(f"({w})*{name}" for w, name in zip(inner[:, 0], inputs, strict=True))
    exact = {
        name: f"2 + ({w})*tanh({terms} + ({bias[0]})) - {size}*({error})"
        for (name, error), w in zip(content["exact"].items(), outer[0], strict=True)
    }
    file = read(content | {"exact": exact})
    model = Model(file.problem.statement, sizes, "tanh", model.scaling, model.theta)
    truth = file.reference.truth({})
    return model, truth._make(array[::13] for array in truth)


def missed(model, truth, found):
    """The share of the network's error that the assessment's correction leaves, in L2."""
    true = model(truth.points) - truth.values
    left = found.corrected(model)(truth.points) - truth.values
    return np.sqrt((truth.weights @ left**2).sum() / (truth.weights @ true**2).sum())


def error(model, found, points):
    """The network's, as the assessment has it."""
    return model(np.array(points)) - found.corrected(model)(np.array(points))


WAVY = "cos(5*x + 1)*cos(4*y) + x"
MOVING = "cos(5*x - 3*t) + x*t"
START = {"t = 0": "u", "boundary": "u"}
FLOW = "u_x + v_y; u*u_x + v*u_y + p_x - laplace(u)/9; u*v_x + v*v_y + p_y - laplace(v)/9"
SWIRL = {"u": "cos(2*x + y)", "v": "sin(3*x*y)", "p": "cos(x - 2*y)"}
CASES = {
    "1D, Robin": problem(LINE, "-u_xx + u_x", {"x = 0": "u", "x = 1": "dn(u) + 3*u"}, "cos(40*x)"),
    "variable and mixed coefficients, oblique flux": problem(
        SQUARE,
        "(1 + x*y)*u_xx + x*u_xy + 2*u_yy - 3*u_y",
        {"x = 1": "u_x + u_y/2", "y = 0 and x < 0.37": "dn(u)", "boundary": "u"},
        WAVY,
    ),
    "quasilinear, radiation": problem(
        SQUARE, "-div((1 + u^2)*grad(u)) + u^3", {"x = 0": "u^3", "boundary": "dn(u) + u^4"}, WAVY
    ),
    "fully nonlinear": problem(SQUARE, "laplace(u) + u_xx^3/9", {"boundary": "u"}, WAVY),
    "Helmholtz": problem(SQUARE, "laplace(u) + 400*u", {"boundary": "u"}, WAVY),
    "Neumann and a pinned point": problem(
        SQUARE, "laplace(u)", {"boundary": "dn(u)", "x = 0.3 and y = 0.6": "u"}, WAVY
    ),
    "periodic in 2D": problem(
        SQUARE, "laplace(u) + u_x", {"boundary": "u"}, "sin(4*pi*x + y)", periodic=["x"]
    ),
    "doubly periodic": problem(
        SQUARE, "laplace(u) - u", {}, "sin(2*pi*x + 1)*cos(2*pi*y) + 1", periodic=["x", "y"]
    ),
    "degenerate on a free axis": problem(
        SQUARE, "x*laplace(u) + u_x", {"x = 1": "u", "y = 0": "u", "y = 1": "dn(u)"}, WAVY
    ),
    "mesh file": problem(
        {"mesh": str(MESHES / "annulus.msh")},
        "laplace(u)",
        {"inner": "u", "outer": "dn(u) + 2*u"},
        WAVY,
    ),
    "elasticity, with slip and traction": problem(
        SQUARE,
        "3*u_xx + u_yy + 2*v_xy; v_xx + 3*v_yy + 2*u_xy",
        {"x = 1": "3*u_x + v_y; u_y + v_x", "y = 0": "v; u_y + v_x", "boundary": "u + v; u - v"},
        {"u": WAVY, "v": "sin(3*x*y)"},
    ),
    "3D": problem(
        SQUARE | {"z": [0, 1]},
        "laplace(u) + u_z",
        {"z = 1": "dn(u)", "boundary": "u"},
        "cos(3*x + y)*cos(2*z)",
    ),
    "heat, flux": problem(STRIP, "u_t - (1 + t)*u_xx", START | {"x = 1": "dn(u)"}, MOVING),
    "Burgers": problem(STRIP, "u_t + u*u_x - 1e-5*u_xx", START, MOVING),
    "damped wave, absorbing end": problem(
        STRIP, "u_tt + u_t - u_xx", START | {"t = 0": "u; u_t", "x = 1": "u_t + u_x"}, MOVING
    ),
    "periodic reaction": problem(
        STRIP, "u_t - u_xx/100 + u^3", {"t = 0": "u"}, "sin(2*pi*x - 3*t)", periodic=["x"]
    ),
    "advection": problem(STRIP, "u_t + u_x", {"t = 0": "u", "x = 0": "u"}, MOVING),
    "backward from the end": problem(STRIP, "u_t + u_xx", {"t = 1": "u", "boundary": "u"}, MOVING),
    "Schrödinger": problem(
        STRIP,
        "u_t + v_xx/9; v_t - u_xx/9",
        {"t = 0": "u; v", "boundary": "u; v"},
        {"u": MOVING, "v": "sin(x + t)"},
    ),
    "parabolic and elliptic": problem(
        STRIP,
        "u_t - u_xx + u*v; v_xx + u",
        {"t = 0": "u", "boundary": "u; v"},
        {"u": MOVING, "v": "cos(x + t)"},
    ),
    "2D and time, nonlinear": problem(
        SQUARE | {"t": [0, 1]}, "u_t + u*u_x - laplace(u)/9", START, "cos(3*x + 2*y - 2*t)"
    ),
    "3D and time": problem(
        SQUARE | {"z": [0, 1], "t": [0, 1]}, "u_t - laplace(u)", START, "cos(x + y - z - t)"
    ),
    "KdV": problem(
        STRIP, "u_t + u*u_x + u_xxx/99", {"t = 0": "u", "x = 0": "u", "x = 1": "u; u_x"}, MOVING
    ),
    "Kuramoto-Sivashinsky": problem(
        STRIP,
        "u_t + u*u_x + u_xx/9 + u_xxxx/900",
        {"t = 0": "u"},
        "sin(2*pi*x - t)",
        periodic=["x"],
    ),
    "vibrating cantilever": problem(
        STRIP,
        "u_tt + u_xxxx/9",
        {"t = 0": "u; u_t", "x = 0": "u; u_x", "x = 1": "u_xx; u_xxx"},
        MOVING,
    ),
    "tapered beam on a spring": problem(
        LINE,
        "diff((1 + x)*u_xx, x, x)",
        {"x = 0": "u; u_x", "x = 1": "u_xx; u_xxx - u"},
        "cos(9*x)",
    ),
    "a cycle in time": problem(
        STRIP, "u_t - u_xx/50", {"boundary": "u"}, "sin(2*pi*t + 3*x) + x^2", periodic=["t"]
    ),
    "stream function and vorticity": problem(
        SQUARE,
        "laplace(u) + v; laplace(v)",
        {"boundary": "u; dn(u)"},
        {"u": "x*y^2", "v": "cos(x)"},
    ),
    "BBM": problem(STRIP, "u_t + u*u_x - u_xxt", START, MOVING),
    "first order, from both ends": problem(
        LINE, "u_x - v; v_x + u", {"x = 0": "u", "x = 1": "v"}, {"u": "x", "v": "cos(9*x)"}
    ),
    "Navier-Stokes": problem(SQUARE, FLOW, {"boundary": "u; v", "x = 0 and y = 0": "p"}, SWIRL),
    "an outlet's pressure": problem(SQUARE, FLOW, {"x = 1": "p; v", "boundary": "u; v"}, SWIRL),
    "an outlet's traction": problem(
        SQUARE, FLOW, {"x = 1": "u_x/9 - p; v_x", "boundary": "u; v"}, SWIRL
    ),
    "a pressure all round": problem(SQUARE, FLOW, {"boundary": "u; v; p"}, SWIRL),
    "third order in time": problem(
        {"t": [0, 2]}, "u_ttt + u", {"t = 0": "u; u_t; u_tt"}, "cos(9*t)"
    ),
    "pendulum": problem({"t": [0, 5]}, "u_tt + sin(u)", {"t = 0": "u; u_t"}, "cos(9*t)"),
    "spring in x": problem(LINE, "u_xx + 30*u", {"x = 1": "u; dn(u)"}, "cos(9*x)"),
    "ODEs in x": problem(LINE, "u_x - v; v_x + u^2", {"x = 0": "u; v"}, {"u": "x", "v": "cos(x)"}),
}


@pytest.mark.parametrize("case", CASES)
def test_finds_a_planted_error(case, tmp_path):
    model, truth = plant(tmp_path, CASES[case], 1e-7)
    found = assess(model, Settings())
    relative_l2, linf = score(model, truth)
    assert (found.reason, found.warnings) == (None, ())
    assert found.relative_l2 == pytest.approx(relative_l2, rel=0.02)
    assert found.linf == pytest.approx(linf, rel=0.15)
    assert missed(model, truth, found) < 0.01


@pytest.mark.parametrize(
    "content",
    [
        problem(LINE, "-u_xx + 50*u^3", {"x = 0": "u", "x = 1": "dn(u) + u^4"}, "cos(7*x)"),
        problem(STRIP, "u_t + u*u_x - u_xx/100 + u^3", START | {"t = 0": "u^3"}, MOVING),
        problem(LINE, "u^2*u_xx", {"boundary": "u"}, "1 + x"),
    ],
    ids=["stationary", "in time", "degenerate"],
)
def test_finds_an_error_too_large_to_linearise(content, tmp_path):
    model, truth = plant(tmp_path, content, 0.6)
    assert missed(model, truth, assess(model, Settings())) < 1e-3


FIVE = {f"x{n}": [0, 1] for n in range(5)}
MESHLESS = {
    "a plate": problem(SQUARE, "laplace(laplace(u))", {"boundary": "u; dn(u)"}, WAVY),
    "five coordinates": problem(FIVE, "laplace(u)", {"boundary": "u"}, "cos(2*x0 + x1)*x2 + x3*x4"),
    "steady advection": problem(SQUARE, "u_x + u*u_y", {"x = 0 or y = 0": "u"}, WAVY),
    "too many conditions": problem(SQUARE, "laplace(u)", {"boundary": "u; dn(u)"}, WAVY),
    "both ends of time": problem(STRIP, "u_tt + u_xx", START | {"t = 1": "u"}, MOVING),
    "steady advection with a jump": problem(
        SQUARE, "u_x + u_y + where(x < 0.4, 1, 3)*u", {"x = 0 or y = 0": "u"}, WAVY
    ),
}


@pytest.mark.parametrize("case", MESHLESS)
def test_finds_a_planted_error_without_a_mesh(case, tmp_path):
    model, truth = plant(tmp_path, MESHLESS[case], 1e-7)
    assess(model, Settings(), rough=True).save(tmp_path / "found.safetensors")
    found = load_assessment(tmp_path / "found.safetensors")
    assert "random features" in found.note
    assert found.relative_l2 == pytest.approx(score(model, truth)[0], rel=0.05)
    assert missed(model, truth, found) < 0.05


def test_finds_a_narrow_peak_that_the_network_missed(tmp_path):
    peak = "exp(-20000*((x - 0.31)^2 + (y - 0.77)^2))"
    model, _ = plant(tmp_path, problem(SQUARE, "laplace(u)", {"boundary": "u"}, peak), 1)
    found = assess(model, Settings())
    assert error(model, found, [[0.31, 0.77], [0.5, 0.5]])[:, 0] == pytest.approx([1, 0], abs=1e-3)


NARROW = {  # each with its integral and its middle
    "a bump": ("max(0, 1 - ((x - 0.3137)/2e-5)^2)^3", [(32 / 35 * 2e-5, 0.3137)]),
    "two peaks of one formula": (
        "exp(-((x - 0.27)*(x - 0.77)/1e-5)^2)",
        [(np.pi**0.5 * 2e-5, 0.27), (np.pi**0.5 * 2e-5, 0.77)],
    ),
}


def at_rest(tmp_path, content):
    (tmp_path / "rest.yaml").write_text(yaml.safe_dump(content, sort_keys=False))
    found = read_problem(tmp_path / "rest.yaml").problem
    sizes, scaling = layer_sizes(found.statement, 1, 1), unit_scaling(found)
    model = new_model(found.statement, sizes, "tanh", scaling, np.random.default_rng(0))
    return model.with_theta(0 * model.theta)


@pytest.mark.parametrize("case", NARROW)
def test_finds_narrow_sources_by_greens_function(case, tmp_path):
    (source, parts), x = NARROW[case], np.linspace(0.1, 0.9, 9)[:, None]
    content = {"domain": LINE, "equations": f"u_xx = {source}", "conditions": {"boundary": "u = 0"}}
    expected = sum(size * np.minimum(x * (1 - at), at * (1 - x)) for size, at in parts)
    model = at_rest(tmp_path, content)
    assert error(model, assess(model, Settings()), x) == pytest.approx(expected, rel=0.02)


def test_a_constraint_fixes_the_error_without_a_mesh(tmp_path):
    content = {"domain": SQUARE, "equations": "laplace(laplace(u)) = 0"}
    content["conditions"] = {"boundary": ["dn(u) = n_x", "dn(laplace(u)) = 0"]}
    model = at_rest(tmp_path, content | {"constraints": ["integral(3*u) = 6"]})
    found = assess(model, Settings(), rough=True)
    assert "random features" in found.note
    assert error(model, found, [[0.1, 0.5], [0.9, 0.2]])[:, 0] == pytest.approx([-1.6, -2.4], 0.01)


def test_finds_a_narrow_step_in_the_start(tmp_path):
    start = {"t = 0": "u = where(abs(x - 0.3137) < 5e-5, -1e4, 0)", "boundary": "dn(u) = 0"}
    model = at_rest(tmp_path, {"domain": STRIP, "equations": "u_t = u_xx", "conditions": start})
    found = assess(model, Settings(), rough=True)
    assert error(model, found, [[0.5, 1.0]]) == pytest.approx(1, rel=0.15)


def test_an_error_that_travels_as_a_wave_is_not_damped_over_many_crossings(tmp_path):
    start = {"t = 0": "u; u_t", "boundary": "u"}
    content = problem(
        {"x": [0, 1], "t": [0, 10]}, "u_tt - 9*u_xx", start, "sin(3*pi*x)*cos(9*pi*t)"
    )
    model, truth = plant(tmp_path, content, 1e-7)
    assert missed(model, truth, assess(model, Settings())) < 0.05


def test_a_layer_too_thin_for_the_mesh_does_not_spread(tmp_path):
    layer = "y*(1 - y)*(x - exp((x - 1)*10^7))"
    content = problem(SQUARE, "u_x - 1e-7*laplace(u)", {"boundary": "u"}, layer)
    model, truth = plant(tmp_path, content, 1e-3)
    inside = truth._replace(weights=truth.weights * (truth.points[:, 0] < 0.99))
    assert missed(model, inside, assess(model, Settings())) < 0.02


def test_follows_a_moving_shock(tmp_path):
    """The network is the travelling wave of Burgers' equation, a little too fast."""
    content = {
        "domain": {"x": [-1, 1], "t": [0, 1]},
        "equations": ["u_t + u*u_x = 0.002*u_xx"],
        "conditions": {"t = 0": "u = exact", "boundary": "u = exact"},
        "exact": {"u": "(1 - tanh(125*(x - t/2)))/2"},
    }
    (tmp_path / "shock.yaml").write_text(yaml.safe_dump(content, sort_keys=False))
    file = read_problem(tmp_path / "shock.yaml")
    theta = np.array([125, -63.5, 0, -0.5, 0.5])
    model = Model(file.problem.statement, (2, 1, 1), "tanh", unit_scaling(file.problem), theta)
    found = assess(model, Settings())
    assert missed(model, file.reference.truth({}), found) < 0.01


def test_knows_the_speed_of_a_shock_without_viscosity(tmp_path):
    """The network is a front at rest. Conserving u^2, and not u, the shock moves at 14/9."""
    content = {
        "domain": {"x": [-1, 1], "t": [0, 0.5]},
        "equations": ["diff(u^2/2, t) + diff(u^3/3, x) = 0"],
        "conditions": {"t = 0": "u = where(x < 0, 2, 1)", "x = -1": "u = 2"},
    }
    (tmp_path / "shock.yaml").write_text(yaml.safe_dump(content, sort_keys=False))
    law = read_problem(tmp_path / "shock.yaml").problem
    theta = np.array([2000, 0, 0, -0.5, 1.5])
    model = Model(law.statement, (2, 1, 1), "tanh", unit_scaling(law), theta)
    found = assess(model, Settings(budget=10))
    assert found.moments.error_squared == pytest.approx(14 / 9 * 0.5**2 / 2, rel=0.03)
    assert error(model, found, [[0.74, 0.5], [0.82, 0.5]])[:, 0] == pytest.approx([-1, 0], abs=0.05)


def test_an_exact_network_has_an_error_of_rounding(tmp_path):
    model, _ = plant(tmp_path, CASES["Burgers"], 0)
    assert assess(model, Settings()).relative_l2 < 1e-12


def test_gives_the_reason_for_a_problem_with_many_solutions(tmp_path):
    model, _ = plant(tmp_path, problem(SQUARE, "u_xx - u_yy", {"boundary": "u"}, "x"), 1e-6)
    found = assess(model, Settings())
    assert "a function that is not zero" in found.reason
    assert (found.relative_l2, found.linf, found.corrected(model)) == (None, None, None)


UNRESOLVED = {
    "too fine": problem(SQUARE, "laplace(u)", {"boundary": "u"}, "sin(2000*x*y)"),
    "a condition at the outflow": problem(STRIP, "u_t + u_x", {"t = 0": "u", "x = 1": "u"}, "x"),
}


@pytest.mark.parametrize("case", UNRESOLVED)
def test_an_error_that_cannot_be_resolved_is_not_understated(case, tmp_path):
    model, truth = plant(tmp_path, UNRESOLVED[case], 1e-9)
    found = assess(model, Settings(budget=2))
    assert "do not resolve" in found.note if case == "too fine" else found.corrected_error > 0.1
    assert found.relative_l2 > score(model, truth)[0]


def test_warns_and_gives_no_number_where_there_is_no_solution(tmp_path):
    bratu = {
        "domain": LINE,
        "equations": "u_xx + 9*exp(u) = 0",
        "conditions": {"boundary": "u = 0"},
    }
    found = assess(at_rest(tmp_path, bratu), Settings(budget=1))
    assert found.relative_l2 is None
    assert "finds no solution" in found.reason
    assert any(found.reason in warning for warning in found.warnings)


def test_a_crash_becomes_a_reason(tmp_path, monkeypatch):
    def run_out(*_):
        raise MemoryError("no room")

    monkeypatch.setattr("rpinn.assess.assess.refined", run_out)
    found = assess(plant(tmp_path, CASES["1D, Robin"], 1e-3)[0], Settings())
    assert found.relative_l2 is None
    assert "no room" in found.reason


def test_does_not_depend_on_the_units(tmp_path):
    rod = problem(
        {"x": [0, 1e-3], "t": [1e4, 2e4]},
        "1e16*u_t - 1e6*u_xx",
        {"t = 1e4": "u", "x = 0": "1e9*dn(u) + 1e12*u", "boundary": "u"},
        "cos(5e3*x - 3e-4*t)",
    )
    model, truth = plant(tmp_path, rod, 1e-5)
    assert missed(model, truth, assess(model, Settings())) < 1e-3


def test_is_repeatable_and_is_stored_whole(tmp_path):
    model, truth = plant(tmp_path, CASES["heat, flux"], 1e-3)
    paths = tmp_path / "first.safetensors", tmp_path / "second.safetensors"
    for path in paths:
        (found := assess(model, Settings())).save(path)
    assert paths[0].read_bytes() == paths[1].read_bytes()
    loaded = load_assessment(paths[0])
    assert loaded.facts == found.facts
    assert np.array_equal(error(model, loaded, truth.points), error(model, found, truth.points))
