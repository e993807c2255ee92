"""Which derivatives the fused kernel carries for a set of residuals."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import TypeAlias

import sympy as sp

from rpinn.network.taylor import Axes, partitions, with_lower_orders
from rpinn.problem.language.variables import Jet, Variables, slope

# A number, or a polynomial in the continued parameters.
Weight: TypeAlias = float | sp.Expr
Sum: TypeAlias = dict[Axes, Weight]
# The weight with which a channel takes up the product of some channels, in an activation.
Products: TypeAlias = dict[tuple[int, tuple[int, ...]], Weight]


@dataclass(frozen=True)
class Channels:
    """Each channel is a weighted sum of derivatives, and the first is the value.

    slots: the (channel, unknown) that each jet's symbol in `residuals` now stands for.
    """

    sums: list[Sum]
    products: Products
    slots: dict[sp.Symbol, tuple[int, int]]
    residuals: list[sp.Expr]


def plan_channels(
    residuals: list[sp.Expr], variables: Variables, continued: Collection[sp.Symbol] = ()
) -> Channels:
    """Derivatives that occur only in one fixed sum share a channel: a Laplacian, or u_t - nu u_xx.

    A derivative joins a sum only if no higher one is built from it.
    """
    wanted = {jet.axes for jet in variables.jets(*residuals).values()} - {()}
    lower = {part for axes in wanted for part in with_lower_orders([axes])[:-1]}
    choices = dict.fromkeys(
        frozenset(axes for axes in wanted - lower if len(axes) >= least) for least in (4, 3, 2, 1)
    )
    plans = (
        _plan(residuals, variables, continued, wanted - shared)
        for shared in (frozenset(), *(choice for choice in choices if len(choice) > 1))
    )
    return min(filter(None, plans), key=lambda plan: len(plan.sums))


def _plan(
    residuals: list[sp.Expr],
    variables: Variables,
    continued: Collection[sp.Symbol],
    alone: set[Axes],
) -> Channels | None:
    """Give each of `alone` a channel, and sum the rest; return None if that is no fixed sum."""
    single = [(), *sorted(alone, key=lambda axes: (len(axes), axes))]
    sums: list[Sum] = [{axes: 1.0} for axes in single]
    slots = {
        symbol: (single.index(jet.axes), jet.unknown)
        for symbol, jet in variables.jets(*residuals).items()
        if jet.axes in single
    }
    rewritten = []
    for residual in residuals:
        jets = {s: jet for s, jet in variables.jets(residual).items() if jet.axes not in single}
        for unknown in sorted({jet.unknown for jet in jets.values()}):
            summed = [symbol for symbol, jet in jets.items() if jet.unknown == unknown]
            summed.sort(key=lambda symbol: len(jets[symbol].axes))
            if not (weights := _proportions(residual, {s: jets[s] for s in summed}, continued)):
                return None
            channel = _channel(sums, weights)
            total = sp.Symbol(f"sum {channel} of {unknown}", real=True)
            slots[total] = channel, unknown
            lead, *others = summed
            residual = residual.xreplace({lead: total} | dict.fromkeys(others, sp.Integer(0)))
        rewritten.append(residual)
    chains = (chain_rule(sums, gather) for gather in (False, True))
    return Channels(*min(chains, key=lambda chain: len(chain[0])), slots, rewritten)


def chain_rule(wanted: list[Sum], gather: bool = False) -> tuple[list[Sum], Products]:
    """Return these channels and those from which they are built, and the products that do so.

    By Faa di Bruno's formula there is a product for each partition of a derivative's axes.
    With `gather`, the third derivatives that multiply one first derivative share a channel:
    a plate needs only the gradient of the Laplacian. A channel's products precede its uses.
    """
    sums = list(wanted)
    products: Products = {}

    def add(channel: int, factors: list[Sum], weight: Weight) -> None:
        key = channel, tuple(sorted(_channel(sums, factor) for factor in factors))
        products[key] = products.get(key, 0.0) + weight

    for channel, terms in enumerate(sums):  # which grows meanwhile
        thirds: dict[Axes, Sum] = {}
        for axes, weight in terms.items():
            for blocks, count in partitions(axes).items():
                if gather and sorted(map(len, blocks)) == [1, 3]:
                    short, long = sorted(blocks, key=len)
                    third = thirds.setdefault(short, {})
                    third[long] = third.get(long, 0.0) + count * weight
                elif len(blocks) > 1:
                    add(channel, [{block: 1.0} for block in blocks], count * weight)
        for first, third in thirds.items():
            add(channel, [{first: 1.0}, third], 1.0)
    return sums, dict(sorted(products.items(), key=lambda item: max(map(len, sums[item[0][0]]))))


def _channel(sums: list[Sum], wanted: Sum) -> int:
    """Return its number among the sums, to which it is added if it is new."""
    if wanted not in sums:
        sums.append(wanted)
    return sums.index(wanted)


def _proportions(
    residual: sp.Expr, jets: dict[sp.Symbol, Jet], continued: Collection[sp.Symbol]
) -> Sum | None:
    """Return the residual's slopes in these jets over that in the first, if they are weights."""
    slopes = {jet.axes: slope(residual, symbol) for symbol, jet in jets.items()}
    lead = next(iter(slopes.values()))
    ratios = {axes: each / lead for axes, each in slopes.items()}
    switched = any(f.has(*jets) for f in residual.atoms(sp.Function))
    if switched or not all(_is_weight(ratio, continued) for ratio in ratios.values()):
        return None
    return {axes: ratio if ratio.free_symbols else float(ratio) for axes, ratio in ratios.items()}


def _is_weight(ratio: sp.Expr, continued: Collection[sp.Symbol]) -> bool:
    """Unlike a quotient, a polynomial is finite all along a continuation."""
    if not ratio.free_symbols:
        return bool(ratio.is_Number and ratio.is_finite)
    return ratio.free_symbols <= set(continued) and bool(ratio.is_polynomial())
