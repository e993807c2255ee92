"""Burgers' equation with u(x, 0) = -sin(pi x), solved by the Cole-Hopf transform."""

import numpy as np

from rpinn.base.arrays import Floats

_BLOCK = 200_000  # integrand values held at once


def cole_hopf(x: Floats, t: Floats, viscosity: float | Floats) -> Floats:
    """Return u = -<sin(pi y)>, the mean under exp(-cos(pi y)/(2 pi nu) - (x - y)^2/(4 nu t)).

    The trapezoidal rule converges geometrically. Its step is two thirds of the narrowest peak that
    the weight can have, and it reaches past |x - y| = t, as far as a characteristic goes.
    """
    u, nu = -np.sin(np.pi * x), np.broadcast_to(viscosity, x.shape)
    later = np.flatnonzero(t > 0)
    later = later[np.argsort(t[later], kind="stable")]
    reach = t[later] + 15 * np.sqrt(nu[later] * t[later])
    width = np.minimum(np.sqrt(2 * nu[later] * t[later] / (1 + np.pi * t[later])), 0.1)
    nodes = np.ceil(1.5 * reach / width).astype(int)
    for block in np.array_split(np.arange(len(later)), 1 + 2 * nodes.sum() // _BLOCK):
        if len(block):
            rows = later[block]
            shift = reach[block, None] * np.linspace(-1, 1, 2 * nodes[block].max() + 1)
            angle = np.pi * (x[rows, None] - shift)
            exponent = -np.cos(angle) / (2 * np.pi * nu[rows, None])
            exponent -= shift**2 / (4 * nu[rows, None] * t[rows, None])
            weight = np.exp(exponent - exponent.max(axis=1, keepdims=True))
            u[rows] = -(np.sin(angle) * weight).sum(axis=1) / weight.sum(axis=1)
    return u
