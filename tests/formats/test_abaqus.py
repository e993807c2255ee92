from contextlib import suppress

import numpy as np
import pytest

from rpinn.base.errors import InputError

# Two unit squares side by side.
NODES = "*Node\n1, 0, 0\n2, 1., 0\n3, 2.D0, 0\n4, , 1\n5, 1, 1\n6, 2, 1,\n"
ELEMENTS = "*Element, type=CPS4\n1, 1, 2, 5, 4\n** between\n2, 2, 3,\n 6, 5\n"
STRIP = NODES + ELEMENTS
LEFT, RIGHT, BOTTOM = ([0, 0, 0, 1], 1), ([2, 0, 2, 1], 1), ([0, 0, 2, 0], 2)
PART = f"*Part, name=P\n{STRIP}*Nset, nset=end\n1, 4\n*Elset, elset=first\n1\n*End Part\n"

CORNERS = {
    "triangle": ["00", "10", "01"],
    "quad": ["00", "10", "11", "01"],
    "tetra": ["000", "100", "010", "001"],
    "wedge": ["000", "100", "010", "001", "101", "011"],
    "brick": ["000", "100", "110", "010", "001", "101", "111", "011"],
}
EDGES = {
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "01 12 20 03 13 23",
    "wedge": "01 12 20 34 45 53 03 14 25",
    "brick": "01 12 23 30 45 56 67 74 04 15 26 37",
}


def one_element(kind, shape, count):
    corners = np.array([list(map(float, corner)) for corner in CORNERS[shape]])
    middles = [corners[list(map(int, edge))].mean(axis=0) for edge in EDGES[shape].split()]
    points = [",".join(map(str, point)) for point in [*corners, *middles][:count]]
    row = [1, *range(1, count + 1)]
    nodes = "".join(f"{n},{point}\n" for n, point in enumerate(points, 1))
    lines = ",\n".join(",".join(map(str, row[at : at + 16])) for at in range(0, len(row), 16))
    return f"*NODE\n{nodes}*ELEMENT,TYPE={kind},ELSET=E\n{lines}\n"


@pytest.mark.parametrize(
    ("kinds", "shape", "count", "size"),
    [
        ("CPE3 CPS3T CAX3H DC2D3 DCAX3 S3R STRI3 M3D3 CPEG3", "triangle", 3, 1 / 2),
        ("CPS6M CPE6MH CAX6 DC2D6 STRI65", "triangle", 6, 1 / 2),
        ("CPE4R CAX4 DC2D4 DCC2D4D CGAX4 AC2D4 S4R5 DS4 cps4i", "quad", 4, 1),
        ("CPS8R CAX8RT DCAX8 S8R", "quad", 8, 1),
        ("C3D4 DC3D4", "tetra", 4, 1 / 6),
        ("C3D10M DC3D10E", "tetra", 10, 1 / 6),
        ("C3D15", "wedge", 15, 1 / 2),
        ("C3D8I DC3D8 F3D8 SC8R", "brick", 8, 1),
        ("C3D20R", "brick", 20, 1),
    ],
)
def test_element_families(summary, kinds, shape, count, size):
    for kind in kinds.split():
        assert summary("a.inp", one_element(kind, shape, count))[2] == {"E": pytest.approx(size)}


@pytest.mark.parametrize(
    ("kind", "shape", "planes"),
    [
        ("CPS3", "triangle", "y0 -- x0"),
        ("CPS4", "quad", "y0 x1 y1 x0"),
        ("C3D4", "tetra", "z0 y0 -- x0"),
        ("C3D6", "wedge", "z0 z1 y0 -- x0"),
        ("C3D8", "brick", "z0 z1 y0 x1 y1 x0"),
    ],
)
def test_the_numbers_of_faces(summary, kind, shape, planes):
    deck = one_element(kind, shape, len(CORNERS[shape]))
    deck += "".join(f"*Surface, name={p}\nE, S{n}\n" for n, p in enumerate(planes.split(), 1))
    parts = summary("a.inp", deck)[1]
    assert sorted(parts) == sorted(planes.split())
    for name, (box, _) in parts.items():
        ends = np.reshape(box, (2, -1))
        flat = [f"{'xyz'[a]}{ends[0, a]:g}" for a in np.flatnonzero(ends[0] == ends[1])]
        assert (flat or ["--"]) == [name]


