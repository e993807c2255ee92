"""Refuse conditions that contradict each other, or that are certainly too few or too many."""

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.problem.checks.patches import (
    SINGULAR,
    Patch,
    instants,
    is_semilinear,
    needed_along,
    pinned,
    walls,
)
from rpinn.problem.checks.probes import Linearised, probes
from rpinn.problem.definition import Problem
from rpinn.problem.language.known import Learned
from rpinn.problem.language.variables import Jet


def check_conditions(problem: Problem) -> None:
    sides, ends = walls(problem), instants(problem)
    # At a corner between walls that differ, a point may side with either.
    for alternatives in (*([patch] for patch in (*sides, *ends)), *pinned(problem, sides)):
        faults = list(map(_contradiction, alternatives))
        if all(faults):
            raise problem.error(("conditions", alternatives[0].places[-1]), str(faults[0]))
    if problem.has_data:  # which may stand in for any condition
        return
    lacking = [wall for wall in sides if wall.count < wall.needed.max()]
    if lacking and not _is_made_up(problem, sides):
        raise problem.error(("conditions", *lacking[0].places[:1]), _lack(lacking[0]))
    if sides and problem.domain.space_dimension == 1:
        _check_line(problem, sides)
    # Conditions to spare may stand for others, settle what is learned, or be known to agree.
    has_use = lacking or problem.learned or problem.functions
    if not (has_use or "exact" in problem.statement.content):
        _check_excess(problem, sides, ends)
    if not any(wall.count >= 2 * wall.needed.max() > 0 for wall in sides):
        _check_start(problem, ends)


def _contradiction(patch: Patch) -> str | None:
    """Return a message if some sum of the residuals is a number other than 0 for any unknowns."""
    problem, learned = patch.problem, [parameter.symbol for parameter in patch.problem.learned]
    rows = [(t, r) for t in patch.terms for r in t.residuals if not r.has(Learned, *learned)]
    if len(residuals := [residual for _, residual in rows]) < 2:
        return None
    states = [Linearised(problem, residuals, *patch.probes, seed) for seed in (0, 1)]
    slopes = states[0].slopes
    sizes = np.abs(slopes).max(axis=2)
    sizes[sizes == 0] = np.inf
    slopes /= sizes[..., None]
    slopes /= np.abs(slopes).max(axis=1, keepdims=True).clip(1e-300)
    unreached = np.eye(len(rows)) - slopes @ np.linalg.pinv(slopes, 1e-9)
    first, second = (np.einsum("nab,nb->na", unreached, state.values / sizes) for state in states)
    is_fixed = np.abs(first - second) < 1e-7 * np.abs(first)
    faults = is_fixed & (np.abs(first) > _rounding(patch, residuals, sizes))
    if not faults.any():
        return None
    point = faults.any(axis=1).argmax()
    places = list(dict.fromkeys(rows[row][0].place for row in np.flatnonzero(faults[point])))
    where = problem.variables.describe(patch.probes[0][point])
    every = "both" if len(places) == 2 else "all"
    return (
        f"{_quoted(problem, places)} cannot {every} hold at {where}: they contradict each other. "
        "Where places overlap, the conditions of each hold. Remove one, or narrow its place."
    )


def _rounding(patch: Patch, residuals: list[sp.Expr], sizes: Floats) -> float:
    """Return by how much scaled conditions may differ and agree, as sin(pi x) and 0 do at x = 1."""
    problem, (points, normals) = patch.problem, patch.probes
    points = np.vstack([points, probes(problem, None, len(points))[0]])
    at_rest = Linearised(problem, residuals, points, np.vstack([normals, normals]), None)
    values = np.nan_to_num(at_rest.values / np.median(sizes, axis=0), posinf=0, neginf=0)
    share = 1e-2 if problem.domain.file else 1e-5  # a mesh's facets are chords of curves
    return float(1e-14 + 1e-9 * np.abs(values).max() + share * np.ptp(values, axis=0).max())


def _quoted(problem: Problem, places: list[str]) -> str:
    texts = problem.statement.content["conditions"]
    return " and ".join(f"`{place}: {', '.join(texts[place])[:80]}`" for place in places)


def _spare(problem: Problem) -> int:
    """Count the constraints that do not go to settle a parameter or a function."""
    return max(0, len(problem.constraints) - len(problem.learned) - len(problem.functions))


def _given_on_line(problem: Problem, sides: list[Patch]) -> int:
    """Count the conditions at both ends of a line, and the constraints that may replace them."""
    # On an axis the slope vanishes by itself, so saying so adds nothing.
    axes = [end for end in sides if end.needed.max() == SINGULAR]
    idle = sum(problem.variables.order(*end.residuals) > 0 for end in axes)
    return _spare(problem) + sum(end.count for end in sides) - idle


