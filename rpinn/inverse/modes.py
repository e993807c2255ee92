"""The start of an eigenvalue problem: the mode whose eigenvalue is nearest to the guess.

From random weights, training would fall to whichever mode is easiest. A network's derivatives by
its weights span a linear space, and in that space the modes are those of two matrices.
A network that will be corrected needs no such start, since the elements find the modes.
"""

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rpinn.base.arrays import Floats
from rpinn.network.initial import first_model
from rpinn.network.model import Model, count_weights
from rpinn.problem.definition import Problem
from rpinn.problem.language.variables import real
from rpinn.sample.points import PointSet
from rpinn.train.cost import step_work
from rpinn.train.gauss_newton import gauss_newton
from rpinn.train.loss import Loss
from rpinn.train.objective import Objective, squared
from rpinn.train.state import TrainingState

# By the number of coordinates: the width of the network that spans the space, and its points.
_SPACES = {1: (16, 800), 2: (22, 2000), 3: (28, 3500)}
_STEEPNESS = (1.0, 2.0, 4.0, 8.0)  # of the first layer, tried in turn
_RANK_TOLERANCE = 1e-11
_NEAR = 24  # the dimension of the subspace near the guess
_RESOLVED, _DOUBTFUL = 0.03, 0.5  # a mode's residual, over the spacing of the eigenvalues near it
_FIT_STEPS, _FITTED = 100, 1e-6
_FACTORISING = 2.5e-10  # CPU seconds for each row and pair of columns


class _Mode(NamedTuple):
    """shift: of the eigenvalue's entry of theta. values: (n, unknowns) scaled, at the points."""

    doubt: float
    shift: float
    steepness: float
    inside: PointSet
    values: Floats


def is_eigenproblem(problem: Problem) -> bool:
    """Tell whether only a constraint keeps zero from being the answer, whatever the parameter."""
    return bool(problem.learned and problem.constraints) and problem.is_homogeneous


def start_at_mode(loss: Loss, state: TrainingState) -> None:
    """Fit the network to that mode, and give it the amplitude that meets the constraints."""
    model, modes = loss.model, []
    for steepness in _STEEPNESS:
        if (mode := _nearest_mode(loss, steepness, state)) is None:
            return
        modes.append(mode)
        if mode.doubt < _RESOLVED or mode.doubt > 2 * modes[0].doubt < _DOUBTFUL:
            break
    doubt, shift, steepness, inside, values = min(modes, key=lambda mode: mode.doubt)
    state.fit.is_mode_in_doubt = doubt > _DOUBTFUL
    targets = values / values.flat[np.abs(values).argmax()]
    fit = _misfit(loss, inside.points, targets, np.sqrt(inside.weight / len(values)))
    theta = _times(model, state.theta, 0, steepness)
    work = step_work(model, loss.settings, int(fit.ends[-1]), len(theta))
    for step in islice(gauss_newton(fit, theta, {}, loss.settings.training), _FIT_STEPS):
        theta, state.work = step[0], state.work + work / 2
        if step[1] < _FITTED:
            break
    theta[count_weights(model.sizes)] += shift
    # Of the multiples of the network, a positive one wins if both signs meet the constraints.
    batches = loss.objective(replace(state, theta=theta)).batches
    rows = Objective(batches[len(model.problem.terms) :])
    factors = np.outer([1, -1], np.geomspace(1e-2, 1e2, 120)).ravel()
    multiples = (_times(model, theta, -1, factor) for factor in factors)
    state.theta = min(multiples, key=lambda each: squared(rows.residuals(each)))


def _times(model: Model, theta: Floats, layer: int, factor: float) -> Floats:
    """Return theta with one layer's weights and biases multiplied."""
    for array in model.layers(theta := theta.copy())[layer]:
        array *= factor
    return theta


