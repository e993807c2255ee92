"""The conditions B(network - e) = 0 in space, as terms of the weak form.

Integration by parts leaves n A grad e v on the boundary. To it is added alpha B(network - e) v.
For a condition on a flux, alpha is such that the normal derivative of e cancels. For a condition
on values, alpha is a penalty. So any condition serves: nonlinear, oblique or coupling unknowns.
"""

from dataclasses import dataclass

import numpy as np

from rpinn.assess.error.elements import Patch, Space
from rpinn.assess.error.failure import OutOfReach
from rpinn.assess.error.field import cells_of
from rpinn.assess.error.forms import Entry, Form
from rpinn.assess.error.linearise import Linearisation, Linearised, Slot, Values, evaluated
from rpinn.base.arrays import Floats, Mask
from rpinn.mesh.locate import locate
from rpinn.mesh.simplex import Mesh
from rpinn.problem.definition import Term
from rpinn.problem.domain import Region

_PENALTY = 1e8
# Where the flow leaves faster than diffusion can answer, e has a layer too thin for the mesh.
# A small penalty lets it jump there, where a large one would spread wiggles upstream.
_OUTFLOW_PENALTY, _OUTFLOW_PECLET = 40.0, 10.0
_FLAT = 1e-3


@dataclass(frozen=True, eq=False)
class Side:
    """Facets that have the same conditions, or one pinned point.

    normals (n, d) are zero at a point. widths (n,) are those of the cells.
    """

    patch: Patch
    normals: Floats
    widths: Floats
    term: Linearised
    name: str


def sides(system: Linearisation, space: Space, order: int) -> list[Side]:
    if system.d == 0:
        return []

    def side(corners: Floats, cells: Floats, normals: Floats, terms: list[Term]) -> Side:
        residuals = [residual for term in terms for residual in term.residuals]
        term = Linearised.of(residuals, system.problem.variables, system.d)
        name = " and ".join(f"'{term.place}'" for term in terms)
        return Side(space.within(cells, corners, order), normals, space.widths(cells), term, name)

    facets, normals = space.mesh.boundary
    real = (np.abs(normals[:, list(system.problem.domain.periodic)]) < 0.5).all(axis=1)
    facets, normals = facets[real], normals[real]
    corners, cells = space.mesh.vertices[facets], space.owners(facets)
    found, holds = [], np.zeros((len(facets), len(system.lateral)), bool)
    for number, term in enumerate(system.lateral):
        region = term.region
        assert region is not None
        if region.normals.any():
            holds[:, number] = _on(region, corners.mean(axis=1), normals)
            if not holds[:, number].any():
                raise OutOfReach(f"the part '{term.place}' is smaller than the mesh's facets")
        else:
            cell = cells_of(space.mesh, region.corners[:, 0])
            found.append(side(region.corners, cell, region.normals, [term]))
    for pattern in np.unique(holds, axis=0):
        own = (holds == pattern).all(axis=1)
        terms = [term for term, held in zip(system.lateral, pattern, strict=True) if held]
        found.append(side(corners[own], cells[own], normals[own], terms))
    return found


def _on(region: Region, points: Floats, normals: Floats) -> Mask:
    """Which points of the boundary lie in the region. Its facets become flat cells, to search."""
    corners, d = region.corners, points.shape[1]
    size = np.ptp(corners, axis=1).max(axis=1, keepdims=True) if d > 1 else region.domain.extent[0]
    apex = corners.mean(axis=1) + _FLAT * size * region.normals
    vertices = np.concatenate([corners, apex[:, None]], axis=1).reshape(-1, d)
    facet = locate(Mesh(vertices, np.arange(len(vertices)).reshape(-1, d + 1)), points, 1e-6)
    return (facet >= 0) & ((region.normals[facet] * normals).sum(axis=1) > 0.99)


def side_form(system: Linearisation, side: Side, times: Floats) -> Form:
    patch, normals = side.patch, side.normals[:, None, None]
    jets = system.jets(*system.equations.residuals, *side.term.residuals)
    spread = np.broadcast_to(side.normals[:, None], patch.points.shape)
    values = system.values(jets, patch.points, times, spread)
    entries = [
        Entry(i, 0, Slot(j, 0, 1 + b), normals[..., a] * entry)
        for (i, a, j, b), entry in evaluated(system.diffusion, values).items()
    ]
    if not side.term.residuals:
        return Form(patch, side.term, values, {}, entries)
    alpha = _alpha(system, side, values)
    pairs = [(i, row) for i, row in np.ndindex(alpha.shape[-2:]) if alpha[..., i, row].any()]
    return Form(patch, side.term, values, {(i, r): alpha[..., i, r] for i, r in pairs}, entries)


def _alpha(system: Linearisation, side: Side, values: Values) -> Floats:
    """(n A n) C^-1, times penalty/width for conditions on values: (..., equations, conditions).

    A row of C is a condition's slopes in the normal derivatives, or else in the values.
    """
    normals, widths = side.normals[:, None, None], side.widths[:, None, None, None, None]
    is_flux = _flux_rows(system, side)
    leading = system.normal_slopes(side.term, values, normals)
    duration = system.problem.domain.extent[-1]
    for (row, slot), slope in side.term.slopes_at(values).items():
        if not is_flux[row]:
            leading[..., row, slot.unknown] += slope / duration**slot.rate
    size = system.model.scaling.size
    lengths = np.linalg.norm(leading * size, axis=-1, keepdims=True)
    if not lengths.any(axis=(0, 1, 2, 4)).all():
        raise OutOfReach(
            f"a condition on {side.name} fixes neither a value nor a normal derivative"
        )
    lengths[lengths == 0] = 1
    inverse = size[:, None] * np.linalg.pinv(leading * size / lengths) / lengths.swapaxes(-1, -2)

    if not normals.any():
        axes = np.eye(system.d)
        diffusion = sum(system.normal_diffusion(values, axis) for axis in axes)
        return _PENALTY * widths ** (system.d - 2) * diffusion @ inverse
    diffusion = system.normal_diffusion(values, normals)
    flow = np.nan_to_num(
        system.normal_slopes(system.equations, values, normals), posinf=0, neginf=0
    )
    own_flow, own_diffusion = (np.einsum("...ii->...i", a)[..., None] for a in (flow, diffusion))
    leaves = own_flow * own_diffusion * widths > _OUTFLOW_PECLET * own_diffusion**2
    penalty = np.where(leaves, _OUTFLOW_PENALTY, _PENALTY) * diffusion / widths
    first_order = sorted(set(range(system.unknowns)) - {key[0] for key in system.diffusion})
    penalty[..., first_order, :] = -_PENALTY * flow[..., first_order, :]
    return np.where(is_flux, diffusion @ inverse, penalty @ inverse)


def _flux_rows(system: Linearisation, side: Side) -> Mask:
    """Which conditions have a derivative in space; after checking that their number fits."""
    is_flux = np.zeros(len(side.term.residuals), bool)
    is_flux[[row for row, slot in side.term.slopes if slot.component]] = True
    needed = len({key[0] for key in system.diffusion})
    if side.normals.any() and len(is_flux) < needed:
        raise OutOfReach(f"there are fewer conditions on {side.name} than second-order equations")
    if is_flux.sum() > needed or (is_flux.any() and len(is_flux) > system.unknowns):
        raise OutOfReach(f"there are more conditions on {side.name} than the equations can meet")
    return is_flux
