"""Refuse conditions that contradict each other, or that are certainly too few or too many."""

from typing import TypeAlias

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats, Indices
from rpinn.base.document import Document
from rpinn.problem.checks import orders
from rpinn.problem.checks.patches import Patch, instants, pinned, walls
from rpinn.problem.checks.probes import any_state, describe, jacobian, probes
from rpinn.problem.definition import Problem
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.functions import Learned

Needs: TypeAlias = dict[Patch, Indices]  # the number of conditions needed at each probe of a wall


def check_conditions(problem: Problem, document: Document) -> None:
    sides, ends = walls(problem), instants(problem)
    # At a corner between walls that differ, a point may side with either.
    for alternatives in (*([patch] for patch in (*sides, *ends)), *pinned(problem, sides)):
        faults = list(map(_contradiction, alternatives))
        if all(faults):
            raise document.error(("conditions", alternatives[0].places[-1]), str(faults[0]))
    if problem.has_data:  # which may stand in for any condition
        return
    needs: Needs = {}
    if sides:
        points, normals = map(np.concatenate, zip(*(wall.probes for wall in sides), strict=True))
        counts = np.split(orders.needed_on_walls(problem, points, normals), len(sides))
        needs = dict(zip(sides, counts, strict=True))
    lacking = [wall for wall, need in needs.items() if wall.count < need.max()]
    if lacking and not _is_made_up(problem, needs):
        wall = lacking[0]
        raise document.error(("conditions", *wall.places[:1]), _lack(wall, needs[wall]))
    if needs and problem.domain.space_dimension == 1:
        _check_line(problem, needs, document)
    # Conditions to spare may stand for others, settle what is learned, or be known to agree.
    has_use = lacking or problem.learned or problem.functions
    if not (has_use or "exact" in problem.statement.content):
        _check_excess(problem, needs, ends, document)
    if not any(wall.count >= 2 * need.max() > 0 for wall, need in needs.items()):
        _check_start(problem, ends, document)


def _contradiction(patch: Patch) -> str | None:
    """Return a message if some sum of the residuals is a number other than 0 for any unknowns."""
    problem, learned = patch.problem, [parameter.symbol for parameter in patch.problem.learned]
    rows = [(t, r) for t in patch.terms for r in t.residuals if not r.has(Learned, *learned)]
    if len(residuals := [residual for _, residual in rows]) < 2:
        return None
    states = [any_state(problem, residuals, *patch.probes, seed) for seed in (0, 1)]
    slopes = jacobian(problem, residuals, states[0])
    sizes = np.abs(slopes).max(axis=2)
    sizes[sizes == 0] = np.inf
    slopes /= sizes[..., None]
    slopes /= np.abs(slopes).max(axis=1, keepdims=True).clip(1e-300)
    unreached = np.eye(len(rows)) - slopes @ np.linalg.pinv(slopes, 1e-9)
    first, second = (
        np.einsum("nab,bn->na", unreached, np.array(evaluate(residuals, state)) / sizes.T)
        for state in states
    )
    is_fixed = np.abs(first - second) < 1e-7 * np.abs(first)
    faults = is_fixed & (np.abs(first) > _rounding(patch, residuals, sizes))
    if not faults.any():
        return None
    point = faults.any(axis=1).argmax()
    places = list(dict.fromkeys(rows[row][0].place for row in np.flatnonzero(faults[point])))
    where = describe(problem.domain, patch.probes[0][point])
    every = "both" if len(places) == 2 else "all"
    return (
        f"{_quoted(problem, places)} cannot {every} hold at {where}: they contradict each other. "
        "Where places overlap, the conditions of each hold. Remove one, or narrow its place."
    )


def _rounding(patch: Patch, residuals: list[sp.Expr], sizes: Floats) -> float:
    """Return by how much scaled conditions may differ and agree, as sin(pi x) and 0 do at x = 1."""
    problem, (points, normals) = patch.problem, patch.probes
    inside = probes(problem, None, len(points))[0]
    state = problem.known_values(np.vstack([points, inside]), np.vstack([normals, normals]))
    state |= dict.fromkeys(problem.variables.jets(*residuals), 0.0)
    values = np.array(evaluate(residuals, state)) / np.median(sizes, axis=0)[:, None]
    values[~np.isfinite(values)] = 0
    share = 1e-2 if problem.domain.file else 1e-5  # a mesh's facets are chords of curves
    return float(1e-14 + 1e-9 * np.abs(values).max() + share * np.ptp(values, axis=1).max())


def _quoted(problem: Problem, places: list[str]) -> str:
    texts = problem.statement.content["conditions"]
    return " and ".join(f"`{place}: {', '.join(texts[place])[:80]}`" for place in places)


def _spare(problem: Problem) -> int:
    """Count the constraints that do not go to settle a parameter or a function."""
    return max(0, len(problem.constraints) - len(problem.learned) - len(problem.functions))


