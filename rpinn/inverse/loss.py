"""The loss of a problem with constraints or measurements."""

from functools import cached_property

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.inverse.constraints import ConstraintBatch
from rpinn.inverse.findings import concluded
from rpinn.inverse.inference import Inference
from rpinn.inverse.modes import is_eigenproblem, start_at_mode
from rpinn.network.guesses import with_new_spans
from rpinn.network.model import Model
from rpinn.network.scaling import pointwise_constraints, residual_scales
from rpinn.train.loss import Loss
from rpinn.train.objective import Objective
from rpinn.train.state import TrainingState

_BLOCKS, _FIRST_ORDER_BLOCK = {"gauss_newton": 10}, 500  # steps between two choices of the priors
# The quickest way to lower a first large residual is to shrink a coefficient to zero. So what is
# learned is held at first: after so many blocks, by so many times the loss of the equations.
_TETHER = (0.6, 1.0, 1.5, 2.0), (30.0, 5.0, 0.5, 0.0)


class InverseLoss(Loss):
    """Its objective has the problem's terms, a batch for each constraint, then pins and priors."""

    @cached_property
    def _scales(self) -> Floats:
        """What the constraints are divided by."""
        problem = self.model.problem
        if not self.settings.training.scaling:
            return np.ones(len(problem.constraints))
        return residual_scales(problem, pointwise_constraints(problem), self.model.scaling)

    @cached_property
    def inference(self) -> Inference | None:
        """None where nothing depends on the noise: all data then weigh alike."""
        problem, settings = self.model.problem, self.settings
        is_wanted = problem.has_data and (problem.functions or problem.noise or settings.automatic)
        return Inference(self) if is_wanted else None

    @property
    def _block(self) -> int:
        return _BLOCKS.get(self.settings.training.optimizer, _FIRST_ORDER_BLOCK)

    def block_end(self, step: int) -> int:
        end = super().block_end(step)
        return min(end, (step // self._block + 1) * self._block) if self.inference else end

    def renew(self, state: TrainingState) -> bool:
        """A block's objective depends on the weights at its start, which a checkpoint must keep."""
        is_fresh, state.fit.block_theta = super().renew(state), None
        is_first = not (self.iteration or state.step)
        if is_first and self.settings.answer != "corrected" and is_eigenproblem(self.model.problem):
            start_at_mode(self, state)
        if self.inference and state.steps and state.step % self._block == 0:
            state.theta = with_new_spans(self.model.with_theta(state.theta))
            self.inference.update(self._without_beliefs(state), state)
        state.fit.block_step, state.fit.block_theta = state.step, state.theta
        return is_fresh

    def objective(self, state: TrainingState) -> Objective:
        terms, inference, problem = super().objective(state), self.inference, self.model.problem
        step, theta = state.fit.block_step, state.fit.block_theta
        if theta is None:
            step, theta = state.step, state.theta
        rng = np.random.default_rng([self.seed, 1 + self.iteration, step, 3])
        given, beliefs = self.continuation.parameters(step), []
        rows = [ConstraintBatch(self, n, s, theta, given, rng) for n, s in enumerate(self._scales)]
        if inference:
            terms, beliefs = inference.weighed(terms, state.fit), inference.beliefs(state)
            strength = np.interp(step / self._block, *_TETHER) * (not self.iteration)
            if strength and (problem.learned or problem.functions):
                beliefs.append(inference.tether(theta, strength * terms.loss_without_data(theta)))
        kinds = [*terms.kinds, *["constraints"] * len(rows), *["data"] * len(beliefs)]
        return Objective([*terms.batches, *rows, *beliefs], kinds)

    def _without_beliefs(self, state: TrainingState) -> Objective:
        problem, whole = self.model.problem, self.objective(state)
        count = len(problem.terms) + len(problem.constraints)
        return Objective(whole.batches[:count], whole.kinds[:count])

    def concluded(self, model: Model, state: TrainingState) -> Model:
        state.fit.block_theta = None
        return concluded(model, self._without_beliefs(state), self.inference, state)
