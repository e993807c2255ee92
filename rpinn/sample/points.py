"""The collocation points of one training stage."""

from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.base.files import read_arrays, write_arrays

KINDS = ("background", "adaptive", "condition", "data")
BACKGROUND, ADAPTIVE, CONDITION, DATA = range(len(KINDS))


@dataclass(frozen=True, eq=False)
class PointSet:
    """points (n, d), each with its kind, the number of its term in the problem, and its normal.

    weight: its share in the mean square, 1 on average. attention: the factor that `rba` puts on
    its residual, and 0 until that method has given it one.
    """

    points: Floats
    kind: Indices
    term: Indices
    normals: Floats
    weight: Floats
    attention: Floats

    @classmethod
    def of(
        cls, points: Floats, kind: int, term: int = 0, normals: Floats | None = None
    ) -> "PointSet":
        """Normals are padded with zeros to the shape of the points."""
        n, padded = len(points), np.zeros_like(points)
        if normals is not None:
            padded[:, : normals.shape[1]] = normals
        return cls(points, np.full(n, kind), np.full(n, term), padded, np.ones(n), np.zeros(n))

    def __getitem__(self, chosen: Mask | Indices | slice) -> "PointSet":
        return PointSet(*(array[chosen] for array in vars(self).values()))

    def thinned(self, factor: int) -> "PointSet":
        """Taken at random, since every second point of Sobol's lies in one half of the box."""
        return self[np.sort(np.random.default_rng(0).permutation(len(self.points))[::factor])]

    def count(self, kind: int) -> int:
        return int(np.sum(self.kind == kind))


def join(*sets: PointSet) -> PointSet:
    return PointSet(*(np.concatenate([vars(s)[f.name] for s in sets]) for f in fields(PointSet)))


@dataclass(frozen=True, eq=False)
class Sample:
    """Points, and what the method found while placing them, such as `failure_probability`."""

    points: PointSet
    findings: dict[str, float]

    def save(self, path: Path) -> None:
        write_arrays(path, "points", vars(self.points), self.findings)


def load_sample(path: Path) -> Sample:
    arrays, findings = read_arrays(path, "points")
    return Sample(PointSet(**arrays), findings)
