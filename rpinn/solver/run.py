"""One run of a study: a problem, a method, a seed and their settings."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rpinn.base.settings import Settings
from rpinn.sample.methods import METHODS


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
