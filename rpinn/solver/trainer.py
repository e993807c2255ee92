"""The one loop of training: blocks of steps, between which the points and the network may change.

All that it carries from step to step is in the state, so a run may stop after any step and go on
with the same bits.
"""

import math
import operator
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rpinn.base.errors import SolveError
from rpinn.base.settings import Settings
from rpinn.base.threads import has_helpers, shared
from rpinn.mesh.simplex import Mesh
from rpinn.network.initial import padded, widened
from rpinn.network.model import Model, count_weights
from rpinn.sample.method import Method
from rpinn.sample.points import BACKGROUND, PointSet
from rpinn.sample.sampler import UNDEFINED
from rpinn.solver import sizes
from rpinn.solver.run import Limits
from rpinn.train.cost import setup_work, step_work
from rpinn.train.loss import Loss
from rpinn.train.objective import Objective, squared
from rpinn.train.optimizers import OPTIMIZERS
from rpinn.train.state import Descent, Ending, TrainingState

# Is called with a state that is fit to be a checkpoint, and with the stage's count of steps or 0.
OnStep = Callable[[TrainingState, int], None]

_SNAPSHOTS, _HISTORY_ROWS = 12, 400  # in a stage


@dataclass(frozen=True)
class Job:
    """What stays the same throughout a training stage.

    deadline: the reading of `time.time()` after which no step begins.
    """

    method: Method
    settings: Settings
    seed: int
    on_step: OnStep | None = None
    deadline: float = math.inf

    @property
    def is_late(self) -> bool:
        return time.time() >= self.deadline


def first_state(model: Model, iteration: int = 0, is_new: bool = True) -> TrainingState:
    """Return a state whose trainer will draw its points. A new model's making counts as work."""
    nowhere = PointSet.of(np.empty((0, 0)), BACKGROUND)
    work = setup_work(model.problem) if is_new else 0.0
    return TrainingState(model.theta, nowhere, iteration=iteration, work=work)


