"""The priors and the noise under which the data are likeliest, in a problem made linear.

With data y = R c + noise and a prior covariance K of c, y has the covariance S = R K R^T + noise^2,
and the evidence is -(y^T S^-1 y + log det S)/2.
"""

from dataclasses import dataclass, replace
from functools import reduce
from itertools import accumulate, pairwise

import numpy as np
from scipy import linalg, optimize, special

from rpinn.base.arrays import Floats
from rpinn.inverse.sensitivity import Response

_LEVEL = 10.0  # the standard deviation of the level, in the function's units
_NUGGET = 1e-8  # of the variance, so that no coefficient is ever bound exactly
# For the amplitude, the smoothness and a length: its usual value, the deviation of its logarithm
# where the data say nothing, and its least and greatest value.
_HYPERPRIORS = np.array([[0.5, 2.0, 1e-3, 1e4], [4.0, 1.0, 1.5, 30.0], [0.3, 1.0, 0.02, 3.0]])
_EVALUATIONS, _NUDGE = 12, 1e-5
_SIGNIFICANT = 3.0  # standard deviations by which a misfit must exceed a given noise to raise it
_REACH, _FLATTEST = 1.0, 0.25  # deviations at which other priors are tried; their least curvature
_FLOP = 3e-10  # CPU seconds for each row and pair of coefficients


@dataclass(frozen=True, eq=False)
class Prior:
    """An unknown function's coefficients as a Gaussian process about a free level.

    The covariance is amplitude^2 times a Matern correlation along each argument.

    centres: (count,) of the B-splines along each, as shares of its span.
    logs: of the amplitude, of the smoothness nu, and of the length along each argument.
    """

    centres: Floats
    logs: Floats

    @staticmethod
    def hyperprior(arguments: int) -> Floats:
        """Return the logs' means, deviations, and lower and upper bounds: (4, logs)."""
        usual, deviation, least, most = _HYPERPRIORS[[0, 1, *[2] * arguments]].T
        return np.array([np.log(usual), deviation, np.log(least), np.log(most)])

    def variation(self) -> Floats:
        """Return the covariance without that of the level."""
        amplitude, nu, *lengths = np.exp(self.logs)
        distances = self.centres - self.centres[0]
        along = [linalg.toeplitz(_matern(distances / length, nu)) for length in lengths]
        along[0] *= amplitude**2
        covariance = reduce(np.kron, along)
        covariance[np.diag_indices(len(covariance))] *= 1 + _NUGGET
        return covariance

    def covariance(self) -> Floats:
        return self.variation() + _LEVEL**2

    def rows(self) -> Floats:
        """Return R with R^T R the covariance's inverse. The level would swamp a plain Cholesky."""
        lower = linalg.cholesky(self.variation(), lower=True)
        rows = linalg.solve_triangular(lower, np.eye(len(lower)), lower=True)
        level = rows.sum(axis=1)
        kept = (1 + _LEVEL**2 * level @ level) ** -0.5
        return rows - np.outer((1 - kept) / (level @ level) * level, level @ rows)


