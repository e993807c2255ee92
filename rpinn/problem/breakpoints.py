"""Where sources, coefficients and conditions jump, have kinks or change within a short distance.

Points that are drawn at random, and steps that are sized by a smooth solution, pass over a short
pulse. Its place is known from the statement, so sampling, meshes, steps and quadrature follow it.
Interfaces between materials are not listed, since the domain's own mesh fits them.
"""

from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from itertools import chain

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats, Mask
from rpinn.problem.definition import Problem
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.syntax import ExpressionError
from rpinn.problem.language.variables import Where, floor
from rpinn.problem.tables.lookup import Table

MAX_REPEATS = 1_000_000  # of a `mod` or a `floor`

# A smooth feature is listed if it changes within this share of the coordinate's span.
_NARROW = 2e-3
# Such a feature is marked at these distances from its middle, in its own widths.
_WIDTHS = np.array([0.0, 1, 2, 4, 8, 16])
_DROPS = np.array([30, 16, 9, 4, 1, 0.1])  # the same for a bump, as falls of its logarithm
_FRONTS = ("tanh", "erf", "erfc", "atan", "sech", "cosh")
_GRID = 1024  # intervals on which a formula is searched, besides those between its own features


@lru_cache(maxsize=8)
def breakpoints(problem: Problem) -> tuple[Floats, ...]:
    """Return, for each coordinate, the rising interior places of jumps, kinks and narrow features.

    A long table of measurements may give as many as it has rows.
    """
    return breakpoints_of(problem, _residuals(problem))


@lru_cache(maxsize=8)
def jumps(problem: Problem) -> tuple[Floats, ...]:
    """Return, for each coordinate, the breakpoints at which something may be discontinuous."""
    lines = zip(_lines(problem, _residuals(problem)), breakpoints(problem), strict=True)
    return tuple(places[line.is_jump(places)] for line, places in lines)


def breakpoints_of(problem: Problem, expressions: Iterable[sp.Expr]) -> tuple[Floats, ...]:
    """Return the breakpoints of other expressions in the problem's names, such as an integrand."""
    return tuple(line.breakpoints() for line in _lines(problem, expressions))


def _residuals(problem: Problem) -> Iterator[sp.Expr]:
    for term in (*problem.terms, *problem.pins):
        yield from chain(term.residuals, *term.fluxes)
    if problem.needs_elements:  # impulses and point loads are in no residual
        yield from (balance.stored for balance in problem.balances)
        yield from (load.strength for load in problem.point_loads)


def _lines(problem: Problem, expressions: Iterable[sp.Expr]) -> Iterator["Line"]:
    final = {p.symbol: sp.Float(p.value) for p in problem.parameters if p.start is not None}
    whole = sp.Tuple(*expressions).xreplace(final)
    for axis, (low, high) in enumerate(problem.domain.bounds):
        yield Line(whole, problem.variables.coordinate(axis), low, high)


