"""The arrays of solution.vtu, and a mesh that shows them well."""

import numpy as np

from rpinn.assess.assessment import Assessment
from rpinn.base.arrays import Floats
from rpinn.mesh.simplex import Mesh
from rpinn.network.model import Model
from rpinn.problem.domain import Domain
from rpinn.problem.meshing import domain_mesh
from rpinn.problem.reference import Reference
from rpinn.recovery.estimate import estimate_eta

# By dimension: cells a side to start from, and the cells that eta_K adds at peaks and shocks.
_CELLS = {1: (1000, 500), 2: (80, 8000), 3: (16, 10_000)}
_FRAME_CELLS = {2: 60, 3: 16}


def fields_at(
    points: Floats,
    model: Model,
    reference: Reference | None,
    assessment: Assessment | None = None,
) -> dict[str, Floats]:
    """Errors are signed, network less solution. A system's residual is the Euclidean norm."""
    values = model(points)
    residuals = model.evaluate(model.problem.equations.residuals, points)
    residual = residuals[:, 0] if residuals.shape[1] == 1 else np.hypot.reduce(residuals, axis=1)
    groups = {"": values}
    if reference is not None:
        groups["_error"] = values - reference.values(points, model.parameters())
    if assessment is not None and (estimated := assessment.error(points)) is not None:
        groups |= {"_estimated_error": estimated, "_corrected": values - estimated}
    return {"residual": residual} | {
        unknown + suffix: group[:, i]
        for suffix, group in reversed(groups.items())  # an unknown keeps its name in any clash
        for i, unknown in enumerate(model.statement.unknowns)
        if not suffix or np.isfinite(group[:, i]).any()
    }


def display_mesh(model: Model) -> Mesh:
    """A mesh of the domain, graded by eta_K; of space alone where there are four coordinates."""
    domain = model.statement.domain
    if domain.dimension > 3:
        return space_mesh(domain)
    cells, added = _CELLS[domain.dimension]
    mesh = domain_mesh(domain, cells)
    return estimate_eta(model, mesh, "average", True, len(mesh.cells) + added).mesh


def space_mesh(domain: Domain) -> Mesh:
    space = Domain(domain.coordinates[:-1], domain.bounds[:-1], domain.mesh)
    return domain_mesh(space, _FRAME_CELLS[space.dimension])


def at_time(points: Floats, time: float) -> Floats:
    return np.column_stack([points, np.full(len(points), time)])