def _matern(distances: Floats, nu: float) -> Floats:
    """Return the Matern correlation at the distances, of which the first is zero."""
    z = np.sqrt(2 * nu) * distances[1:]
    logs = (1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(z) - z
    return np.append(1.0, np.exp(logs) * special.kve(nu, z))


@dataclass(frozen=True, eq=False)
class Linear:
    """c holds the changes of the constants, and then the coefficients of each function.

    now: its present value. widths: the prior deviations of the constants.
    responses: of each measured unknown, in its own units, to a change of c.
    pins: rows whose product with [that change, 1] should be of order one.
    least: for each response, the least noise. given: whether that is the user's figure.
    """

    now: Floats
    widths: Floats
    priors: list[Prior]
    responses: list[Response]
    noise: Floats
    least: Floats
    given: Floats
    pins: Floats

    @property
    def logs(self) -> Floats:
        return np.concatenate([np.log(self.noise), *(prior.logs for prior in self.priors)])

    @property
    def hyperprior(self) -> Floats:
        """As `Prior.hyperprior`, for all the logs. That of the noise is flat."""
        noise = [[0, np.inf, np.log(least), np.log(least) + 100] for least in self.least]
        priors = (Prior.hyperprior(len(prior.logs) - 2) for prior in self.priors)
        return np.hstack([np.transpose(noise), *priors])

    @property
    def sharpness(self) -> Floats:
        """One over the deviation of each noise's logarithm, as its data give it."""
        return np.sqrt(2 * np.maximum([response.free for response in self.responses], 1))

    def with_logs(self, logs: Floats) -> "Linear":
        ends = np.cumsum([len(self.noise), *(len(prior.logs) for prior in self.priors)])
        noise, *parts, _ = np.split(logs, ends)
        priors = [replace(p, logs=new) for p, new in zip(self.priors, parts, strict=True)]
        return replace(self, noise=np.exp(noise), priors=priors)

    @property
    def blocks(self) -> list[slice]:
        """The entries of c that each function has."""
        sizes = (len(prior.centres) ** (len(prior.logs) - 2) for prior in self.priors)
        return [slice(*ends) for ends in pairwise(np.cumsum([len(self.widths), *sizes]))]

    @property
    def rows(self) -> Floats:
        """The rows of the data over their noise, and then those of the pins."""
        data = (r.rows / noise for r, noise in zip(self.responses, self.noise, strict=True))
        return np.vstack([*data, self.pins])

    @property
    def work(self) -> float:
        """The work of one evaluation of the evidence, in CPU seconds."""
        return 1e-3 + _FLOP * len(self.rows) * len(self.now) ** 2

    def posterior(self) -> tuple[Floats, Floats, float]:
        """Return the change to the likeliest c, a root of its covariance, and its gain in chi^2."""
        prior = linalg.block_diag(np.diag(1 / self.widths), *(p.rows() for p in self.priors))
        rows = np.vstack([self.rows, np.column_stack([prior, prior @ self.now])])
        upper, size = np.asarray(np.linalg.qr(rows, mode="r")), len(self.now)
        root, pull = np.linalg.inv(upper[:size, :size]), upper[:size, size]
        return -root @ pull, root, float(pull @ pull)


def likeliest(linear: Linear) -> tuple[Linear, float, int]:
    """Take a few steps toward the likeliest logs; return them, their gain and their evaluations."""
    lower, upper = linear.hyperprior[2:]
    # Many data make the evidence far more curved in the noise than in the rest.
    scales = np.append(linear.sharpness, np.full(len(lower) - len(linear.noise), 3.0))
    values = []

    def cost(scaled: Floats) -> tuple[float, Floats]:
        value, slopes = _cost(linear.with_logs(scaled / scales))
        values.append(value)
        return value, slopes / scales

    best = optimize.minimize(
        cost,
        linear.logs.clip(lower, upper) * scales,
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(lower * scales, upper * scales),
        options={"maxfun": _EVALUATIONS, "gtol": 0.05, "ftol": 0.0},
    )
    return linear.with_logs(best.x / scales), values[0] - best.fun, len(values)


def mean_square_error(linear: Linear) -> Floats:
    """Return the posterior mean of (c - now)(c - now)^T, over the priors that the data allow.

    The likeliest prior alone is too sure where the data hardly tell priors apart. The others lie
    along the axes of a Gaussian fitted at the likeliest, and weigh by how they differ from it.
    """
    logs, (lower, upper) = linear.logs, linear.hyperprior[2:]
    (least, slopes), units = _cost(linear), np.eye(len(logs))[len(linear.noise) :]
    hessian = [units @ (_cost(linear.with_logs(logs + 0.1 * e))[1] - slopes) for e in units]
    values, vectors = np.linalg.eigh((hessian + np.transpose(hessian)) / 0.2)
    steps = _REACH * (vectors / np.sqrt(np.maximum(values, _FLATTEST))).T @ units
    others = [linear.with_logs((logs + step).clip(lower, upper)) for step in (*steps, *-steps)]
    excess = np.array([_REACH**2 / 2, *(_cost(other)[0] - least for other in others)])
    weights, total = special.softmax(-excess), np.zeros((len(linear.now),) * 2)
    for weight, each in zip(weights, (linear, *others), strict=True):
        change, root, _ = each.posterior()
        total += weight * (root @ root.T + np.outer(change, change))
    return total


def _cost(linear: Linear) -> tuple[float, Floats]:
    """Return minus the log posterior of the logs, and its slopes. To raise a given noise costs."""
    (value, slopes), (mean, deviation, *_) = _surprise(linear), linear.hyperprior
    z, tolls = (linear.logs - mean) / deviation, np.zeros(len(mean))
    tolls[: len(linear.noise)] = linear.given * _SIGNIFICANT * linear.sharpness
    return value + z @ z / 2 + tolls @ linear.logs, slopes + z / deviation + tolls


def _surprise(linear: Linear) -> tuple[float, Floats]:
    """Return minus the evidence, and its slopes in the logs.

    It is that of the data given the pins. Else a constant on the boundary, being exact, would
    outweigh all signs that the function varies inside.
    """
    covariances = [prior.covariance() for prior in linear.priors]
    covariance = linalg.block_diag(np.diag(linear.widths**2), *covariances)
    value, by_covariance, by_row = _marginal(linear.rows, linear.now, covariance)
    if len(linear.pins):
        alone = _marginal(linear.pins, linear.now, covariance)
        value, by_covariance = value - alone[0], by_covariance - alone[1]
    slopes, ends = [], list(accumulate((len(r.rows) for r in linear.responses), initial=0))
    for response, noise, (a, b) in zip(linear.responses, linear.noise, pairwise(ends), strict=True):
        value += response.free * np.log(noise)
        slopes.append(by_row[a:b].sum() + response.free - (b - a))
    for prior, block in zip(linear.priors, linear.blocks, strict=True):
        here = float(np.vdot(part := by_covariance[block, block], prior.variation()))
        for nudge in _NUDGE * np.eye(len(prior.logs)):
            there = float(np.vdot(part, replace(prior, logs=prior.logs + nudge).variation()))
            slopes.append((there - here) / _NUDGE)
    return value, np.array(slopes)


def _marginal(rows: Floats, now: Floats, covariance: Floats) -> tuple[float, Floats, Floats]:
    """Return minus the evidence of rows with unit noise, and its slopes in K and in log noise."""
    r, y = rows[:, :-1], rows[:, :-1] @ now - rows[:, -1]
    s = r @ covariance @ r.T
    # The second term outweighs rounding, even for data with no noise.
    s[np.diag_indices(len(s))] += 1 + 1e-13 * np.trace(s)
    lower = linalg.cholesky(s, lower=True)
    inverse = linalg.lapack.dtrtri(lower, lower=1)[0]
    white, whitened = inverse @ y, inverse @ r
    pull, weights = white @ whitened, white @ inverse
    value = white @ white / 2 + np.log(lower.diagonal()).sum()
    by_covariance = (whitened.T @ whitened - np.outer(pull, pull)) / 2
    return value, by_covariance, np.sum(inverse**2, axis=0) - weights**2
