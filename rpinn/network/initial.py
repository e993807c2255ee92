"""The first model of a solve: inputs, scales and weights that suit the problem."""

from collections.abc import Callable

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.settings import Settings
from rpinn.network.batch import scaled_residuals
from rpinn.network.model import Model, layer_sizes, new_model
from rpinn.network.scaling import automatic_scaling, unit_scaling
from rpinn.problem.definition import Problem
from rpinn.problem.evaluate import evaluate

_POOL = 50_000
_RIVALS = 8  # a neuron is as steep as the nearest of this many other draws is close
_SLOPE = 1.3  # where the forcing is even
_QUIET = 0.01
_HUGE = 1e100


def first_model(
    problem: Problem, depth: int, width: int, settings: Settings, rng: np.random.Generator
) -> Model:
    """Without `training.scaling` it is the plain network of the paper."""
    training = settings.training
    scaling = (automatic_scaling if training.scaling else unit_scaling)(problem)
    sizes = layer_sizes(problem.statement, depth, width)
    model = new_model(problem.statement, sizes, settings.network.activation, scaling, rng)
    model = model.changed(problem)
    if not training.scaling:
        return model
    return aimed(model, lambda points: _forcing(model, points, training.continuation), rng)


def _forcing(model: Model, points: Floats, continued: bool) -> Floats:
    """The magnitude of the equations' scaled residuals for a network that gives zero."""
    problem, residuals = model.problem, scaled_residuals(model, 0)
    starts = {p.name: p.start for p in problem.parameters if continued and p.start is not None}
    values = problem.known_values(points, parameters=starts)
    values |= dict.fromkeys(problem.variables.jets(*residuals), 0.0)
    values |= {parameter.symbol: 0.0 for parameter in problem.learned}
    found = np.nan_to_num(evaluate(residuals, values), nan=_HUGE).clip(-_HUGE, _HUGE)
    return np.linalg.norm(found, axis=0)


def aimed(model: Model, forcing_at: Callable[[Floats], Floats], rng: np.random.Generator) -> Model:
    """Turn the first layer's neurons to where the equations are forced, and start near a constant.

    From Glorot weights, training can settle on one of two narrow sources and never find the other.
    """
    domain, theta = model.statement.domain, model.theta.copy()
    layers = model.layers(theta)
    weights, biases = layers[0]
    pool = domain.points(rng.random((_POOL, domain.dimension)))
    forcing = forcing_at(pool)
    chance = forcing / forcing.sum() if forcing.any() else None
    features = model.inputs(pool, [()])[0]
    centres, reach = _centres(features, chance, len(biases), rng)
    usual = np.median(_centres(features, None, 64, rng)[1])
    # High derivatives of steep neurons swamp the loss.
    slope = _SLOPE / max(1, model.problem.order - 1)
    weights *= slope * usual / reach / np.linalg.norm(weights, axis=0)
    biases[:] = -np.sum(centres.T * weights, axis=0)
    layers[-1][0][:] *= _QUIET
    return model.with_theta(theta)


def _centres(
    features: Floats, chance: Floats | None, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draws from the features, and how far each typically is from the nearest of its rivals."""
    centres = features[rng.choice(_POOL, count, p=chance)]
    rivals = features[rng.choice(_POOL, (count, 15, _RIVALS), p=chance)]
    distances = np.linalg.norm(rivals - centres[:, None, None], axis=3)
    return centres, np.maximum(np.median(distances.min(axis=2), axis=1), 1e-3)
