"""What the first layer may see besides the coordinates. Each feature is plain numbers.

A feature's `columns` are its `width` inputs, as functions of the coordinates x, on numpy or torch
(`xp`). A singular one also has the `exponent` e of its r^e, and the `distance` r from its place, as
a share of that within which it rules.

On numpy, features of one form are `stacked` and evaluated as one, by a few long array operations.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, ClassVar, TypeAlias

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.network.taylor import Taylor, coordinates

Vector: TypeAlias = Sequence[float]  # over the leading coordinates

_AT_THE_CORNER = 1e-14  # of the domain's size: rounding cannot tell such a point from the corner
_AT_THE_START = 1e-30  # of the span of time
_IN_THE_HOLE = 1e-12  # the least r^2, so that its centre gives a number
_FAR = 26.0  # erfc is below 1e-295 from here on
# The fields that place a feature. All others give it its form.
_PLACE = (
    *("origin", "reach", "constant", "slope", "curvature"),
    *("wavenumbers", "along", "across", "pole", "axes"),
)


def _linear(x: Sequence[Taylor], origin: Vector, slope: Sequence[complex]) -> Taylor:
    """Return slope . (x - origin)."""
    terms = ((x[i] - origin[i]) * s for i, s in enumerate(slope) if np.count_nonzero(s))
    return sum(terms, next(terms, None) or x[0] * 0.0)


def _square(vector: Sequence[Taylor], least: float) -> Taylor:
    """Return the squared length of a vector, whose value is raised to `least`."""
    square = sum((y * y for y in vector[1:]), vector[0] * vector[0])
    return square.with_value(square.value.clip(least))


def _parts(z: Taylor) -> list[Taylor]:
    return [z.map(lambda term: term.real), z.map(lambda term: term.imag)]


@dataclass(frozen=True, eq=False)
class Level:
    """constant + slope . y + y . curvature y, with y = x - origin: a plane or a quadric."""

    width: ClassVar[int] = 1
    constant: float
    origin: Vector = ()
    slope: Vector = ()
    curvature: Sequence[Vector] = ()

    def level(self, x: Sequence[Taylor]) -> Taylor:
        level = _linear(x, self.origin, self.slope) + self.constant
        for i, row in enumerate(self.curvature):
            level += _linear(x, self.origin, row) * (x[i] - self.origin[i])
        return level

    def columns(self, x: Sequence[Taylor], xp: Any) -> list[Taylor]:
        return [self.level(x)]


@dataclass(frozen=True, eq=False)
class Product:
    """The product of two earlier inputs, by their numbers. With these a neuron can be round."""

    width: ClassVar[int] = 1
    first: int
    second: int


@dataclass(frozen=True, eq=False)
class Range:
    """A family's parameter, from -1 to 1. Points that lack its column stand at `value`."""

    width: ClassVar[int] = 1
    axis: int
    low: float
    high: float
    value: float
    logarithmic: bool

    def position(self, value: Any, xp: Any = np) -> Any:
        if self.logarithmic:
            return 2 * xp.log(value / self.low) / math.log(self.high / self.low) - 1
        return 2 * (value - self.low) / (self.high - self.low) - 1

    def columns(self, x: Sequence[Taylor], xp: Any) -> list[Taylor]:
        values = x[self.axis].value if len(x) > self.axis else xp.full_like(x[0].value, self.value)
        return [Taylor(x[0].channels, {(): self.position(values, xp)})]


@dataclass(frozen=True, eq=False)
class Wave:
    """The cosine and the sine of wavenumbers . (x - origin)."""

    width: ClassVar[int] = 2
    origin: Vector
    wavenumbers: Vector

    def columns(self, x: Sequence[Taylor], xp: Any) -> list[Taylor]:
        phase = _linear(x, self.origin, self.wavenumbers) * 1j
        return _parts(phase.composed([xp.exp(phase.value)] * (phase.order + 1)))


