"""Constraints in training: a row for each, or one for each of some times and members.

Each step would spend most of its time on an accurate quadrature, so it sees a thinned one. What the
two differ by is added as a constant, and is found anew with each draw of points.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.network.engine import Batch
from rpinn.network.model import count_weights
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.outputs.quadrature import Rule, rule
from rpinn.problem.outputs.reductions import Reduced, reductions_in
from rpinn.sample.recad import proportional
from rpinn.sample.sequences import unit_points
from rpinn.train.loss import Loss

_WEIGHT = 10.0
_ROWS = 24  # for each of time and the family's parameters that a constraint varies with
_THIN, _LEAST_THIN = 600, 64  # points of a thinned rule, in all and for each row


class ConstraintBatch(Batch):
    """The rows of one constraint, whose integrals are accurate at the theta that it is given.

    parameters: the values of the continued ones.
    """

    def __init__(
        self,
        loss: Loss,
        number: int,
        scale: float,
        theta: Floats,
        parameters: Mapping[str, float],
        rng: np.random.Generator,
    ) -> None:
        self.model, problem = loss.model, loss.model.problem
        constraint, names = problem.constraints[number], problem.statement.columns
        count = _ROWS * len(constraint.over) or 1
        unit = np.full((count, len(names)), 0.5)
        if constraint.over:
            drawn = unit_points("latin_hypercube", count, len(constraint.over), rng)
            unit[:, list(map(names.index, constraint.over))] = drawn
        rows = problem.points(unit)[0]
        self.shape, self.known = (count, 1), problem.known_values(rows, parameters=parameters)
        self.residual = constraint.components[0] * float(np.sqrt(_WEIGHT / count) / scale)

        def summands(symbol: Reduced, quadrature: Rule, row: Floats) -> Batch:
            points, body = np.tile(row, (len(quadrature.points), 1)), symbol.reduction.body
            points[:, : quadrature.points.shape[1]] = quadrature.points
            for name, value in symbol.reduction.at:
                points[:, names.index(name)] = value
            known = problem.known_values(points, quadrature.normals, None, parameters)
            body = problem.materials.marked(body) if problem.materials else body
            return loss.engine.batch((body,), points, known, quadrature.weights)

        self.sums: dict[Reduced, tuple[list[Batch], Floats]] = {}
        for symbol in reductions_in(*constraint.components):
            thin = whole = rule(problem, symbol.reduction, 1 / count)
            if loss.settings.training.redraw_every:
                thin = _thinned(whole, max(_THIN // count, _LEAST_THIN), rng)
            batches = [summands(symbol, thin, row) for row in rows]
            accurate = _sums((summands(symbol, whole, row) for row in rows), theta)
            self.sums[symbol] = batches, np.nan_to_num(accurate - _sums(batches, theta))

    def _values(self, theta: Floats) -> dict[Any, Any]:
        learned = zip(self.model.problem.learned, self.model.learned(theta), strict=True)
        values = self.known | {parameter.symbol: value for parameter, value in learned}
        return values | {s: _sums(each, theta) + shift for s, (each, shift) in self.sums.items()}

    def residuals(self, theta: Floats) -> Floats:
        return evaluate([self.residual], self._values(theta))[0][:, None]

    def jacobian(self, theta: Floats, start: int, out: Floats) -> None:
        model, values, rows = self.model, self._values(theta), slice(start, start + len(out))
        out[:] = 0
        for k, parameter in enumerate(model.problem.learned):
            slope = evaluate([self.residual.diff(parameter.symbol)], values)[0]
            out[:, 0, count_weights(model.sizes) + k] = model.scaling.step[k] * slope[rows]
        for symbol, (batches, _) in self.sums.items():
            slopes = evaluate([self.residual.diff(symbol)], values)[0]
            for row, batch, slope in zip(out[:, 0], batches[rows], slopes[rows], strict=True):
                row += slope * batch.pullback(theta, np.ones(batch.shape))[1]


def _thinned(whole: Rule, count: int, rng: np.random.Generator) -> Rule:
    """Return some of a rule's points, drawn evenly in proportion to their weights."""
    if len(whole.weights) <= count:
        return whole
    sizes = np.abs(whole.weights)
    copies = proportional(sizes / sizes.sum(), count, rng)
    kept = np.flatnonzero(copies)
    weights = np.sign(whole.weights[kept]) * copies[kept] * sizes.sum() / count
    return Rule(whole.points[kept], weights, None if whole.normals is None else whole.normals[kept])


def _sums(batches: Any, theta: Floats) -> Floats:
    return np.array([batch.residuals(theta).sum() for batch in batches])
