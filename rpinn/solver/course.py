"""The course of a training stage: it joins a problem, a method and the optimiser's loop."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.settings import Settings
from rpinn.base.threads import Map
from rpinn.mesh.simplex import Mesh
from rpinn.network.model import Model
from rpinn.recovery.estimate import Estimate, estimate_eta
from rpinn.sample.method import Method
from rpinn.sample.points import PointSet
from rpinn.sample.sampler import UNDEFINED, Sampler
from rpinn.solver.continuation import Continuation
from rpinn.train.objective import Objective
from rpinn.train.state import TrainingState

if TYPE_CHECKING:
    from rpinn.network.batch import Batch, Engine
    from rpinn.solver.inverse import Inverse

# The weights of scaled residuals. A misfit of the conditions is an error of the same size, while
# the equations smooth theirs. Data are noisy, so the equations must not bend to meet them.
AUTOMATIC_WEIGHTS = {"equations": 1.0, "conditions": 1000.0, "data": 0.01}
_ATTENTION_BLOCK = {"lbfgs": 20}  # steps; a line search needs a fixed objective


def eta_of(model: Model, mesh: Mesh, method: Method, settings: Settings) -> Estimate:
    cells = method.refined_cells(settings)
    # Even a mesh that starts fine must be able to follow a layer.
    cells = cells and max(cells, len(mesh.cells) + cells // 2)
    return estimate_eta(model, mesh, settings.estimator.recovery, settings.training.scaling, cells)


@dataclass(frozen=True, eq=False)
class Course:
    """`mesh` is needed only where eta_K is computed within the stage."""

    model: Model
    mesh: Mesh | None
    method: Method
    settings: Settings
    seed: int
    iteration: int
    spread: Map

    @cached_property
    def engine(self) -> "Engine":
        from rpinn.network.engine import make_engine

        return make_engine(self.model, self.settings, self.spread)

    @cached_property
    def continuation(self) -> Continuation:
        return Continuation.of(self.model.problem, self.settings.training, self.iteration)

    @cached_property
    def inverse(self) -> "Inverse | None":
        """What constraints and measurements add, if the problem has any."""
        problem = self.model.problem
        if not (problem.constraints or problem.has_data):
            return None
        from rpinn.solver.inverse import Inverse

        return Inverse(self)

    def block_end(self, step: int) -> int:
        lengths = [self.settings.training.redraw_every]
        lengths.append(self.continuation.length if self.continuation.goes_on(step) else 0)
        lengths.append(self._attention_block if self.method.attends else 0)
        lengths.append(self.inverse.block if self.inverse else 0)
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
            member = member.fast() if self.engine.name == "fused" else member
            return eta_of(member, self.mesh, self.method, settings)

        rng = np.random.default_rng([self.seed, 1 + self.iteration, step])
        return Sampler(
            model, self.method, self.settings, rng, lambda p: self.misfit(theta, p, step), eta
        )

    def misfit(self, theta: Floats, points: PointSet, step: int) -> Floats:
        """The magnitude of the scaled residuals at points of one term."""
        batch = self.batch(points, np.ones(len(points.points)), step)
        residuals = np.nan_to_num(batch.residuals(theta), nan=UNDEFINED).clip(-UNDEFINED, UNDEFINED)
        return np.linalg.norm(residuals, axis=1)

    def renew(self, state: TrainingState, estimate: Estimate | None = None) -> bool:
        every = self.settings.training.redraw_every
        # A retraining stage starts from the sample stage's points.
        redraw = bool(every and state.step % every == 0)
        if redraw and (state.step or not self.iteration):
            sampler = self.sampler(state.theta, state.step, estimate)
            state.points = sampler.next(state.points, False).points
        if self.method.attends and state.step % self._attention_block == 0:
            from rpinn.sample.weights import attend

            inside, attention = state.points.term == 0, state.points.attention.copy()
            residual = self.misfit(state.theta, state.points[inside], state.step)
            attention[inside] = attend(
                attention[inside], residual, self.settings.rba, self._attention_block
            )
            state.points = replace(state.points, attention=attention)
        if self.inverse:
            self.inverse.renew(state)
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
        objective = Objective(batches, self.spread, [term.kind for term in terms])
        return self.inverse.completed(objective, state) if self.inverse else objective

    def fitting(self, points: Floats, targets: Floats, factor: Floats) -> list["Batch"]:
        """Rows factor (n,) times (u - targets)/size, with targets (n, unknowns)."""
        engine, symbols = self._fitter
        return [engine.batch(0, points, dict(zip(symbols, targets.T, strict=True)), factor)]

    @cached_property
    def _fitter(self) -> tuple["Engine", list[Any]]:
        from rpinn.network.engine import fitting_engine

        return fitting_engine(self.model, self.settings, self.spread)

    def batch(self, points: PointSet, factor: Floats, step: int) -> "Batch":
        """The rows of points of one term, each times its factor."""
        from rpinn.network.batch import Weighted
        from rpinn.network.pieces import MATERIAL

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
        if material is not None:
            known[MATERIAL] = material
        relief = self.model.relief(number, points.points, material)
        if (relief == relief[:, :1]).all():
            return self.engine.batch(number, points.points, known, factor * relief[:, 0])
        return Weighted(self.engine.batch(number, points.points, known, factor), relief)

    def learned(self, theta: Floats) -> Floats:
        return self.model.learned(theta)
