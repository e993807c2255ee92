"""The `domain` of a problem file, and the system of its `coordinates`."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.errors import suggestion
from rpinn.base.files import nested
from rpinn.mesh.trees import Tree
from rpinn.problem.definition import Problem
from rpinn.problem.geometry.domain import TIME
from rpinn.problem.geometry.level_sets import LevelSets, negated
from rpinn.problem.geometry.places import WHOLE_BOUNDARY
from rpinn.problem.geometry.space import Geometry, Space
from rpinn.problem.language.coordinates import GREEK, SYSTEMS
from rpinn.problem.language.scope import Scope, blame
from rpinn.problem.language.syntax import ExpressionError, normalise, parse, spelling
from rpinn.problem.reading.schema import Schema

MAX_COORDINATES = 10  # of space
_SHAPES = ("within", "without")
_OPERATORS = ("laplace", "div", "grad", "curl", "dn", "integral", "mean")
_CURVILINEAR = ("R", "rho", "ρ", "theta", "θ", "phi", "φ")
_TIMELIKE = ("time", "Time", "T", "tau", "τ")


def read_axes(schema: Schema) -> tuple[dict[str, Any], dict[str, Floats]]:
    """Return each coordinate's ends as written, space first; and the arrays of a mesh."""
    axes = {normalise(name): ends for name, ends in schema.mapping("domain", "x: [0, 1]").items()}
    cuts = [key for key in _SHAPES if key in axes]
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
        if fault := _fault_of_span(content.get("coordinates"), name, low, high):
            raise error(("domain", name), f"{name} runs from {low:g} to {high:g}, which {fault}.")
    for name in content["periodic"]:
        if name not in axes:
            raise error(["periodic"], f"'{name}' is not a coordinate. {suggestion(name, axes)}")
        if "mesh" in written and name != TIME:
            raise error(["periodic"], "only a box can be periodic in space. Use a box.")
    content["periodic"] = [name for name in axes if name in content["periodic"]]
    if cuts := [key for key in _SHAPES if written.get(key)]:
        content |= {key: _tests(scope, key, written[key]) for key in cuts}
        content["geometry"] = _geometry(scope, cuts).stored()[0] | {"box": True}


def _mesh_file(schema: Schema, entry: Any) -> tuple[dict[str, Any], dict[str, Floats]]:
    """Return the ends of its coordinates, and its arrays."""
    from rpinn.formats.mesh.read import read_mesh  # meshio is slow to import

    system, (mesh, warp) = schema.system, read_mesh(schema.path(entry, "domain", "mesh"))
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


def _tests(scope: Scope, key: str, entry: Any) -> dict[str, str]:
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


def _geometry(scope: Scope, cuts: list[str]) -> Geometry:
    """Return the shapes. Their mesh waits for the equations."""
    content, shapes = scope.content, dict[str, Tree]()
    sets = LevelSets(Space(tuple(content["domain"]), np.array(list(content["domain"].values()))))
    for key in cuts:
        for name, text in content[key].items():
            with blame(scope.document, text, "domain", key, name):
                if name in shapes:
                    raise ExpressionError(f"the name {name} is taken by another shape. Rename one.")
                test = scope.fixed_indicator(parse(text))
                if not (test.is_number or sets.is_fixed(test)):
                    raise ExpressionError("a shape cannot use a table. Give it as a formula.")
                shapes[name] = sets.test(test) if key == "without" else negated(sets.test(test))
    return replace(sets.geometry([]), inside=negated(["+", *shapes.values()]), shapes=shapes)


def curved_system(schema: Schema, coordinates: Iterable[str]) -> str | None:
    """Return the system of these coordinates, unless it is Cartesian."""
    system, names = schema.system, [GREEK.get(n, n) for n in coordinates if n != TIME]
    if system == "cartesian" or (system == "cylindrical" and names == ["z"]):
        return None
    needed = {"r", "theta"} if "phi" in names else {"r"}
    if not needed <= set(names) <= set(SYSTEMS[system]) or len(set(names)) < len(names):
        others = "theta and z" if system == "cylindrical" else "theta, or theta and phi"
        raise schema.error(
            ["coordinates"],
            f"{system} coordinates are r, perhaps with {others}; but the domain has "
            f"{', '.join(names) or 'none of space'}. Rename them, as in `domain: {{r: [0, 1]}}`.",
        )
    return system


def _fault_of_span(system: str | None, name: str, low: float, high: float) -> str | None:
    """Say what is wrong if a coordinate crosses the axis, or covers an angle twice."""
    role, slack = system and GREEK.get(name, name), 1e-6 * (high - low)
    if not 1e-50 < high - low < 1e50:
        return "is out of range. Change units"
    if role == "r" and low < -slack:
        return "crosses its own axis. A radius is never negative: take the half with r >= 0"
    if role == "theta" and system == "spherical" and (low < -slack or high > np.pi + slack):
        return "crosses its own axis. This angle is taken from the pole: keep it in [0, pi]"
    if role in ("theta", "phi") and high - low > 2 * np.pi + 1e3 * slack:
        return "turns more than once. Give angles in radians, as in [0, 2*pi]"
    return None


def check_unstated_system(problem: Problem) -> None:
    """Refuse operators on coordinates whose names suggest another meaning than they would get."""
    _ = problem.outputs  # their operators count too
    used = [name for name in _OPERATORS if name in problem.scope.operators]
    if problem.modes and "mean" in used:  # that of its norm, which any weight serves
        used.remove("mean")
    has_rest = WHOLE_BOUNDARY in map(str.lower, problem.statement.content["conditions"])
    for name in problem.domain.coordinates:
        if used and (name == "r" or (name in _CURVILINEAR and used[0] in _OPERATORS[:2])):
            rename = "" if name == "r" else " (with the names r, theta, z or phi)"
            raise problem.error(
                ("domain", name),
                f"what {used[0]}(...) means depends on whether {name} is a radius or an angle. Add "
                f"`coordinates: cylindrical` or `coordinates: spherical`{rename}; or `coordinates: "
                "cartesian`, if the file writes out the terms of its curvature itself.",
            )
        if name in _TIMELIKE and not problem.domain.has_time and (has_rest or set(used) - {"dn"}):
            raise problem.error(
                ("domain", name),
                f"only `{TIME}` is time, so `boundary`, laplace and integrals would take {name} as "
                f"space. If it is time, call it {TIME}; if not, add `coordinates: cartesian`.",
            )
