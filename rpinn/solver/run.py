"""One run of a study: a problem, a method, a seed and their settings."""

import math
from dataclasses import astuple, dataclass, field
from pathlib import Path
from typing import Any

from rpinn.base.settings import Settings
from rpinn.sample.methods import METHODS
from rpinn.solver.limits import limits_of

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
        """All that a stage reads of `iterations`, `tolerance` and `budget`; its key holds this."""
        assessing = min(self.settings.budget or math.inf, _AMPLE_BUDGET)
        if stage == "pretrain":
            return astuple(limits_of(self.settings, 0))
        if stage == "retrain":
            return *astuple(limits_of(self.settings, iteration)), assessing
        if stage == "assess":
            return self.begins_roughly, assessing
        return (self.settings.tolerance, self.settings.budget) if stage == "correct" else ()
