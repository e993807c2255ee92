"""Shocks without viscosity, as the limit of a viscosity that is halved again and again.

A shock has no strong solution, and the residual alone gives it a wrong speed.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rpinn.assess.assessment import Assessment
from rpinn.assess.moments import Moments
from rpinn.base.arrays import Floats
from rpinn.base.threads import Map
from rpinn.mesh.simplex import Mesh
from rpinn.network.initial import first_model
from rpinn.network.model import Model
from rpinn.problem.definition import Problem
from rpinn.problem.viscous import can_shock, slopes, with_viscosity
from rpinn.solver import sizes
from rpinn.solver.effort import LEVELLED, Pursuit
from rpinn.solver.kept import keep, kept_model
from rpinn.solver.run import Run
from rpinn.solver.trainer import Trainer
from rpinn.train.state import TrainingState

_STEEP = 15.0  # a slope, over an unknown's range and the domain's width, that shows a shock
_FIRST, _LEVELS = 1e-2, 8  # the first viscosity, over speed times width; and how many there are
_DEEPER = 2
_PROBES = 20_000


def has_shock(model: Model) -> bool:
    problem, domain = model.problem, model.problem.domain
    if not can_shock(problem):
        return False
    found = model.derivatives(_probes(problem), [(axis,) for axis in problem.variables.space])
    spread = np.ptp(found.pop(()), axis=0)
    return any((np.abs(s) * domain.extent[a] > _STEEP * spread).any() for (a,), s in found.items())


def vanishing_viscosity(
    model: Model,
    state: TrainingState,
    run: Run,
    mesh: Mesh | None,
    spread: Map,
    between: Callable[[], None],
) -> tuple[Model, Assessment]:
    """Each level gets more of the budget than the last. `state.effort` has the `level` reached."""
    problem, effort, budget = model.problem, state.effort, run.settings.budget or np.inf
    if "level" not in effort:
        viscosity = _FIRST * _speed(model) * float(problem.domain.extent[:-1].max())
        depth, width = sizes.first_size(problem, run.settings)
        depth += _DEEPER * ("network.depth" in run.settings.automatic)
        rng = np.random.default_rng([run.seed, state.iteration, 0, 1])
        model = first_model(with_viscosity(problem, viscosity), depth, width, run.settings, rng)
        keep(state, "base", model)
        keep(state, "anchor", None)
        state.kept.pop("eta", None)
        state.theta, state.memory = model.theta, {}
        effort.update(level=0, began=state.work, viscosity=viscosity, crowd=sizes.CROWD, fresh=[])
    while True:
        level, viscosity = effort["level"], effort["viscosity"] / 2 ** effort["level"]
        viscous = model.changed(with_viscosity(problem, viscosity))
        trainer = Trainer(viscous, state, mesh, run.method, run.settings, run.seed, spread)
        cap = effort["began"] + (budget - effort["began"]) * ((level + 1) / _LEVELS) ** 1.5
        pursuit = Pursuit(trainer, 0.0, cap, None, between)
        while pursuit.run()[0] == LEVELLED and pursuit.grow():
            between()
        reached = trainer.model.changed(problem)
        if level + 1 == _LEVELS or (level > 1 and state.work >= budget):
            coarser = kept_model(state, f"level {level % 2}")
            assert coarser is not None
            return reached, _by_extrapolation(reached, coarser.changed(problem), viscosity)
        keep(state, f"level {level % 2}", reached)
        effort.update(level=level + 1, fresh=[])


def _by_extrapolation(model: Model, coarser: Model, viscosity: float) -> Assessment:
    """The error goes as the viscosity's root, so it is about the change since four times that."""
    points = _probes(model.problem)
    values, weights = model(points).T, np.ones(len(points))
    change = coarser(points).T - values
    moments = Moments.of(change, values + change, weights, model.scaling.size)
    warning = (
        f"The solution has a shock, which equations without viscosity cannot hold. It was given a "
        f"viscosity of {viscosity:.2g}, so the shock moves at the right speed if the equations are "
        "written in the form that they conserve, but it is smeared. The estimate is of that "
        "smearing alone. To get a smaller error, put the true viscosity into the equations."
    )
    return replace(Assessment.of(moments, float(np.abs(change).max()), {}), warnings=(warning,))


def _speed(model: Model) -> float:
    """That of the fastest waves, but for a few points."""
    problem, points = model.problem, _probes(model.problem)

    def matrices(axis: int) -> Floats:
        entries = [entry for row in slopes(problem, axis) for entry in row]
        return model.evaluate(entries, points).reshape(len(points), len(problem.unknowns), -1)

    inverse = np.linalg.pinv(matrices(problem.domain.dimension - 1))
    roots = [np.linalg.eigvals(inverse @ matrices(axis)) for axis in problem.variables.space]
    return float(np.quantile(np.abs(roots).max(axis=(0, 2)), 0.95))


def _probes(problem: Problem) -> Floats:
    domain = problem.domain
    return domain.points(np.random.default_rng(0).random((_PROBES, domain.dimension)))
