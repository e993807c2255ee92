"""Columns with units, dates and clock times, in text files and in workbooks."""

import zipfile

import pytest

from rpinn.base.errors import InputError
from rpinn.formats.tables import read_table


@pytest.fixture
def read(tmp_path):
    def read(text, **units):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        table = read_table(tmp_path / "table.csv", ["t"], ["P"], units)
        return {name: column.tolist() for name, column in table.columns.items()}

    return read


@pytest.mark.parametrize(
    ("title", "unit", "value"),
    [
        ("P (kW)", "W", 2000),
        ("P [MW]", "kW", 2000),
        ("P / mW", "W", 0.002),
        ("P in bar", "Pa", 2e5),
        ("P", "W", 2),
        ("P (°C)", "K", 275.15),
        ("P (deg C)", "K", 275.15),
        ("P (K)", "C", -271.15),
        ("P (kW/m2)", "W/m^2", 2000),
        ("P (W/mK)", "W/(cm K)", 0.02),
        ("P (kW/(m²·°C))", "W/m^2/K", 2000),
        ("P [kJ kg-1 K-1]", "J/kg K", 2000),
        ("P (%)", "1", 0.02),
        ("P (µm)", "mm", 0.002),
    ],
)
def test_a_column_is_converted(read, title, unit, value):
    found = read(f"time [h];{title}\n0,5;2\n", t="s", P=unit)
    assert found == {"t": [1800], "P": [pytest.approx(value)]}


def test_a_row_of_units_counts_as_titles_do(read):
    assert read("t,P\nmin,[kW]\n1,2\n", t="s", P="W") == {"t": [60], "P": [2000]}
    assert read("t,P\nmin,[kW]\n1,2\n") == {"t": [1], "P": [2]}


@pytest.mark.parametrize(
    ("title", "unit", "cause"),
    [
        ("P (kWh)", "W", "kWh cannot be converted to W"),
        ("P (Hz)", "rad/s", "cannot be converted"),
        ("P (left)", "W", "'left' is not a known unit"),
        ("P (W^9^9^9)", "W", "not a known unit"),
    ],
)
def test_a_unit_that_does_not_fit_is_refused(read, title, unit, cause):
    with pytest.raises(InputError, match=f"line 1, column .*{cause}"):
        read(f"t,{title}\n0,2\n", P=unit)


@pytest.mark.parametrize(
    "stamps",
    [
        "2026-02-28 23:00|2026-03-01 00:00|2026-03-01 01:30",
        "2026-02-28T23:00:00Z|2026-03-01T01:00:00+01:00|2026-02-28T20:30:00.000-0500",
        "28.02.2026 23:00|01.03.2026|1.3.2026 1:30",
        "2/28/2026 11:00 PM|3/1/2026 12:00 AM|3/1/2026 1:30:00 am",
        "28-Feb-2026 23:00:00|01-Mar-2026 00:00:00|01-Mar-2026 01:30:00",
        "23:00|00:00|01:30",
        "23:00:00|24:00:00|25:30:00",
    ],
)
@pytest.mark.parametrize("title", ["t", "Time", "Timestamp (UTC)", "Date/Time"])
def test_dates_and_clocks_count_from_the_first(read, title, stamps):
    text = f"{title},P\n" + "".join(f"{stamp},1\n" for stamp in stamps.split("|"))
    assert read(text)["t"] == [0, 3600, 9000]
    assert read(text, t="h")["t"] == pytest.approx([0, 1, 2.5])


def test_date_and_time_in_two_columns_and_newest_first(read):
    assert read("Time;P;Date\n01:00;1,5;14.03.2026\n23:00;2;13.03.2026\n")["t"] == [7200, 0]


def test_a_fraction_shows_minutes_and_seconds(read):
    assert read("t,P\n12:30.5,1\n13:00.0,1\n")["t"] == [0, 29.5]


def test_time_is_taken_before_a_capital_t(read):
    assert read("T,time,P\n300,1,2\n")["t"] == [1]


