from pathlib import Path

import numpy as np
import pytest

from rpinn.base.settings import resolve_settings
from rpinn.network.engine import Engine
from rpinn.network.initial import first_model
from rpinn.network.model import Model, Scaling, count_weights, layer_sizes
from rpinn.solver.run import Run
from rpinn.solver.work import Work


@pytest.fixture(scope="session")
def random_model():
    """A model in which no weight, bias or scale has a special value."""

    def random_model(problem, depth, width, activation="tanh", seed=0):
        rng, domain = np.random.default_rng(seed), problem.domain
        unknowns, learned = len(problem.unknowns), len(problem.learned)
        scaling = Scaling(
            centre=domain.bounds.mean(axis=1),
            half_width=domain.extent * rng.uniform(0.4, 0.6, domain.dimension),
            offset=rng.uniform(-1, 1, unknowns),
            size=rng.uniform(0.5, 2, unknowns),
            guess=np.array([parameter.value for parameter in problem.learned]),
            step=rng.uniform(0.05, 0.1, learned),
            residual=rng.uniform(0.5, 2, sum(len(term.residuals) for term in problem.terms)),
        )
        sizes = layer_sizes(problem.statement, depth, width)
        theta = rng.uniform(-1, 1, count_weights(sizes) + learned) * min(1, 2 / np.sqrt(width))
        return Model(problem.statement, sizes, activation, scaling, theta)

    return random_model


@pytest.fixture(scope="session")
def engine_of():
    def engine_of(model, name, device="cpu"):
        given = {"training.engine": name, "training.device": device}
        return Engine(model, resolve_settings((given, None, ())))

    return engine_of


@pytest.fixture(scope="session")
def outputs(engine_of):
    """All that an engine computes for one term, at points and factors that the seed fixes."""

    def outputs(model, name, number, count, seed=0):
        engine, rng = engine_of(model, name), np.random.default_rng(seed)
        problem, term, theta = model.problem, model.problem.terms[number], model.theta
        unit, normals = rng.random((count, problem.domain.dimension)), None
        if term.region:
            points, normals = term.region.points(unit)
        else:
            points = problem.domain.points(unit) if term.points is None else term.points
        factor = rng.uniform(0.5, 2, len(points))
        known = problem.known_values(points, normals, term.measured)
        batch = engine.batch(number, points, known, factor)
        cotangent, jacobian = rng.normal(size=batch.shape), np.empty((*batch.shape, len(theta)))
        batch.jacobian(theta, 0, jacobian[:32])
        if len(points) > 32:
            batch.jacobian(theta, 32, jacobian[32:])
        again, gradient = batch.pullback(theta, None)
        return {
            "points": points,
            "factor": factor,
            "cotangent": cotangent,
            "residuals": batch.residuals(theta),
            "residuals with the gradient": again,
            "gradient": gradient,
            "pullback": batch.pullback(theta, cotangent)[1],
            "jacobian": jacobian,
        }

    return outputs


@pytest.fixture
def first(read):
    """The first model of a problem's text."""

    def first(text, depth=2, width=4, **files):
        problem = read(text, **files).problem
        return first_model(problem, depth, width, resolve_settings(), np.random.default_rng(0))

    return first


@pytest.fixture
def trained(read):
    """A small, short solve of a problem's text, and its RMS errors over the truth's deviation."""

    def trained(text, steps=25, points=300, depth=2, width=8):
        file = read(text)
        problem, rng = file.problem, np.random.default_rng(1)
        given = {"network.depth": depth, "network.width": width, "training.pretrain_steps": steps}
        given |= {
            "points.background": points,
            "points.adaptive": points // 4,
            "points.pool": points,
        }
        given |= {"points.conditions": points // 3, "training.redraw_every": 5, "tolerance": None}
        settings = resolve_settings((given, file.document, ()))
        run = Run("test", Path(), "rad", 0, settings, Path())
        model = Work(problem.statement, run).pretrain()[0]
        fresh = problem.points(rng.random((1000, len(problem.statement.columns))))[0]
        truth = file.reference.values(fresh, {})
        return np.sqrt(np.mean((model(fresh) - truth) ** 2, axis=0)) / truth.std(axis=0)

    return trained


@pytest.fixture(autouse=True)
def any_residuals(monkeypatch):
    """An engine computes the residuals of a problem whether or not that has one solution."""
    monkeypatch.setattr("rpinn.problem.checks.statement.well_posed", lambda problem: problem)