def _is_made_up(problem: Problem, sides: list[Patch]) -> bool:
    """Tell whether one wall may hold what another lacks, as in Cauchy's problem."""
    if problem.domain.space_dimension == 1:
        return _given_on_line(problem, sides) >= sum(max(end.needed.max(), 0) for end in sides)
    return any((wall.count > wall.needed[wall.needed != SINGULAR]).any() for wall in sides)


def _check_line(problem: Problem, sides: list[Patch]) -> None:
    """Refuse fewer conditions at the two ends of a line than the order of the equations."""
    domain, given = problem.domain, _given_on_line(problem, sides)
    # Waves whose speed depends on the solution may all leave, at both ends.
    is_known = problem.origin_in_time is not None and is_semilinear(problem, [0])
    if domain.has_time and not is_known:
        return
    if given < (order := needed_along(problem, 0)):
        raise problem.error(
            ["conditions"],
            f"equations of order {order} need {order} condition(s) at the ends of "
            f"{domain.coordinates[0]}, and have {given}, so the solution is not unique. Add the "
            f"rest, such as a value or `dn({problem.unknowns[0]}) = 0`.",
        )


def _check_excess(problem: Problem, sides: list[Patch], ends: list[Patch]) -> None:
    """Refuse more conditions on a wall, or at the ends of time, than the equations can take.

    An unknown takes at most its order in time, and half its order in space. One is always allowed,
    since people often give a pressure too. Where places overlap, they must add nothing needless.
    """
    variables, equations = problem.variables, problem.equations.residuals
    in_space = np.maximum(variables.orders(equations, variables.space), 1)
    in_time = np.maximum(variables.orders(equations, [len(variables.space)]), 1)
    counts = [(ends, sum(end.count_across for end in ends), in_time.sum())]
    for wall in (wall for wall in sides if wall.needed.min() > 0):
        counts.append(([wall], wall.count_across, ((in_space + 1) // 2).sum()))
        alone = (Patch(problem, (term,), wall.region).count for term in wall.terms)
        if len(wall.places) > 1 and in_space.max() % 2 == 0 and wall.count > max(alone):
            counts.append(([wall], wall.count, wall.needed.max()))
    for patches, given, most in counts:
        if given > most:
            places = [place for patch in patches for place in patch.places]
            raise problem.error(
                ("conditions", places[-1]),
                f"with {_quoted(problem, places)}, there are {given} conditions where the "
                f"equations take {most}, so they contradict each other in general. Remove one. "
                "Where places overlap, the conditions of each hold.",
            )


def _lack(wall: Patch) -> str:
    problem, variables, need = wall.problem, wall.problem.variables, wall.needed
    point = wall.probes[0][need.argmax(), : len(variables.space)]
    place = f"at `{wall.places[0]}`" if wall.terms else f"at {problem.variables.describe(point)}"
    order_of = variables.orders(problem.equations.residuals, variables.space)
    top = min(2, max(order_of))
    held = {jet.unknown for jet in variables.jets(*wall.residuals).values()}
    names = [u for n, u in enumerate(problem.unknowns) if order_of[n] >= top and n not in held]
    if not names:
        return (
            f"the equations need {need.max()} conditions {place}, and have {wall.count}, so the "
            "solution is not unique. Add the others."
        )
    remedy = f"A wall is not insulated by itself: add, say, `boundary: dn({names[0]}) = 0`"
    if top < 2:
        remedy = f"The solution flows in there: give it, as in `{names[0]} = 0`"
    elif wall.terms:
        remedy = f"A place takes nothing from `boundary`: add, say, `dn({names[0]}) = 0` here"
    return (
        f"{' and '.join(names)} {'have' if names[1:] else 'has'} no condition {place}, so the "
        f"solution is not unique. {remedy}."
    )


def _check_start(problem: Problem, ends: list[Patch]) -> None:
    domain, time = problem.domain, problem.domain.dimension - 1
    if not domain.has_time or time in domain.periodic:
        return
    given, order = sum(end.count for end in ends), needed_along(problem, time)
    if given + _spare(problem) >= order:
        return
    variables = problem.variables
    held = variables.jets(*(residual for end in ends for residual in end.residuals)).values()
    orders = variables.orders(problem.equations.residuals, [time])
    lower = (Jet(unknown, (time,) * k) for unknown, top in enumerate(orders) for k in range(top))
    missing = [str(variables.symbol(jet)) for jet in lower if jet not in held]
    raise problem.error(
        ["conditions"],
        f"the equations need {order} initial condition(s) and have {given}, so the solution is "
        f"not unique. Give {', '.join(missing) or 'the others'} under `t = {domain.lower[-1]:g}`.",
    )
