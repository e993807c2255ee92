"""Training on measurements: the weights of the data, the priors, and the pins of functions.

The loss is that of the forward problem, plus unit^2 times chi^2 of data, pins and priors. From time
to time the noise and the priors are chosen anew, by the evidence. `state.fit` holds them.
"""

from dataclasses import replace

import numpy as np

from rpinn.base.arrays import Floats, Mask
from rpinn.inverse.evidence import Linear, Prior, likeliest
from rpinn.inverse.sensitivity import Sensitivity, sensitivity, sizes_of
from rpinn.network.engine import Batch
from rpinn.network.guesses import at_guesses
from rpinn.network.model import count_weights
from rpinn.network.splines import Spline
from rpinn.problem.definition import Term
from rpinn.sample.sequences import unit_points
from rpinn.train.cost import normal_equations_work
from rpinn.train.loss import AUTOMATIC_WEIGHTS, Loss
from rpinn.train.objective import Objective, squared
from rpinn.train.state import Fit, TrainingState

_FIRST_NOISE, _LEAST_NOISE = 1e-2, 1e-6  # of an unknown's size
_PINNED = 1e-3  # how far a function may be from a value that a condition gives it, in its units
_PINS = 8, 256, 1024  # points, by the dimension of their place
_WIDE = 10.0  # a constant's prior deviation, over its size
_LIGHTEST, _HEAVIEST, _QUICKEST = 1e-5, 1.0, 0.1  # the data's weight, and its factor in one update
# A fit is as good as the best if it can gain no more chi^2: in all, and by degree of freedom.
_SETTLED, _SETTLED_EACH = 2.0, 0.1
_NEAR = 1e-3  # of its size: a change that is not worth waiting for, even with exact data
# Of a mean's standard error, which the error of the forward problem may reach; and its most.
_HARMLESS, _HIGHEST_FLOOR = 0.5, 1e-3


