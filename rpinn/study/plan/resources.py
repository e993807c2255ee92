"""The memory and time that a cluster job asks for, from the size of its problem.

Both are generous bounds for one slow core. A long job that runs out of time goes on from its
checkpoint when it is retried.
"""

import math

from rpinn.api.runs import cell_count, gauss_newton_bytes, point_count, weight_count
from rpinn.base.settings import BUDGET
from rpinn.network.engine import engine_name
from rpinn.problem.definition import Problem
from rpinn.solver.run import Run, limits_of
from rpinn.solver.sizes import MOST_WEIGHTS
from rpinn.train.objective import JACOBIAN_BYTES

_BASE_MEGABYTES, _BASE_MINUTES = 2000, 10  # Snakemake, the libraries, and compiling the kernel
_FLOPS = 4e9
_TORCH_SLOWDOWN = 8
_SLOW_CORE = 5  # its seconds for each of a budget's
_CORRECTION_BYTES = 4 * 10**9
_CELL_BYTES, _CELL_SECONDS = 2000, 1e-4


def resources(rule: str, problem: Problem, run: Run, iteration: int) -> tuple[int, int]:
    """Megabytes and minutes."""
    cells = cell_count(problem, run.method, run.settings)
    size, seconds = cells * _CELL_BYTES, cells * _CELL_SECONDS
    if rule in ("pretrain", "retrain"):
        training = run.settings.training
        steps = (training.pretrain_steps if rule == "pretrain" else training.steps) or 0
        step_bytes, step_seconds = _step(problem, run)
        size, seconds = size + step_bytes, seconds + steps * step_seconds
        if run.settings.automatic:
            size += gauss_newton_bytes(MOST_WEIGHTS) + JACOBIAN_BYTES
            seconds = _SLOW_CORE * limits_of(run.settings, iteration).work
    elif rule == "correct":
        size, seconds = _CORRECTION_BYTES, _SLOW_CORE * (run.settings.budget or BUDGET)
    elif rule not in ("mesh", "estimate", "sample"):
        # Finite elements and pictures grow with the dimension rather than with the settings.
        size += 500_000_000 * problem.domain.dimension
    return _BASE_MEGABYTES + math.ceil(size / 1e6), _BASE_MINUTES + math.ceil(seconds / 60)


def _step(problem: Problem, run: Run) -> tuple[int, float]:
    """The bytes and seconds of one step of training."""
    settings, weights = run.settings, weight_count(problem, run.settings)
    rows = point_count(run.method, settings) * len(problem.unknowns)
    channels = 1 + problem.order * problem.domain.dimension
    size, flops = 500 * rows, 12 * rows * channels * weights
    if engine_name(problem, settings) == "torch":
        neurons = settings.network.depth * settings.network.width
        size, flops = size + 10**9 + 80 * rows * channels * neurons, flops * _TORCH_SLOWDOWN
    if settings.training.optimizer == "gauss_newton":
        size, flops = size + gauss_newton_bytes(weights), flops + (rows + weights) * weights**2
    elif settings.training.optimizer == "lbfgs":
        size += 3 * 16 * settings.training.memory * weights  # with a checkpoint's copies
    return size, flops / _FLOPS
