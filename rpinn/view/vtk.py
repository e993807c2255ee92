"""VTK files, through meshio. They need neither pyvista nor OpenGL.

VTK's axes are the first three coordinates, time included. A mesh of three coordinates and time
is written as its section at the last instant.
"""

from collections.abc import Mapping
from pathlib import Path
from xml.sax.saxutils import quoteattr

import meshio
import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.files import atomic, write_text
from rpinn.mesh.simplex import Mesh
from rpinn.network.model import Model
from rpinn.problem.domain import TIME
from rpinn.recovery.estimate import Estimate
from rpinn.sample.points import PointSet
from rpinn.view.grid import Grid, section

_CELL_TYPES = {1: "vertex", 2: "line", 3: "triangle", 4: "tetra"}  # by the number of corners


def write_mesh(path: Path, mesh: Mesh) -> None:
    write_grid(path, Grid(mesh))


def write_estimator(path: Path, estimate: Estimate, model: Model) -> None:
    point_data = {}
    for i, name in enumerate(model.statement.unknowns):
        point_data[name] = estimate.values[:, i]
        point_data[f"{name}_recovered_gradient"] = _in_space(estimate.recovered_gradient[:, :, i])
    write_grid(path, Grid(estimate.mesh, point_data, {"eta": estimate.eta}))


def write_points(path: Path, points: PointSet) -> None:
    point_data = {"kind": points.kind.astype(np.int32), "weight": points.weight}
    if points.attention.any():
        point_data["attention"] = points.attention
    if points.points.shape[1] > 3:
        point_data[TIME] = points.points[:, 3]
    cloud = Mesh(points.points[:, :3], np.arange(len(points.points))[:, None])
    write_grid(path, Grid(cloud, point_data))


def write_grid(path: Path, grid: Grid) -> None:
    if grid.mesh.dimension > 3:
        end = grid.mesh.vertices[:, 3].max()
        grid = section(grid, 3, end)
        grid.point_data[TIME] = np.full(len(grid.mesh.vertices), end)
    content = meshio.Mesh(
        _in_space(grid.mesh.vertices),
        [(_CELL_TYPES[grid.mesh.cells.shape[1]], _oriented(grid.mesh).astype(np.int32))],
        dict(grid.point_data),
        {name: [array] for name, array in grid.cell_data.items()},
    )
    with atomic(path) as scratch:
        meshio.vtu.write(scratch, content)


def read_grid(path: Path, dimension: int) -> Grid:
    """What `write_grid` wrote for a domain of this dimension."""
    content = meshio.vtu.read(path)
    mesh = Mesh(content.points[:, :dimension], content.cells[0].data.astype(np.int64))
    cell_data = {name: blocks[0] for name, blocks in content.cell_data.items()}
    return Grid(mesh, content.point_data, cell_data)


def write_series(path: Path, files: Mapping[float, str]) -> None:
    """A .pvd of files by time step. They are named relative to it, so the folder can move."""
    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="Collection" version="0.1">',
        "  <Collection>",
        *(f'    <DataSet timestep="{t}" file={quoteattr(file)}/>' for t, file in files.items()),
        "  </Collection>",
        "</VTKFile>",
    ]
    write_text(path, "\n".join(lines) + "\n")


def _in_space(vectors: Floats) -> Floats:
    return np.pad(vectors[:, :3], ((0, 0), (0, max(0, 3 - vectors.shape[1]))))


def _oriented(mesh: Mesh) -> Floats:
    """VTK integrates with signed volumes, so cells of mixed orientation would cancel."""
    cells = mesh.cells.copy()
    if cells.shape[1] > 1:
        corners = mesh.corners
        inverted = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
        cells[inverted, :2] = cells[inverted, 1::-1]
    return cells
