"""From a statement to a problem: parse its equations and find its places."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from itertools import chain
from pathlib import Path

import numpy as np
import sympy as sp

from rpinn.base.document import Document
from rpinn.problem.conditions import NO_NORMAL, Conditions
from rpinn.problem.definition import Problem, Term
from rpinn.problem.geometry.domain import Domain
from rpinn.problem.geometry.find_regions import with_regions
from rpinn.problem.geometry.materials import Materials
from rpinn.problem.interfaces import Contact, Interfaces
from rpinn.problem.language.complexes import J, split
from rpinn.problem.language.equations import Equations
from rpinn.problem.language.expressions import EXACT
from rpinn.problem.language.known import Learned
from rpinn.problem.language.scope import Scope, blame
from rpinn.problem.language.syntax import ExpressionError, Node, parse
from rpinn.problem.language.variables import MEASURED, Dirac, Jet, Variables, Where, without_abs
from rpinn.problem.outputs.reductions import EXTREMES, Quantity, Reduced, reductions_in
from rpinn.problem.statement import Statement, part_names
from rpinn.problem.tables.lookup import Table


def build_problem(statement: Statement, document: Document | None = None) -> Problem:
    """`document` is the file that the statement came from, for the lines in messages.

    With it, the problem's own statement gains the mesh of its shapes and materials. Without it the
    statement is a stored model's, and is taken as it is.
    """
    content, is_new = statement.content, document is not None
    document = document or Document(Path("the model's problem"), content)
    variables = Variables(statement.domain.coordinates, statement.unknowns)
    scope = Scope(document, content, variables, statement.arrays)
    scope.resolve_names()
    exact = exact_solution(scope, content.get("exact", {}))
    equation, condition = (partial(_residuals, scope, exact, kind) for kind in (True, False))
    source = Equations(scope, scope.rows(equation, "equations"), _only(scope))
    contacts = [Contact(scope, key) for key in content.get("interfaces", ())]
    # A flux may jump though its divergence shows no sign of it.
    fluxes = source.fluxes if scope.switches else ()
    written = equations = Term("equations", "domain", source.residuals, fluxes=fluxes)
    given = {place: scope.rows(condition, "conditions", place) for place in content["conditions"]}
    if is_new:
        _check_fixed_edges(equations, scope)
        source.check()
        regions = [*source.only.values(), *(side for contact in contacts for side in contact.sides)]
        parting = [Where(test, sp.Dummy(), 0) for test in regions]
        expressions = [*source.residuals, *parting, *chain(*fluxes)]
        statement = with_regions(statement, scope, expressions, given)
        _check_point_loads(source, statement.domain)

    domain, materials = statement.domain, None
    if domain.material_count > 1:
        materials = Materials(domain, scope.all_tests())
        equations = _marked(equations, materials)
    in_equations = partial(blame, document, "; ".join(content["equations"]), "equations")
    with in_equations():
        interfaces = Interfaces(scope, materials, equations, source.only)
    for contact in contacts:
        interfaces.join(contact)
    conditions, data = Conditions(domain, interfaces, given), list(_data(statement, variables))
    if is_new and not data:
        conditions.check_edges()
    with in_equations():
        joints = [term for interface in interfaces for term in interface.terms()]
    return Problem(
        statement,
        variables,
        source,
        terms=(equations, *(_marked(t, materials) for t in conditions.terms), *data, *joints),
        written=(written, *conditions.terms, *conditions.pins),
        pins=tuple(conditions.pins),
        constraints=tuple(_constraints(scope, is_new)),
        parameters=tuple(scope.moving[n] for n in content["parameters"] if n in scope.moving),
        functions=tuple(scope.functions[n] for n in content["parameters"] if n in scope.functions),
        materials=materials,
        free_boundary=conditions.free,
        axis=conditions.axis,
    )


def exact_solution(scope: Scope, texts: dict[str, str]) -> dict[str, sp.Expr]:
    """Return each real unknown's exact solution, in terms of coordinates and parameters."""
    variables, exact = scope.variables, dict[str, sp.Expr]()
    for name, text in texts.items():
        with blame(scope.document, text, "exact", name):
            value = scope.single(parse(text))
            is_known = not (variables.jets(value) or variables.has_normal(value))
            if not is_known or value.has(Reduced, Learned, Dirac):
                raise ExpressionError("an exact solution may use only coordinates and parameters.")
            if name not in variables.unknowns:
                exact |= zip(part_names(name), split(value), strict=True)
            elif value.has(J):
                raise ExpressionError(f"it is complex, but {name} is not. Add `complex: [{name}]`.")
            else:
                exact[name] = value
    return exact


