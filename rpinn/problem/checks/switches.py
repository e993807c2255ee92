"""Refuse a `where` that cannot mean what it says.

That is one whose test holds only at a point, and one that makes a coefficient jump outside the
derivatives that it multiplies. The level of a test is the function g in where(g > 0, a, b).
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.problem.checks.probes import State, any_state, probes
from rpinn.problem.definition import Problem, Term
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.variables import Where, slope, with_branches

_PROBES, _NEIGHBOURS = 24, 32
_STEP = 1e-11  # of a coordinate's size: from a point to its neighbours, well within any real pulse
_JUMP = 1e-3  # branches that differ by less were meant to meet, and their constants were rounded


def check_point_tests(problem: Problem) -> None:
    """Refuse a branch that is taken only at a point, on a line or at an instant."""
    uses: dict[Where, list[tuple[Term, sp.Expr]]] = {}
    for term in problem.written:
        for residual in term.residuals:
            for where in sorted(residual.atoms(Where), key=sp.default_sort_key):
                if where.args[0] in problem.scope.switches:
                    uses.setdefault(where, []).append((term, residual))
    for where, places in uses.items():
        for levels in _equalities(problem, where.args[0]):
            if any(_vanish_on_part(problem, levels, term) for term, _ in places):
                continue
            term, residual = places[0]
            for at in _lost_loads(problem, term, residual, where, levels):
                deltas = (f"delta({c} {'+' if x < 0 else '-'} {abs(x):.6g})" for c, x in at)
                raise problem.error(
                    ("conditions", term.place) if term.region else ("equations",),
                    "a where(...) takes one of its branches only at a point, on a line or at an "
                    f"instant ({', '.join(f'{c} = {x:.6g}' for c, x in at)}), so that branch has "
                    f"no effect. Write a concentrated load P as `P*{'*'.join(deltas)}`, or give "
                    "the test a width.",
                )


def _equalities(problem: Problem, test: sp.Expr) -> Iterator[list[sp.Expr]]:
    """Yield the levels g of each run of tests g = 0 of the coordinates that `and` joins."""
    coordinates = list(map(problem.variables.coordinate, range(problem.domain.dimension)))
    for product in sorted(test.atoms(sp.Mul), key=sp.default_sort_key):
        at_most = [w.args[0] for w in product.args if isinstance(w, Where) and w.args[1:] == (0, 1)]
        equal = [g for g in at_most if -g in at_most and not problem.variables.jets(g)]
        if levels := [g for g in equal if g.has(*coordinates)]:
            yield levels


def _vanish_on_part(problem: Problem, levels: list[sp.Expr], term: Term) -> bool:
    """Tell whether all are zero on a whole facet of a condition's place, as x is on x = 0."""
    if (region := term.region) is None:
        return False
    (facets, corners, d), inside = region.corners.shape, probes(problem, None, _PROBES)[0]
    points = np.tile(inside[0], (2, facets * corners, 1))
    points[..., :d] = region.corners.reshape(facets * corners, d)
    if region.times:
        points[0, :, d], points[1, :, d] = region.times
    points = np.vstack([inside, *points])
    values = np.abs(evaluate(levels, problem.known_values(points, np.ones((len(points), d)))))
    is_zero = values[:, _PROBES:] <= 1e-4 * np.fmax.reduce(values, axis=1, keepdims=True)
    return bool(is_zero.reshape(-1, facets, corners).all(axis=(0, 2)).any())


