"""Read a problem file, with the mesh and the tables that it names."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rpinn.base.document import Document
from rpinn.base.files import nested
from rpinn.formats.documents import read_document
from rpinn.problem.build import build_problem, exact_solution
from rpinn.problem.checks.statement import checked
from rpinn.problem.definition import Problem
from rpinn.problem.language.scope import Scope
from rpinn.problem.language.variables import Variables
from rpinn.problem.reading import domain
from rpinn.problem.reading.modes import check_modes, with_guess
from rpinn.problem.reading.schema import Schema
from rpinn.problem.reading.tables import check_reach, read_tables, read_values
from rpinn.problem.reference import ColeHopf, Exact, Reference, Tabulated
from rpinn.problem.statement import Statement, ranges


@dataclass(frozen=True, eq=False)
class ProblemFile:
    """The reference stays outside the problem, where training cannot reach it."""

    document: Document
    problem: Problem
    reference: Reference | None
    settings: dict[str, Any]


def read_problem(path: Path) -> ProblemFile:
    return problem_of(read_document(path))


def problem_of(document: Document) -> ProblemFile:
    schema = Schema(document)
    axes, arrays = domain.read_axes(schema)
    content = schema.content(tuple(axes), domain.curved_system(schema, axes))
    variables = Variables(tuple(axes), tuple(content["unknowns"]))
    tables = read_tables(schema, content, variables, arrays)
    scope = Scope(document, content, variables, arrays)
    domain.finish_domain(scope, axes)
    for rows in tables:
        check_reach(rows, content["domain"])
    scope.resolve_names()
    for name in ranges(content):
        content["parameters"][name] = {"range": list(scope.moving[name].range or ())}
    if (sought := content.get("modes")) and sought["near"] is not None:
        sought["near"] = scope.moving[sought["parameter"]].value
    exact = schema.exact()
    if re.search(r"\bexact\b", str([content["equations"], *content["conditions"].values()])):
        content["exact"] = exact
    if "data" in document.content:
        arrays |= nested("data", read_values(schema, "data", scope, Statement(content, arrays)))

    problem = build_problem(Statement(content, arrays), document)
    if modes := problem.modes:
        check_modes(problem, modes)
    if not schema.get("coordinates"):
        domain.check_unstated_system(problem)
    problem = checked(problem)
    if modes and modes.near is None and problem.power:
        problem = with_guess(problem, problem.power)
    reference = _reference(schema, scope, problem, exact)
    if reference and (fault := reference.fault()):
        raise document.error(["exact" if exact else "reference"], fault)
    return ProblemFile(document, problem, reference, schema.mapping("settings", "iterations: 4"))


def _reference(
    schema: Schema, scope: Scope, problem: Problem, exact: dict[str, str]
) -> Reference | None:
    if (entry := schema.get("reference")) is None:
        return Exact(problem, exact_solution(scope, exact)) if exact else None
    if exact:
        raise schema.error(["reference"], "give `exact` or `reference`, not both.")
    if not (isinstance(entry, dict) and "cole_hopf" in entry):
        return Tabulated(problem, read_values(schema, "reference", scope, problem.statement))
    schema.only(entry, ("cole_hopf",), "reference")
    text = schema.text(entry["cole_hopf"], "reference", "cole_hopf")
    if moving := scope.moving.get(text):
        return ColeHopf(problem, moving.value, text if moving.range else None)
    return ColeHopf(problem, scope.number(text, "reference"))
