"""All that viewer.js needs to show an answer. Arrays go there as their bytes.

The page interpolates samples of the answer. Only where no mesh can hold those, for a family and
over three coordinates of space, does it run the network itself.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.evaluate.answer import Answer
from rpinn.problem.definition import Problem
from rpinn.problem.geometry.domain import TIME
from rpinn.problem.statement import Range, Statement
from rpinn.view.findings import Metrics, holds_until
from rpinn.view.page.network import network_data
from rpinn.view.page.samples import lattice_data, sampled_data
from rpinn.view.tables.outputs import Curve, read_outputs
from rpinn.view.vtk.arrays import displacement, exaggeration, material_names
from rpinn.view.vtk.lattice import Lattice, space_lattice
from rpinn.view.vtk.slices import outline, skin, surveyed_line

_MOST_DEGREE = 14


def scene(answer: Answer, metrics: Metrics, folder: Path, room: int) -> dict[str, Any]:
    """Aim to fit in `room` characters. `folder` has the answer's outputs.csv, if any."""
    field = answer.field()
    domain, family = field.statement.domain, field.statement.ranges
    d, space = domain.space_dimension, None
    if domain.has_mesh and not family:
        space, data = sampled_data(answer, metrics.get("noise_relative_l2") or 0.0, room)
    else:
        data = network_data(answer)
    if domain.has_mesh:
        data["mesh"] = lattice_data(space := space or space_lattice(field), domain.bounds[:d])
        data["solid"] = _solid(field.problem, space, data["fields"]) if d == 3 else None
    elif domain.is_shaped:
        levels = [trees[0] for trees in domain.geometry.levels.trees]
        data["shape"] = {"inside": domain.geometry.inside, "levels": levels}
    curves = read_outputs(folder, field.problem)
    whole = [curve for curve in curves if np.isfinite(curve.values).all()]
    spans = dict(zip(domain.coordinates, map(Range._make, domain.bounds.tolist()), strict=True))
    axes = [
        {"name": name, "low": span.lower, "high": span.upper}
        | {"logarithmic": name in family and span.is_logarithmic}
        for name, span in (spans | family).items()
    ]
    # The sliders start in the middle of time and of the family, at the steepest part.
    focus, steepest = surveyed_line(field, d if d > 2 else 1, 0.5)
    middles = [np.clip(float(f"{span.at(0.5):.3g}"), *span) for span in family.values()]
    return data | {
        "axes": axes,
        "units": answer.units,
        "materials": material_names(field.problem),
        "space": d,
        "time": d if domain.has_time else None,
        "holds_until": holds_until(metrics),
        "start": [float(f"{value:.14g}") for value in (*focus, *middles)],
        "up": max(steepest, 1) if d and len(axes) > 1 else None,
        "outputs": [_curve(curve, field.statement) for curve in whole],
        "absent": [curve.name for curve in curves if curve not in whole],
    }


def _solid(problem: Problem, space: Lattice, fields: list[dict[str, Any]]) -> dict[str, Any]:
    """Give the surface. Tell each field which others of its mode move it, and by what factor."""
    names = [problem.unknowns[number] for number in displacement(problem)]
    moving = {i: one for i, one in enumerate(fields) if one["name"] in names and "span" in one}
    for entry in fields:
        moves = [i for i, other in moving.items() if other.get("mode") == entry.get("mode")]
        if len(moves) == 3:
            largest = np.linalg.norm([np.abs(fields[i]["span"]).max() for i in moves])
            entry |= {"moves": moves, "factor": exaggeration(problem, float(largest))}
    triangles = skin(space.flat())
    return {
        "triangles": triangles.astype("<i4"),
        "edges": outline(space.mesh.vertices, triangles).astype("<i4"),
        "pieces": space.element.pieces.tolist(),
    }


def _curve(curve: Curve, statement: Statement) -> dict[str, Any]:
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
