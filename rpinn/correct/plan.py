"""The tiling and the degree of a steady solve's next level."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy as sp

from rpinn.base import work
from rpinn.base.arrays import Floats, Mask
from rpinn.correct import outputs, sizes
from rpinn.correct.correction import Correction, Ending, Exhausted, Goal
from rpinn.correct.judge import Record
from rpinn.correct.level import Level
from rpinn.correct.polynomials import barycentric
from rpinn.correct.tiling import Tiling
from rpinn.problem.outputs.reductions import reductions_in


@dataclass(frozen=True)
class Options:
    """The thresholds of the refinement. Those in tuples go by the dimension."""

    aim: float = 0.4  # of the tolerance, so that the last level seldom falls just short
    boldest: tuple[float, ...] = (0, 1e-4, 2e-3, 0.05)  # the least factor on the error to aim at
    growth: tuple[float, ...] = (0, 8, 4, 3.5)  # the most of the work, from one level to the next
    trifle: float = 0.2  # work whose growth needs no limit
    pollution: float = 10.0  # the error over the cells' own, beyond which those matter less
    spread: float = 0.35  # of the cells: if more need refining, a higher degree does better
    per_degree: float = 6.0  # what that divides the error by
    patience: int = 4  # levels that gain nothing, before a small error counts as stalled
    most_levels: int = 30
    early: float = 0.15  # of the budget: after this, too slow a rate of convergence ends the work


OPTIONS = Options()


class Step(NamedTuple):
    tiling: Tiling
    degree: int


def planned(goal: Goal, history: list[Record], level: Level, last: Correction) -> Step:
    """Return the refinement that should meet the goal, or as much of it as is wise and affordable.

    Raises Exhausted if there is none.
    """
    _check_progress(goal, history, last)
    discrete, system, indicator = level.discrete, level.discrete.system, level.indicator()
    record, target = history[-1], goal.target(last.network_error)
    for_outputs, near, toward = _at_points(goal, history, level, last, indicator.is_singular)
    factor = OPTIONS.aim * min(target / (last.error or target), for_outputs)
    factor = float(np.clip(factor, OPTIONS.boldest[system.d], 0.5))
    is_only_at_points = last.error < target and for_outputs > 1 and toward.any()
    local_error = OPTIONS.pollution * np.sqrt(indicator.local.sum())
    slack = max(record.difference / (local_error or 1), 1)
    price = record.work / (len(discrete.tiling) * sizes.entries(system, discrete.degree))
    wise = max(OPTIONS.growth[system.d] * record.work, OPTIONS.trifle)  # the most for a bold step
    while True:
        degree, (levels, graded) = discrete.degree, indicator.marks(slack * factor, factor)
        if is_only_at_points:
            levels, graded = 0 * levels, 0 * graded
        if np.mean(levels > 0) > OPTIONS.spread and degree < sizes.highest_degree(system):
            degree, eased = degree + 1, factor * OPTIONS.per_degree
            levels = indicator.marks(slack * eased, eased)[0]
        per_cell, fitting = price * sizes.entries(system, degree), sizes.most_cells(system, degree)
        most = min(fitting, wise / per_cell) if factor <= 0.3 else fitting
        marks = np.maximum(levels, near), np.maximum(graded, toward)
        tiling = discrete.tiling.refined(*marks, most=most)
        cost, fits = per_cell * len(tiling), len(tiling) < fitting
        if len(tiling) < most and cost * (cost / record.work) ** 0.2 < goal.left:
            if degree == discrete.degree and tiling is discrete.tiling:
                raise Exhausted(Ending.STALLED)
            return Step(tiling, degree)
        if factor > 0.6:
            raise Exhausted(goal.shortage if fits else Ending.MEMORY)
        factor **= 0.7


def _at_points(
    goal: Goal, history: list[Record], level: Level, last: Correction, is_singular: Mask
) -> tuple[float, Floats, Floats]:
    """Return the factor by which the outputs need the error to fall, and marks at their points.

    The marks are bisections of cells, and toward vertices. An output at a singular vertex gains
    nothing from the rest of the mesh, and may have no limit.
    """
    cells, d = level.discrete.tiling.mesh.cells, level.discrete.system.d
    near, toward, factor = np.zeros(len(cells)), np.zeros(len(is_singular)), np.inf
    expressions = outputs.numbers(level.discrete.subject.problem)
    for label, error in last.missed.items():
        gaps = [record.numbers[label][1] for record in history[-2:] if label in record.numbers]
        is_slow, is_graded = len(gaps) > 1 and gaps[0] < 1.5 * gaps[1], False
        for symbol in reductions_in(expressions.get(label, sp.S.Zero)):
            _, cell, reference = level.rich.readings[symbol]
            if cell is not None and reference is not None:
                corners = cells[cell, barycentric(reference) > 1e-6]
                if len(corners) == 1 and (is_singular[corners[0]] or is_slow):
                    toward[corners], is_graded = 4 * d, True
                else:
                    near[np.isin(cells, corners).any(axis=1)] = d
        if not (is_graded and error > 1e-3):
            factor = min(factor, goal.for_outputs / error)
    return factor, near, toward


def _check_progress(goal: Goal, history: list[Record], last: Correction) -> None:
    """Raise Exhausted if the error has stalled, or falls too slowly for the budget."""
    if goal.left <= 0:
        raise Exhausted(goal.shortage)
    errors, target = [record.error for record in history], goal.target(last.network_error)
    least = min(errors[: -OPTIONS.patience], default=np.inf)
    is_flat = least < 1e-4 and min(errors[-OPTIONS.patience :]) > least / 2
    if (is_flat and last.error > target) or len(history) >= OPTIONS.most_levels:
        raise Exhausted(Ending.STALLED)
    if len(history) < 3 or work.spent() < OPTIONS.early * goal.budget:
        return
    works, differences = np.log([(r.work, r.difference + 1e-300) for r in history[-3:]]).T
    rate = np.max(-np.diff(differences) / np.diff(works).clip(0.1), initial=0)
    reachable = last.error / max(goal.left / 1.5 / history[-1].work, 1) ** rate
    if 3 * target < reachable < 0.3:
        raise Exhausted(Ending.BUDGET, float(reachable))
