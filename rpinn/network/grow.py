"""A wider network that computes the same function."""

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.network.initial import first_neurons
from rpinn.network.model import Model, count_weights
from rpinn.network.waves import separate_directions


def padded(model: Model, width: int) -> Model:
    """Return the same function, with hidden layers filled up by neurons with zero weights."""
    sizes = (model.sizes[0], *[width] * (len(model.sizes) - 2), model.sizes[-1])
    learned = model.theta[count_weights(model.sizes) :]
    wide = model.changed(sizes=sizes, theta=np.append(np.zeros(count_weights(sizes)), learned))
    for (old, old_bias), (weights, bias) in zip(
        model.layers(model.theta), wide.layers(wide.theta), strict=True
    ):
        weights[: len(old), : len(old_bias)], bias[: len(old_bias)] = old, old_bias
    return wide


def widened(
    model: Model, width: int, pool: Floats, chance: Floats, rng: np.random.Generator
) -> Model:
    """Return the same function: new neurons have weights into them, but none on to an old one.

    Those of the first layer are aimed at draws from the pool of points, in proportion to `chance`.
    """
    wide, kept = padded(model, width), model.sizes[1]
    (weights, bias), *hidden, _ = wide.layers(wide.theta)
    weights[:, kept:], bias[kept:] = first_neurons(model, pool, chance, width - kept, rng)
    for weights, _ in hidden:
        weights[:, kept:] = rng.normal(0, width**-0.5, (width, width - kept))
    separate_directions(wide, wide.theta, kept)
    return wide
