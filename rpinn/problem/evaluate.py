"""Evaluate SymPy expressions on arrays by walking them. No code is generated or executed."""

import operator
from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import sympy as sp

from rpinn.problem.variables import Where


def evaluate(
    expressions: Iterable[sp.Expr], values: Mapping[sp.Symbol, Any], xp: Any = np
) -> list[Any]:
    """The expressions' values, with the symbols' values from numpy or torch (`xp`).

    Each result has the shape that the values broadcast to. What is undefined comes out NaN.
    """
    known: dict[sp.Expr, Any] = dict(values)
    zero = sum(xp.zeros_like(value) for value in values.values() if not np.isscalar(value))

    def walk(node: sp.Expr) -> Any:
        if node not in known:
            known[node] = compute(node)
        return known[node]

    def compute(node: sp.Expr) -> Any:
        if node.is_number:
            return np.float64(node) if node.is_extended_real else np.float64("nan")
        if node.is_Symbol:
            raise KeyError(node)
        arguments = [walk(argument) for argument in node.args]
        if node.is_Add or node.is_Mul:
            arguments = [float(a) if xp is not np and np.isscalar(a) else a for a in arguments]
            return reduce(operator.add if node.is_Add else operator.mul, arguments)
        if node.is_Pow and node.exp.is_number:
            return arguments[0] ** float(arguments[1])
        arguments = [zero + float(a) if np.isscalar(a) else a for a in arguments]
        if node.is_Pow:
            return arguments[0] ** arguments[1]
        if isinstance(node, Where):
            return xp.where(arguments[0] > 0, *arguments[1:])
        return _function(type(node).__name__, xp)(*arguments)

    with np.errstate(all="ignore"):
        results = [walk(expression) for expression in expressions]
        return [zero + (float(result) if np.isscalar(result) else result) for result in results]


def _function(name: str, xp: Any) -> Any:
    if name == "sech":
        # Unlike 1/cosh, this and its derivatives stay finite however large the argument.
        return lambda a: 2 * xp.exp(-xp.abs(a)) / (1 + xp.exp(-2 * xp.abs(a)))
    name = {"Abs": "abs"}.get(name, name)
    if hasattr(xp, name):
        return getattr(xp, name)
    import scipy.special

    return getattr(scipy.special, name)
