import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from rpinn.base.errors import InputError
from rpinn.formats.tables import read_table

COMSOL = Path(__file__).parents[3] / "shared/data/solutions/poisson1_cg_data.dat"
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(text, required=("x", "t"), optional=("u", "v")):
        path.write_text(text, encoding="utf-8")
        return read_table(path, required, optional)

    return read


def lists(table):
    return {name: column.tolist() for name, column in table.columns.items()}


@pytest.mark.parametrize(
    "text",
    [
        "x,t,u\n0.5,1,-2\n1.5,2,1000\n",
        "x;t;u\n0,5;1;−2\n1,5;2;1.000,0",
        "sep=;\nx;t;u;\n0,5;1;-2;\n;;;\n1,5;2;1 000;\n",
        "\tx\tt\tu\n0\t0,5\t1\t-2\n1\t1,5\t2\t1e3\n",
        "  X (m)   t [s]  u\n  0.5  1  -2\n\n  1.5  2  1.0D+03\n",
        "x  t  u  taken by\n0.5 1 -2 A\n1.5 2 1000 B\n",
        '"x","t","u"\n"0,5","1","-2"\n"1,5", "2" ,"1000"\n',
        "Values of u at x and t\n2024\n\nx,t,u\n0.5,1,-2\n# checked\n1.5,2,1000\n",
        "Values of u at x and t\n# x t u\n0.5 1 -2\n1.5 2 1000\n",
        "% Nodes,2\n% x,t,u (m/s)\n0.5,1,-2\n1.5,2,1000\n",
        'note,u(x,t),t / s,x\n"a, b\nc",-2,1,0.5\n5" pipe,1000,2,1.5\n',
        "x,t,u\nm,s,K\n0.5,1,-2\nx,t,u\n1.5,2,1000\n",
        "```csv\nx,t,u\n０．５,1,－２\n1.5,2,1000\n```\n",
        "x,t,u\n-,-,-\n0.5,1,-2\n1.5,2,1000\n",
        "| x | t | u |\n|---|---|---|\n| 0.5 | 1 | -2 |\n| 1.5 | 2 | 1000 |\n",
    ],
)
def test_tables_as_people_save_them(read, text):
    assert lists(read(text)) == {"x": [0.5, 1.5], "t": [1, 2], "u": [-2, 1000]}


def test_exact_names_come_first(read):
    assert lists(read("T (K),X,t\n300,1,2\n", optional=["T"])) == {"x": [1], "t": [2], "T": [300]}
    with pytest.raises(InputError, match="no column 't'"):
        read("x,T\n1,300\n", optional=["T"])


@pytest.mark.parametrize(
    "header", ["x,Zeit (s),T,u", "x,note,T (K),u", "x,note,T [°C],u", "x,n,T / K,u"]
)
def test_a_temperature_is_not_the_time(read, header):
    with pytest.raises(InputError, match=f"no column 't'.*{header.split(',')[1][:4]}"):
        read(header + "\n0,10,300,1\n")


def test_the_time_is_not_a_temperature(read):
    for header in ["x,t (s),u", "x,t,Temperature"]:
        assert lists(read(header + "\n0,10,300\n", ["x"], ["T"])) == {"x": [0]}


def test_capital_t_is_the_time_where_nothing_speaks_against_it(read, caplog):
    assert lists(read("X,T (s)\n0,10\n")) == {"x": [0], "t": [10]}
    assert not caplog.text
    assert lists(read("X,T\n0,10\n")) == {"x": [0], "t": [10]}
    assert "'T' is taken for 't'" in caplog.text


def test_comsol_export_with_a_temperature_that_is_not_asked_for(read):
    table = read("% x  T @ t=0.5  u (m/s) @ t=0.5  T @ t=1  u (m/s) @ t=1\n7 300 1 310 2\n")
    assert lists(table) == {"x": [7, 7], "t": [0.5, 1], "u": [1, 2]}


@pytest.mark.parametrize("odd", ["", "# 1,2,3", "x,t,note", ",,", '-1,-1,"two\nlines"'])
@pytest.mark.parametrize("at", [255, 256, 400])
def test_a_long_table_with_one_odd_line(read, odd, at):
    rows = [f'{n},{n}.5,"a, b"' for n in range(800)]
    table = read("\n".join(["x,t,note", *rows[:at], odd, *rows[at:]]))
    ordinary = table.columns["x"] >= 0
    assert table.columns["t"][ordinary].tolist() == [n + 0.5 for n in range(800)]
    assert (~ordinary).sum() == odd.count("\n")
    assert table.lines[-1] == 802 + odd.count("\n")


