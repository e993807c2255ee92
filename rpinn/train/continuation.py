"""Pretraining begins with an easier problem, which turns into the given one level by level."""

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.settings import Training
from rpinn.problem.definition import Problem

# The shares of pretraining within which parameters reach their values, and late times their weight.
_PARAMETER_SHARE, _TIME_SHARE = 0.8, 0.4
_LEAST_LEVELS = 16  # where no redrawing sets the pace
_FADING = 10.0  # at first, the residuals at the far end of time count exp(-_FADING) times


class Continuation:
    """Each level takes `length` steps. Only pretraining, which is iteration 0, has any levels."""

    def __init__(self, problem: Problem, training: Training, iteration: int) -> None:
        steps = (training.pretrain_steps or 0) if training.continuation and not iteration else 0
        moving, fading = int(_PARAMETER_SHARE * steps), int(_TIME_SHARE * steps)
        self.problem = problem
        self.length = max(1, min(training.redraw_every or moving, moving // _LEAST_LEVELS))
        self._starts = [(p, p.start) for p in problem.parameters if p.start is not None]
        self._parameter_levels = moving // self.length if self._starts else 0
        self._time_levels = 0 if problem.origin_in_time is None else fading // self.length

    def goes_on(self, step: int) -> bool:
        return step // self.length < max(self._parameter_levels, self._time_levels)

    def parameters(self, step: int) -> dict[str, float]:
        """Return the continued parameters, while they are on their geometric way."""
        if step // self.length >= self._parameter_levels:
            return {}
        way = step // self.length / self._parameter_levels
        return {p.name: start * (p.value / start) ** way for p, start in self._starts}

    def fading(self, points: Floats, step: int) -> Floats | float:
        """Return a factor on the residuals that falls exponentially in time, less at each level.

        Fitted at all times at once, a network tends to settle on a steady state, even an unstable
        one, before the initial condition has reached it.
        """
        if step // self.length >= self._time_levels:
            return 1.0
        rate = _FADING * (1 - step // self.length / self._time_levels)
        elapsed = np.abs(points[:, self.problem.domain.dimension - 1] - self.problem.origin_in_time)
        return np.exp(-rate * elapsed / self.problem.domain.extent[-1])
