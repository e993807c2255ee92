"""Refine a steady solve, level by level, until its error and its outputs' errors meet the goal."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rpinn.base import work
from rpinn.base.files import nested, unnested
from rpinn.correct import sizes
from rpinn.correct.correction import Correction, Ending, Exhausted, Goal
from rpinn.correct.discrete import Discrete
from rpinn.correct.failure import Failure
from rpinn.correct.hidden import resolved
from rpinn.correct.judge import MOST_DOUBT, Judge
from rpinn.correct.level import Level, restored_level
from rpinn.correct.pieces import map_pieces
from rpinn.correct.plan import Step, planned
from rpinn.correct.root import root_of
from rpinn.correct.solved import Solved, solved
from rpinn.correct.subject import Subject

log = logging.getLogger("rpinn")

_NETWORK_GAIN = 3.0  # what the network must divide the error by, to repay its evaluation
_NEAR = 0.03  # a network with a larger error saves no refinement
_REACH = 1e5  # nor does one that is so many tolerances off, whose ripples must all be undone
_SLOW = 4.0  # a level that divides the error by less may be held back by the network's residual
_MOST_RETRIED = 2000  # cells, up to which a tiling on which Newton's method fails is refined


def steady_results(
    subject: Subject, goal: Goal, checkpoint: Correction | None
) -> Iterator[Correction]:
    """Yield each level's result. The last has its true ending, and the others are checkpoints."""
    if checkpoint:
        subject = replace(subject, uses_network=checkpoint.uses_network)
        with work.tallied():  # the checkpoint has counted this work already
            arrays = unnested("progress", checkpoint.arrays)
            level = restored_level(subject, checkpoint.degree, arrays)
            _ = level.moments, level.rich.readings
        judge, last = Judge.restored(goal, checkpoint.progress), checkpoint
    else:
        judge, level = Judge(goal), _first_level(subject, goal)
        last = judge.result(level, None, 0.0)
    while True:
        counts = last.cells, last.degree, last.error, last.work
        log.debug("%d cells of degree %d: error %.1e, work %.1f.", *counts)
        is_far_below = last.error * MOST_DOUBT < goal.target(last.network_error)
        if goal.is_met_by(last) and (is_far_below or len(judge.history) > 1 or not goal.is_checked):
            break
        yield replace(last, arrays=last.arrays | nested("progress", level.arrays))
        begun = work.spent()
        try:
            finer = _next_level(planned(goal, judge.history, level, last), level, last, goal)
        except Exhausted as stop:
            if not goal.is_met_by(last):
                last = replace(last, ending=stop.ending, reachable=stop.reachable)
            break
        last, level = judge.result(finer, level, begun), finer
    yield last


def _first_level(subject: Subject, goal: Goal) -> Level:
    """Return the level on the coarsest tiling that has a solution, with the network if it helps."""
    system, accuracy = subject.system, max(goal.tolerance, goal.share / 100)
    residuals = [equation.whole for equation in system.equations]
    tiling = resolved(subject, root_of(system).tiling, accuracy / 10, residuals)
    step = Step(tiling, sizes.steady_degree(system, len(tiling), accuracy))
    most = sizes.most_cells(system, step.degree)
    if len(tiling) > most:
        raise Failure("the first mesh does not fit into the memory")
    while True:
        levels: list[Level] = []
        for uses_network in (False, True) if system.can_use_network else (False,):
            if levels and not _may_gain(levels[0], goal):
                break
            try:
                levels.append(_level(replace(subject, uses_network=uses_network), step, goal))
            except Failure as failure:
                cause = failure
        if levels:
            return _best(levels)
        is_last = len(step.tiling) > min(_MOST_RETRIED, most / 4) or goal.left < 3 * work.spent()
        if is_last or Discrete(subject, *step).is_linear:
            raise cause
        step = step._replace(tiling=step.tiling.refined(np.full(len(step.tiling), 2.0)))


def _may_gain(level: Level, goal: Goal) -> bool:
    """Tell whether there is work left to save, and the network may be near enough to save some."""
    error, network = level.moments.worst, level.rich.network[0].worst
    target = goal.target(network)
    return error > target and network < min(max(_NEAR, 5 * error), _REACH * target)


def _next_level(step: Step, coarser: Level, last: Correction, goal: Goal) -> Level:
    """Return the planned level; without the network, if its residual may be what is left."""
    subject = coarser.discrete.subject
    try:
        level = _level(subject, step, goal, coarser.rich, last.error)
        hoped = max(coarser.moments.worst / _SLOW, goal.target(last.network_error))
        may_be_held_back = level.moments.worst > hoped and subject.uses_network
        if may_be_held_back and not goal.share and goal.left >= work.spent():
            with suppress(Failure):
                return _best([level, _level(replace(subject, uses_network=False), step, goal)])
    except Failure:
        raise Exhausted(Ending.STALLED) from None
    except MemoryError:
        raise Exhausted(Ending.MEMORY) from None
    return level


def _level(
    subject: Subject, step: Step, goal: Goal, earlier: Solved | None = None, error: float = 1e-6
) -> Level:
    """Return the solves of both degrees. They start from an earlier one, which has this error."""
    tolerance, left = 1e-2 * max(goal.tolerance, 1e-3 * error), goal.left
    tiling, degree = step

    def solve(degree: int) -> Solved:
        end = work.spent() + left
        discrete = Discrete(subject, tiling, degree)
        return solved(discrete, earlier, tolerance, lambda: work.spent() < end)

    earlier = earlier or solve(degree - 1)
    if (earlier.discrete.tiling, earlier.discrete.degree) == (tiling, degree - 1):
        return Level(earlier, solve(degree))
    size = len(tiling) * sizes.entries(subject.system, degree) // 100
    rich, poor = map_pieces(solve, [degree, degree - 1], size)
    return Level(poor, rich)


def _best(levels: list[Level]) -> Level:
    def error(level: Level) -> float:
        return level.moments.worst * (_NETWORK_GAIN if level.discrete.subject.uses_network else 1)

    return min(levels, key=error)
