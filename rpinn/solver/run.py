"""One run of a study: a problem, a method, a seed and their settings."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rpinn.assess.assessment import Assessment
from rpinn.base.settings import Settings
from rpinn.sample.methods import METHODS

# No stage knows M, so that raising it reuses them all. Nor does the first iteration know a
# tolerance below this goal, nor pretraining any, so that a tighter one reuses those.
_FIRST_GOAL = 1e-6
_FIRST_WORK = 20.0
_SHARES = (0.0, 0.1, 0.25, 0.5)  # of the budget, by the end of each iteration but the fourth
AT_ROUNDING = "the loss is as small as it can usefully be"
NO_BETTER_PASS = "the budget cannot pay for a better pass through time"
SMEARED = "the added viscosity is as low as it can be made"
LOST_IN_NOISE = "the estimated error is far below the noise of the data"


@dataclass(frozen=True)
class Run:
    """problem: its name. variant: the swept settings, by dotted key. folder: for its results."""

    problem: str
    problem_file: Path
    method: str
    seed: int
    settings: Settings
    folder: Path
    variant: dict[str, Any] = field(default_factory=dict)

    @property
    def uses_eta(self) -> bool:
        return "estimator" in METHODS[self.method].reads

    @property
    def places_in_training(self) -> bool:
        """Whether the method places points within a training stage, and not only between two."""
        method = METHODS[self.method]
        return bool(self.settings.training.redraw_every and method.place and not method.accumulates)

    @property
    def begins_roughly(self) -> bool:
        """Whether a rough estimate will do for the pretrained model, since a better one follows."""
        return bool(self.settings.automatic and self.settings.iterations)

    def goal(self, iteration: int) -> float:
        """The error below which this iteration trains no more."""
        is_first = iteration == 1 and self.settings.automatic
        return max(self.settings.tolerance or 0.0, _FIRST_GOAL if is_first else 0.0)

    def is_last_goal(self, iteration: int) -> bool:
        """Whether the goal shows by itself that it is the tolerance."""
        return iteration > 1 or self.goal(iteration) > _FIRST_GOAL

    def heeds_noise(self, iteration: int) -> bool:
        """Whether an error that noisy data hide is enough; not under a strict tolerance."""
        return iteration > 1 and self.goal(iteration) >= _FIRST_GOAL

    def cap(self, iteration: int) -> float:
        """The work, of all iterations so far, at which this one ends."""
        budget = self.settings.budget or math.inf
        if not self.settings.automatic or iteration >= len(_SHARES):
            return budget
        return _SHARES[iteration] * budget if iteration else min(_FIRST_WORK, budget / 2)


def error_of(assessment: Assessment) -> float:
    """What a tolerance is compared with; infinite where there is no estimate."""
    if assessment.relative_l2 is None:
        return math.inf
    return max(assessment.relative_l2, assessment.by_variation or 0.0)
