"""VTK's legacy and XML formats, read by VTK itself."""

import io
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from rpinn.base.arrays import Indices
from rpinn.formats.mesh.arrays import group_by_arrays
from rpinn.formats.mesh.contents import MAX_CELLS, Contents, MeshError, limit_cells, repeated
from rpinn.mesh.simplex import rows_by_value

# VTK's cell types whose nodes lie on them, of any order. All start with their corners.
_TYPES = {
    "vertex": (1, 2),
    "line": (3, 4, 21, 35, 68),
    "triangle": (5, 6, 22, 34, 69),
    "polygon": (7,),
    "quad": (8, 9, 23, 28, 70),
    "tetra": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
    "wedge": (13, 26, 32, 73),
    "pyramid": (14, 27, 37),
}
SHAPES = {kind: shape for shape, kinds in _TYPES.items() for kind in kinds}
_UNREAD = {15: "pentagonal prisms", 16: "hexagonal prisms", 36: "curved polygons", 42: "polyhedra"}
_UNREAD |= dict.fromkeys(range(75, 82), "Bézier cells")
_EMPTY, _POLYLINE, _STRIP, _PIXEL, _VOXEL = 0, 4, 6, 8, 11
_TENSORS = {70: 2, 72: 3, 73: 3}  # Lagrange cells with an order for each of so many directions
_HIDDEN = 32  # a bit of the array vtkGhostType


def read_vtk(path: Path, content: bytes) -> Contents:
    declared = rb'NumberOf(?:Cells|Polys)="\s*(\d{1,15})', rb"\n(?:CELL_TYPES|POLYGONS) +(\d{1,15})"
    # In legacy files since version 5, a count of polygons is one too high.
    limit_cells(sum(int(n) for pattern in declared for n in re.findall(pattern, content)) - 1)
    sections = re.findall(rb"\n(DATASET|POINTS|CELLS|LINES|POLYGONS|TRIANGLE_STRIPS) ", content)
    for name in (name for name in sections if sections.count(name) > 1):
        raise repeated(name.decode())
    grid = _grid(path)
    limit_cells(grid["count"])
    if not grid["count"]:
        return Contents()
    kinds, offsets, sizes = grid["kinds"], grid["offsets"], np.diff(grid["offsets"])
    if (
        len(kinds) != len(sizes)
        or offsets[0]
        or sizes.min() < 0
        or offsets[-1] > len(grid["nodes"])
    ):
        raise _unreadable("its cells do not fit their offsets")
    arrays = {
        name.removeprefix("cells."): values
        for name, values in grid.items()
        if name.startswith("cells.") and len(values) == len(kinds)
    }
    orders = arrays.pop("HigherOrderDegrees", np.zeros((len(kinds), 3)))
    if any(np.ptp(orders[kinds == kind, :d], axis=1).any() for kind, d in _TENSORS.items()):
        raise _unreadable("its cells are of unlike orders along their sides")
    if "vtkGhostType" in arrays:
        kinds[np.ravel(arrays["vtkGhostType"]).astype(int) & _HIDDEN > 0] = _EMPTY

    contents, sources = Contents(grid["points"].astype(float)), [np.empty(0, np.int64)]
    for kind, alike in rows_by_value(kinds):
        for size, rows in rows_by_value(sizes[alike]) if kind != _EMPTY else ():
            nodes = _cells(kind, grid["nodes"][offsets[alike[rows], None] + np.arange(size)])
            contents.add(SHAPES[kind], nodes)
            sources.append(alike[rows].repeat(len(nodes) // len(rows)))
    arrays = {name: values[np.concatenate(sources)] for name, values in arrays.items()}
    group_by_arrays(contents, arrays, lambda tag, _: [str(tag)])
    return contents


def _grid(path: Path) -> dict[str, Any]:
    """Return the arrays that vtk_child.py prints."""
    command = [sys.executable, "-P", Path(__file__).with_name("vtk_child.py"), path, MAX_CELLS]
    child = subprocess.run(list(map(str, command)), capture_output=True, check=False)
    if child.returncode:
        reason = repr(child.stderr.strip().rpartition(b"\n")[2][:120])[2:-1]
        raise _unreadable(reason if child.returncode > 0 else "its counts do not fit its data")
    return dict(np.load(io.BytesIO(child.stdout)))


def _cells(kind: int, nodes: Indices) -> Indices:
    """Return strips as their triangles, polylines as their lines, and boxes in the usual order."""
    if kind not in SHAPES:
        raise MeshError(
            f"it has {_UNREAD.get(kind, f'cells of type {kind}')}, which rpinn does not read. "
            "Convert them to triangles or tetrahedra (in ParaView: Tetrahedralize)."
        )
    size = nodes.shape[1]
    if kind in (_POLYLINE, _STRIP) and size >= (width := 2 if kind == _POLYLINE else 3):
        return np.lib.stride_tricks.sliding_window_view(nodes, width, axis=1).reshape(-1, width)
    is_box = (kind, size) in ((_PIXEL, 4), (_VOXEL, 8))
    return nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][:size]] if is_box else nodes


def _unreadable(detail: str) -> MeshError:
    return MeshError(f"VTK cannot read this file ({detail}). Export the mesh again.")
