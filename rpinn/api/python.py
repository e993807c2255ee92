"""`rpinn.solve`: the workflow's stages in one process, with no files."""

import logging
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from rpinn.api.runs import lone_run, refuse_absent_device
from rpinn.api.solution import Solution
from rpinn.base.document import Document, Keys
from rpinn.base.errors import InputError
from rpinn.base.threads import MOST_THREADS, available_cores, workers
from rpinn.evaluate.answer import Answer
from rpinn.evaluate.metrics import evaluate, run_metrics
from rpinn.formats.documents import MAX_DEPTH, MAX_VALUES
from rpinn.sample.methods import DEFAULT_METHOD
from rpinn.solver.loop import follow
from rpinn.solver.progress import Console, Progress
from rpinn.solver.work import Work

log = logging.getLogger("rpinn")

_Lazy: TypeAlias = Callable[[], Any]  # a stage runs only if its result is asked for
_SOURCE = Path("rpinn.solve")
_COLUMNS = (("data",), ("data", "file"), ("reference",))  # where arrays may stand for a file
_OPTIONS = ("file", "noise", "cole_hopf")  # beside which all entries are columns


def solve(
    problem: str | os.PathLike[str] | Mapping[str, Any],
    *,
    method: str = DEFAULT_METHOD,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Solution:
    """Solve a problem file. The model has the same bits as that of `rpinn solve`.

    problem: or a mapping with a problem file's keys. There, `data`, `reference` and a table's
    `file` may be mappings from the names of columns to arrays.
    settings: nested or dotted, as in {"network.width": 24}; they override the file's own.
    threads: all cores up to eight by default; the result does not depend on them.
    progress: whether to report on stderr.

    Raises InputError before any training, or SolveError if training diverges.
    """
    if threads is not None and (type(threads) is not int or threads < 1):
        raise InputError(f"rpinn.solve: threads is a whole number from 1, not {threads!r}.")
    threads = threads or min(MOST_THREADS, available_cores())
    began, console = time.time(), Console()
    given = settings or {}, Document(_SOURCE, {}), ()
    source = document_of(problem) if isinstance(problem, Mapping) else Path(problem)
    file, run = lone_run(source, method, seed, given)
    refuse_absent_device(run.settings)
    deadline, reference = began + (run.settings.time_limit or math.inf), file.reference

    def stage(name: str, k: int, needs: dict[str, _Lazy], earlier: _Lazy | None) -> _Lazy:
        @cache
        def result() -> Any:
            given = {role: need() for role, need in needs.items()}
            if earlier and not given["trained"][1].history:
                return earlier()
            work = Work(file.problem.statement, run, threads, deadline=deadline)
            if progress:
                shown = Progress(console, run.settings)
                work = replace(work, on_step=shown, on_correction=shown.correcting)
            return getattr(work, name)(**given)

        return result

    with ExitStack() as stack, workers(1):
        if progress:
            stack.enter_context(logging_to([*log.handlers, console], logging.INFO))
            stack.callback(console.clear)
        iterations: list[dict[str, Any]] = []
        for results in follow(run, stage)[1]:
            (model, state), assessment = results["trained"](), results["assessed"]()
            correction = results["corrected"]() if "corrected" in results else None
            answer = Answer(model, assessment, correction, run.settings.tolerance)
            if iterations and not state.history and not correction:
                ending = {"iteration": state.iteration, "stop_reason": state.stop_reason}
                iterations.append(iterations[-1] | ending)
            else:
                truth = reference.truth(answer.field().parameters()) if reference else None
                iterations.append(evaluate(answer, state, truth))
        metrics = run_metrics(iterations, run.settings)
        for note in metrics["notes"] if progress else ():
            log.info("%s", note)
        for warning in metrics["warnings"] if progress else ():
            log.warning("%s", warning)
    name = "problem" if isinstance(problem, Mapping) else run.problem
    return Solution(answer, name, metrics, reference)


@contextmanager
def logging_to(handlers: list[logging.Handler], level: int) -> Iterator[None]:
    """Give rpinn's messages from this level on to these handlers, and not to the root's too."""
    before = log.handlers, log.propagate, log.level
    log.handlers, log.propagate = handlers, False
    log.setLevel(level)
    try:
        yield
    finally:
        log.handlers, log.propagate, level = before
        log.setLevel(level)


def document_of(problem: Mapping[str, Any]) -> Document:
    """Return the document that a file would have made. Its paths are from the current folder."""
    count = 0

    def plain(value: Any, keys: Keys) -> Any:
        nonlocal count
        count += 1
        if len(keys) > MAX_DEPTH or count > MAX_VALUES:
            raise InputError(
                f"{_SOURCE}: the problem is nested over {MAX_DEPTH} deep, or has over "
                f"{MAX_VALUES:,} values. Arrays belong in `tables` and `data`."
            )
        is_table = len(keys) == 3 and (keys[0], keys[2]) == ("tables", "file")
        if (is_table or keys in _COLUMNS) and hasattr(value, "items"):  # a data frame, too
            return {str(k): plain(v, (*keys, k)) if k in _OPTIONS else v for k, v in value.items()}
        if isinstance(value, Mapping):
            return {str(key): plain(entry, (*keys, str(key))) for key, entry in value.items()}
        if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
            return [plain(entry, (*keys, number)) for number, entry in enumerate(value)]
        if isinstance(value, np.generic | np.ndarray):
            return value.item()
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    return Document(_SOURCE, plain(problem, ()))
