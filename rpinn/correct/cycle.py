"""Periodic time: the march that ends as it starts."""

from dataclasses import replace

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.correct.failure import Failure
from rpinn.correct.march import March
from rpinn.correct.radau import State

_MOST_MESHES, _MOST_CYCLES = 6, 40


def cycled(march: March) -> March:
    """Return the periodic march. Each run finds the mesh and the steps for a better start."""
    start = None
    for _ in range(_MOST_MESHES):
        march = march.run(start)
        discrete, scales = march.stepper.discrete, march.scales
        levels = march.archive.field().steps
        inverses = np.pad(1 / scales, (0, len(discrete.basis.spaces) - len(scales)))
        weights = np.sqrt(discrete.dof_shares) * discrete.per_dof(inverses) / march.tolerance
        weights = np.ptp(levels) ** np.arange(len(march.state.rates))[:, None] * weights
        is_same = start is not None and start[0].tiling is discrete.tiling
        if start and is_same and np.linalg.norm((march.state.rates - start[1].rates) * weights) < 1:
            return march
        start = discrete, _fixed_point(march, levels, weights)
    raise Failure("the solution does not settle into a cycle")


def _fixed_point(march: March, levels: Floats, weights: Floats) -> State:
    """Return the state to which these steps return, by Anderson's acceleration.

    weights (orders, size): they make the norm of a miss 1 at the tolerance.
    """
    state, ends, misses = replace(march.state, time=levels[0]), [], []
    for _ in range(_MOST_CYCLES):
        end = state
        for time in levels[1:]:
            end = march.stepper.step(end, time, np.zeros((march.stages, end.stored.size)))[1]
        ends.append(np.vstack([end.rates, end.stored]))
        misses.append(((end.rates - state.rates) * weights).ravel())
        if np.linalg.norm(misses[-1]) < 1e-3:
            break
        mixture = np.linalg.lstsq(np.diff(misses, axis=0).T, misses[-1])[0]
        mixed = ends[-1] - np.tensordot(mixture, np.diff(ends, axis=0), 1)
        state = State(levels[0], mixed[:-1], mixed[-1])
    return state