def test_sets_and_surfaces(summary):
    sets = """*Element, type=T2D2, elset=Left
        11, 1, 4
        *Element, type=B21
        12, 3, 6, 1
        *ELSET, ELSET=ends,
        LEFT, 12
        *Nset, nset="the walls",
         generate
        1, 3
        *NSET, NSET="THE WALLS", GENERATE
        4, 4, 1
        5, 999999999999
        *Elset, elset=_S1, internal, generate
        1, 2
        *Surface, type=ELEMENT, name=bottom
        _S1, S1
        *Surface, name=skin
        2,
        *Surface, name=both, combine=INTERSECTION
        bottom, skin
        *Surface, type=NODE, name=right
        3, 1.
        6, 1.
        *Solid Section, elset=_S1, material=Steel
    """
    box, parts, groups = summary("a.inp", (STRIP + sets).replace("\n", "\r\n").encode("utf-16"))
    assert parts.pop("the walls")[0] == box == [0, 0, 2, 1]
    assert parts == {
        "Left": LEFT,
        "ends": (box, 2),
        "bottom": BOTTOM,
        "skin": ([1, 0, 2, 1], 3),
        "both": ([1, 0, 2, 0], 1),
        "right": RIGHT,
    }
    assert groups == {"Steel": 2}


def test_a_node_set_holds_no_half_face_and_no_edge_without_its_middle(summary):
    two_faces = one_element("C3D8", "brick", 8) + "*Nset, nset=n\n1, 2, 3, 4, 5, 6\n"
    assert summary("a.inp", two_faces)[1]["n"][1] == 2
    two_edges = one_element("CPS8", "quad", 8) + "*Nset, nset=n\n1, 2, 5, 3, 4, 7\n"
    assert summary("a.inp", two_edges)[1]["n"][1] == 2
    corners_only = one_element("CPS8", "quad", 8) + "*Nset, nset=n\n1, 2\n"
    assert summary("a.inp", corners_only)[1]["n"][1] == 1


@pytest.mark.parametrize("row", ["1, 1, 2, 3", "1, 1, 3, 2"])
def test_a_line_of_three_nodes(summary, row):
    deck = f"*Node\n1, 0\n2, 1\n3, 2\n*Element, type=DC1D3\n{row}\n"
    assert summary("a.inp", deck)[0] == [0, 2]


def test_instances_are_moved_and_then_turned(summary):
    assembly = """*Assembly, name=A
        *Instance, name=P-1, part=P
        *End Instance
        *Instance, name=P-2, part=p
        3., 0., 0.
        3., 0., 0., 3., 0., 5., 90.
        *End Instance
        *Node
        1, 9, 9, 9
        *Nset, nset=top, instance=P-2
        3, 6
        *Nset, nset=low
        P-1.1, P-1.2, P-1.3
        *Surface, name=side
        P-2.first, S1
        *End Assembly
    """
    box, parts, groups = summary("a.inp", PART + PART.replace("=P", "=Unused") + assembly)
    assert box == [0, 0, 3, 2]
    assert parts == {
        "side": ([3, 0, 3, 1], 1),
        "end": ([0, 0, 3, 1], 2),
        "P-1.end": LEFT,
        "P-2.end": ([2, 0, 3, 0], 1),
        "top": ([2, 2, 3, 2], 1),
        "low": BOTTOM,
    }
    assert groups == {"first": 2, "P-1.first": 1, "P-2.first": 1, "P-1": 2, "P-2": 2}


def test_abbreviations(summary):
    deck = "*Nod, syst=C\n1, 0, 0\n2, 2, 90\n3, 3, 180\n*Elem, ty=CPS3, els=a\n1, 1, 2, 3\n"
    assert summary("a.inp", deck + "*Node Print\n*El File\n")[::2] == ([-3, 0, 0, 2], {"a": 3})


@pytest.mark.parametrize("shift", [1.9999998, 2.0000002])
def test_instances_that_touch_to_single_precision_are_joined(summary, shift):
    instances = f"*Instance, name=A, part=P\n*End Instance\n*Instance, name=B, part=P\n{shift}\n"
    parts = summary("a.inp", PART + instances + "*End Instance\n")[1]
    assert parts == {"end": LEFT, "A.end": LEFT}


def test_a_surface_is_not_joined_by_a_set_of_its_name(summary):
    deck = STRIP + "*Element, type=T2D2, elset=a\n3, 1, 4\n*Surface, name=a\n2, S2\n"
    assert summary("a.inp", deck)[1] == {"a": RIGHT}


def test_a_mesh_within_its_instance(summary):
    deck = f"*Part, name=P\n*End Part\n*Instance, name=I, part=P\n10, 5\n{STRIP}*End Instance\n"
    assert summary("a.inp", deck)[0] == [10, 5, 12, 6]


