"""The result of correcting a network: the correction, its errors, and why the work ended."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from enum import StrEnum
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rpinn.base import work
from rpinn.base.arrays import Floats
from rpinn.base.files import read_arrays, unnested, write_arrays
from rpinn.correct.corrected import Corrected, Spliced
from rpinn.correct.moments import Moments
from rpinn.network.model import Model


class Ending(StrEnum):
    """Why the refinement ended."""

    MET = "the tolerance is met"
    BUDGET = "the budget cannot pay for a finer solve"
    MEMORY = "a finer solve would not fit into the memory"
    TIME_LIMIT = "the time limit is reached"
    STALLED = "finer solves no longer lower the error"
    FAILED = "the finite elements found no solution"
    UNAVAILABLE = "no finite elements serve this problem"


@dataclass(eq=False)
class Exhausted(Exception):
    """No finer solve is made. reachable: what the whole budget would reach, if some is left."""

    ending: Ending
    reachable: float | None = None


@dataclass(frozen=True)
class Goal:
    """Refine until the error is below `tolerance`, within `budget` of counted work.

    deadline: the reading of `time.time()` after which no more work begins.
    share: to assess a network, an error below this share of the network's error is enough.
    is_checked: whether a result must be confirmed by a further refinement.
    """

    tolerance: float
    budget: float = math.inf
    deadline: float = math.inf
    share: float = 0.0
    is_checked: bool = True

    def target(self, network_error: float) -> float:
        return max(self.tolerance, self.share * min(network_error, 1.0))

    def is_met_by(self, correction: "Correction") -> bool:
        return correction.error < self.target(correction.network_error) and not correction.missed

    @property
    def for_outputs(self) -> float:
        """The outputs' tolerance. To assess a network, it is enough to tell which are unbounded."""
        return max(self.tolerance, self.share)

    @property
    def left(self) -> float:
        """The work that may still be spent."""
        return self.budget - work.spent() if time.time() < self.deadline else 0.0

    @property
    def shortage(self) -> Ending:
        return Ending.BUDGET if time.time() < self.deadline else Ending.TIME_LIMIT


@dataclass(frozen=True, eq=False)
class Correction:
    """A correction's `arrays` with its estimated errors, which are None if it does not exist.

    reason: why there is no correction, as a clause.
    relative_l2, by_variation, linf: the errors of the corrected field, as `Moments` defines them.
    rms: each unknown's RMS error, in its units.
    network_*: the same for the network alone, as its distance from the corrected field.
    uses_network: false if the elements did better without it, and so are the whole answer.
    parameters, parameter_errors: of those that constraints settle, such as an eigenvalue.
    outputs, output_errors: of the outputs that are numbers, by their labels.
    unbounded: for each output that has no finite value, the place where it grows without bound.
    modes, mode_errors: the eigenvalues under their parameter's name, from the fundamental on.
    holds_until: the time up to which the tolerance holds, if that is within the span.
    missed: for each output that misses the tolerance, its relative error.
    reachable: after an early end, the tolerance that the whole budget would reach.
    moments: those of the network's error. progress: what a checkpoint needs to go on.
    notes: what the estimate leaves out or takes for granted, as sentences.
    """

    ending: Ending
    reason: str | None = None
    relative_l2: float | None = None
    by_variation: float | None = None
    linf: float | None = None
    rms: tuple[float, ...] = ()
    network_relative_l2: float | None = None
    network_by_variation: float | None = None
    network_linf: float | None = None
    uses_network: bool = True
    rival_uses_network: bool = True
    cells: int = 0
    degree: int = 0
    steps: int = 0
    parameters: dict[str, float] = field(default_factory=dict)
    parameter_errors: dict[str, float] = field(default_factory=dict)
    outputs: dict[str, float | None] = field(default_factory=dict)
    output_errors: dict[str, float | None] = field(default_factory=dict)
    unbounded: dict[str, str] = field(default_factory=dict)
    modes: dict[str, list[float]] = field(default_factory=dict)
    mode_errors: dict[str, list[float]] = field(default_factory=dict)
    holds_until: float | None = None
    reachable: float | None = None
    missed: dict[str, float] = field(default_factory=dict)
    moments: Moments | None = None
    progress: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    work: float = 0.0
    arrays: dict[str, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, error: Moments, network: Moments, **others: Any) -> "Correction":
        """Return the correction with these moments of its error, and of the network's."""
        others["network_relative_l2"] = network.relative_l2
        others["network_by_variation"] = network.by_variation
        return cls(Ending.MET, moments=network, work=work.spent(), **others).with_error(error)

    def with_error(self, error: Moments) -> "Correction":
        rms, by_variation = tuple(np.sqrt(error.error).tolist()), error.by_variation
        return replace(self, relative_l2=error.relative_l2, by_variation=by_variation, rms=rms)

    @property
    def error(self) -> float:
        """What a tolerance is compared with."""
        return max(self.relative_l2 or 0.0, self.by_variation or 0.0) if self.exists else math.inf

    @property
    def network_error(self) -> float:
        return max(self.network_relative_l2 or 0.0, self.network_by_variation or 0.0)

    @property
    def exists(self) -> bool:
        return bool(self.arrays)

    def field_of(self, model: Model, mode: int = 0) -> Corrected:
        """Return the corrected field of the model that was corrected, or a further mode."""
        eigenvalue = {name: values[mode] for name, values in self.modes.items()}
        added = Spliced.of(unnested(f"mode{mode}", self.arrays)) if mode else self._added
        functions = Spliced.of(arrays) if (arrays := unnested("functions", self.arrays)) else None
        return Corrected(model, added, self.uses_network, self.parameters | eigenvalue, functions)

    def rival_of(self, model: Model) -> Corrected:
        """Return a less accurate solve, whose distance from the field shows the local error."""
        added = Spliced.of(unnested("rival", self.arrays))
        return replace(self.field_of(model), added=added, uses_network=self.rival_uses_network)

    @property
    def facts(self) -> dict[str, Any]:
        """All but the arrays, for JSON."""
        facts = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "arrays"}
        return facts | {"moments": self.moments and self.moments.facts}

    def save(self, path: Path) -> None:
        write_arrays(path, "correction", self.arrays, self.facts)

    @cached_property
    def _added(self) -> Spliced:
        return Spliced.of(unnested("field", self.arrays))


def restored_correction(arrays: dict[str, Floats], facts: Mapping[str, Any]) -> Correction:
    """Return the correction with these `arrays` and `facts`."""
    parsed: dict[str, Any] = {name: tuple(facts[name]) for name in ("rms", "notes")}
    parsed["moments"] = facts["moments"] and Moments.restored(facts["moments"])
    return Correction(**{**facts, **parsed, "ending": Ending(facts["ending"]), "arrays": arrays})


def load_correction(path: Path) -> Correction:
    return restored_correction(*read_arrays(path, "correction"))
