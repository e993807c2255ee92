"""The symbols of a problem, and calculus on them.

Each derivative of an unknown, such as u_xt, is a plain symbol called a jet. A residual is then
an ordinary function of jets, and its linearisation an ordinary derivative.
"""

import re
from collections.abc import Collection, Container, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, NamedTuple

import sympy as sp

from rpinn.problem.geometry.domain import TIME
from rpinn.problem.language.syntax import ExpressionError

MEASURED = sp.Symbol("measured value", real=True)
_REMEMBERED = 2**16  # parts of expressions


class Jet(NamedTuple):
    """Unknown number `unknown`, differentiated along `axes` (sorted coordinate numbers)."""

    unknown: int
    axes: tuple[int, ...]

    def order(self, along: Container[int]) -> int:
        """Return how often it is differentiated along any of these coordinates."""
        return sum(axis in along for axis in self.axes)


class Where(sp.Function):
    """Where(g, a, b) is a where g > 0, else b. It is differentiated branch by branch."""

    @classmethod
    def eval(cls, g: sp.Expr, a: sp.Expr, b: sp.Expr) -> sp.Expr | None:
        if g.is_number and g.is_extended_real:
            return a if g > 0 else b
        return a if a == b else None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        g, a, b = self.args
        return Where(g, a.diff(symbol), b.diff(symbol))

    def _sympystr(self, printer: Any) -> str:
        g, a, b = self.args
        sign = ">"
        if isinstance(g, Where) and g.args[1:] in ((1, 0), (0, 1)):  # a single comparison
            g, sign = g.args[0], ">" if g.args[1] == 1 else "<="
        return f"where({printer.doprint(g)} {sign} 0, {printer.doprint(a)}, {printer.doprint(b)})"


class exp(sp.Function):
    """SymPy's own would split exp(1e4*x - 1e4) into exp(-1e4)*exp(1e4*x), which is 0*inf."""

    is_positive = True

    @classmethod
    def eval(cls, argument: sp.Expr) -> sp.Expr | None:
        return sp.exp(argument).evalf() if argument.is_number else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self


class floor(sp.Function):
    """It is differentiated between its jumps."""

    is_real = True

    @classmethod
    def eval(cls, argument: sp.Expr) -> sp.Expr | None:
        return sp.floor(argument) if argument.is_number else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


class Dirac(sp.Function):
    is_real = True

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        raise ExpressionError(
            "a delta cannot be differentiated. For a moment or a dipole, give the jump that it "
            "makes under `interfaces`."
        )


def without_abs(expression: sp.Expr) -> sp.Expr:
    """SymPy turns sqrt(a^2) into its own |a|, whose second derivative is a Dirac delta."""
    return expression.replace(sp.Abs, lambda a: Where(a, a, -a))


def with_branches(expression: sp.Expr, branches: Mapping[sp.Expr, int]) -> sp.Expr:
    """Put in the place of each `Where` with one of these tests its branch 1 or 2."""
    return expression.replace(
        lambda node: isinstance(node, Where) and node.args[0] in branches,
        lambda node: node.args[branches[node.args[0]]],
    )


@lru_cache(_REMEMBERED)
def symbols_in(expression: sp.Expr) -> frozenset[sp.Symbol]:
    """Return its free symbols. A part that occurs many times is searched once."""
    if expression.is_Symbol:
        return frozenset([expression])
    return frozenset().union(*map(symbols_in, expression.args))