@dataclass(frozen=True, eq=False)
class Corner:
    """Singular functions of w = (along + i across) . (x - origin), at a corner or a straight edge.

    They are the real and imaginary parts of z^(a + ib) conj(z)^m log(z)^n for each (a, b, m, n) of
    `powers`, with z = w/(1 + pole w). So their cut is where w is negative, and it ends at -1/pole.
    log(z) alone gives only the angle. `reach` is the |w| within which the corner rules.

    An edge may have two `ends`, e and f. Then w gains bend (|x - e| + |x - f| - |e - f|), which
    vanishes on the edge and is positive beyond it, so the cut is a lens that spans the edge.
    """

    origin: Vector
    along: Vector
    across: Vector
    pole: float
    reach: float
    powers: Sequence[Vector]
    ends: Sequence[Vector] = field(default=(), kw_only=True)
    bend: float = field(default=0.0, kw_only=True)

    @property
    def width(self) -> int:
        return sum(1 + any(power[:3]) for power in self.powers)

    @property
    def exponent(self) -> float:
        return min(a + m for a, _, m, _ in self.powers)

    def w(self, x: Sequence[Taylor]) -> Taylor:
        w = _linear(x, self.origin, self.along) + _linear(x, self.origin, self.across) * 1j
        for end in self.ends:
            length, offset = math.dist(*self.ends), [x[i] - e for i, e in enumerate(end)]
            apart = _square(offset, (_AT_THE_CORNER * length) ** 2).power(0.5)
            w += (apart - length / 2) * self.bend
        return w

    def distance(self, points: Floats) -> Floats:
        return np.abs(self.w(coordinates(points)).value) / self.reach

    def columns(self, x: Sequence[Taylor], xp: Any) -> list[Taylor]:
        z, columns = self.w(x), []
        # At the corner itself the derivatives are infinite, and are left out.
        is_apart = abs(z.value) > _AT_THE_CORNER
        z = z.with_value(xp.where(is_apart, z.value, 1))
        if np.any(self.pole):
            z *= (z * self.pole + 1).power(-1)
        log = xp.log(abs(z.value)) + 1j * xp.angle(z.value)
        for a, b, m, n in self.powers:
            function = z.power(complex(a, b), xp.exp(complex(a, b) * log) * is_apart)
            function = function * z.map(xp.conj) if m else function
            function = function * z.log(log) if n else function
            columns += _parts(function)[0 if a or b or m or not self.width else 1 :]
        return columns


@dataclass(frozen=True, eq=False)
class Direct(Corner):
    """Unbounded functions, as of a pressure, which no hidden layer could pass on.

    They are no inputs. Each is multiplied by a further output, and added to `unknown`'s output.
    """

    width: ClassVar[int] = 0
    unknown: int


@dataclass(frozen=True, eq=False)
class Pole:
    """What falls off about a hole, on whose surface y = axes (x - origin) has the length r = 1.

    For k axes: log(r)/log(reach) if k is 2, or else 1/r. Then y/r^k, if `directions` is 1 or 2;
    and then y/r, if it is 2. `reach` is the greatest r.
    """

    exponent: ClassVar[float] = 1.0  # so that a flux at the hole counts in full
    origin: Vector
    axes: Sequence[Vector]
    reach: float
    directions: int

    @property
    def width(self) -> int:
        return 1 + self.directions * len(self.axes)

    def distance(self, points: Floats) -> Floats:
        y = [_linear(coordinates(points), self.origin, axis) for axis in self.axes]
        return np.sqrt(_square(y, 0.0).value) / (self.reach / 2)

    def columns(self, x: Sequence[Taylor], xp: Any) -> list[Taylor]:
        y = [_linear(x, self.origin, axis) for axis in self.axes]
        r2, gain = _square(y, _IN_THE_HOLE), 0.5 / np.log(self.reach)
        radial = r2.log(xp.log(r2.value)) * gain if len(y) == 2 else r2.power(-0.5)
        factors = [r2.power(-k / 2) for k in (len(y), 1)[: self.directions]]
        return [radial, *(component * factor for factor in factors for component in y)]


