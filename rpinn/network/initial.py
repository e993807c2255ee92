"""First weights that suit the problem."""

from collections.abc import Callable

import numpy as np

from rpinn.arrays import Floats
from rpinn.network.model import Model

_POOL = 50_000
_RIVALS = 8  # a neuron is as steep as the nearest of this many other draws is close
_SLOPE = 0.5
_QUIET = 0.01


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
    centres = features[rng.choice(_POOL, len(biases), p=chance)]
    rivals = features[rng.choice(_POOL, (len(biases), 15, _RIVALS), p=chance)]
    distances = np.linalg.norm(rivals - centres[:, None, None], axis=3)
    reach = np.maximum(np.median(distances.min(axis=2), axis=1), 1e-3)
    weights *= _SLOPE / reach / np.linalg.norm(weights, axis=0)
    biases[:] = -np.sum(centres.T * weights, axis=0)
    layers[-1][0][:] *= _QUIET
    return model.with_theta(theta)
