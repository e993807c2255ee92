"""A problem in canonical form: all that training depends on, and nothing else.

It needs no file and no SymPy, so a model file can carry it and a prediction stays quick.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rpinn.base.arrays import Floats, Mask
from rpinn.problem.geometry.domain import Domain
from rpinn.problem.geometry.space import Geometry, stored_file, stored_geometry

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


def ranges(content: Mapping[str, Any]) -> dict[str, Range]:
    """Return the ranges of a statement's content, in the file's order."""
    return {
        name: Range(*entry["range"])
        for name, entry in content["parameters"].items()
        if isinstance(entry, dict) and "range" in entry
    }


@dataclass(eq=False)
class Statement:
    """content: the problem file's keys in one spelling, with `domain` as its bounding box.

    arrays: `mesh.vertices`, `mesh.cells`, `part.<name>`, and `data.<column>`, where they exist.
    Shapes and materials add `geometry` to the content, and their fitted mesh to the arrays.
    A mesh file's own cells are then `file.vertices` and `file.cells`. If some are curved,
    `file.bent` and `file.shifts` are their warp, and `mesh.vertices` are those before it.
    """

    content: dict[str, Any]
    arrays: dict[str, Floats]

    def __post_init__(self) -> None:
        self.unknowns: tuple[str, ...] = tuple(self.content["unknowns"])
        self.outputs: dict[str, str] = self.content.get("outputs", {})
        self.units: dict[str, str] = self.content.get("units", {})
        self.ranges = ranges(self.content)

    @property
    def joined_unknowns(self) -> tuple[str, ...]:
        """The unknowns as the problem file lists them, with a complex one for its two parts."""
        whole = {part: u for u in self.content.get("complex", ()) for part in part_names(u)}
        return tuple(dict.fromkeys(whole.get(name, name) for name in self.unknowns))

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of a point's columns: space, time, and then the family's parameters."""
        return (*self.domain.coordinates, *self.ranges)

    @cached_property
    def domain(self) -> Domain:
        coordinates = tuple(self.content["domain"])
        arrays, entry = self.arrays, self.content.get("geometry")
        is_file = "mesh.cells" in arrays and not (entry and entry["box"])
        file, warp = stored_file(arrays) if is_file else (None, None)
        geometry = stored_geometry(entry, arrays, warp) if entry else Geometry()
        periodic = tuple(map(coordinates.index, self.content["periodic"]))
        bounds = np.array(list(self.content["domain"].values()), float)
        return Domain(coordinates, bounds, file, periodic, geometry, warp)

    @cached_property
    def digest(self) -> str:
        """A hash that changes with the problem, and not with its layout, file names or outputs."""
        content = {key: entry for key, entry in self.content.items() if key != "outputs"}
        digest = hashlib.sha256(json.dumps(content).encode())
        for name, array in sorted(self.arrays.items()):
            digest.update(f"{name}{array.shape}".encode() + array.tobytes())
        return digest.hexdigest()

    def joined(self, values: Any) -> Any:
        """Turn values (..., unknowns), of numpy or torch, into those of the `joined_unknowns`."""
        if (names := self.joined_unknowns) == (real := self.unknowns):
            return values
        first = [real.index(name if name in real else part_names(name)[0]) for name in names]
        has_second = np.array([name not in real for name in names])
        whole = values[..., first] + 0j
        whole[..., has_second] += 1j * values[..., (np.array(first)[has_second] + 1).tolist()]
        return whole

    def strangers(self, points: Floats) -> Iterator[tuple[str, Mask]]:
        """Yield, for each range that some points leave, those words and those points."""
        columns = points.T[self.domain.dimension :]
        for (name, span), column in zip(self.ranges.items(), columns, strict=True):
            if (outside := ~span.holds(column)).any():
                yield f"outside the range of {name}, [{span.lower:g}, {span.upper:g}]", outside


def part_names(name: str) -> tuple[str, str]:
    """Return the names of a complex field's real and imaginary parts."""
    return f"{name}_re", f"{name}_im"
