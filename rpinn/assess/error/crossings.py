"""How often waves cross the domain. Steps of time that are too long for them damp their error."""

import numpy as np

from rpinn.assess.error.linearise import Linearisation
from rpinn.assess.error.terms import Slot

_PROBES = 64


def crossings(system: Linearisation) -> float:
    """Over the whole span, along the axis that is crossed most often.

    It is 0 for a diffusion, and for the high orders, whose waves have no one speed.
    """
    equations, domain = system.equations, system.problem.domain
    order = max(equations.orders)
    is_diffusion = order == 1 and system.diffusing
    if not (system.d and system.span and order) or is_diffusion or system.calculus.smooth:
        return 0.0
    points = domain.points(np.random.default_rng(0).random((_PROBES, domain.dimension)))
    values = system.subject.values(equations.term.jets, points)
    mass = np.zeros((_PROBES, system.unknowns, system.unknowns))
    for (i, slot), slope in equations.term.slopes_at(values).items():
        if slot == Slot(slot.unknown, order, 0):
            mass[:, i, slot.unknown] = slope
    axes = np.diag(1 / domain.extent[: system.d])
    if order == 1:
        symbols = [system.normal_slopes(equations.term, values, axis) for axis in axes]
    else:
        symbols = [system.normal_diffusion(values, axis) for axis in axes]
    if not (np.isfinite(mass).all() and np.isfinite(symbols).all()):
        return 0.0
    rates = np.abs(np.linalg.eigvals(np.linalg.pinv(mass) @ symbols)).max(axis=(0, 2))
    return float(np.mean(rates ** (1 / order)) * np.ptp(system.span))
