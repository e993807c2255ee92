"""The error at the start of time."""

import numpy as np

from rpinn.assess.error.elements import Patch
from rpinn.assess.error.failure import NotUnique, OutOfReach
from rpinn.assess.error.forms import Entry
from rpinn.assess.error.linearise import Linearisation
from rpinn.assess.error.matrices import Algebra
from rpinn.assess.error.terms import Slot
from rpinn.base.arrays import Floats

_ITERATIONS = 8


def initial_error(system: Linearisation, patch: Patch) -> list[Floats]:
    """e and its rates, (unknowns, dofs): the conditions solved point by point, then projected."""
    assert system.span
    term, orders = system.initial, system.equations.orders
    slots = list(term.slots.values())
    needed = {Slot(j, k, 0) for j, order in enumerate(orders) for k in range(order)}
    if any(slot.component for slot in slots) or term.jets.keys() - term.slots.keys():
        raise OutOfReach("an initial condition has a derivative in space")
    if len(term.residuals) < len(needed) and not system.may_hold:
        raise NotUnique("the initial conditions do not match the equations' orders in time")
    if len(term.residuals) != len(slots) or any(s.rate and s not in needed for s in slots):
        raise OutOfReach("there are more initial conditions than the equations can meet")
    if not (needed <= set(slots) or system.may_hold):
        raise OutOfReach("the initial conditions do not match the equations' orders in time")
    start = np.zeros((max(1, *orders), len(system.size), patch.size))
    if not slots:
        return list(start)

    times = np.array(system.span[:1])
    values = system.values(term.jets, patch.points, times, material=patch.material)
    errors = np.zeros((len(slots), *patch.weights.shape, 1))
    for _ in range(1 if term.is_linear else _ITERATIONS):
        corrected = term.corrected(values, dict(zip(slots, errors, strict=True)))
        slopes = np.zeros((*errors.shape[1:], len(slots), len(slots)))
        for (row, slot), slope in term.slopes_at(corrected).items():
            slopes[..., row, slots.index(slot)] = slope
        misfits = np.stack(list(term.residuals_at(corrected).values()), axis=-1)
        errors += np.moveaxis(np.linalg.solve(slopes, misfits[..., None])[..., 0], -1, 0)

    mass = Entry(0, 0, Slot(0, 0, 0), np.ones_like(errors[0]))
    algebra = Algebra(np.ones(1), iterate=system.d == 3)
    project = algebra.inverse([(patch, [mass])], np.ones((1, 1, 1)))
    for slot, error in zip(slots, errors, strict=True):
        start[slot.rate, slot.unknown] = project(patch.load(error))[:, 0]
    return list(start)
