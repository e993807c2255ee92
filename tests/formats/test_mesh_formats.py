"""One mesh in each format: a square of area 1, a triangle of area 1/2, and the left edge."""

import io
import struct

import h5py
import numpy as np
import pytest
import pyvista
from scipy.io import netcdf_file

from rpinn.base.errors import InputError
from rpinn.formats.mesh import contents

POINTS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0]], float)
BOX, LEFT = [0, 0, 2, 1], ([0, 0, 0, 1], 1)
NUMBERED = BOX, {"7": LEFT}, {"1": 1, "2": 0.5}

GMSH = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
1
1 8 "unused"
$EndPhysicalNames
$ParametricNodes
5
1 0 0 0 0 1
2 1 0 0 1 1 0.5
3 1 1 0 2 1 0.5 0.5
4 0 1 0 3 1
5 2 0 0 0 2
$EndParametricNodes
$Elements
3
1 1 2 7 1 1 4
2 3 2 1 1 1 2 3 4
3 2 3 2 1 1 2 5 3
$EndElements
"""
MEDIT = """MeshVersionFormatted 2
Dimension
2
# Vertices follow
Vertices 8
0 0 0  1 0 0  1 1 0  0 1 0  2E0 0 0  1.5 0 0  1.5 .5 0  1 .5 0
Corners 1 1
EdgesP2 1 1 4 1 7
Quadrilaterals 1 1 2 3 4 1
TrianglesP2 1 2 5 3 6 7 8 2
Tetrahedra 0
End
"""
FREEFEM = "5 3 1\n0 0 7\n1 0 0\n1 1 0\n0 1 7\n2 0 0\n1 2 3 1\n1 3 4 1\n2 5 3 2\n1 4 7\n"
NASTRAN = """$ Without BEGIN BULK, as Gmsh writes it
GRID    1       0       0.00E+000.00E+000.00E+00
GRID,2,,1.,0.
GRID*   3                               10.-1           .1+1            *G3
*G3     0.
GRID\t4\t\t0.\t1.
GRID          50              2.
CBAR    1       7       1       4       0.      0.      0.
CQUAD8  2       1       1       2       3       4                       +E2
+E2                     .1      .1
ctria3,3,2,2,50,3
PSHELL  1       1       .1
ENDDATA
"""
SU2 = """% a = b
NDIME= 2
NPOIN= 5 5
0 0 0
1 0 1
1 1
0 1 3
2 0 4
NELEM=2
9\t0 1 2 3 0
5 1 4 2
NMARK= 1
MARKER_TAG= in let
MARKER_ELEMS= 1
3 0 3
"""
LEGACY = """# vtk DataFile Version 2.0
title
ASCII
DATASET POLYDATA
POINTS 5 float
0 0 0 1 0 0 1 1 0 0 1 0 2 0 0
LINES 1 3
2 0 3
POLYGONS 1 4
3 1 4 2
TRIANGLE_STRIPS 1 5
4 0 1 3 2
CELL_DATA 3
SCALARS pressure float
LOOKUP_TABLE default
0.1 0.2 0.3
SCALARS marker int
LOOKUP_TABLE default
7 2 1
"""
# Sorted, so that a continuation is found by its marker; and with a property that is left blank.
SORTED = "*G3     0.\n" + NASTRAN.replace("*G3     0.\n", "").replace("ctria3,3,2,", "ctria3,2,,")
SORTED = SORTED.replace("CQUAD8  2", "CQUAD8  3")
TEXTS = {
    "g.msh": GMSH,
    "a.dat": SORTED,
    "a.mesh": MEDIT,
    "f.msh": FREEFEM,
    "a.bdf": NASTRAN,
    "a.vtk": LEGACY,
}


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("name", TEXTS)
def test_numbered_groups(summary, name, ending):
    assert summary(name, TEXTS[name].replace("\n", ending)) == NUMBERED


def test_su2_markers(summary):
    assert summary("a.su2", SU2) == (BOX, {"in let": LEFT}, {})


def test_freefem_in_space(summary):
    text = "4 1 1\n0 0 0 0\n1 0 0 0\n0 1 0 0\n0 0 6 0\n1 2 3 4 0\n1 2 3 5\n"
    assert summary("a.msh", text) == ([0, 0, 0, 1, 1, 6], {"5": ([0, 0, 0, 1, 1, 0], 0.5)}, {})


def test_zero_is_a_region_beside_others(summary):
    assert summary("a.msh", FREEFEM.replace("2 5 3 2", "2 5 3 0"))[2] == {"0": 0.5, "1": 1}


def test_names_lost_by_save_all(summary, caplog):
    summary("a.msh", GMSH)
    assert not caplog.text
    lost = (
        GMSH.replace("2 7 1", "2 0 1")
        .replace("3 2 1 1 1", "3 2 0 1 1")
        .replace("3 2 1 1 2", "3 0 1 1 2")
    )
    assert summary("a.msh", lost) == (BOX, {}, {})
    assert "Mesh.SaveAll" in caplog.text


@pytest.mark.parametrize(("version", "order"), [(1, "<"), (2, ">"), (3, "<"), (4, "<")])
def test_binary_medit(summary, version, order):
    real, pointer, whole = "fddd"[version - 1], "iiqq"[version - 1], "iiiq"[version - 1]
    sections = [
        (3, "i", [2]),
        (4, whole + (2 * real + whole) * 5, [5, *(v for x, y, _ in POINTS for v in (x, y, 0))]),
        (25, 5 * whole, [1, 1, 4, 1, 7]),
        (7, 6 * whole, [1, 1, 2, 3, 4, 1]),
        (6, 5 * whole, [1, 2, 5, 3, 2]),
        (54, "", []),
    ]
    content = struct.pack(order + "ii", 1, version)
    for code, layout, values in sections:
        layout = f"{order}i{pointer}{layout}"
        content += struct.pack(layout, code, len(content) + struct.calcsize(layout), *values)
    assert summary("a.meshb", content) == NUMBERED


def grid():
    cells = [2, 0, 3, 4, 0, 1, 3, 2, 3, 1, 4, 2]
    return pyvista.UnstructuredGrid(cells, [3, 8, 5], POINTS)  # a line, a pixel and a triangle


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.vtu", {"compression": kind}) for kind in ("lz4", "lzma", "zlib")] + [("a.vtk", {})],
)
def test_vtk_as_vtk_writes_it(summary, tmp_path, name, options):
    data = grid()
    data.cell_data["marker"] = [7, 1, 2]
    data.cell_data["vtkOriginalCellIds"] = [0, 1, 2]
    data.save(tmp_path / name, **options)
    assert summary(name) == NUMBERED


def test_medit_in_its_old_spelling_and_with_a_section_repeated(summary):
    cube = "".join(f"{x} {y} {z} 0 " for z in (0, 1, 2) for x, y, _ in POINTS[:4])
    cells = "Hexaedra 1 1 2 3 4 5 6 7 8 1 Hexaedra 1 5 6 7 8 9 10 11 12 2"
    assert summary("a.mesh", f"Dimension 3 Vertices 12 {cube} {cells}")[2] == {"1": 1, "2": 1}


def test_a_file_that_crashes_vtk_is_refused(summary, capfd):
    content = LEGACY[: LEGACY.index("LINES")].replace("POLYDATA", "UNSTRUCTURED_GRID")
    # VTK reads past its buffer here, and either crashes or finds nothing.
    with pytest.raises(InputError, match=r"VTK cannot read|has no cells"):
        summary("a.vtk", content + "CELLS 1 4\n9000000 0 1 2\nCELL_TYPES 1\n5\n")
    assert capfd.readouterr() == ("", "")


def test_a_type_of_cell_that_is_not_read_is_named(summary, tmp_path):
    pyvista.UnstructuredGrid([3, 0, 1, 2], [76], POINTS).save(tmp_path / "a.vtu")
    with pytest.raises(InputError, match=r"a\.vtu: .* cells of the type bezier_triangle"):
        summary("a.vtu")


def test_several_arrays_keep_their_names(summary, tmp_path):
    data = grid()
    data.cell_data.update({"side": np.array([7, 0, 0]), "material": np.array([0.0, 1, 2])})
    data.save(tmp_path / "a.vtu")
    assert summary("a.vtu") == (BOX, {"side_7": LEFT}, {"material_1": 1, "material_2": 0.5})


def test_a_structured_grid(summary, tmp_path):
    data = pyvista.ImageData(dimensions=(3, 2, 2), spacing=(0.1, 1, 1), origin=(5, 0, 0))
    data.cell_data["layer"] = [1, 2]
    data.save(tmp_path / "a.vti")
    assert summary("a.vti") == ([5, 0, 0, 5.2, 1, 1], {}, {"1": 0.1, "2": 0.1})


def exodus(arrays, types, hdf5):
    buffer = io.BytesIO()
    if hdf5:
        with h5py.File(buffer, "w") as file:
            for name, array in arrays.items():
                file[name] = array
                file[name].attrs["elem_type"] = np.bytes_(types.get(name, "-"))
        return buffer.getvalue()
    with netcdf_file(buffer, "w") as file:
        for name, array in arrays.items():
            array = np.array(array)
            array = array.astype("i4") if array.dtype.kind == "i" else array
            axes = [f"{name}_{axis}" for axis in range(array.ndim)]
            for axis, length in zip(axes, array.shape, strict=True):
                file.createDimension(axis, length)
            file.createVariable(name, array.dtype, axes)[:] = array
            file.variables[name].elem_type = types.get(name, "-")
        file.flush()
        return buffer.getvalue()


@pytest.mark.parametrize("hdf5", [False, True])
@pytest.mark.parametrize(
    ("axes", "quad", "sides"), [(2, "QUAD4", [4, 1]), (3, "SHELL4", [6, 3]), (3, "quad", [4, 1])]
)
def test_exodus(summary, hdf5, axes, quad, sides):
    arrays = {
        "coord": POINTS.T[:axes],
        "connect1": [[1, 2, 3, 4]],
        "connect2": [[2, 5, 3]],
        "eb_prop1": [10, 20],
        "eb_names": np.array([b"steel", b""]).view("S1").reshape(2, -1),
        "elem_ss1": [1],
        "side_ss1": sides[:1],
        "elem_ss2": [2],
        "side_ss2": sides[1:],
        "ss_prop1": [0, 4],
        "node_ns1": [3, 4],
    }
    content = exodus(arrays, {"connect1": quad, "connect2": "TRI3"}, hdf5)
    parts = {"0": LEFT, "4": ([1, 0, 2, 0], 1), "1": ([0, 1, 1, 1], 1)}
    assert summary("a.exo", content) == (BOX, parts, {"steel": 1, "20": 0.5})
    with pytest.raises(InputError, match="cut short"):
        summary("a.exo", content[:-20])


def test_an_exodus_side_set_is_not_joined_by_a_block_of_its_number(summary):
    arrays = {"coord": POINTS.T[:2], "connect1": [[1, 2, 3, 4]], "connect2": [[2, 3]]}
    arrays |= {"elem_ss1": [1], "side_ss1": [4], "ss_prop1": [2]}
    content = exodus(arrays, {"connect1": "QUAD4", "connect2": "BAR2"}, False)
    assert summary("a.exo", content)[1] == {"2": LEFT}


TECPLOT = "ZONE N=3, E=1, F=FEPOINT, ET=TRIANGLE\n0 0\n1 0\n0 1\n1 2 3\n"


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.bdf", NASTRAN.replace("GRID,2,,", "GRID,2,5,"), "local coordinate system 5"),
        ("a.bdf", NASTRAN.replace("ctria3", "ctriax6"), "CTRIAX6"),
        ("a.bdf", NASTRAN.replace("*G3     0.\n", ""), "`GRID 3 .*lacks a number"),
        ("a.bdf", "INCLUDE 'nodes.dat'\n" + NASTRAN, "'nodes.dat' is not found"),
        ("a.mesh", MEDIT.replace("Corners", "EdgesP2Ordering"), "EdgesP2Ordering"),
        ("a.bdf", "BEGIN BULK\nBegin Bulk Super=1\n" + NASTRAN, "superelement.*Super=1`"),
        ("a.bdf", NASTRAN.replace("PSHELL", "CIFQUAD"), "CIFQUAD"),
        ("a.bdf", NASTRAN.replace("GRID,2,", "GRID,1,"), "node 1 twice"),
        ("a.bdf", NASTRAN.replace("ctria3,3", "ctria3,2"), "element 2 twice"),
        ("a.bdf", NASTRAN + NASTRAN, "GRID entry .* below ENDDATA"),
        ("a.bdf", NASTRAN.replace("*G3     0.", "*G9     0."), r"`\*G9` belongs to no entry"),
        ("a.bdf", "*G3     1.\n" + NASTRAN, r"`\*G3` belongs to no entry, or to several"),
        ("a.mesh", MEDIT.replace("Quadrilaterals", "quadrangles"), "`quadrangles`"),
        ("a.mesh", MEDIT + MEDIT, "`Vertices` twice"),
        ("a.mesh", MEDIT.replace("Dimension\n2", "Dimension 3"), "Vertices section"),
        ("a.msh", GMSH + GMSH, r"\$ELEMENTS` twice"),
        ("a.msh", GMSH.replace("4 0 1 0 3", "3 0 1 0 3"), "node 3 twice"),
        ("a.su2", SU2 + SU2, "NPOIN twice"),
        ("a.su2", SU2.replace("0 1 3\n", "0 1 2\n"), "node 3 under NPOIN"),
        ("a.su2", SU2.replace("NMARK", "NELEMS= 1\n5 0 1 2\nNMARK"), "`NELEMS`"),
        ("a.vtk", LEGACY.replace("LINES 1 3\n2 0 3", "POLYGONS 1 4\n3 0 1 2"), "POLYGONS` twice"),
        ("a.dat", 'VARIABLES = "X", "Y"\n' + 2 * TECPLOT, "`ZONE` twice"),
        ("a.mdpa", "Begin Nodes\n2 0 0 0\n1 1 0 0\nEnd Nodes\n", "not numbered 1, 2, 3"),
        ("a.inp", "3 1 0 0 0\n1 0 0 0\n2 1 0 0\n2 0 1 0\n1 0 tri 1 2 2\n", "node 2 twice"),
        ("a.post", "$COOR CYL\n1 1 30 0\n", r"`\$COOR CYL`"),
        ("a.mesh", "MFEM mesh v1.0\n", "MFEM's format"),
        ("a.msh", FREEFEM[:-3], "FreeFEM"),
        ("a.msh", "$NOD\n", "format 1"),
        ("a.su2", "NZONE= 2\n" + SU2, "several zones"),
        ("a.su2", SU2[: SU2.index("MARKER_ELEMS")], "cut short"),
        ("a.vtk", LEGACY[:-4], "VTK cannot read"),
        # These are refused on their counts, before the cells that they lack are looked for.
        ("a.mesh", MEDIT.replace("Tetrahedra 0", "Tetrahedra 2100000"), "coarser"),
        ("a.vtk", LEGACY.replace("POLYGONS 1", "POLYGONS 2100000"), "coarser"),
        ("a.vtu", '<VTKFile><Piece NumberOfCells="2100000">', "coarser"),
        ("a.msh", GMSH.replace("Elements\n3", "Elements\n2100000"), "coarser"),
        ("a.inp", "*Element, type=CPS3\n" + "1,1,2,3\n" * 2_100_000, "coarser"),
        ("a.ply", "ply\nelement face 2100000\n", "coarser"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(summary, name, text, cause):
    with pytest.raises(InputError, match=rf"{name}: .*{cause}"):
        summary(name, text)


def test_the_size_counts_pieces_but_not_copies(summary, monkeypatch):
    """The square is listed for two groups, and gives two triangles beside the third."""
    twice = GMSH.replace("Elements\n3", "Elements\n4").replace(
        "3 2 3 2", "4 3 2 5 1 1 2 3 4\n3 2 3 2"
    )
    twice = twice.replace("Elements\n4\n1 1 2 7 1 1 4", "Elements\n3")
    monkeypatch.setattr(contents, "MAX_CELLS", 3)
    assert summary("a.msh", twice)[2] == {"1": 1, "5": 1, "2": 0.5}
    more = twice.replace("3 2 3 2 1 1 2 5 3", "3 3 2 2 1 2 5 3 1")
    with pytest.raises(InputError, match="over 3 cells"):
        summary("a.msh", more)
