"""A mesh file of any format as a conforming simplex mesh with named parts, and its curved cells."""

import logging
import re
from pathlib import Path

import numpy as np

from rpinn.base.errors import InputError
from rpinn.formats.mesh.abaqus import read_abaqus
from rpinn.formats.mesh.assemble import MeshFile, assemble
from rpinn.formats.mesh.contents import MAX_BYTES, Contents, MeshError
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

log = logging.getLogger(__name__)


def read_mesh(path: Path) -> MeshFile:
    """Return the cells of the highest dimension in the file, with their groups and parts."""
    content = read_bytes(path, MAX_BYTES)
    if not content or content.isspace():
        raise InputError(f"{path}: the file is empty. Export the mesh again.")
    readers = (
        reader
        for ending, sign, reader in _FORMATS
        if re.fullmatch(ending, path.suffix[1:].lower()) and re.search(sign, content)
    )
    try:
        contents = next(readers, read_with_meshio)(path, content)
        mesh_file = assemble(contents)
    except MeshError as error:
        raise InputError(f"{path}: {error}") from None
    if _has_loose_cells(contents):
        log.warning(
            "%s: some lines or surfaces, such as beams or shells, do not lie on the cells of the "
            "highest dimension, and are left out. If they belong to the domain, mesh them alike.",
            path,
        )
    return mesh_file


def _has_loose_cells(contents: Contents) -> bool:
    d = contents.dimension
    lower = [block.corners.ravel() for block in contents.blocks if 0 < block.dimension < d]
    solid = [block.corners.ravel() for block in contents.blocks if block.dimension == d]
    return bool(lower) and not np.isin(np.concatenate(lower), np.concatenate(solid)).all()
