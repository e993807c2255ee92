"""eta_K of a model on a mesh of its domain, and the mesh that refines itself by it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.files import read_arrays, write_arrays
from rpinn.mesh.build import torn, vertex_labels
from rpinn.mesh.refine import bisect
from rpinn.mesh.simplex import Mesh
from rpinn.network.model import Model
from rpinn.recovery.eta import recovery_estimator

# Each round refines the cells that hold this share of eta^2, and at least this share of all.
_BULK, _LEAST = 0.7, 0.05


@dataclass(frozen=True, eq=False)
class Estimate:
    """eta (cells,); values (vertices, unknowns); recovered_gradient (vertices, d, unknowns).

    All but eta are in physical units.
    """

    mesh: Mesh
    eta: Floats
    values: Floats
    recovered_gradient: Floats

    def save(self, path: Path) -> None:
        arrays = {name: array for name, array in vars(self).items() if name != "mesh"}
        write_arrays(path, "estimate", self.mesh.arrays | arrays, {})


def load_estimate(path: Path) -> Estimate:
    arrays = read_arrays(path, "estimate")[0]
    mesh = Mesh(arrays.pop("vertices"), arrays.pop("cells"), labels=arrays.pop("labels", None))
    return Estimate(mesh, **arrays)


def estimate_eta(model: Model, mesh: Mesh, scheme: str, scaled: bool, cells: int = 0) -> Estimate:
    """Refine by eta_K until there are at least `cells` cells.

    `scaled` works in the unit box, since metres and seconds do not add. The mesh is torn along its
    interfaces, so that a gradient is recovered within each material and a kink is not a bend.
    A family's model stands for its middle member.
    """
    domain, size = model.statement.domain, model.scaling.size
    if not len(mesh.cells):
        shapes = (0,), (0, len(size)), (0, domain.dimension, len(size))
        return Estimate(mesh, *map(np.empty, shapes))
    lower, extent = (domain.lower, domain.extent) if scaled else (0, np.ones(domain.dimension))
    mesh = torn(mesh)
    values = model.derivatives(mesh.vertices, [], vertex_labels(mesh))[()]
    mesh = mesh.moved((mesh.vertices - lower) / extent)
    while True:
        eta, recovered = recovery_estimator(mesh, values / size, scheme)
        if len(eta) >= cells:
            physical = mesh.moved(lower + mesh.vertices * extent)
            return Estimate(physical, eta, values, recovered * size / extent[:, None])
        order = np.argsort(-eta, kind="stable")
        held = np.cumsum(eta[order] ** 2)
        count = max(np.searchsorted(held, _BULK * held[-1]) + 1, int(_LEAST * len(eta)))
        mesh, n = bisect(mesh, order[: min(count, cells - len(eta))]), len(values)
        added = model.derivatives(lower + mesh.vertices[n:] * extent, [], vertex_labels(mesh, n))
        values = np.concatenate([values, added[()]])
