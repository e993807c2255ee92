"""Levenberg-Marquardt, with corrections that follow the curve of the valley."""

import os
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import lapack

from rpinn.arrays import Floats
from rpinn.settings import Training
from rpinn.train.objective import Objective, squared

_MOST_TRIES = 16
X = lambda k, d: float(os.environ.get(k, d))


def gauss_newton(
    objective: Objective, theta: Floats, memory: dict[str, Floats], settings: Training
) -> Iterator[tuple[Floats, float]]:
    r = objective.residuals(theta)
    while 0 < (loss := squared(r)) < np.inf:
        normal, pull = objective.linearise(theta)
        damping = float(memory.get("damping", np.ones(1))[0])
        damping = max(damping, X("FLOOR", 1e-17) * normal.diagonal().max())
        gradient = pull(r)
        for _ in range(_MOST_TRIES):
            found = _step(objective, theta, loss, normal, pull, gradient, damping)
            if found is not None:
                break
            damping *= X("UP", 2.5)
        else:
            return
        theta, r = found
        memory["damping"] = np.array([damping / X("DOWN", 3)])
        yield theta, squared(r)


def _step(objective, theta, loss, normal, pull, gradient, damping):
    damped = normal.copy()
    damped[np.diag_indices(len(theta))] += damping
    factor, failed = lapack.dpotrf(damped.T, lower=True, clean=False, overwrite_a=True)
    STAT["chol"] += 1
    if failed:
        return None
    solve = lambda g: -lapack.dpotrs(factor, g, lower=True)[0]
    d = first = solve(gradient)
    best = None
    ds, fs = [], []
    last = np.inf
    for k in range(int(X("CORR", 1)) + 1):
        r = objective.residuals(theta + d)
        STAT["res"] += 1
        value = squared(r)
        if value < loss and (best is None or value < best[0]):
            best = value, theta + d, r
        if k == X("CORR", 1) or not value < last * (X("GAIN", 1) if best else 1):
            break
        last = value
        f = solve(pull(r) + damping * d)
        if k == 0 and squared(f) > X("ALPHA", 0.75) ** 2 * squared(first):
            break
        ds.append(d + f)
        fs.append(f)
        d = d + f
        if X("AND", 0) and k > 0:
            F = np.array(fs)
            dF = F[1:] - F[:-1]
            D = np.diff(ds, axis=0)
            if X("AND", 0) == 2:
                W = dF @ normal + damping * dF
                gamma = np.linalg.lstsq(W @ dF.T, W @ f)[0]
            else:
                gamma = np.linalg.lstsq(dF.T, f)[0]
            d = d - gamma @ D
    return best and best[1:]


import collections

STAT = collections.Counter()
