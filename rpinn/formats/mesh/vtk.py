"""VTK's legacy and XML formats, read by VTK itself.

That happens in a process of its own, since a wrong count in a file can crash VTK.
"""

import os
import pickle
import re
import resource
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from rpinn.base.arrays import Indices
from rpinn.formats.mesh.contents import Contents, MeshError, limit_cells, unread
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
_EMPTY = 0
_RUNS = {4: 2, 6: 3}  # a polyline and a strip, with the nodes of each of their pieces
_BOXES = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # a pixel and a voxel, in the usual order
_TENSORS = {70: 2, 72: 3, 73: 3}  # Lagrange cells with an order for each of so many directions
_HIDDEN = 32  # a bit of the array vtkGhostType
# VTK gives some of its errors as warnings.
_COMPLAINT = r"ERROR: .*\n.*|(?i:.*(error|unsupported|cannot).*)"


def read_vtk(path: Path, _: bytes) -> Contents:
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-P", "-m", __name__, str(path)]
    child = subprocess.run(command, capture_output=True, env=environment, check=False)
    if child.returncode:
        last_line = child.stderr.strip().rpartition(b"\n")[2][:300].decode(errors="replace")
        reason = last_line if child.returncode > 0 else "its counts do not fit its data"
        raise MeshError(f"VTK cannot read this file ({reason}). Export the mesh again.")
    if isinstance(contents := pickle.loads(child.stdout), MeshError):
        raise contents
    return contents


def _grid(path: Path) -> Any:
    """Return the file's cells. Stop at a complaint, since VTK goes on with unfilled arrays."""
    import pyvista
    from vtkmodules import vtkCommonCore, vtkIOLegacy, vtkIOXML

    if b"<VTKFile" in path.read_bytes()[:10_000]:
        reader = vtkIOXML.vtkXMLGenericDataObjectReader()
    else:
        reader = vtkIOLegacy.vtkDataSetReader(read_all_scalars=True, read_all_fields=True)
    vtkCommonCore.vtkOutputWindow.SetInstance(window := vtkCommonCore.vtkStringOutputWindow())
    reader.SetFileName(str(path))
    reader.Update()
    if complaint := re.search(_COMPLAINT, str(window.GetOutput())):
        sys.exit(complaint[0].rpartition("): ")[2].strip())
    limit_cells((data := pyvista.wrap(reader.GetOutputDataObject(0))).n_cells)
    return data.cast_to_unstructured_grid()


def _contents(grid: Any) -> Contents:
    kinds, arrays = np.array(grid.celltypes), dict(grid.cell_data.items())
    offsets = np.array(grid.GetCells().GetOffsetsArray())
    orders = arrays.pop("HigherOrderDegrees", np.zeros((len(kinds), 3)))
    if any(np.ptp(orders[kinds == kind, :d], axis=1).any() for kind, d in _TENSORS.items()):
        sys.exit("its cells are of unlike orders along their sides")
    if "vtkGhostType" in arrays:
        kinds[arrays["vtkGhostType"].astype(int) & _HIDDEN > 0] = _EMPTY
    contents, sources = Contents(grid.points), [np.empty(0, np.int64)]
    for kind, alike in rows_by_value(kinds):
        for size, rows in rows_by_value(np.diff(offsets)[alike]) if kind != _EMPTY else ():
            entries = offsets[alike[rows], None] + np.arange(size)
            nodes = _cells(kind, grid.cell_connectivity[entries])
            contents.add(SHAPES[kind], nodes)
            sources.append(alike[rows].repeat(len(nodes) // len(rows)))
    contents.group_by({name: values[np.concatenate(sources)] for name, values in arrays.items()})
    return contents


def _cells(kind: int, nodes: Indices) -> Indices:
    """Return strips as their triangles, polylines as their lines, and boxes in the usual order."""
    from pyvista import CellType

    if kind not in SHAPES:
        remedy = "Convert them to triangles or tetrahedra (in ParaView: Tetrahedralize)."
        raise unread(f"cells of the type {CellType(kind).name.lower()}", remedy)
    if width := _RUNS.get(kind):
        return np.lib.stride_tricks.sliding_window_view(nodes, width, axis=1).reshape(-1, width)
    return nodes[:, _BOXES.get(kind, slice(None))]


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    try:
        pickle.dump(_contents(_grid(Path(sys.argv[1]))), sys.stdout.buffer)
    except MeshError as error:
        pickle.dump(error, sys.stdout.buffer)
