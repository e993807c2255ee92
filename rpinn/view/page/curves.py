"""The outputs that vary with time or over a family, as series that the page interpolates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.problem.geometry.domain import TIME
from rpinn.problem.statement import Statement
from rpinn.view.tables.outputs import Curve

_MOST_DEGREE = 14


def curve_data(curve: Curve, statement: Statement) -> dict[str, Any]:
    """Give a Chebyshev series in the family at each instant. Its error includes what that loses."""
    names, family = list(statement.columns), statement.ranges
    instants = len(np.unique(curve.rows[:, 0])) if TIME in curve.over else 1
    values = curve.values.reshape(instants, -1)
    unit = np.full((values.shape[1], len(family)), 0.5)
    for i, (name, span) in enumerate(family.items()):
        if name in curve.over:
            unit[:, i] = span.to_unit(curve.rows[: len(unit), curve.over.index(name)])
    orders, series, lost = _fitted(unit, list(np.flatnonzero(np.ptp(unit, axis=0))), values)
    if len(values) > 4:  # a cubic's error between rows is at most 1/24 of the fourth difference
        lost += np.abs(np.diff(values, 4, axis=0)).max() / 24
    known = curve.errors[np.isfinite(curve.errors)]
    return {
        "name": curve.name,
        "axes": list(map(names.index, curve.over)),
        "instants": instants,
        "orders": orders.tolist(),
        "series": series.astype("<f8"),
        "span": [values.min(), values.max()],
        "error": lost + known.max(initial=0),
        "is_estimated": bool(len(known)),
    }


def _fitted(unit: Floats, axes: Sequence[int], values: Floats) -> tuple[Any, Floats, float]:
    """Find the least-squares series that best foretells a design left out, and its worst miss.

    unit (designs, ranges) varies along `axes`. values: (instants, designs).
    Gives the terms' orders (terms, ranges), and the coefficients (instants, terms).
    """
    orders, angles = np.zeros((1, unit.shape[1]), int), np.arccos((2 * unit - 1).clip(-1, 1))
    if not axes:
        return orders, values, 0.0
    # On a grid, a higher order would pass through every design, and swing unseen between them.
    fits, highest = [], len(np.unique(unit[:, axes[0]])) - 2
    is_at_an_end = (np.abs(unit - 0.5) > 0.5 - 1e-9).any(axis=1)  # leaving it out would extrapolate
    for _ in range(_MOST_DEGREE):
        raised = orders[:, None] + np.eye(unit.shape[1], dtype=int)[list(axes)]
        orders = np.unique(np.vstack([orders, *raised]), axis=0)
        orders = orders[orders.max(axis=1) <= highest]
        if len(orders) > 0.75 * len(unit):
            break
        terms = np.cos(angles[:, None] * orders).prod(axis=2)
        solver = np.linalg.pinv(terms)
        leverage = np.einsum("mk,km->m", terms, solver).clip(max=1 - 1e-9)
        leverage[is_at_an_end] = 0
        missed = (values - values @ solver.T @ terms.T) / (1 - leverage)
        fits.append((orders, values @ solver.T, float(np.abs(missed).max())))
    return min(fits, key=lambda fit: fit[2])
