"""Derivatives of any order, carried forward with the value (Taylor-mode differentiation)."""

import operator
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from itertools import combinations
from typing import Any, TypeAlias

from rpinn.network.activations import ACTIVATIONS

Axes: TypeAlias = tuple[int, ...]  # a derivative, as sorted coordinate numbers; () is the value


def with_lower_orders(wanted: Iterable[Axes]) -> list[Axes]:
    """Return the derivatives that the chain rule needs for those wanted, the value first."""
    parts = {
        part for axes in wanted for k in range(len(axes)) for part in combinations(axes, k + 1)
    }
    return [(), *sorted(parts, key=lambda axes: (len(axes), axes))]


@cache
def partitions(axes: Axes) -> Counter[tuple[Axes, ...]]:
    """Return the ways to split the axes into blocks, and how often each arises."""
    if not axes:
        return Counter({(): 1})
    ways: Counter[tuple[Axes, ...]] = Counter()
    last = axes[-1:]
    for blocks, count in partitions(axes[:-1]).items():
        ways[tuple(sorted((*blocks, last)))] += count
        for i, block in enumerate(blocks):
            ways[tuple(sorted((*blocks[:i], block + last, *blocks[i + 1 :])))] += count
    return ways


@cache
def _halves(axes: Axes) -> list[tuple[Axes, Axes]]:
    """Return the ways to deal the axes out to two factors."""
    if not axes:
        return [((), ())]
    last = axes[-1:]
    return [pair for a, b in _halves(axes[:-1]) for pair in ((a + last, b), (a, b + last))]


@dataclass(frozen=True, eq=False)
class Taylor:
    """A function's derivatives at some points, as numpy or torch arrays.

    `channels` are those that are carried, as `with_lower_orders` gives them. One that is not among
    the `terms` is zero.
    """

    channels: Sequence[Axes]
    terms: dict[Axes, Any]

    @property
    def value(self) -> Any:
        return self.terms[()]

    @property
    def order(self) -> int:
        return len(self.channels[-1])

    def with_value(self, value: Any) -> "Taylor":
        return Taylor(self.channels, self.terms | {(): value})

    def map(self, linear: Callable[[Any], Any]) -> "Taylor":
        """Apply a function that commutes with differentiation, such as the real part."""
        return Taylor(self.channels, {axes: linear(term) for axes, term in self.terms.items()})

    def __add__(self, other: "Taylor | float") -> "Taylor":
        if not isinstance(other, Taylor):
            return self.with_value(self.value + other)
        return self._summed([*self.terms.items(), *other.terms.items()])

    def __sub__(self, number: float) -> "Taylor":
        return self + -number

    def __mul__(self, other: "Taylor | complex") -> "Taylor":
        """Multiply by Leibniz's rule."""
        if not isinstance(other, Taylor):
            return self.map(lambda term: term * other)
        return self._summed(
            (axes, self.terms[a] * other.terms[b])
            for axes in self.channels
            for a, b in _halves(axes)
            if a in self.terms and b in other.terms
        )

    def composed(self, outer: Sequence[Any]) -> "Taylor":
        """Return f(z) for this z, given f and its derivatives at z's value.

        By Faa di Bruno's formula, D_a f(z) is the sum over partitions P of a of f^(|P|)(z) times
        the product of D_b z over the blocks b of P.
        """
        products = []
        for axes in self.channels:
            for blocks, count in partitions(axes).items():
                if all(block in self.terms for block in blocks):
                    factors = [self.terms[block] for block in blocks] + [count] * (count > 1)
                    products.append((axes, reduce(operator.mul, factors, outer[len(blocks)])))
        return self._summed(products)

    def power(self, exponent: complex, value: Any = None) -> "Taylor":
        """Return z^exponent. Its value may be given, to choose a branch."""
        outer = [self.value**exponent if value is None else value]
        for k in range(self.order):
            outer.append(outer[-1] * ((exponent - k) / self.value))
        return self.composed(outer)

    def log(self, value: Any) -> "Taylor":
        """Return the logarithm that has this value."""
        outer = [value]
        for k in range(self.order):
            outer.append((-k * outer[-1] if k else 1) / self.value)
        return self.composed(outer)

    def _summed(self, terms: Iterable[tuple[Axes, Any]]) -> "Taylor":
        sums: dict[Axes, Any] = {}
        for axes, term in terms:
            sums[axes] = sums[axes] + term if axes in sums else term
        return Taylor(self.channels, sums)


def coordinates(points: Any, channels: Sequence[Axes] = ((),)) -> list[Taylor]:
    """Return each column of the points (n, d) as a function of them."""
    return [
        Taylor(channels, {(): column, (axis,): 1.0} if (axis,) in channels else {(): column})
        for axis, column in enumerate(points.T)
    ]


def propagate(
    layers: Sequence[tuple[Any, Any]], activation: str, channels: Sequence[Axes], h: Any, xp: Any
) -> tuple[list[Any], list[Any]]:
    """Return each layer's input h and its z = h W + b, as (channels, n, width) on numpy or torch.

    The last z is the network's output.
    """
    inputs, sums = [], list[Any]()
    for weights, bias in layers:
        if sums:
            z = Taylor(channels, dict(zip(channels, sums[-1], strict=True)))
            activated = z.composed(ACTIVATIONS[activation](z.value, z.order, xp))
            h = xp.stack(list(activated.terms.values()))
        inputs.append(h)
        sums.append(h @ weights)
        sums[-1][0] += bias
    return inputs, sums
