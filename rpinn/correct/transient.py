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
from rpinn.correct.correction import Correction, Ending, Goal
from rpinn.correct.cycle import cycled
from rpinn.correct.failure import Exhausted, Failure
from rpinn.correct.march import March
from rpinn.correct.ramp import with_ramps
from rpinn.correct.root import root_of
from rpinn.correct.subject import Subject
from rpinn.correct.thinning import thinned
from rpinn.correct.viscous import can_shock, with_viscosity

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
    """One for each march. The last has its true ending, and the others can be checkpoints."""
    records = [Record(**own) for own in checkpoint.progress["history"]] if checkpoint else []
    judge = Comparison(subject, goal, records)
    found = checkpoint or _pilot(judge)
    while True:
        counts = records[-1].tolerance, found.cells, found.steps, found.error, found.work
        log.debug("Tolerance %.0e: %d cells, %d steps, error %.1e, work %.1f.", *counts)
        is_met = found.error < goal.target(found.network_error) and not found.missed
        is_checked = len(records) > goal.is_checked
        if is_met and is_checked:
            break
        yield replace(found, arrays=found.arrays | {"progress": np.zeros(0)})
        try:
            found = _affordable(judge, found, _ratio(judge, found))
        except (Exhausted, Failure) as stop:
            if not is_checked and isinstance(stop, Failure):
                raise
            found = found if is_checked else _checked_by_looser(judge, found)
            is_met = found.error < goal.target(found.network_error) and not found.missed
            ending = stop.ending if isinstance(stop, Exhausted) else Ending.STALLED
            found = found if is_met else replace(found, ending=Ending(ending))
            break
    yield found if goal.share else thinned(found, goal.tolerance)


