"""Errors against a reference."""

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.network.model import Model
from rpinn.problem.definition import Problem
from rpinn.problem.field import Field
from rpinn.problem.outputs.reductions import reductions_in
from rpinn.problem.reference import Truth

Norms = tuple[float | None, float | None]


def score(field: Field, truth: Truth) -> Norms:
    """Give the relative L2 and the largest absolute error, over the unknowns that the truth has."""
    return error_norms(comparable(field, truth), truth)


def comparable(field: Field, truth: Truth) -> Floats:
    """Evaluate at the truth's points, and choose what the problem leaves free to suit the truth.

    Any multiple of a mode is a mode. A constraint such as integral(u^2) = 1 leaves only the sign.
    An unknown whose mean was set to zero, for want of a condition, may have any other.
    """
    values, known = field(truth.points), np.isfinite(truth.values)
    for j in map(field.statement.unknowns.index, field.statement.content.get("zero_mean", ())):
        weights = truth.weights * known[:, j]
        gaps = np.nan_to_num(truth.values[:, j] - values[:, j])
        values[:, j] += weights @ gaps / (weights.sum() or 1)
    overlap = (truth.weights @ np.where(known, values * truth.values, 0)).sum()
    if field.problem.modes:
        return values * overlap / ((truth.weights @ np.where(known, values**2, 0)).sum() or 1)
    return -values if overlap < 0 and _has_free_sign(field.problem) else values


def _has_free_sign(problem: Problem) -> bool:
    """Tell whether -u solves the problem if u does: each residual is odd or even in u."""

    def mirrored(expression: sp.Expr, sign: int) -> sp.Expr:
        new = {jet: sign * jet for jet in problem.variables.jets(expression)}
        for symbol in reductions_in(expression):
            body = mirrored(symbol.reduction.body, sign)
            is_even = body == mirrored(symbol.reduction.body, 1)
            new[symbol] = symbol if is_even else sp.Dummy()
        return sp.expand(expression.xreplace(new))

    residuals = problem.residuals + [constraint.components[0] for constraint in problem.constraints]
    are_symmetric = (mirrored(r, -1) in (mirrored(r, 1), -mirrored(r, 1)) for r in residuals)
    return bool(problem.constraints) and all(are_symmetric)


def error_norms(predicted: Floats, truth: Truth) -> Norms:
    """Score values (n, unknowns) at the truth's points. A truth of zero has no relative error."""
    known = np.isfinite(truth.values)
    if not known.any():
        return None, None
    values = np.where(known, truth.values, 0)
    error = np.where(known, predicted - values, 0)
    norm = (truth.weights @ values**2).sum()
    relative = float(np.sqrt((truth.weights @ error**2).sum() / norm)) if norm else None
    return relative, float(np.abs(error).max())


def thinned(truth: Truth, model: Model, count: int) -> Truth:
    """Keep about `count` of the points, weighted to give the relative L2 of models like this one.

    A plain subset would miss a narrow peak. So a point is kept with a chance that grows with its
    share of the domain, of the solution's norm and of the model's error, and weighs 1/chance more.
    """
    if len(truth.points) <= count:
        return truth
    densities = [np.ones_like(truth.values), truth.values, model(truth.points) - truth.values]
    shares = [truth.weights * np.nansum(density**2, axis=1) for density in densities]
    share = np.mean([s / s.sum() for s in shares if 0 < s.sum() < np.inf], axis=0)
    chance = np.minimum(1, count * share)
    # Taking every so many in order of chance has far less variance than drawing lots.
    order = np.argsort(chance, kind="stable")
    kept = order[np.diff(np.floor(np.cumsum(chance[order])), prepend=0) > 0]
    return Truth(truth.points[kept], truth.weights[kept] / chance[kept], truth.values[kept])
