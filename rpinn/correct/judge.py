"""The errors of a steady solve, its eigenvalues and its outputs, from the levels so far.

Two degrees differ by more than the richer one's error where the solution is smooth, and by less at
a singularity. How far the solution moves from one level to the next tells by how much.
"""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from rpinn.base import work
from rpinn.base.files import nested
from rpinn.correct import outputs
from rpinn.correct.correction import Correction, Goal
from rpinn.correct.failure import Failure
from rpinn.correct.level import Level
from rpinn.problem.outputs.reductions import Reduced, reductions_in

_SAFETY = 1.5  # on the error that the rate of convergence implies
MOST_DOUBT = 20.0  # the error over the two degrees' difference, where that does not fall
_AT_JUMPS = (
    "The velocity jumps at a corner, where the pressure grows without bound, so the stated error"
    " of the pressure leaves out the immediate neighbourhood of that corner."
)
_AT_POLES = (
    "The solution grows without bound at a point source on the axis, so the stated error leaves out"
    " the immediate neighbourhood of that point."
)


@dataclass
class Record:
    """What is kept of one level: the two degrees' relative `difference`, and the `work` it took.

    moved: its distance from the level before. doubt: its error over the difference.
    numbers: for each eigenvalue and output, its value and the two degrees' difference in it.
    """

    difference: float
    moved: float = 0.0
    doubt: float = 1.0
    work: float = 0.0
    numbers: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def error(self) -> float:
        return self.doubt * self.difference


