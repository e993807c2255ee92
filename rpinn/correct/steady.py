"""Refine a steady solve, level by level, until its error and its outputs' errors meet the goal."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rpinn.base import work
from rpinn.base.files import nested, unnested
from rpinn.correct import sizes
from rpinn.correct.correction import Correction, Ending, Goal
from rpinn.correct.discrete import Discrete
from rpinn.correct.failure import Failure
from rpinn.correct.hidden import resolved
from rpinn.correct.judge import MOST_DOUBT, Judge
from rpinn.correct.level import Level, restored_level
from rpinn.correct.pieces import each
from rpinn.correct.plan import Step, Stop, planned
from rpinn.correct.root import root_of
from rpinn.correct.solved import Solved, solved
from rpinn.correct.subject import Subject

log = logging.getLogger("rpinn")

_NETWORK_GAIN = 3.0  # what the network must divide the error by, to repay its evaluation
_NEAR = 0.03  # a network with a larger error saves no refinement
_SLOW = 4.0  # a level that divides the error by less may be held back by the network's residual
_MOST_RETRIED = 2000  # cells, up to which a tiling on which Newton's method fails is refined


def steady_results(
    subject: Subject, goal: Goal, checkpoint: Correction | None
) -> Iterator[Correction]:
    """One for each level. The last has its true ending, and the others can be checkpoints."""
    if checkpoint:
        subject = replace(subject, uses_network=checkpoint.uses_network)
        with work.tallied():  # the checkpoint has counted this work already
            arrays = unnested("progress", checkpoint.arrays)
            level = restored_level(subject, checkpoint.degree, arrays)
            _ = level.moments, level.rich.readings
        judge, found = Judge.restored(goal, checkpoint.progress), checkpoint
    else:
        judge, level = Judge(goal), _first_level(subject, goal)
        found = judge.result(level, None, 0.0)
    while True:
        counts = found.cells, found.degree, found.error, found.work
        log.debug("%d cells of degree %d: error %.1e, work %.1f.", *counts)
        target = goal.target(found.network_error)
        is_met = found.error < target and not found.missed
        is_sure = len(judge.history) > 1 or found.error * MOST_DOUBT < target or not goal.is_checked
        if is_met and is_sure:
            break
        yield replace(found, arrays=found.arrays | nested("progress", level.arrays))
        begun, step = work.spent(), planned(goal, judge.history, level, found)
        try:
            finer = step if isinstance(step, Stop) else _next_level(step, level, found, goal)
        except (Failure, MemoryError) as failure:
            finer = Stop(Ending.STALLED if isinstance(failure, Failure) else Ending.MEMORY)
        if isinstance(finer, Stop):
            found = found if is_met else replace(found, **finer._asdict())
            break
        found, level = judge.result(finer, level, begun), finer
    yield found


def _first_level(subject: Subject, goal: Goal) -> Level:
    """On the coarsest tiling that has a solution, and with the network if that gains by it."""
    system, accuracy = subject.system, max(goal.tolerance, goal.share / 100)
    residuals = [equation.whole for equation in system.equations]
    tiling = resolved(subject, root_of(system).tiling, accuracy / 10, residuals)
    step = Step(tiling, sizes.steady_degree(system, len(tiling), accuracy))
    most = sizes.most_cells(system, step.degree)
    if len(tiling) > most:
        raise Failure("the first mesh does not fit into the memory")
    while True:
        levels: list[Level] = []
        for own in (subject, replace(subject, uses_network=True))[: 1 + system.can_use_network]:
            if levels and not _may_gain(levels[0], goal):
                break
            try:
                levels.append(_level(own, step, None, 1e-6, goal))
            except Failure as failure:
                cause = failure
        if levels:
            return _best(levels)
        is_last = len(step.tiling) > min(_MOST_RETRIED, most / 4) or goal.left < 3 * work.spent()
        if is_last or Discrete(subject, *step).is_linear:
            raise cause
        step = step._replace(tiling=step.tiling.refined(np.full(len(step.tiling), 2.0)))


def _may_gain(level: Level, goal: Goal) -> bool:
    """Whether there is work left to save, and the network may be near enough to save some."""
    error, network = level.moments.worst, level.rich.network[0].worst
    return error > goal.target(network) and network < max(_NEAR, 5 * error)


def _next_level(step: Step, last: Level, found: Correction, goal: Goal) -> Level:
    """The network is dropped if it no longer helps, since its own residual may be what is left."""
    subject = last.discrete.subject
    level = _level(subject, step, last, found.error, goal)
    is_slow = level.moments.worst > max(
        last.moments.worst / _SLOW, goal.target(found.network_error)
    )
    if not (subject.uses_network and is_slow) or goal.share or goal.left < work.spent():
        return level
    try:
        return _best([level, _level(replace(subject, uses_network=False), step, None, 1e-6, goal)])
    except Failure:
        return level


def _level(subject: Subject, step: Step, last: Level | None, error: float, goal: Goal) -> Level:
    """Both solves start from the last level, whose error this is, and may run side by side."""
    tolerance = 1e-2 * max(goal.tolerance, 1e-3 * error)
    tiling, degree, earlier = *step, last.rich if last else None
    left = goal.left

    def solve(degree: int) -> Solved:
        end = work.spent() + left
        discrete = Discrete(subject, tiling, degree)
        return solved(discrete, earlier, tolerance, lambda: work.spent() < end)

    if not earlier:
        earlier = solve(degree - 1)
    if (earlier.discrete.tiling, earlier.discrete.degree) == (tiling, degree - 1):
        return Level(earlier, solve(degree))
    rich, poor = each(
        solve, [degree, degree - 1], len(tiling) * sizes.entries(subject.system, degree) // 100
    )
    return Level(poor, rich)


def _best(levels: list[Level]) -> Level:
    def error(level: Level) -> float:
        return level.moments.worst * (_NETWORK_GAIN if level.discrete.subject.uses_network else 1)

    return min(levels, key=error)
