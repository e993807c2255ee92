"""Levenberg-Marquardt, with corrections that follow the curve of the valley."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.settings import Training
from rpinn.train.normal import NormalEquations
from rpinn.train.objective import Objective, squared

_MOST_TRIES = 16
_MOST_CORRECTIONS = 12
_EASY = 8  # a step that lowers the loss within so many corrections can do with far less damping
_WORTHWHILE = 0.05  # of the step's gain, which the last two corrections must add
# The damping, over J^T J's largest entry, below which J is sheared; and the least of all.
_SHEAR_BELOW, _LEAST_DAMPING = 1e-14, 1e-23


class _Step(NamedTuple):
    theta: Floats
    residuals: Floats
    loss: float
    is_easy: bool


def gauss_newton(
    objective: Objective, theta: Floats, memory: dict[str, Floats], settings: Training
) -> Iterator[tuple[Floats, float]]:
    """`memory` holds the damping, and the largest entry of the last J^T J."""
    residuals = objective.residuals(theta)
    loss = squared(residuals)
    while 0 < loss < np.inf:
        damping, largest = memory.get("damping", np.array([min(loss, 1.0), 0.0]))
        if settings.device == "cpu":
            normal = NormalEquations(objective, theta, sheared=damping < _SHEAR_BELOW * largest)
        else:
            from rpinn.train.on_device import DeviceNormalEquations  # torch is slow to import

            normal = DeviceNormalEquations(objective, theta, settings.device)
        if not np.isfinite(normal.largest):
            return
        damping = max(damping, _LEAST_DAMPING * normal.largest)
        gradient = normal.pull(residuals)
        for tries in range(_MOST_TRIES):
            if step := _corrected_step(normal, loss, gradient, damping):
                break
            damping *= 3 if tries < 4 else 10
        else:
            return
        theta, residuals, loss, is_easy = step
        if is_easy and tries == 0:  # the loss is a guide, and damping far above it only slows
            damping = min(max(loss, damping / 10), damping / 3)
        else:
            damping /= 1.5
        memory["damping"] = np.array([damping, normal.largest])
        yield theta, loss


def _corrected_step(
    normal: NormalEquations, loss: float, gradient: Floats, damping: float
) -> _Step | None:
    """Return the best iterate of d <- d - (J^T J + mu I)^-1 (J^T r(theta + d) + mu d), from 0.

    The first is Levenberg's step and the second adds geodesic acceleration. Each further one costs
    a small part of a new J^T J. Anderson's mixing speeds them up.
    """
    if (solve := normal.solver(damping)) is None:
        return None
    d, best, losses = -solve(gradient), None, []
    targets, changes = np.empty((2, _MOST_CORRECTIONS, len(d)))
    for count in range(_MOST_CORRECTIONS + 1):
        theta = normal.theta + d
        residuals = normal.objective.residuals(theta)
        losses.append(squared(residuals))
        if losses[-1] < (best.loss if best else loss):
            best = _Step(theta, residuals, losses[-1], best.is_easy if best else count <= _EASY)
        earlier, lately = min(losses[:-2], default=np.inf), min(losses[-2:])
        is_exhausted = earlier - lately <= _WORTHWHILE * max(loss - lately, 0)
        if count == _MOST_CORRECTIONS or losses[-1] == np.inf or is_exhausted:
            break
        change = -solve(normal.pull(residuals) + damping * d)
        if not squared(change) <= 4 * squared(d):
            break
        changes[count], targets[count] = change, (d := d + change)
        if count:
            mix = np.linalg.lstsq((changes[:count] - change).T, change)[0]
            d = d - mix @ (targets[:count] - d)
    return best
