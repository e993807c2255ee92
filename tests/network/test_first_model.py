"""Materials, waves, families, many coordinates and fourth powers, against closed forms."""

import numpy as np
import pytest

from rpinn.network.features import Wave
from rpinn.network.waves import along_characteristics

SOLVED = {
    "a contrast of ten thousand": """
        domain: {x: [0, 1], y: [0, 2]}
        define: {k: "where(y > 1, 1e4, 1)"}
        equations: [div(k*grad(u)) = 0]
        conditions: {y = 0: u = 300, y = 2: k*dn(u) = 50, boundary: dn(u) = 0}
        exact: 300 + 50*where(y < 1, y, 1 + (y - 1)/1e4)
    """,
    "a thin layer that depends on the unknown": """
        domain: {x: [0, 0.2]}
        define: {k: "where(x > 0.1 and x < 0.1001, 1e-4*u, 0.1*u)"}
        equations: ["diff(k*u_x, x) = 0"]
        conditions: {x = 0: u = 300, x = 0.2: k*dn(u) = 2000}
        exact: sqrt(300^2 + 4e4*(x + 999*min(max(x - 0.1, 0), 1e-4)))
    """,
    "an insulated wire": """
        domain: {r: [0, 0.02]}
        coordinates: cylindrical
        define: {k: "where(r < 0.01, 400, 0.2)"}
        equations: ["div(k*grad(u)) + where(r < 0.01, 1e5, 0) = 0"]
        conditions: {r = 0.02: -k*dn(u) = 10*(u - 300)}
        exact: 325 + 25*log(0.02/max(r, 0.01)) + 62.5*max(1e-4 - r^2, 0)
    """,
    "two bodies that touch": """
        domain: {x: [-0.1, 0.3], t: [0, 100]}
        parameters: {a: sqrt(2e6), b: sqrt(400*3.4e6), between: (300*a + 400*b)/(a + b)}
        define: {k: "where(x < 0, 1, 400)", c: "where(x < 0, 2e6, 3.4e6)"}
        equations: ["c*u_t = diff(k*u_x, x)"]
        conditions: {t = 0: "u = where(x < 0, 300, 400)", boundary: u = exact}
        exact: between + where(x < 0, between - 300, 400 - between)*erf(x/sqrt(4*k/c*t + 1e-30))
    """,
    "ten wavelengths": """
        domain: {x: [0, 1], t: [0, 1]}
        equations: [u_tt = u_xx]
        conditions: {t = 0: [u = sin(20*pi*x), u_t = 0], boundary: u = 0}
        exact: sin(20*pi*x)*cos(20*pi*t)
    """,
    "a family over two decades": """
        domain: {x: [0, 1]}
        parameters: {m: {range: [0.03, 3]}}
        equations: [u_xx = m^2*u]
        conditions: {x = 0: u = 1, x = 1: u = 0}
        exact: sinh(m*(1 - x))/sinh(m)
    """,
    "radiation to empty space": """
        domain: {x: [0, 0.01]}
        equations: [20*u_xx = 0]
        conditions: {x = 0: 20*dn(u) = 5.67e-8*900^4, x = 0.01: -20*dn(u) = 5.67e-8*u^4}
        exact: 900 + 5.67e-8*900^4/20*(0.01 - x)
    """,
    "a sheet that radiates, in Celsius": """
        domain: {x: [0, 1]}
        equations: [0.2*u_xx - 5.67e-8*(u + 273.15)^4 = exact]
        conditions: {boundary: dn(u) = 0}
        exact: 100 + 50*cos(pi*x)
    """,
}


@pytest.mark.parametrize("name", SOLVED)
def test_a_small_network_solves(trained, name):
    assert trained(SOLVED[name], steps=40).max() < 1e-4


def test_ten_coordinates(trained):
    axes = [f"x{k}" for k in range(1, 11)]
    text = f"""
        domain: {{{", ".join(f"{x}: [0, 1]" for x in axes)}}}
        equations: [laplace(u) = exact]
        conditions: {{boundary: u = exact}}
        exact: sin(({" + ".join(axes)})/4)
    """
    assert trained(text, points=600, width=5).max() < 1e-3


def wavenumbers(model):
    return sorted(np.abs(f.wavenumbers).tolist() for f in model.features if isinstance(f, Wave))


def test_waves_are_those_of_the_data_and_of_the_equation(first):
    line = "domain: {x: [0, 2]}\nconditions: {boundary: u = 1}\n"
    assert wavenumbers(first(line + "equations: [u_xx = sin(pi*x)]")) == []
    assert wavenumbers(first(line + "equations: [u_xx - 900*u = 0]")) == []
    found = wavenumbers(first(line + "equations: [u_xx + 900*u = x*sin(50*x)*cos(10*x)]"))
    np.testing.assert_allclose(found, [[30], [40], [60]])


def test_a_wave_that_is_not_periodic_is_left_out(first):
    text = "domain: {x: [0, 1]}\nperiodic: [x]\nequations: [u_xx + 900*u = cos(8*pi*x)]"
    np.testing.assert_allclose(wavenumbers(first(text)), [[8 * np.pi]])


STRING = """
    domain: {{x: [0, 2], t: [0, 5]}}
    equations: [{}]
    conditions: {{t = 0: [u = exp(-9*(x - 1)^2), u_t = 0], boundary: u = 0}}
"""


def test_a_first_neuron_of_a_wave_equation_travels_at_one_of_its_speeds(first):
    model = first(STRING.format("u_tt - u_xt = 6*u_xx"), width=6)
    in_x, in_t = model.layers(model.theta)[0][0][:2] / model.scaling.half_width[:, None]
    np.testing.assert_allclose(np.sort(-in_t / in_x), [-3] * 3 + [2] * 3)
    assert not model.layers(model.theta)[1][0][::2, 1::2].any()


@pytest.mark.parametrize("equation", ["u_tt = u_xx + x", "u_tt = u*u_xx", "u_tt = -u_xx"])
def test_other_equations_have_no_fronts(first, equation):
    assert (
        along_characteristics(first(STRING.format(equation)), np.zeros((2, 2)), np.eye(2) + 1)
        is None
    )
