"""Conditions that contradict each other or are too few or many are refused; sound ones are not."""

import pytest

from rpinn.base.errors import InputError

ROD = "domain: {x: [0, 1]}\n"
SQUARE = "domain: {x: [0, 1], y: [0, 1]}\n"
CUBE = "domain: {x: [0, 1], y: [0, 1], z: [0, 1]}\n"
DISC = "domain: {x: [-2, 2], y: [-2, 2], within: {rim: x^2 + y^2 < 1}}\n"
STRIP = "domain: {x: [0, 1], t: [0, 1]}\n"
POISSON = "equations: -laplace(u) = 1\n"
HEAT = STRIP + "equations: u_t = u_xx\n"
PAIR = "unknowns: [u, v]\n"
PLATE = (
    SQUARE + PAIR + "define: {a: 2e11*(u_x + 0.3*v_y), b: 2e11*(v_y + 0.3*u_x), "
    "c: 7e10*(u_y + v_x)}\nequations: [a_x + c_y = 0, c_x + b_y = 0]\n"
)
PULLED = "boundary: [a*n_x + c*n_y = n_x, c*n_x + b*n_y = n_y], x = 0 and y = 0: [u = 0, v = 0]"
STOKES = SQUARE + "unknowns: [u, v, p]\n"
STOKES += "equations: [laplace(u) = p_x, laplace(v) = p_y, u_x + v_y = 0]\n"
BALL = "domain: {r: [0, 1]}\ncoordinates: spherical\n"
SWING = "domain: {t: [0, 1]}\nequations: u_tt = -u\n"
BOTH = "cannot both hold"
MIDDLE, PINNED = "x = 0.5 and y = 0.5", "one point cannot hold"


def posed(read, text, conditions):
    return read(f"{text}conditions: {{{conditions}}}").problem


