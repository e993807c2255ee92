"""March through time with stricter and stricter tolerances, until two marches agree."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from rpinn.base import work
from rpinn.correct import sizes
from rpinn.correct.compare import TRUST, Comparison, Record, ratio_for
from rpinn.correct.corrected import Corrected
from rpinn.correct.correction import Correction, Ending, Exhausted, Goal
from rpinn.correct.cycle import cycled
from rpinn.correct.failure import Failure
from rpinn.correct.march import March
from rpinn.correct.regularised import can_shock, regularised
from rpinn.correct.root import root_of
from rpinn.correct.subject import Subject
from rpinn.correct.thinning import thinned

log = logging.getLogger("rpinn")


@dataclass(frozen=True)
class Options:
    """The thresholds of the marches. Those in tuples go by the dimension of space."""

    pilot: tuple[float, float] = (3e-3, 3e-2)  # the limits of the first march's tolerance
    ratio: float = 0.1  # of the tolerances of two marches that check each other
    leap: tuple[float, ...] = (1e-3, 3e-3, 0.02, 0.05)  # the least such ratio
    slightest: float = 0.4  # the largest that is worth a march
    looser: float = 5.0  # the tolerance of a check, where no stricter march can be made
    least: float = 1e-13  # a tolerance below which rounding takes over
    growth: tuple[float, ...] = (0.05, 0.15, 0.5, 0.7)  # the work goes as 1/tolerance to this power
    near: float = 3e-3  # a network with a larger error saves no work
    reach: float = 1e3  # nor does one whose error is so many tolerances
    further: int = 5  # the most that the degree and the stages rise by, where errors add up
    # The most of a step over the last march's at that time, unless it has more stages; and over
    # the last march's longest.
    shorter: tuple[float, float] = (0.8, 0.55)
    many: int = 200  # so many steps, with more stages than the last march's, need not be shorter
    most: int = 12


OPTIONS = Options()


def transient_results(
    subject: Subject, goal: Goal, checkpoint: Correction | None
) -> Iterator[Correction]:
    """Yield each march's result. The last has its true ending, and the others are checkpoints."""
    records = [Record(**entry) for entry in checkpoint.progress["history"]] if checkpoint else []
    judge = Comparison(subject, goal, records)
    last = checkpoint or _pilot(judge)
    while True:
        counts = records[-1].tolerance, last.cells, last.steps, last.error, last.work
        log.debug("Tolerance %.0e: %d cells, %d steps, error %.1e, work %.1f.", *counts)
        is_checked = len(records) > 1 or not goal.is_checked
        if goal.is_met_by(last) and is_checked:
            break
        yield replace(last, arrays=last.arrays | {"progress": np.zeros(0)})
        try:
            last = _affordable(judge, last, _ratio(judge, last))
        except (Exhausted, Failure) as stop:
            if not is_checked and isinstance(stop, Failure):
                raise
            last = last if is_checked else _checked_by_looser(judge, last)
            ending = stop.ending if isinstance(stop, Exhausted) else Ending.STALLED
            last = last if goal.is_met_by(last) else replace(last, ending=ending)
            break
    yield last if goal.share else thinned(last, goal.tolerance)


def _pilot(judge: Comparison) -> Correction:
    """Return a loose march, which tells the unknowns' scales at little cost.

    It may have to be looser to end at all, or stricter to be stable.
    """
    goal = judge.goal
    tolerance, has_failed = float(np.clip(10 * goal.target(0.03), *OPTIONS.pilot)), False
    while True:
        half = replace(goal, budget=(goal.budget + work.spent()) / 2, deadline=np.inf)
        try:
            return _marched(judge, half, tolerance, False, None)
        except Failure:
            if has_failed:
                raise
            tolerance, has_failed = tolerance / 100, True
        except Exhausted as stop:
            if has_failed or tolerance > 0.1:
                raise Failure(f"even a coarse march ends early, as {stop.ending}") from None
            tolerance *= 10


def _checked_by_looser(judge: Comparison, last: Correction) -> Correction:
    """Return a lone march with its errors, as told by a looser one of lower orders."""
    record = judge.history.pop()
    allowed = Goal(1.0, max(work.spent() + 2 * record.work + 1, judge.goal.budget))
    try:
        looser = _marched(judge, allowed, OPTIONS.looser * record.tolerance, False, None, fewer=1)
    except Exhausted:
        raise Failure("the work allows only one march, which therefore cannot be checked") from None
    return judge.result(last.field_of(judge.subject.model), record, looser)


def _ratio(judge: Comparison, last: Correction) -> float:
    """Return the next march's tolerance over the last one's; or raise Exhausted."""
    goal, history, system = judge.goal, judge.history, judge.subject.system
    record = history[-1]
    is_slow = len(history) > 3 and max(history[-2].rate, record.rate) < 0.2
    is_flat = is_slow and record.distance < 1e-3
    if is_flat or record.tolerance < OPTIONS.least or len(history) > OPTIONS.most:
        raise Exhausted(Ending.STALLED)
    ratio = float(np.clip(_needed(goal, record, last), OPTIONS.leap[system.d], OPTIONS.ratio))
    growth = OPTIONS.growth[system.d]
    if can_shock(system.problem):
        ratio, growth = OPTIONS.ratio, growth + 1
    if len(history) > 1:
        dearer, stricter = record.work / history[-2].work, history[-2].tolerance / record.tolerance
        # The rise in cost so far overstates the next, since the degree rises too.
        growth = max((2 * np.log(dearer) / np.log(stricter) + growth) / 3, growth / 2)
    affordable = (max(goal.left, 1e-9) / 1.2 / record.work) ** (-1 / growth)
    fitting = (sizes.STORED / record.room) ** (-1 / growth)
    if max(affordable, fitting) > OPTIONS.slightest and len(history) > 1:
        raise Exhausted(goal.shortage if affordable > fitting else Ending.MEMORY)
    return min(max(ratio, affordable, fitting), OPTIONS.slightest)


