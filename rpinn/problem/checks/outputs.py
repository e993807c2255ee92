"""What a user asks of a solution: refused, before any training, unless it can be computed."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.base.document import Document
from rpinn.problem.checks.coverage import cover_faults
from rpinn.problem.checks.probes import probes
from rpinn.problem.definition import Problem
from rpinn.problem.language.scope import blame
from rpinn.problem.language.syntax import ExpressionError
from rpinn.problem.language.variables import Where
from rpinn.problem.outputs.quadrature import ROUGH, normals_at, region_of, rule
from rpinn.problem.outputs.reductions import Quantity, Reduction, reductions_in
from rpinn.problem.statement import Range


def asked(problem: Problem, text: str, asker: str) -> Quantity:
    """Return the quantity that an expression in the problem's names and outputs stands for."""
    with blame(Document(Path(asker), {}), text):
        scope = problem.scope.with_outputs(problem.statement.outputs)
        quantity = scope.output(text, text)
        _check(problem, quantity.components, probes(problem, None)[0])
    return quantity


def check_quantities(problem: Problem) -> None:
    for constraint in problem.constraints:
        texts = problem.statement.content["constraints"]
        with problem.scope.blame("constraints", texts.index(constraint.name)):
            _check(problem, constraint.components, probes(problem, None)[0])
            space = set(problem.domain.coordinates[: problem.domain.space_dimension])
            for part in (symbol.reduction for symbol in reductions_in(*constraint.components)):
                if part.kind == "value" and not space <= set(dict(part.at)):
                    raise ExpressionError(f"a value here needs each of {', '.join(sorted(space))}.")
    for name, output in problem.outputs.items():
        with problem.scope.blame("outputs", output.key):
            if any(map(problem.variables.has_normal, output.components)):
                raise ExpressionError(
                    "dn and the normal exist only on the boundary. Take an integral, a mean or a "
                    "maximum over a part of it, or a value at one of its points."
                )
            taken = {*problem.statement.columns, *problem.unknowns, *problem.outputs} - {name}
            for label in sorted(taken & set(output.labels)):
                raise ExpressionError(f"one of its components would be called {label}. Rename it.")
            _check(problem, output.components, points := probes(problem, None)[0])
            for _, fault in cover_faults(problem, output.components, points, None):
                raise ExpressionError(fault)


def _check(problem: Problem, parts: Iterable[sp.Expr], points: Floats) -> None:
    """Refuse an integral, an extreme or a value among these that cannot be taken at its place."""
    d = problem.domain.space_dimension
    for reduction in (symbol.reduction for symbol in reductions_in(*parts)):
        if reduction.kind == "value":
            there, normals = _moved(problem, reduction, points)
        else:
            rule(problem, reduction, ROUGH)
            region = region_of(problem, reduction.place) if reduction.place else None
            there, normals = probes(problem, region)
            there[:, d:] = points[:, d:]
        body = Where(reduction.within, reduction.body, 0)
        for _, fault in cover_faults(problem, [body], there, normals):
            raise ExpressionError(fault)
        _check(problem, [reduction.body], there)


def _moved(problem: Problem, value: Reduction, points: Floats) -> tuple[Floats, Floats | None]:
    """Return the points with the coordinates at which a value is taken, and their normals."""
    domain, names, points = problem.domain, problem.statement.columns, points.copy()
    spans = [*map(Range._make, domain.bounds), *(p.range for p in problem.family if p.range)]
    for name, number in value.at:
        if not (span := spans[names.index(name)]).holds(number):
            raise ExpressionError(
                f"{name} = {number:g} is outside [{span.lower:g}, {span.upper:g}]."
            )
        points[:, names.index(name)] = number
    is_point = set(names[: domain.space_dimension]) <= set(dict(value.at))
    if is_point and not domain.is_near(points[:1])[0]:
        raise ExpressionError("this point is outside the domain. Check its coordinates.")
    if not problem.variables.has_normal(value.body):
        return points, None
    if not is_point or not np.isfinite(normals := normals_at(problem, points[:1])).all():
        raise ExpressionError("dn and the normal exist only on the boundary. Give a point of it.")
    return points, normals.repeat(len(points), axis=0)
