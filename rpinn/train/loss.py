"""The loss of a training stage and its collocation points, which change between blocks of steps."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.settings import Settings
from rpinn.base.threads import Map
from rpinn.mesh.simplex import Mesh
from rpinn.network.batch import Batch
from rpinn.network.engine import Engine
from rpinn.network.model import Model
from rpinn.recovery.estimate import Estimate, estimate_eta
from rpinn.sample.method import Method
from rpinn.sample.points import PointSet
from rpinn.sample.sampler import UNDEFINED, Sampler
from rpinn.train.continuation import Continuation
from rpinn.train.objective import Objective
from rpinn.train.state import TrainingState

# The weights of scaled residuals. A misfit of the conditions is an error of the same size, while
# the equations smooth theirs. Data are noisy, so the equations must not bend to meet them.
AUTOMATIC_WEIGHTS = {"equations": 1.0, "conditions": 1000.0, "data": 0.01}
_ATTENTION_BLOCK = {"lbfgs": 20}  # steps; a line search needs a fixed objective
_ETA_STEPS = 8  # for which one eta_K serves


def eta_of(model: Model, mesh: Mesh, method: Method, settings: Settings) -> Estimate:
    cells = method.refined_cells(settings)
    # Even a mesh that starts fine must be able to follow a layer.
    cells = cells and max(cells, len(mesh.cells) + cells // 2)
    return estimate_eta(model, mesh, settings.estimator.recovery, settings.training.scaling, cells)


@dataclass(frozen=True, eq=False)
class Loss:
    """Makes the objective of each block of steps, for a model and a sampling method.

    mesh: is needed only where eta_K is computed within the stage.
    """

    model: Model
    mesh: Mesh | None
    method: Method
    settings: Settings
    seed: int
    iteration: int
    spread: Map
    _eta: list[Any] = field(default_factory=lambda: [None, None], init=False)

    @cached_property
    def engine(self) -> Engine:
        return Engine(self.model, self.settings, self.spread)

    @cached_property
    def continuation(self) -> Continuation:
        return Continuation.of(self.model.problem, self.settings.training, self.iteration)

    def block_end(self, step: int) -> int:
        """The first step after this one at which the objective changes."""
        lengths = [self.settings.training.redraw_every]
        lengths.append(self.continuation.length if self.continuation.goes_on(step) else 0)
        lengths.append(self._attention_block if self.method.attends else 0)
        return min([2**62, *((step // length + 1) * length for length in lengths if length)])

    @property
    def _attention_block(self) -> int:
        return _ATTENTION_BLOCK.get(self.settings.training.optimizer, 1)

    def sampler(self, theta: Floats, step: int, estimate: Estimate | None = None) -> Sampler:
        model = self.model.with_theta(theta)

        def eta(member: Model, settings: Settings) -> Estimate:
            # One estimate cannot stand for all of a family.
            if estimate is not None and (self.mesh is None or not model.problem.family):
                return estimate
            assert self.mesh is not None
            return eta_of(self._quick(member), self.mesh, self.method, settings)

        rng = np.random.default_rng([self.seed, 1 + self.iteration, step])
        return Sampler(
            model, self.method, self.settings, rng, lambda p: self.misfit(theta, p, step), eta
        )

    def misfit(self, theta: Floats, points: PointSet, step: int) -> Floats:
        """The magnitude of the scaled residuals at points of one term."""
        batch = self.batch(points, np.ones(len(points.points)), step)
        residuals = np.nan_to_num(batch.residuals(theta), nan=UNDEFINED).clip(-UNDEFINED, UNDEFINED)
        return np.linalg.norm(residuals, axis=1)

    def renew(self, state: TrainingState) -> bool:
        """Change the points as a block begins; true if they are fresh, for the problem as given."""
        every = self.settings.training.redraw_every
        # A retraining stage starts from the sample stage's points.
        redraw = bool(every and state.step % every == 0)
        if redraw and (state.step or not self.iteration):
            sampler = self.sampler(state.theta, state.step, self._estimate(state))
            state.points = sampler.next(state.points, False).points
        if self.method.attends and state.step % self._attention_block == 0:
            from rpinn.sample.weights import attend

            inside, attention = state.points.term == 0, state.points.attention.copy()
            residual = self.misfit(state.theta, state.points[inside], state.step)
            attention[inside] = attend(
                attention[inside], residual, self.settings.rba, self._attention_block
            )
            state.points = replace(state.points, attention=attention)
        return redraw and not self.continuation.goes_on(state.step)

    def objective(self, state: TrainingState) -> Objective:
        """w_f MSE(equations) + w_b MSE(conditions) + w_i MSE(data), as one sum of squares."""
        training, terms = self.settings.training, self.model.problem.terms
        sets = [state.points[state.points.term == number] for number in range(len(terms))]
        batches = []
        for term, own in zip(terms, sets, strict=True):
            count = sum(
                len(s.points) for t, s in zip(terms, sets, strict=True) if t.kind == term.kind
            )
            kind = "conditions" if term.kind == "interfaces" else term.kind
            automatic = AUTOMATIC_WEIGHTS[kind] if training.scaling else 1.0
            weight = getattr(training.weights, kind) or automatic
            attention = own.attention if own.attention.any() else 1.0
            factor = attention * np.sqrt(weight * own.weight / count)
            factor *= self.continuation.fading(own.points, state.step)
            batches.append(self.batch(own, factor, state.step))
        return Objective(batches, self.spread, [term.kind for term in terms])

    def batch(self, points: PointSet, factor: Floats, step: int) -> Batch:
        """The rows of points of one term, each times its factor."""
        problem, number = self.model.problem, int(points.term[0])
        term, material = problem.terms[number], None
        if problem.materials and term.sides:
            material = np.full(len(factor), term.sides[0])
        elif problem.materials:
            material = problem.materials.of(points.points)
        parameters = self.continuation.parameters(step)
        known = problem.known_values(
            points.points, points.normals, term.measured, parameters, material
        )
        relief = self.model.relief(number, points.points, material)
        return self.engine.batch(number, points.points, known, factor[:, None] * relief)

    def concluded(self, model: Model, state: TrainingState) -> Model:
        """The model as a stage's result. A loss with data adds its uncertainty."""
        return model

    def _estimate(self, state: TrainingState) -> Estimate | None:
        """eta_K changes slowly, so that of one theta serves for a few draws of points."""
        if self.mesh is None or self.model.problem.family:
            return None
        every = self.settings.training.redraw_every or 1
        if state.eta_theta is None or state.step % max(_ETA_STEPS, every) < every:
            state.eta_theta = state.theta
        if self._eta[0] is not state.eta_theta:
            model = self._quick(self.model.with_theta(state.eta_theta))
            self._eta[:] = state.eta_theta, eta_of(model, self.mesh, self.method, self.settings)
        return self._eta[1]

    def _quick(self, model: Model) -> Model:
        return model.fast() if self.engine.name == "fused" else model