def test_gaps_and_lines(read):
    table = read("title\nv,x,t,u\n#N/A,0,0,1\n\n2,1,1,\nNA,2,2\n")
    assert_array_equal(table.columns["u"], [1, np.nan, np.nan])
    assert_array_equal(table.columns["v"], [np.nan, 2, np.nan])
    assert table.lines.tolist() == [3, 5, 6]


def test_three_decimals_follow_the_rest_of_the_table(read):
    assert lists(read("x;t\n1,234;1\n"))["x"] == [1.234]
    assert lists(read("x\tt\n1,234\t0,5\n"))["x"] == [1.234]
    assert lists(read("x\n1,234\n0,5\n", required=["x"]))["x"] == [1.234, 0.5]


def test_comsol_export_with_a_column_for_each_time(read):
    table = read("% Dimension: 1\n% X   u (K) @ t=0   u (K) @ t=0.5\n1 10 11\n2 20 21\n")
    assert lists(table) == {"x": [1, 2, 1, 2], "t": [0, 0, 0.5, 0.5], "u": [10, 20, 11, 21]}
    assert table.lines.tolist() == [3, 4, 3, 4]


@pytest.mark.skipif(not COMSOL.exists(), reason="the folder of public data is absent")
def test_real_comsol_export():
    table = read_table(COMSOL, ["x", "y"], ["u"])
    expected = np.loadtxt(COMSOL, comments="%", encoding="utf-8")
    assert_array_equal(np.column_stack(list(table.columns.values())), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("x,t\n", "no rows"),
        ("0;1;2\n3;4;5\n", "line 1: .*no header.*`x;t;u`"),
        ("x,Zeit,u\n0,1,2\n", "line 1: there is no column 't'.*'Zeit'"),
        ("x,t,u,u\n0,1,2,3\n", "'u' could be any"),
        ("x,t\n0,1\n,2\n", "line 3, column 'x': the value is missing"),
        ("x,t\n0,1\n-,-\n", "line 3, column 'x': the value is missing"),
        ("x,t\nNA,NA\n0,1\n", "line 2, column 'x': the value is missing"),
        ("x,t\n0,1\nTotal,2\n", "line 3, column 'x': 'Total' is not a number"),
        ("x,t\n#DIV/0!,1\n", "line 2.*not a number"),
        ("x,t\n0,inf\n", "not finite"),
        ("x,t\n0,5,1,5\n", "line 2: .*decimal commas"),
        ("x t u\n0 1 2\n0 2\n", "line 3: .*NaN"),
        ("x\tt\n1,234\t2\n", "line 2.*decimals or thousands"),
        ("x;t\n0,5;1.234\n", "line 2.*decimals or thousands"),
        ("0,1\nx,t\n2,3\n", "line 1: .*above the header"),
        ('x,t,note\n0,1,"a\n2,3,b\n4,5,c"\n', "line 2: a quote"),
        ('x,t,note\n0,1,"\n2,3,"\n', "line 2: a quote"),
        ("id,x,t\n#1,0,1\n", "line 2: this may be a comment"),
    ],
)
def test_refusals(read, text, cause):
    with pytest.raises(InputError, match=rf"table\.csv.*{cause}"):
        read(text)


def test_utf_16_that_is_cut_within_a_digit_is_refused(tmp_path):
    (tmp_path / "a.csv").write_bytes("x\n1.25".encode("utf-16")[:-1])
    with pytest.raises(InputError, match="cut short"):
        read_table(tmp_path / "a.csv", ["x"])


finite = st.floats(allow_nan=False, allow_infinity=False)


@seeded
@given(
    st.lists(st.tuples(finite, finite), min_size=1, max_size=5),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
)
def test_every_digit_survives(read, rows, marks):
    lines = [("x", "t"), *([f"{v:.16e}".replace(".", marks[1]) for v in row] for row in rows)]
    table = read("\n".join(marks[0].join(line) for line in lines))
    assert list(zip(*lists(table).values(), strict=True)) == rows


@settings(seeded, max_examples=200)
@given(st.sampled_from(["", "x,t\n", "x t\n", "u;x;t\n"]), st.text('xt01,;.-# \t\n"(', max_size=20))
def test_any_text_is_read_or_refused(read, header, text):
    with suppress(InputError):
        table = read(header + text)
        assert np.isfinite(table.columns["x"]).sum() == len(table.lines) > 0


def test_the_readers_import_nothing_slow():
    code = (
        "import sys, rpinn.formats.documents, rpinn.formats.tables;"
        "assert not {'sympy', 'pydantic', 'torch', 'pint'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])
