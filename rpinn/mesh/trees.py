"""Formulas as nested lists, which JSON can store: their values, and their bounds over boxes.

A tree is a number, ["x", key] for `columns[key]`, or [operation, *operands]. The operations are
"+", "*", "^", "where" (the second operand where the first is positive, else the third), and the
names of numpy's and SciPy's functions.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from rpinn.base.arrays import Floats, Mask

Tree: TypeAlias = Any
Signs: TypeAlias = dict[Any, Any]  # 1 or 0 at some places, by a level's number or a group's name
Bounds: TypeAlias = tuple[Floats, Floats]

_OPERATIONS: dict[str, Callable[..., Floats]] = {
    "+": lambda *terms: reduce(operator.add, terms),
    "*": lambda *factors: reduce(operator.mul, factors),
    "^": operator.pow,
    "where": lambda test, a, b: np.asarray(np.where(test > 0, a, b)),
    "sech": lambda a: 1 / np.cosh(a),
}
# Functions that only rise or only fall, where they are not defined everywhere.
_DOMAINS: dict[str, Any] = {"log": (0, None), "acosh": (1, None)}
_DOMAINS |= dict.fromkeys(("asin", "acos", "atanh"), (-1, 1))


@np.errstate(all="ignore")
def value(tree: Tree, columns: Any) -> Any:
    """Evaluate the tree, with NaN where it is undefined."""
    return _value(tree, columns)


def _value(tree: Tree, columns: Any) -> Any:
    if not isinstance(tree, list):
        return np.float64(tree)
    if tree[0] == "x":
        return columns[tree[1]]
    return function(tree[0])(*[_value(operand, columns) for operand in tree[1:]])


def truths(tests: Sequence[Tree], signs: Signs, count: int) -> Mask:
    """Tell which tests hold (count, tests) at each of some places."""
    columns = [np.broadcast_to(value(test, signs) > 0, count) for test in tests]
    return np.array(columns, bool).reshape(len(tests), count).T


def leaves(tree: Tree) -> set[Any]:
    """Return the keys of the columns that the tree reads."""
    if not isinstance(tree, list):
        return set()
    return {tree[1]} if tree[0] == "x" else set().union(*map(leaves, tree[1:]))


@np.errstate(all="ignore")
def bounds(tree: Tree, low: Any, high: Any) -> Bounds:
    """Enclose the tree's values while each column is between `low` and `high`."""
    if not isinstance(tree, list) or tree[0] == "x":
        return _value(tree, low), _value(tree, high)
    least, most = _bounds(tree[0], *[bounds(operand, low, high) for operand in tree[1:]])
    return np.fmax(least, -np.inf), np.fmin(most, np.inf)


def verdict(tree: Tree, low: Any, high: Any) -> tuple[Floats, Floats]:
    """Tell on which boxes the tree is surely positive, and on which it may be."""
    least, most = bounds(tree, low, high)
    return least > 0, most > 0


def function(name: str) -> Callable[..., Floats]:
    if name in _OPERATIONS or hasattr(np, name):
        return _OPERATIONS.get(name) or getattr(np, name)
    import scipy.special

    return getattr(scipy.special, name)


def _hull(*values: Floats) -> Bounds:
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _bounds(name: str, *operands: Bounds) -> Bounds:
    a, b = operands[0]
    match name:
        case "+":
            return sum(o[0] for o in operands), sum(o[1] for o in operands)  # type: ignore[return-value]
        case "*":
            return reduce(lambda p, q: _hull(*(x * y for x in p for y in q)), operands)
        case "^":
            return _power(*operands)
        case "where":
            cases = zip(operands[1], operands[2], _hull(*operands[1], *operands[2]), strict=True)
            least, most = (np.where(a > 0, x, np.where(b > 0, both, y)) for x, y, both in cases)
            return least, most
        case "sin" | "cos":
            a, b = (end + (name == "cos") * np.pi / 2 for end in (a, b))
            least, most = _hull(np.sin(a), np.sin(b))
            trough, crest = (_passes(a, b, sign * np.pi / 2, 2 * np.pi) for sign in (-1, 1))
            return np.where(trough, -1, least), np.where(crest, 1, most)
        case "tan":
            return _unless(_passes(a, b, np.pi / 2, np.pi), (np.tan(a), np.tan(b)), np.inf)
        case "cosh" | "sech":
            return _hull(*map(function(name), (a, b, np.clip(0, a, b))))
        case "atan2":
            ends = _hull(*(np.atan2(y, x) for y in (a, b) for x in operands[1]))
            return _unless((a <= 0) & (b >= 0) & (operands[1][0] <= 0), ends, np.pi)
    domain = _DOMAINS.get(name, (None, None))
    return _hull(*(function(name)(np.clip(end, *domain)) for end in (a, b)))


def _power(base: Bounds, exponent: Bounds) -> Bounds:
    (a, b), p = base, exponent[0]
    if np.ndim(p) or p != np.round(p):
        return _hull(*(np.maximum(x, 0) ** y for x in base for y in exponent))
    ends = _hull(a**p, b**p, np.clip(0, a, b) ** p)
    return _unless((p < 0) & (p % 2 == 1) & (a <= 0) & (b >= 0), ends, np.inf)


def _passes(a: Floats, b: Floats, place: float, period: float) -> Floats:
    return np.floor((b - place) / period) >= np.ceil((a - place) / period)


def _unless(jumps: Floats, ends: Bounds, limit: float) -> Bounds:
    return np.where(jumps, -limit, ends[0]), np.where(jumps, limit, ends[1])
