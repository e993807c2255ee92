"""The mesh of a domain, time included, on which the estimator runs."""

from math import factorial

import numpy as np

from rpinn.mesh.build import box_mesh, extrude
from rpinn.mesh.refine import refine_to
from rpinn.mesh.simplex import Mesh
from rpinn.problem.geometry.domain import Domain

# Cells a side of a box by dimension: for a fixed mesh, and for one that will refine itself.
_CELLS = {1: 2000, 2: 50, 3: 12, 4: 5}
_CELLS_BEFORE_REFINING = {1: 200, 2: 20, 3: 6, 4: 3}
_MOST_EXTRUDED = 300_000


def domain_mesh(domain: Domain, cells: int | None = None, will_refine: bool = False) -> Mesh:
    """Return a box's mesh of `cells` a side, or the domain's mesh refined to be as fine.

    Over three coordinates of space it has no cells, and points are placed by the residual alone.
    """
    if not domain.has_mesh:
        return Mesh(np.empty((0, domain.dimension)), np.empty((0, domain.dimension + 1), np.int64))
    cells = cells or (_CELLS_BEFORE_REFINING if will_refine else _CELLS)[domain.dimension]
    d = domain.space_dimension
    if domain.fitted is not None:
        mesh = domain.fitted.refined_to(cells**d * factorial(d)).mesh
    elif domain.mesh is not None:
        mesh = refine_to(domain.mesh, cells**d * factorial(d))
    else:
        return box_mesh(np.linspace(lower, upper, cells + 1) for lower, upper in domain.bounds)
    if not domain.has_time:
        return mesh
    layers = max(2, min(cells, _MOST_EXTRUDED // ((d + 1) * len(mesh.cells))))
    start, end = domain.bounds[-1]
    return extrude(mesh, np.linspace(start, end, layers + 1))