@pytest.mark.parametrize(
    ("text", "conditions", "message"),
    [
        (
            SQUARE + POISSON,
            "x = 0 or x = 1: u = 20, x = 0: u = 100, boundary: dn(u) = 0",
            "`x = 0 or x = 1: u = 20` and `x = 0: u = 100` cannot both hold at x = 0",
        ),
        (ROD + POISSON, "x = 0: [u = 300, 2*u = 600.01], x = 1: u = 0", "contradict"),
        (ROD + POISSON, "x < 2: dn(u) = -u^4, x = 1: dn(u) = 1 - u^4", BOTH),
        (ROD + POISSON, "x < 2: dn(u) = 0, x = 1: u = 1", "2 conditions where .* take 1"),
        (
            CUBE + POISSON,
            "z = 0 and x < 0.6: u = 0, z = 0 and x > 0.5: u = y, boundary: u = 0",
            BOTH,
        ),
        (DISC + POISSON, "rim: u = 0, y > 0.9: u = 1", BOTH),
        (SQUARE + POISSON, "boundary: u = 0, x = 0 and y = 0.3: u = 1", BOTH),
        (HEAT, "t = 0: u = 0, t = 0.0: u = x, boundary: u = 0", BOTH),
        (HEAT, "t = 0: u = 0, x < 2: u = 0, x = 1: u = max(0, t - 0.5)", BOTH),
        (HEAT, "t = 0: u = 0, x < 2: u = 0, x = 1: 'u = where(0.5 < t < 0.501, 1, 0)'", BOTH),
        (ROD + "equations: div(where(x < 0.9, 1e7, 1)*u_x) = 1\n", "x = 0: u = 0", "at x = 1"),
        (STRIP + "equations: u_t + u*u_x = u_xxx\n", "t = 0: u = x, boundary: u = x", "need 3"),
        (ROD + POISSON, "x = 0: [u = 0, dn(u) = 1], x = 1: u = 0", "2 conditions where .* take 1"),
        (DISC + POISSON, "rim: [u = 0, dn(u) = 1]", "2 conditions where .* take 1"),
        (HEAT, "t = 0: u = 0, boundary: [u = 0, u_x = 1]", "2 conditions where .* take 1"),
        (PLATE, "boundary: [u = 0, v = 0, a = 1]", "3 conditions where .* take 2"),
        (HEAT, "t = 0: [u = 0, u_t = 1], boundary: u = 0", "2 conditions where .* take 1"),
        (HEAT, "t = 0: u = 0, t = 1: u = 1, boundary: u = t", "`t = 0: u = 0` and `t = 1: u = 1`"),
        (SWING, "t = 0: [u = 0, u_t = 1], t = 1: u = 0", "3 conditions where .* take 2"),
        (STOKES, "y < 2: [u = 0, v = 0], y = 1: u + v = 1", BOTH),
        (ROD + POISSON, "x = 0: u = 0", r"u has no condition at x = 1.*dn\(u\) = 0"),
        (ROD + POISSON, "x = 0: [u = 0, 2*u = 0]", "u has no condition at x = 1"),
        (CUBE + POISSON, "z < 1: u = 0", "u has no condition at .*z = 1"),
        (DISC + POISSON, "y > 0: u = 0", "u has no condition"),
        (BALL + POISSON, "r = 0: dn(u) = 0", "u has no condition at r = 1"),
        (ROD + "equations: u_xxxx = 1\n", "boundary: u = 0", "need 2 conditions at `boundary`"),
        (ROD + PAIR + "equations: [u_x = v, v_x = u]\n", "x = 0: u = 1", "order 2 need 2"),
        (
            ROD + PAIR + "equations: [-u_xx = v, -v_xx = 1]\n",
            "x = 0: u = 1, boundary: [u = 0, v = 0]",
            r"v has no condition at `x = 0`.*dn\(v\) = 0",
        ),
        (HEAT, "t = 0: u = 0, x = 0: u = t", "u has no condition at x = 1"),
        (STRIP + "equations: u_t + u*u_x = 0\n", "boundary: u = 1", "need 1 initial condition"),
        (HEAT, "boundary: u = t", "need 1 initial condition.*Give u under `t = 0`"),
        (STRIP + "equations: u_tt = u_xx\n", "t = 0: u = x, boundary: u = x", "Give u_t under"),
        (STRIP + "equations: u_t + u_x = 0\n", "t = 0: u = x", "at x = 0.*flows in"),
        (SQUARE + "equations: u_x + u_y = 1\n", "", "no condition fixes u"),
        (HEAT + "periodic: [t]\n", "boundary: dn(u) = sin(2*pi*t)", "no condition fixes u"),
        (SQUARE + "equations: laplace(u) = 0\n", f"boundary: u = 0, {MIDDLE}: u = 1", PINNED),
        (CUBE + POISSON, f"boundary: dn(u) = -u, {MIDDLE} and z = 0.2: u = 1", PINNED),
        (SQUARE + "equations: laplace(u) = u\n", f"boundary: dn(u) = 1, {MIDDLE}: u = 1", PINNED),
        (PLATE, f"boundary: [u = 0, v = 0], {MIDDLE}: v = 1", PINNED),
        (PLATE, PULLED, "a rotation can be added to u, v"),
        (SQUARE + POISSON, "boundary: dn(u) = 0", "loads do not balance"),
        (BALL + POISSON, "r = 1: dn(u) = -1", "loads do not balance"),
        (SQUARE + POISSON, "boundary: 2*dn(u) = 0.5, x = 0 and y = 0: u = 0", "do not balance"),
        (STOKES, "x = 0: [u = y*(1 - y), v = 0], boundary: [u = 0, v = 0]", "equation 3"),
    ],
    ids=lambda text: text[-16:],
)
def test_refusals(read, text, conditions, message):
    with pytest.raises(InputError, match=message):
        posed(read, text, conditions)


