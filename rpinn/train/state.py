"""All that training carries from one step, and from one stage, to the next."""

from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.files import nested, read_arrays, unnested, write_arrays
from rpinn.network.model import Model, unpacked
from rpinn.sample.points import PointSet


class Ending(StrEnum):
    """Why a stage of training ended. After the first five, a later iteration may train on."""

    STEPS = "the budget of steps is used"
    STALLED = "stalled: no step lowers the loss"
    GOAL = "the estimated error is below the first iteration's goal"
    SHARE = "the iteration's share of the budget is spent"
    WINDOWS = "the span of time needs windows that are more accurate than this"
    MET = "the estimated error is below the tolerance"
    CORRECTING = "further work is left to the finite-element correction"
    NOISE = "the fit is as good as the noise of the data allows"
    ROUNDING = "converged early: the loss is as small as it can usefully be"
    UNCHECKED = "the root of the loss is below the tolerance, and there is no error estimate"
    BUDGET = "the budget of work is used"
    TIME_LIMIT = "the time limit is reached"


_PROVISIONAL = {None, Ending.STEPS, Ending.STALLED, Ending.GOAL, Ending.SHARE, Ending.WINDOWS}

# The residual below which the conditions have their full weight. Held hard from the start, they can
# pin an unknown at zero, and the hidden layers then never learn its shape.
_STRICT_BELOW = 1e-3


@dataclass
class Descent:
    """How the loss and the error have fallen. No loss here includes the misfit to data.

    fresh: the loss on each new draw of points, before any step on it, since the last growth.
    trained: the loss after the last steps. overfit: the last fresh loss over the one before it.
    conditions_share: that of the conditions and interfaces in the last fresh loss.
    rows_per_weight, on_conditions: the equations' rows of the Jacobian, and a factor on the usual
    number of points on conditions, where the numbers of points are automatic.
    strictness: a factor up to 1 on the conditions' automatic weight. It rises as the loss falls.
    error_ratio: the last estimated error over the root of the fresh loss at that time.
    assessed_at, work_at_assessment: the steps and the work done by then, with the estimate's own.
    assessment_work, assessing: the work of that estimate, and that of all.
    """

    fresh: list[float] = field(default_factory=list)
    trained: float = np.inf
    overfit: float = 1.0
    conditions_share: float = 0.0
    rows_per_weight: float = 3.0
    on_conditions: float = 1.0
    strictness: float = 1.0
    error_ratio: float = 0.1
    assessed_at: int = 0
    work_at_assessment: float = 0.0
    assessment_work: float = 0.0
    assessing: float = 0.0

    def note_fresh(self, losses: dict[str, float]) -> None:
        """Take in the loss of each kind of term on a new draw of points."""
        self.fresh.append(loss := min(sum(losses.values()), 1e300))
        self.strictness = max(self.strictness, min(_STRICT_BELOW / self.residual, 1.0))
        self.overfit = loss / (self.trained or np.inf)
        self.conditions_share = min(losses["conditions"] + losses["interfaces"], loss) / (loss or 1)

    def inherit(self, other: "Descent") -> None:
        """Take over the numbers of points, and the strictness, that another window has reached."""
        self.rows_per_weight, self.on_conditions = other.rows_per_weight, other.on_conditions
        self.strictness = other.strictness

    @property
    def residual(self) -> float:
        """The root of the loss on the last two draws of points."""
        return float(np.sqrt(np.mean(self.fresh[-2:] or [min(self.trained, 1.0)]))) or 1e-300

    @property
    def expected_error(self) -> float:
        """The error, if it follows the residual as it did at the last estimate."""
        return self.error_ratio * self.residual