@pytest.mark.parametrize(
    ("stamps", "cause"),
    [
        ("01/03/2026|02/03/2026", "line 3.*which number is the day"),
        ("2026-02-28|2026-02-30", "line 3.*not a date"),
        ("2026-02-28 10:00|11:00", "line 3.*some rows have a date"),
        ("10:00|09:00", "line 3.*goes back"),
        ("10:00|noon", "line 3.*not a date or a time"),
    ],
)
def test_times_in_doubt_are_refused(read, stamps, cause):
    with pytest.raises(InputError, match=cause):
        read("t,P\n" + "".join(f"{stamp},1\n" for stamp in stamps.split("|")))


def write_ods(path, **sheets):
    """The least that OpenDocument asks for. A text that starts with a digit is a date."""

    def cell(value):
        if not isinstance(value, str):
            return f'<table:table-cell office:value-type="float" office:value="{value}"/>'
        if value[0].isdigit():
            return f'<table:table-cell office:value-type="date" office:date-value="{value}"/>'
        text = f"<text:p>{value}</text:p>"
        return f'<table:table-cell office:value-type="string">{text}</table:table-cell>'

    tables = "".join(
        f'<table:table table:name="{name}">'
        + "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
        + "</table:table>"
        for name, rows in sheets.items()
    )
    with zipfile.ZipFile(path, "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr("content.xml", f"<office:spreadsheet>{tables}</office:spreadsheet>")


def test_sheets_of_a_workbook(tmp_path):
    path = tmp_path / "log.ods"
    write_ods(
        path,
        first=[["Run 4, north wall"], ["t", "P (kW)"], [0, 1.234], [2, 3]],
        dated=[["Time", "P"], ["2026-03-01T23:00:00", 1], ["2026-03-02T00:00:00", 2]],
    )
    first = read_table(path, ["t", "P"], units={"P": "W"})
    assert first.columns["P"].tolist() == [1234, 3000] and first.lines.tolist() == [3, 4]
    assert read_table(path, ["t"], sheet="dated").columns["t"].tolist() == [0, 3600]
    with pytest.raises(InputError, match=r"no sheet 'date'.*dated"):
        read_table(path, ["t"], sheet="date")
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="damaged"):
        read_table(path, ["t"])


def write_xlsx(path, rows):
    """The least that Excel's format asks for. A pair is a number of days, shown in a style."""

    def cell(name, value):
        if isinstance(value, str):
            return f'<c r="{name}" t="inlineStr"><is><t>{value}</t></is></c>'
        number, style = value if isinstance(value, tuple) else (value, 0)
        return f'<c r="{name}" s="{style}"><v>{number}</v></c>'

    data = "".join(
        "<row>" + "".join(map(cell, [f"{column}{n}" for column in "ABC"], row)) + "</row>"
        for n, row in enumerate(rows, 1)
    )
    styles = "".join(f'<xf numFmtId="{number}"/>' for number in (0, 22, 46))
    link = '<Relationships><Relationship Id="1" Type="{}" Target="{}"/></Relationships>'
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    sheets = f'<sheets><sheet name="log" sheetId="1" r:id="1" xmlns:r="{kind}"/></sheets>'
    with zipfile.ZipFile(path, "w") as book:
        book.writestr("_rels/.rels", link.format(f"{kind}/officeDocument", "xl/workbook.xml"))
        book.writestr("xl/workbook.xml", f"<workbook>{sheets}</workbook>")
        book.writestr(
            "xl/_rels/workbook.xml.rels", link.format(f"{kind}/worksheet", "worksheets/a.xml")
        )
        book.writestr("xl/styles.xml", f"<styleSheet><cellXfs>{styles}</cellXfs></styleSheet>")
        book.writestr(
            "xl/worksheets/a.xml", f"<worksheet><sheetData>{data}</sheetData></worksheet>"
        )


@pytest.mark.parametrize("times", [[(46082.75, 1), (46084, 1)], [(0.25, 2), (1.5, 2)]])
def test_an_excel_workbook_with_dates_or_durations(tmp_path, times):
    rows = [["Run 4"], ["Time", "note", "P (kW)"], [times[0], "a, b", 1.234], [times[1], "", 3]]
    write_xlsx(tmp_path / "log.xlsx", rows)
    table = read_table(tmp_path / "log.xlsx", ["t", "P"], units={"t": "h", "P": "W"})
    assert table.columns["t"] == pytest.approx([0, 30])
    assert table.columns["P"].tolist() == [1234, 3000] and table.lines.tolist() == [3, 4]
