"""Which derivatives the fused kernel carries for a set of residuals."""

from dataclasses import dataclass

import sympy as sp

from rpinn.network.taylor import Axes
from rpinn.problem.variables import Jet, Variables


@dataclass(frozen=True)
class Channels:
    """Each channel is a weighted sum of derivatives: the value, first derivatives, then second.

    slots: the (channel, unknown) that each jet's symbol in `residuals` now stands for.
    """

    sums: list[dict[Axes, float]]
    slots: dict[sp.Symbol, tuple[int, int]]
    residuals: list[sp.Expr]


def plan_channels(residuals: list[sp.Expr], variables: Variables) -> Channels:
    """Second derivatives that occur only in one fixed sum, as in a Laplacian, share a channel."""
    jets = variables.jets(*residuals)
    first = sorted({axis for jet in jets.values() for axis in jet.axes})
    second = sorted({jet.axes for jet in jets.values() if len(jet.axes) == 2})
    sums: list[dict[Axes, float]] = [{(): 1.0}]
    sums += [{(axis,): 1.0} for axis in first]
    merged = _merge(residuals, variables)
    if merged is None or len(merged.sums) >= len(second):
        sums += [{axes: 1.0} for axes in second]
        slots = {s: (sums.index({jet.axes: 1.0}), jet.unknown) for s, jet in jets.items()}
        return Channels(sums, slots, residuals)
    low = {s: (sums.index({j.axes: 1.0}), j.unknown) for s, j in jets.items() if len(j.axes) < 2}
    high = {s: (len(sums) + channel, unknown) for s, (channel, unknown) in merged.slots.items()}
    return Channels(sums + merged.sums, low | high, merged.residuals)


def _merge(residuals: list[sp.Expr], variables: Variables) -> Channels | None:
    """The second-order channels alone; or None where some residual mixes them otherwise."""
    merged = Channels([], {}, [])
    for residual in residuals:
        jets = {s: jet for s, jet in variables.jets(residual).items() if len(jet.axes) == 2}
        for unknown in sorted({jet.unknown for jet in jets.values()}):
            own = {symbol: jet for symbol, jet in jets.items() if jet.unknown == unknown}
            weights = _proportions(residual, own)
            if weights is None:
                return None
            if weights not in merged.sums:
                merged.sums.append(weights)
            channel = merged.sums.index(weights)
            total = sp.Symbol(f"sum {channel} of {unknown}", real=True)
            merged.slots[total] = channel, unknown
            lead, *others = own
            residual = residual.xreplace({lead: total} | dict.fromkeys(others, sp.Integer(0)))
        merged.residuals.append(residual)
    return merged


def _proportions(residual: sp.Expr, jets: dict[sp.Symbol, Jet]) -> dict[Axes, float] | None:
    """The constant ratios of the residual's slopes in these jets, if they are constant."""
    slopes = {jet.axes: residual.diff(symbol) for symbol, jet in jets.items()}
    lead = next(iter(slopes.values()))
    ratios = {axes: slope / lead for axes, slope in slopes.items()}
    switched = any(f.has(*jets) for f in residual.atoms(sp.Function))
    if switched or not all(ratio.is_Number and ratio.is_finite for ratio in ratios.values()):
        return None
    return {axes: float(ratio) for axes, ratio in ratios.items()}