def _given_on_line(problem: Problem, needs: Needs) -> int:
    """Count the conditions at both ends of a line, and the constraints that may replace them."""
    given = _spare(problem)
    for wall, need in needs.items():
        has_slope = any(jet.axes for jet in problem.variables.jets(*wall.residuals).values())
        # On an axis the slope vanishes by itself, so saying so adds nothing.
        given += wall.count - (has_slope and need.max() == orders.SINGULAR)
    return given


def _is_made_up(problem: Problem, needs: Needs) -> bool:
    """Tell whether one wall may hold what another lacks, as in Cauchy's problem."""
    if problem.domain.space_dimension == 1:
        return _given_on_line(problem, needs) >= sum(max(n.max(), 0) for n in needs.values())
    return any((wall.count > need[need != orders.SINGULAR]).any() for wall, need in needs.items())


def _check_line(problem: Problem, needs: Needs, document: Document) -> None:
    """Refuse fewer conditions at the two ends of a line than the order of the equations."""
    domain, given = problem.domain, _given_on_line(problem, needs)
    # Waves whose speed depends on the solution may all leave, at both ends.
    if domain.has_time and (problem.origin_in_time is None or not orders.is_semilinear(problem)):
        return
    if given < (order := orders.needed_along(problem, 0)):
        raise document.error(
            ["conditions"],
            f"equations of order {order} need {order} condition(s) at the ends of "
            f"{domain.coordinates[0]}, and have {given}, so the solution is not unique. Add the "
            f"rest, such as a value or `dn({problem.unknowns[0]}) = 0`.",
        )


def _check_excess(problem: Problem, needs: Needs, ends: list[Patch], document: Document) -> None:
    """Refuse more conditions on a wall, or at the ends of time, than the equations can take.

    An unknown takes at most its order in time, and half its order in space. One is always allowed,
    since people often give a pressure too. Where places overlap, they must add nothing needless.
    """
    highest = np.ones((len(problem.unknowns), 2), int)  # each unknown's order in space and in time
    for jet in problem.variables.jets(*problem.equations.residuals).values():
        order = orders.order_in_space(problem, jet)
        highest[jet.unknown] = np.maximum(highest[jet.unknown], [order, len(jet.axes) - order])
    counts = [(ends, sum(end.count_across for end in ends), highest[:, 1].sum())]
    for wall, need in needs.items():
        if need.min() > 0:
            counts.append(([wall], wall.count_across, ((highest[:, 0] + 1) // 2).sum()))
            alone = (Patch(problem, (term,), wall.region).count for term in wall.terms)
            if len(wall.places) > 1 and highest[:, 0].max() % 2 == 0 and wall.count > max(alone):
                counts.append(([wall], wall.count, need.max()))
    for patches, given, most in counts:
        if given > most:
            places = [place for patch in patches for place in patch.places]
            raise document.error(
                ("conditions", places[-1]),
                f"with {_quoted(problem, places)}, there are {given} conditions where the "
                f"equations take {most}, so they contradict each other in general. Remove one. "
                "Where places overlap, the conditions of each hold.",
            )


def _lack(wall: Patch, need: Indices) -> str:
    problem, variables = wall.problem, wall.problem.variables
    point = wall.probes[0][need.argmax(), : len(variables.space)]
    place = f"at `{wall.places[0]}`" if wall.terms else f"at {describe(problem.domain, point)}"
    jets = variables.jets(*problem.equations.residuals).values()
    order_of = {jet: orders.order_in_space(problem, jet) for jet in jets}
    top = min(2, max(order_of.values()))
    held = {jet.unknown for jet in variables.jets(*wall.residuals).values()}
    missing = sorted({jet.unknown for jet, order in order_of.items() if order >= top} - held)
    if not (names := [problem.unknowns[number] for number in missing]):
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


def _check_start(problem: Problem, ends: list[Patch], document: Document) -> None:
    domain, time = problem.domain, problem.domain.dimension - 1
    if not domain.has_time or time in domain.periodic:
        return
    given, order = sum(end.count for end in ends), orders.needed_along(problem, time)
    if given + _spare(problem) >= order:
        return
    variables = problem.variables
    held = variables.jets(*(residual for end in ends for residual in end.residuals)).values()
    lower = (
        jet._replace(axes=(time,) * count)
        for jet in variables.jets(*problem.equations.residuals).values()
        for count in range(jet.axes.count(time))
    )
    missing = [str(variables.symbol(jet)) for jet in dict.fromkeys(lower) if jet not in held]
    raise document.error(
        ["conditions"],
        f"the equations need {order} initial condition(s) and have {given}, so the solution is "
        f"not unique. Give {', '.join(missing) or 'the others'} under `t = {domain.lower[-1]:g}`.",
    )
