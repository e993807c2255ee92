"""The input map: from points to what the first layer sees, with derivatives of any order."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.network.features import Direct, Feature, Product, Wave, stacked
from rpinn.network.taylor import Axes, Taylor, coordinates, with_lower_orders
from rpinn.problem.geometry.domain import Domain


@dataclass(frozen=True, eq=False)
class InputMap:
    """Each coordinate as (x - centre)/half_width, and then the features.

    A periodic coordinate enters as a cosine and a sine, so the network is exactly periodic.
    """

    domain: Domain
    centre: Floats
    half_width: Floats
    features: tuple[Feature, ...] = ()

    @property
    def plain(self) -> int:
        """The number of inputs before the features."""
        return self.domain.dimension + len(self.domain.periodic)

    @property
    def width(self) -> int:
        return self.plain + sum(feature.width for feature in self.features)

    def columns(self, x: Sequence[Taylor], xp: Any) -> Iterator[tuple[Any, Taylor]]:
        """Yield each input's number, and the input as a function of the coordinates.

        On torch (`xp`) they come in order. On numpy, those of `stacked` features come together.
        """
        plain, centre = list[Taylor](), self.centre.tolist()
        for axis, half_width in enumerate(self.half_width.tolist()):
            if axis in self.domain.periodic:
                wavenumbers = [0.0] * axis + [2 * math.pi / float(self.domain.extent[axis])]
                plain += Wave(centre, wavenumbers).columns(x, xp)
            else:
                plain.append((x[axis] - centre[axis]) * (1 / half_width))
        yield from enumerate(plain)
        starts = np.cumsum([len(plain), *(feature.width for feature in self.features)])
        for numbers, feature in stacked(self.features) if xp is np else enumerate(self.features):
            if isinstance(feature, Product):
                yield starts[numbers], plain[feature.first] * plain[feature.second]
            elif feature.width:
                yield from ((starts[numbers] + k, c) for k, c in enumerate(feature.columns(x, xp)))

    def __call__(self, points: Floats, channels: Sequence[Axes]) -> Floats:
        """Return these derivatives of the inputs: (channels, n, width)."""
        return self.sums(points, [{axes: 1.0} for axes in channels])

    def sums(self, points: Floats, wanted: Sequence[Mapping[Axes, float]]) -> Floats:
        """Return sums (sums, n, width) of the inputs' derivatives, each with these weights."""
        inputs = np.empty((len(wanted), self.width, len(points)))
        x = coordinates(points, with_lower_orders(axes for weights in wanted for axes in weights))
        for numbers, column in self.columns(x, np):
            for channel, weights in zip(inputs, wanted, strict=True):
                terms = (w * column.terms[a] for a, w in weights.items() if a in column.terms)
                channel[numbers] = sum(terms, next(terms, 0.0))
        return np.ascontiguousarray(inputs.swapaxes(1, 2))

    @property
    def targets(self) -> list[int]:
        """The unknown to which each of the `direct` functions is added."""
        return [f.unknown for f in self.features if isinstance(f, Direct) for _ in 2 * [*f.powers]]

    def direct(self, points: Any, channels: Sequence[Axes], xp: Any) -> list[Taylor]:
        """Return the functions that pass the hidden layers by."""
        features = (feature for feature in self.features if isinstance(feature, Direct))
        return [column for f in features for column in f.columns(coordinates(points, channels), xp)]

    def unknowns(self, outputs: list[Taylor], direct: list[Taylor]) -> list[Taylor]:
        """Return the scaled unknowns: the last outputs are the factors of the direct functions."""
        unknowns = outputs[: (count := len(outputs) - len(direct))]
        for target, factor, function in zip(self.targets, outputs[count:], direct, strict=True):
            unknowns[target] += factor * function
        return unknowns
