"""All that viewer.js needs to show an answer. Arrays go there as their bytes.

The page interpolates samples of the answer. Only where no mesh can hold those, for a family and
over three coordinates of space, does it run the network itself.
"""

from pathlib import Path
from typing import Any

import numpy as np

from rpinn.evaluate.answer import Answer
from rpinn.problem.definition import Problem
from rpinn.problem.statement import Range
from rpinn.view.findings import Metrics, holds_until
from rpinn.view.page.curves import curve_data
from rpinn.view.page.network import network_data
from rpinn.view.page.samples import lattice_data, sampled_data
from rpinn.view.tables.outputs import read_outputs
from rpinn.view.vtk.arrays import displacement, exaggeration, material_names
from rpinn.view.vtk.lattice import Lattice, space_lattice
from rpinn.view.vtk.slices import outline, skin, surveyed_line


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
        "outputs": [curve_data(curve, field.statement) for curve in whole],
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