@dataclass
class Judge:
    """Turns each level into a `Correction`, in the light of the levels before it.

    trails: for each reduction at a point, its cell's width and its value on each level.
    """

    goal: Goal
    history: list[Record] = field(default_factory=list)
    trails: dict[str, list[tuple[float, float]]] = field(default_factory=dict)

    @classmethod
    def restored(cls, goal: Goal, progress: dict[str, Any]) -> "Judge":
        return cls(goal, [Record(**kept) for kept in progress["history"]], dict(progress["trails"]))

    def result(self, level: Level, last: Level | None, begun: float) -> Correction:
        """Return the richer solve with its errors. `begun` is the work spent before the level."""
        rich, discrete, record = level.rich, level.discrete, Record(level.moments.worst)
        if last and last.discrete.subject is discrete.subject:
            record.moved = level.distance(last.rich)
            record.doubt = _doubt(record.moved, self.history[-1].difference, record.difference)
        self.history.append(record)
        numbers, relative = self._parameters(level)
        if self.goal.is_checked and not discrete.subject.member:
            numbers |= self._outputs(level, relative)
        arrays = nested("field", rich.spliced().arrays)
        arrays |= nested("rival", level.rival.spliced().arrays)
        for mode in range(1, len(rich.states)):
            arrays |= nested(f"mode{mode}", rich.spliced(mode).arrays)
        record.work = work.spent() - begun
        network, network_linf = rich.network
        trails = {name: list(trail) for name, trail in self.trails.items()}
        return Correction.of(
            level.moments.with_error(record.doubt**2 * level.moments.error),
            replace(network, unsure=min(record.error / (network.worst or 1), 0.5)),
            linf=record.doubt * float(np.abs(level.differences).max()),
            network_linf=network_linf,
            uses_network=discrete.subject.uses_network,
            rival_uses_network=discrete.subject.uses_network,
            cells=len(discrete.tiling),
            degree=discrete.degree,
            missed={k: e for k, e in relative.items() if not e <= self.goal.for_outputs},
            progress={"history": list(map(asdict, self.history)), "trails": trails},
            notes=(_AT_JUMPS,) * bool(len(level.jumps)) + (_AT_POLES,) * bool(len(level.poles)),
            arrays=arrays,
            **numbers,
        )

    def _error(self, name: str, value: float, poorer: float) -> float:
        """Return a number's error. Two degrees may agree by chance, but hardly two levels too."""
        record, before = self.history[-1], self.history[-2:][0]  # the same on the first level
        earlier, earlier_gap = before.numbers.get(name, (value, 0.0))
        gap, moved = abs(value - poorer), abs(value - earlier)
        record.numbers[name] = value, gap
        doubt = _doubt(moved, earlier_gap, gap) if earlier_gap > 2 * gap else max(record.doubt, 2)
        gain = min(record.difference / (before.difference or 1), 0.3)
        return float(max(doubt * gap, gain * moved, 1e-14 * abs(value)))

    def _parameters(self, level: Level) -> tuple[dict[str, Any], dict[str, float]]:
        """Return what a `Correction` holds of the learned parameters, and their relative errors."""
        rich, poor = level.rich, level.poor
        facts: dict[str, Any] = {"parameters": rich.parameters}
        if rich.eigenvalues is None or poor.eigenvalues is None:
            errors = {k: self._error(k, v, poor.parameters[k]) for k, v in rich.parameters.items()}
            size = max(map(abs, rich.parameters.values()), default=0) or 1
            return facts | {"parameter_errors": errors}, {k: e / size for k, e in errors.items()}
        if rich.imaginary > max(1e-6, 10 * abs(rich.imaginary - poor.imaginary)):
            raise Failure("the eigenvalues are not real")  # both degrees agree on that
        (name,), values = rich.parameters, rich.eigenvalues.tolist()
        pairs = enumerate(zip(values, poor.eigenvalues.tolist(), strict=True))
        by_mode = [self._error(f"{name} {k}", *pair) for k, pair in pairs]
        facts["parameter_errors"] = {name: by_mode[0]}
        if level.discrete.subject.problem.modes:
            facts |= {"modes": {name: values}, "mode_errors": {name: by_mode}}
        # An eigenvalue that is zero but for rounding is judged by the others.
        sizes = np.maximum(np.abs(values), 1e-3 * np.abs(values).max() or 1)
        return facts, {name: float(np.max(by_mode / sizes))}

    def _outputs(self, level: Level, relative: dict[str, float]) -> dict[str, Any]:
        """Return what a `Correction` holds of the outputs, and add their errors to `relative`."""
        if not (expressions := outputs.numbers(level.discrete.subject.problem)):
            return {}
        field, solves = level.rich.field(), (level.rich, level.rival)
        readings = [{symbol: r.value for symbol, r in solve.readings.items()} for solve in solves]
        richer, poorer = map(outputs.combined, (field, level.rival.field()), readings)
        scales, places = outputs.scales(field, readings[0]), self._unbounded(level)
        by_rule = outputs.across_contours(field, readings[0])
        values, errors, unbounded = dict.fromkeys(expressions), dict.fromkeys(expressions), {}
        for label, expression in expressions.items():
            if poles := [places[s] for s in reductions_in(expression) if s in places]:
                unbounded[label] = poles[0]
            elif np.isfinite([richer[label], poorer[label]]).all():
                error = self._error(label, richer[label], poorer[label])
                values[label], errors[label] = richer[label], error + by_rule[label]
                relative[label] = error / scales[label]
        return {"outputs": values, "output_errors": errors, "unbounded": unbounded}

    def _unbounded(self, level: Level) -> dict[Reduced, str]:
        """Return the place of each value and extreme that has no limit."""
        discrete, domain, places = level.discrete, level.discrete.subject.problem.domain, {}
        for symbol, (value, cell, reference) in level.rich.readings.items():
            if cell is None or reference is None:
                continue
            trail = self.trails.setdefault(symbol.name, [])
            if not _grows_without_bound(trail):
                trail.append((float(discrete.tiling.widths[cell]), value))
            if _grows_without_bound(trail):
                point = discrete.geometry.points(np.array([cell]), reference[None, None])[0, 0]
                extent = domain.extent[: len(point)]
                point = (point / extent).round(5) * extent + 0  # which turns -0 into 0
                named = zip(domain.coordinates, point, strict=False)
                places[symbol] = ", ".join(f"{name} = {x:.4g}" for name, x in named)
        return places


def _doubt(moved: float, before: float, now: float) -> float:
    """Return the error over the two degrees' difference, which fell from `before` to `now`.

    If the error is a constant times that difference, the constant is moved / (before - now).
    """
    gained = max(before - now, max(before, now) / MOST_DOUBT, 1e-300)
    return float(np.clip(_SAFETY * moved / gained, 1, MOST_DOUBT))


def _grows_without_bound(trail: list[tuple[float, float]]) -> bool:
    """Tell whether a value grows at least as log(1 / width) of its cell, down to a tiny one."""
    kept = trail[-1:]
    for width, value in reversed(trail):
        if width > 3.9 * kept[-1][0]:
            kept.append((width, value))
    if len(kept) < 3 or kept[0][0] > 1e-4:
        return False
    widths, values = np.transpose(kept[:3])
    last, before = np.diff(values) / np.diff(np.log(widths))
    return bool(before and last / before > 0.85 and abs(last) > 1e-4 * abs(values[0]))
