"""Activation functions. Each gives its derivatives of orders 0 to n, on numpy or torch (`xp`)."""

from collections.abc import Callable
from math import comb
from typing import Any


def _tanh(z: Any, n: int, xp: Any) -> list[Any]:
    """Leibniz's rule gives each derivative from the lower ones, since tanh' = 1 - tanh^2."""
    d = [xp.tanh(z)]
    for order in range(n):
        of_square = sum(comb(order, k) * d[k] * d[order - k] for k in range(order + 1))
        d.append(-of_square if order else 1 - of_square)
    return d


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
