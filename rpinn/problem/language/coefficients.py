"""The sources and coefficients of residuals: their largest parts that hold no variable."""

from collections.abc import Collection, Iterable
from functools import cache

import sympy as sp

from rpinn.problem.language.variables import symbols_in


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