class Trainer:
    """Advances the state, whose weights are those of `start` unless the network has grown.

    mesh: the estimator's, if eta_K is computed within the stage.
    """

    loss: Loss

    def __init__(self, start: Model, state: TrainingState, mesh: Mesh | None, job: Job) -> None:
        self.start, self.state, self.mesh, self.job = start, state, mesh, job
        model = state.network or start
        self._use(model.changed(start.problem, statement=start.statement, theta=state.theta))
        self._clock = time.process_time() - state.seconds
        state.engine = self.loss.engine.name
        if not len(state.points.points):
            state.points = self.loss.sampler(state.theta, state.step).first()

    @property
    def model(self) -> Model:
        return self.loss.model.with_theta(self.state.theta)

    def train(self, limits: Limits, rule: Callable[[], Ending | None]) -> Ending:
        """Take steps until a limit is reached, or until the rule, between two blocks, ends it."""
        state, ending = self.state, None
        while ending is None:
            begins = state.step == 0 or self.loss.block_end(state.step - 1) == state.step
            ending = self._limit_reached(limits)
            if begins and not ending and state.history:
                ending = rule()
            if ending and state.history:
                break
            is_fresh = begins and not ending and self.loss.renew(state)
            objective = self._fresh_objective() if is_fresh else self.loss.objective(state)
            if not state.history:
                self._record(_finite(squared(objective.residuals(state.theta))), limits, True)
            tasks: list[Callable[[], Any]] = [partial(self._take_steps, objective, limits)]
            if self.loss.lags and state.draw_theta is not None and has_helpers():
                tasks.append(partial(self.loss.prepare, state, self.loss.block_end(state.step)))
            ending = ending or shared(operator.call, tasks)[0]
        self._record(state.loss or 0.0, limits, True)
        return ending

    def _fresh_objective(self) -> Objective:
        """Return the objective on new points, and note its loss before any step on them."""
        state = self.state
        losses = (objective := self.loss.objective(state)).losses(state.theta)
        if self.loss.lags and sum(losses.values()) > UNDEFINED:  # the points are unchecked
            state.points = self.loss.sampler(state.theta, state.step).usable(state.points)
            losses = (objective := self.loss.objective(state)).losses(state.theta)
        state.descent.note_fresh(losses)
        return objective

    def _take_steps(self, objective: Objective, limits: Limits) -> Ending | None:
        """Take steps to the end of the block, or to a limit."""
        state, job, training = self.state, self.job, self.job.settings.training
        end = min(self.loss.block_end(state.step), limits.steps or 2**62)
        work = step_work(self.loss.model, job.settings, int(objective.ends[-1]), len(state.theta))
        steps = OPTIMIZERS[training.optimizer](objective, state.theta, state.memory, training)
        while state.step < end:
            state.work += work
            if (taken := next(steps, None)) is None:
                _finite(squared(objective.residuals(state.theta)))
                state.step = end  # nothing more to gain until the objective changes
                return Ending.STALLED if end == limits.steps else None
            state.theta, loss = taken
            state.step, state.steps = state.step + 1, state.steps + 1
            has_data = state.step == end and self.start.problem.has_data
            state.descent.trained = objective.loss_without_data(state.theta) if has_data else loss
            self._record(loss, limits, False)
            if job.on_step:
                job.on_step(state, limits.steps or 0)
            if ending := self._limit_reached(limits):
                return ending
        return None

    def _limit_reached(self, limits: Limits) -> Ending | None:
        state = self.state
        if limits.steps is not None and state.step >= limits.steps:
            return Ending.STEPS
        if self.job.is_late:
            return Ending.TIME_LIMIT
        if state.step and state.work >= limits.work:
            return Ending.BUDGET if limits.work >= limits.budget else Ending.SHARE
        return None

    def _record(self, loss: float, limits: Limits, is_end: bool) -> None:
        """Write the history and the snapshots, ever more sparsely if there is no count of steps."""
        state = self.state
        state.loss, state.seconds = loss, time.process_time() - self._clock
        horizon = limits.steps or max(2 ** state.step.bit_length(), 4 * _SNAPSHOTS)
        is_snapshot = is_end or state.step % -(-horizon // _SNAPSHOTS) == 0
        if state.history and state.history[-1][0] == state.steps:
            del state.history[-1]
        if is_snapshot or state.step % -(-horizon // _HISTORY_ROWS) == 0:
            learned = self.loss.model.learned(state.theta)
            state.history.append([state.steps, state.seconds, loss, *learned])
        if is_snapshot:
            state.snapshots[state.steps] = state.theta

    def step_work(self, width: int, descent: Descent) -> float:
        """Return the usual work of one step at this width, on the points that `descent` has."""
        model, job = self.loss.model, self.job
        layers = (model.sizes[0], *[width] * (len(model.sizes) - 2), model.sizes[-1])
        weights = len(model.theta) + count_weights(layers) - count_weights(model.sizes)
        points = sizes.sized(model.problem, job.settings, job.method, weights, descent).points
        count = points.background + points.adaptive + (points.conditions or 0)
        return step_work(model, job.settings, count * len(model.problem.unknowns), weights)

    def resize(self, width: int, descent: Descent) -> None:
        """Keep the function, but give it more points, or neurons where the residual is large."""
        state, model = self.state, self.model
        if width > model.sizes[1]:
            inside = state.points[state.points.term == 0]
            chance = inside.weight * self.loss.misfit(state.theta, inside, state.step) ** 2
            rng = np.random.default_rng([self.job.seed, state.iteration, state.steps, 2])
            state.snapshots = {
                steps: padded(model.with_theta(theta), width).theta
                for steps, theta in state.snapshots.items()
            }
            state.network = model = widened(model, width, inside.points, chance, rng)
        state.theta, state.descent = model.theta, descent
        state.draw_theta = state.eta_theta = None
        self._use(model)

    def _use(self, model: Model) -> None:
        job, state, problem = self.job, self.state, model.problem
        settings = sizes.sized(problem, job.settings, job.method, len(model.theta), state.descent)
        kind = Loss
        if problem.constraints or problem.has_data:
            from rpinn.inverse.loss import InverseLoss  # scipy.optimize is slow to import

            kind = InverseLoss
        self.loss = kind(model, self.mesh, job.method, settings, job.seed, state.iteration)
        state.note = f"{len(model.sizes) - 2} x {model.sizes[1]} network"


def _finite(loss: float) -> float:
    if not np.isfinite(loss):
        raise SolveError(
            "the loss is not finite, so training cannot go on. An equation or condition is "
            "undefined or overflows for the network's values: guard roots, logarithms and "
            "divisions, as in sqrt(max(u, 1e-12)), and keep training.scaling on."
        )
    return loss
