"""Integrals and extremes over a span of time, of many curves at once.

A curve that is itself an integral or an extreme over space is dear. So its rough values find its
shape, and its full ones are taken at only a few times.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import legendre

from rpinn.base.arrays import Floats, Indices
from rpinn.problem.breakpoints import breakpoints, breakpoints_of
from rpinn.problem.definition import Problem
from rpinn.problem.outputs.reductions import Reduction

Values: TypeAlias = Callable[[Indices, Floats], Floats]
"""Gives the values of the curves with these numbers at these times, which broadcast together."""

_NODES, _WEIGHTS = legendre.leggauss(10)
_SERIES = np.linalg.inv(legendre.legvander(_NODES, 9))  # gives the Legendre coefficients
# A jump may lie beyond the outer nodes. So two more points, just inside the ends, are compared with
# the series, and weigh as much as the gap.
_RIMS = np.array([-1, 1]) * (1 - 1e-9)
_AT_RIMS = np.hstack([legendre.legvander(_RIMS, 9) @ _SERIES, -np.eye(2)]) * (1 - _NODES[-1])
_TAIL = np.vstack([np.pad(_SERIES[-2:], [(0, 0), (0, 2)]), _AT_RIMS])
_PANELS, _STEPS_A_PANEL = 8, 3  # the least number of panels, and the field's steps in each
_MOST_HALVINGS, _MOST_PANELS = 40, 2000


class Curves(NamedTuple):
    """`count` curves over a span of time, with their `full` values and cheaper, `rough` ones.

    marks: the span's ends and the breakpoints between them. edges: finer ones, for the rough.
    """

    count: int  # type: ignore[assignment]
    full: Values
    rough: Values
    marks: Floats
    edges: Floats

    def integrals(self, tolerance: float) -> Floats:
        """Return the integrals of the rough values, plus those of what the full ones add."""
        _, weights, values = self._resolved(self.rough, self.edges, tolerance)
        if self.full is self.rough:
            return values @ weights
        _, finer, gains = self._resolved(
            lambda rows, times: self.full(rows, times) - self.rough(rows, times),
            self.marks,
            tolerance,
            np.abs(values) @ weights,
        )
        return values @ weights + gains @ finer

    def peaks(self) -> Floats:
        """Return the largest values, by a search about every peak that may be the highest."""
        from scipy.optimize.elementwise import find_minimum

        numbers = np.arange(self.count)
        inner, _, values = self._resolved(self.rough, self.edges, 1e-3)
        # A time just inside each end tells whether the curve still rises there.
        ends = np.interp([1e-4, len(self.edges) - 1.0001], range(len(self.edges)), self.edges)
        further = np.append(self.edges, ends)
        times, order = np.unique(np.append(further, inner), return_index=True)
        heights = np.hstack([self.rough(numbers[:, None], further), values])[:, order]
        padded = np.pad(heights, [(0, 0), (1, 1)], "reflect")
        before, after, best = padded[:, :-2], padded[:, 2:], heights.max(axis=1, keepdims=True)
        # Between samples, a peak rises by no more than it falls to its lower neighbour.
        is_peak = (heights > before) & (heights >= after)
        is_peak &= 2 * heights - np.minimum(before, after) > best + 1e-11 * np.abs(best)
        is_peak[numbers, heights.argmax(axis=1)] = True
        rows, places = np.nonzero(is_peak)
        tops, is_inner = np.full(self.count, -np.inf), (places > 0) & (places < len(times) - 1)
        np.maximum.at(tops, rows, self.full(rows, times[places]))
        if is_inner.any():
            bracket = times[(places[is_inner] + np.array([[-2], [0], [2]])).clip(0, len(times) - 1)]
            found = find_minimum(
                lambda times, rows: -self.full(rows.astype(int), times),
                tuple(bracket),
                args=(rows[is_inner],),
                tolerances={"frtol": 1e-11, "xrtol": 1e-14},
                maxiter=50,
            )
            np.fmax.at(tops, rows[is_inner], -np.min(found.f_bracket, axis=0))
        return tops

    def _resolved(
        self, curves: Values, edges: Floats, tolerance: float, sizes: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """Sample curves by Gauss's rule, halving each interval until its Legendre series decays.

        Return the times and the weights (k,), and the values (curves, k).
        tolerance: for that series' tail, beside `sizes`, by default the integrals of the curves'
        magnitudes. Where a curve is smooth, its integral errs by about the square of that.
        """
        starts, ends, done = edges[:-1], edges[1:], []
        for halving in range(_MOST_HALVINGS + 1):
            times, weights = gauss(starts, ends)
            rims = starts[:, None] + np.outer(ends - starts, (1 + _RIMS) / 2)
            values = curves(np.arange(self.count)[:, None, None], np.hstack([times, rims]))
            tails, values = np.abs(values @ _TAIL.T).sum(axis=2) * (ends - starts), values[..., :-2]
            sizes = (np.abs(values) * weights).sum(axis=(1, 2)) if sizes is None else sizes
            is_open = (tails > tolerance * sizes[:, None]).any(axis=0)
            is_open &= halving < _MOST_HALVINGS and is_open.sum() < _MOST_PANELS
            done.append([array[..., ~is_open, :] for array in (times, weights, values)])
            if not is_open.any():
                break
            cuts = np.linspace(starts[is_open], ends[is_open], 3, axis=1)
            starts, ends = cuts[:, :2].ravel(), cuts[:, 1:].ravel()
        times, weights, values = (np.concatenate(part, axis=-2) for part in zip(*done, strict=True))
        return times.ravel(), weights.ravel(), values.reshape(self.count, -1)


def panels(
    problem: Problem, reduction: Reduction, steps: Floats, share: float
) -> tuple[Floats, Floats]:
    """Return the `marks` and the `edges` of curves. The latter follow a field's `steps`.

    A `share` below 1 takes few of the steps. One above 1 gives other intervals, to check the first.
    """
    span = reduction.span
    assert span
    stride = _STEPS_A_PANEL - (share > 1) if share >= 1 else 1 + len(steps) // _PANELS
    breaks = breakpoints(problem)[-1], breakpoints_of(problem, [reduction.body])[-1]
    marks = np.concatenate([np.linspace(*span, 2 + 2 * (share > 1)), *breaks])
    edges = np.concatenate([marks, np.linspace(*span, _PANELS + 1), steps[::stride]])
    return np.unique(marks.clip(*span)), np.unique(edges.clip(*span))


def gauss(starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """Return the nodes and the weights (..., 10) of Gauss's rule on each interval."""
    halves = (ends - starts)[..., None] / 2
    return starts[..., None] + halves * (1 + _NODES), halves * _WEIGHTS