def _pilot(judge: Comparison) -> Correction:
    """A loose march, which tells the unknowns' scales at little cost.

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


def _checked_by_looser(judge: Comparison, found: Correction) -> Correction:
    """A lone march with its errors, from one that is looser still, and of lower orders."""
    record = judge.history.pop()
    allowed = Goal(1.0, work.spent() + 2 * record.work + 1)
    try:
        looser = _marched(judge, allowed, OPTIONS.looser * record.tolerance, False, None, 1)
    except Exhausted:
        raise Failure("the work allows only one march, which therefore cannot be checked") from None
    return judge.result(found.field_of(judge.subject.model), record, looser)


def _ratio(judge: Comparison, found: Correction) -> float:
    """The next march's tolerance over the last one's. Raises Exhausted if none is worth its work.

    One march is needed that errs by a few tolerances, and then a stricter one to check it.
    """
    goal, history, system = judge.goal, judge.history, judge.subject.system
    last, target = history[-1], goal.target(found.network_error)
    is_flat = len(history) > 3 and max(own.rate for own in history[-2:]) < 0.2
    if (
        (is_flat and last.distance < 1e-3)
        or last.tolerance < OPTIONS.least
        or len(history) > OPTIONS.most
    ):
        raise Exhausted(Ending.STALLED)
    lag = max([1, *(own / goal.tolerance * target / found.error for own in found.missed.values())])
    needed = (0.7 * target / TRUST / (lag * last.likely or target)) ** (1 / max(last.rate, 0.5))
    if (doubt := 0.7 * target / (lag * found.error)) > TRUST:  # then the next can be the last
        needed = min(needed, ratio_for(doubt))
    ratio = float(np.clip(needed, OPTIONS.leap[system.d], OPTIONS.ratio))
    growth = OPTIONS.growth[system.d] + can_shock(system.problem)
    if len(history) > 1:
        dearer, stricter = last.work / history[-2].work, history[-2].tolerance / last.tolerance
        # The rise in cost so far overstates the next, since the degree rises too.
        growth = max((2 * np.log(dearer) / np.log(stricter) + growth) / 3, growth / 2)
    affordable = (max(goal.left, 1e-9) / 1.2 / last.work) ** (-1 / growth)
    fitting = (sizes.STORED / last.room) ** (-1 / growth)
    if max(affordable, fitting) > OPTIONS.slightest and len(history) > 1:
        raise Exhausted(goal.shortage if affordable > fitting else Ending.MEMORY)
    ratio = OPTIONS.ratio if can_shock(system.problem) else ratio
    return min(max(ratio, affordable, fitting), OPTIONS.slightest)


def _affordable(judge: Comparison, last: Correction, ratio: float) -> Correction:
    """The next march. If it proves too dear, one that is less strict, while that is worth it."""
    while True:
        try:
            return _stricter(judge, last, ratio * judge.history[-1].tolerance)
        except Exhausted:
            if ratio > 0.8 * OPTIONS.slightest or judge.goal.left < 2.5 * judge.history[-1].work:
                raise
            ratio = min(ratio**0.55, OPTIONS.slightest)


def _stricter(judge: Comparison, last: Correction, tolerance: float) -> Correction:
    """The network is the base if it is near enough to leave far less to do."""
    subject, error = judge.subject, last.network_error
    is_smooth = subject.system.can_use_network and not subject.model.windows
    is_near = error < min(
        OPTIONS.near + last.error * bool(judge.goal.share), OPTIONS.reach * tolerance
    )
    if is_smooth and is_near and not can_shock(subject.problem):
        try:
            return _marched(judge, judge.goal, tolerance, True, last)
        except Failure:
            log.debug("The march on the network failed.", exc_info=True)
    return _marched(judge, judge.goal, tolerance, False, last)


def _marched(
    judge: Comparison,
    goal: Goal,
    tolerance: float,
    uses_network: bool,
    last: Correction | None,
    fewer: int = 0,
) -> Correction:
    """The first few marches differ in their degrees too, in case their meshes are the same.

    fewer: by how much its degree and its stages are below those that suit its tolerance.
    """
    subject, begun = replace(judge.subject, uses_network=uses_network), work.spent()
    if can_shock(subject.problem):
        subject = with_viscosity(subject, tolerance)
    elif subject.system.may_steepen:
        subject = with_ramps(subject, tolerance)
    system, scales, least = subject.system, subject.model.scaling.size, 0
    accuracy = tolerance / (min(last.network_error, 1) ** 0.5 if last and uses_network else 1)
    if last and last.moments:
        scales, least = np.sqrt(last.moments.variation), last.degree + (len(judge.history) < 3)
    more = _further_orders(judge) - fewer
    degree = sizes.transient_degree(system, len(root_of(system).tiling), accuracy, least, more)
    stages = sizes.stages(system, accuracy, more)
    alike = last.field_of(subject.model) if last and last.uses_network == uses_network else None
    longest = _shorter_steps(alike, stages) if alike else lambda _: np.inf
    is_even = system.has_waves and system.d > 1 and more > 2
    march = March(subject, goal, tolerance, degree, stages, scales, not last, longest, is_even)
    is_cycle = system.d in system.problem.domain.periodic
    archive = (cycled(march) if is_cycle else march.run()).archive
    record = Record(tolerance, work.spent() - begun, archive.room, archive.loss)
    return judge.result(archive.field(), record, last)


def _further_orders(judge: Comparison) -> int:
    """Where errors add up over the span, as a wave's phase does, high orders pay the most."""
    history, subject = judge.history, judge.subject
    if len(history) < 2 or can_shock(subject.problem) or not subject.system.d:
        return 0
    gathered = max(now.distance / before.tolerance for before, now in pairwise(history))
    return int(np.clip(3 * np.log10(gathered + 1e-300), 0, OPTIONS.further))


def _shorter_steps(last: Corrected, stages: int) -> Callable[[float], float]:
    """The longest step from each time. Two marches with equal steps would share their error."""
    parts = last.added.on_meshes
    levels = np.unique(np.concatenate([part.levels for part in parts]))
    lengths = np.diff(levels)
    is_higher = stages >= max(len(part.stages) for part in parts)
    longest = max(OPTIONS.shorter[1] * lengths.max(), is_higher * lengths.sum() / OPTIONS.many)
    limits = np.minimum(lengths * (np.inf if is_higher else OPTIONS.shorter[0]), longest)
    return lambda time: float(np.interp(time, levels[:-1] + lengths / 2, limits))
