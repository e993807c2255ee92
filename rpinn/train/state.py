"""All that training carries from one step, and from one stage, to the next."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.files import nested, read_arrays, unnested, write_arrays
from rpinn.sample.points import PointSet


@dataclass(eq=False)
class TrainingState:
    """Random numbers are drawn from (seed, iteration, step), so they need no state here.

    step: steps of this stage's budget that are spent. steps, seconds: those taken in all stages,
    and their CPU time. memory: the optimiser's. history: for this stage, rows of
    (steps, seconds, loss, *learned parameters). snapshots: theta by steps, for later scoring.
    stop_reason: empty while the stage runs. finished: no later stage needs to train.
    work: all that is spent so far, as counted for the budget. estimated_error, note: for display.
    effort, kept: the facts and the arrays of an automatic effort.
    """

    theta: Floats
    points: PointSet
    memory: dict[str, Floats] = field(default_factory=dict)
    history: list[list[float]] = field(default_factory=list)
    snapshots: dict[int, Floats] = field(default_factory=dict)
    iteration: int = 0
    step: int = 0
    steps: int = 0
    seconds: float = 0.0
    loss: float | None = None
    engine: str = ""
    stop_reason: str = ""
    finished: bool = False
    findings: dict[str, Any] = field(default_factory=dict)
    work: float = 0.0
    estimated_error: float | None = None
    note: str = ""
    effort: dict[str, Any] = field(default_factory=dict)
    kept: dict[str, Floats] = field(default_factory=dict)

    def save(self, path: Path) -> None:
        facts = dict(vars(self))
        arrays = {"theta": facts.pop("theta"), "history": np.array(facts.pop("history"), float)}
        arrays |= nested("points", vars(facts.pop("points")))
        arrays |= nested("memory", facts.pop("memory"))
        arrays |= nested("snapshot", facts.pop("snapshots"))
        arrays |= nested("kept", facts.pop("kept"))
        write_arrays(path, "training state", arrays, facts)


def load_state(path: Path) -> TrainingState:
    arrays, facts = read_arrays(path, "training state")
    snapshots = {int(steps): theta for steps, theta in unnested("snapshot", arrays).items()}
    return TrainingState(
        arrays["theta"],
        PointSet(**unnested("points", arrays)),
        unnested("memory", arrays),
        arrays["history"].tolist(),
        dict(sorted(snapshots.items())),
        kept=unnested("kept", arrays),
        **facts,
    )
