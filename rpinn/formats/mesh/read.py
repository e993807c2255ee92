"""A mesh file of any format as a conforming simplex mesh with named parts, and its curved cells."""

import logging
import re
from collections import Counter
from pathlib import Path

import numpy as np

from rpinn.base.errors import InputError
from rpinn.formats.mesh.abaqus import read_abaqus
from rpinn.formats.mesh.assemble import MeshFile, assemble
from rpinn.formats.mesh.contents import MeshError, limit_cells, reading, repeated
from rpinn.formats.mesh.exodus import read_exodus
from rpinn.formats.mesh.gmsh import read_gmsh
from rpinn.formats.mesh.medit import read_binary_medit, read_freefem, read_medit
from rpinn.formats.mesh.nastran import read_nastran
from rpinn.formats.mesh.others import read_with_meshio
from rpinn.formats.mesh.su2 import read_su2
from rpinn.formats.mesh.vtk import read_vtk
from rpinn.formats.text import read_bytes

# The file's ending, a sign in its content where formats share the ending, and the reader.
# What fits none is left to meshio: ANSYS's .msh, Tecplot's .dat, and AVS's .inp with five counts.
_FORMATS = [
    (".*", rb"(?s)\A(.{,10000}?\$MeshFormat|\$NOD)", read_gmsh),
    ("msh", rb"\A(\xef\xbb\xbf)?\s*\d+[ \t]+\d+[ \t]+\d+[ \t\r]*\n", read_freefem),
    ("inp", rb"\A(?!(\s*#.*\n)*+\s*(\d+[ \t]+){4}\d+\s*\n)", read_abaqus),
    ("dat", rb"(?im)^[ \t]*(GRID\*?[ \t,]+\d|BEGIN +BULK|INCLUDE )", read_nastran),
    ("bdf|nas|fem", b"", read_nastran),
    ("vt[kupsri]", b"", read_vtk),
    ("e|exo|ex2|exii|g|gen", b"", read_exodus),
    ("mesh", b"", read_medit),
    ("meshb", b"", read_binary_medit),
    ("su2", b"", read_su2),
]
# What a file has before its number of cells, so that too large a mesh is refused at once.
_COUNTS = {
    "msh": rb"\$Elements\s+(?:\d+[ \t]+)?",
    "msh|avs|inp": rb"\A(?:\s*#.*\n)*+\s*\d+[ \t]+",
    "mesh": rb"(?:Triangles|Quadrilaterals|Tetrahedra|Hexahedra)\s+",
    "vtk": rb"\n(?:CELL_TYPES|POLYGONS) +",
    "vtu|vtp|xdmf|xmf": rb'NumberOf(?:Cells|Polys|Elements)="\s*',
    "ply": rb"element face\s+",
    "off": rb"\AOFF(?:\s*#.*\n)*+\s*\d+\s+",
    "su2": rb"\nNELEM\s*=\s*",
    "xml": rb'<cells size="',
    "vol": rb"\n(?:volume|surface)elements\w*\s+",
    "dat|tec": rb"\nZONE[^#]{,300}?\bE(?:LEMENTS)?\s*=\s*",
    "ele": rb"\A(?:\s*#.*\n)*+\s*",
}
# What it has once for each cell, where it gives no number.
_MARKS = {"stl": b"endfacet", "obj": b"\nf ", "f3grid": b"\nZ "}
# Sections of which a reader would take only one.
_SINGLE = {
    read_gmsh: rb"\n(\$(?:Entities|Nodes|Elements))\s",
    read_vtk: rb"\n(DATASET|POINTS|CELLS|LINES|POLYGONS|TRIANGLE_STRIPS) ",
    read_with_meshio: rb"(?i)\n[ \t]*(Begin Nodes|\$COOR|ZONE)\b",  # Kratos, PERMAS and Tecplot
}

log = logging.getLogger(__name__)


def read_mesh(path: Path) -> MeshFile:
    """Return the cells of the highest dimension in the file, with their groups and parts."""
    content, ending = read_bytes(path), path.suffix[1:].lower()
    if not content or content.isspace():
        raise InputError(f"{path}: the file is empty. Export the mesh again.")
    fits = (r for e, sign, r in _FORMATS if re.fullmatch(e, ending) and re.search(sign, content))
    reader = next(fits, read_with_meshio)
    try:
        limit_cells(_declared_cells(ending, content))
        sections = re.findall(_SINGLE[reader], b"\n" + content) if reader in _SINGLE else []
        for name, count in Counter(map(bytes.upper, sections)).items():
            if count > 1:
                raise repeated(f"`{name.decode()}`")
        with reading("the file"):
            contents = reader(path, content)
        mesh_file = assemble(contents)
    except MeshError as error:
        raise InputError(f"{path}: {error}") from None
    is_in_domain, d = np.zeros(len(contents.points), bool), contents.dimension
    for block in contents.joined(d):
        is_in_domain[block.corners] = True
    if not all(is_in_domain[b.corners].all() for k in range(1, d) for b in contents.joined(k)):
        log.warning(
            "%s: some lines or surfaces, such as beams or shells, do not lie on the cells of the "
            "highest dimension, and are left out. If they belong to the domain, mesh them alike.",
            path,
        )
    return mesh_file


def _declared_cells(ending: str, content: bytes) -> int:
    """Return the number of cells that a file shows without being parsed, or else 0."""
    triangles = int.from_bytes(content[80:84], "little")
    if ending == "stl" and len(content) == 84 + 50 * triangles:  # the binary form
        return triangles
    if ending in _MARKS:
        return content.count(_MARKS[ending])
    signs = (sign for endings, sign in _COUNTS.items() if re.fullmatch(endings, ending))
    return sum(int(n) for sign in signs for n in re.findall(sign + rb"(\d{1,12})", content))
