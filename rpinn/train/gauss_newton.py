"""Levenberg-Marquardt, with corrections that follow the curve of the valley."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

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


class Normal(Protocol):
    """The normal equations of an objective at theta, on the host or on a torch device."""

    objective: Objective
    theta: Floats
    largest: float

    def pull(self, v: Floats) -> Floats: ...

    def solver(self, damping: float) -> Callable[[Floats], Floats] | None: ...


@dataclass(frozen=True)
class _Step:
    theta: Floats
    residuals: Floats
    loss: float
    easy: bool


def gauss_newton(
    objective: Objective, theta: Floats, memory: dict[str, Floats], settings: Training
) -> Iterator[tuple[Floats, float]]:
    """`memory` holds the damping, and the largest entry of the last J^T J."""
    residuals = objective.residuals(theta)
    loss = squared(residuals)
    while 0 < loss < np.inf:
        damping, largest = memory.get("damping", np.array([min(loss, 1.0), 0.0]))
        normal: Normal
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
        theta, residuals, loss = step.theta, step.residuals, step.loss
        if step.easy and tries == 0:  # the loss is a guide, and damping far above it only slows
            damping = min(max(loss, damping / 10), damping / 3)
        else:
            damping /= 1.5
        memory["damping"] = np.array([damping, normal.largest])
        yield theta, loss


def _corrected_step(normal: Normal, loss: float, gradient: Floats, damping: float) -> _Step | None:
    """The best of the iterates d <- d - (J^T J + mu I)^-1 (J^T r(theta + d) + mu d), from d = 0.

    The first is Levenberg's step and the second adds geodesic acceleration. Each further one costs
    a small part of a new J^T J. Anderson's mixing speeds them up.
    """
    if (solve := normal.solver(damping)) is None:
        return None
    d, best = -solve(gradient), None
    targets: list[Floats] = []
    changes: list[Floats] = []
    losses: list[float] = []
    for count in range(_MOST_CORRECTIONS + 1):
        theta = normal.theta + d
        residuals = normal.objective.residuals(theta)
        losses.append(squared(residuals))
        if losses[-1] < (best.loss if best else loss):
            best = _Step(theta, residuals, losses[-1], best.easy if best else count <= _EASY)
        if count == _MOST_CORRECTIONS or losses[-1] == np.inf or _exhausted(losses, loss):
            break
        change = -solve(normal.pull(residuals) + damping * d)
        if not squared(change) <= 4 * squared(d):
            break
        changes.append(change)
        targets.append(d := d + change)
        if count:
            mix = np.linalg.lstsq(np.diff(changes, axis=0).T, change)[0]
            d = d - mix @ np.diff(targets, axis=0)
    return best


def _exhausted(losses: list[float], start: float) -> bool:
    if len(losses) < 3:
        return False
    earlier, lately = min(losses[:-2]), min(losses[-2:])
    return earlier - lately <= _WORTHWHILE * max(start - lately, 0)
