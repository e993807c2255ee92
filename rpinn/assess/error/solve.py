"""The error on one mesh: by one solve of a stationary problem, or stepped in time."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rpinn.assess.error.boundary import Side, side_form, sides
from rpinn.assess.error.elements import Patch, Space
from rpinn.assess.error.failure import OutOfReach, Untrusted
from rpinn.assess.error.field import Field, lagrange
from rpinn.assess.error.forms import Entry, Form, diffusion_change, interior_form
from rpinn.assess.error.linearise import Linearisation, Slot
from rpinn.assess.error.newton import Newton, Solver, assemble, factorise
from rpinn.assess.error.radau import Step, radau_nodes
from rpinn.assess.moments import Moments, pooled
from rpinn.base.arrays import Floats
from rpinn.problem.evaluate import evaluate

_MOST_DIFFUSION_CHANGE = 0.25
_INITIAL_ITERATIONS = 8
_MOST_FACTORISED = 12_000  # unknowns in 3D; beyond them a Krylov method is tried first


@dataclass(frozen=True, eq=False)
class Solution:
    """The error, with its integrals over space and time."""

    field: Field
    moments: Moments


def solve_stationary(system: Linearisation, space: Space, order: int) -> Solution:
    patch, scale = space.interior(order), system.model.scaling.size
    forms = _forms(system, patch, sides(system, space, order), np.zeros(1))

    def residual(e: Floats) -> Floats:
        return np.sum([form.residual([e]) for form in forms], axis=0)

    def slope(e: Floats) -> Solver:
        matrix = assemble(forms, [e], [np.ones((1, 1))], slice(None))
        return factorise(matrix, scale, iterate=system.d == 3 and e.size > _MOST_FACTORISED)

    newton = Newton(scale, _magnitude(system, forms[0]))
    e = newton.solve(residual, slope, np.zeros((system.unknowns, space.size, 1)))
    _check_diffusion(diffusion_change(system, forms[0], [e]))
    field = _field(space, np.array([0.0, 1.0]), np.zeros(1), e[None])
    return Solution(field, _moments(system, forms[0], e, np.ones(1)))


def solve_in_time(
    system: Linearisation, space: Space, order: int, levels: Floats, stages: int
) -> Solution:
    """`levels` are the ends of the steps, from the time of the initial conditions."""
    patch, scale = space.interior(order), system.model.scaling.size
    boundary, nodes = sides(system, space, order), radau_nodes(stages)
    slope = Step.differentiation(nodes)
    weights = np.linalg.inv(slope)[-1]
    start = _initial_error(system, patch)
    newton = Newton(scale, scale)
    history, moments, change, previous = [], [], 0.0, 0.0
    for begin, end in pairwise(levels):
        length = end - begin
        forms = _forms(system, patch, boundary, begin + length * nodes[1:])
        step = Step(forms, start, slope / length, scale)
        newton.magnitude = _magnitude(system, forms[0])
        if not np.isclose(length, previous, atol=0):
            newton.solver, previous = None, length
        guess = np.repeat(start[0][..., None], stages, axis=2)
        e = newton.solve(step.residual, step.coupled if system.d < 2 else step.decoupled, guess)
        rates = step.rates(e)
        history.append(np.concatenate([start[0][..., None], e], axis=2))
        start = [rate[..., -1] for rate in rates[:-1]]
        moments.append(_moments(system, forms[0], e, abs(length) * weights))
        change += diffusion_change(system, forms[0], rates) * length / (levels[-1] - levels[0])
    _check_diffusion(change)
    # An unknown without a rate has no initial condition; its first stages say where it began.
    follows = np.equal(system.orders, 0)
    back = lagrange(nodes[1:, None], stages - 1, np.zeros(1))
    history[0][follows, :, 0] = history[0][follows, :, 1:] @ back
    return Solution(_field(space, levels, nodes, np.array(history)), pooled(moments))


def _forms(system: Linearisation, patch: Patch, boundary: list[Side], times: Floats) -> list[Form]:
    return [interior_form(system, patch, times), *(side_form(system, s, times) for s in boundary)]


def _initial_error(system: Linearisation, patch: Patch) -> list[Floats]:
    """e and e_t, (unknowns, dofs): the initial conditions solved point by point, then projected."""
    assert system.span
    term, scale = system.initial, system.model.scaling.size
    slots = list(term.slots.values())
    needed = {Slot(j, k, 0) for j, order in enumerate(system.orders) for k in range(order)}
    if not needed <= set(slots) or len(term.residuals) != len(slots):
        raise OutOfReach("the initial conditions do not match the equations' orders in time")
    if any(slot.rate and slot not in needed for slot in slots):
        raise OutOfReach("there are more initial conditions than the equations can meet")
    values = system.values(system.jets(*term.residuals), patch.points, np.array(system.span[:1]))
    errors = np.zeros((len(slots), *patch.weights.shape, 1))
    for _ in range(1 if term.is_linear else _INITIAL_ITERATIONS):
        corrected = term.corrected(values, dict(zip(slots, errors, strict=True)))
        slopes = np.zeros((*errors.shape[1:], len(slots), len(slots)))
        for (row, slot), slope in term.slopes_at(corrected).items():
            slopes[..., row, slots.index(slot)] = slope
        misfits = np.stack(evaluate(term.residuals, corrected), axis=-1)
        errors += np.moveaxis(np.linalg.solve(slopes, misfits[..., None])[..., 0], -1, 0)

    mass = Form(patch, term, values, {}, [Entry(0, 0, Slot(0, 0, 0), np.ones_like(errors[0]))])
    zeros = [np.zeros((system.unknowns, patch.size, 1))] * 2
    matrix = assemble([mass], zeros, [np.ones((1, 1))], slice(None))
    project = factorise(matrix[: patch.size, : patch.size], scale[:1])
    start = np.zeros((2, system.unknowns, patch.size))
    for slot, error in zip(slots, errors, strict=True):
        start[slot.rate, slot.unknown] = project(patch.load(error))[:, 0]
    return list(start)


def _magnitude(system: Linearisation, form: Form) -> Floats:
    largest = [np.abs(form.values[system.symbol(j)]).max() for j in range(system.unknowns)]
    return np.maximum(largest, system.model.scaling.size)


def _moments(system: Linearisation, form: Form, e: Floats, durations: Floats) -> Moments:
    errors = np.array([form.patch.interpolate(own) for own in e])
    network = np.array([form.values[system.symbol(j)] for j in range(system.unknowns)])
    weights = form.patch.weights[..., None] * durations
    return Moments.of(errors, network, weights, system.model.scaling.size)


def _check_diffusion(change: float) -> None:
    if not change <= _MOST_DIFFUSION_CHANGE:
        raise Untrusted(
            "the linearisation cannot be trusted, since the error changes the coefficients of "
            f"the second derivatives by {change:.0%}"
        )


def _field(space: Space, levels: Floats, stages: Floats, history: Floats) -> Field:
    """history: (steps, unknowns, dofs, stages)"""
    mesh, degree, values = space.mesh, np.array(space.degree), history.transpose(0, 3, 2, 1)
    return Field(mesh.vertices, mesh.cells, degree, space.nodes, space.dofs, levels, stages, values)
