"""Each material's own offset, size, coordinates and residual scales, from a thermal circuit.

No residual knows alone how much it matters: heat made in copper must leave through the glass around
it. So each unknown is lumped. A material has one mean value w, and each of its walls one value v,
with the normal derivative (v - w)/depth. The mean residuals are then a small linear system. It
gives scales only, so a factor of two is no matter.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.mesh.locate import closest
from rpinn.mesh.simplex import measures
from rpinn.network.linearisation import Linearisation
from rpinn.network.model import Scaling
from rpinn.network.scaling import automatic_scaling, residual_scales
from rpinn.problem.checks.probes import probes
from rpinn.problem.definition import Problem
from rpinn.problem.language.evaluate import evaluate

_SHELLS = np.array([0, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 1])  # shares of a volume
_NEGLIGIBLE = 1e-6  # of the size that the probes find
_RUNAWAY = 1e9  # times what a linear residual would grow to
_SMOOTHING = 0.5  # makes an equation's scale about what the probes give it in one material


class _Face(NamedTuple):
    """The facets of one term beside one material: their centres, normals and shares of the area.

    surface: the area over the material's volume. sign: -1 if the normals point into the material.
    """

    term: int
    material: int
    sign: int
    points: Floats
    normals: Floats
    shares: Floats
    surface: float
    depth: float


@dataclass(frozen=True, eq=False)
class _Circuit:
    """The nodes are the materials and then the faces. Each has one of the problem's residuals.

    places: (nodes, 3) its term, its number within the term, and the node's material.
    effects: (nodes, nodes) how the scaled unknown at each node moves with each residual.
    values: (nodes,) the solution. ripples: (nodes,) what the uneven part of each residual adds.
    diffusion: (materials, d) the equation's slopes in second derivatives.
    conductance: (materials,) along each material, to compare it with the others.
    """

    places: Indices
    effects: Floats
    values: Floats
    ripples: Floats
    diffusion: Floats
    conductance: Floats

    def range(self, material: int | None = None) -> tuple[float, float]:
        """Return the middle of the solution and its half range, in one material or in all."""
        nodes = slice(None) if material is None else self.places[:, 2] == material
        values = self.values[nodes]
        return (values.max() + values.min()) / 2, np.ptp(values) / 2 + self.ripples[nodes].max()


def material_scalings(problem: Problem) -> tuple[Scaling, list[Scaling]]:
    """Return the scales of the whole, and those of each material.

    A residual's scale is the size at which it would move the solution by the whole's size, or vary
    it within the material by as much as it varies there.
    """
    first, count = automatic_scaling(problem), problem.domain.material_count
    linear, faces = Linearisation(problem, first), list(_faces(problem))
    circuits = {j: c for j in range(len(first.size)) if (c := _circuit(linear, faces, j))}
    circuits = {j: c for j, c in circuits.items() if _holds(c, j, problem, first)}
    # Only then does the circuit see all that drives the unknown.
    sees_all = not (len(first.size) > 1 or problem.domain.has_time or problem.family)
    # The unknowns are in units of the first scaling, until the pieces are made.
    middle, spread = np.zeros(len(first.size)), np.ones(len(first.size))
    levels, variations = np.zeros((count, len(spread))), np.ones((count, len(spread)))
    for j, circuit in circuits.items():
        spread[j] = max(1, np.abs(circuit.values).max() / 2)
        if sees_all and not problem.has_data and circuit.range()[1] > _NEGLIGIBLE:
            middle[j], spread[j] = circuit.range()
            levels[:, j], ranges = np.transpose([circuit.range(m) for m in range(count)])
            # A range is trusted to be small only as far as the material conducts better.
            variations[:, j] = (ranges / spread[j]).clip(1 / circuit.conductance).clip(max=1)
    whole = automatic_scaling(problem, (first.offset + first.size * middle, first.size * spread))
    scales = np.ones((count, len(whole.residual)))
    starts = np.cumsum([0, *(len(term.residuals) for term in problem.terms)])
    for number, term in enumerate(problem.terms):
        for m in term.sides or range(count):
            probed = residual_scales(problem, [term], whole, m)
            scales[m, starts[number] : starts[number + 1]] = probed
    for j, circuit in circuits.items():
        for (term, row, m), effect in zip(circuit.places, circuit.effects.T, strict=True):
            sides = list(problem.terms[term].sides or [m])
            owners = circuit.places[:, 2]
            within = max(np.ptp(effect[owners == k]) / variations[k, j] for k in sides)
            if gain := max(np.abs(effect).max(), within / 2):
                scales[sides, starts[term] + row] = spread[j] / gain * (1 if term else _SMOOTHING)
    for number, term in enumerate(problem.terms):
        if term.sides:  # both sides must divide by the same
            shared = scales[:, starts[number] : starts[number + 1]]
            shared[:] = shared[list(term.sides)].max(axis=0)
    pieces = []
    for m in range(count):
        # Its size lies between its variation and the whole's, as its level is not known so well.
        offset, size = first.offset + first.size * levels[m], whole.size * np.sqrt(variations[m])
        box = _box(problem, whole, list(circuits.values()), m)
        pieces.append(Scaling(*box, offset, size, whole.guess, whole.step, scales[m]))
    return whole, pieces


def _holds(circuit: _Circuit, j: int, problem: Problem, first: Scaling) -> bool:
    """Tell whether the linear circuit stays where no term, such as an exponential, runs away."""
    if (growth := np.abs(circuit.values).max()) <= 1:
        return True
    larger = replace(first, size=first.size * np.where(np.arange(len(first.size)) == j, growth, 1))
    responses = residual_scales(problem, problem.terms, larger)
    return bool((responses < _RUNAWAY * growth * first.residual).all())


def _box(
    problem: Problem, whole: Scaling, circuits: list[_Circuit], material: int
) -> tuple[Floats, Floats]:
    """Return the centre and half-widths of a material's coordinates.

    A thin layer's are stretched as far as the layer resists the flux.
    """
    bounds, d = problem.domain.pieces[material].bounds, problem.domain.space_dimension
    centre, half_width, half = whole.centre.copy(), whole.half_width.copy(), np.ptp(bounds, 1) / 2
    depths = [c.diffusion[material] * abs(c.effects[material, material]) for c in circuits]
    stretched = np.min(depths or [half**2], axis=0) / half
    widest = half_width[:d] * (half / half_width[:d]).max()
    free = [axis for axis in range(d) if axis not in problem.domain.periodic]
    centre[free], half_width[free] = bounds.mean(axis=1)[free], stretched.clip(half, widest)[free]
    return centre, half_width


def _faces(problem: Problem) -> Iterator[_Face]:
    """A face's depth over its area is the resistance of the shells around it, as they fill up."""
    domain, d = problem.domain, problem.domain.space_dimension
    inside = [probes(problem, piece, 1024, to_ends=False)[0][:, :d] for piece in domain.pieces]
    for number, term in enumerate(problem.terms):
        if term.region is None or (corners := term.region.corners).shape[1:] != (d, d):
            continue
        owners = domain.material_of(centres := term.region.centres)
        for m in term.sides or np.unique(owners).tolist():
            beside = (owners == m) | bool(term.sides)
            distances = closest(corners[beside], inside[m])[1]
            steps = np.diff([0, *np.quantile(distances, _SHELLS[1:])])
            areas, beyond = measures(corners[beside]), 1 - (_SHELLS[1:] + _SHELLS[:-1]) / 2
            volume = domain.pieces[m].measure * domain.extent[:d].prod()
            depth = areas.sum() / volume * np.sum(beyond * steps**2 / np.diff(_SHELLS))
            true_area = areas @ _density(problem, centres[beside])
            surface = true_area / (volume * _density(problem, inside[m]).mean())
            place = centres[beside], term.region.normals[beside], areas / areas.sum()
            sign = -1 if term.sides and m == term.sides[1] else 1
            yield _Face(number, m, sign, *place, surface, depth)


