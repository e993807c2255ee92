"""What the first layer may see besides the coordinates. Each feature is plain numbers.

`columns` gives a feature's inputs with their derivatives, on numpy or torch (`xp`).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.network.taylor import Axes, Jets, composed, product

Vector: TypeAlias = Sequence[float]  # over the leading coordinates

_AT_THE_CORNER = 1e-14  # of the domain's size: rounding cannot tell such a point from the corner
_AT_THE_START = 1e-30  # of the span of time
_IN_THE_HOLE = 1e-12  # the least r^2, so that its centre gives a number
_PROJECTIONS = 8
_FAR = 26.0  # erfc is below 1e-295 from here on


def _linear(points: Any, origin: Vector, slope: Sequence[complex], zero: Any) -> Jets:
    """slope . (x - origin)"""
    jets: Jets = {(axis,): s for axis, s in enumerate(slope) if s}
    jets[()] = sum((s * (points[:, axis] - origin[axis]) for (axis,), s in jets.items()), zero)
    return jets


def _parts(jets: Jets) -> list[Jets]:
    return [{a: v.real for a, v in jets.items()}, {a: v.imag for a, v in jets.items()}]


def _sum(*parts: Jets) -> Jets:
    return {a: sum(part[a] for part in parts if a in part) for part in parts for a in part}


def _square(vector: Sequence[Jets], channels: Sequence[Axes]) -> Jets:
    return _sum(*(product(part, part, channels) for part in vector))


def _power(base: Any, exponent: complex, order: int, value: Any) -> list[Any]:
    """The derivatives of base^exponent, from its value."""
    derivatives = [value]
    for k in range(order):
        derivatives.append(derivatives[-1] * ((exponent - k) / base))
    return derivatives


@dataclass(frozen=True)
class Level:
    """constant + slope . y + y . curvature y, with y = x - origin: a plane or a quadric."""

    constant: float
    origin: Vector = ()
    slope: Vector = ()
    curvature: Sequence[Vector] = ()

    @property
    def width(self) -> int:
        return 1

    def level(self, points: Any, xp: Any = np) -> Jets:
        zero = xp.zeros_like(points[:, 0])
        jets = _linear(points, self.origin, self.slope, zero + self.constant)
        for i, row in enumerate(self.curvature):
            half = _linear(points, self.origin, row, zero)[()]
            jets[()] = jets[()] + half * (points[:, i] - self.origin[i])
            jets[(i,)] = jets.get((i,), 0) + 2 * half
            jets |= {(j, i): 2 * c for j, c in enumerate(row[: i + 1]) if c}
        return jets

    def columns(self, points: Any, channels: Sequence[Axes], xp: Any) -> list[Jets]:
        return [self.level(points, xp)]


@dataclass(frozen=True)
class Product:
    """The product of two earlier inputs, by their numbers. With these a neuron can be round."""

    first: int
    second: int

    @property
    def width(self) -> int:
        return 1


@dataclass(frozen=True)
class Range:
    """A family's parameter, from -1 to 1. Points that lack its column stand at `value`."""

    axis: int
    low: float
    high: float
    value: float
    logarithmic: bool

    @property
    def width(self) -> int:
        return 1

    def position(self, value: Any, xp: Any = np) -> Any:
        if self.logarithmic:
            return 2 * xp.log(value / self.low) / math.log(self.high / self.low) - 1
        return 2 * (value - self.low) / (self.high - self.low) - 1

    def columns(self, points: Any, channels: Sequence[Axes], xp: Any) -> list[Jets]:
        given = points.shape[1] > self.axis
        values = points[:, self.axis] if given else xp.full_like(points[:, 0], self.value)
        return [{(): self.position(values, xp)}]


@dataclass(frozen=True)
class Wave:
    """The cosine and the sine of wavenumbers . (x - origin)."""

    origin: Vector
    wavenumbers: Vector

    @property
    def width(self) -> int:
        return 2

    def columns(self, points: Any, channels: Sequence[Axes], xp: Any) -> list[Jets]:
        phase = _linear(points, self.origin, [1j * k for k in self.wavenumbers], 0)
        return _parts(composed([xp.exp(phase[()])] * (len(channels[-1]) + 1), phase, channels))


