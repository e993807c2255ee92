"""What no equation or condition fixes. A constant is set by a mean of zero; more is refused.

A condition at one point serves only to fix such a constant, or a rigid motion.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats, Mask
from rpinn.problem.build import build_problem
from rpinn.problem.checks.patches import walls
from rpinn.problem.checks.probes import Linearised, probes
from rpinn.problem.definition import Problem, Term
from rpinn.problem.language.variables import Where, real, slope
from rpinn.problem.outputs.reductions import reductions_in
from rpinn.problem.statement import Statement

_PROBES = 200
_NEGLIGIBLE = 1e-11


def made_unique(problem: Problem) -> Problem:
    """Return the problem with a mean of zero for each unknown that is fixed only up to a constant.

    Its statement lists those unknowns under `zero_mean`.
    """
    if problem.modes:  # those of a free body include its rigid motions
        return problem
    domain, content = problem.domain, problem.statement.content
    free = [name for name in problem.unknowns if not _has_level(problem, name)]
    is_bare = problem.free_boundary and not (problem.conditions or problem.has_data)
    while not (problem.has_data or is_bare) and (motion := _rigid_motion(problem, free)).any():
        moved = [problem.unknowns[number] for number in np.flatnonzero(motion.any(axis=1))]
        if motion[:, 1:].any():
            raise problem.error(
                ["conditions"],
                f"a tilt or a rotation can be added to {', '.join(moved)} without changing any "
                "equation or condition, so the solution is not unique. Give values at more places.",
            )
        free.append(moved[0])  # one constant that several unknowns share
    for name in free:
        if is_bare or _evolves(problem, name) or not domain.space_dimension:
            point = problem.variables.describe(probes(problem, None, 1)[0][0].round(6))
            raise problem.error(
                ["conditions"],
                f"no condition fixes {name}, so the solution is not unique. Give its value at one "
                f"place, or add `constraints: ['value({name}, {point}) = 0']`.",
            )
    if not free:
        return problem
    constraints = [*content.get("constraints", ()), *(f"mean({name}) = 0" for name in free)]
    content = content | {"constraints": constraints, "zero_mean": free}
    return build_problem(Statement(content, problem.statement.arrays))


def check_inner_points(problem: Problem) -> None:
    """Refuse a value at an inner point, for an unknown of the second order that is held without it.

    In two or more dimensions a point has no capacity. The solution would be the one without it,
    but for a spike that narrows as the mesh is refined.
    """
    variables, equations = problem.variables, problem.equations.residuals
    is_learning = len(problem.learned) + len(problem.functions) > len(problem.constraints)
    is_open = {"exact", "interfaces", "only"} & set(problem.statement.content)
    if is_learning or is_open or problem.has_data or problem.free_boundary:
        return
    orders = variables.orders(equations, variables.space)
    levels = {jet for jet in variables.jets(*equations).values() if not jet.axes}
    for pin in (term for term in problem.conditions if term.region and term.region.is_point):
        others = replace(problem, terms=tuple(term for term in problem.terms if term is not pin))
        # It may scale a mode, or support a plate that is written as two equations.
        may_scale = levels and others.is_homogeneous and not problem.constraints
        for jet in variables.jets(*pin.residuals).values():
            name = problem.unknowns[jet.unknown]
            if orders[jet.unknown] != 2 or may_scale or levels - {jet}:
                continue
            is_inner = not any(wall.touches(pin) for wall in walls(problem))
            if is_inner and _has_level(others, name) and not _rigid_motion(others, []).any():
                raise problem.error(
                    ("conditions", pin.place),
                    f"{name} is fixed without the condition at `{pin.place}`, and one point cannot "
                    "hold an unknown of the second order, so in general there is no solution. "
                    "Remove it, or give it on a small hole that `without` cuts.",
                )


def _has_level(problem: Problem, name: str) -> bool:
    """Tell whether an unknown's value, and not only its derivatives, stands anywhere."""
    residuals = [residual for term in problem.terms for residual in _residuals(problem, term)]
    level = real(name)
    # It may cancel, as p does in (a - p)/r - (b - p)/r. Within a test it counts without a slope.
    return any(
        any(call.has(level) for call in part.atoms(sp.Function)) or slope(part, level) != 0
        for part in (*_other_holds(problem), *residuals)
        if part.has(level)
    )


