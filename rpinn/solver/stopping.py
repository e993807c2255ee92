"""The three ways in which a stage trains and stops, and how it grows when the loss levels off.

It takes a set number of steps, trains briefly before a correction, or goes on to a tolerance. Each
has a rule that is asked between two blocks of steps, and gives an ending or None to go on.
"""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from rpinn.assess.assess import assess
from rpinn.assess.assessment import Assessment
from rpinn.base.arrays import Floats
from rpinn.base.settings import TOLERANCE, Settings
from rpinn.network.model import Model
from rpinn.problem.window import can_march
from rpinn.solver import sizes
from rpinn.solver.run import FIRST_GOAL, Limits
from rpinn.solver.trainer import Trainer
from rpinn.train.state import Descent, Ending, Sweep, TrainingState

log = logging.getLogger("rpinn")


@dataclass(frozen=True)
class Thresholds:
    """The constants of the rules below. A residual is the root of the loss on fresh points."""

    # The loss has levelled off if so many draws of points, whose median evens out their luck,
    # have lowered it by less than this factor.
    draws: int = 4
    gain: float = 1.5
    # A fresh loss so many times the trained one shows that the network is wrong between the points.
    overfit: float = 30.0
    # Points become more by this factor, up to where they cost more than they gain.
    more_points: float = 1.5
    most_rows_per_weight: float = 6.0
    most_on_conditions: float = 5.0
    # A larger network needs so many steps to gain anything.
    steps_after_growing: int = 30
    # A residual at which rounding hides any further gain.
    rounding: float = 1e-14
    # With a set count of steps, a small loss ends training once so many draws have not halved it.
    # No loss is small enough by itself, since unstable growth magnifies the least residual.
    small_loss: float = 1e-14
    patience: int = 12
    # The error follows the residual only roughly, so it is estimated again after so many steps,
    steps_between_estimates: int = 40
    # if all estimates stay within this share of the work;
    estimates_share: float = 0.2
    # and whatever that costs, once the residual promises an error of this share of the goal.
    promising: float = 0.8
    # A network that levels off above this error, and so many times above its goal, does not carry
    # the solution to late times. Windows then gain more than growth does.
    lost: float = 1e-3
    far: float = 10.0
    # Before a correction, each further iteration may multiply the work done by this.
    further_work: float = 3.0
    # The final correction takes about so many times the work of a coarse one.
    full_correction: float = 6.0


THRESHOLDS = Thresholds()


def for_set_steps(trainer: Trainer, limits: Limits) -> Model:
    """Take the stage's count of steps, or fewer if the loss has stopped at a very small value."""
    state, settings, patience = trainer.state, trainer.job.settings, THRESHOLDS.patience

    def rule() -> Ending | None:
        fresh = state.descent.fresh
        if settings.automatic or not settings.training.stop_early or len(fresh) <= patience:
            return None
        is_flat = min(fresh[-patience:]) >= min(fresh[:-patience]) / 2
        return Ending.ROUNDING if is_flat and fresh[-1] < THRESHOLDS.small_loss else None

    log.info("Iteration %d: %d steps, %s engine.", state.iteration, limits.steps, state.engine)
    state.ending = trainer.train(limits, rule)
    log.info("Loss %.3e after %.0f s: %s.", state.loss, state.seconds, state.ending)
    return trainer.loss.concluded(trainer.model, state)


def before_correction(
    trainer: Trainer, limits: Limits, before: Assessment
) -> tuple[Model, Assessment]:
    """Train briefly, and see by a coarse correction whether that is worth going on with."""
    state, settings = trainer.state, trainer.job.settings
    began = state.descent.work_at_assessment
    if limits.steps is None:
        limits = replace(limits, work=min(limits.work, THRESHOLDS.further_work * began))

    def rule() -> None:
        if limits.steps is None and has_levelled(state.descent):
            grow(trainer, limits.work)

    state.ending = trainer.train(limits, rule)
    model = trainer.loss.concluded(trainer.model, state)
    note_assessment(state, after := assess(model, settings, rough=True))
    is_met = (after.corrected_error or math.inf) < (settings.tolerance or TOLERANCE)
    pays = not is_met and training_pays(model, before, after, state.work - began, state.work)
    if not (state.finished or pays):
        state.ending = Ending.CORRECTING
    return model, after


