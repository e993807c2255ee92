"""One run of a study: a problem, a method, a seed and their settings."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rpinn.settings import Settings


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