class Inference:
    """terms: the data's, by number. given: the noise of each that the file states, or 0."""

    def __init__(self, loss: Loss) -> None:
        self.loss, model, problem = loss, loss.model, loss.model.problem
        self.terms = {n: term for n, term in enumerate(problem.terms) if term.kind == "data"}
        self.given = np.array([problem.noise.get(term.place, 0.0) for term in self.terms.values()])
        self._sizes = np.array([model.scales(number)[0] for number in self.terms])
        self._counts = np.array([len(t.points) for t in problem.terms if t.points is not None])
        self._pin_slopes = list(map(self._slopes, problem.pins))

    def _batch(self, term: Term, factor: Floats | float) -> Batch:
        """Return the residuals of data or of a pin in their own units, times the factor."""
        points, normals = term.points, None
        if term.region:
            d, rng = term.region.dimension, np.random.default_rng(0)
            unit = unit_points("sobol", _PINS[min(d, 2)], d or 1, rng)
            points, normals = term.region.points(unit)
        assert points is not None
        known = self.loss.model.problem.known_values(points, normals, term.measured)
        factors = np.full((len(points), len(term.residuals)), factor)
        return self.loss.engine.batch(term.residuals, points, known, factors)

    def _pins(self, unit: float) -> list[Batch]:
        """Return the conditions on unknown functions. A misfit of `_PINNED` has the size `unit`."""
        pins = zip(self.loss.model.problem.pins, self._pin_slopes, strict=True)
        return [self._batch(term, unit / (_PINNED * slopes)) for term, slopes in pins]

    def _slopes(self, pin: Term) -> Floats:
        """Return how much a pin's residuals change if the functions change by their units."""
        theta, batch = at_guesses(self.loss.model).theta, self._batch(pin, 1.0)
        batch.jacobian(theta, 0, rows := np.empty((*batch.shape, len(theta))))
        return np.abs(rows).sum(axis=2).mean(axis=0) + 1e-300

    def noise(self, fit: Fit) -> Floats:
        first = np.where(self.given > 0, self.given, _FIRST_NOISE * self._sizes)
        return np.array(fit.noise) if fit.noise else first

    def _weight(self, fit: Fit) -> float:
        """Return the weight of the data's mean square, in units of the unknowns' sizes."""
        training = self.loss.settings.training
        if training.weights.data or not training.scaling:
            return training.weights.data or 1.0
        return fit.data_weight if self.loss.model.problem.functions else AUTOMATIC_WEIGHTS["data"]

    def unit(self, fit: Fit) -> float:
        """Return the size of a residual that counts one in chi^2."""
        return (self._weight(fit) / (self._counts @ (self._sizes / self.noise(fit)) ** 2)) ** 0.5

    def _priors(self, state: TrainingState) -> list[tuple[Spline, Prior]]:
        splines = self.loss.model.splines(state.theta).values()
        logs = state.fit.priors or [Prior.hyperprior(len(spline.spans))[0] for spline in splines]
        return [(s, Prior(s.centres, np.array(its))) for s, its in zip(splines, logs, strict=True)]

    def weighed(self, objective: Objective, fit: Fit) -> Objective:
        """Return the objective with each datum over its noise."""
        batches, factors = list(objective.batches), self.unit(fit) / self.noise(fit)
        for (number, term), factor in zip(self.terms.items(), factors, strict=True):
            batches[number] = self._batch(term, factor)
        return Objective(batches, objective.kinds)

    def beliefs(self, state: TrainingState) -> list[Batch]:
        """Return the rows of the pins and of the priors."""
        unit = self.unit(state.fit)
        priors = (_Rows(unit * prior.rows(), s.entries) for s, prior in self._priors(state))
        return [*self._pins(unit), *priors]

    def tether(self, theta: Floats, cost: float) -> Batch:
        """Return rows that hold constants and levels near these. To double one has this cost."""
        model, entries = self.loss.model.with_theta(theta), np.arange(len(theta))
        constants = entries[count_weights(model.sizes) : model.spline_start]
        rows = [(entries == k) / size for k, size in zip(constants, sizes_of(model), strict=True)]
        for spline in model.splines(theta).values():
            rows.append(np.isin(entries, entries[spline.entries]) / len(spline.coefficients))
        matrix = np.sqrt(min(cost, 1e100)) * np.array(rows)
        return _Rows(matrix, slice(None), matrix @ theta)

    def linear(
        self, objective: Objective, state: TrainingState
    ) -> tuple[Linear, Sensitivity] | None:
        """Linearise near the state's weights. The objective is `weighed`, and has no beliefs."""
        theta, model, pairs = state.theta, self.loss.model, self._priors(state)
        weights, widths = count_weights(model.sizes), _WIDE * sizes_of(model.with_theta(theta))
        learned = np.r_[weights : model.spline_start, *(spline.entries for spline, _ in pairs)]
        rows = int(objective.ends[-1])
        state.work += 2 * normal_equations_work(model, self.loss.settings, rows, len(theta))
        if not (paths := sensitivity(objective, theta, weights, learned)):
            return None
        noise, pins = self.noise(state.fit), np.empty((0, len(learned) + 1))
        responses = [
            replace(response, rows=response.rows * factor, misfit=response.misfit * factor**2)
            for response, factor in zip(paths.responses, noise / self.unit(state.fit), strict=True)
        ]
        if model.problem.pins:  # their slopes and residuals, in as few rows as they are worth
            pinned = Objective(self._pins(1.0))
            slopes = np.vstack([block[:, learned] for block in pinned.jacobian_blocks(theta)])
            left, values, _ = np.linalg.svd(slopes, full_matrices=False)
            pins = left.T[values > 1e-9 * values[0]] @ np.c_[slopes, pinned.residuals(theta)]
        now = np.append(np.zeros(len(widths)), theta[learned[len(widths) :]])
        least = np.where(self.given > 0, self.given, _LEAST_NOISE * self._sizes)
        priors = [prior for _, prior in pairs]
        return Linear(now, widths, priors, responses, noise, least, self.given > 0, pins), paths

    def update(self, objective: Objective, state: TrainingState) -> None:
        """Choose the noise, the priors and the data's weight, and note how far the fit is."""
        fit = state.fit
        fit.is_settled, fit.noise_floor = True, 0.0
        if not (linearised := self.linear(objective, state)):
            return
        best, gain, evaluations = likeliest(linear := linearised[0])
        state.work += (evaluations + 2) * linear.work
        self.judge(linear, fit, gain)
        # The forward problem should count about one in chi^2. At more, a function is drawn toward
        # what the network finds easy. At less, the equations bend to the noise for nothing.
        forward = objective.loss_without_data(state.theta) / self.unit(fit) ** 2
        weight = self._weight(fit) * max(forward, _QUICKEST)
        fit.data_weight = min(max(weight, _LIGHTEST), _HEAVIEST)
        fit.priors, fit.noise = [p.logs.tolist() for p in best.priors], best.noise.tolist()

    def is_exact(self, linear: Linear) -> Mask:
        """Tell for each unknown whether its data state no noise, and have none that can be told."""
        return (linear.noise < 2 * linear.least) & (self.given == 0)

    def judge(self, linear: Linear, fit: Fit, gain: float = 0.0) -> None:
        """Note whether the fit has settled, and which error of the equations its noise hides.

        gain: that of the evidence, from choosing the noise and the priors anew.
        """
        change, root, gap = linear.posterior()
        freedom = np.sum((linear.rows[: len(linear.rows) - len(linear.pins), :-1] @ root) ** 2)
        # The weights need not fit all the noise that they could.
        lag = sum(
            (response.misfit - squared(response.rows[:, -1])) / noise**2 - 2 * response.taken
            for response, noise in zip(linear.responses, linear.noise, strict=True)
        )
        if max(gap, 2 * gain, lag) > _SETTLED + _SETTLED_EACH * freedom:
            moves = [np.sqrt(np.mean(change[block] ** 2)) for block in linear.blocks]
            moves += list(np.abs(change[: len(linear.widths)]) * _WIDE / linear.widths)
            fit.is_settled, fit.noise_floor = bool(max(moves, default=0) <= _NEAR), 0.0
            return
        deviations = [np.asarray(term.measured).std() for term in self.terms.values()]
        of_means = linear.noise * ~self.is_exact(linear) / np.sqrt(self._counts)
        hidden = _HARMLESS * float(min(of_means / np.hypot(deviations, linear.noise)))
        fit.is_settled, fit.noise_floor = True, min(hidden, _HIGHEST_FLOOR)


class _Rows(Batch):
    """The residuals matrix @ theta[entries] - targets."""

    def __init__(self, matrix: Floats, entries: slice, targets: Floats | float = 0.0) -> None:
        self.matrix, self.entries, self.targets = matrix, entries, targets
        self.shape = len(matrix), 1

    def residuals(self, theta: Floats) -> Floats:
        return (self.matrix @ theta[self.entries] - self.targets)[:, None]

    def jacobian(self, theta: Floats, start: int, out: Floats) -> None:
        out[:] = 0
        out[:, 0, self.entries] = self.matrix[start : start + len(out)]
