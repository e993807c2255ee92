"""The place of a reduction, and points and weights that integrate over it."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.mesh.trees import leaves
from rpinn.problem.breakpoints import breakpoints, breakpoints_of
from rpinn.problem.conditions import off_axis
from rpinn.problem.definition import Problem
from rpinn.problem.geometry.domain import Domain, Region
from rpinn.problem.geometry.level_sets import LevelSets
from rpinn.problem.geometry.places import WHOLE_BOUNDARY, Places, inequalities
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.syntax import ExpressionError, Node, spelled
from rpinn.problem.language.variables import Where
from rpinn.problem.outputs.over_time import gauss, panels
from rpinn.problem.outputs.reductions import Reduction

ROUGH = 0.02  # the share of the usual points that is enough for a picture
_KEPT = 64  # rules and regions
_MOST_PLANES, _MOST_BOXES = 200, 2500  # that breakpoints may cut an area or a volume by, and into
_STEP = 1e-3  # of the domain's size: how near to the boundary a point must be to have its normal

_Tests: TypeAlias = tuple[sp.Expr, ...]


class Rule(NamedTuple):
    """A quadrature: its points (n, space), its weights (n,), and on a boundary its normals."""

    points: Floats
    weights: Floats
    normals: Floats | None = None


@lru_cache(_KEPT)
def rule(problem: Problem, reduction: Reduction, share: float = 1.0) -> Rule:
    """Return the weights that give an integral, a mean or a value from the body's values.

    They hold the measure of the coordinates, such as 2 pi r. share: of the usual number of points.
    """
    variables, is_volume = problem.variables, reduction.place is None
    if reduction.kind == "value":
        point = np.array([[dict(reduction.at)[x.name] for x in variables.position]])
        has_normal = variables.has_normal(reduction.body)
        return Rule(point, np.ones(1), normals_at(problem, point) if has_normal else None)
    if reduction.span:  # the first of the rules that `over_time` refines
        edges = panels(problem, reduction, np.empty(0), share)[1]
        times, weights = gauss(edges[:-1], edges[1:])
        return Rule(times.reshape(-1, 1), weights.ravel())
    points, weights, normals = integrated_region(problem, reduction).quadrature(share)
    columns = dict(zip(variables.position, points.T, strict=True))
    columns |= zip(map(variables.normal, variables.space), normals.T, strict=True)
    measure = problem.measure if is_volume else problem.surface_measure
    indicator, factor = evaluate([reduction.within, measure], columns)
    if not (counts := indicator > 0).any():
        message = "no point of the domain passes its test. Check its numbers and units."
        raise ExpressionError(message)
    weights = (weights * factor)[counts]
    weights /= weights.sum() if reduction.kind == "mean" else 1
    return Rule(points[counts], weights, None if is_volume else normals)


@lru_cache(_KEPT)
def integrated_region(problem: Problem, reduction: Reduction) -> Region:
    """Return the place, cut along the body's jumps and kinks and at all the breakpoints."""
    body, d = reduction.body, problem.domain.space_dimension
    kinks = sorted({where.args[0] for where in body.atoms(Where)}, key=sp.default_sort_key)
    marks = list(map(np.union1d, breakpoints(problem), breakpoints_of(problem, [body])))[:d]
    # A line is split at any number of them. Elsewhere, those of a long table are left out.
    planes, boxes = list[sp.Expr](), 1
    for axis in np.argsort(list(map(len, marks)), kind="stable").tolist() if d > 1 else ():
        boxes *= 1 + len(marks[axis])
        if boxes <= _MOST_BOXES and len(planes) + len(marks[axis]) <= _MOST_PLANES:
            planes += [problem.variables.coordinate(axis) - mark for mark in marks[axis].tolist()]
    wishes = tuple(kinks), tuple(planes)
    if reduction.place is None:
        return _following(problem, (reduction.within,), wishes, False).whole.split(marks)
    return region_of(problem, reduction.place, wishes).split(marks)


@lru_cache(_KEPT)
def _following(
    problem: Problem, edges: _Tests, wishes: tuple[_Tests, ...], on_boundary: bool
) -> Domain:
    """Return the domain with a mesh that follows the edges, and as many wishes as it can."""
    for count in range(len(wishes), 0, -1):
        with suppress(ExpressionError):  # the output's estimated error then shows what they cost
            return following(problem.domain, chain(edges, *wishes[:count]), on_boundary)
    return following(problem.domain, edges, on_boundary)


def following(domain: Domain, tests: Iterable[sp.Expr], on_boundary: bool = False) -> Domain:
    """Return the domain with a mesh that follows these tests too, so that integrals stay exact.

    on_boundary: only the boundary need follow them. The new domain has no interfaces.
    """
    if not (tests := list(tests)) or not domain.space_dimension or not domain.has_mesh:
        return domain
    sets, known = LevelSets(domain), domain.geometry.tests
    parts = [part for test in tests for part in sets.fixed_parts(test)]
    trees = sets.cutting_boundary(parts) if on_boundary else list(map(sets.test, parts))
    if not (trees := [tree for tree in trees if tree not in known and leaves(tree)]):
        return domain
    from rpinn.problem.geometry.fitting import Kinds, fitted_mesh  # slow to import

    places, others = (trees, []) if on_boundary else ([], trees)
    fitted = fitted_mesh(domain, sets.geometry(known + others), Kinds(), places)[0]
    materials = domain.material_of(fitted.curved(fitted.straight.cells).centres)
    return replace(domain, geometry=sets.geometry(known).on(fitted, materials))


@lru_cache(_KEPT)
def region_of(problem: Problem, place: Node, wishes: tuple[_Tests, ...] = ()) -> Region:
    """Return a place's region as for a condition, except that `boundary` is all of it."""
    meaning, text = problem.scope, spelled(place)
    domain = _following(problem, tuple(inequalities([text], meaning)), wishes, True)
    region = Places(domain, meaning, [text]).region(text)
    if not region.has_normal:
        raise ExpressionError("its place is one point. Write value(...) for that.")
    return off_axis(region, problem.scope)


def boundary(problem: Problem) -> Region | None:
    """Return the whole boundary, or None if every face is periodic."""
    try:
        return region_of(problem, Node("name", WHOLE_BOUNDARY))
    except ExpressionError:
        return None


def normals_at(problem: Problem, points: Floats) -> Floats:
    """Return the outward normals (n, space) at points of the boundary, and NaN at others."""
    domain, d, whole = problem.domain, problem.domain.space_dimension, boundary(problem)
    if whole is None:
        return np.full((len(points), d), np.nan)
    normals, start = whole.project(points[:, :d])[1], domain.at_start(points[:, :d])
    beyond = start + np.pad(normals, [(0, 0), (0, domain.dimension - d)]) * _STEP * domain.extent
    is_on = domain.is_near(start) & ~domain.contains(beyond)
    return np.where(is_on[:, None], normals, np.nan)
