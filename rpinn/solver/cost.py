"""The work of training, in CPU seconds of the benchmark machine.

It is counted from operations and never timed, so a budget gives the same result on any machine.
"""

from collections.abc import Mapping

from rpinn.base.settings import Settings
from rpinn.network.engine import engine_name
from rpinn.network.model import Model
from rpinn.problem.definition import Problem
from rpinn.train.objective import Objective

_CALL = 4e-5  # of a pass over one batch
_FORWARD = 9e-11  # for each point, channel and weight
_STREAM = 7e-10  # for each entry of a matrix that is read or written
_GRAM = 2.9e-11  # for each row and pair of weights
_CHOLESKY = 1.5e-11  # for each cube of the weights
_REDRAW, _POINT, _POOLED = 6e-3, 8e-6, 8  # a call, a point, and the residuals for each point
_INPUT, _PLACE = 5e-7, 2e-3  # in a redraw: for each point and further input, and for each place
_TORCH = 8  # times the kernel's work
USUAL_STEPS = {
    "gauss_newton": {"jacobians": 1, "factorisations": 1.5, "residuals": 9, "redraws": 0.5},
    "lbfgs": {"gradients": 1.3},
    "adam": {"gradients": 1.0},
}


def cost(
    problem: Problem,
    settings: Settings,
    shape: tuple[int, int],
    batches: int,
    passes: Mapping[str, float],
) -> float:
    """Of so many passes of each kind, for a Jacobian of this shape."""
    rows, weights = shape
    jets = problem.variables.jets(*problem.equations.residuals).values()
    channels = 1 + len({axis for jet in jets for axis in jet.axes}) + max(0, problem.order - 1)
    slow = _TORCH if engine_name(problem, settings) == "torch" else 1
    points = rows / len(problem.equations.residuals)
    forward = slow * (_CALL * batches + _FORWARD * points * channels * (weights + 300))
    stream = _STREAM * weights * (rows + weights)
    corrects = "jacobians" in passes  # each residual then comes with J^T r and a solve
    prices = {
        "residuals": forward + corrects * (stream / 2 + 1e-4),
        "gradients": 3 * forward,
        "jacobians": (1 + 2 * rows / points) * forward + 2 * stream + _GRAM * rows * weights**2,
        "factorisations": (_CHOLESKY * weights + 4 * _STREAM) * weights**2,
        "redraws": _REDRAW + _POINT * points + _POOLED * forward,
    }
    return sum(count * prices[kind] for kind, count in passes.items())


def feeding_cost(model: Model, points: int) -> float:
    """What a redraw costs beyond the usual, with many inputs, conditions or materials."""
    inputs = max(model.piece(0).sizes[0] - 2 * model.problem.domain.dimension, 0)
    return _INPUT * points * inputs + _PLACE * max(len(model.problem.terms) - 3, 0)


def take_cost(problem: Problem, settings: Settings, objective: Objective, weights: int) -> float:
    """Of the passes that the objective has made since this was last asked."""
    shape = int(objective.ends[-1]), weights
    seconds = cost(problem, settings, shape, len(objective.batches), objective.spent)
    objective.spent.clear()
    return seconds