@dataclass(frozen=True)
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
        return sum(map(self._count, self.powers))

    def _count(self, power: Vector) -> int:
        return 1 + any(power[:3])

    @property
    def exponent(self) -> float:
        return min(a + m for a, _, m, _ in self.powers)

    def w(self, points: Any, channels: Sequence[Axes] = ((),)) -> Jets:
        slope = [complex(*pair) for pair in zip(self.along, self.across, strict=True)]
        w = _linear(points, self.origin, slope, -self.bend * math.dist(*self.ends or ((), ())))
        for end in self.ends:
            square = _square([_linear(points, end, e, 0) for e in np.eye(3).tolist()], channels)
            r2 = square[()].clip((_AT_THE_CORNER * math.dist(*self.ends)) ** 2)
            derivatives = _power(r2, 0.5, len(channels[-1]), self.bend * r2**0.5)
            w = _sum(w, composed(derivatives, square, channels))
        return w

    def distance(self, points: Floats) -> Floats:
        return np.abs(self.w(points)[()]) / self.reach

    def columns(self, points: Any, channels: Sequence[Axes], xp: Any) -> list[Jets]:
        order, z = len(channels[-1]), self.w(points, channels)
        # At the corner itself the derivatives are infinite, and are left out.
        apart = abs(z[()]) > _AT_THE_CORNER
        z[()] = xp.where(apart, z[()], 1)
        if self.pole:
            below = 1 + self.pole * z[()]
            slopes = _power(z[()] + 1 / self.pole, -2, order, below**-2)
            z = composed([z[()] / below, *slopes], z, channels)
        log = xp.log(abs(z[()])) + 1j * xp.angle(z[()])
        found = []
        for a, b, conjugates, logarithms in self.powers:
            power = _power(z[()], complex(a, b), order, xp.exp(complex(a, b) * log) * apart)
            jets = composed(power, z, channels)
            if conjugates:
                mirrored = {axes: xp.conj(z[axes]) for axes in channels if axes in z}
                jets = product(jets, mirrored, channels)
            if logarithms:
                slopes = _power(z[()], -1, order, 1 / z[()])
                jets = product(jets, composed([log, *slopes], z, channels), channels)
            found += _parts(jets)[-self._count((a, b, conjugates)) :]
        return found


@dataclass(frozen=True)
class Direct(Corner):
    """Unbounded functions, as of a pressure, which no hidden layer could pass on.

    They are no inputs. Each is multiplied by a further output, and added to `unknown`'s output.
    """

    unknown: int

    @property
    def width(self) -> int:
        return 0

    def _count(self, power: Vector) -> int:
        return 2


@dataclass(frozen=True)
class Pole:
    """What falls off about a hole, on whose surface y = axes (x - origin) has the length r = 1.

    For k axes: log(r)/log(reach) if k is 2, or else 1/r. Then y/r^k, if `directions` is 1 or 2;
    and then y/r, if it is 2. `reach` is the greatest r.
    """

    origin: Vector
    axes: Sequence[Vector]
    reach: float
    directions: int

    @property
    def width(self) -> int:
        return 1 + self.directions * len(self.axes)

    @property
    def exponent(self) -> float:
        """That of a corner whose residuals grow as fast. A flux at the hole counts in full."""
        return 1.0

    def distance(self, points: Floats) -> Floats:
        y = (points[:, : len(self.origin)] - self.origin) @ np.transpose(self.axes)
        return np.linalg.norm(y, axis=1) / (self.reach / 2)

    def columns(self, points: Any, channels: Sequence[Axes], xp: Any) -> list[Jets]:
        order, ys = len(channels[-1]), [_linear(points, self.origin, a, 0) for a in self.axes]
        square = _square(ys, channels)
        r2 = square[()].clip(_IN_THE_HOLE)

        def inverse(k: int) -> Jets:
            return composed(_power(r2, -k / 2, order, r2 ** (-k / 2)), square, channels)

        gain = 0.5 / math.log(self.reach)
        log = [gain * xp.log(r2), *_power(r2, -1, order, gain / r2)]
        radial = composed(log, square, channels) if len(ys) == 2 else inverse(1)
        factors = map(inverse, (len(ys), 1)[: self.directions])
        return [radial, *(product(y, factor, channels) for factor in factors for y in ys)]


