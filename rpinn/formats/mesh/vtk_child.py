"""A program that has VTK read a file, and prints the cells as an .npz archive.

It is a process of its own, since a wrong count in a file can crash VTK. Its arguments are the
file, and the most cells that are worth converting. If it fails, its last line says why.
"""

import re
import resource
import sys
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkIOLegacy import vtkDataSetReader
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader


def update(algorithm: Any) -> None:
    """Run it, and stop at a complaint: VTK itself goes on, with arrays that it has not filled."""
    vtkOutputWindow.SetInstance(window := vtkStringOutputWindow())
    algorithm.Update()
    output = window.GetOutput()
    text = output.decode("latin-1") if isinstance(output, bytes) else output
    for complaint in re.split(r"(?m)^(?=ERROR: |(?:Generic )?Warning: )", text):
        if re.search("(?i)error|unsupported|cannot", complaint):
            sys.exit(" ".join(re.sub(r"^.*line \d+\s*(vtk\w+ \(\w+\): )?", "", complaint).split()))


def read(path: Path, most: int) -> dict[str, Any]:
    """Return the `count` of cells and, if there are neither none nor too many, their arrays."""
    if b"<VTKFile" in path.read_bytes()[:10_000]:
        reader = vtkXMLGenericDataObjectReader()
    else:
        reader = vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    reader.SetFileName(str(path))
    update(reader)
    if (grid := reader.GetOutputDataObject(0)) is None or not grid.IsA("vtkDataSet"):
        sys.exit("it holds no single data set")
    count = np.array(grid.GetNumberOfCells())
    if not 0 < count <= most:
        return {"count": count}
    if not grid.IsA("vtkUnstructuredGrid"):
        converter = vtkAppendFilter()
        converter.SetOutputPointsPrecision(converter.DOUBLE_PRECISION)
        converter.AddInputData(grid)
        update(converter)
        grid = converter.GetOutput()
    data, cells = grid.GetCellData(), grid.GetCells()
    arrays = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
    named = {f"cells.{array.GetName() or ''}": array for array in arrays}
    named |= {"offsets": cells.GetOffsetsArray(), "nodes": cells.GetConnectivityArray()}
    named |= {"points": grid.GetPoints().GetData()}
    kinds = np.fromiter(map(grid.GetCellType, range(count)), np.int64)
    return {name: vtk_to_numpy(a) for name, a in named.items()} | {"count": count, "kinds": kinds}


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    np.savez(sys.stdout.buffer, **read(Path(sys.argv[1]), int(sys.argv[2])))
