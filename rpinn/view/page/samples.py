"""An answer's fields at the nodes of lattices, with their local errors, for lattice.js."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.evaluate.answer import Answer
from rpinn.mesh.build import vertex_labels
from rpinn.problem.field import Field
from rpinn.problem.statement import part_names
from rpinn.view.vtk.arrays import all_fields, standard_errors
from rpinn.view.vtk.lattice import Lattice, Places, crossed, space_lattice, time_lattice

_VALUE, _NODE = 7, 70  # characters for a value with its error, and for a node with its cells
_FIELDS = 6  # for which room is always made
_MOST_MODES = 24
_SAFETY = 2  # since a cell's error is measured at only two places
_SINGLE = 2.0**-23  # the rounding of the values, as a share of their range


def sampled_data(answer: Answer, noise: float, room: int) -> tuple[Lattice, dict[str, Any]]:
    """Give the lattice of space, and all else. Fields that do not fit the room keep only a name.

    `noise` is the standard error of a fit, as a relative L2 error.
    """
    field, modes = answer.field(), answer.modes[:_MOST_MODES] or [answer]
    problem, time = field.problem, time_lattice(field, space := space_lattice(field))
    outputs = sum(len(output.labels) for output in problem.outputs.values() if output.is_field)
    count, per_field = len(modes) * len(problem.unknowns), _VALUE * len(time.mesh.vertices)
    count = max(count, min(count + len(problem.functions) + outputs, _FIELDS))
    if len(space.mesh.vertices) > (nodes := room // (_NODE + count * per_field) + 1):
        space = space_lattice(field, nodes)
    count = max(count, (room // len(space.mesh.vertices) - _NODE) // per_field)
    fields = [entry for mode in modes for entry in _entries(mode, space, time, noise)]
    fields.sort(key=lambda entry: entry["name"] not in problem.unknowns)
    fields[count:] = [{"name": entry["name"]} for entry in fields[count:]]
    return space, {
        "fields": fields + [{"name": "the later modes"}] * (len(answer.modes) > _MOST_MODES),
        "instants": lattice_data(time, problem.domain.bounds[problem.domain.space_dimension :]),
        "samples": 2 * len(time.mesh.vertices),
    }


def lattice_data(lattice: Lattice, bounds: Floats) -> dict[str, Any]:
    """Describe a lattice, with its nodes mapped from the bounds (d, 2) to the unit box."""
    nodes, cells, labels = lattice.mesh.vertices, lattice.mesh.cells, lattice.mesh.labels
    return {
        "degree": lattice.element.degree,
        "orders": lattice.element.orders.tolist(),
        "nodes": ((nodes - bounds[:, 0]) / np.ptp(bounds, axis=1)).astype("<f8"),
        "count": len(nodes),
        "cells": cells.astype("<i4" if len(nodes) >> 16 else "<u2"),
        "materials": (np.zeros(len(cells)) if labels is None else labels).astype("<i2"),
    }


def _entries(
    answer: Answer, space: Lattice, time: Lattice, noise: float
) -> Iterator[dict[str, Any]]:
    """A field's error is what interpolation misses plus its distance from the answer's rival.

    Measurements add their standard errors. Each node takes the largest of the cells around it,
    which is stored as the exponent of a power of sqrt(2).
    """
    field, rival, bound = answer.field(), answer.rival(), answer.uniform_error
    at_nodes = _sampled(field, (space.mesh.vertices, vertex_labels(space.mesh)), time.mesh.vertices)
    probed = _sampled(field, *(probes := (space.probes, time.probes[0])))
    rivalled = _sampled(rival, *probes) if rival else probed
    spreads = standard_errors(answer, crossed(*probes)[0])
    for name, values in at_nodes.items():
        if not len(known := values[np.isfinite(values)]):
            yield {"name": name}
            continue
        gaps = time.at_probes(space.at_probes(np.nan_to_num(values, posinf=0, neginf=0).T).T)
        gaps = np.abs(gaps - probed[name]) + np.abs(rivalled[name] - probed[name])
        gaps = _SAFETY * gaps + np.reshape(spreads.get(name, 0 * gaps), gaps.shape)
        errors = _at_nodes(time, _at_nodes(space, np.nan_to_num(gaps, nan=np.inf).T).T)
        if is_unknown := name in field.statement.unknowns:
            errors += noise * np.sqrt(np.mean(known**2)) + (bound or 0)
        # Single precision holds the values on a scale from 0 to 1, whatever their units.
        low, height = known.min(), np.ptp(known) or np.abs(known).max() or 1
        yield {
            "name": name,
            "mode": answer.mode_title if answer.modes else None,
            "span": [low, known.max()],
            "height": height,
            "values": ((values - low) / height).astype("<f4"),
            "errors": np.ceil(2 * np.log2(errors / height + _SINGLE)).clip(max=127).astype("i1"),
            "is_estimated": rival is not None or (is_unknown and bound is not None),
        }


def _sampled(field: Field, places: Places, times: Floats) -> dict[str, Floats]:
    """Give each field (times, places), and the modulus of each complex unknown."""
    fields = all_fields(field, crossed(places, times))
    for name in field.statement.content.get("complex", ()):
        if (parts := part_names(name))[0] in field.statement.unknowns:
            fields[f"abs({name})"] = np.hypot(fields[parts[0]], fields[parts[1]])
    return {name: values.reshape(len(times), -1) for name, values in fields.items()}


def _at_nodes(lattice: Lattice, at_probes: Floats) -> Floats:
    """Give each node (nodes, k) the largest value (probes, k) of the cells that have it."""
    of_cells = at_probes.reshape(len(lattice.mesh.cells), -1, at_probes.shape[1]).max(axis=1)
    largest = np.zeros((len(lattice.mesh.vertices), at_probes.shape[1]))
    np.maximum.at(largest, lattice.mesh.cells, of_cells[:, None])
    return largest
