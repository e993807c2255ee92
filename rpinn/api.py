"""`rpinn.solve`: the workflow's stages in one process, with no files."""

import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rpinn import stages
from rpinn.documents import Document
from rpinn.errors import InputError
from rpinn.estimate.assess import assess
from rpinn.evaluate import evaluate, run_metrics
from rpinn.progress import Console, Progress
from rpinn.sample.methods import DEFAULT_METHOD
from rpinn.solution import Solution
from rpinn.study.fit import refuse_absent_device
from rpinn.study.keys import uses_eta
from rpinn.study.read import single_run
from rpinn.study.session import MOST_THREADS, available_cores
from rpinn.threads import workers

log = logging.getLogger("rpinn")


def solve(
    problem: str | os.PathLike[str],
    *,
    method: str = DEFAULT_METHOD,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Solution:
    """Solve a problem file. The model has the same bits as that of `rpinn solve`.

    settings: nested or dotted, as in {"network.width": 24}; they override the file's own.
    threads: all cores up to eight by default; the result does not depend on them.
    progress: whether to report on stderr.

    Raises InputError before any training, or SolveError if training diverges.
    """
    if threads is not None and (type(threads) is not int or threads < 1):
        raise InputError(f"rpinn.solve: threads is a whole number from 1, not {threads!r}.")
    threads = threads or min(MOST_THREADS, available_cores())
    given = _with_text_keys(settings or {}), Document(Path("rpinn.solve"), {}), ()
    study = single_run(Path(problem), method, seed, given)
    (run,), (file,) = study.runs, study.problems.values()
    refuse_absent_device(run.settings)
    how = run.method, run.settings, run.seed

    with _reporting(progress) as console, workers(1):
        for warning in file.problem.warnings:
            log.warning("%s", warning)

        def on_step() -> Progress | None:
            return Progress(console, run.settings) if progress else None

        mesh = stages.mesh(file.problem.domain, run.method, run.settings)
        model, state = stages.pretrain(file.problem.statement, mesh, *how, threads, on_step())
        assessment = assess(model, state.points, run.settings)
        iterations = [evaluate(model, state, file.reference, assessment)]
        for _ in range(run.settings.iterations):
            wanted = uses_eta(run) and not state.finished
            eta = stages.estimate(model, mesh, run.method, run.settings) if wanted else None
            sample, error = stages.sample(model, state, eta, *how), assessment.relative_l2
            model, state = stages.retrain(
                model, state, sample, mesh, *how, threads, on_step(), estimated_error=error
            )
            if state.history:  # it has trained
                assessment = assess(model, state.points, run.settings)
            iterations.append(evaluate(model, state, file.reference, assessment))
    return Solution(model, run_metrics(iterations, run.settings.tolerance))


def _with_text_keys(entries: Any) -> Any:
    """As a file would have them, so that a wrong key gets the same message."""
    if not isinstance(entries, Mapping):
        return entries
    return {str(key): _with_text_keys(value) for key, value in entries.items()}


@contextmanager
def _reporting(enabled: bool) -> Iterator[Console]:
    console, level, propagate = Console(), log.level, log.propagate
    if enabled:
        log.addHandler(console)
        log.setLevel(logging.INFO)
        log.propagate = False  # or a program's own handlers would repeat each line
    try:
        yield console
    finally:
        log.removeHandler(console)
        log.setLevel(level)
        log.propagate = propagate
