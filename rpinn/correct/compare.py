"""The errors of a march through time, from its distance to the march before."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from rpinn.base import work
from rpinn.base.arrays import Floats, Indices
from rpinn.base.files import nested
from rpinn.correct import outputs
from rpinn.correct.corrected import Corrected
from rpinn.correct.correction import Correction, Goal
from rpinn.correct.moments import Moments
from rpinn.correct.piecewise import Piecewise
from rpinn.correct.polynomials import reference_corners
from rpinn.correct.subject import Subject
from rpinn.mesh.simplex import points_in
from rpinn.problem.outputs.reductions import reductions_in

TRUST = 0.2  # of two marches' distance: the least by which the stricter one is said to err
_SAFETY = 2.0  # on the error that the rate of convergence implies
_FIRST_RATE = 0.7  # taken for granted, until three marches have shown their own
_LOST = 0.1  # a distance at which both marches may be wholly wrong
_SAMPLES = 20_000
_PERIODS = 40  # of time, for each of which the error is told


@dataclass
class Record:
    """What is kept of one march. Errors go as the marches' tolerances to the power `rate`.

    room, loss: those of its `Archive`.
    distance: that from the march before. likely: its error by that rate, with no margin.
    """

    tolerance: float
    work: float
    room: int
    loss: float
    distance: float = 0.0
    rate: float = 1.0
    likely: float = 0.0


class Sample(NamedTuple):
    """Points (n, d + 1) of space and time, with their weights, materials and values."""

    points: Floats
    weights: Floats
    material: Indices | None
    values: Floats


@dataclass
class Comparison:
    """Turns each march into a `Correction`, in the light of the marches before it."""

    subject: Subject
    goal: Goal
    history: list[Record] = field(default_factory=list)

    def result(
        self, field: Corrected, record: Record, last: Correction | None, missing: Floats | float = 0
    ) -> Correction:
        """Return the march that gave this field, with its errors.

        The first one's are its tolerance, and the RMS that is `missing` from its initial state:
        only another march can show that this dies away.
        """
        model, member = self.subject.model, self.subject.member
        parts, rival = field.added.on_meshes, last.field_of(model) if last else None
        points, weights, material, values = sample = sampled(parts, self.subject.system.d)
        rows = np.column_stack([points, np.tile(member, (len(points), 1))])
        network = model.derivatives(rows, [], material)[()]
        solution = values + network if field.uses_network else values
        moments = Moments.of((network - solution).T, network.T, weights, model.scaling.size)
        errors = np.full(solution.shape, record.tolerance * np.sqrt(moments.variation) + missing)
        record.likely, doubt = record.tolerance / 2, 1.0
        if rival:
            errors = solution - rival.added.derivatives(points, [()], material)[()]
            errors = errors - network if rival.uses_network else errors
            record.distance = moments.with_error(weights @ errors**2 / weights.sum()).worst
            doubt = self._doubt(record)
        squares = weights @ (doubt * errors) ** 2 / weights.sum()
        lost, rounding = record.loss**2 * moments.variation, (1e-15 * moments.mean) ** 2
        error = moments.with_error(squares + lost + rounding)
        self.history.append(record)
        arrays = nested("field", field.added.arrays)
        arrays |= nested("rival", rival.added.arrays) if rival else {}
        arrays |= nested("functions", field.functions.arrays) if field.functions else {}
        numbers = {} if self.goal.share else self._outputs(field, last, doubt)
        return Correction.of(
            error,
            replace(moments, unsure=min(error.worst / (moments.worst or 1), 0.5)),
            linf=doubt * float(np.abs(errors).max()),
            network_linf=float(np.abs(network - solution).max()),
            uses_network=field.uses_network,
            cells=max(len(part.cells) for part in parts),
            degree=max(int(part.degree) for part in parts),
            steps=sum(len(part.values) for part in parts),
            holds_until=self._holds_until(sample._replace(values=doubt * errors), error),
            progress={"history": list(map(asdict, self.history))},
            arrays=arrays,
            rival_uses_network=(rival or field).uses_network,
            **numbers,
        )

    def _doubt(self, record: Record) -> float:
        """Return the march's error over its distance from the last, and complete its record.

        If the error has fallen by the factor g, that is g / (1 - g), as in Richardson's estimate.
        """
        before, record.rate = self.history[-1], _FIRST_RATE
        if before.distance:
            stricter = np.log(before.tolerance / self.history[-2].tolerance)
            closer = np.log(record.distance / before.distance + 1e-300)
            # A march may be better than its tolerance by chance, which says nothing of the next.
            least = _FIRST_RATE if record.distance < before.tolerance else 0.05
            record.rate = float(np.clip(closer / stricter, least, 1))
        gain = (record.tolerance / before.tolerance) ** record.rate
        record.likely = record.distance * gain
        least = 1 if record.distance > _LOST else TRUST
        return float(np.clip(_SAFETY * gain / (1 - gain), least, 3))

    def _outputs(self, field: Corrected, last: Correction | None, doubt: float) -> dict[str, Any]:
        """Return the outputs, which err by their change since the last march and by quadrature."""
        if not (expressions := outputs.numbers(field.problem)):
            return {}
        symbols = reductions_in(*expressions.values())
        readings = {symbol: outputs.reduction_value(field, symbol) for symbol in symbols}
        computed = outputs.combined(field, readings)
        values = {label: v if np.isfinite(v) else None for label, v in computed.items()}
        if not last:
            return {"outputs": values}
        by_finer_rule = {symbol: outputs.reduction_value(field, symbol, 2.0) for symbol in symbols}
        others = outputs.combined(field, by_finer_rule)
        scales, errors, missed = outputs.scales(field, readings), dict.fromkeys(values), {}
        by_rule = outputs.across_contours(field, readings)
        for label, value in values.items():
            if value is not None and (earlier := last.outputs[label]) is not None:
                error = max(2 * doubt, 1) * abs(value - earlier) + abs(value - others[label])
                # What Newton's method leaves may be the same in both marches.
                least = max(1e-14 * abs(value), 1e-3 * self.goal.tolerance * scales[label])
                errors[label] = error = error + least + by_rule[label]
                # No stricter march lowers the error that a rule makes across a contour.
                if error > self.goal.tolerance * scales[label] + 3 * by_rule[label]:
                    missed[label] = error / scales[label]
        return {"outputs": values, "output_errors": errors, "missed": missed}

    def _holds_until(self, errors: Sample, whole: Moments) -> float | None:
        """Return the time up to which the error is below the tolerance, unless it always is."""
        span, tolerance = self.subject.system.span, self.goal.tolerance
        if whole.worst < tolerance or not span:
            return None
        shares = (errors.points[:, -1] - span[0]) / (span[1] - span[0])
        periods = (shares * _PERIODS).astype(int).clip(0, _PERIODS - 1)
        excess = (errors.values**2 / whole.variation).max(axis=1) - tolerance**2
        is_good = np.bincount(periods, errors.weights * excess, _PERIODS) <= 0
        share = np.logical_and.accumulate(is_good).mean()
        return float(span[0] + share * (span[1] - span[0])) if 0 < share < 1 else None


def ratio_for(doubt: float) -> float:
    """Return the ratio of two marches' tolerances at which `_doubt` would be this small."""
    return (doubt / (_SAFETY + doubt)) ** (1 / _FIRST_RATE)