def _lost_loads(
    problem: Problem, term: Term, residual: sp.Expr, where: Where, levels: list[sp.Expr]
) -> Iterator[list[tuple[sp.Symbol, float]]]:
    """Yield the coordinates of points at which `where` takes a branch that no neighbour takes."""
    domain, test = problem.domain, where.args[0]
    coordinates = list(map(problem.variables.coordinate, range(domain.dimension)))
    start = any_state(problem, [residual], *probes(problem, term.region, _PROBES))
    state, has_arrived = _projected(levels, start, coordinates, domain.extent)
    steps = np.random.default_rng(0).uniform(-1, 1, (_NEIGHBOURS, 1, domain.dimension))
    points = np.column_stack([state[x] for x in coordinates])
    near = points + _STEP * np.abs(domain.bounds).max(axis=1) * steps
    tested = [axis for axis, x in enumerate(coordinates) if sp.Tuple(*levels).has(x)]
    is_inside = ((near > domain.lower) & (near < domain.bounds[:, 1]))[..., tested].all(axis=2)
    around = state | dict(zip(coordinates, np.moveaxis(near, 2, 0), strict=True))
    holds = evaluate([_with_sign(test, levels, 0)], state)[0] > 0
    is_alone = ((evaluate([test], around)[0] > 0) != holds).all(axis=0, where=is_inside)
    a, b = evaluate(where.args[1:], state)
    # On an edge, a test often just makes two values agree. There it is a load only if it is all.
    has_derivatives = problem.variables.order(residual) > 0
    is_load = is_inside.all(axis=0) | ((np.where(holds, b, a) == 0) & has_derivatives)
    for row in np.flatnonzero(has_arrived & is_alone & is_inside.any(axis=0) & (a != b) & is_load):
        bases = list(_divisors(residual, where, where.args[2 if holds[row] else 1]))
        pairs = zip(evaluate(bases, state), evaluate(bases, start), strict=True)
        if not any(abs(here[row]) < 1e-6 * np.fmax.reduce(np.abs(usual)) for here, usual in pairs):
            yield [(coordinates[axis], points[row, axis].round(12) + 0) for axis in tested]


def _divisors(residual: sp.Expr, where: Where, branch: sp.Expr) -> Iterator[sp.Expr]:
    """Yield the functions at whose zeros the usual `branch` is singular, and needs a guard."""
    kinds = (sp.Pow, sp.log, sp.tan, sp.atan2)
    around = {node.xreplace({where: branch}) for node in residual.atoms(*kinds) if node.has(where)}
    for node in around | branch.atoms(*kinds):
        if isinstance(node, sp.log) or (node.is_Pow and not (node.exp.is_Integer and node.exp > 0)):
            yield node.args[0]
        elif isinstance(node, sp.tan):
            yield sp.cos(node.args[0])
        elif isinstance(node, sp.atan2):
            yield node.args[0] ** 2 + node.args[1] ** 2


def check_jumping_coefficients(problem: Problem) -> None:
    """Refuse k*laplace(T) where k jumps: it keeps the slope of T continuous, and not the flux."""
    normal = list(map(problem.variables.normal, problem.variables.space))
    for residual, flux in zip(problem.equations.residuals, problem.equations.fluxes, strict=False):
        for unknown, name in enumerate(problem.unknowns):
            order, outer = _leading(problem, residual, unknown)
            if order < 2 or not outer.has(Where):
                continue
            inner = _leading(problem, sp.Add(*map(sp.Mul, normal, flux)), unknown)[1]
            if (place := next(_jumps(problem, outer), None)) and not any(_jumps(problem, inner)):
                raise problem.error(["equations"], _jump_message(problem, name, order, place))


def _leading(problem: Problem, expression: sp.Expr, unknown: int) -> tuple[int, sp.Expr]:
    """Return an unknown's order in space, and the coefficient of that derivative along a normal."""
    variables, by_order = problem.variables, {0: sp.S.Zero}
    for symbol, jet in variables.jets(expression).items():
        if jet.unknown == unknown:
            normals = [variables.normal(axis) for axis in jet.axes if axis in variables.space]
            term = sp.Mul(slope(expression, symbol), *normals)
            by_order[len(normals)] = by_order.get(len(normals), 0) + term
    return max(by_order), by_order[max(by_order)]


