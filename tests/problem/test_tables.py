"""Tables as functions, against the formulas that their rows came from."""

import numpy as np
import pytest
import sympy as sp
from scipy.interpolate import griddata

from rpinn.base.errors import InputError
from rpinn.problem.language.evaluate import evaluate

X, Y = sp.symbols("x y", real=True)
SQUARE = (
    "domain: {x: [0, 1], y: [0, 1]}\nequations: laplace(u) = k\nconditions: {boundary: u = 0}\n"
)
ROD = "domain: {x: [0, 1]}\nconditions: {boundary: u = 0}\n"
TABLE = "tables: {k: {file: k.csv, of: [x]}}\n"
POINTS = np.random.default_rng(0).random((300, 2))


def csv(**columns):
    rows = np.column_stack([np.ravel(column) for column in columns.values()]).tolist()
    return "\n".join([",".join(columns), *(",".join(map(repr, row)) for row in rows)])


def at(expression, points):
    return evaluate([expression], dict(zip((X, Y), points.T, strict=False)))[0]


def table_of(read, formula, rows, interpolation="cubic"):
    names = dict(zip("xy", rows.T, strict=False))
    entry = f"tables: {{k: {{file: k.csv, of: {list(names)}, interpolation: {interpolation}}}}}"
    values = at(formula, rows) if isinstance(formula, sp.Expr) else formula
    return read(SQUARE + entry, k_csv=csv(**names, k=values)).problem.scope.named("k")


def grid(count):
    axis = np.linspace(0, 1, count) ** 1.2
    rows = np.stack(np.meshgrid(axis, axis[::-1]), axis=-1).reshape(-1, 2)
    return np.random.default_rng(0).permutation(rows)


def scattered(count):
    return np.random.default_rng(1).random((count**2, 2))


@pytest.mark.parametrize("rows", [grid, scattered])
def test_cubic_tables_and_their_derivatives_converge_at_their_rates(read, rows):
    formula, inner = sp.sin(5 * X + Y) * sp.exp(Y), 0.1 + 0.8 * POINTS
    coarse, fine = (table_of(read, formula, rows(count)) for count in (40, 120))
    for axes in ((), (X,), (Y,), (X, Y), (Y, Y)):
        misses = [(k - formula).diff(*axes) if axes else k - formula for k in (coarse, fine)]
        errors = [np.abs(at(miss, inner)).mean() for miss in misses]
        assert np.log(errors[0] / errors[1]) / np.log(3) > 3.4 - len(axes)
    assert np.abs(at(fine - formula, rows(120)[:500])).max() < 1e-9


def test_smooth_rows_give_eight_digits_at_their_peaks_too(read):
    formula = sp.sin(7 * X)
    k = table_of(read, formula, np.linspace(0, 1, 200)[:, None])
    assert np.abs(at(k - formula, np.linspace(0.02, 0.98, 5000)[:, None])).max() < 1e-8


@pytest.mark.parametrize("values", [[1, 1, 1, 400, 400, 400], [1, 0.1, 0.01, 1e-3, 1e-4, 1e-5]])
def test_rough_rows_do_not_make_it_overshoot_and_its_slope_is_continuous(read, values):
    nodes = np.array([0, 0.1, 0.45, 0.5, 0.9, 1])[:, None]
    k = table_of(read, np.array(values, float), nodes)
    found = at(k, np.linspace(0, 1, 2001)[:, None])
    assert [found.min(), found.max()] == pytest.approx([min(values), max(values)])
    slopes = [at(k.diff(X), nodes + step) for step in (-1e-12, 1e-12)]
    assert slopes[0] == pytest.approx(slopes[1], abs=1e-5)


def test_linear_tables_are_those_of_numpy_and_scipy(read):
    nodes, values = np.array([0, 0.2, 0.3, 1]), np.array([3.0, -1, 4, 2])
    k = table_of(read, values, nodes[:, None], "linear")
    assert at(k, POINTS) == pytest.approx(np.interp(POINTS[:, 0], nodes, values))
    rows = np.vstack([scattered(8), grid(2)])
    k = table_of(read, sp.sin(5 * X * Y), rows, "linear")
    assert at(k, POINTS) == pytest.approx(griddata(rows, at(sp.sin(5 * X * Y), rows), POINTS))
    slope = (at(k, POINTS + np.array([0, 1e-9])) - at(k, POINTS)) / 1e-9
    assert at(k.diff(Y), POINTS) == pytest.approx(slope, abs=1e-5)