@lru_cache(_REMEMBERED)
def slope(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """Return `expression.diff(symbol)`, but differentiate each repeated part only once.

    A law of large deformations repeats det(F) hundreds of times.
    """
    if symbol not in symbols_in(expression):
        return sp.S.Zero
    if expression.is_Symbol:
        return sp.S.One
    parts = expression.args
    if isinstance(expression, Where):
        return Where(parts[0], slope(parts[1], symbol), slope(parts[2], symbol))
    slopes = [slope(part, symbol) for part in parts]
    moving = [(i, inner) for i, inner in enumerate(slopes) if inner is not sp.S.Zero]
    if expression.is_Add:
        return sp.Add(*slopes)
    if expression.is_Mul:
        return sp.Add(*(sp.Mul(*parts[:i], inner, *parts[i + 1 :]) for i, inner in moving))
    if expression.is_Pow:
        growth = 0 if slopes[1] is sp.S.Zero else slopes[1] * sp.log(parts[0])
        whole = expression * (growth + slopes[0] * parts[1] / parts[0])
        return whole if parts[1].is_Integer or growth != 0 else _where_it_moves(whole, slopes[0])
    return sp.Add(*(expression.fdiff(i + 1) * inner for i, inner in moving))


def _where_it_moves(whole: sp.Expr, inner: sp.Expr) -> sp.Expr:
    """Make the slope of a root 0 where its base is held, as in sqrt(max(u, 0)), and not 0/0."""
    for factor in sp.Mul.make_args(inner):
        if isinstance(factor, Where) and 0 in factor.args[1:]:
            test, *branches = factor.args
            whole = Where(test, *(b if b == 0 else whole.xreplace({factor: b}) for b in branches))
    return whole


def real(name: str) -> sp.Symbol:
    return sp.Symbol(name, real=True)


@dataclass(frozen=True)
class Variables:
    coordinates: tuple[str, ...]
    unknowns: tuple[str, ...]

    @property
    def space(self) -> range:
        return range(len(self.coordinates) - (self.coordinates[-1] == TIME))

    @property
    def position(self) -> list[sp.Symbol]:
        """The symbols of the coordinates of space."""
        return list(map(self.coordinate, self.space))

    def coordinate(self, axis: int) -> sp.Symbol:
        return real(self.coordinates[axis])

    def normal(self, axis: int) -> sp.Symbol:
        return real(f"n[{self.coordinates[axis]}]")

    def describe(self, point: Iterable[float]) -> str:
        """Return a point as a message names it."""
        return ", ".join(f"{c} = {x:.6g}" for c, x in zip(self.coordinates, point, strict=False))

    def has_normal(self, expression: sp.Expr) -> bool:
        return any(self.normal(axis) in symbols_in(expression) for axis in self.space)

    def symbol(self, jet: Jet) -> sp.Symbol:
        suffix = "".join(self.coordinates[axis] for axis in jet.axes)
        return real(self.unknowns[jet.unknown] + (suffix and f"_{suffix}"))

    def axes(self, suffix: str) -> tuple[int, ...] | None:
        """Return the coordinates that a suffix such as 'xxt' spells, or None."""
        names = re.findall("|".join(sorted(self.coordinates, key=len, reverse=True)), suffix)
        is_spelt = names and "".join(names) == suffix
        return tuple(sorted(map(self.coordinates.index, names))) if is_spelt else None

    def jet(self, name: str) -> Jet | None:
        if name in self.unknowns:
            return Jet(self.unknowns.index(name), ())
        for number, unknown in enumerate(self.unknowns):
            if name.startswith(f"{unknown}_") and (axes := self.axes(name[len(unknown) + 1 :])):
                return Jet(number, axes)
        return None

    def jets(self, *expressions: sp.Expr) -> dict[sp.Symbol, Jet]:
        """Return the jets in the expressions, in a fixed order."""
        symbols = frozenset().union(*map(symbols_in, expressions))
        jets = {symbol: jet for symbol in symbols if (jet := self.jet(symbol.name))}
        return dict(sorted(jets.items(), key=lambda item: item[1]))

    def order(self, *expressions: sp.Expr) -> int:
        """Return the highest order of derivative in them, or 0 if they have none."""
        return max((len(jet.axes) for jet in self.jets(*expressions).values()), default=0)

    def highest(self, expression: sp.Expr) -> list[Jet]:
        """Return its jets of the highest order."""
        order = self.order(expression)
        return [jet for jet in self.jets(expression).values() if len(jet.axes) == order]

    def orders(self, expressions: Iterable[sp.Expr], axes: Container[int]) -> list[int]:
        """Return each unknown's highest order of derivative along these axes."""
        highest = [0] * len(self.unknowns)
        for jet in self.jets(*expressions).values():
            highest[jet.unknown] = max(highest[jet.unknown], jet.order(axes))
        return highest

    def derivative(self, expression: sp.Expr, axis: int) -> sp.Expr:
        """Return the total derivative D_x e = de/dx + sum over jets u_a of (de/du_a) u_ax."""
        total = slope(expression, self.coordinate(axis))
        for symbol, jet in self.jets(expression).items():
            raised = Jet(jet.unknown, tuple(sorted((*jet.axes, axis))))
            total += slope(expression, symbol) * self.symbol(raised)
        return total


def split_coefficients(
    expressions: Iterable[sp.Expr], variables: Collection[sp.Symbol]
) -> tuple[list[sp.Expr], dict[sp.Symbol, sp.Expr]]:
    """Put a symbol for each such part but a number. Return the results, and the symbols' parts."""
    symbols: dict[sp.Expr, sp.Symbol] = {}

    def varies(node: sp.Expr) -> bool:
        return not symbols_in(node).isdisjoint(variables)

    @cache
    def walk(node: sp.Expr) -> sp.Expr:
        if not node.args:
            return node if node.is_number or node in variables else name(node)
        if not varies(node):
            return name(node)
        if node.is_Add or node.is_Mul:
            fixed = node.func(*(part for part in node.args if not varies(part)))
            return node.func(walk(fixed), *(walk(p) for p in node.args if varies(p)))
        return node.func(*map(walk, node.args))

    def name(part: sp.Expr) -> sp.Symbol:
        return symbols.setdefault(part, sp.Symbol(f"coefficient {len(symbols)}"))

    return list(map(walk, expressions)), {symbol: part for part, symbol in symbols.items()}
