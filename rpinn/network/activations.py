"""Activation functions. Each gives its derivatives of orders 0 to n, on numpy or torch (`xp`)."""

from collections.abc import Callable
from functools import cache
from typing import Any

from numpy.polynomial import Polynomial


@cache
def _tanh_polynomial(order: int) -> Polynomial:
    """The derivative of tanh as a polynomial in tanh, from tanh' = 1 - tanh^2."""
    if order == 0:
        return Polynomial([0, 1])
    return _tanh_polynomial(order - 1).deriv() * Polynomial([1, 0, -1])


def _tanh(z: Any, n: int, xp: Any) -> list[Any]:
    derivatives = [a := xp.tanh(z)]
    square = a * a if n else a
    for order in range(1, n + 1):
        # The polynomial is even or odd, so Horner's rule runs in the square.
        value, *lower = map(float, _tanh_polynomial(order).coef[::-2])
        for coefficient in lower:
            value = value * square + coefficient
        derivatives.append(value if order % 2 else value * a)
    return derivatives


def _sin(z: Any, n: int, xp: Any) -> list[Any]:
    pair = xp.sin(z), xp.cos(z)
    return [-pair[order % 2] if order % 4 > 1 else pair[order % 2] for order in range(n + 1)]


def _sigmoid(z: Any, n: int, xp: Any) -> list[Any]:
    value, *higher = (d / 2 ** (order + 1) for order, d in enumerate(_tanh(z / 2, n, xp)))
    return [value + 0.5, *higher]


def _silu(z: Any, n: int, xp: Any) -> list[Any]:
    s = _sigmoid(z, n, xp)
    return [z * s[0], *(z * s[order] + order * s[order - 1] for order in range(1, n + 1))]


def _softplus(z: Any, n: int, xp: Any) -> list[Any]:
    return [xp.logaddexp(z, xp.zeros_like(z)), *_sigmoid(z, n, xp)[:n]]


ACTIVATIONS: dict[str, Callable[[Any, int, Any], list[Any]]] = {
    "tanh": _tanh,
    "sin": _sin,
    "sigmoid": _sigmoid,
    "silu": _silu,
    "softplus": _softplus,
}
