"""Evaluate SymPy expressions on arrays by walking them. No code is generated or executed."""

import operator
from collections.abc import Callable, Iterable, Mapping
from functools import cache, reduce
from typing import Any

import numpy as np
import sympy as sp

from rpinn.mesh import trees
from rpinn.problem.language.known import Known
from rpinn.problem.language.variables import Where, exp

_BY_EXPONENTIALS: dict[type, Callable[[sp.Expr], sp.Expr]] = {
    sp.sinh: lambda a: (exp(a) - exp(-a)) / 2,
    sp.cosh: lambda a: (exp(a) + exp(-a)) / 2,
    sp.sech: lambda a: 2 / (exp(a) + exp(-a)),
}


def evaluate(expressions: Iterable[sp.Expr], values: Mapping[sp.Symbol, Any]) -> list[Any]:
    """Return the expressions' values, given those of their symbols.

    Each result has the shape that the values broadcast to. What is undefined comes out NaN.
    An exponential may overflow on the way to a finite result.
    """
    known = {s: np.float64(v) if isinstance(v, int | float) else v for s, v in values.items()}
    zero = sum(np.zeros_like(value) for value in values.values() if not np.isscalar(value))

    def full(value: Any) -> Any:
        return zero + float(value) if isinstance(value, float) else value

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
            return reduce(operator.add if node.is_Add else operator.mul, arguments)
        if node.is_Pow and node.exp.is_number:
            return arguments[0] ** float(arguments[1])
        return function_of(node)(*map(full, arguments))

    def result(expression: sp.Expr) -> Any:
        value = zero + full(walk(expression))
        if (lost := ~np.isfinite(value)).any() and _may_overflow(expression):
            value, symbols = np.array(value), expression.free_symbols
            there = {s: np.broadcast_to(values[s], lost.shape)[lost] for s in symbols}
            value[lost] = _without_overflow(expression, there)
        return value

    with np.errstate(all="ignore"):
        return list(map(result, expressions))


def _may_overflow(expression: sp.Expr) -> bool:
    powers = expression.atoms(sp.Pow)
    return expression.has(exp, sp.sinh, sp.cosh) or any(not p.exp.is_number for p in powers)


def _without_overflow(expression: sp.Expr, values: Mapping[sp.Symbol, Any]) -> Any:
    """Evaluate with each part held as its sign and the logarithm of its size.

    Textbooks write layers and fronts as sinh(x/eps)/sinh(1/eps) or 1/(1 + exp(-k x)). In doubles
    these, or their derivatives, are inf/inf.
    """

    def plain(node: sp.Expr) -> Any:
        if not _may_overflow(node):
            return evaluate([node], values)[0]
        sign, log = walk(node)
        return sign * np.exp(log)

    @cache
    def walk(node: sp.Expr) -> tuple[Any, Any]:
        if node.is_Float and not node.is_zero:  # it may be beyond a double's range itself
            return np.float64(sp.sign(node)), np.float64(sp.log(abs(node)))
        if node.func in _BY_EXPONENTIALS:
            return walk(_BY_EXPONENTIALS[node.func](*node.args))
        if node.func is exp:
            return 1.0, plain(*node.args)
        if node.func is Where:
            holds, (a, b) = plain(node.args[0]) > 0, map(walk, node.args[1:])
            return np.where(holds, a[0], b[0]), np.where(holds, a[1], b[1])
        if node.is_Pow:
            (sign, log), power = walk(node.base), plain(node.exp)
            return sign**power, log * power
        if node.is_Mul:
            return reduce(lambda a, b: (a[0] * b[0], a[1] + b[1]), map(walk, node.args))
        scale = 0.0
        if node.is_Add:
            terms = list(map(walk, node.args))
            scale = np.nan_to_num(reduce(np.maximum, (log for _, log in terms)), neginf=0)
            value = sum(sign * np.exp(log - scale) for sign, log in terms)
        elif node.func is sp.log:
            sign, log = walk(*node.args)
            value = np.log(sign) + log
        else:
            value = function_of(node)(*map(plain, node.args)) if node.args else plain(node)
        return np.sign(value), scale + np.log(np.abs(value))

    return plain(expression)


def function_of(node: sp.Expr) -> Callable[..., Any]:
    """Return what computes a power or a call from the values of its arguments."""
    return node.compute if isinstance(node, Known) else trees.function(operation(node))


def operation(node: sp.Expr) -> str:
    """Return the name that a sum, a product, a power or a call has in a tree."""
    name = type(node).__name__
    return {"Add": "+", "Mul": "*", "Pow": "^", "Where": "where"}.get(name, name)
