"""Dirac's delta in an equation: as a step in its flux, a step in time, or a load at a point.

With H the unit step, c delta(g) is the divergence of c H(g) grad(g)/|grad g|^2, but for terms with
no delta in them. The same holds in time.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
import sympy as sp

from rpinn.problem.language.coordinates import Frame, Spans
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.syntax import ExpressionError
from rpinn.problem.language.variables import Dirac, Where, floor, real

MAX_REPEATS = 1000
_TOO_MANY = f"a delta repeats over {MAX_REPEATS:,} times. Use its mean instead."
_CLOSE = 1e-9  # of a coordinate's span


class Loads:
    """Splits an equation into `rest` + div(`flux`) + d(`impulses`)/dt + the loads at `points`.

    Of the two derivatives, only the Dirac terms count. A point has a position and a strength.
    The `steps` are the unit steps H(g) in the flux.
    """

    def __init__(self, equation: sp.Expr, frame: Frame, spans: Spans) -> None:
        self.space, self.spans = list(map(real, frame.directions[: frame.dimension])), spans
        self.rest, self.impulses, self.flux = sp.S.Zero, sp.S.Zero, [sp.S.Zero] * frame.dimension
        self.points: list[tuple[tuple[float, ...], sp.Expr]] = []
        self.steps: set[sp.Expr] = set()
        deltas = sorted(equation.atoms(Dirac), key=sp.default_sort_key)
        if not all(d.free_symbols and d.free_symbols <= set(map(real, spans)) for d in deltas):
            raise ExpressionError(
                "delta takes a coordinate less a fixed place, as in delta(x - 0.5). For a place "
                "that is learned, has a range or depends on an unknown, write a narrow Gaussian."
            )
        for factor, levels in _products(equation, deltas):
            along = [level.free_symbols for level in levels]
            if not levels:
                self.rest = factor
            elif len(levels) == 1 and along[0].isdisjoint(self.space):
                self.impulses += sum(size * step for size, step in self._steps(factor, *levels))
            elif len(levels) == 1 and not self._is_centre(levels[0], frame):
                self._add_surface(factor, *levels)
            elif len(levels) == len(self.space) and all({x} in along for x in self.space):
                ordered = [levels[along.index({x})] for x in self.space]
                self._add_points(factor, frame.measure, ordered)
            else:
                point = "*".join(f"delta({x} - {x}0)" for x in self.space)
                raise ExpressionError(
                    f"deltas may be multiplied only to make a source at a fixed point: {point}. "
                    "For two loads, add them. For a source that moves, lies along a line in 3D or "
                    "lasts an instant, make a factor a narrow Gaussian."
                )

    def _is_centre(self, level: sp.Expr, frame: Frame) -> bool:
        """Whether the level is r, with r the only coordinate of space."""
        is_radial = len(self.space) == 1 and frame.poles(self.spans)
        return bool(is_radial and level.subs(self.space[0], 0).is_zero)

    def _roots(self, level: sp.Expr) -> tuple[list[float], sp.Expr]:
        """Return the zeros of a function of one coordinate, and the size of its constant slope."""
        (x,) = level.free_symbols
        (low, high), slope = self.spans[x.name], level.diff(x)
        if not slope.is_number or slope.is_zero:
            raise ExpressionError(f"write it as delta({x} - a), or delta(mod({x}, period) - a).")
        close = _CLOSE * (high - low)
        # Newton's step from any point of a straight piece finds that piece's root.
        repeats = level.has(floor, Where)
        starts = np.linspace(low, high, 20 * MAX_REPEATS + 1) if repeats else np.zeros(1)
        roots = np.sort(starts - evaluate([level], {x: starts})[0] / float(slope))
        roots = roots[np.diff(roots, prepend=-np.inf) > close]
        sides = np.stack([roots - close, roots + close])
        beside = np.abs(evaluate([level / slope], {x: sides})[0]).min(axis=0)
        roots = roots[(beside < 2 * close) & (low - close <= roots) & (roots <= high + close)]
        if not len(roots):
            raise ExpressionError(
                f"a delta lies outside the domain, where {x} spans [{low:g}, {high:g}]. Check its "
                f"place and its sign: delta({x} - a) acts at {x} = a."
            )
        if len(roots) > MAX_REPEATS:
            raise ExpressionError(_TOO_MANY)
        ends = [roots < low + close, roots > high - close]
        return np.select(ends, [low, high], roots).tolist(), abs(slope)

    def _steps(self, factor: sp.Expr, level: sp.Expr) -> Iterator[tuple[sp.Expr, sp.Expr]]:
        """Yield the size and unit step at each zero of a level of one coordinate."""
        (x,), (roots, slope) = level.free_symbols, self._roots(level)
        for root in roots:
            if x in self.space and root in self.spans[x.name]:
                raise ExpressionError(
                    f"a delta lies on the boundary, at {x} = {root:g}. Give that load as the "
                    "condition there, as in `k*dn(u) = P`."
                )
            yield factor.xreplace({x: sp.Float(root)}) / slope, Where(x - root, 1, 0)

    def _add_surface(self, factor: sp.Expr, level: sp.Expr) -> None:
        """Add a flux whose divergence has the Dirac term factor * delta(level)."""
        slopes = [level.diff(x) for x in self.space]
        if len(level.free_symbols) == 1 and all(slope.is_number for slope in slopes):
            steps = list(self._steps(factor, level))
            direction = [int(level.has(x)) for x in self.space]
        elif level.has(floor):
            raise ExpressionError("a delta repeats only along a coordinate: delta(mod(x, p) - a).")
        else:  # The step is put outside a closed curve, since its slope vanishes somewhere within.
            probe = {real(x): np.dot([span], (0.377, 0.623)) for x, span in self.spans.items()}
            sign = -1 if evaluate([sp.Add(*map(sp.diff, slopes, self.space))], probe)[0] < 0 else 1
            size = sign * factor / sp.Add(*(slope**2 for slope in slopes))
            steps, direction = [(size, Where(sign * level, 1, 0))], slopes
        self.steps |= {step for _, step in steps}
        for axis, component in enumerate(direction):
            self.flux[axis] += sp.Add(*(Where(step, size * component, 0) for size, step in steps))

    def _add_points(self, factor: sp.Expr, measure: sp.Expr, levels: list[sp.Expr]) -> None:
        roots, slopes = zip(*map(self._roots, levels), strict=True)
        if np.prod(list(map(len, roots))) > MAX_REPEATS:
            raise ExpressionError(_TOO_MANY)
        for position in product(*roots):
            at = dict(zip(self.space, map(sp.Float, position), strict=True))
            strength = (factor * measure).xreplace(at)
            if (strength.is_zero and measure.xreplace(at).is_zero) or strength.has(sp.nan, sp.zoo):
                raise ExpressionError(
                    "a point source has no finite strength. On an axis, a source P is written "
                    "P*delta(r)*delta(z - a)/(2*pi*r), and at a centre P*delta(r)/(4*pi*r^2)."
                )
            self.points.append((position, strength / sp.Mul(*slopes)))


def _products(expression: sp.Expr, deltas: list[Dirac]) -> Iterator[tuple[sp.Expr, list[sp.Expr]]]:
    """Yield the factor of each product of these deltas, with the arguments of its deltas."""
    deltas, symbol = [delta for delta in deltas if expression.has(delta)], sp.Dummy()
    for number, delta in enumerate(deltas):
        if (factor := expression.xreplace({delta: symbol}).diff(symbol)).has(symbol):
            raise ExpressionError(
                "a delta is squared, or stands inside a function, which has no meaning. Write it "
                "as a factor: P*delta(x - a)."
            )
        for inner, levels in _products(factor, deltas[number + 1 :]):
            yield inner, [*delta.args, *levels]
        expression = expression.xreplace({delta: sp.S.Zero})
    if expression != 0:
        yield expression, []
