"""A table as a known field: a function of coordinates or of unknowns, given on a grid."""

from collections.abc import Mapping
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.problem.language.known import Known

DEGREES = {"cubic": 3, "linear": 1}
# A table of coordinates may fall short by this share of its span, as when pi is written 3.14.
_MARGIN = 1e-3
# The Bernstein polynomials of each degree: a column each, by rising powers.
_BERNSTEIN = {
    1: np.array([[1.0, 0], [-1, 1]]),
    3: np.array([[1.0, 0, 0, 0], [-3, 3, 0, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]),
}
# Data are smooth where three second differences in a row agree within this factor.
_SMOOTH = 4
# Both are shares of the values' range. A row that lies off its neighbours' line by less than the
# first is rounding. A curve through fewer rows stands for a cubic table if it misses by less than
# the second, which is above the noise of values that are written with four digits.
_ROUNDING, _MISFIT = 1e-12, 1e-3
# On a grid, each listed row costs a mesh a whole layer of cells, so only marked features count.
_MISFIT_OF_GRIDS = 3e-2
# Features wider than this share of the table are seen by any mesh and any set of points.
_NARROW = 1 / 64


class Lookup:
    """Interpolates `arrays["values"]`, which has a dimension for each of `axis0`, `axis1`, ...

    held: whether each argument is solved for. Past its range, the end values then hold.
    spans: (arguments, 2), the range of each in the rows. bounds: the range that they cover.
    """

    def __init__(self, arrays: Mapping[str, Floats], degree: int, held: tuple[bool, ...]) -> None:
        self.arrays, self.values, self.degree, self.held = arrays, arrays["values"], degree, held
        self.axes = [arrays[name] for name in sorted(arrays) if name.startswith("axis")]
        self.spans = self.bounds = np.array([axis[[0, -1]] for axis in self.axes])

    @cached_property
    def features(self) -> list[Floats]:
        """For each axis of a grid, its ends, and its abscissae at kinks and narrow features."""
        features, notable = [], _bends if self.degree == 1 else _unresolved
        for number, axis in enumerate(self.axes):
            lines = np.moveaxis(self.values, number, 0).reshape(len(axis), -1)
            features.append(axis[np.union1d(notable(axis, lines), [0, len(axis) - 1])])
        return features

    def is_near_rows(self, points: Floats) -> Mask:
        return np.ones(len(points), bool)

    def beyond(self, points: Floats) -> Mask:
        """Tell which arguments (n, arguments) are past the table's range by more than rounding."""
        lower, upper = self._limits(_MARGIN)
        return (points < lower) | (points > upper)

    def __call__(self, orders: tuple[int, ...], *columns: Floats) -> Floats:
        points = np.column_stack(columns)
        inside = points.clip(*self._limits(_MARGIN * ~np.array(self.held)))
        is_flat = (np.abs(inside - points) > 0)[:, np.flatnonzero(orders)].any(axis=1)
        return np.where(is_flat, 0, self._interpolated(orders, inside))

    def _limits(self, margin: Any) -> tuple[Floats, Floats]:
        lower, upper = self.bounds.T
        return lower - margin * (upper - lower), upper + margin * (upper - lower)

    def _interpolated(self, orders: tuple[int, ...], points: Floats) -> Floats:
        firsts, weights = zip(*map(self._weights, self.axes, orders, points.T), strict=True)
        result = np.zeros(len(points))
        for offsets in product(range(self.degree + 1), repeat=len(self.axes)):
            controls = self._controls[tuple(map(np.add, firsts, offsets))]
            result += controls * prod(along[k] for along, k in zip(weights, offsets, strict=True))
        return result

    @cached_property
    def _controls(self) -> Floats:
        """The coefficients of B-splines. Cubic ones have double knots, and so two to a node."""
        controls = self.values
        for number, axis in enumerate(self.axes if self.degree == 3 else ()):
            rows = np.moveaxis(controls, number, -1)
            thirds = np.diff(axis, prepend=axis[0], append=axis[-1]) / 3
            slopes = _slopes(axis, rows)
            pairs = np.stack([rows - thirds[:-1] * slopes, rows + thirds[1:] * slopes], axis=-1)
            controls = np.moveaxis(pairs.reshape(*rows.shape[:-1], -1), -1, number)
        return controls

    def _weights(self, axis: Floats, order: int, at: Floats) -> tuple[Indices, Floats]:
        """Return each point's first control along an axis, and the weights (degree + 1, n)."""
        cell = (np.searchsorted(axis, at, side="right") - 1).clip(0, len(axis) - 2)
        width = axis[cell + 1] - axis[cell]
        basis = polynomial.polyder(_BERNSTEIN[self.degree], order)
        b = polynomial.polyval((at - axis[cell]) / width, basis) / width**order
        if self.degree == 1:
            return cell, b
        # A node's value lies on the line between its two controls.
        left = b[0] * width / (axis[cell + 1] - axis[np.maximum(cell - 1, 0)])
        right = b[3] * width / (axis[np.minimum(cell + 2, len(axis) - 1)] - axis[cell])
        return 2 * cell, np.array([left, b[1] + b[0] - left, b[2] + b[3] - right, right])


class Table(Known):
    @property
    def lookup(self) -> Lookup:
        assert isinstance(self.field, Lookup)
        return self.field


def _slopes(axis: Floats, rows: Floats) -> Floats:
    """Return a cubic spline's slopes at the nodes, along the last dimension.

    Where the data are not smooth a spline rings, and could make a conductivity negative. There,
    Hyman's limit of three times the smaller secant keeps the curve between its neighbours.
    """
    from scipy.interpolate import CubicSpline  # slow to import

    def padded(array: Floats, count: int) -> Floats:
        return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(count, count)], mode="edge")

    slopes = CubicSpline(axis, rows, axis=-1)(axis, 1)
    if len(axis) < 3:
        return slopes
    secants = np.diff(rows) / np.diff(axis)
    bends = padded(np.diff(secants) / (axis[2:] - axis[:-2]), 2)
    three = np.array([bends[..., :-2], bends[..., 1:-1], bends[..., 2:]])
    three *= np.sign(three[1])
    # Three rows have one second difference, which shows nothing.
    smooth = (_SMOOTH * three.min(axis=0) > three.max(axis=0)) & (len(axis) > 3)
    for end, inner in ((0, 1), (-1, -2)):
        smooth[..., end] = smooth[..., inner]
    secants = padded(secants, 1)
    before, after = secants[..., :-1], secants[..., 1:]
    lowest = 3 * np.minimum(np.maximum(before, after), 0)
    highest = 3 * np.maximum(np.minimum(before, after), 0)
    return np.where(smooth, slopes, slopes.clip(lowest, highest))


