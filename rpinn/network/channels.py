"""Which derivatives the fused kernel carries for a set of residuals."""

from collections.abc import Collection
from dataclasses import dataclass

import sympy as sp

from rpinn.network.taylor import Axes
from rpinn.problem.variables import Jet, Variables


@dataclass(frozen=True)
class Channels:
    """Each channel is a weighted sum of derivatives, and the first is the value.

    sums: a weight is a number, or a polynomial in the continued parameters.
    slots: the (channel, unknown) that each jet's symbol in `residuals` now stands for.
    """

    sums: list[dict[Axes, float | sp.Expr]]
    slots: dict[sp.Symbol, tuple[int, int]]
    residuals: list[sp.Expr]


def plan_channels(
    residuals: list[sp.Expr], variables: Variables, continued: Collection[sp.Symbol] = ()
) -> Channels:
    """Derivatives that occur only in one fixed sum share a channel: a Laplacian, or u_t - nu u_xx.

    A first derivative can join a sum only if no second derivative is built from it.
    """
    wanted = {jet.axes for jet in variables.jets(*residuals).values()} - {()}
    second = {axes for axes in wanted if len(axes) == 2}
    lower = {(axis,) for axes in second for axis in axes}
    plans = (
        _plan(residuals, variables, continued, (wanted | lower) - shared)
        for shared in (set(), second, wanted - lower)
    )
    return min(filter(None, plans), key=lambda plan: len(plan.sums))


def _plan(
    residuals: list[sp.Expr],
    variables: Variables,
    continued: Collection[sp.Symbol],
    alone: set[Axes],
) -> Channels | None:
    """A channel for each of `alone`, and sums of the rest; or None if those are in no fixed sum."""
    single = [(), *sorted(alone, key=lambda axes: (len(axes), axes))]
    plan = Channels([{axes: 1.0} for axes in single], {}, [])
    for symbol, jet in variables.jets(*residuals).items():
        if jet.axes in single:
            plan.slots[symbol] = single.index(jet.axes), jet.unknown
    for residual in residuals:
        jets = {s: jet for s, jet in variables.jets(residual).items() if jet.axes not in single}
        for unknown in sorted({jet.unknown for jet in jets.values()}):
            own = [symbol for symbol, jet in jets.items() if jet.unknown == unknown]
            own.sort(key=lambda symbol: len(jets[symbol].axes))
            weights = _proportions(residual, {s: jets[s] for s in own}, continued)
            if weights is None:
                return None
            if weights not in plan.sums:
                plan.sums.append(weights)
            channel = plan.sums.index(weights)
            total = sp.Symbol(f"sum {channel} of {unknown}", real=True)
            plan.slots[total] = channel, unknown
            lead, *others = own
            residual = residual.xreplace({lead: total} | dict.fromkeys(others, sp.Integer(0)))
        plan.residuals.append(residual)
    return plan


def _proportions(
    residual: sp.Expr, jets: dict[sp.Symbol, Jet], continued: Collection[sp.Symbol]
) -> dict[Axes, float | sp.Expr] | None:
    """The residual's slopes in these jets over its slope in the first, if the same everywhere."""
    slopes = {jet.axes: residual.diff(symbol) for symbol, jet in jets.items()}
    lead = next(iter(slopes.values()))
    ratios = {axes: slope / lead for axes, slope in slopes.items()}
    switched = any(f.has(*jets) for f in residual.atoms(sp.Function))
    if switched or not all(_is_weight(ratio, continued) for ratio in ratios.values()):
        return None
    return {axes: ratio if ratio.free_symbols else float(ratio) for axes, ratio in ratios.items()}


def _is_weight(ratio: sp.Expr, continued: Collection[sp.Symbol]) -> bool:
    """Unlike a quotient, a polynomial is finite all along a continuation."""
    if not ratio.free_symbols:
        return bool(ratio.is_Number and ratio.is_finite)
    return ratio.free_symbols <= set(continued) and bool(ratio.is_polynomial())
