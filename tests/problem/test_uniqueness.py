"""Problems without one answer get a warning; mended, or sound though unusual, they get none."""

import pytest

ROD = "domain: {x: [0, 1]}\n"
SQUARE = "domain: {x: [0, 1], y: [0, 1]}\n"
STRIP = "domain: {x: [0, 1], t: [0, 1]}\n"
PAIR = SQUARE + "unknowns: [u, v]\n"
PLATE = PAIR + (
    "define: {a: 2e11*(u_x + 0.3*v_y), b: 2e11*(v_y + 0.3*u_x), c: 7e10*(u_y + v_x)}\n"
    "equations: [a_x + c_y = 0, c_x + b_y = 0]\n"
)
FREE = "boundary: [a*n_x + c*n_y = n_x, c*n_x + b*n_y = n_y], x = 0 and y = 0: [u = 0, v = 0]"
STOKES = SQUARE + "unknowns: [u, v, p]\n"
STOKES += "equations: [laplace(u) = p_x, laplace(v) = p_y, u_x + v_y = 0]\n"


@pytest.mark.parametrize(
    ("text", "conditions", "mended", "warning"),
    [
        (
            SQUARE + "equations: laplace(u) = cos(pi*x)\n",
            "boundary: dn(u) = 0",
            "boundary: dn(u) = 1e-12*u",
            "u is fixed only up to a constant, so the solution is not unique. Give its value at "
            "one point, as in `x = 0 and y = 0: u = 0`",
        ),
        (
            STOKES,
            "boundary: [u = y, v = 0]",
            "boundary: [u = y, v = 0], x = 0 and y = 0: p = 0",
            "p is fixed only up to a constant",
        ),
        (
            ROD + "equations: u_xxxx = 1\n",
            "boundary: u = 0",
            "x = 0: [u = 0, u_x = 0], x = 1: [u_xx = 0, u_xxx = 0]",
            "order 4 needs 4 conditions, and has 2",
        ),
        (
            PAIR + "equations: [laplace(u) = v, laplace(v) = 1]\n",
            "x = 1: u = 1, boundary: [u = 0, v = 0]",
            "x = 1: u = 1, x = 0 or x = 1: v = 0, x = 0: u = 0, boundary: [u = 0, v = 0]",
            "v has no condition at `x = 1`",
        ),
        (PLATE, FREE, FREE + ", x = 1 and y = 0: v = 0", "a rotation can be added to u, v"),
        (
            STRIP + "equations: u_t = u_xx\n",
            "t = 0: u = 0, x = 0: u = t",
            "t = 0: u = 0, x = 0: u = t, x = 1: dn(u) = 0",
            "u has no condition on the boundary near x = 1",
        ),
    ],
    ids=lambda text: text[-20:],
)
def test_warnings(read, text, conditions, mended, warning):
    (found,) = read(f"{text}conditions: {{{conditions}}}").problem.warnings
    assert warning in found
    assert read(f"{text}conditions: {{{mended}}}").problem.warnings == ()


@pytest.mark.parametrize(
    "text",
    [
        ROD + "equations: u_xx + u = 0\nconditions: {x = 0: [u = 0, u_x = 1]}",
        ROD + "equations: u_xx + u_x/x = 1\nconditions: {x = 1: u = 0}",
        ROD + "equations: u_xx - u = sin(2*pi*x)\nperiodic: [x]",
        SQUARE + "equations: div(x*grad(u)) = x\nconditions: {x = 1 or y = 0 or y = 1: u = 0}",
        SQUARE + "equations: u_y = u_xx\nconditions: {x = 0 or x = 1 or y = 0: u = x}",
        SQUARE
        + "equations: u_yy = u_xx\nconditions: {x = 0 or x = 1: u = 0, y = 0: [u = 0, u_y = x]}",
        ROD + "equations: div(where(u < 3, u/3, 1)*u_x) = 0\nconditions: {boundary: u = 1 + 4*x}",
        STRIP + "equations: u_t + u_x = 0\nconditions: {t = 0: u = x, x = 0: u = -t}",
        STRIP + "equations: u_t = u_xx\nconditions: {t = 0: u = x, boundary: dn(u) = 0}",
        STRIP + "unknowns: [u, v]\nequations: ['u_t = u_xx - diff(u*v_x, x)', v_t = -u*v]\n"
        "conditions: {t = 0: [u = 1, v = x], boundary: u = 1}",
        PAIR + "equations: [laplace(u) = v, laplace(v) = 1]\n"
        "conditions: {boundary: [u = 0, dn(u) = 0]}",
    ],
    ids=range(11),
)
def test_sound_problems(read, text):
    assert read(text).problem.warnings == ()
