"""The stage `correct`: refine the correction until the corrected field meets a goal."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rpinn.base import work
from rpinn.base.threads import workers
from rpinn.correct.correction import Correction, Ending, Goal
from rpinn.correct.failure import Failure, Unavailable
from rpinn.network.model import Model

if TYPE_CHECKING:
    from rpinn.problem.definition import Problem


def has_correction(problem: "Problem") -> bool:
    """Tell whether finite elements serve this problem, or each member of its family."""
    from rpinn.correct.system import system_of

    try:
        system_of(problem, False, problem.has_data)
    except Unavailable:
        return False
    return True


def correct(
    model: Model,
    goal: Goal,
    on_progress: Callable[[Correction], None] | None = None,
    checkpoint: Correction | None = None,
    threads: int = 1,
) -> Correction:
    """Return the model's correction, or one that tells why there is none.

    `on_progress` is given each result on the way, which may come back as the `checkpoint`.
    """
    with workers(threads), np.errstate(all="ignore"), work.tallied() as tally:
        work.spend(checkpoint.work if checkpoint else 0.0)
        try:
            correction = refined(model.fast(), goal, (), on_progress, checkpoint)
        except Unavailable as limit:
            correction = Correction(Ending.UNAVAILABLE, str(limit))
        except Failure as failure:
            correction = Correction(Ending.FAILED, str(failure))
    return replace(correction, work=tally.seconds)


def refined(
    model: Model,
    goal: Goal,
    member: Sequence[float] = (),
    on_progress: Callable[[Correction], None] | None = None,
    checkpoint: Correction | None = None,
) -> Correction:
    """Return the last result of the refinement. Raises Unavailable or Failure if there is none.

    member: the values of a family's parameters.
    """
    from rpinn.correct.steady import steady_results  # these are slow to import
    from rpinn.correct.subject import Subject
    from rpinn.correct.system import system_of
    from rpinn.correct.transient import transient_results

    is_measured = model.problem.has_data
    model = model.member() if is_measured and model.problem.functions else model
    system = system_of(model.problem, model.problem.power is not None, is_measured)
    method = transient_results if system.span else steady_results
    try:
        for correction in method(Subject(model, system, tuple(member)), goal, checkpoint):
            if on_progress and any(name.startswith("progress") for name in correction.arrays):
                on_progress(correction)
    except MemoryError:
        raise Failure("the first mesh does not fit into the memory") from None
    arrays = {k: array for k, array in correction.arrays.items() if not k.startswith("progress")}
    return replace(correction, arrays=arrays, progress={})