def _nearest_mode(loss: Loss, steepness: float, state: TrainingState) -> _Mode | None:
    """Solve (A + shift B) x = 0, where A is the Jacobian and B its slope in the parameter."""
    problem, settings = loss.model.problem, loss.settings
    width, count = _SPACES[min(problem.domain.dimension, max(_SPACES))]
    counts = {"background": count, "conditions": None}
    settings = settings.model_copy(update={"points": settings.points.model_copy(update=counts)})
    model = first_model(problem, 2, width, settings, np.random.default_rng([loss.seed, 0, 0, 2]))
    theta, weights = _times(model, model.theta, 0, steepness), count_weights(model.sizes)
    loss = replace(loss, model=model.with_theta(theta), settings=settings)

    def jacobian(objective: Objective, nudge: float = 0.0) -> Floats:
        blocks = objective.jacobian_blocks(theta + nudge * (np.arange(len(theta)) == weights))
        return np.vstack([block[:, :weights].copy() for block in blocks])

    points = loss.sampler(theta, 0).first()
    terms = Objective(loss.objective(TrainingState(theta, points)).batches[: len(problem.terms)])
    b = (jacobian(terms, 1e-4) - (a := jacobian(terms))) / 1e-4
    state.work += _FACTORISING * a.size * weights
    if not (np.isfinite(b).all() and b.any()):
        return None
    doubt, shift, x = _nearest_pair(a, b)
    inside = points[points.term == 0]
    zero = np.zeros((len(inside.points), len(problem.unknowns)))
    values = jacobian(_misfit(loss, inside.points, zero, zero[:, 0] + 1)) @ x
    return _Mode(doubt, shift, steepness, inside, values.reshape(zero.shape))


def _misfit(loss: Loss, points: Floats, targets: Floats, factor: Floats) -> Objective:
    """Return the rows factor (n,) times (u/size - targets), with targets (n, unknowns)."""
    names, sizes = loss.model.problem.unknowns, loss.model.scaling.size.tolist()
    known = {real(f"{u} wanted"): column for u, column in zip(names, targets.T, strict=True)}
    rows = tuple(real(u) / size - t for u, size, t in zip(names, sizes, known, strict=True))
    return Objective([loss.engine.batch(rows, points, known, factor)])


def _nearest_pair(a: Floats, b: Floats) -> tuple[float, float, Floats]:
    """Return the least shift's residual over the spacing of the shifts, that shift, and its x.

    This is Rayleigh-Ritz among the vectors with the least |A x|/|B x|. Inverse iteration by least
    squares would miss a mode whose eigenvalue is nearer to the guess than its residual is to zero.
    """
    norms = np.linalg.norm(a, axis=0) + 1e-300
    r, pivots = linalg.qr(a / norms, mode="r", pivoting=True)
    rank = int(np.sum(np.abs(r.diagonal()) > _RANK_TOLERANCE * abs(r[0, 0])))
    basis = np.zeros((len(norms), rank))  # orthonormal under A
    basis[pivots[:rank]] = linalg.solve_triangular(r[:rank, :rank], np.eye(rank))
    basis /= norms[:, None]
    image = b @ basis
    gains, vectors = np.linalg.eigh(image.T @ image)
    near = basis @ vectors[:, gains > 1e-12 * gains[-1]][:, -_NEAR:]
    shifts, mixes = np.linalg.eig(-np.linalg.lstsq(b @ near, a @ near)[0])
    shifts, modes = shifts.real, near @ mixes.real
    forced, pushed = a @ modes, b @ modes
    residuals = np.linalg.norm(forced + shifts * pushed, axis=0) / np.linalg.norm(pushed, axis=0)
    best = np.hypot(shifts, residuals).argmin()
    # The nearest few may belong to the same multiple eigenvalue.
    spacing = np.sort(np.abs(shifts - shifts[best]))[:7][-1] / 6 or abs(shifts[best])
    return float(residuals[best] / spacing), float(shifts[best]), modes[:, best]
