"""Expressions that jump: comparisons and floors, where their jumps lie, and their primitives."""

import math
from collections.abc import Container, Iterator, Mapping, Sequence

import sympy as sp

from rpinn.problem.geometry.domain import TIME
from rpinn.problem.language.variables import Where, floor, with_branches

_MOST_STAIRS = 200  # of a floor(...) of space, each of which begins a material


def comparison(operator: str, a: sp.Expr, b: sp.Expr) -> sp.Expr:
    """Return what is 1 where the comparison of a with b holds, and 0 elsewhere."""
    at_most, at_least = Where(a - b, 0, 1), Where(b - a, 0, 1)
    strict = {"<": Where(b - a, 1, 0), ">": Where(a - b, 1, 0)}
    return {"<=": at_most, ">=": at_least, "=": at_most * at_least, **strict}[operator]


def stepwise(g: sp.Expr, spans: Mapping[str, Sequence[float]], switches: set[sp.Expr]) -> sp.Expr:
    """Return floor(g), and add what makes it jump to the `switches`.

    Along one coordinate of space it is a tree of `Where`s, so that it makes materials.
    """

    def stairs(low: int, high: int) -> sp.Expr:
        if low >= high:
            return sp.Integer(low)
        middle = (low + high + 1) // 2
        switches.add(test := comparison("<", g, sp.Integer(middle)))
        return Where(test, stairs(low, middle - 1), stairs(middle, high))

    if (x := _linear_in(g)) is not None and x.name != TIME and x.name in spans:
        low, high = sorted(float(g.subs(x, end)) for end in spans[x.name])
        if high - low <= _MOST_STAIRS:
            return stairs(math.floor(low + 1e-9), math.floor(high - 1e-9))
    if (cases := _floor_by_cases(g, 2 * _MOST_STAIRS)) is not None:
        return cases
    switches.add(floor(g))
    return floor(g)


def _floor_by_cases(g: sp.Expr, most: int) -> sp.Expr | None:
    """Return floor(g) as a tree of `Where`s, if g is constant in each of about `most` cases."""
    if g.is_number:
        return floor(g)
    where = next((node for node in sp.preorder_traversal(g) if isinstance(node, Where)), None)
    if where is None or most < 2:
        return None
    a = _floor_by_cases(g.xreplace({where: where.args[1]}), most // 2)
    b = None if a is None else _floor_by_cases(g.xreplace({where: where.args[2]}), most // 2)
    return None if b is None else Where(where.args[0], a, b)


def jump_levels(expression: sp.Expr, switches: Container[sp.Expr]) -> set[sp.Expr]:
    """Return the functions at whose zeros it may jump; for a floor, at whose whole values."""
    tests = [w.args[0] for w in expression.atoms(Where) if w.args[0] in switches and not _joins(w)]
    levels = {level for test in tests for level in _compared(test)}
    return levels | {step.args[0] for step in expression.atoms(floor)}


def _compared(test: sp.Expr) -> Iterator[sp.Expr]:
    """Yield the differences that a test compares with zero."""
    indicators = {where for where in test.atoms(Where) if set(where.args[1:]) == {0, 1}}
    parts = [part for part in test.args if not part.is_number]
    if test in indicators:
        yield from _compared(test.args[0])
    elif indicators and not test.is_Function and not any(p.is_Symbol or p.is_Pow for p in parts):
        yield from (level for part in parts for level in _compared(part))  # and, or, not
    else:
        yield test


def _joins(where: Where) -> bool:
    """Whether its branches plainly meet, as in where(T < 500, T/100, 5)."""
    for level in _compared(where.args[0]):
        if (x := _linear_in(level)) is None:
            return False
        a, b = (branch.xreplace({x: _root(level, x)}) for branch in where.args[1:])
        if not ((a - b).is_zero or (a.is_Number and b.is_Number and math.isclose(a, b))):
            return False
    return True


def _linear_in(g: sp.Expr) -> sp.Symbol | None:
    """Return the only symbol of g, if g is linear in it."""
    symbols = list(g.free_symbols)
    return symbols[0] if len(symbols) == 1 and _root(g, *symbols) is not None else None


def _root(g: sp.Expr, x: sp.Symbol) -> sp.Expr | None:
    """Return the x at which g vanishes, if g is linear in x."""
    if not g.is_polynomial(x) or not (slope := g.diff(x)).is_number or slope.is_zero:
        return None
    return -g.xreplace({x: sp.S.Zero}) / slope


def primitive(
    c: sp.Expr, x: sp.Symbol, low: float = -math.inf, high: float = math.inf
) -> sp.Expr | None:
    """Return a continuous function whose derivative in x is c, for x between `low` and `high`.

    It is None unless c is a polynomial in x between its jumps, and these are at linear tests.
    """
    branching = sorted((w for w in c.atoms(Where) if w.has(x)), key=sp.default_sort_key)
    if not branching:
        return c.as_poly(x).integrate().as_expr() if c.is_polynomial(x) else None
    test = next(w.args[0] for w in branching if not w.args[0].has(*branching))

    if not test.has(x):
        a, b = (primitive(with_branches(c, {test: branch}), x, low, high) for branch in (1, 2))
        return None if a is None or b is None else Where(test, a, b)
    if (root := _root(test, x)) is None:
        return None
    above, below = (1, 2) if test.diff(x) > 0 else (2, 1)
    if root.is_number and not low < root < high:
        return primitive(with_branches(c, {test: above if root <= low else below}), x, low, high)
    start, end = (float(root),) * 2 if root.is_number else (low, high)
    a = primitive(with_branches(c, {test: above}), x, start, high)
    b = primitive(with_branches(c, {test: below}), x, low, end)
    if a is None or b is None:
        return None
    return Where(x - root, a - a.xreplace({x: root}) + b.xreplace({x: root}), b)