def training_pays(
    model: Model, before: Assessment, after: Assessment, work: float, so_far: float
) -> bool:
    """Tell whether more training serves the corrected answer better than refining does.

    Each is judged by the logarithm of the factor that it gained, over its work: the last iteration,
    with its `work`, between two coarse corrections; and the last coarse correction, on the network.
    Training cannot pay if its next iteration, after the work `so_far`, costs more than it can save.
    """
    if after.corrected_error is None:
        # Only a better network can help, unless Newton's method failed within a step of time.
        return not (after.warnings and can_march(model.problem))
    if not (before.corrected_error and after.corrected_error):
        return False
    if (THRESHOLDS.further_work - 1) * so_far > THRESHOLDS.full_correction * after.work:
        return False
    by_training = math.log(before.corrected_error / after.corrected_error) / work
    by_refining = math.log(max(error_of(after) / after.corrected_error, 2)) / max(after.work, 1e-3)
    return by_training > by_refining


class ToTolerance:
    """Trains one network until its estimated error is below `limits.goal`, or the work is spent."""

    def __init__(self, trainer: Trainer, limits: Limits) -> None:
        self.trainer, self.state, self.limits = trainer, trainer.state, limits
        self.can_march = can_march(trainer.start.problem)
        self._latest: tuple[Floats, bool, Assessment] | None = None

    def train(self) -> tuple[Model, Assessment]:
        state, limits = self.state, self.limits
        ending = self.trainer.train(limits, self._rule)
        if ending is Ending.SHARE and self.can_march:
            # Windows take over if one network would miss the goal, with an error like 1/work.
            promised = error_of(self._assess(rough=True)) * state.work / limits.budget
            ending = Ending.WINDOWS if limits.goal < promised < math.inf else ending
        assessment = self._assess(rough=ending in (Ending.WINDOWS, Ending.TIME_LIMIT))
        model = self.trainer.loss.concluded(self.trainer.model, state)
        if ending in (Ending.MET, Ending.NOISE) and not state.fit.is_settled:
            ending = Ending.SHARE
        state.ending = verdict(assessment, state, limits) or ending
        state.sweep = Sweep() if state.ending is Ending.WINDOWS else None
        return model, assessment

    def _rule(self) -> Ending | None:
        state, descent = self.state, self.state.descent
        goal = max(self.limits.goal, state.fit.noise_floor)
        is_at_rounding = descent.residual < THRESHOLDS.rounding
        is_stuck = is_at_rounding or has_levelled(descent)
        is_promising = state.fit.is_settled and descent.expected_error < THRESHOLDS.promising * goal
        if is_at_rounding or _is_estimate_due(state, is_promising, is_stuck):
            error = _error(self._assess(rough=not is_promising), descent)
            is_near = error < goal and state.fit.is_settled
            if is_near and (ending := verdict(self._assess(rough=False), state, self.limits)):
                return ending
        is_lost = descent.expected_error > max(THRESHOLDS.lost, THRESHOLDS.far * goal)
        if is_stuck and is_lost and self.can_march:
            return Ending.WINDOWS
        if is_at_rounding:
            return Ending.ROUNDING
        if not cover_conditions(self.trainer) and is_stuck:
            grow(self.trainer, self.limits.budget)
        return None

    def _assess(self, rough: bool) -> Assessment:
        """Assess the present weights, unless that is done. A full one serves as a rough one too."""
        state, latest = self.state, self._latest
        if latest and latest[0] is state.theta and (rough or not latest[1]):
            return latest[2]
        note_assessment(state, new := assess(self.trainer.model, self.trainer.job.settings, rough))
        self._latest = state.theta, rough, new
        return new


def _is_estimate_due(state: TrainingState, is_promising: bool, is_stuck: bool) -> bool:
    descent = state.descent
    waited = state.steps - descent.assessed_at
    if is_promising:
        return waited >= 4
    is_cheap = descent.assessing + descent.assessment_work < THRESHOLDS.estimates_share * state.work
    return is_cheap and waited >= THRESHOLDS.steps_between_estimates / (4 if is_stuck else 1)


