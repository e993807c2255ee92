from contextlib import suppress
from itertools import product
from pathlib import Path

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rpinn.base.errors import InputError
from rpinn.formats.mesh import contents, read
from rpinn.mesh.simplex import measures

ROOT = Path(__file__).parents[2]
PUBLIC = ROOT.parent / "shared/data/meshes"
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=20)

SQUARE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
HALVES = [("triangle", [[0, 1, 2], [0, 3, 2]])]

# As with Mesh.SaveAll, the surface has no group. Curve 1 is in two groups, and curve 2 is inside.
GMSH_41 = """$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
2
1 1 "hot wall"
1 2 "diagonal"
$EndPhysicalNames
$Entities
0 2 1 0
1 0 0 0 1 0 0 2 1 7 0
2 0 0 0 1 1 0 1 2 0
1 0 0 0 1 1 0 0 0
$EndEntities
$Nodes
1 5 10 9000000000
2 1 0 5
10
30
20
40
9000000000
0 0 0
1 1 0
1 0 0
0 1 0
5 5 5
$EndNodes
$Elements
3 4 1 4
1 1 1 1
1 20 10
1 2 1 1
2 10 30
2 1 2 2
3 10 20 30
4 10 40 30
$EndElements
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("meshes")


def read_mesh(path):
    return read.read_mesh(path).mesh


def write(path, points, cells, options=None, **data):
    meshio.write(path, meshio.Mesh(np.array(points, float), cells, **data), **options or {})
    return path


def sizes(mesh):
    return {name: measures(mesh.vertices[facets]).sum() for name, facets in mesh.parts.items()}


def surface(mesh):
    return measures(mesh.vertices[mesh.boundary[0]]).sum()


FORMATS = [
    ("a.msh", {"file_format": "gmsh22", "binary": False}),
    ("a.msh", {"file_format": "gmsh22", "binary": True}),
    ("a.msh", {"file_format": "gmsh", "binary": True}),
    ("a.msh", {"file_format": "ansys"}),
    *((f"a.{ending}", {}) for ending in ("vtu", "VTK", "xdmf", "stl", "off", "mesh", "med")),
]


@pytest.mark.parametrize(("name", "options"), FORMATS)
def test_formats_whole_and_cut_short(folder, capfd, name, options):
    path = write(folder / name, SQUARE, HALVES, options)
    capfd.readouterr()
    mesh = read_mesh(path)
    assert mesh.vertices.shape == (4, 2)
    assert (mesh.volumes.sum(), surface(mesh)) == pytest.approx((1, 4))
    content = path.read_bytes()
    for length in np.linspace(0, 0.8 * len(content), 8, dtype=int):
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match=name):
            read_mesh(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_gmsh_groups(folder, ending):
    (folder / "a.msh").write_text(GMSH_41, newline=ending)
    mesh = read_mesh(folder / "a.msh")
    assert mesh.vertices.tolist() == [[0, 0], [1, 1], [1, 0], [0, 1]]
    assert {k: v.tolist() for k, v in mesh.parts.items()} == {"hot wall": [[0, 2]], "7": [[0, 2]]}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("4 10 40 30", "4 10 41 30", "node 41"),
        ("2 1 2 2", "2 1 2 1", r"\$Elements"),
        ("1 1 0\n1 0 0", "1 1 0\n1,0 0 0", r"\$Nodes"),
        ("1 1 0\n1 0 0", "1 1 0\nnan 0 0", "not finite"),
        ("4.1 0 8", "4 0 8", "version 4.1 or 2.2"),
    ],
)
def test_damaged_gmsh(folder, old, new, cause):
    (folder / "a.msh").write_text(GMSH_41.replace(old, new))
    with pytest.raises(InputError, match=cause):
        read_mesh(folder / "a.msh")


@settings(seeded, max_examples=150)
@given(st.sampled_from(FORMATS[:3]), st.floats(0, 0.999), st.integers(0, 255))
def test_a_changed_byte_is_read_or_refused(folder, kind, position, byte):
    tags = {"gmsh:physical": [[1, 1]], "gmsh:geometrical": [[1, 1]]}
    path = write(folder / kind[0], SQUARE, HALVES, kind[1], cell_data=tags)
    content = bytearray(path.read_bytes())
    content[int(position * len(content))] = byte
    path.write_bytes(content)
    with suppress(InputError):
        read_mesh(path)


def test_groups_in_other_formats(folder):
    cells = [("line", [[1, 0], [0, 2]]), *HALVES]
    tagged = write(folder / "a.vtu", SQUARE, cells, cell_data={"marker": [[3, 4], [1, 1]]})
    assert sizes(read_mesh(tagged)) == {"3": 1}
    sets = {"cell_sets": {"base": [[0], []]}, "point_sets": {"bend": np.array([1, 2, 3])}}
    assert sizes(read_mesh(write(folder / "a.inp", SQUARE, cells, **sets))) == {
        "base": 1,
        "bend": 2,
    }


@pytest.mark.parametrize("options", [options for _, options in FORMATS[:2]])
def test_groups_of_cells_follow_the_splitting(folder, options):
    """A triangle, a square and a dart, which is split later than the square."""
    points = [*SQUARE, [2, 0, 0], [3, 2, 0], [1.5, 0.75, 0], [-1, 0, 0]]
    cells = [("triangle", [[7, 0, 3]]), ("quad", [[4, 5, 2, 6], [0, 1, 2, 3], [3, 2, 1, 0]])]
    tags = dict.fromkeys(["gmsh:physical", "gmsh:geometrical"], ([1], [1, 2, 3]))
    tags = {key: list(value) for key, value in tags.items()}
    names = {"steel": [1, 2], "wool": [2, 2]}
    mesh = read_mesh(
        write(folder / "a.msh", points, cells, options, cell_data=tags, field_data=names)
    )
    areas = {name: mesh.volumes[cells].sum() for name, cells in mesh.groups.items()}
    assert areas == pytest.approx({"steel": 0.5 + 1.375, "wool": 1, "3": 1})


def test_interval_with_named_ends(folder):
    cells = [("vertex", [[2]]), ("line3", [[0, 2, 1]])]
    tags = {"gmsh:physical": [[1], [1]], "gmsh:geometrical": [[1], [1]]}
    names = {"end": [1, 0], "rod": [1, 1]}
    points = [[0, 0, 0], [1, 0, 0], [2, 0, 0]]
    path = write(folder / "a.msh", points, cells, FORMATS[1][1], cell_data=tags, field_data=names)
    mesh = read_mesh(path)
    assert list(mesh.parts) == ["end"]
    assert mesh.vertices[mesh.parts["end"]].tolist() == [[[2]]]


@pytest.mark.parametrize(
    ("points", "cells", "area"),
    [
        ([[0, 0, 0], [2, 1, 0], [0, 2, 0], [1, 1, 0]], [("quad", [[0, 1, 2, 3]])], 1),
        (SQUARE, [("quad", [[0, 1, 2, 2], [0, 0, 2, 3]])], 1),
        ([*SQUARE, [-1, 0.5, 0]], [("polygon", [[0, 1, 2, 3, 4]])], 1.5),
        (SQUARE, [("triangle", [[0, 1, 2], [2, 1, 0], [0, 2, 3]])], 1),
        ([*SQUARE, [1, 1 + 1e-14, 0]], [("triangle", [[0, 1, 2], [0, 4, 3]])], 1),
        (np.array(SQUARE) + np.array([5e6, 5e6, 7]), HALVES, 1),
    ],
    ids=["dart", "collapsed", "pentagon", "repeated", "nearly equal nodes", "far away"],
)
def test_awkward_cells(folder, points, cells, area):
    mesh = read_mesh(write(folder / "a.vtu", points, cells))
    assert mesh.volumes.sum() == pytest.approx(area)
    assert len(mesh.boundary[0]) == len(mesh.vertices)


@seeded
@given(st.integers(0, 1000), st.sampled_from([0, 0.3]))
def test_mixed_solids_are_split_conformingly(folder, seed, warp):
    """A 2 x 2 x 2 block of hexahedra, wedges and pyramids, with its nodes in any order."""
    random = np.random.default_rng(seed)
    points = np.array(list(product(range(3), repeat=3)), float)
    points += (points == 1) * random.uniform(-warp, warp, points.shape)
    cubes = [9 * i + 3 * j + k for i, j, k in product(range(2), repeat=3)]
    cubes = np.add.outer(cubes, [0, 9, 12, 3, 1, 10, 13, 4])
    faces = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
    points = np.vstack([points, points[cubes[2]].mean(axis=0)])
    cells = {
        "wedge": cubes[:2, [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]].reshape(-1, 6),
        "pyramid": np.insert(cubes[2, faces], 4, 27, axis=1),
        "hexahedron": cubes[3:],
        "quad": cubes[4:, faces[3]],
    }
    order = random.permutation(len(points))
    blocks = [(shape, np.argsort(order)[corners]) for shape, corners in cells.items()]
    tags = {"marker": [np.full(len(corners), 5) for corners in cells.values()]}
    mesh = read_mesh(write(folder / "a.xdmf", points[order], blocks, cell_data=tags))
    assert (mesh.volumes.sum(), surface(mesh)) == pytest.approx((8, 24))
    assert sizes(mesh) == pytest.approx({"5": 4})


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        ([*SQUARE[:3], [0, 1, 1]], HALVES, "does not lie flat"),
        (SQUARE, [("line", [[0, 1], [1, 2]])], "Physical Surface"),
        (SQUARE, [("vertex", [[0]])], "no cells"),
        (SQUARE, [("triangle", [[0, 1, 7]])], "does not list"),
        ([*SQUARE[:3], [2, 2, 0]], HALVES, r"near \(1, 1\) is degenerate"),
        (SQUARE, [("tetra", [[0, 1, 2, 3]])], "no volume"),
        (SQUARE, [("quad", [[0, 1, 3, 2]])], "twisted"),
        (SQUARE, [("triangle", [[0, 1, 2], [0, 1, 3]])], "folded"),
        ([*SQUARE, [0.5, 0.5, 0]], [("triangle", [[0, 1, 2], [0, 4, 3], [4, 2, 3]])], "to face"),
    ],
)
def test_refusals(folder, points, cells, cause):
    with pytest.raises(InputError, match=rf"a\.xdmf: .*{cause}"):
        read_mesh(write(folder / "a.xdmf", points, cells))


@pytest.mark.parametrize(
    "name",
    "inp stl binary.stl obj off ply su2 xml vol dat avs xdmf vtu mesh bdf ele f3grid".split(),  # noqa: SIM905
)
def test_too_many_cells_are_refused_before_they_are_parsed(tmp_path, monkeypatch, name):
    points, path = np.vstack([np.zeros(3), np.eye(3), np.ones(3)]), tmp_path / f"a.{name}"
    is_solid = name in ("ele", "f3grid", "xml", "su2")
    cells = {"tetra": [[0, 1, 2, 3], [1, 2, 3, 4]]} if is_solid else {"triangle": [[0, 1, 2]] * 2}
    meshio.write(path, meshio.Mesh(points, cells), **({"binary": True} if "." in name else {}))
    monkeypatch.setattr(contents, "MAX_CELLS", 1)
    for parsing in ("others._read", "vtk.subprocess", "nastran._entries", "decks.np", "su2._rows"):
        monkeypatch.setattr(f"rpinn.formats.mesh.{parsing}", None)
    with pytest.raises(InputError, match="over 1 cells"):
        read_mesh(path)


def test_geometry_file_and_limits(folder, monkeypatch):
    (folder / "a.geo").write_text("Point(1) = {0, 0, 0};")
    with pytest.raises(InputError, match="Mesh the geometry"):
        read_mesh(folder / "a.geo")
    monkeypatch.setattr(contents, "MAX_CELLS", 1)
    with pytest.raises(InputError, match="coarser"):
        read_mesh(write(folder / "a.vtu", SQUARE, HALVES))


@pytest.mark.parametrize(
    ("name", "area", "lengths"),
    [
        ("annulus", 0.75 * np.pi, {"inner": np.pi, "outer": 2 * np.pi}),
        ("l_shape", 3, {"notch": 2, "outer": 6}),
        ("four_holes", 1 - 0.04 * np.pi, {"square": 4, "circles": 0.8 * np.pi}),
        (
            "plate",
            0.006 - np.pi * 0.012**2,
            {"left": 0.06, "right": 0.06, "top": 0.1, "bottom": 0.1, "hole": 0.024 * np.pi},
        ),
    ],
)
def test_meshes_of_the_examples(name, area, lengths):
    mesh = read_mesh(ROOT / f"config/problems/meshes/{name}.msh")
    assert mesh.volumes.sum() == pytest.approx(area, rel=1e-3)
    assert sizes(mesh) == pytest.approx(lengths, rel=1e-3)


@pytest.mark.skipif(not PUBLIC.exists(), reason="the folder of public data is absent")
@pytest.mark.parametrize(
    ("name", "shape", "parts"),
    [
        ("square", (184, 3), {"left", "right", "top"}),
        ("annulus", (98, 3), {"exter", "inter"}),
        ("cylinder_stokes", (293, 3), set()),
        ("quadratic_tri", (119, 3), set()),
        ("box", (1105, 4), {"front", "back", "top"}),
    ],
)
def test_real_gmsh_files(name, shape, parts):
    mesh = read_mesh(PUBLIC / f"{name}.msh")
    assert (mesh.cells.shape, set(mesh.parts)) == (shape, parts)
