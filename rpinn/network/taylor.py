"""Derivatives of any order, carried forward through the layers with the value."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import combinations
from math import prod
from typing import Any, TypeAlias

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.network.activations import ACTIVATIONS

Axes: TypeAlias = tuple[int, ...]  # a derivative, as sorted coordinate numbers; () is the value
Jets: TypeAlias = dict[Axes, Any]  # a function's derivatives; those left out are zero


def with_lower_orders(wanted: Iterable[Axes]) -> list[Axes]:
    """The derivatives that the chain rule needs for those wanted, the value first."""
    parts = {
        part for axes in wanted for k in range(len(axes)) for part in combinations(axes, k + 1)
    }
    return [(), *sorted(parts, key=lambda axes: (len(axes), axes))]


@cache
def _partitions(axes: Axes) -> Counter[tuple[Axes, ...]]:
    """The ways to split the axes into blocks, and how often each arises."""
    if not axes:
        return Counter({(): 1})
    found: Counter[tuple[Axes, ...]] = Counter()
    last = axes[-1:]
    for blocks, count in _partitions(axes[:-1]).items():
        found[tuple(sorted((*blocks, last)))] += count
        for i, block in enumerate(blocks):
            found[tuple(sorted((*blocks[:i], block + last, *blocks[i + 1 :])))] += count
    return found


def composed(derivatives: Sequence[Any], inner: Jets, channels: Sequence[Axes]) -> Jets:
    """f(inner) by Faa di Bruno's formula, from f's derivatives at the inner value."""
    found: Jets = {}
    for axes in channels:
        for blocks, count in _partitions(axes).items():
            if all(block in inner for block in blocks):
                term = prod((inner[b] for b in blocks), start=count) * derivatives[len(blocks)]
                found[axes] = found[axes] + term if axes in found else term
    return found


def product(left: Jets, right: Jets, channels: Sequence[Axes]) -> Jets:
    """Leibniz's rule."""
    found: Jets = {}
    for axes in channels:
        for a, b in _halves(axes):
            if a in left and b in right:
                term = left[a] * right[b]
                found[axes] = found[axes] + term if axes in found else term
    return found


@cache
def _halves(axes: Axes) -> list[tuple[Axes, Axes]]:
    """The ways to deal the axes out to two factors."""
    if not axes:
        return [((), ())]
    last = axes[-1:]
    return [pair for a, b in _halves(axes[:-1]) for pair in ((a + last, b), (a, b + last))]


def propagate(
    layers: Sequence[tuple[Any, Any]], activation: str, channels: list[Axes], h: Any, xp: Any
) -> tuple[list[Any], list[Any]]:
    """Each layer's input h and its z = h W + b, as (channels, n, width); the last z is the output.

    By Faa di Bruno's formula, D_a f(z) is the sum over partitions P of a of
    f^(|P|)(z) times the product of D_b z over the blocks b of P.
    """
    inputs, sums = [], []
    for number, (weights, bias) in enumerate(layers):
        z = h @ weights
        z[0] += bias
        inputs.append(h)
        sums.append(z)
        if number == len(layers) - 1:
            break
        of = dict(zip(channels, z, strict=True))
        slopes = ACTIVATIONS[activation](of[()], len(channels[-1]), xp)
        outputs = []
        for axes in channels:
            terms = []
            for blocks, count in _partitions(axes).items():
                term = slopes[len(blocks)] if count == 1 else count * slopes[len(blocks)]
                for block in blocks:
                    term = term * of[block]
                terms.append(term)
            outputs.append(sum(terms[1:], terms[0]))
        h = xp.stack(outputs)
    return inputs, sums


def outputs_of(
    layers: Sequence[tuple[Floats, Floats]], activation: str, channels: list[Axes], h: Floats
) -> Floats:
    """The last z of `propagate`, in numpy. It works in place, and so stays within the cache."""
    for number, (weights, bias) in enumerate(layers):
        h = h @ weights
        h[0] += bias
        if number == len(layers) - 1:
            break
        of = dict(zip(channels, h, strict=True))
        slopes = ACTIVATIONS[activation](h[0], len(channels[-1]), np)
        for axes in channels[:0:-1]:  # each needs only those of a lower order
            of[axes] *= slopes[1]
            for blocks, count in _partitions(axes).items():
                if len(blocks) > 1:
                    term = slopes[len(blocks)] * of[blocks[0]]
                    for block in blocks[1:]:
                        term *= of[block]
                    of[axes] += term if count == 1 else count * term
        h[0] = slopes[0]
    return h
