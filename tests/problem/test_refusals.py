"""Mistakes in a problem file: each gets the file, the line and a remedy."""

import pytest

from rpinn.api.runs import fitted_settings
from rpinn.base.errors import InputError

pytestmark = pytest.mark.usefixtures("ill_posed")

ROD = "domain: {x: [0, 1]}\n"
HEAT = "domain: {x: [0, 1], t: [0, 1]}\n"
POISSON = ROD + "equations: [u_xx = 1]\n"
DOUBLING = "".join(f"  a{k + 1}: sin(a{k})*cos(a{k})\n" for k in range(40))

REFUSALS = [
    (ROD + "equation: u_x = 1", 2, "Did you mean 'equations'"),
    (ROD + "parameters: {kappa: 1}\nequations:\n  - u_xx = kapa", 4, "Did you mean 'kappa'"),
    (POISSON + "parameters: {k: 1.5x10^-3}", 3, "write 1.5e-3"),
    (ROD + "equations: d/dx(x*u_x) = 1", 2, r"write diff\(..., x\)"),
    (ROD + "parameters: {d: 1}\nequations: d/dx(x*u_x) = 1", 3, r"write diff\(..., x\)"),
    (POISSON + "define:\n  f(x): sin(x)", 4, r"write `f: sin\(x\)`"),
    (POISSON + "parameters: {c: [1, 2]}", 3, "For a family"),
    (POISSON + "parameters: {c: {range: 2}}", 3, "`range` takes two ends"),
    (ROD + "parameters: {k: {modes: 2}}\nequations: -u_xx = (k^2 + k)*u", 2, "one power"),
    (POISSON + "parameters: {c: {near: 2}}", 3, "`modes`, perhaps with `near`"),
    (POISSON + "parameters: {c: {range: [2, 1]}}", 3, "smaller end first"),
    (POISSON + f"parameters: { ({c: {'range': [1, 2]} for c in 'abcdefg'}) }", 3, "limit is 6"),
    (POISSON.replace("1]}", "L]}") + "parameters: {L: {range: [1, 2]}}", 1, "A range may stand"),
    (
        ROD + "parameters: {a: {range: [0, 1]}}\nequations: u_xx = where(x < a, 1, 0)",
        2,
        "stay fixed",
    ),
    (ROD + "define: {hot: x < 0.5}\nequations: u_xx = 3*hot", 3, "hot is a test"),
    (ROD + "parameters: {f: {guess: 1, of: [x]}}\nequations: u_xx = f", 2, "no `data`"),
    (ROD + "equations: u_xx + 1", 2, "exactly one '='"),
    (ROD + "equations: u - u = x", 2, "no unknown is left"),
    (ROD + "equations: [u_x = 1, u_xx = 0]", 2, r"2 equation\(s\) for 1 unknown"),
    (ROD + "unknowns: [u, v]\nequations: [u_x = v]", 3, r"1 equation\(s\) for 2 unknown"),
    (ROD + "unknowns: [u, v]\nequations: [u_x = 1, u = x]", 2, "v is in no equation"),
    (ROD + "equations: u_xx = log(x - 0.5)", 2, "not finite at x = 0.[0-4]"),
    (ROD + "equations: u_xx = 1/(x - 0.3)", 2, "not finite at x = 0.3[.]"),
    (ROD + "equations: u_xx = u/(x - 0.5)^2", 2, "not finite at x = 0.5[.]"),
    (ROD + "equations: u_xx = tan(2*x)", 2, "not finite at x = 0.785398"),
    (ROD + "equations: sqrt(x - 2)*u_xx = 1", 2, "not finite"),
    (ROD + "equations: u_xx = 9^9^9", 2, "exponent is too large"),
    (ROD + "equations: dn(u) = 0", 2, "only on the boundary"),
    (ROD + "equations: u_xx = exact", 2, "gives no exact u"),
    (ROD + "equations: u_xx = 2*exact\nexact: x", 2, "whole right-hand side"),
    (POISSON + "constraints: [mean(u) = exact]\nexact: x", 3, "under `equations` or"),
    (ROD + f"equations: u_xxxxxx = exact\nexact: {'tanh(x + ' * 12}x{')' * 12}", 2, "50,000 terms"),
    (POISSON + "conditions:\n  x = 0: u = 1/x", 4, "not finite at x = 0"),
    (POISSON + "conditions:\n  x = 0: {u: 1}", 4, "an equation such as u = 0"),
    (POISSON + "conditions:\n  - x = 0: u = 0", 3, "without a dash"),
    (POISSON + "periodic: [x]\nconditions:\n  x = 0: u = 0", 5, "x is periodic"),
    (POISSON + "periodic: [y]", 3, "not a coordinate"),
    (POISSON + "periodic: true", 3, r"such as \[x\]"),
    (POISSON + "parameters: {k: 2,5}", 3, "decimals with a point"),
    (POISSON + "parameters: {k: 2*x}", 3, "Move it to `define`"),
    (POISSON + "parameters: {a: b, b: a}", 3, "a -> b -> a"),
    (POISSON + "parameters: {x: 1}", 3, "already named in `domain`"),
    (POISSON + "parameters: {u_x: 1}", 3, "reads as a derivative"),
    (POISSON + "parameters: {k: {guess: 1, value: 2}}", 3, "`guess` alone"),
    (POISSON + "parameters: {k: {value: 1, continue_from: 0}}", 3, "neither may be 0"),
    (POISSON + "parameters: {k: {guess: 1}}", 3, "no `data` to learn it from"),
    (POISSON + "parameters: {k: {guess: 1}}\ndata: good.csv", 3, "k is in no equation"),
    (POISSON + "define: {f(x): x}", 3, "cannot be a name"),
    (POISSON + "define:\n  a0: x\n" + DOUBLING, r"\d+", "50,000 terms"),
    (POISSON + "data: missing.csv", 3, "relative to the problem file"),
    (POISSON + "data: other.csv", 3, "has no values of u"),
    (POISSON + "exact: {v: x}", 3, "'v' is not known"),
    (POISSON + "exact: u_x", 3, "only coordinates and parameters"),
    (POISSON + "exact: sqrt(x - 0.5)", 3, "exact solution is not finite"),
    (POISSON + "exact: x\nreference: good.csv", 4, "not both"),
    (POISSON + "reference: {cole_hopf: 0.1}", 3, "for Burgers' equation"),
    ("domain: {x: [1, 0]}\nequations: u_x = 1", 1, "smaller end first"),
    ("domain: {x: [0, 0,5]}\nequations: u_x = 1", 1, "two ends"),
    ("domain: {x: [0, inf]}\nequations: u_x = 1", 1, "must be finite"),
    ("domain: {x: [-1e308, 1e308]}\nequations: u_x = 1", 1, "out of range"),
    (f"domain: { {f'x{i}': [0, 1] for i in range(11)} }\nequations: u = 1", 1, "at most ten"),
]