def test_local_systems(summary):
    assert summary("a.inp", "*System\n1, 1, 0, 1, 2, 0\n" + STRIP)[0] == [0, 1, 1, 3]
    assert summary("a.inp", "*System\n0,0,0, -1,0,0\n0,1,0\n" + STRIP)[0] == [-2, 0, 0, 1]
    assert summary("a.inp", "*System\n1, 1, 0\n*System\n" + STRIP)[0] == [0, 0, 2, 1]
    polar = "*Node, system=C\n1, 0, 0\n2, 2, 90\n3, 3, 180\n*Element, type=CPS3\n1, 1, 2, 3\n"
    assert summary("a.inp", polar)[0] == [-3, 0, 0, 2]
    ball = "*Node, system=S\n1, 0\n2, 1\n3, 2, 90\n4, 3, 0, 90\n*Element, type=C3D4\n1, 1, 2, 3, 4"
    assert summary("a.inp", ball)[0] == [0, 0, 0, 1, 2, 3]


def test_the_nodes_of_a_set_of_elements(summary):
    sets = "*Elset, elset=first\n1\n*Nset, nset=near, elset=first\n"
    assert summary("a.inp", STRIP + sets)[1] == {"near": ([0, 0, 1, 1], 3)}


def test_includes(summary, tmp_path):
    (tmp_path / "Mesh.msh").write_text("*Node, input=nodes.txt\n" + ELEMENTS + "*Nset, nset=a\n1")
    (tmp_path / "nodes.txt").write_text(NODES.removeprefix("*Node\n"))
    deck = "*INCLUDE, INPUT=C:\\work\\mesh.msh\n4\n*Step\n*Include, input=loads.inp\n"
    assert summary("a.inp", deck)[:2] == ([0, 0, 2, 1], {"a": LEFT})


def test_a_beam_that_stands_out_is_named(summary, caplog):
    summary("a.inp", STRIP + "*Element, type=B21\n3, 1, 2\n")
    assert not caplog.text
    summary("a.inp", STRIP + "*Node\n7, 5, 5\n*Element, type=B21\n3, 6, 7\n")
    assert "beams or shells" in caplog.text


@pytest.mark.parametrize(
    ("deck", "cause"),
    [
        (STRIP + "*NGEN\n1, 3\n", r"\*NGEN on line 13.*generated"),
        (STRIP + "*Nco, old set=a\n", r"\*Nco on line 13.*generated"),
        (STRIP + "*Step\n*Model Change, remove\n1\n", "removed"),
        (STRIP + "*El, type=CPS3\n3, 1, 2, 4\n", "could be ELEMENT or ELSET"),
        (STRIP + "*Elements, type=CPS3\n3, 1, 2, 4\n", r"Did you mean \*Element"),
        (STRIP.replace("CPS4", "CPS4, offset=3"), "parameter `offset`"),
        (STRIP.replace("5, 4", "5, 4, 6"), "element 1 does not have 4 nodes"),
        (STRIP + "*Node\n6, 3, 1\n", "node 6 twice"),
        (PART + PART, "already a part 'P'"),
        (STRIP + "*Elcopy, old set=a\n", r"\*Elcopy"),
        (STRIP + "*Include, input=absent.inp\n", "'absent.inp' is not found"),
        (STRIP + "*Include, input=a.inp\n", "includes itself"),
        (STRIP + "*Elset, elset=a\nb\n", "'b' is not defined"),
        (STRIP + ELEMENTS, "element 1 twice"),
        (STRIP.replace("CPS4", "CINPS4"), "type CINPS4"),
        (STRIP.replace("6, 5", "6"), "element 2 does not have 4 nodes"),
        (STRIP.replace("6, 5", "6, 8"), "node 8"),
        (STRIP.replace("2.D0", "<width>"), "'<width>' is not a number"),
        (STRIP.replace("CPS4", "S4").replace("2, 1,\n", "2, 1, 1\n"), "only surfaces.*shells"),
        (NODES + "*Element, type=B31\n1, 1, 5\n", "only lines.*beams"),
        (NODES + "*Element, type=SPRINGA\n1, 1, 5\n", "no cells.*springs"),
        (PART + "*Instance, name=I, part=Q\n*End Instance\n", "no part 'Q'"),
        (PART.removesuffix("*End Part\n"), "has no end"),
    ],
)
def test_refusals(summary, deck, cause):
    with pytest.raises(InputError, match=rf"a\.inp: .*{cause}"):
        summary("a.inp", deck)


def test_a_changed_character_is_read_or_refused(summary):
    deck = PART + "*Instance,name=I,part=P\n1,1\n*End Instance\n*Surface,name=s\nI.first,S1\n"
    random = np.random.default_rng(0)
    read = 0
    for at in range(len(deck)):
        with suppress(InputError):
            summary("a.inp", deck[:at] + random.choice(list('*,\n09-.="a')) + deck[at + 1 :])
            read += 1
    assert 0 < read < len(deck)