def _jumps(problem: Problem, coefficient: sp.Expr) -> Iterator[str]:
    """Yield where it jumps between values other than 0: between materials, or at a moving test."""
    variables, domain = problem.variables, problem.domain

    def differ(a: Floats, b: Floats) -> Any:
        return (np.abs(a - b) > _JUMP * (np.abs(a) + np.abs(b))) & (a * b != 0)

    for sides, region in domain.interfaces.items():
        assert problem.materials is not None
        points, normals = probes(problem, region, _PROBES)
        state = any_state(problem, [coefficient], points, normals)
        values = [evaluate([coefficient], state | problem.materials.values(m))[0] for m in sides]
        for point in points[differ(*values)]:
            yield f"at {variables.describe(point[: domain.space_dimension])}"
    space = variables.position
    for level in sorted({w.args[0] for w in coefficient.atoms(Where)}, key=sp.default_sort_key):
        moving = list(variables.jets(level)) or list(filter(level.has, space))
        if any(level.diff(symbol) != 0 for symbol in moving):  # else it only combines other tests
            start = any_state(problem, [coefficient], probes(problem, None, _PROBES)[0])
            state, has_arrived = _projected([level], start, moving, np.ones(len(moving)))
            across = [sp.S.One if variables.jets(level) else level.diff(x) for x in space]
            normal = map(variables.normal, variables.space)
            state |= zip(normal, evaluate(across, state), strict=True)
            values = evaluate([_with_sign(coefficient, [level], sign) for sign in (-1, 1)], state)
            if (differ(*values) & has_arrived).any():
                yield f"with {', '.join(map(str, moving))}"


def _jump_message(problem: Problem, name: str, order: int, place: str) -> str:
    content, x = problem.statement.content, problem.domain.coordinates[0]
    words = re.findall(r"\w+", " ".join(content["equations"]))
    k = next((word for word in words if "where" in content["define"].get(word, "")), "k")
    inside, plain = f"div({k}*grad({name}))", f"laplace({name})"
    if order > 2:
        inside = f"diff({k}*{name}_{x * (order // 2)}, {x}, {order - order // 2})"
        plain = f"{name}_{x * order}"
    return (
        f"a coefficient that jumps {place} stands outside the derivatives of {name}, so the flux "
        f"would not be conserved there. For conduction, diffusion or stress, write `{inside}`. If "
        f"the derivatives of {name} are meant to be continuous, move {k} to the other side, as in "
        f"`{plain} = f/{k}`."
    )


def _with_sign(expression: sp.Expr, levels: list[sp.Expr], sign: int) -> sp.Expr:
    """Return the expression with the branches that it takes where the levels have this sign."""
    signs = {-g: -sign for g in levels} | dict.fromkeys(levels, sign)
    return with_branches(expression, {g: 1 if side > 0 else 2 for g, side in signs.items()})


def _projected(
    levels: list[sp.Expr], state: State, symbols: list[sp.Symbol], scales: Floats
) -> tuple[State, Any]:
    """Move these symbols of the state to where the levels vanish, and tell which points arrive.

    It takes Newton's steps for each level in turn, with the symbols measured by their `scales`.
    """
    gradients, units = [[g.diff(symbol) for symbol in symbols] for g in levels], scales[:, None]
    for _ in range(60):  # enough for a double root, to which it converges only linearly
        has_arrived: Any = True
        for g, gradient in zip(levels, gradients, strict=True):
            value, slopes = evaluate([g], state)[0], units * evaluate(gradient, state)
            with np.errstate(all="ignore"):
                steps = np.where(value == 0, 0, value * slopes / (slopes**2).sum(axis=0))
            moved = [state[s] for s in symbols] - units * np.where(np.isfinite(steps), steps, 0)
            state = state | dict(zip(symbols, moved, strict=True))
            has_arrived &= (np.abs(steps) < 1e-14 * (1 + np.abs(moved / units))).all(axis=0)
        if np.all(has_arrived | ~np.isfinite(steps).all(axis=0)):
            break
    return state, has_arrived