def _needed(goal: Goal, record: Record, last: Correction) -> float:
    """Return the ratio of tolerances that would meet the goal, whatever it costs.

    One march is needed that errs by a few tolerances, and then a stricter one to check it.
    """
    target = goal.target(last.network_error)
    # The factor by which the worst output is further from its tolerance than the field is.
    lag = max([1, *(e / goal.tolerance * target / last.error for e in last.missed.values())])
    gain = 0.7 * target / TRUST / (lag * record.likely or target)
    needed, doubt = gain ** (1 / max(record.rate, 0.5)), 0.7 * target / (lag * last.error)
    return min(needed, ratio_for(doubt)) if doubt > TRUST else needed  # the next can be the last


def _affordable(judge: Comparison, last: Correction, ratio: float) -> Correction:
    """Return the next march; if it proves too dear, a less strict one, while that is worth it."""
    while True:
        try:
            return _stricter(judge, last, ratio * judge.history[-1].tolerance)
        except Exhausted:
            if ratio > 0.8 * OPTIONS.slightest or judge.goal.left < 2.5 * judge.history[-1].work:
                raise
            ratio = min(ratio**0.55, OPTIONS.slightest)


def _stricter(judge: Comparison, last: Correction, tolerance: float) -> Correction:
    """Return a march of this tolerance. To assess a network that is near, it goes on top of that.

    An answer never does. Two such marches may both be too coarse for the network's ripples, which
    then stay in it unseen; and to resolve them costs more than the solution does.
    """
    if judge.goal.share and _may_be_near(judge.subject, last, tolerance):
        try:
            return _marched(judge, judge.goal, tolerance, True, last)
        except Failure:
            log.debug("The march on the network failed.", exc_info=True)
    return _marched(judge, judge.goal, tolerance, False, last)


def _may_be_near(subject: Subject, last: Correction, tolerance: float) -> bool:
    """Tell whether the network can carry a march, and is near or the last march cannot tell."""
    if not subject.system.can_use_network or subject.model.windows or can_shock(subject.problem):
        return False
    if last.network_error < min(OPTIONS.near, OPTIONS.reach * tolerance):
        return True
    return bool(last.moments and (np.sqrt(last.moments.error) < 2 * np.array(last.rms)).all())


def _marched(
    judge: Comparison,
    goal: Goal,
    tolerance: float,
    uses_network: bool,
    last: Correction | None,
    fewer: int = 0,
) -> Correction:
    """Return one march with its errors.

    fewer: by how much its degree and its stages are below those that suit its tolerance.
    """
    begun = work.spent()
    subject = regularised(replace(judge.subject, uses_network=uses_network), tolerance)
    system, scales, least = subject.system, subject.model.scaling.size, 0
    to_correct = np.clip(last.network_error, OPTIONS.least, 1) if last and uses_network else 1
    accuracy = tolerance / to_correct**0.5
    cells = len(root_of(system).tiling)
    if last and last.moments:
        scales = np.sqrt(last.moments.variation)
        # Marches that may well have the same mesh differ in their degrees.
        least = last.degree + (len(judge.history) < 3 or (last.cells == cells and not goal.share))
    more = _further_orders(judge) - fewer
    degree = sizes.transient_degree(system, cells, accuracy, least, more)
    stages = sizes.stages(system, accuracy, more)
    alike = last.field_of(subject.model) if last and last.uses_network == uses_network else None
    longest = _shorter_steps(alike, stages) if alike else lambda _: np.inf
    is_even = system.has_waves and system.d > 1 and more > 2
    march = March(subject, goal, tolerance, degree, stages, scales, not last, longest, is_even)
    is_cycle = system.d in system.problem.domain.periodic
    march = cycled(march) if is_cycle else march.run()
    record = Record(tolerance, work.spent() - begun, march.archive.room, march.archive.loss)
    return judge.result(march.archive.field(), record, last, march.initial_loss)


def _further_orders(judge: Comparison) -> int:
    """Return by how much to raise the orders, which pays where errors add up, as a phase's do."""
    history, subject = judge.history, judge.subject
    if len(history) < 2 or can_shock(subject.problem) or not subject.system.d:
        return 0
    gathered = max(now.distance / before.tolerance for before, now in pairwise(history))
    return int(np.clip(3 * np.log10(gathered + 1e-300), 0, OPTIONS.further))


def _shorter_steps(last: Corrected, stages: int) -> Callable[[float], float]:
    """Return the longest step from each time. Marches with equal steps would share their error."""
    parts, levels = last.added.on_meshes, last.steps
    lengths = np.diff(levels)
    longest = OPTIONS.shorter[1] * lengths.max()
    if stages >= max(len(part.stages) for part in parts):  # this march has more stages
        limits = np.full(len(lengths), max(longest, lengths.sum() / OPTIONS.many))
    else:
        limits = np.minimum(lengths * OPTIONS.shorter[0], longest)
    return lambda time: float(np.interp(time, levels[:-1] + lengths / 2, limits))
