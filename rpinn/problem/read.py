"""Read a problem file, with the mesh and the tables that it names."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.document import Document
from rpinn.base.errors import suggestion
from rpinn.base.files import nested
from rpinn.formats.documents import read_document
from rpinn.formats.tables import read_table
from rpinn.problem.build import build_problem, exact_solution
from rpinn.problem.checks import check_problem, check_rows_inside
from rpinn.problem.definition import Problem
from rpinn.problem.domain import TIME
from rpinn.problem.reference import ColeHopf, Exact, Reference, Tabulated
from rpinn.problem.schema import RESERVED, Schema
from rpinn.problem.scope import Scope
from rpinn.problem.statement import Statement
from rpinn.problem.syntax import normalise
from rpinn.problem.variables import Variables

MAX_COORDINATES = 4


@dataclass(frozen=True, eq=False)
class ProblemFile:
    """The reference stays outside the problem, where training cannot reach it."""

    document: Document
    problem: Problem
    reference: Reference | None
    settings: dict[str, Any]


def read_problem(path: Path) -> ProblemFile:
    document = read_document(path)
    schema = Schema(document)
    unknowns = schema.names("unknowns") or ["u"]
    content: dict[str, Any] = {
        "domain": {},
        "unknowns": unknowns,
        "parameters": schema.parameters(),
        "define": schema.definitions(),
        "equations": schema.texts(document.content["equations"], "equations"),
        "conditions": schema.conditions(),
        "periodic": schema.names("periodic"),
    }
    axes, arrays = _axes(schema)
    variables = Variables(tuple(axes), tuple(unknowns))
    _check_names(document, content, variables)
    scope = Scope(document, content, variables)
    content["domain"] = {name: _interval(scope, name, ends) for name, ends in axes.items()}
    _check_periodic(document, content, is_box=not arrays)

    exact = schema.exact(unknowns)
    texts = [*content["equations"], *(t for ts in content["conditions"].values() for t in ts)]
    if any(re.search(r"\bexact\b", text) for text in texts):
        content["exact"] = exact
    if "data" in document.content:
        arrays |= nested("data", _table(document, "data", Statement(content, arrays)))

    problem = build_problem(Statement(content, arrays), document)
    problem = replace(problem, warnings=problem.warnings + check_problem(problem, document))
    reference = _reference(schema, scope, problem, exact)
    return ProblemFile(document, problem, reference, schema.mapping("settings", "iterations: 4"))


def _path(document: Document, entry: Any, *keys: str) -> Path:
    if not isinstance(entry, str):
        raise document.error(keys, f"`{keys[-1]}` takes the name of a file.")
    path = document.path.parent / Path(entry.replace("\\", "/")).expanduser()
    if not path.is_file():
        message = f"there is no file {path}. A path is relative to the problem file."
        raise document.error(keys, message)
    return path


def _axes(schema: Schema) -> tuple[dict[str, Any], dict[str, Floats]]:
    """Each coordinate's ends as written, space first; and the arrays of a mesh."""
    document = schema.document
    axes = {normalise(k): v for k, v in schema.mapping("domain", "x: [0, 1]").items()}
    arrays: dict[str, Floats] = {}
    if "mesh" in axes:
        from rpinn.formats.mesh.read import read_mesh  # meshio is slow to import

        schema.only(axes, ("mesh", TIME), "domain")
        mesh = read_mesh(_path(document, axes.pop("mesh"), "domain", "mesh"))
        ends = np.column_stack([mesh.vertices.min(axis=0), mesh.vertices.max(axis=0)])
        axes = dict(zip("xyz", ends.tolist(), strict=False)) | axes
        arrays = {"mesh.vertices": mesh.vertices, "mesh.cells": mesh.cells.astype(np.int64)}
        arrays |= nested("part", mesh.parts)
    if len(axes) > MAX_COORDINATES or len(set(axes) - {TIME}) == MAX_COORDINATES:
        raise document.error(["domain"], f"a domain has at most three coordinates and `{TIME}`.")
    return dict(sorted(axes.items(), key=lambda item: item[0] == TIME)), arrays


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


def _check_names(document: Document, content: dict[str, Any], variables: Variables) -> None:
    owners: dict[str, str] = {}
    for section in ("domain", "unknowns", "parameters", "define"):
        for name in variables.coordinates if section == "domain" else content[section]:
            jet = variables.jet(name)
            if not name.isidentifier() or name in RESERVED:
                fault = "cannot be a name. Use letters, digits and _, starting with a letter"
            elif name in owners:
                fault = f"is already named in `{owners[name]}`. Rename one of them"
            elif jet and jet.axes:
                fault = f"reads as a derivative of {variables.unknowns[jet.unknown]}. Rename it"
            else:
                owners[name] = section
                continue
            raise document.error((section, name), f"'{name}' {fault}.")


def _check_periodic(document: Document, content: dict[str, Any], is_box: bool) -> None:
    for name in content["periodic"]:
        if name not in content["domain"]:
            message = f"'{name}' is not a coordinate. {suggestion(name, content['domain'])}"
            raise document.error(["periodic"], message)
        if not is_box and name != TIME:
            raise document.error(["periodic"], "only a box can be periodic in space. Use a box.")
    content["periodic"] = [name for name in content["domain"] if name in content["periodic"]]


def _table(document: Document, key: str, statement: Statement) -> dict[str, Floats]:
    """The columns of a table of points and of values of some unknowns."""
    path, domain = _path(document, document.content[key], key), statement.domain
    table = read_table(path, domain.coordinates, statement.unknowns)
    values = [table.columns[name] for name in statement.unknowns if name in table.columns]
    if all(np.isnan(column).all() for column in values):
        raise document.error(
            [key], f"{path} has no values of {', '.join(statement.unknowns)}. Name a column so."
        )
    check_rows_inside(path, table, domain)
    return table.columns


def _reference(
    schema: Schema, scope: Scope, problem: Problem, exact: dict[str, str]
) -> Reference | None:
    document = schema.document
    entry = document.content.get("reference")
    if exact and entry is not None:
        raise document.error(["reference"], "give `exact` or `reference`, not both.")
    if exact:
        reference = Exact(problem, exact_solution(scope, exact))
        if fault := reference.fault():
            raise document.error(["exact"], fault)
        return reference
    if isinstance(entry, dict):
        schema.only(entry, ("cole_hopf",), "reference")
        text = schema.text(entry.get("cole_hopf"), "reference", "cole_hopf")
        scope.value(text)
        moving = scope.moving.get(text)
        cole_hopf = ColeHopf(problem, moving.value if moving else scope.number(text, "reference"))
        if fault := cole_hopf.fault():
            raise document.error(["reference"], fault)
        return cole_hopf
    if entry is not None:
        return Tabulated(problem, _table(document, "reference", problem.statement))
    return None
