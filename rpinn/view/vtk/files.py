"""VTK files, which need neither pyvista nor OpenGL.

VTK's axes are the first three coordinates, time included. A mesh of three coordinates and time
is written as its section at the last instant.
"""

import zlib
from base64 import b64encode
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.files import write_text
from rpinn.mesh.simplex import Mesh, signed_volumes
from rpinn.problem.geometry.domain import TIME
from rpinn.view.vtk.slices import section

_CELL_TYPES = {1: 1, 2: 3, 3: 5, 4: 10}  # VTK's numbers, by the number of corners
_FILE = """<?xml version="1.0"?>
<VTKFile type="{0}" version="0.1" byte_order="LittleEndian" compressor="vtkZLibDataCompressor">
<{0}>\n{1}\n</{0}>
</VTKFile>
"""

Arrays = Mapping[str, Any]
_NONE: Arrays = {}


def write_mesh(
    path: Path, mesh: Mesh, points: Arrays = _NONE, cells: Arrays = _NONE, facts: Arrays = _NONE
) -> None:
    """Write a .vtu file with arrays on its points and its cells, and with single numbers."""
    if not len(mesh.cells):  # as where space has too many coordinates for a mesh
        mesh, points, cells = Mesh(np.empty((0, 3)), np.empty((0, 1), np.int64)), {}, {}
    if mesh.dimension > 3:
        mesh, parents, at_cut = section(mesh, 3, end := mesh.vertices[:, 3].max())
        points = {name: at_cut(array) for name, array in points.items()}
        points[TIME] = np.full(len(mesh.vertices), end)
        cells = {name: array[parents] for name, array in cells.items()}
    if mesh.labels is not None:
        cells = {**cells, "material": mesh.labels.astype(np.int32)}
    parts = [
        _element("FieldData", {name: np.array([x]) for name, x in facts.items()}),
        f'<Piece NumberOfPoints="{len(mesh.vertices)}" NumberOfCells="{len(mesh.cells)}">',
        _geometry(mesh) + _element("PointData", points) + _element("CellData", cells),
        "</Piece>",
    ]
    write_text(path, _FILE.format("UnstructuredGrid", "\n".join(parts)))


def write_collection(path: Path, files: Mapping[float, str]) -> None:
    """Write a .pvd of files by time step. They are named relative to it, so the folder can move."""
    entries = (f'<DataSet timestep="{t}" file={quoteattr(file)}/>' for t, file in files.items())
    write_text(path, _FILE.format("Collection", "\n".join(entries)))


def padded(array: Floats) -> Floats:
    """Give vectors (n, k) VTK's three components, or tensors (n, k, k) its nine."""
    widths = [(0, 3 - min(size, 3)) for size in array.shape[1:]]
    return np.pad(array[:, :3], [(0, 0), *widths]).reshape(len(array), 3 ** len(widths))


@lru_cache(1)  # the frames of a series share it, and it is most of each
def _geometry(mesh: Mesh) -> str:
    cells, (count, corners) = mesh.cells.astype(np.int32), mesh.cells.shape
    if corners > 1:  # VTK integrates with signed volumes, so mixed orientations would cancel
        inverted = signed_volumes(mesh.corners) < 0
        cells[inverted, :2] = cells[inverted, 1::-1]
    topology = {
        "connectivity": cells.ravel(),
        "offsets": corners * np.arange(1, count + 1, dtype=np.int32),
        "types": np.full(count, _CELL_TYPES[corners], np.uint8),
    }
    return _element("Points", {"Points": padded(mesh.vertices)}) + _element("Cells", topology)


def _element(tag: str, arrays: Arrays) -> str:
    """Pack each array as one block of zlib, after its sizes. meshio takes five times as long."""
    lines = []
    for name, array in arrays.items():
        content = array.astype(array.dtype.newbyteorder("<")).tobytes()
        block = zlib.compress(content, 1)
        sizes = np.array([1, len(content), len(content), len(block)], "<u4").tobytes()
        kind = array.dtype.name.title().replace("Uint", "UInt")
        width = f' NumberOfComponents="{array.shape[1]}"' if array.ndim > 1 else ""
        width += ' NumberOfTuples="1"' * (tag == "FieldData")
        lines.append(f'<DataArray type="{kind}" Name={quoteattr(name)}{width} format="binary">')
        lines.append(f"{(b64encode(sizes) + b64encode(block)).decode()}\n</DataArray>")
    return "\n".join([f"<{tag}>", *lines, f"</{tag}>\n"]) if lines else ""
