"""The loss of a training stage and its collocation points, which change between blocks of steps."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.settings import Settings
from rpinn.base.threads import cut, shared
from rpinn.mesh.simplex import Mesh
from rpinn.network.engine import Batch, Engine
from rpinn.network.model import Model
from rpinn.recovery.estimate import Estimate, estimate_eta
from rpinn.sample.method import Method
from rpinn.sample.points import PointSet
from rpinn.sample.sampler import UNDEFINED, Sampler
from rpinn.sample.weights import attend
from rpinn.train.continuation import Continuation
from rpinn.train.objective import Objective
from rpinn.train.state import TrainingState

# The weights of scaled residuals. A misfit of the conditions is an error of the same size, while
# the equations smooth theirs. Data are noisy, so the equations must not bend to meet them.
AUTOMATIC_WEIGHTS = {"equations": 1.0, "conditions": 1000.0, "data": 0.01}
_LINE_SEARCHES = 20  # steps of L-BFGS for which `rba` keeps its weights: they need one objective
_ETA_STEPS = 8  # for which one eta_K serves
_POINTS = 4096  # at which one thread finds the misfit at a time


def eta_of(model: Model, mesh: Mesh, method: Method, settings: Settings) -> Estimate:
    cells = method.refined_cells(settings)
    # Even a mesh that starts fine must be able to follow a layer.
    cells = cells and max(cells, len(mesh.cells) + cells // 2)
    return estimate_eta(model, mesh, settings.estimator.recovery, settings.training.scaling, cells)


@dataclass(eq=False)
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

    def __post_init__(self) -> None:
        training = self.settings.training
        self.engine = Engine(self.model, self.settings)
        self.continuation = Continuation(self.model.problem, training, self.iteration)
        steps = _LINE_SEARCHES if training.optimizer == "lbfgs" else 1
        self._attending = steps if self.method.attends else 0
        self._estimate: Estimate | None = None
        self._ahead: tuple[PointSet, Objective] | None = None

    @property
    def lags(self) -> bool:
        """Whether each draw reads the weights of the draw before, and so can run beside the steps.

        Only a long training gains by that. Attention and a fit to data need the present weights.
        """
        is_long = self.iteration and self.settings.automatic and self.settings.answer == "network"
        return bool(is_long) and not (self.method.attends or self.model.problem.has_data)

    def block_end(self, step: int) -> int:
        """Return the first step after this one at which the objective changes."""
        level = self.continuation.length * self.continuation.goes_on(step)
        lengths = filter(None, (self.settings.training.redraw_every, level, self._attending))
        return min(((step // length + 1) * length for length in lengths), default=2**62)

    def sampler(self, theta: Floats, step: int, estimate: Estimate | None = None) -> Sampler:
        """Without an `estimate`, a method that needs eta_K computes it on the mesh."""
        return Sampler(
            self.model.with_theta(theta),
            self.method,
            self.settings,
            np.random.default_rng([self.seed, 1 + self.iteration, step]),
            lambda points: self.misfit(theta, points, step),
            lambda member, settings: estimate or self._eta(member, settings),
        )

    def misfit(self, theta: Floats, points: PointSet, step: int) -> Floats:
        """Return the magnitude of the scaled residuals at points of one term."""

        def magnitude(rows: slice) -> Floats:
            batch = self.batch(points[rows], np.ones(rows.stop - rows.start), step)
            residuals = np.nan_to_num(batch.residuals(theta), nan=UNDEFINED)
            return np.linalg.norm(residuals.clip(-UNDEFINED, UNDEFINED), axis=1)

        return np.concatenate(shared(magnitude, cut(len(points.points), _POINTS)))

    def renew(self, state: TrainingState) -> bool:
        """Change the points as a block begins; true if they are fresh, for the problem as given."""
        every, rba, step = self.settings.training.redraw_every, self.settings.rba, state.step
        redraws = bool(every and step % every == 0)
        if redraws and (step or not self.iteration):  # or else the sample stage has drawn them
            if not self.lags or state.draw_theta is None:
                self._aim(state, step)
            state.points = self._ahead[0] if self._ahead else self._draw(state, step)
        if every and redraws and self.lags:
            self._aim(state, step + every)
        if self._attending and step % self._attending == 0:
            inside, attention = state.points.term == 0, state.points.attention.copy()
            misfit = self.misfit(state.theta, state.points[inside], step)
            attention[inside] = attend(attention[inside], misfit, rba, self._attending)
            state.points = replace(state.points, attention=attention)
        return redraws and not self.continuation.goes_on(step)

    def prepare(self, state: TrainingState, step: int) -> None:
        """Make the next block's points and objective, from what no step before it changes."""
        points = self._draw(state, step)
        self._ahead = points, self._objective(points, state.descent.strictness, step)

    def _draw(self, state: TrainingState, step: int) -> PointSet:
        assert state.draw_theta is not None and state.eta_theta is not None
        if self.mesh and not (self._estimate or self.model.problem.family):
            self._estimate = self._eta(self.model.with_theta(state.eta_theta), self.settings)
        sampler = self.sampler(state.draw_theta, step, self._estimate)
        # Older weights cannot tell where the next ones are undefined, so the trainer checks that.
        return sampler.next(state.points, False, is_checked=not self.lags).points

    def _aim(self, state: TrainingState, step: int) -> None:
        """Let the present weights place the points of that step. One eta_K serves a few draws."""
        state.draw_theta, every = state.theta, self.settings.training.redraw_every or 1
        if state.eta_theta is None or step % max(_ETA_STEPS, every) < every:
            state.eta_theta, self._estimate = state.theta, None

    def objective(self, state: TrainingState) -> Objective:
        """Return w_f MSE(equations) + w_b MSE(conditions) + w_i MSE(data) as one sum of squares."""
        if self._ahead and self._ahead[0] is state.points:
            objective, self._ahead = self._ahead[1], None
            return objective
        return self._objective(state.points, state.descent.strictness, state.step)

    def _objective(self, everywhere: PointSet, strictness: float, step: int) -> Objective:
        training, kinds = self.settings.training, [term.kind for term in self.model.problem.terms]
        counts, batches = Counter(np.array(kinds)[everywhere.term].tolist()), []
        for number, kind in enumerate(kinds):
            points = everywhere[everywhere.term == number]
            name = "conditions" if kind == "interfaces" else kind
            usual = AUTOMATIC_WEIGHTS[name] if training.scaling else 1.0
            usual *= strictness if name == "conditions" else 1.0
            weight = (getattr(training.weights, name) or usual) * points.weight / counts[kind]
            factor = (points.attention if points.attention.any() else 1.0) * np.sqrt(weight)
            factor *= self.continuation.fading(points.points, step)
            batches.append(self.batch(points, factor, step))
        return Objective(batches, kinds)

    def batch(self, points: PointSet, factor: Floats, step: int) -> Batch:
        """Return the rows of points of one term, each times its factor."""
        problem, number, x = self.model.problem, int(points.term[0]), points.points
        term, material = problem.terms[number], None
        if problem.materials:
            material = (
                np.full(len(x), term.sides[0]) if term.sides else problem.domain.material_of(x)
            )
        parameters = self.continuation.parameters(step)
        known = problem.known_values(x, points.normals, term.measured, parameters, material)
        factors = factor[:, None] * self.model.relief(number, x, material)
        return self.engine.batch(number, x, known, factors)

    def concluded(self, model: Model, state: TrainingState) -> Model:
        """Return the model as a stage's result. A loss with data adds its uncertainty."""
        return model

    def _eta(self, model: Model, settings: Settings) -> Estimate:
        assert self.mesh
        quick = model.fast() if self.engine.name == "fused" else model
        return eta_of(quick, self.mesh, self.method, settings)
