"""Adam (Kingma and Ba), on the full batch."""

from collections.abc import Iterator

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.settings import Training
from rpinn.train.objective import Objective, squared

_DECAY, _DECAY_OF_SQUARES, _EPSILON = 0.9, 0.999, 1e-8
_MOST_HALVINGS = 30


def adam(
    objective: Objective, theta: Floats, memory: dict[str, Floats], settings: Training
) -> Iterator[tuple[Floats, float]]:
    """theta -= rate m/(sqrt(v) + eps). A step to a loss that is not finite is halved."""
    gradient = objective.loss_and_gradient(theta)[1]
    while np.isfinite(squared(gradient)):
        count = memory.get("count", np.zeros(1)) + 1
        m = _DECAY * memory.get("mean", 0) + (1 - _DECAY) * gradient
        v = _DECAY_OF_SQUARES * memory.get("square", 0) + (1 - _DECAY_OF_SQUARES) * gradient**2
        root = np.sqrt(v / (1 - _DECAY_OF_SQUARES**count)) + _EPSILON
        step = settings.learning_rate * m / (1 - _DECAY**count) / root
        for _ in range(_MOST_HALVINGS):
            loss, gradient = objective.loss_and_gradient(theta - step)
            if np.isfinite(loss + squared(gradient)):
                break
            step = step / 2
        else:
            return
        theta = theta - step
        memory.update(count=count, mean=m, square=v)
        yield theta, loss