def _density(problem: Problem, points: Floats) -> Floats:
    """Return the volume for each unit of the coordinates: 1, or 2 pi r in a body of revolution."""
    return evaluate([problem.measure], problem.known_values(points))[0]


def _circuit(linear: Linearisation, faces: list[_Face], j: int) -> _Circuit | None:
    """Return the circuit of one unknown, if it diffuses in each material."""
    domain, d = linear.problem.domain, linear.problem.domain.space_dimension
    count, nodes = domain.material_count, domain.material_count + len(faces)
    if linear.orders()[j] != 2 or not faces:
        return None
    matrix, (loads, ripples) = np.zeros((nodes, nodes)), np.zeros((2, nodes))
    places, diffusion, conductance = [], np.zeros((count, d)), np.zeros(count)

    for m, piece in enumerate(domain.pieces):
        points = probes(linear.problem, piece, 1024, to_ends=False)[0][:, : domain.dimension]
        r, slopes = linear.at(0, points, None, m)
        value, first, second = (linear.tensor(0, slopes, k)[:, :, j] for k in range(3))
        second = second.diagonal(0, 2, 3)[..., :d].mean(axis=0)
        row = np.argmax(np.abs(second).sum(axis=1) / linear.scaling.residual[: len(second)])
        # A strong flow acts as diffusion. The k/r of curved coordinates must not count as one.
        first = np.median(np.abs(first[:, row]), axis=0)
        diffusion[m] = np.maximum(np.abs(second[row]), first[:d] * np.ptp(piece.bounds, axis=1) / 4)
        matrix[m, m] = np.abs(value[:, row]).mean() + np.sum(first[d:] / domain.extent[d:])
        source = r[:, row] * -np.sign(second[row].sum())
        loads[m], ripples[m] = np.nanmean(source), np.nanmean(np.abs(source - np.nanmean(source)))
        places.append((0, row, m))

    for node, face in enumerate(faces, count):
        m, is_far = face.material, face.sign < 0
        exchange = face.surface * (face.shares @ face.normals**2 @ diffusion[m]) / face.depth
        matrix[m, [m, node]] += exchange, -exchange
        r, slopes = linear.at(face.term, face.points, face.normals, m)
        value, first = (linear.tensor(face.term, slopes, k)[:, :, j] for k in range(2))
        flux = np.einsum("nma,na->nm", first[..., :d], face.normals) * face.sign / face.depth
        if not is_far:
            # The rows are those that give the value, and then those of most weight. Each point's
            # is turned so that it rises with the value, or opposite normals would cancel.
            weights = face.shares[:, None] * np.sign(value + flux)
            earlier = sum(len(term.residuals) for term in linear.problem.terms[: face.term])
            scales = linear.scaling.residual[earlier : earlier + r.shape[1]]
            size = face.shares @ np.abs(value + flux) / scales
            rows = np.lexsort((-size, flux.any(axis=0) | (size == 0)))
            rows = rows[: 2 if linear.problem.terms[face.term].sides else 1]
            targets, sides = node + np.arange(len(rows)), np.zeros(r.shape)
        sides += face.sign * r
        in_value, in_flux = (face.sign * np.sum(weights * s, axis=0)[rows] for s in (value, flux))
        matrix[targets, node], matrix[targets, m] = in_value + in_flux, -in_flux
        turned = (np.sign(weights) * sides)[:, rows]
        loads[targets] = face.shares @ turned
        ripples[targets] = face.shares @ np.abs(turned - loads[targets])
        places.append((face.term, rows[-1 if is_far else 0], m))
        if len(rows) == 2:
            conductance[m] = abs(in_flux[1]) * face.depth

    sizes = np.abs(matrix).max(axis=1)
    if not (np.isfinite([*sizes, *loads]).all() and sizes.all() and conductance.all()):
        return None
    effects = np.linalg.pinv(matrix / sizes[:, None], 1e-12) / sizes
    along = conductance / conductance.min()
    for m, piece in enumerate(domain.pieces):  # a slender material conducts less along itself
        thickness = 2 * min(face.depth for face in faces if face.material == m)
        along[m] /= max(np.ptp(piece.bounds, axis=1).max() / thickness, 1)
    values = -effects @ loads
    return _Circuit(np.array(places), effects, values, 2 * ripples / sizes, diffusion, along)