@dataclass(frozen=True, eq=False)
class Front(Level):
    """What diffuses from a surface after the start: s^n i^n erfc(level/s), n = order, order + 1.

    s^2 = (t - start)/span, where t is the coordinate after those of `origin`. i^n erfc is erfc's
    n-th repeated integral. `reach` is the level, or the s, within which it rules.
    """

    width: ClassVar[int] = 2
    start: float = 0.0
    span: float = 1.0
    reach: float = 1.0
    order: int = 0

    @property
    def exponent(self) -> float:
        return self.order

    def distance(self, points: Floats) -> Floats:
        x = coordinates(points)
        return np.sqrt(self.level(x).value ** 2 + self._elapsed(x).value) / self.reach

    def _elapsed(self, x: Sequence[Taylor]) -> Taylor:
        """Return s^2, which stands still just after the start, where derivatives are infinite."""
        elapsed = (x[len(self.origin)] - self.start) * (1 / self.span)
        has_begun = elapsed.value > _AT_THE_START
        return elapsed.map(lambda d: d * has_begun).with_value(elapsed.value.clip(_AT_THE_START))

    def columns(self, x: Sequence[Taylor], xp: Any) -> list[Taylor]:
        elapsed, columns = self._elapsed(x), []
        xi = self.level(x) * elapsed.power(-0.5)
        integrals = _integrals_of_erfc(xi.value, -xi.order, self.order + 1, xp)
        for n in (self.order, self.order + 1):
            gain = 2**n * math.gamma(n / 2 + 1)  # to be 1 on the surface
            profile = [(-1) ** k * gain * integrals[n - k] for k in range(xi.order + 1)]
            columns.append(xi.composed(profile) * elapsed.power(n / 2))
        return columns


def _integrals_of_erfc(x: Any, lowest: int, highest: int, xp: Any) -> dict[int, Any]:
    """Return i^n erfc(x) by n, from 2n i^n = i^(n-2) - 2x i^(n-1). The slope of i^n is -i^(n-1)."""
    from scipy.special import erfc  # slow to import

    bell = 2 / math.sqrt(math.pi) * xp.exp(-(x.clip(-_FAR, _FAR) ** 2)) * (abs(x) < _FAR)
    integrals = {-1: bell, 0: erfc(x) if xp is np else xp.erfc(x)}
    for n in range(1, highest + 1):
        integrals[n] = (integrals[n - 2] - 2 * x * integrals[n - 1]) / (2 * n)
    for n in range(0, lowest + 1, -1):
        integrals[n - 2] = 2 * n * integrals[n] + 2 * x * integrals[n - 1]
    return integrals


Singular: TypeAlias = Corner | Pole | Front
Feature: TypeAlias = Level | Product | Range | Wave | Singular
_KINDS = {k.__name__.lower(): k for k in (Level, Product, Range, Wave, Corner, Direct, Pole, Front)}


@lru_cache(maxsize=256)
def stacked(features: tuple[Feature, ...]) -> list[tuple[list[int], Any]]:
    """Return the numbers of each k features of one form, and a feature that stands for them all.

    Each number of its place is an array (k, 1), so it gives arrays (k, n) for n points.
    """
    groups, stacks = defaultdict(list), []
    for number, feature in enumerate(features):
        form = (np.shape(v) if name in _PLACE else repr(v) for name, v in vars(feature).items())
        groups[type(feature), *form].append(number)
    for numbers in groups.values():
        alike = [vars(features[number]) for number in numbers]
        names = [name for name in _PLACE if name in alike[0]]
        place: Any = {n: np.stack([each[n] for each in alike], -1)[..., None] for n in names}
        stacks.append((numbers, replace(features[numbers[0]], **place)))
    return stacks


def as_facts(feature: Feature) -> dict[str, Any]:
    return {"kind": type(feature).__name__.lower(), **vars(feature)}


def from_facts(facts: Mapping[str, Any]) -> Feature:
    return _KINDS[facts["kind"]](**{key: facts[key] for key in facts if key != "kind"})