def _other_holds(problem: Problem) -> list[sp.Expr]:
    """Return what the constraints integrate, and the point loads, which may be springs."""
    bodies = [s.reduction.body for c in problem.constraints for s in reductions_in(*c.components)]
    return bodies + [load.strength for load in problem.point_loads]


def _residuals(problem: Problem, term: Term) -> list[sp.Expr]:
    """Return a term's residuals; on an interface, their jumps for a field smooth across it."""
    if term.sides is None or problem.materials is None:
        return list(term.residuals)
    near, far = map(problem.materials.indicators, term.sides)
    return [residual.xreplace(far) - residual.xreplace(near) for residual in term.residuals]


def _evolves(problem: Problem, name: str) -> bool:
    """Tell whether an unknown's rate stands anywhere, so that its mean is not always free."""
    jets = problem.variables.jets(*problem.residuals).values()
    number, time = problem.unknowns.index(name), problem.domain.space_dimension
    return any(jet.unknown == number and set(jet.axes) == {time} for jet in jets)


def _rigid_motion(problem: Problem, free: list[str]) -> Mask:
    """Return the terms (unknowns, 1 + space) of any function a + b.x that changes no residual.

    The constants of the `free` unknowns are left out.
    """
    d, names = problem.domain.space_dimension, problem.unknowns
    allowed = np.ones((len(names), 1 + d), bool)
    allowed[:, [1 + axis for axis in problem.domain.periodic if axis < d]] = False
    allowed[:, 0] = ~np.isin(names, free)
    held = problem.variables.jets(*_other_holds(problem)).values()
    allowed[[jet.unknown for jet in held]] = False
    # The conditions alone mostly rule all out, which spares the far longer equations.
    for terms in filter(None, (problem.conditions, problem.terms)):
        changes, sizes = np.hstack([_changes(problem, term) for term in terms])
        if terms is problem.terms:  # a value that no probe has felt is under a narrow bump
            allowed[~sizes[:, :, 0].any(axis=0) & ~np.isin(names, free)] = False
        scaled = changes / np.where(sizes.any(axis=0), sizes.max(axis=0), 1)
        _, singular, modes = np.linalg.svd(scaled[:, allowed], full_matrices=False)
        if not allowed.any() or singular[-1] > _NEGLIGIBLE:
            return np.zeros_like(allowed)
    allowed[allowed.copy()] = np.abs(modes[-1]) > 1e-6
    return allowed


def _changes(problem: Problem, term: Term) -> Floats:
    """Return how 1 and each coordinate, added to each unknown, change a term's residuals.

    The shape is (2, rows, unknowns, 1 + space): the change, and its size before any cancelling.
    """
    domain, d = problem.domain, problem.domain.space_dimension
    points, normals = probes(problem, term.region, _PROBES)
    functions = np.insert(domain.to_unit(points[:, : domain.dimension])[:, :d], 0, 1, axis=1)
    # Each branch of a `where` is taken at random, so that a spring on a tiny patch is felt.
    coins: dict[sp.Expr, sp.Expr] = defaultdict(lambda: real(f"coin {len(coins)}") - 0.5)
    residuals = _residuals(problem, term)
    residuals = [r.replace(Where, lambda test, a, b: Where(coins[test], a, b)) for r in residuals]
    linearised = Linearised(problem, residuals, points, normals)
    slopes = np.where(linearised.is_finite, linearised.slopes, 1)
    rows = np.zeros((2, _PROBES, len(residuals), len(problem.unknowns), 1 + d))
    for number, (unknown, axes) in enumerate(linearised.jets):
        if not axes or (len(axes) == 1 and axes[0] < d):
            along = np.eye(1 + d)[[1 + axes[0]]] / domain.extent[axes[0]] if axes else functions
            change = slopes[..., number, None] * along[:, None]
            rows[..., unknown, :] += change, np.abs(change)
    flat = rows.reshape(2, -1, *rows.shape[3:])
    return flat / np.maximum(flat[1].max(axis=(1, 2), keepdims=True), 1e-300)
