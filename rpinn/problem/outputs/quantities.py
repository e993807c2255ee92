"""The values of any expression, with its integrals, on a field."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats, Indices
from rpinn.mesh.levels import sign_change
from rpinn.problem.definition import Problem
from rpinn.problem.field import Field
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.variables import split_coefficients
from rpinn.problem.outputs.extremes import largest
from rpinn.problem.outputs.over_time import Curves, gauss, panels
from rpinn.problem.outputs.quadrature import ROUGH, integrated_region, normals_at, rule
from rpinn.problem.outputs.reductions import EXTREMES, Quantity, Reduced, Reduction, reductions_in

_BLOCK, _CURVES = 2**16, 256  # points at once, and curves over time


def values(
    model: Field,
    quantity: Quantity,
    points: Floats,
    material: Indices | None = None,
    rough: bool = False,
) -> Floats:
    """Return the values (n, components) at points. Missing columns take a family's middle.

    material: as for a model. rough: by fewer points, enough for a picture.
    """
    problem = model.problem
    whole = np.tile(_anchor(problem), (len(points), 1))
    whole[:, : points.shape[1]] = points
    return _at(model, ROUGH if rough else 1.0, quantity.components, whole, None, material)


def tabulate(model: Field, quantity: Quantity, rows: Floats, rough: bool = False) -> Floats:
    """Return the values (n, components) at rows of just what the quantity varies with."""
    points, names = np.tile(_anchor(model.problem), (len(rows), 1)), model.statement.columns
    points[:, list(map(names.index, quantity.over))] = rows
    return values(model, quantity, points, rough=rough)


def constant(model: Field, quantity: Quantity, share: float = 1.0) -> Floats:
    """Return the components of a quantity that varies with nothing, by a share of the points."""
    return _at(model, share, quantity.components, _anchor(model.problem)[None])[0]


def _anchor(problem: Problem) -> Floats:
    """Return a point of the domain and the family, to fill the columns that do not matter."""
    point = problem.domain.points(np.full((1, problem.domain.dimension), 0.5))
    return np.append(point, [parameter.value for parameter in problem.family])


def _at(
    model: Field,
    share: float,
    expressions: Sequence[sp.Expr],
    points: Floats,
    normals: Floats | None = None,
    material: Indices | None = None,
) -> Floats:
    problem, symbols = model.problem, reductions_in(*expressions)
    if symbols:
        outer, parts = split_coefficients(expressions, symbols)
        known = {symbol: _reduced(model, share, symbol, points) for symbol in symbols}
        if parts:
            inner = _at(model, share, list(parts.values()), points, normals, material)
            known |= zip(parts, inner.T, strict=True)
        return np.column_stack(evaluate(outer, known))
    if normals is None and any(map(problem.variables.has_normal, expressions)):
        normals = normals_at(problem, points)
    if problem.materials is not None:
        expressions = list(map(problem.materials.marked, expressions))
    return model.evaluate(expressions, points, normals, material)


def _reduced(model: Field, share: float, symbol: Reduced, points: Floats) -> Floats:
    """Return a reduction at each point, worked out once for those that it cannot tell apart."""
    problem, names, reduction = model.problem, model.statement.columns, symbol.reduction
    is_seen = np.isin(names, list(symbol.varies_with(problem.variables, names)))
    _, first, index = np.unique(points[:, is_seen], return_index=True, return_inverse=True, axis=0)
    rows, body = points[first], reduction.body
    if reduction.kind == "value":
        for name, value in reduction.at:
            rows[:, names.index(name)] = value
        return _at(model, share, [body], rows)[index, 0]
    if reduction.span:
        blocks = np.array_split(rows, 1 + len(rows) // _CURVES)
        return np.concatenate([_over_time(model, share, reduction, b) for b in blocks])[index]
    rest = rows[:, problem.domain.space_dimension :]
    is_line = problem.domain.space_dimension == 1 and reduction.place is None
    if is_line and (contours := reduction.contours(problem.variables)):
        return _between_contours(model, share, reduction, contours, rest)[index]
    if reduction.kind not in EXTREMES:
        return _integrals(model, share, reduction, rest)[index]
    sign = 1 if reduction.kind == "maximum" else -1

    def height(points: Floats, normals: Floats, material: Indices) -> Floats:
        heights, counts = _at(model, share, [body, reduction.within], points, normals, material).T
        return np.where(counts > 0, sign * heights, -np.inf)

    return sign * largest(problem, reduction, height, rest, share)[index]


def _over_time(model: Field, share: float, reduction: Reduction, rows: Floats) -> Floats:
    """Return a reduction over its span of time, for each row of the other coordinates."""
    sign = -1 if reduction.kind == "minimum" else 1

    def at(share: float, numbers: Indices, times: Floats) -> Floats:
        numbers, times = np.broadcast_arrays(numbers, times)
        points = rows[numbers.ravel()]
        points[:, model.problem.domain.space_dimension] = times.ravel()
        return sign * _at(model, share, [reduction.body], points).reshape(times.shape)

    full, (marks, edges) = partial(at, share), panels(model.problem, reduction, model.steps, share)
    rough = partial(at, ROUGH) if share >= 1 and reduction.body.has(Reduced) else full
    curves = Curves(len(rows), full, rough, marks, edges)
    if reduction.kind in EXTREMES:
        return sign * curves.peaks()
    totals = curves.integrals(1e-4 if share < 1 else 1e-8)
    return totals / np.ptp(marks) if reduction.kind == "mean" else totals


def _between_contours(
    model: Field, share: float, reduction: Reduction, contours: list[sp.Expr], rest: Floats
) -> Floats:
    """Return `_integrals` on a line, which is cut where these functions change their signs."""
    problem, grid = model.problem, np.sort(rule(model.problem, reduction, share).points[:, 0])

    def at(expressions: list[sp.Expr], rows: Indices, places: Floats) -> Floats:
        rows, places = np.broadcast_arrays(rows, places)
        points = np.column_stack([places.ravel(), rest[rows.ravel()]])
        return _at(model, share, expressions, points).reshape(*places.shape, len(expressions))

    numbers, ends = np.arange(len(rest)), np.unique(integrated_region(problem, reduction).corners)
    grid = np.union1d(grid, ends)
    signs = at(contours, numbers[:, None], grid) > 0
    rows, cells, which = np.nonzero(signs[:, 1:] != signs[:, :-1])
    edges = np.tile(np.union1d(ends, grid[::8]), (len(rest), 1))
    if len(rows):
        roots = sign_change(
            lambda x: at(contours, rows, x[:, 0])[np.arange(len(rows)), which],
            grid[cells, None],
            grid[cells + 1, None],
        )
        ranks = np.arange(len(rows)) - np.searchsorted(rows, rows)
        cuts = np.full((len(rest), ranks.max() + 1), edges[0, 1])
        cuts[rows, ranks] = roots[:, 0]
        edges = np.sort(np.hstack([edges, cuts]))
    places, weights = gauss(edges[:, :-1], edges[:, 1:])
    parts = [reduction.body, reduction.within * problem.measure]
    body, measure = np.moveaxis(at(parts, numbers[:, None, None], places), -1, 0)
    inside = problem.domain.contains(problem.domain.at_start(places.reshape(-1, 1)))
    weights *= measure * inside.reshape(places.shape)
    totals = np.sum(weights * body, axis=(1, 2), where=weights > 0)
    return totals / weights.sum(axis=(1, 2)) if reduction.kind == "mean" else totals


def _integrals(model: Field, share: float, reduction: Reduction, rest: Floats) -> Floats:
    """Return the integral or the mean for each row of `rest`, which holds time and the family."""
    space, weights, normals = rule(model.problem, reduction, share)
    material, totals = model.problem.domain.material_of(space), np.zeros(len(rest))
    for start in range(0, len(rest) * len(space), _BLOCK):
        pairs = np.arange(start, min(start + _BLOCK, len(rest) * len(space)))
        row, node = np.divmod(pairs, len(space))
        points = np.hstack([space[node], rest[row]])
        outward = None if normals is None else normals[node]
        body = _at(model, share, [reduction.body], points, outward, material[node])
        totals += np.bincount(row, weights[node] * body[:, 0], len(rest))
    return totals
