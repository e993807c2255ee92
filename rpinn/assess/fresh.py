"""Checks on points that training never saw. They serve for every problem."""

from dataclasses import dataclass

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.network.model import Model
from rpinn.problem.definition import Term
from rpinn.problem.evaluate import evaluate
from rpinn.problem.variables import Jet
from rpinn.sample.points import PointSet

_INSIDE, _ON_A_CONDITION = 20_000, 2000
# One fresh point in a tiny region, which training has weighed by its true volume, proves nothing.
_OUTLIERS = 2
_FAR_ABOVE = 5.0
_HARMLESS = 1e-4  # a scaled residual
_FLAT = 0.05  # of an unknown's scale, or of its variation at the start
_TALL = 0.5  # of an unknown's scale: a peak or layer, too narrow to show in the deviation
_UNEXPLAINED = 0.1  # of the variation at the start


@dataclass(frozen=True, eq=False)
class _Fresh:
    """A term's random points, with its residuals there (n, residuals) and their scales."""

    term: Term
    points: Floats
    normals: Floats | None
    residuals: Floats
    scales: Floats


def fresh_warnings(model: Model, training: PointSet) -> tuple[str, ...]:
    samples = _draw(model)
    if not all(np.isfinite(sample.residuals).all() for sample in samples):
        return ("The residual is not finite at some fresh points, so the solution is not valid.",)
    found = [
        _overfitted(model, sample, training[training.term == number])
        for number, sample in enumerate(samples)
    ]
    values = model(samples[0].points)
    found.append(_constant(model, samples, values) or _faded(model, samples[0], values))
    return tuple(filter(None, found))


def _draw(model: Model) -> list[_Fresh]:
    problem, rng, samples, first = model.problem, np.random.default_rng(0), [], 0
    for term in (problem.equations, *problem.conditions):
        unit = rng.random((_ON_A_CONDITION if term.region else _INSIDE, problem.domain.dimension))
        points, normals = (
            term.region.points(unit) if term.region else (problem.domain.points(unit), None)
        )
        scales = model.scaling.residual[first : (first := first + len(term.residuals))]
        residuals = model.evaluate(term.residuals, points, normals)
        samples.append(_Fresh(term, points, normals, residuals, scales))
    return samples


def _overfitted(model: Model, fresh: _Fresh, seen: PointSet) -> str | None:
    """The mean on the training points is weighted as in the loss, so both are means by volume."""
    if not len(seen.points):
        return None
    residuals = model.evaluate(fresh.term.residuals, seen.points, seen.normals)
    trained = np.sqrt(
        np.average(((residuals / fresh.scales) ** 2).sum(axis=1), weights=seen.weight)
    )
    squares = np.sort(((fresh.residuals / fresh.scales) ** 2).sum(axis=1))
    unseen = np.sqrt(squares[:-_OUTLIERS].mean())
    if unseen <= max(_FAR_ABOVE * trained, _HARMLESS):
        return None
    what, remedy = "the equations", "points.background, or use an adaptive method"
    if fresh.term.region:
        what, remedy = f"the condition on '{fresh.term.place}'", "points.conditions"
    return (
        f"The residual of {what} is {unseen:.1e} on fresh points but {trained:.1e} on the training "
        f"points, so the network may be wrong between them. Raise {remedy}."
    )


def _constant(model: Model, samples: list[_Fresh], values: Floats) -> str | None:
    """The network is nearly flat, and its residuals are hardly below those of its own mean."""
    scaled = values / model.scaling.size
    if (scaled.std(axis=0) > _FLAT).any() or (np.ptp(scaled, axis=0) > _TALL).any():
        return None
    problem, mean, own, flat = model.problem, values.mean(axis=0), 0.0, 0.0
    for sample in samples:
        known = problem.known_values(sample.points, sample.normals, parameters=model.parameters())
        for symbol, jet in problem.variables.jets(*sample.term.residuals).items():
            known[symbol] = np.float64(0 if jet.axes else mean[jet.unknown])
        constant = np.column_stack(evaluate(sample.term.residuals, known))
        own += np.mean((sample.residuals / sample.scales) ** 2)
        flat += np.mean((constant / sample.scales) ** 2)
    for term in problem.terms[len(samples) :]:
        assert term.points is not None and term.measured is not None
        j = problem.unknowns.index(term.place)
        own += np.mean((model(term.points)[:, j] - term.measured) ** 2) / model.scaling.size[j] ** 2
        flat += np.mean((mean[j] - term.measured) ** 2) / model.scaling.size[j] ** 2
    if not own >= flat / 4:
        return None
    level = ", ".join(f"{name} = {c:.3g}" for name, c in zip(problem.unknowns, mean, strict=True))
    return (
        f"The solution has collapsed to a trivial one: it fits the problem no better than {level}. "
        "If a constant solves the problem, add a condition that rules it out. "
        "Otherwise train longer, or on more points."
    )


def _faded(model: Model, fresh: _Fresh, values: Floats) -> str | None:
    """An unknown loses its variation in time, and the residual could account for the loss.

    A residual r in an equation m d^k u/dt^k + ... = r moves u by about mean |r/m| T^k / k.
    A true decay, such as that of heat, leaves no such residual.
    """
    problem = model.problem
    domain, variables = problem.domain, problem.variables
    if not (domain.has_time and domain.space_dimension):
        return None
    time = domain.dimension - 1
    begun = fresh.points[:_ON_A_CONDITION].copy()
    begun[:, time] = domain.lower[time]
    late = domain.to_unit(fresh.points)[:, time] > 0.9
    initial = model(begun).std(axis=0)
    for j in np.flatnonzero(values[late].std(axis=0) < _FLAT * initial):
        for row, residual in enumerate(fresh.term.residuals):
            jets = variables.jets(residual).values()
            orders = [len(axes) for unknown, axes in jets if unknown == j and set(axes) == {time}]
            if not orders:
                continue
            k = max(orders)
            slope = residual.diff(variables.symbol(Jet(int(j), (time,) * k)))
            mass = np.abs(model.evaluate([slope], begun)).mean()
            moved = np.abs(fresh.residuals[:, row]).mean() / mass * domain.extent[time] ** k / k
            if moved > _UNEXPLAINED * initial[j]:
                return (
                    f"The solution may have collapsed to a trivial one: {problem.unknowns[j]} "
                    "fades to a constant, and the residual is large enough to be the cause. "
                    "Train longer, solve over a shorter time, or give a parameter `continue_from`."
                )
    return None