@pytest.mark.parametrize(("text", "line", "cause"), REFUSALS, ids=[r[2] for r in REFUSALS])
def test_refusals(read, text, line, cause):
    with pytest.raises(InputError, match=rf"problem.yaml, line {line}: .*{cause}"):
        read(text, good_csv="x,u\n0.5,1", other_csv="x,v\n0.5,1")


@pytest.mark.parametrize(
    "source",
    [
        "u_x/x",
        "diff(sin(x - 0.5)/(x - 0.5), x, 4)",
        "where(abs(x - 0.5) > 0.1, 1/(x - 0.5), 0)",
        "1/where(x < 0.5, -1, 2)",
        "1/sqrt(abs(x - 0.5))",
    ],
)
def test_harmless_singularities_pass(read, source):
    text = ROD + f"equations: [u_xx = {source}]\nconditions: {{boundary: u = 0}}"
    assert read(text).problem.equations.residuals


@pytest.mark.parametrize("row", ["1.01,0.5,1", "0.5,-0.01,1"])
def test_data_outside_a_box(read, row):
    with pytest.raises(InputError, match=r"data.csv, line 3: .* outside the domain \(1 of 2"):
        read(HEAT + "equations: u_t = 1\ndata: data.csv", data_csv=f"x,t,u\n1,0,1\n{row}")


def test_data_in_a_hole_is_refused_and_data_on_a_curved_rim_is_not(read, pytestconfig):
    mesh = pytestconfig.rootpath / "config/problems/meshes/four_holes.msh"
    text = f"domain: {{mesh: '{mesh}'}}\nequations: u_x = 1\ndata: data.csv"
    assert len(read(text, data_csv="x,y,u\n0.36,0.38,1").problem.terms[-1].points) == 1
    with pytest.raises(InputError, match=r"line 2: the point x = 0.3, y = 0.3 is outside"):
        read(text, data_csv="x,y,u\n0.3,0.3,1")


def test_a_mesh_takes_its_system_in_any_letter_case(read, pytestconfig):
    mesh = pytestconfig.rootpath / "config/problems/meshes/four_holes.msh"
    with pytest.raises(InputError, match=r"r runs from -0.5 to 0.5, which crosses its own axis"):
        read(f"domain: {{mesh: '{mesh}'}}\ncoordinates: Cylindrical\nequations: u_r = 1")


def test_a_damaged_mesh(read):
    with pytest.raises(InputError, match=r"plate\.msh"):
        read("domain: {mesh: plate.msh}\nequations: u = 1", plate_msh="$MeshFormat\n2.2 0 8\n$End")


def test_a_network_too_large_for_gauss_newton(read):
    settings = "settings: {network: {depth: 4, width: 1500}, training: {optimizer: gauss_newton}}"
    with pytest.raises(InputError, match=r"line 3: .* GB of memory.*lbfgs"):
        fitted_settings(read(POISSON + settings), "uniform")


def test_measurements_with_gaps_keep_every_value(read):
    text = ROD + "unknowns: [u, v, w]\nequations: [u_x = v, v_x = w, w_x = 1]\ndata: data.csv"
    terms = read(text, data_csv="x;v;u\n0,1;;1\n0,2;2;3\n0,3;4;").problem.terms[1:]
    found = [(term.place, term.points.ravel().tolist(), term.measured.tolist()) for term in terms]
    assert found == [("u", [0.1, 0.2], [1, 3]), ("v", [0.2, 0.3], [2, 4])]
