"""The ranges of a family of problems. They need no SymPy, so that a prediction stays quick."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rpinn.problem.statement import Statement

MAX_RANGES = 6


class Range(NamedTuple):
    lower: float
    upper: float

    @property
    def is_logarithmic(self) -> bool:
        """Whether it has one sign and spans more than a decade."""
        small, large = sorted(map(abs, self))
        return self.lower * self.upper > 0 and large > 10 * small

    def holds(self, values: Any) -> Any:
        """Whether the values lie in it, allowing for ends that were rounded to six digits."""
        slack = 1e-5 * np.minimum(np.abs(self), self.upper - self.lower)
        return (self.lower - slack[0] <= values) & (values <= self.upper + slack[1])

    def at(self, unit: Any) -> Any:
        """Map [0, 1] onto the range: evenly, or evenly in the logarithm."""
        if self.is_logarithmic:
            return self.lower * (self.upper / self.lower) ** unit
        return self.lower + unit * (self.upper - self.lower)

    def to_unit(self, values: Any) -> Any:
        if self.is_logarithmic:
            return np.log(values / self.lower) / np.log(self.upper / self.lower)
        return (values - self.lower) / (self.upper - self.lower)


def columns(statement: Statement) -> tuple[str, ...]:
    """Return the names of a point's columns: space, time, and then the family's parameters."""
    return (*statement.domain.coordinates, *ranges(statement.content))


def ranges(content: Mapping[str, Any]) -> dict[str, Range]:
    """Return the ranges of a statement's content, in the file's order."""
    return {
        name: Range(*entry["range"])
        for name, entry in content["parameters"].items()
        if isinstance(entry, dict) and "range" in entry
    }
