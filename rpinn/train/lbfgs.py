"""L-BFGS with SciPy's strong Wolfe line search."""

import warnings
from collections.abc import Iterator

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.settings import Training
from rpinn.train.objective import Objective, squared

_MOST_SHRINKINGS = 12


def lbfgs(
    objective: Objective, theta: Floats, memory: dict[str, Floats], settings: Training
) -> Iterator[tuple[Floats, float]]:
    """`memory` holds the last steps s and changes of gradient y, as rings of rows."""
    loss, gradient = objective.loss_and_gradient(theta)
    if "s" not in memory:
        s, y = np.zeros((2, settings.memory, len(theta)))
        memory.update(s=s, y=y, sy=np.zeros(settings.memory), count=np.zeros(1, np.int64))
    s, y, sy, count = (memory[name] for name in ("s", "y", "sy", "count"))
    while np.isfinite(loss + squared(gradient)) and gradient.any():
        rows = [k % len(s) for k in range(max(0, count[0] - len(s)), count[0])]
        direction = _direction(gradient, s, y, sy, rows)
        found = _search(objective, theta, loss, gradient, direction, last_resort=not rows)
        if found is None:
            if not rows:
                return
            count[0] = 0  # the curvature pairs mislead: try again by steepest descent
            continue
        step, change = found[0] - theta, found[2] - gradient
        theta, loss, gradient = found
        if step @ change > 1e-10 * np.sqrt(squared(step) * squared(change)):
            row = count[0] % len(s)
            s[row], y[row], sy[row] = step, change, step @ change
            count[0] += 1
        yield theta, loss


def _direction(gradient: Floats, s: Floats, y: Floats, sy: Floats, rows: list[int]) -> Floats:
    """-H g by the two-loop recursion over the rows, oldest first."""
    if not rows:
        return -gradient / max(1.0, float(np.abs(gradient).sum()))
    q, alpha = -gradient, np.empty(len(s))
    for k in reversed(rows):
        alpha[k] = s[k] @ q / sy[k]
        q -= alpha[k] * y[k]
    q *= sy[rows[-1]] / squared(y[rows[-1]])
    for k in rows:
        q += (alpha[k] - y[k] @ q / sy[k]) * s[k]
    return q


def _search(
    objective: Objective,
    theta: Floats,
    loss: float,
    gradient: Floats,
    direction: Floats,
    last_resort: bool,
) -> tuple[Floats, float, Floats] | None:
    """A point along the direction that meets the strong Wolfe conditions, its loss and gradient."""
    from scipy.optimize import line_search

    seen: dict[bytes, tuple[float, Floats]] = {}

    def at(point: Floats) -> tuple[float, Floats]:
        if (key := point.tobytes()) not in seen:
            value, slope = objective.loss_and_gradient(point)
            seen[key] = value if np.isfinite(squared(slope)) else np.inf, slope
        return seen[key]

    for _ in range(_MOST_SHRINKINGS):
        with warnings.catch_warnings(action="ignore"):
            length = line_search(
                lambda p: at(p)[0], lambda p: at(p)[1], theta, direction, gradient, loss
            )[0]
        if length is not None and at(point := theta + length * direction)[0] < loss:
            return point, *at(point)
        # The search cannot interpolate from an infinite loss, nor come back from far too long
        # a step, such as steepest descent takes where the network holds a shock.
        if at(theta + direction)[0] < (loss if last_resort else np.inf):
            break
        direction = direction / 10
    return None
