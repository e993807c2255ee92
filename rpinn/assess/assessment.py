"""How wrong a network is, as far as its own problem can tell."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.files import read_arrays, unnested, write_arrays
from rpinn.correct.corrected import Corrected, Spliced
from rpinn.correct.moments import Moments
from rpinn.network.model import Model


@dataclass(frozen=True, eq=False)
class Assessment:
    """The estimated errors of the network, or None with the `reason`; and warnings about it.

    arrays: those of the coarse correction, which stands alone unless it `uses_network`.
    by_variation: the worst unknown's RMS error over its own standard deviation.
    worst_relative_l2: that of a family's worst member found.
    corrected_error: what the coarse correction leaves, measured as a tolerance is.
    note: what the estimate leaves out or takes for granted, as a sentence.
    parameter_errors: of those that constraints settle, such as an eigenvalue.
    unbounded: for each output that has no finite value, the place where it grows without bound.
    member_facts: for a family, the `values` and `facts` of each member that was assessed.
    work: what it cost, counted in CPU seconds of the benchmark machine.
    """

    relative_l2: float | None = None
    linf: float | None = None
    reason: str | None = None
    warnings: tuple[str, ...] = ()
    arrays: dict[str, Floats] = field(default_factory=dict)
    uses_network: bool = True
    by_variation: float | None = None
    worst_relative_l2: float | None = None
    work: float = 0.0
    corrected_error: float | None = None
    moments: Moments | None = None
    note: str | None = None
    parameter_errors: dict[str, float] = field(default_factory=dict)
    unbounded: dict[str, str] = field(default_factory=dict)
    member_facts: tuple[dict[str, Any], ...] = ()

    @classmethod
    def of(cls, moments: Moments, linf: float, **others: Any) -> "Assessment":
        relative_l2, by_variation = moments.relative_l2, moments.by_variation
        return cls(relative_l2, linf, by_variation=by_variation, moments=moments, **others)

    def corrected(self, model: Model) -> Corrected | None:
        """Return the model that was assessed with its coarse correction, if there is one."""
        if self.member_facts or not self.arrays:
            return None
        given = model.parameters() if self.parameter_errors else {}
        settled = {name: given[name] - error for name, error in self.parameter_errors.items()}
        return Corrected(model, self._added, self.uses_network, settled)

    @property
    def members(self) -> list[tuple[dict[str, float], "Assessment"]]:
        """A family's members that were assessed: the values, and that of `model.member(values)`."""
        return [
            (entry["values"], restored(unnested(f"member{number}", self.arrays), entry["facts"]))
            for number, entry in enumerate(self.member_facts)
        ]

    @property
    def facts(self) -> dict[str, Any]:
        """All but the arrays, for JSON."""
        facts = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "arrays"}
        return facts | {"moments": self.moments and self.moments.facts}

    def save(self, path: Path) -> None:
        write_arrays(path, "assessment", self.arrays, self.facts)

    @cached_property
    def _added(self) -> Spliced:
        return Spliced.of(self.arrays)


def restored(arrays: dict[str, Floats], facts: Mapping[str, Any]) -> Assessment:
    """Return the assessment with these `arrays` and `facts`."""
    parsed = {name: fact for name, fact in facts.items() if name != "fineness"}
    parsed |= {name: tuple(facts.get(name, ())) for name in ("warnings", "member_facts")}
    parsed["moments"] = facts.get("moments") and Moments.restored(facts["moments"])
    if "uses_network" not in facts and not parsed["member_facts"]:
        # Formats 1 and 2 hold the network's error, which is the correction's negative.
        signed = [name for name in arrays if name.endswith(("values", "tilts"))]
        arrays = arrays | {name: np.negative(arrays[name]) for name in signed}
    return Assessment(**parsed, arrays=arrays)


def load_assessment(path: Path) -> Assessment:
    return restored(*read_arrays(path, "assessment"))