def sampled(parts: list[Piecewise], d: int) -> Sample:
    """Return a sample of the field. Half is spread by volume, and half evenly over cells and steps.

    Cells and steps are small where the solution is hard, which is where two marches differ.
    """
    rng, samples = np.random.default_rng(0), []
    count = sum(len(part.values) * len(part.cells) for part in parts)
    span, total = sum(np.ptp(part.levels) for part in parts), min(_SAMPLES, 2000 + 10 * count)
    for part in parts:
        volumes, lengths = part.geometry.mesh.volumes, np.diff(part.levels)
        measures = np.outer(np.abs(lengths), volumes).ravel()
        chances = total / 2 * (1 / count + measures / (span * volumes.sum()))
        copies = np.diff(np.floor(np.cumsum(chances) + rng.random()), prepend=0).astype(int)
        chosen = np.arange(len(measures)).repeat(copies)
        steps, cells = np.divmod(chosen, len(volumes))
        corners = np.broadcast_to(reference_corners(d), (len(cells), d + 1, d))
        reference = points_in(corners, rng.random((len(cells), d)))
        times = part.levels[steps] + rng.random(len(cells)) * lengths[steps]
        points = np.column_stack([part.geometry.points(cells, reference[:, None])[:, 0], times])
        material = 0 * cells if part.material is None else part.material[cells]
        values = part.within(cells, reference, times, [()])[()]
        samples.append((points, (measures / chances)[chosen], material, values))
    work.spend(2e-3 * len(parts) * (1 + d) + 2e-6 * total * (1 + d))
    points, weights, material, values = map(np.concatenate, zip(*samples, strict=True))
    return Sample(points, weights, None if parts[0].material is None else material, values)