class Line:
    """The parts of an expression that depend on the coordinate `x` alone, between two ends."""

    def __init__(self, expression: sp.Basic, x: sp.Symbol, low: float, high: float) -> None:
        self.expression, self.x, self.low, self.high = expression, x, low, high
        self.rounding = 16 * np.spacing(max(abs(low), abs(high)))
        self._monotone = cache(self._find_monotone)

    def breakpoints(self) -> Floats:
        calls = self.expression.atoms(sp.Function)
        return self._merged([*map(self._breaks, calls), *map(self._narrow, calls)])

    def is_jump(self, places: Floats) -> Mask:
        """Across a jump, the difference does not shrink with the distance between the two sides."""
        is_jump = np.zeros(len(places), bool)
        for part in set(self._parts(self.expression)) if len(places) else ():
            sides = self.at(part, places + self.rounding * np.array([[-4], [4], [-400], [400]]))
            near, far = np.abs(sides[1::2] - sides[::2])
            is_jump |= (near > far / 2) & (near > 1e-9 * np.abs(sides).max(axis=0))
        return is_jump

    def at(self, expression: sp.Expr, places: Floats) -> Floats:
        return evaluate([expression], {self.x: places})[0]

    def _is_alone(self, expression: sp.Basic) -> bool:
        return expression.free_symbols == {self.x}

    def _parts(self, node: sp.Basic) -> Iterator[sp.Expr]:
        """Yield the largest parts that depend on x alone and hold a function."""
        if isinstance(node, sp.Expr) and self._is_alone(node):
            yield from [node] if node.has(sp.Function) else []
        elif node.has(self.x):
            for argument in node.args:
                yield from self._parts(argument)

    def _breaks(self, call: sp.Expr) -> Floats:
        """Return where a function that is defined piece by piece passes to its next piece."""
        if isinstance(call, Table):
            pairs = zip(call.args, call.lookup.features, strict=False)
            return self._merged([self._crossings(g, at) for g, at in pairs if self._is_alone(g)])
        if not (isinstance(call, Where | floor) and self._is_alone(g := call.args[0])):
            return np.empty(0)
        if (levels := self._multiples(g, 1) if isinstance(call, floor) else np.zeros(1)) is None:
            raise ExpressionError(
                f"a mod or floor repeats over {MAX_REPEATS:,} times. Use its mean."
            )
        return self._crossings(g, levels)

    def _narrow(self, call: sp.Expr) -> Floats:
        """Return marks across a narrow bump or front, such as exp(-(t/w)^2) or tanh(t/w)."""
        name, g = type(call).__name__, call.args[0]
        # An exponential is a product of one factor for each coordinate.
        if name == "exp" and (g := sp.Add(*filter(self._is_alone, sp.Add.make_args(g)))) != 0:
            levels = np.fmax.reduce(self.at(g, self._monotone(g))) - _DROPS
        elif name in _FRONTS and self._is_alone(g):
            levels = np.union1d(-_WIDTHS, _WIDTHS)
        else:
            return np.empty(0)
        places = self._crossings(g, levels)
        changes = _NARROW * (self.high - self.low) * np.abs(self.at(g.diff(self.x), places))
        return places if (changes > 0.5).all() else np.empty(0)

    def _multiples(self, g: sp.Expr, step: float) -> Floats | None:
        """Return the multiples of `step` in the range of g, or None if they are too many."""
        values = self.at(g, self._monotone(g)) / step
        least, most = np.floor(np.fmin.reduce(values)), np.ceil(np.fmax.reduce(values))
        return step * np.arange(least, most + 1) if most - least <= MAX_REPEATS else None

    def _find_monotone(self, g: sp.Expr) -> Floats:
        """Return rising places, with both ends, between which g is continuous and monotone.

        They hold those of each of its parts, so a pulse is found however short it is.
        """
        if (slope := g.diff(self.x)).is_number and not g.has(sp.Function):
            return np.array([self.low, self.high])
        breaks = self._breaks(g)
        groups = [np.linspace(self.low, self.high, _GRID + 1)]
        groups += [breaks - self.rounding, breaks + self.rounding]
        groups += map(self._monotone, filter(self._is_alone, g.args))
        is_wave = isinstance(g, sp.sin | sp.cos | sp.tan)
        if is_wave and (quarters := self._multiples(g.args[0], np.pi / 2)) is not None:
            groups.append(self._crossings(g.args[0], quarters))
        nodes = np.unique(np.concatenate(groups))
        return np.union1d(nodes, self._bisected(slope, np.zeros(1), nodes))

    def _crossings(self, g: sp.Expr, levels: Floats) -> Floats:
        """Return where g passes any of these rising levels."""
        if (slope := g.diff(self.x)).is_number and slope != 0 and not g.has(sp.Function):
            return self._merged([(levels - float(g.subs(self.x, 0))) / float(slope)])
        return self._merged([self._bisected(g, levels, self._monotone(g))])

    def _bisected(self, g: sp.Expr, levels: Floats, nodes: Floats) -> Floats:
        """Find by bisection each level that g passes between two neighbouring nodes."""
        values = self.at(g, nodes)
        below = np.searchsorted(levels, values)
        counts = np.abs(np.diff(below)) * ~np.isnan(np.diff(values))
        cell = np.arange(len(counts)).repeat(counts)
        rank = np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell]
        level = levels[np.minimum(below[cell], below[cell + 1]) + rank]
        a, b, starts_above = nodes[cell], nodes[cell + 1], values[cell] > level
        while (b - a > self.rounding / 16).any():
            middle = (a + b) / 2
            is_before = (self.at(g, middle) > level) == starts_above
            a, b = np.where(is_before, middle, a), np.where(is_before, b, middle)
        return np.where(starts_above, b, a)

    def _merged(self, groups: list[Floats]) -> Floats:
        """Return the interior places among these, with one for all that differ by rounding."""
        places = np.sort(np.concatenate([np.empty(0), *groups]))
        places = places[(places > self.low) & (places < self.high - 2 * self.rounding)]
        return places[np.diff(places, prepend=self.low) > 2 * self.rounding]
