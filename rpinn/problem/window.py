"""A problem in time, on one window of its span."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.problem.definition import Problem, Term
from rpinn.problem.geometry.domain import TIME, Region
from rpinn.problem.language.known import known
from rpinn.problem.language.variables import Variables, real
from rpinn.problem.statement import Statement

Axes = tuple[int, ...]
Derivatives = Callable[[Floats, list[Axes]], dict[Axes, Floats]]


def can_march(problem: Problem) -> bool:
    """Whether what happens later leaves what happened earlier alone."""
    spans_time = any(TIME not in constraint.over for constraint in problem.constraints)
    needs_all = problem.learned or problem.functions or problem.family or spans_time
    is_forward = problem.origin_in_time == problem.domain.lower[-1]
    return is_forward and problem.domain.has_mesh and not needs_all


def window_of(problem: Problem, start: float, end: float, before: Derivatives | None) -> Problem:
    """It begins in the state that `before` gives; without that, as the problem itself does."""
    content, whole = problem.statement.content, problem.domain
    spans = content["domain"] | {TIME: [start, end]}
    statement = Statement(content | {"domain": spans}, problem.statement.arrays)
    domain = replace(whole, bounds=np.vstack([whole.bounds[:-1], [start, end]]))
    vars(statement)["domain"] = domain

    def during(region: Region | None) -> Region | None:
        times = (start, start if region and region.is_instant else end)
        return region and replace(region, domain=domain, times=times)

    def moved(term: Term) -> Term:
        if before and term.region and term.region.is_instant:
            residuals = tuple(r - _for_state(problem.variables, r, before) for r in term.residuals)
            term = replace(term, residuals=residuals)
        return replace(term, region=during(term.region)) if term.region else term

    terms, free = tuple(map(moved, problem.terms)), during(problem.free_boundary)
    return replace(problem, statement=statement, terms=terms, free_boundary=free)


def _for_state(variables: Variables, residual: sp.Expr, state: Derivatives) -> sp.Expr:
    """Return the residual with the state's values in place of the unknowns'."""

    def field(unknown: int, orders: Axes, *columns: Floats) -> Floats:
        axes = tuple(axis for axis, order in enumerate(orders) for _ in range(order))
        return state(np.column_stack(columns), [axes])[axes][:, unknown]

    x, values = list(map(real, variables.coordinates)), {}
    for symbol, (unknown, axes) in variables.jets(residual).items():
        value = known(f"{variables.unknowns[unknown]} before", partial(field, unknown))(*x)
        values[symbol] = reduce(sp.diff, [x[axis] for axis in axes], value)
    return residual.xreplace(values)