@pytest.mark.parametrize(
    ("text", "conditions"),
    [
        (SQUARE + POISSON, "x < 2: u = sin(pi*x), x = 1: 3*u = 0"),
        (SQUARE + POISSON, "y = 1: u = 1, boundary: u = 0, x = 0 and y = 1: u = 1"),
        (ROD + POISSON, "x < 2: u = 2, x = 1: u^2 = 4"),
        (SQUARE + POISSON, "boundary: dn(u) = -1e-12*u"),
        (SQUARE + POISSON, "boundary: dn(u) = where(x + y < 1e-4, -u, 0)"),
        (BALL + POISSON, "r = 1: u = 0"),
        (PLATE, PULLED + ", x = 1 and y = 0: v = 0"),
        (PLATE, f"{PULLED}, {MIDDLE}: v = 0"),
        (SQUARE + POISSON, f"boundary: dn(u) = -0.25, {MIDDLE}: u = 1"),
        (SQUARE + "equations: -laplace(u) = 2*pi^2*u\n", f"boundary: u = 0, {MIDDLE}: u = 1"),
        (STOKES, f"boundary: [u = y, v = 0], {MIDDLE}: p = 0"),
        (
            DISC + "equations: laplace(laplace(u)) = 1\n",
            f"rim: [u = 0, dn(u) = 0], {MIDDLE}: u = 0",
        ),
        (ROD + "equations: u = sin(x)\n", ""),
        (ROD + "equations: x*u_x + u = 1\n", ""),
        (ROD + "equations: u_xx + u = 0\n", "x = 0: [u = 0, u_x = 1]"),
        (ROD + "equations: u_xx + u_x/x = 1\n", "x = 1: u = 0"),
        (ROD + "equations: u_xx - u = sin(2*pi*x)\nperiodic: [x]\n", ""),
        (ROD + "equations: u_xxxx = 1\n", "x = 0: [u = 0, u_x = 0], x = 1: [u_xx = 0, u_xxx = 0]"),
        (SQUARE + "equations: div(x*grad(u)) = x\n", "x = 1 or y = 0 or y = 1: u = 0"),
        (SQUARE + "equations: u_y = u_xx\n", "x = 0 or x = 1 or y = 0: u = x"),
        (SQUARE + "equations: u_yy = u_xx\n", "x = 0 or x = 1: u = 0, y = 0: [u = 0, u_y = x]"),
        (STRIP + "equations: u_t + u_x = 0\n", "t = 0: u = x, x = 0: u = -t"),
        (STRIP + "equations: u_t + u_x = 0\n", "t = 1: u = x, x = 1: u = 2 - t"),
        (STRIP + "equations: u_t + u*u_x = 0\n", "t = 0: u = x - 0.5"),
        (HEAT, "t = 0: u = x, boundary: dn(u) = 1"),
        (HEAT, "t = 0: [u = x, u_x = 1], boundary: [u = x, u_t = 0]"),
        (SWING, "t = 0: u = 0, t = 1: u = 1"),
        (STOKES, "x = 1: [p = 0, dn(u) = 0, v = 0], boundary: [u = y*(1 - y), v = 0]"),
        (DISC + "equations: laplace(laplace(u)) = 1\n", "rim: [u = 0, u_x = 0, u_y = 0]"),
        ("domain: {t: [0, 1]}\n" + PAIR + "equations: [u_t + v_t = 1, u = 2*v]\n", "t = 0: v = 0"),
        (
            STRIP + PAIR + "equations: ['u_t = u_xx - diff(u*v_x, x)', v_t = -u*v]\n",
            "t = 0: [u = 1, v = x], boundary: u = 1",
        ),
        (
            SQUARE + PAIR + "equations: [laplace(u) = v, laplace(v) = 1]\n",
            "x < 2: u = 0, y < 2: dn(u) = 0",
        ),
    ],
    ids=lambda text: text[-16:],
)
def test_sound_problems_are_taken_as_they_are(read, text, conditions):
    assert posed(read, text, conditions).constraints == ()


@pytest.mark.parametrize(
    ("text", "conditions", "constraint"),
    [
        (SQUARE + POISSON, "boundary: dn(u) = -0.25", "mean(u) = 0"),
        (
            ROD + "equations: u_xx = (2 - u)/(1 + x) - (1 - u)/(1 + x)\n",
            "x = 0: u_x = 0, x = 1: u_x = log(2)",
            "mean(u) = 0",
        ),
        (DISC + POISSON, "rim: dn(u) = -0.5", "mean(u) = 0"),
        (BALL + POISSON, "r = 1: dn(u) = -1/3", "mean(u) = 0"),
        (
            ROD + "equations: div(where(x < 0.5, 1, 9)*grad(u)) = delta(x - 0.2)\n",
            "x = 0: dn(u) = 0, x = 1: 9*dn(u) = 1",
            "mean(u) = 0",
        ),
        (
            ROD + PAIR + "equations: [u_xx = u - v, v_xx = v - u + cos(pi*x)]\n",
            "boundary: [dn(u) = 0, dn(v) = 0]",
            "mean(u) = 0",
        ),
        (STOKES, "y = 1: [u = 1, v = 0], boundary: [u = 0, v = 0]", "mean(p) = 0"),
    ],
    ids=lambda text: text[-16:],
)
def test_a_free_constant_is_set_by_a_mean_of_zero(read, text, conditions, constraint):
    problem = posed(read, text, conditions)
    assert [own.name for own in problem.constraints] == [constraint]


def test_measurements_stand_in_for_conditions(read):
    assert read(ROD + POISSON + "data: u.csv", u_csv="x,u\n0.2,1\n0.7,2").problem.has_data