@dataclass(frozen=True)
class Front(Level):
    """What diffuses from a surface after the start: s^n i^n erfc(level/s), n = order, order + 1.

    s^2 = (t - start)/span, where t is the coordinate after those of `origin`. i^n erfc is erfc's
    n-th repeated integral. `reach` is the level, or the s, within which it rules.
    """

    start: float = 0.0
    span: float = 1.0
    reach: float = 1.0
    order: int = 0

    @property
    def width(self) -> int:
        return 2

    @property
    def exponent(self) -> float:
        return self.order

    def _elapsed(self, points: Any) -> Any:
        return ((points[:, len(self.origin)] - self.start) / self.span).clip(_AT_THE_START)

    def distance(self, points: Floats) -> Floats:
        return np.sqrt(self.level(points)[()] ** 2 + self._elapsed(points)) / self.reach

    def foot(self, points: Floats) -> Floats:
        """The points moved to the start, and onto the surface by Newton's method."""
        foot, d = points.copy(), len(self.origin)
        foot[:, d] = self.start
        for _ in range(_PROJECTIONS):
            jets = self.level(foot)
            slope = np.array([jets.get((axis,), 0) + 0 * jets[()] for axis in range(d)])
            foot[:, :d] -= (slope * jets[()] / np.sum(slope**2, axis=0).clip(1e-300)).T
        return foot

    def columns(self, points: Any, channels: Sequence[Axes], xp: Any) -> list[Jets]:
        order, elapsed = len(channels[-1]), self._elapsed(points)
        time: Jets = {(): elapsed, (len(self.origin),): (elapsed > _AT_THE_START) / self.span}

        def root(n: int) -> Jets:
            return composed(_power(elapsed, n / 2, order, elapsed ** (n / 2)), time, channels)

        xi = product(self.level(points, xp), root(-1), channels)
        integrals = _integrals_of_erfc(xi[()], -order, self.order + 1, xp)
        found = []
        for n in (self.order, self.order + 1):
            gain = 2**n * math.gamma(n / 2 + 1)  # to be 1 on the surface
            profile = [(-1) ** k * gain * integrals[n - k] for k in range(order + 1)]
            found.append(product(composed(profile, xi, channels), root(n), channels))
        return found


def _integrals_of_erfc(x: Any, lowest: int, highest: int, xp: Any) -> dict[int, Any]:
    """i^n erfc(x) by n, from 2n i^n = i^(n-2) - 2x i^(n-1). Each is minus the next one's slope."""
    if xp is np:
        from scipy.special import erfc
    else:
        erfc = xp.erfc
    bell = 2 / math.sqrt(math.pi) * xp.exp(-(x.clip(-_FAR, _FAR) ** 2)) * (abs(x) < _FAR)
    found = {-1: bell, 0: erfc(x)}
    for n in range(1, highest + 1):
        found[n] = (found[n - 2] - 2 * x * found[n - 1]) / (2 * n)
    for n in range(0, lowest + 1, -1):
        found[n - 2] = 2 * n * found[n] + 2 * x * found[n - 1]
    return found


Singular: TypeAlias = Corner | Pole | Front
Feature: TypeAlias = Level | Product | Range | Wave | Singular
_KINDS = {
    kind.__name__.lower(): kind
    for kind in (Level, Product, Range, Wave, Corner, Direct, Pole, Front)
}


def as_facts(feature: Feature) -> dict[str, Any]:
    return {"kind": type(feature).__name__.lower(), **vars(feature)}


def from_facts(facts: Mapping[str, Any]) -> Feature:
    return _KINDS[facts["kind"]](**{key: facts[key] for key in facts if key != "kind"})
