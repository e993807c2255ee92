"""All that viewer.js needs to show an answer.

The page interpolates samples of the answer. Only where no mesh can hold those, for a family and
over three coordinates of space, does it run the network itself.
"""

from pathlib import Path
from typing import Any

import numpy as np

from rpinn.evaluate.answer import Answer
from rpinn.problem.family import Range, ranges
from rpinn.problem.field import Field
from rpinn.view.findings import Metrics, holds_until
from rpinn.view.page.curves import curve_data
from rpinn.view.page.network import network_data
from rpinn.view.page.packing import packed
from rpinn.view.page.samples import lattice_data, sampled_data
from rpinn.view.tables.outputs import read_outputs
from rpinn.view.vtk.arrays import displacement, exaggeration, material_names
from rpinn.view.vtk.grid import skin
from rpinn.view.vtk.lattice import Lattice, space_lattice
from rpinn.view.vtk.planes import steepest_line, survey


def scene(answer: Answer, metrics: Metrics, folder: Path, room: int) -> dict[str, Any]:
    """It aims to fit in `room` characters. `folder` has the answer's outputs.csv, if any."""
    field = answer.field()
    domain, family = field.statement.domain, ranges(field.statement.content)
    space: Lattice | None
    if domain.has_mesh and not family:
        space, data = sampled_data(answer, metrics, room)
    else:
        space, data = space_lattice(field) if domain.has_mesh else None, network_data(answer)
    if space is not None:
        data["mesh"] = lattice_data(space, domain.bounds[: domain.space_dimension])
    elif domain.is_shaped:
        levels = [trees[0] for trees in domain.geometry.levels.trees]
        data["shape"] = {"inside": domain.geometry.inside, "levels": levels}
    if space is not None and domain.space_dimension == 3:
        vertices, triangles, edges = skin(space.flat())
        arrays = {"triangles": vertices[triangles], "edges": vertices[edges]}
        data["solid"] = {name: packed(array, "<i4") for name, array in arrays.items()}
        data["solid"]["pieces"] = space.pieces.tolist()
        _add_displacements(field, data["fields"])
    curves = read_outputs(folder, field.problem)
    data["absent"] += [curve.name for curve in curves if not np.isfinite(curve.values).all()]
    units, (start, up) = field.statement.content.get("units", {}), _start(field)
    spans = dict(zip(domain.coordinates, map(Range._make, domain.bounds.tolist()), strict=True))
    axes = [
        {"name": name, "low": span.lower, "high": span.upper}
        | {"logarithmic": name in family and span.is_logarithmic}
        for name, span in (spans | family).items()
    ]
    return data | {
        "axes": axes,
        "units": units,
        "materials": material_names(field.problem),
        "space": domain.space_dimension,
        "time": domain.dimension - 1 if domain.has_time else None,
        "holds_until": holds_until(metrics),
        "start": start,
        "up": up,
        "outputs": [curve_data(c, field.statement) for c in curves if c.name not in data["absent"]],
    }


def _add_displacements(field: Field, entries: list[dict[str, Any]]) -> None:
    """Tell each field which others of its mode move the solid, and by what factor to draw that."""
    names = [field.statement.unknowns[number] for number in displacement(field.problem)]
    for entry in entries:
        moves = [e for e in entries if e["name"] in names and e.get("mode") == entry.get("mode")]
        if len(moves) == 3:
            largest = np.linalg.norm([np.abs(move["span"]).max() for move in moves])
            entry["moves"] = list(map(entries.index, moves))
            entry["factor"] = exaggeration(field.statement.domain.extent[:3].max(), float(largest))


def _start(field: Field) -> tuple[list[float], int | None]:
    """The sliders' first place, and the picture's second axis; None if there is only a curve.

    That is the middle of time and of the family, on a cross-section through the steepest part.
    """
    domain = field.statement.domain
    d, candidates = domain.space_dimension, survey(field)[:, : domain.dimension]
    is_inner = np.abs(domain.to_unit(candidates)[:, 0] - 0.5) < 0.45
    candidates = candidates[is_inner | ~is_inner.any()]
    candidates[:, d:] = domain.bounds[d:].mean(axis=1)
    focus, steepest = steepest_line(field, candidates, d if d > 2 else 1)
    family = ranges(field.statement.content).values()
    middles = [np.clip(float(f"{s.at(0.5):.3g}"), s.lower, s.upper) for s in family]
    start = [float(f"{value:.14g}") for value in (*focus, *middles)]
    return start, max(steepest, 1) if d and len(start) > 1 else None
