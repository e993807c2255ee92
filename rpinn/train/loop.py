"""One stage of training: blocks of steps, between which the objective may change."""

import time
from collections.abc import Callable
from typing import Protocol

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.errors import SolveError
from rpinn.base.settings import Training
from rpinn.train.objective import Objective, squared
from rpinn.train.optimizers import OPTIMIZERS
from rpinn.train.state import TrainingState

# Training ends once the scaled loss on fresh points is small and so many redraws have failed to
# halve it. No loss is small enough by itself: unstable growth magnifies the least residual.
_SMALL, _PATIENCE = 1e-14, 12
_SNAPSHOTS, _HISTORY_ROWS = 12, 400  # in a stage


class Course(Protocol):
    """How the objective changes in the course of a stage."""

    def block_end(self, step: int) -> int:
        """The first step after this one at which the objective changes."""

    def renew(self, state: TrainingState) -> bool:
        """Change the state's points as a block begins; true if they are fresh and final in form."""

    def objective(self, state: TrainingState) -> Objective: ...

    def learned(self, theta: Floats) -> Floats: ...


def train(
    state: TrainingState,
    budget: int,
    course: Course,
    settings: Training,
    on_step: Callable[[TrainingState, int], None],
    cost: Callable[[Objective], float] = lambda _: 0.0,
    most_work: float = np.inf,
) -> None:
    """Advance the state to the end of its stage, from any step, and say why it stopped.

    `budget` counts steps. `cost` gives the work of one.
    """
    start = time.process_time() - state.seconds

    def record(loss: float, force: bool) -> None:
        state.loss, state.seconds = loss, time.process_time() - start
        snapshot = force or state.step % -(-budget // _SNAPSHOTS) == 0
        if state.history and state.history[-1][0] == state.steps:
            del state.history[-1]
        if snapshot or state.step % -(-budget // _HISTORY_ROWS) == 0:
            state.history.append([state.steps, state.seconds, loss, *course.learned(state.theta)])
        if snapshot:
            state.snapshots[state.steps] = state.theta

    while not state.stop_reason:
        begins = state.step == 0 or course.block_end(state.step - 1) == state.step
        fresh = begins and state.step < budget and course.renew(state)
        objective = course.objective(state)
        if state.loss is None or (fresh and settings.stop_early):
            loss = squared(objective.residuals(state.theta))
            if state.loss is None:
                require_finite(loss)
                record(loss, force=True)
            if fresh and settings.stop_early and _converged(loss, state.memory):
                state.loss, state.finished = loss, True
                state.stop_reason = f"converged early: the loss on fresh points is {loss:.1e}"
                break
        end = min(course.block_end(state.step), budget)
        steps = OPTIMIZERS[settings.optimizer](objective, state.theta, state.memory, settings)
        while state.step < end:
            if (taken := next(steps, None)) is None:
                require_finite(squared(objective.residuals(state.theta)))
                state.step = end  # nothing more to gain until the objective changes
                if end == budget:
                    state.stop_reason = "stalled: no step lowers the loss"
                break
            state.theta, state.step, state.steps = taken[0], state.step + 1, state.steps + 1
            state.work += cost(objective)
            record(taken[1], force=False)
            if state.work >= most_work:
                state.stop_reason, state.finished = "the budget of work is used", True
                break
            on_step(state, budget)
        if state.step >= budget and not state.stop_reason:
            state.stop_reason = "the budget of steps is used"
    assert state.loss is not None
    record(state.loss, force=True)


def _converged(loss: float, memory: dict[str, Floats]) -> bool:
    mark, waited = memory.get("progress", np.array([np.inf, 0]))
    mark, waited = (loss, 0) if loss < mark / 2 else (mark, waited + 1)
    memory["progress"] = np.array([mark, waited])
    return loss < _SMALL and waited >= _PATIENCE


def require_finite(loss: float) -> None:
    if not np.isfinite(loss):
        raise SolveError(
            "the loss is not finite, so training cannot go on. An equation or condition is "
            "undefined or overflows for the network's values: guard roots, logarithms and "
            "divisions, as in sqrt(max(u, 1e-12)), and keep training.scaling on."
        )
