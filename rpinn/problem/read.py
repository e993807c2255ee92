"""Read a problem file, with the mesh and the tables that it names."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.document import Document
from rpinn.base.files import nested
from rpinn.formats.documents import read_document
from rpinn.formats.tables import read_table
from rpinn.problem.build import build_problem, exact_solution
from rpinn.problem.checks import check_problem, check_rows_inside
from rpinn.problem.definition import Problem
from rpinn.problem.family import ranges
from rpinn.problem.read_domain import finish_domain, read_axes
from rpinn.problem.reference import ColeHopf, Exact, Reference, Tabulated
from rpinn.problem.schema import RESERVED, Schema, file_path
from rpinn.problem.scope import Scope
from rpinn.problem.statement import Statement
from rpinn.problem.variables import Variables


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
    axes, arrays = read_axes(schema)
    variables = Variables(tuple(axes), tuple(unknowns))
    _check_names(document, content, variables)
    scope = Scope(document, content, variables, arrays)
    finish_domain(scope, content, axes, arrays)
    for name in ranges(content):
        scope.value(name)
        content["parameters"][name] = {"range": list(scope.moving[name].range or ())}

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


def _table(document: Document, key: str, statement: Statement) -> dict[str, Floats]:
    """The columns of a table of points and of values of some unknowns."""
    path, domain = file_path(document, document.content[key], key), statement.domain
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
