"""The symbolic side: each residual's slopes in the derivatives of the error.

Second derivatives in space are the diffusion, F = -A : grad grad u + ..., and are integrated by
parts. All other derivatives are slots, which Newton's method varies.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import sympy as sp

from rpinn.assess.error.failure import OutOfReach
from rpinn.assess.work import count
from rpinn.base.arrays import Floats
from rpinn.network.model import Model
from rpinn.problem.definition import Problem, Term
from rpinn.problem.evaluate import evaluate
from rpinn.problem.variables import Jet, Variables

Values: TypeAlias = dict[sp.Symbol, Any]

_BLOCK = 384  # points whose derivatives stay in cache


class Slot(NamedTuple):
    """An unknown, differentiated `rate` times in time. Component 0: its value; 1 + a: along a."""

    unknown: int
    rate: int
    component: int


@dataclass(frozen=True, eq=False)
class Linearised:
    """Residuals, with the slope of each in each slot that it has: slopes[row, slot]."""

    residuals: tuple[sp.Expr, ...]
    slots: dict[sp.Symbol, Slot]
    slopes: dict[tuple[int, Slot], sp.Expr]
    is_linear: bool

    @classmethod
    def of(cls, residuals: Iterable[sp.Expr], variables: Variables, d: int) -> "Linearised":
        residuals = tuple(residuals)
        slots = {}
        for symbol, jet in variables.jets(*residuals).items():
            along = [axis for axis in jet.axes if axis < d]
            if len(along) < 2:
                slots[symbol] = Slot(jet.unknown, jet.axes.count(d), along[0] + 1 if along else 0)
        slopes = {
            (row, slot): _slope(residual, symbol)
            for row, residual in enumerate(residuals)
            for symbol, slot in slots.items()
            if residual.has(symbol)
        }
        functions = [f for residual in residuals for f in residual.atoms(sp.Function)]
        curved = any(part.free_symbols & slots.keys() for part in (*slopes.values(), *functions))
        return cls(residuals, slots, slopes, not curved)

    def corrected(self, values: Values, errors: Mapping[Slot, Floats]) -> Values:
        """The values of network - e in place of the network's."""
        return values | {s: values[s] - errors[slot] for s, slot in self.slots.items()}

    def slopes_at(self, values: Values) -> dict[tuple[int, Slot], Floats]:
        return evaluated(self.slopes, values)


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A model's problem in d coordinates of space; `span` is time, from where it is known.

    diffusion[i, a, j, b]: A, for equation i, unknown j and the axes a and b.
    drift[i, j, b]: its divergence, the sum over a of D_a A.
    orders: of each unknown in time. lateral: the conditions that are not initial ones.
    """

    model: Model
    d: int
    span: tuple[float, float] | None
    equations: Linearised
    diffusion: dict[tuple[int, int, int, int], sp.Expr]
    drift: dict[tuple[int, int, int], sp.Expr]
    orders: tuple[int, ...]
    initial: Linearised
    lateral: tuple[Term, ...]

    @property
    def problem(self) -> Problem:
        return self.model.problem

    @property
    def unknowns(self) -> int:
        return len(self.orders)

    def jets(self, *expressions: sp.Expr) -> dict[sp.Symbol, Jet]:
        return self.problem.variables.jets(*expressions)

    def values(
        self,
        jets: Mapping[sp.Symbol, Jet],
        places: Floats,
        times: Floats,
        normals: Floats | None = None,
    ) -> Values:
        """The coordinates and the network's jets at places (..., d) and times: each (..., times).

        A stationary problem takes one time, which is ignored. The unknowns are always included.
        """
        shape = (*places.shape[:-1], len(times))

        def spread(array: Floats) -> Floats:
            return np.repeat(array.reshape(np.prod(shape[:-1]), self.d), len(times), axis=0)

        points = spread(places)
        if self.span:
            points = np.column_stack([points, np.broadcast_to(times, shape).ravel()])
        known = self.problem.known_values(points, None if normals is None else spread(normals))
        values = {s: v if np.isscalar(v) else v.reshape(shape) for s, v in known.items()}
        wanted = [jet.axes for jet in jets.values()]
        starts = range(0, len(points), _BLOCK)
        blocks = [self.model.derivatives(points[at : at + _BLOCK], wanted) for at in starts]
        count("network", len(points) * len(blocks[0]) * (len(self.model.theta) + 300))
        plain = {self.symbol(j): Jet(j, ()) for j in range(self.unknowns)}
        for symbol, jet in {**plain, **jets}.items():
            column = np.concatenate([block[jet.axes][:, jet.unknown] for block in blocks])
            values[symbol] = column.reshape(shape)
        return values

    def symbol(self, unknown: int) -> sp.Symbol:
        return self.problem.variables.symbol(Jet(unknown, ()))

    def normal_diffusion(self, values: Values, normals: Floats) -> Floats:
        """n A n (..., equations, unknowns), for normals (..., d) that broadcast to the values."""
        shape = np.broadcast_shapes(values[self.symbol(0)].shape, normals.shape[:-1])
        found = np.zeros((*shape, self.unknowns, self.unknowns))
        for (i, a, j, b), entry in evaluated(self.diffusion, values).items():
            found[..., i, j] += normals[..., a] * entry * normals[..., b]
        return found

    def normal_slopes(self, term: Linearised, values: Values, normals: Floats) -> Floats:
        """The slopes in the normal derivatives: (..., residuals, unknowns)."""
        found = np.zeros((*values[self.symbol(0)].shape, len(term.residuals), self.unknowns))
        for (row, slot), slope in term.slopes_at(values).items():
            if slot.component and not slot.rate:
                found[..., row, slot.unknown] += slope * normals[..., slot.component - 1]
        return found


def evaluated(expressions: Mapping[Any, sp.Expr], values: Values) -> dict[Any, Floats]:
    return dict(zip(expressions, evaluate(expressions.values(), values), strict=True))


def linearise(model: Model) -> Linearisation:
    problem = model.problem
    variables, (d, span) = problem.variables, _space_and_time(problem)
    equations = Linearised.of(problem.equations.residuals, variables, d)
    diffusion, drift = {}, dict[tuple[int, int, int], sp.Expr]()
    for i, residual in enumerate(equations.residuals):
        for symbol, (j, axes) in variables.jets(residual).items():
            if symbol not in equations.slots:
                pairs = sorted({axes, axes[::-1]})
                for a, b in pairs:
                    diffusion[i, a, j, b] = entry = -_slope(residual, symbol) / len(pairs)
                    if (change := _smooth_part(variables.derivative(entry, a))) != 0:
                        drift[i, j, b] = drift.get((i, j, b), 0) + change
    orders = tuple(
        max((slot.rate for slot in equations.slots.values() if slot.unknown == j), default=0)
        for j in range(len(problem.unknowns))
    )
    lateral = tuple(t for t in problem.conditions if d and t.region and not t.region.is_instant)
    initial = [r for term in problem.conditions if term not in lateral for r in term.residuals]
    if span and not problem.domain.has_time:
        outward = {variables.normal(0): sp.Integer(-1 if span[0] < span[1] else 1)}
        initial = [residual.xreplace(outward) for residual in initial]
    start = Linearised.of(initial, variables, d)
    return Linearisation(model, d, span, equations, diffusion, drift, orders, start, lateral)


def _slope(residual: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    return _smooth_part(residual.diff(symbol))


def _smooth_part(expression: sp.Expr) -> sp.Expr:
    return expression.replace(sp.DiracDelta, lambda *_: sp.Integer(0))


def _space_and_time(problem: Problem) -> tuple[int, tuple[float, float] | None]:
    """A lone coordinate with all its conditions at one end is time, whatever its name."""
    domain = problem.domain
    regions = [term.region for term in problem.conditions if term.region]
    first, last = map(float, domain.bounds[-1])
    if domain.has_time:
        known = {region.times[0] for region in regions if region.times and region.is_instant}
        if len(known) != 1 or domain.dimension - 1 in domain.periodic:
            raise OutOfReach("stepping in time needs conditions at one end of time, and only one")
    else:
        known = {place for region in regions for place in region.corners.ravel()}
        if domain.dimension > 1 or len(known) != 1:
            return domain.dimension, None
    forward = min(known) < (first + last) / 2
    return domain.dimension - 1, (first, last) if forward else (last, first)
