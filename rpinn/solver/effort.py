"""The loop of effort: train and assess, until the goal is met or the loss levels off."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rpinn.assess.assessment import Assessment
from rpinn.solver import sizes
from rpinn.solver.trainer import ROUND, Trainer
from rpinn.train.state import TrainingState

_WINDOW, _GAIN = 4, 1.5  # the fresh loss has levelled off if so many rounds gain less than this
_OVERFIT, _MOST_CROWD = 30.0, 6.0  # beyond the first, the points hold the error back
_STEPS_AFTER_GROWING = 30  # that the work left must pay for
_ANCHOR_GAIN = 2.0  # what a fresh anchor usually divides the error by
_NEAR = 30.0  # times the goal; further from it, anchors only slow the descent
_MARGIN = 0.85  # a rough estimate, to which the network is anchored, tends to be low
_SURE = 1.5  # an error expected so far below the goal is checked, whatever that costs
_USUAL_RATIO = 0.1  # of the error to the root of the loss
_ILL_CONDITIONED = 1.0  # a ratio at which the loss no longer sees the error
_STALLED = 1e-5  # above this error, an anchor helps any network that has levelled off
_ESTIMATES, _FREE = 0.3, 0.3  # their work, over that of training; and seconds beyond that
_FULL = 10.0  # a first full estimate's work, over a rough one's
_ROUNDING = 1e-14  # the root of a loss that cannot fall further

MET, LEVELLED, SPENT, FLOOR = "met", "levelled", "spent", "floor"


def is_fitting(state: TrainingState) -> bool:
    """Whether an unknown function has far to go, however well the equations are met with it."""
    return state.effort.get("noise floor") == 0


@dataclass(frozen=True, eq=False)
class Pursuit:
    """Trains toward an error below `goal`, until the work done reaches `cap`.

    measure: an assessment's error; with None, the goal is for the root of the loss.
    between: is called when the state is fit to be a checkpoint.

    In `state.effort`: ratio, the last rough estimate over the root of the loss;
    checked, its step; gaining, whether its anchor is worth renewing soon.
    """

    trainer: Trainer
    goal: float
    cap: float
    measure: Callable[[Assessment], float] | None
    between: Callable[[], None] = lambda: None

    def run(self) -> tuple[str, Assessment | None]:
        """Why it ended, and the rough assessment of the last model if one was made."""
        trainer = self.trainer
        while True:
            trainer.round()
            if trainer.state.work >= self.cap:
                return SPENT, None
            if self.residual < _ROUNDING:
                return FLOOR, None
            if not self.measure and len(trainer.facts["fresh"]) > 3 and self.residual < self.goal:
                return MET, None
            levelled, found = self._has_levelled(), None
            expected = self.expected or _USUAL_RATIO * self.residual
            is_sure = 0 < self.expected < self.goal / _SURE and self._waited >= 2 * ROUND
            is_wanted = levelled or expected < _ANCHOR_GAIN * self.goal
            if self.measure and ((is_sure and self._may_end) or self._is_due(is_wanted)):
                if self._meets_goal(found := trainer.assess(rough := self._is_full_dear()), rough):
                    return MET, found
                self.learn_from(found, levelled)
            if levelled and not (trainer.facts.get("gaining") and self._can_assess()):
                return LEVELLED, found
            self.between()

    def learn_from(self, found: Assessment, levelled: bool = False) -> None:
        """Note how the error follows the loss, and anchor the network where that helps."""
        trainer, facts, error = self.trainer, self.trainer.facts, self._error(found)
        facts["checked"], facts["gaining"] = trainer.state.steps, False
        if error < np.inf:
            ratio, last = error / self.residual, facts.get("ratio", np.inf)
            facts["stalled"] = error > _STALLED and (levelled or facts.get("stalled", False))
            facts["ratio"], trainer.state.estimated_error = ratio, error
            is_blind = ratio > _ILL_CONDITIONED or facts["stalled"]
            is_first = "anchored at" not in facts
            # Noisy data bend the equations a little, and only an anchor outweighs them.
            helps = is_blind or error < _NEAR * self.goal or facts.get("noise floor")
            trainer.anchor(found if helps else None)
            pays = "anchored at" in facts and (is_first or ratio < last / _ANCHOR_GAIN)
            facts["gaining"] = bool(is_blind and pays)

    def grow(self) -> bool:
        """More points if the network is wrong between them, and else more neurons, if that pays."""
        trainer, facts = self.trainer, self.trainer.facts
        width, crowd, automatic = trainer.width, facts["crowd"], trainer.given.automatic
        can_widen = "network.width" in automatic and len(trainer.state.theta) < sizes.MOST_WEIGHTS
        is_sparse = facts["overfit"] > _OVERFIT or not can_widen
        if is_sparse and crowd < _MOST_CROWD and "points.background" in automatic:
            crowd *= 1.5
        elif can_widen:
            width = sizes.wider(width)
        else:
            return False
        if _STEPS_AFTER_GROWING * trainer.step_cost(width, crowd) > self.cap - trainer.state.work:
            return False
        trainer.resize(width, crowd)
        return True

    @property
    def residual(self) -> float:
        """The root of the loss on fresh points."""
        return float(np.sqrt(np.median(self.trainer.facts["fresh"][-2:] or [1.0]))) or 1e-300

    @property
    def expected(self) -> float:
        """The error, if it follows the loss as it did at the last estimate; 0 with no estimate."""
        return self.trainer.facts.get("ratio", 0.0) * self.residual

    def _error(self, found: Assessment) -> float:
        return self.measure(found) if self.measure else np.inf

    def _has_levelled(self) -> bool:
        fresh = self.trainer.facts["fresh"]
        if len(fresh) < 2 * _WINDOW:
            return False
        return _GAIN * np.median(fresh[-_WINDOW:]) > np.median(fresh[-2 * _WINDOW : -_WINDOW])

    def _is_due(self, is_wanted: bool) -> bool:
        rounds = 2 if is_wanted or self.trainer.facts.get("gaining") else 3 * _WINDOW
        return self._waited >= rounds * ROUND and self._can_assess()

    @property
    def _waited(self) -> int:
        return int(self.trainer.state.steps - self.trainer.facts.get("checked", 0))

    @property
    def _may_end(self) -> bool:
        return not is_fitting(self.trainer.state)

    def _can_assess(self) -> bool:
        """Whether estimates would stay within their share, after one more."""
        facts = self.trainer.facts
        spent = facts.get("assessing", 0.0)
        more = facts.get("full assessment" if facts.get("is fine") else "rough assessment", 0)
        return not spent or spent + more < _FREE + _ESTIMATES * (self.trainer.state.work - spent)

    def _is_full_dear(self) -> bool:
        """Beside the steps of a large network it is not, and its finer mesh is a better anchor."""
        trainer, facts = self.trainer, self.trainer.facts
        steps = 3 * _WINDOW * ROUND * trainer.step_cost(trainer.width, facts["crowd"])
        full = facts.get("full assessment", _FULL * facts.get("rough assessment", np.inf))
        # Once it has been full, a rough anchor would undo its gain.
        facts["is fine"] = facts.get("is fine") or full < _ESTIMATES * steps
        return not facts["is fine"]

    def _meets_goal(self, found: Assessment, rough: bool) -> bool:
        """Where the problem can have no estimate, the loss alone says when to stop."""
        if not self._may_end:
            return False
        if found.relative_l2 is None:
            return not found.warnings and self.residual < self.goal
        return self._error(found) < (_MARGIN if rough else 1) * self.goal
