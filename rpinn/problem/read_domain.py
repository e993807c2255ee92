"""The `domain` of a problem file."""

from typing import Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.document import Document
from rpinn.base.errors import suggestion
from rpinn.base.files import nested
from rpinn.problem.domain import TIME
from rpinn.problem.schema import Schema, file_path
from rpinn.problem.scope import Scope
from rpinn.problem.syntax import normalise

MAX_COORDINATES = 4


def read_axes(schema: Schema) -> tuple[dict[str, Any], dict[str, Floats]]:
    """Each coordinate's ends as written, space first; and the arrays of a mesh."""
    document = schema.document
    axes = {normalise(k): v for k, v in schema.mapping("domain", "x: [0, 1]").items()}
    arrays: dict[str, Floats] = {}
    if "mesh" in axes:
        from rpinn.formats.mesh.read import read_mesh  # meshio is slow to import

        schema.only(axes, ("mesh", TIME), "domain")
        mesh = read_mesh(file_path(document, axes.pop("mesh"), "domain", "mesh"))
        ends = np.column_stack([mesh.vertices.min(axis=0), mesh.vertices.max(axis=0)])
        axes = dict(zip("xyz", ends.tolist(), strict=False)) | axes
        arrays = {"mesh.vertices": mesh.vertices, "mesh.cells": mesh.cells.astype(np.int64)}
        arrays |= nested("part", mesh.parts)
    if len(axes) > MAX_COORDINATES or len(set(axes) - {TIME}) == MAX_COORDINATES:
        raise document.error(["domain"], f"a domain has at most three coordinates and `{TIME}`.")
    return dict(sorted(axes.items(), key=lambda item: item[0] == TIME)), arrays


def finish_domain(
    scope: Scope, content: dict[str, Any], axes: dict[str, Any], arrays: dict[str, Floats]
) -> None:
    """Complete the statement's content and arrays, now that parameters have their values."""
    content["domain"] = {name: _interval(scope, name, ends) for name, ends in axes.items()}
    _check_periodic(scope.document, content, is_box=not arrays)


def _interval(scope: Scope, name: str, ends: Any) -> list[float]:
    if not isinstance(ends, list) or len(ends) != 2:
        raise scope.document.error(
            ("domain", name), f"{name} takes two ends, with decimal points: `{name}: [0, 1.5]`."
        )
    lower, upper = (scope.number(end, "domain", name) for end in ends)
    if lower >= upper:
        message = f"{name} runs from {lower:g} to {upper:g}. Put the smaller end first."
        raise scope.document.error(("domain", name), message)
    if not 1e-50 < upper - lower < 1e50:
        message = f"{name} runs from {lower:g} to {upper:g}, which is out of range. Change units."
        raise scope.document.error(("domain", name), message)
    return [lower, upper]


def _check_periodic(document: Document, content: dict[str, Any], is_box: bool) -> None:
    for name in content["periodic"]:
        if name not in content["domain"]:
            message = f"'{name}' is not a coordinate. {suggestion(name, content['domain'])}"
            raise document.error(["periodic"], message)
        if not is_box and name != TIME:
            raise document.error(["periodic"], "only a box can be periodic in space. Use a box.")
    content["periodic"] = [name for name in content["domain"] if name in content["periodic"]]