def _bends(axis: Floats, values: Floats) -> Indices:
    share = ((axis[1:-1] - axis[:-2]) / (axis[2:] - axis[:-2]))[:, None]
    off_line = values[1:-1] - values[:-2] - share * (values[2:] - values[:-2])
    return 1 + np.flatnonzero(np.abs(off_line).max(axis=1) > _ROUNDING * np.ptp(values))


def _unresolved(axis: Floats, values: Floats) -> Indices:
    """Return the ends of the short runs of rows, which are halved until a local cubic fits."""
    from scipy.interpolate import Akima1DInterpolator  # slow to import

    kept = np.unique(np.linspace(0, len(axis) - 1, 3).astype(int))
    allowed = (_MISFIT if values.shape[1] == 1 else _MISFIT_OF_GRIDS) * np.ptp(values)
    while len(kept) < len(axis):
        misfit = np.abs(Akima1DInterpolator(axis[kept], values[kept])(axis) - values).max(axis=1)
        missed = np.maximum.reduceat(misfit, kept[:-1]) > allowed
        middles = ((kept[:-1] + kept[1:]) // 2)[missed & (np.diff(kept) > 1)]
        if not len(middles):
            break
        kept = np.union1d(kept, middles)
    is_short = (np.diff(kept) == 1) | (np.diff(axis[kept]) < _NARROW * np.ptp(axis))
    return np.union1d(kept[:-1][is_short], kept[1:][is_short])
