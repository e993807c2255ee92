import re
from contextlib import suppress

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from rpinn.base.errors import InputError
from rpinn.formats.documents import MAX_BYTES, parse_value, read_document
from rpinn.formats.text import read_text

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)


@pytest.fixture
def read(tmp_path):
    def read(text):
        path = tmp_path / "problem.yaml"
        path.write_text(text, encoding="utf-8")
        return read_document(path)

    return read


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_in_any_encoding(tmp_path, encoding, ending):
    text = "x: 1\nT: 20 °C – café\n"
    (tmp_path / "a").write_bytes(text.replace("\n", ending).encode(encoding))
    assert read_text(tmp_path / "a") == text


def test_mathematics_in_utf_8_is_not_taken_for_a_code_page(tmp_path):
    text = "domain: {θ: [0, 2·π]}\nequations: [−u_θθ + 3×u = θ²]\n"
    (tmp_path / "a").write_bytes(text.encode())
    assert read_text(tmp_path / "a") == text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("text", ["°C: 1\n", "µm: 1\n", "# €\nx: 1\n"])
def test_a_short_file_is_not_garbled(tmp_path, text, encoding):
    (tmp_path / "a").write_bytes(text.encode(encoding) + b"\x1a")
    assert read_text(tmp_path / "a") == text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_file_that_ends_within_a_character_is_refused(tmp_path, encoding):
    (tmp_path / "a.yaml").write_bytes("title: café\nunknowns: θ".encode(encoding)[:-1])
    with pytest.raises(InputError, match=r"a\.yaml: .*(cut short|damaged)"):
        read_document(tmp_path / "a.yaml")


def test_another_code_page_changes_no_number(tmp_path):
    (tmp_path / "a").write_bytes("x,温度（℃）\n1,2.5\n".encode("shift_jis"))
    assert read_text(tmp_path / "a").endswith("\n1,2.5\n")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"PK\x03\x04\x14\0\0\0\x08", "binary"),
        (b"x,t,u\n1,2\0\0\0\0", "binary"),
        (b"x,note\n" + b"1,a\n" * 999 + b"\0\0", "damaged"),
    ],
    ids=["archive", "zeros", "zeros in a long file"],
)
def test_what_is_not_text(tmp_path, content, cause):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "a")


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "a")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-3", 0.001),
        ("−2.5", -2.5),
        ("[u = 0, stress[0, 1] = 0]", ["u = 0", "stress[0, 1] = 0"]),
        ("{e: sym(grad([u, v])), x: [0, 1]}", {"e": "sym(grad([u, v]))", "x": [0, 1]}),
        ("[u, v] = 0", "[u, v] = 0"),
        ("010", 10),
        ("10_000", 10000),
        ("1:30", "1:30"),
        ("2024-01-02", "2024-01-02"),
        ("[y, n, Yes, OFF, none, null]", ["y", "n", True, False, "none", None]),
        ("'1'", "1"),
        ("“a, b: c”", "a, b: c"),
        ("[0,\u00a01]", [0, 1]),
        ("[0,5, 1]", [0, 5, 1]),
        ("run – 2.csv", "run – 2.csv"),
        ("{y: 1, on: 2, no: 3, 1: 4}", {"y": 1, "on": 2, "no": 3, "1": 4}),
        ("[u = max(x, min(0,1)), v = 0]", ["u = max(x, min(0, 1))", "v = 0"]),
        ("{u: atan2(y, x), v: atan2(y, x)}", {"u": "atan2(y, x)", "v": "atan2(y, x)"}),
        ("{max(x, y) > 0: u = 1}", {"max(x, y) > 0": "u = 1"}),
    ],
)
def test_values_as_people_mean_them(read, text, value):
    assert repr(parse_value(text)) == repr(read(f"key:\t{text}\n").content["key"]) == repr(value)


def test_lines_of_entries(read):
    document = read("# title\na:\n  b:\n    - 1\n    - 2\n")
    assert document.where("a", "b", 1) == f"{document.path}, line 5"
    assert document.where("c") == str(document.path)
    assert str(document.error(["a", "c"], "wrong.")) == f"{document.path}, line 2: wrong."


