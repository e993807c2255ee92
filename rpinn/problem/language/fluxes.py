"""What an equation conserves: its flux, and what it stores.

The equation is read once more, with a symbol D for each derivative d(F_j)/dx_i that it takes. It
is then sum c_j D_j + the rest, and the flux is F_i = sum c_j F_j. The same is done in time.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import sympy as sp

from rpinn.problem.language.jumps import jump_levels, primitive
from rpinn.problem.language.scope import Scope
from rpinn.problem.language.variables import Dirac, Jet, Where, slope


class Part(NamedTuple):
    """The term factor * d(flux)/d(axis) of an equation."""

    factor: sp.Expr
    flux: sp.Expr
    axis: int


class Unexpanded(Scope):
    """Reads the equations with a symbol for each derivative along `axes`, but an unknown's first.

    parts: those of each real equation. orders: each unknown's highest order along the axes.
    lost: the levels of the jumps that were differentiated twice.
    """

    def __init__(self, scope: Scope, axes: Sequence[int]) -> None:
        super().__init__(scope.document, scope.content, scope.variables)
        self.adopt(scope, but=self.content["define"])
        self.axes, self.lost = axes, set[sp.Expr]()
        self._symbols: dict[tuple[sp.Expr, int], sp.Symbol] = {}
        self._expanded: dict[sp.Symbol, sp.Expr] = {}
        written = self.rows(self.residuals, "equations") if axes else []
        rows = [row.xreplace(dict.fromkeys(row.atoms(Dirac), sp.S.Zero)) for _, row in written]
        self.parts = defaultdict(list, enumerate(list(self.parts_of(row)) for row in rows))
        self.orders = self.variables.orders([row.xreplace(self._expanded) for row in rows], axes)

    def derivative(self, expression: sp.Expr, axis: int) -> sp.Expr:
        inner = expression.xreplace(self._expanded)
        value = super().derivative(inner, axis)
        for (flux, _), symbol in self._symbols.items():
            if expression.has(symbol):
                self.lost |= self.levels(flux)
        is_plain = inner.is_number or (inner.is_Symbol and not self._has_slope(inner))
        if is_plain or axis not in self.axes:
            return value
        symbol = self._symbols.setdefault((inner, axis), sp.Symbol(f"d {len(self._symbols)}"))
        self._expanded[symbol] = value
        return symbol

    def parts_of(self, row: sp.Expr) -> Iterator[Part]:
        """Yield the parts of one of the `residuals` that this scope gave."""
        for (flux, axis), symbol in self._symbols.items():
            if row.has(symbol):
                yield Part(slope(row, symbol).xreplace(self._expanded), flux, axis)
        for symbol, (unknown, axes) in self.variables.jets(row).items():
            for axis in (shared := sorted(set(axes) & set(self.axes))):
                place, factor = axes.index(axis), slope(row, symbol).xreplace(self._expanded)
                flux = self.variables.symbol(Jet(unknown, axes[:place] + axes[place + 1 :]))
                yield Part(factor / len(shared), flux, axis)

    def levels(self, *expressions: sp.Expr) -> set[sp.Expr]:
        """Return the levels of those of their jumps that a line along the axes can cross."""
        coordinates = list(map(self.variables.coordinate, self.axes))
        levels = jump_levels(sp.Tuple(*expressions), self.switches)
        return {g for g in levels if g.has(*coordinates) or self.variables.jets(g)}

    def differentiated_jumps(self, n: int) -> set[sp.Expr]:
        """Return the levels of the jumps that equation n differentiates."""
        return self.levels(*(part.flux for part in self.parts[n]))

    def is_continuous(self, expression: sp.Expr) -> bool:
        """Whether its jets all lie two orders below the highest, so that no load makes it jump."""
        jets = self.variables.jets(expression).values()
        return all(jet.order(self.axes) + 2 <= self.orders[jet.unknown] for jet in jets)

    def conserved(self, n: int) -> tuple[sp.Expr, ...] | None:
        """Return F such that equation n is div(F) + terms with no Dirac delta, if it has one."""
        if any(self.levels(factor) or self._has_slope(factor) for factor, _, _ in self._leading(n)):
            return None
        return self._flux(n, lambda factor: factor)

    def continuous(self, n: int) -> tuple[sp.Expr, ...]:
        """Return F whose normal component does not jump. A factor of all its parts is left out."""
        factors = [part.factor for part in self._leading(n)]
        for common in (sp.S.One, *factors[:1]):
            if not any(self._jumps(f / common) or self._has_slope(f / common) for f in factors):
                return self._flux(n, (1 / common).__mul__)
        return self._flux(n, lambda factor: Where(factor**2, 1, 0))

    def stored(self, n: int) -> sp.Expr | None:
        """Return S such that equation n is dS/dt + terms with no Dirac delta, if it has one."""
        total = sp.S.Zero
        for factor, flux, _ in self.parts[n]:
            if self.is_continuous(flux) and not self.levels(flux):
                continue
            if not ((levels := self.levels(factor)) or factor.has(*self.variables.jets(flux))):
                total += factor * flux
                continue
            is_capacity = flux.is_Symbol and all(g.free_symbols == {flux} for g in levels)
            if not is_capacity or (enthalpy := primitive(factor, flux)) is None:
                return None
            total += enthalpy
        return total

    def _has_slope(self, expression: sp.Expr) -> bool:
        return any(jet.order(self.axes) for jet in self.variables.jets(expression).values())

    def _jumps(self, expression: sp.Expr) -> bool:
        return any(where.args[0] in self.switches for where in expression.atoms(Where))

    def _leading(self, n: int) -> list[Part]:
        """Return the parts whose flux holds a slope or a jump, or else all of them."""
        tests = (self._has_slope, self._jumps, self.levels)
        return [p for p in self.parts[n] if any(test(p.flux) for test in tests)] or self.parts[n]

    def _flux(self, n: int, weight: Callable[[sp.Expr], sp.Expr]) -> tuple[sp.Expr, ...]:
        total, leading, jets = [sp.S.Zero] * len(self.axes), self._leading(n), self.variables.jets
        for part in self.parts[n]:
            # A pressure may jump, and then belongs to the flux though it is of lower order.
            is_pressure = any(self.orders[j.unknown] < 2 for j in jets(part.flux).values())
            is_smooth = not (jets(part.factor) or self._jumps(weight(part.factor)))
            if part in leading or (is_pressure and is_smooth):
                total[part.axis] += weight(part.factor) * part.flux
        return tuple(total)