def test_a_table_need_cover_only_its_branch(read):
    text = ROD + TABLE + "equations: u_xx = where(x < 0.5, k, 0)"
    assert read(text, k_csv="x,k\n0,1\n0.5,2").problem.statement.arrays["table.k.values"].size == 2


@pytest.mark.parametrize(
    ("table", "rows", "message"),
    [
        (TABLE, "x,k\n0,1\n0.5,2\n0.5,3\n1,4", r"k.csv, line 4: x = 0.5 is repeated from line 3"),
        (TABLE, "x,k\n0,1\n0.9,2", "line 3: k covers x from 0 to 0.9, but is used for x .* to 1"),
        (TABLE, "x,k\n0,1\n1,", "two values of x"),
        (TABLE, "x,c\n0,1\n1,2", "no column 'k'"),
        (TABLE.replace("[x]", "[z]"), "z,k\n0,1\n1,2", "'z' is not a coordinate"),
        (TABLE.replace("[x]", "[x, x]"), "", "`of` takes"),
        (TABLE.replace(", of: [x]", ""), "", "needs `file` and `of`"),
        (TABLE.replace("[x]", "[x], interpolation: cubik"), "", "Did you mean 'cubic'"),
        (TABLE.replace("[x]", "[x], interpolation: linear"), "x,k\n0,1\n1,2", "more often"),
        (TABLE.replace("[x]", "[L]") + "parameters: {L: 1}\n", "L,k\n0,1\n1,2", "is a constant"),
    ],
)
def test_refusals(read, table, rows, message):
    source = "x" if "[L]" in table else "k_xx"
    with pytest.raises(InputError, match=message):
        read(ROD + table + f"equations: u_xx = k + {source}", k_csv=rows)


def test_noise_that_makes_a_cubic_swing_is_refused(read):
    rows = np.vstack([scattered(12), [[0.5, 0.5], [0.5, 0.5001]]])
    text = csv(x=rows[:, 0], y=rows[:, 1], k=np.arange(len(rows)) % 2)
    with pytest.raises(InputError, match="interpolation: linear"):
        read(SQUARE + TABLE.replace("[x]", "[x, y]"), k_csv=text)


def test_scattered_rows_must_reach_the_whole_domain(read):
    rows = scattered(30)
    with pytest.raises(InputError, match="its rows do not cover"):
        table_of(read, X * Y, rows[rows.sum(axis=1) < 1.05])
    with pytest.raises(InputError, match="one line or plane"):
        table_of(read, X * Y, rows[:, [0, 0]])


CONDUCTOR = (
    "domain: {x: [0, 1]}\nequations: div(k*u_x) = 0\nconditions: {boundary: u = x}\n" + TABLE
)


def test_a_table_is_converted_to_the_units_of_the_problem(read):
    text = CONDUCTOR + "units: {x: m, k: W/(m K)}"
    problem = read(text, k_csv="x (mm),k [kW/mK]\n0,1\n500,2\n1000,3").problem
    assert at(problem.scope.named("k"), POINTS) == pytest.approx(1000 + 2000 * POINTS[:, 0])
    assert problem.statement.content["units"] == {"x": "m", "k": "W/(m K)"}
    with pytest.raises(InputError, match="line 5: 'parsnip' is not a known unit"):
        read(CONDUCTOR + "units: {x: parsnip}")


@pytest.mark.parametrize(
    ("title", "reach", "end", "advice"),
    [
        ("t (ms)", 2000, 1, "s"),
        ("time [h]", 24, 86400, "s"),
        ("t (s)", 86400, 24, "h"),
        ("t (s)", 3600, 60, None),
        ("t (h)", 8760, 24, None),
        ("t (ms)", 1000, 50, None),
        ("t", 1000, 1, None),
    ],
)
@pytest.mark.parametrize(
    "source", ["tables: {k: {file: k.csv, of: [t], column: u}}", "data: k.csv"]
)
def test_without_units_a_column_that_plainly_has_others_is_refused(
    read, source, title, reach, end, advice
):
    text = f"domain: {{t: [0, {end}]}}\nequations: u_t = 1\nconditions: {{t = 0: u = 0}}\n{source}"
    rows = f"{title},u\n0,1\n{reach},2"
    if advice:
        with pytest.raises(InputError, match=f"`units: {{t: {advice}}}` converts"):
            read(text, k_csv=rows)
    elif source.startswith("tables"):
        assert read(text, k_csv=rows).problem.statement.arrays["table.k.axis0"][-1] == reach
    else:
        with pytest.raises(InputError, match="outside the domain"):
            read(text, k_csv=rows)