def _residuals(
    scope: Scope, exact: dict[str, sp.Expr], is_equation: bool, tree: Node
) -> Iterator[sp.Expr]:
    """Yield a residual for each real component of an equation or a condition."""
    variables, tables = scope.variables, scope.content.get("tables", {})

    def exact_value(jet: Jet) -> sp.Expr:
        if (name := variables.unknowns[jet.unknown]) not in exact:
            raise ExpressionError(f"the file gives no exact {name}. Add `exact: {{{name}: ...}}`.")
        return reduce(scope.derivative, jet.axes, exact[name])

    for residual in scope.residuals(tree):
        if tree.children[1] == EXACT:
            values = {symbol: exact_value(jet) for symbol, jet in variables.jets(residual).items()}
            residual -= without_abs(residual.xreplace(values))
        for kind in (symbol.reduction.kind for symbol in reductions_in(residual)):
            raise ExpressionError(
                f"{kind}(...) may stand only in `outputs` and `constraints`. Here, put a parameter "
                f"`m: {{guess: 1}}` in its place, with `of: [t]` if it changes in time, and add "
                f"the constraint `m = {kind}(...)`."
            )
        # A condition may give the value of an unknown function, or of a table that once was one.
        was_learned = any(tables[table.label].get("learned") for table in residual.atoms(Table))
        is_pin = not is_equation and (residual.has(Learned) or was_learned)
        if not (variables.jets(residual) or is_pin):
            unknowns = ", ".join(variables.unknowns)
            raise ExpressionError(f"no unknown is left. It must involve one of: {unknowns}.")
        if is_equation and variables.has_normal(residual):
            raise ExpressionError(NO_NORMAL)
        yield residual


def _only(scope: Scope) -> dict[int, sp.Expr]:
    """Return, by the number of each confined unknown, the indicator of its region."""
    only = {}
    for name, text in scope.content.get("only", {}).items():
        with scope.blame("only", name):
            scope.tests[text] = scope.region(parse(text))
        only[scope.variables.unknowns.index(name)] = scope.tests[text]
    return only


def _marked(term: Term, materials: Materials | None) -> Term:
    """Return the term with a symbol for each test that tells materials apart."""
    if materials is None:
        return term
    mark = partial(materials.marked, is_equation=term.kind == "equations")
    fluxes = tuple(tuple(map(mark, flux)) for flux in term.fluxes)
    return replace(term, residuals=tuple(map(mark, term.residuals)), fluxes=fluxes)


def _check_fixed_edges(equations: Term, scope: Scope) -> None:
    space = set(scope.variables.position)
    family = {parameter.symbol for parameter in scope.moving.values() if parameter.range}
    tests = {where.args[0] for r in equations.residuals for where in r.atoms(Where)}
    for symbols in (test.free_symbols for test in tests & scope.switches):
        if symbols & space and symbols & family and symbols <= space | family:
            name = min(map(str, symbols & family))
            raise scope.document.error(
                ("parameters", name),
                f"{name} has a range, and moves the edge of a region in where(...). Regions must "
                f"stay fixed: give {name} one value and sweep it, or smooth the edge with tanh.",
            )


def _check_point_loads(source: Equations, domain: Domain) -> None:
    for equation, position, _ in source.point_loads:
        if not domain.contains(domain.at_start(np.array([position])), 1e-6)[0]:
            place = source.scope.variables.describe(position)
            message = f"a delta lies outside the domain, at {place}. Check its place."
            raise source.scope.document.error(source.rows[equation][0], message)


def _constraints(scope: Scope, is_new: bool) -> Iterator[Quantity]:
    for number, text in enumerate(scope.content.get("constraints", ())):
        with scope.blame("constraints", number):
            # A stored model may have `= exact` here, which was read as `= 0`.
            for residual in scope.residuals(parse(text), takes_exact=not is_new):
                constraint = scope.quantity(text, residual)
                inner = [symbol.reduction for symbol in reductions_in(residual)]
                if constraint.is_field or not any(scope.variables.jets(r.body) for r in inner):
                    raise ExpressionError(
                        "a constraint must reduce an unknown to a number, as in `integral(u) = 0`. "
                        "What holds at each point of a place belongs under `conditions`."
                    )
                if any(r.kind in EXTREMES or r.span or r.body.has(Reduced) for r in inner):
                    raise ExpressionError(
                        "a constraint takes integral, mean and value, none within another and none "
                        "over time. To sum over time, add an unknown whose rate is the integrand."
                    )
                yield constraint


def _data(statement: Statement, variables: Variables) -> Iterator[Term]:
    for number, name in enumerate(variables.unknowns):
        measured = statement.arrays.get(f"data.{name}", np.empty(0))
        if (present := ~np.isnan(measured)).any():
            points = np.column_stack([statement.arrays[f"data.{c}"] for c in variables.coordinates])
            misfit = variables.symbol(Jet(number, ())) - MEASURED
            yield Term("data", name, (misfit,), None, points[present], measured[present])