@dataclass
class Fit:
    """What a problem with constraints or data has learned besides theta.

    block_step, block_theta: the step and the weights at which the present objective was made.
    noise: of each measured unknown. priors: the hyperparameters of each unknown function's prior.
    data_weight: that of the data's mean square in the loss, where a function is learned.
    is_settled: false while more training would change what is learned.
    noise_floor: an error in solving the equations that the noise of the data hides.
    is_mode_in_doubt: whether an eigenvalue may be nearer to the guess than the one found.
    draws: (draws, theta) changes of theta that the data allow, if they determine all of it.
    """

    block_step: int = 0
    block_theta: Floats | None = None
    noise: list[float] = field(default_factory=list)
    priors: list[list[float]] = field(default_factory=list)
    data_weight: float = 1.0
    is_settled: bool = True
    noise_floor: float = 0.0
    is_mode_in_doubt: bool = False
    draws: Floats | None = None


@dataclass
class Sweep:
    """A march through the span of time in windows, each trained to a residual of `target`.

    length: that of the next window, as a share of the span.
    """

    target: float = np.inf
    length: float = 1 / 8


class Packed(NamedTuple):
    """Something as a file holds it: arrays, and facts for JSON."""

    arrays: dict[str, Floats]
    facts: Any


@dataclass(eq=False)
class TrainingState:
    """Random numbers are drawn from (seed, iteration, step), so they need no state here.

    step: the steps of this stage. steps, seconds, work: those of all stages, their CPU time, and
    their work as the budget counts it. memory: the optimiser's.
    history: for this stage, rows of (steps, seconds, loss, *learned parameters). It is empty if the
    stage had nothing to do. snapshots: theta by steps, for later scoring.
    ending: None while the stage runs. findings: figures and warnings for the metrics.
    estimated_error, note: for display.
    draw_theta, eta_theta: the weights whose residual, and whose eta_K, place the next points.
    network: the one that theta belongs to, once it has grown. windows: those of the sweep so far.
    assessment: that of the stage's result, if the stage made one.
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
    work: float = 0.0
    loss: float | None = None
    engine: str = ""
    ending: Ending | None = None
    findings: dict[str, Any] = field(default_factory=dict)
    estimated_error: float | None = None
    note: str = ""
    descent: Descent = field(default_factory=Descent)
    fit: Fit = field(default_factory=Fit)
    sweep: Sweep | None = None
    draw_theta: Floats | None = None
    eta_theta: Floats | None = None
    network: Model | None = None
    windows: Model | None = None
    assessment: Packed | None = None

    @property
    def stop_reason(self) -> str:
        return str(self.ending or "")

    @property
    def finished(self) -> bool:
        """Whether no later iteration needs to train."""
        return self.ending not in _PROVISIONAL

    def save(self, path: Path) -> None:
        write_arrays(path, "training state", *_packed(vars(self)))


def load_state(path: Path) -> TrainingState:
    arrays, facts = read_arrays(path, "training state")
    entries = facts | {name: array for name, array in arrays.items() if "." not in name}
    for name, kind in (("points", PointSet), ("descent", Descent), ("fit", Fit), ("sweep", Sweep)):
        if facts[name] is not None:
            entries[name] = kind(**(facts[name] | unnested(name, arrays)))
    for name, unpack in (("network", unpacked), ("windows", unpacked), ("assessment", Packed)):
        if facts[name] is not None:
            entries[name] = unpack(unnested(name, arrays), facts[name])
    snapshots = {int(steps): theta for steps, theta in unnested("snapshots", arrays).items()}
    entries["snapshots"] = dict(sorted(snapshots.items()))
    entries["memory"] = unnested("memory", arrays)
    entries["ending"] = facts["ending"] and Ending(facts["ending"])
    return TrainingState(**entries)


def _packed(entries: dict[Any, Any]) -> Packed:
    """Return the arrays among the entries under dotted names, and all the rest."""
    arrays, facts = dict[str, Floats](), dict[str, Any]()
    for name, entry in entries.items():
        if isinstance(entry, Model):
            entry = Packed(*entry.packed())
        elif isinstance(entry, PointSet | Descent | Fit | Sweep):
            entry = _packed(vars(entry))
        elif name in ("memory", "snapshots"):
            entry = _packed(entry)
        if isinstance(entry, np.ndarray):
            arrays[str(name)] = entry
        elif isinstance(entry, Packed):
            arrays |= nested(name, entry.arrays)
            facts[name] = entry.facts
        else:
            facts[name] = entry
    return Packed(arrays, facts)
