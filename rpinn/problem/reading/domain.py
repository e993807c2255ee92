"""The `domain` of a problem file."""

import re
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.errors import suggestion
from rpinn.base.files import nested
from rpinn.mesh.trees import Tree
from rpinn.problem.geometry.domain import TIME
from rpinn.problem.geometry.groups import spelling
from rpinn.problem.geometry.level_sets import MAX_LEVELS, TOO_MANY, LevelSets, negated
from rpinn.problem.geometry.places import WHOLE_BOUNDARY
from rpinn.problem.geometry.shapes import scales
from rpinn.problem.language.scope import Scope, blame
from rpinn.problem.language.syntax import ExpressionError, normalise, parse
from rpinn.problem.reading.axes import fault_of_span, stated_system
from rpinn.problem.reading.schema import Schema

MAX_COORDINATES = 10  # of space
_SHAPES = ("within", "without")


def read_axes(schema: Schema) -> tuple[dict[str, Any], dict[str, Floats]]:
    """Return each coordinate's ends as written, space first; and the arrays of a mesh."""
    axes = {normalise(name): ends for name, ends in schema.mapping("domain", "x: [0, 1]").items()}
    cuts = [key for key in _SHAPES if _has_shapes(axes.get(key, []))]
    axes, arrays = {n: ends for n, ends in axes.items() if n not in cuts}, dict[str, Floats]()
    if cuts and ("mesh" in axes or not set(axes) - {TIME}):
        message = f"`{cuts[0]}` cuts a box. Give the box's sides, such as `x: [0, 1]`, and no mesh."
        raise schema.error(["domain", cuts[0]], message)
    if "mesh" in axes:
        schema.only(axes, ("mesh", TIME), "domain")
        box, arrays = _mesh_file(schema, axes.pop("mesh"))
        axes = box | axes
    if len(set(axes) - {TIME}) > MAX_COORDINATES:
        raise schema.error(["domain"], f"a domain has at most ten coordinates and `{TIME}`.")
    names = sorted(axes, key=TIME.__eq__)
    return {name: schema.ends(axes[name], "domain", name) for name in names}, arrays


def finish_domain(scope: Scope, axes: dict[str, Any]) -> None:
    """Put the domain into the scope's content, now that parameters have their values."""
    content, error, written = scope.content, scope.document.error, scope.document.content["domain"]
    content["domain"] = {name: scope.interval(ends, "domain", name) for name, ends in axes.items()}
    for name, (low, high) in content["domain"].items():
        if fault := fault_of_span(content.get("coordinates"), name, low, high):
            raise error(("domain", name), f"{name} runs from {low:g} to {high:g}, which {fault}.")
    for name in content["periodic"]:
        if name not in axes:
            raise error(["periodic"], f"'{name}' is not a coordinate. {suggestion(name, axes)}")
        if "mesh" in written and name != TIME:
            raise error(["periodic"], "only a box can be periodic in space. Use a box.")
    content["periodic"] = [name for name in axes if name in content["periodic"]]
    if cuts := [key for key in _SHAPES if key not in axes and written.get(key)]:
        content |= {key: _shapes(scope, key, written[key]) for key in cuts}
        content["geometry"] = _geometry(scope, cuts)


def _mesh_file(schema: Schema, entry: Any) -> tuple[dict[str, Any], dict[str, Floats]]:
    """Return the ends of its coordinates, and its arrays."""
    from rpinn.formats.mesh.read import read_mesh  # meshio is slow to import

    system = stated_system(schema.document)
    mesh, warp = read_mesh(schema.path(entry, "domain", "mesh"))
    if system == "spherical" or (system == "cylindrical" and mesh.dimension > 2):
        raise schema.error(
            ["coordinates"],
            "a mesh's x and y are r and z, so it serves only `coordinates: cylindrical`, and must "
            "be plane. Give such a mesh, or use Cartesian coordinates.",
        )
    # Only the groups that an expression names are kept, so that the others change no statement.
    keys = ("define", "equations", "conditions", "outputs", "constraints", "exact", "only")
    words = set(re.findall(r"\w+", normalise(str(list(map(schema.get, (*keys, "interfaces")))))))
    words -= {*schema.mapping("parameters", "c: 3"), *schema.mapping("define", "r2: x^2 + y^2")}
    groups = {name: cells for name, cells in mesh.groups.items() if spelling(name) in words}
    arrays = {"mesh.vertices": mesh.vertices, "mesh.cells": mesh.cells.astype(np.int64)}
    arrays |= nested("part", mesh.parts) | nested("group", groups)
    arrays |= {"file.bent": warp.bent, "file.shifts": warp.shifts} if warp else {}
    ends = warp.bounds if warp else np.column_stack([mesh.vertices.min(0), mesh.vertices.max(0)])
    names = "rz" if system == "cylindrical" else "xyz"
    return dict(zip(names, ends.tolist(), strict=False)), arrays


def _has_shapes(entry: Any) -> bool:
    """Two ends would make `within` or `without` a coordinate of that name."""
    return not isinstance(entry, list) or bool(re.search("[<>:]", str(entry)))


def _shapes(scope: Scope, key: str, entry: Any) -> dict[str, str]:
    example, error = f"`{key}: {{disc: x^2 + y^2 < 1}}`", scope.document.error
    if not isinstance(entry, dict):
        raise error(["domain", key], f"`{key}` takes tests with names, as in {example}.")
    for name, text in entry.items():
        keys = ("domain", key, name)
        if not isinstance(text, str):
            raise error(keys, f"{name} takes one test, as in {example}. Quote one with a comma.")
        is_word = re.fullmatch(r"\w[\w .-]*", name) and not re.search(r"\b(and|or|not)\b", name)
        if not is_word or name.lower() == WHOLE_BOUNDARY:
            raise error(keys, f"'{name}' cannot be a shape's name. Use a word such as rim.")
    return {name: normalise(text) for name, text in entry.items()}


def _geometry(scope: Scope, cuts: list[str]) -> dict[str, Any]:
    """Return the shapes as a statement keeps them. Their mesh waits for the equations."""
    content = scope.content
    # Too many holes are refused at a glance: a comparison of several coordinates is a surface.
    texts = [text for key in (*cuts, "define") for text in content[key].values()]
    pieces = {piece.strip("() ") for text in texts for piece in re.split(r"\b(?:and|or)\b", text)}
    tests = [set(re.findall(r"\w+", piece)) for piece in pieces if re.search("[<>]", piece)]
    if sum(len(names & content["domain"].keys()) > 1 for names in tests) > MAX_LEVELS:
        raise scope.document.error(["domain"], TOO_MANY)
    box = np.array(list(content["domain"].values()))[scope.variables.space]
    sets, shapes = LevelSets(scope.variables.position, box), dict[str, Tree]()
    for key in cuts:
        for name, text in content[key].items():
            with blame(scope.document, text, "domain", key, name):
                if name in shapes:
                    raise ExpressionError(f"the name {name} is taken by another shape. Rename one.")
                test = scope.fixed_indicator(parse(text))
                if not (test.is_number or sets.is_fixed(test)):
                    raise ExpressionError("a shape cannot use a table. Give it as a formula.")
                shapes[name] = sets.test(test) if key == "without" else negated(sets.test(test))
    return {
        "scale": scales(box[:, 1] - box[:, 0])[0].tolist(),
        "levels": sets.trees,
        "inside": negated(["+", *shapes.values()]),
        "shapes": shapes,
        "tests": [],
        "box": True,
    }