def test_aliases_and_merges_give_copies(read):
    content = read("a: &a {p: [1], q: 2}\nb: {<<: *a, q: 3}\n").content
    assert content["b"] == {"p": [1], "q": 3}
    assert content["b"]["p"] is not content["a"]["p"]


def test_an_alias_takes_the_latest_anchor_of_its_name(read):
    assert read("a: &k 1\nb: *k\nc: &k 2\nd: *k\n").content == {"a": 1, "b": 1, "c": 2, "d": 2}


ALIAS_BOMB = "a0: &a0 [1, 1]\n" + "".join(
    f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}, *a{i}]\n" for i in range(25)
)
REFUSALS = {
    "line 3: 'a' is repeated.* line 1": "a: 1\nb: 2\na: 3\n",
    "line 2: .*tab": "a:\n\tb: 1\n",
    "line 1: the list": "a: [1, 2\nb: 3\nc: 4\n",
    "line 1: a quote": "a: 'x\nb: 3\n",
    "line 2: a colon": "a: 1\n  b: 3\n",
    "line 2: this is not `key: value`": "a: 1\nb:3\nc: 4\n",
    "space after the colon": "k: {guess:1.0}\n",
    "backslash": 'data: "C:\\data.csv"\n',
    "starts an escape": 'a: "\\UFFFFFFFF"\n',
    "tags": "a: !!python/object/apply:math.sqrt [4]\n",
    "second document": "a: 1\n---\nb: 2\n",
    "control character": "a: \x07\n",
    "is empty": "# nothing\n",
    "must consist": "- a\n",
    "line 2: no entry above": "a: 1\nb: *a\n",
    "over 30 deep": "a: &a [*a]\n",
    "nested": "a: " + "[" * 100_000,
    "copies that aliases make": ALIAS_BOMB,
    "larger than": "#" * (MAX_BYTES + 1),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_refusals(read, cause):
    with pytest.raises(InputError, match=rf"problem\.yaml.*{cause}"):
        read(REFUSALS[cause])


words = st.text("abuxy_ +*=", max_size=8)
scalars = words | st.booleans() | st.none() | st.integers() | st.floats(allow_nan=False)
values = st.recursive(scalars, lambda v: st.lists(v) | st.dictionaries(words, v), max_leaves=8)


@seeded
@given(values, st.booleans())
def test_dumped_values_come_back(value, flow):
    assert parse_value(yaml.safe_dump(value, default_flow_style=flow)) == value


@settings(seeded, max_examples=200)
@given(st.text("a1 \n\t:-,[]{}()&*!?|>%#'\"“”\\<U", max_size=20))
def test_any_text_is_read_or_refused(text):
    with suppress(InputError):
        parse_value(text)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("equations:\n  u_xx = v\n  v_xx = 1\n", "`- u_xx = v` and `- v_xx = 1`"),
        ("equations:\n  -u_xx = v\n  -v_xx = 1\n", "`- -u_xx = v` and `- -v_xx = 1`"),
        ("equations:\n  - u_xx = v\n    + 1\n    v_xx = 1\n", "`- u_xx = v + 1` and `- v_xx = 1`"),
        ("conditions:\n  x = 0:\n    u = 0\n    v = 1\n", "`- u = 0` and `- v = 1`"),
        ("seeds:\n  1\n  2\n", "`- 1` and `- 2`"),
    ],
)
def test_a_list_without_dashes(tmp_path, text, advice):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(InputError, match=rf"a\.yaml, line .*dash.*{re.escape(advice)}"):
        read_document(tmp_path / "a.yaml")


def test_one_equation_may_run_over_several_lines():
    lines = ["u_xx = where(x <= 1,", "where(x == 0, 1, 2), 3)", "+ where(x = 1, 0, 1)"]
    text = "equations:\n  - " + "\n    ".join(lines)
    assert parse_value(text) == {"equations": [" ".join(lines)]}
