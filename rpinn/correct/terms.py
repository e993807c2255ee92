"""The linearisation: expressions with their slopes in each derivative of the unknowns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import sympy as sp

from rpinn.correct.tape import Tape
from rpinn.network.taylor import Axes
from rpinn.problem.language.variables import Jet, Variables, real, slope, symbols_in

_FAR, _HELD = " beyond", " held"


class Slot(NamedTuple):
    """An unknown, differentiated along `axes` of space and `rate` times in time.

    side: 1 beyond an interface, and else 0.
    """

    unknown: int
    axes: Axes = ()
    rate: int = 0
    side: int = 0


class Test(NamedTuple):
    """A derivative of an equation's test function. If `is_stored`, the integral is under d/dt."""

    equation: int
    axes: Axes = ()
    side: int = 0
    is_stored: bool = False


class Calculus(NamedTuple):
    """Translates between symbols and slots.

    The first d coordinates are space. `scalars` are further unknowns, which do not vary in space.
    """

    variables: Variables
    d: int
    scalars: tuple[sp.Symbol, ...] = ()

    @property
    def time(self) -> sp.Symbol | None:
        is_timed = len(self.variables.coordinates) > self.d
        return self.variables.coordinate(self.d) if is_timed else None

    def symbol(self, slot: Slot) -> sp.Symbol:
        symbol = self.variables.symbol(Jet(slot.unknown, (*slot.axes, *[self.d] * slot.rate)))
        return beyond(symbol) if slot.side else symbol

    def slots(self, *expressions: sp.Expr, mark: str = "") -> dict[sp.Symbol, Slot]:
        """Return the unknowns' derivatives in the expressions; with a `mark`, those so marked."""
        slots = {}
        for symbol in set().union(*map(symbols_in, expressions)):
            name = symbol.name.removesuffix(_FAR)
            if symbol in self.scalars and not mark:
                slots[symbol] = Slot(len(self.variables.unknowns) + self.scalars.index(symbol))
            elif name.endswith(mark) and (jet := self.variables.jet(name.removesuffix(mark))):
                axes = tuple(axis for axis in jet.axes if axis < self.d)
                rate, side = len(jet.axes) - len(axes), int(name != symbol.name)
                slots[symbol] = Slot(jet.unknown, axes, rate, side)
        return dict(sorted(slots.items(), key=lambda item: item[1]))

    def held(self, expression: sp.Expr) -> sp.Expr:
        """Return the expression for the network alone, which the correction does not change."""
        jets = self.variables.jets(expression)
        return expression.xreplace({symbol: real(symbol.name + _HELD) for symbol in jets})

    def far(self, expression: sp.Expr) -> sp.Expr:
        """Return the expression as it is on the other side of an interface."""
        shared = {self.time, *self.scalars}
        return expression.xreplace({s: beyond(s) for s in symbols_in(expression) - shared})


def beyond(symbol: sp.Symbol) -> sp.Symbol:
    return real(symbol.name + _FAR)


def slope_of(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """Return the derivative within each branch of a function that is defined piece by piece."""
    whole = slope(expression, symbol)
    return whole.replace(sp.DiracDelta, lambda *_: sp.S.Zero) if whole.has(sp.DiracDelta) else whole


@dataclass(frozen=True, eq=False)
class Terms:
    """Named expressions. The `extras` are computed with the slopes, and have none themselves."""

    calculus: Calculus
    rows: Mapping[Any, sp.Expr]
    extras: Mapping[Any, sp.Expr] = field(default_factory=dict)

    @cached_property
    def slots(self) -> dict[sp.Symbol, Slot]:
        return self.calculus.slots(*self.rows.values(), *self.extras.values())

    @cached_property
    def held(self) -> dict[sp.Symbol, Slot]:
        """The symbols that stand for derivatives of the network alone."""
        return self.calculus.slots(*self.rows.values(), mark=_HELD)

    @cached_property
    def slopes(self) -> dict[tuple[Any, Slot], sp.Expr]:
        """The slopes that are not zero, by the row's name and the slot."""
        return {
            (key, slot): slope
            for key, row in self.rows.items()
            for symbol, slot in self.calculus.slots(row).items()
            if (slope := slope_of(row, symbol)) != 0
        }

    @cached_property
    def slots_of(self) -> dict[Any, list[Slot]]:
        """For each row, the slots in which it has a slope."""
        return {key: [slot for row, slot in self.slopes if row == key] for key in self.rows}

    @cached_property
    def is_linear(self) -> bool:
        calls = [call for row in self.rows.values() for call in row.atoms(sp.Function)]
        return not self.calculus.slots(*self.slopes.values(), *calls)

    @cached_property
    def is_constant(self) -> bool:
        """Whether the slopes are the same at all times, and for all values of the unknowns."""
        symbols = sp.Tuple(*self.slopes.values()).free_symbols
        return self.is_linear and self.calculus.time not in symbols

    @cached_property
    def tape(self) -> Tape:
        timed = [*filter(None, [self.calculus.time]), *self.held]
        return Tape(self.rows, {**self.slopes, **self.extras}, timed, self.slots)