def needless(
    state: TrainingState, assessed: Assessment | None, settings: Settings, limits: Limits
) -> Ending | None:
    """Tell why an iteration has nothing to do, if so. An automatic training's first always has."""
    if assessed is None or (settings.automatic and state.iteration == 1):
        return None
    if not settings.automatic:
        return Ending.MET if error_of(assessed) < limits.goal else None
    if settings.answer == "corrected":
        return Ending.CORRECTING if state.work >= limits.work else None
    is_spent = state.work >= limits.work and not state.sweep
    spent = Ending.BUDGET if state.work >= limits.budget else Ending.SHARE if is_spent else None
    return verdict(assessed, state, limits) or spent


def verdict(assessment: Assessment, state: TrainingState, limits: Limits) -> Ending | None:
    """Return the ending, if any, that this assessment gives a network which is the answer."""
    error = _error(assessment, state.descent)
    if not state.fit.is_settled:
        return None
    if max(error, limits.goal) < state.fit.noise_floor:
        return Ending.NOISE
    if error >= limits.goal:
        return None
    if state.iteration == 1 and limits.goal <= FIRST_GOAL:
        return Ending.GOAL
    return Ending.UNCHECKED if assessment.relative_l2 is None else Ending.MET


def has_levelled(descent: Descent) -> bool:
    fresh, n = descent.fresh, THRESHOLDS.draws
    if len(fresh) < 2 * n:
        return False
    return bool(THRESHOLDS.gain * np.median(fresh[-n:]) > np.median(fresh[-2 * n : -n]))


def needs_points(descent: Descent) -> bool:
    """Tell whether the network is wrong between its points, and more of them could pay."""
    overfit = max(descent.overfit, descent.residual**2 / (descent.trained or np.inf))
    can_add = descent.rows_per_weight < THRESHOLDS.most_rows_per_weight
    return can_add and overfit > THRESHOLDS.overfit


def cover_conditions(trainer: Trainer) -> bool:
    """Add points on the conditions, if the network is wrong between those.

    This cannot wait until the loss levels off: each block of steps bends a steep initial state
    anew between its few points. Such points are also the cheapest cure.
    """
    descent = trainer.state.descent
    is_sparse = descent.overfit * descent.conditions_share > THRESHOLDS.overfit
    if is_short := is_sparse and descent.on_conditions < THRESHOLDS.most_on_conditions:
        more = THRESHOLDS.more_points * descent.on_conditions
        trainer.resize(trainer.model.sizes[1], replace(descent, on_conditions=more))
    return is_short


def grow(trainer: Trainer, most_work: float) -> bool:
    """Add points if the network is wrong between them, and else neurons, if the work allows."""
    state, settings, width = trainer.state, trainer.job.settings, trainer.model.sizes[1]
    descent = replace(state.descent, fresh=state.descent.fresh[-1:])
    most = sizes.MOST_WEIGHTS if settings.training.device == "cpu" else sizes.MOST_ON_A_DEVICE
    can_widen = "network.width" in settings.automatic and len(state.theta) < most
    can_add = descent.rows_per_weight < THRESHOLDS.most_rows_per_weight
    is_sparse = needs_points(state.descent) or (can_add and not can_widen)
    if is_sparse and "points.background" in settings.automatic:
        descent.rows_per_weight *= THRESHOLDS.more_points
    elif can_widen:
        width += 2 * max(1, round(width / 9))  # even, and about a fifth larger
    else:
        return False
    if state.work + THRESHOLDS.steps_after_growing * trainer.step_work(width, descent) > most_work:
        return False
    trainer.resize(width, descent)
    return True


def note_assessment(state: TrainingState, assessment: Assessment) -> None:
    """Count its work, and note how the error follows the residual."""
    descent, work = state.descent, assessment.work
    state.work, state.estimated_error = state.work + work, assessment.relative_l2
    descent.assessing, descent.assessment_work = descent.assessing + work, work
    descent.error_ratio = min(_error(assessment, descent), 1.0) / descent.residual
    descent.assessed_at, descent.work_at_assessment = state.steps, state.work


def error_of(assessment: Assessment) -> float:
    """Return what a tolerance is compared with, which is infinite where there is no estimate."""
    if assessment.relative_l2 is None:
        return math.inf
    return max(assessment.relative_l2, assessment.by_variation or 0.0)


def _error(assessment: Assessment, descent: Descent) -> float:
    """Return `error_of`, for which the residual stands where the problem can have no estimate."""
    is_out_of_reach = assessment.relative_l2 is None and not assessment.warnings
    return descent.residual if is_out_of_reach else error_of(assessment)
