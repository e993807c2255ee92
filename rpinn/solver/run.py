"""One run of a study, and what each of its stages reads of the tolerance and the budget.

No stage knows the number of iterations, so raising that reuses them all. Each reads as little else
as it can, so that a tighter tolerance or a larger budget reuses the early stages too.
"""

import math
from dataclasses import astuple, dataclass, field
from pathlib import Path
from typing import Any

from rpinn.base.settings import Settings
from rpinn.sample.methods import METHODS

FIRST_GOAL = 1e-6  # the first iteration aims no lower, so a tighter tolerance can reuse it
_SHARES = (0.1, 0.25, 0.5)  # of the budget, by the end of the first three iterations
_PRETRAINING = 30, 20.0  # its steps, and its most work
# Before a correction: the steps of pretraining and of the first iteration, and their most work.
_BRIEF = (18, 1.25), (4, 1.75)
_BEFORE_CORRECTION = 0.1  # the share of the budget that further iterations may reach
_AMPLE_BUDGET = 75.0  # from which on the budget no longer limits the work of an assessment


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

    def limits(self, stage: str, iteration: int) -> tuple[float | None, ...]:
        """Return all that a stage reads of `iterations`, `tolerance` and `budget`, for its key."""
        assessing = min(self.settings.budget or math.inf, _AMPLE_BUDGET)
        if stage == "pretrain":
            return astuple(limits_of(self.settings, 0))
        if stage == "retrain":
            return *astuple(limits_of(self.settings, iteration)), assessing
        if stage == "assess":
            return self.begins_roughly, assessing
        return (self.settings.tolerance, self.settings.budget) if stage == "correct" else ()


@dataclass(frozen=True)
class Limits:
    """A stage ends after `steps`, at an error below `goal`, or when all work so far reaches `work`.

    steps: None where no count is set. budget: that of the whole solve, if the stage reads it.
    """

    steps: int | None
    goal: float = 0.0
    work: float = math.inf
    budget: float = math.inf


def limits_of(settings: Settings, iteration: int) -> Limits:
    """Return those of pretraining, which is iteration 0, or of a retraining."""
    training, budget = settings.training, settings.budget or math.inf
    tolerance = (settings.tolerance or 0.0) if iteration else 0.0
    if not settings.automatic:
        steps = training.steps if iteration else training.pretrain_steps
        return Limits(steps or 0, tolerance, budget, budget)
    if settings.answer == "corrected":
        if iteration >= len(_BRIEF):
            return Limits(None, work=_BEFORE_CORRECTION * budget)
        steps, work = _BRIEF[iteration]
        return Limits(steps, work=min(work, budget / 4))
    if not iteration:
        steps, work = _PRETRAINING
        return Limits(steps, work=min(work, budget / 2))
    share = _SHARES[iteration - 1] if iteration <= len(_SHARES) else 1.0
    goal = max(tolerance, FIRST_GOAL) if iteration == 1 else tolerance
    return Limits(None, goal, share * budget, budget)
