"""eta_K of a model on a mesh of its domain, and the mesh that refines itself by it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.files import read_arrays, write_arrays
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
        arrays = {"vertices": self.mesh.vertices, "cells": self.mesh.cells} | vars(self)
        write_arrays(path, "estimate", {k: a for k, a in arrays.items() if k != "mesh"}, {})


def load_estimate(path: Path) -> Estimate:
    arrays = read_arrays(path, "estimate")[0]
    return Estimate(Mesh(arrays.pop("vertices"), arrays.pop("cells")), **arrays)


def estimate_eta(model: Model, mesh: Mesh, scheme: str, scaled: bool, cells: int = 0) -> Estimate:
    """Refine by eta_K until there are at least `cells` cells.

    `scaled` works in the unit box, since metres and seconds do not add.
    """
    domain, size = model.statement.domain, model.scaling.size
    lower, extent = (domain.lower, domain.extent) if scaled else (0, np.ones(domain.dimension))
    values = model(mesh.vertices)
    mesh = mesh.moved((mesh.vertices - lower) / extent)
    while True:
        eta, recovered = recovery_estimator(mesh, values / size, scheme)
        if len(eta) >= cells:
            physical = mesh.moved(lower + mesh.vertices * extent)
            return Estimate(physical, eta, values, recovered * size / extent[:, None])
        order = np.argsort(-eta, kind="stable")
        held = np.cumsum(eta[order] ** 2)
        count = max(np.searchsorted(held, _BULK * held[-1]) + 1, int(_LEAST * len(eta)))
        mesh = bisect(mesh, order[: min(count, cells - len(eta))])
        values = np.concatenate([values, model(lower + mesh.vertices[len(values) :] * extent)])
