"""What each job depends on besides its inputs: the settings that it reads, and its code.

Equal keys mean equal results, so runs share a stage wherever their keys agree. Settings are left
out by name and never picked by name, so that a new one can only cause too much work.
"""

import hashlib
import json
from typing import Any

from rpinn.problem.definition import Problem
from rpinn.problem.reading.read import ProblemFile
from rpinn.problem.reference import Tabulated
from rpinn.sample.methods import METHODS
from rpinn.solver.run import Run
from rpinn.study.plan.sources import code_digest
from rpinn.train.optimizers import OPTIMIZERS

_READ_OUTSIDE_TRAINING = {"iterations", "tolerance", "budget", "answer", "error_estimate", "plots"}
_READ_BY_METHODS = {group for method in METHODS.values() for group in method.reads}
_READ_BY_ONE_OPTIMIZER = {"learning_rate": "adam", "memory": "lbfgs"}
_STAGES = ("rpinn.solver.work", "rpinn.study.jobs.stages")
# The module that does each rule's work. Training's code is that of pretraining, which comes first.
_CODE = {
    "mesh": "rpinn.problem.geometry.domain",
    "assess": "rpinn.assess.assess",
    "correct": "rpinn.correct.stage",
    "evaluate": "rpinn.view.publish",
    "figures": "rpinn.view.draw",
    "compare": "rpinn.view.draw",
    "summary": "rpinn.view.summary",
    "page": "rpinn.view.report",
}


def job_key(rule: str, needed_keys: dict[str, str], reads: Any) -> str:
    callers = ("rpinn.study.jobs.publishing",) if rule == "evaluate" else ()
    return _key(rule, needed_keys, reads, rule in _CODE and code_digest(_CODE[rule], alone=callers))


def problem_key(file: ProblemFile) -> str:
    """Unlike the statement's digest, this covers the reference and the outputs too."""
    content, statement, table = file.document.content, file.problem.statement, hashlib.sha256()
    if isinstance(file.reference, Tabulated):
        for name, column in sorted(file.reference.columns.items()):
            table.update(name.encode() + column.tobytes())
    references = content.get("exact"), content.get("reference"), table.hexdigest()
    return _key(statement.digest, references, list(statement.outputs.items()))


def of_stage(stage: str, run: Run, problem: Problem, iteration: int) -> Any:
    """What a stage reads, besides what is in the keys of the stages before it."""
    settings, refined_cells = run.settings, METHODS[run.method].refined_cells(run.settings)
    callers = code_digest(alone=("rpinn.sample.method", *_STAGES))
    reads = {
        "mesh": lambda: (problem.statement.digest, vars(settings.mesh), refined_cells > 0, callers),
        "pretrain": lambda: _of_pretrain(run, problem),
        "estimate": lambda: (vars(settings.estimator), refined_cells),
        "sample": lambda: _of_sample(run),
        "retrain": lambda: settings.training.steps,
        "assess": lambda: vars(settings.error_estimate),
        "correct": lambda: list(problem.statement.outputs.items()),
    }
    return reads[stage](), run.limits(stage, iteration)


def _of_pretrain(run: Run, problem: Problem) -> Any:
    """This has `time_limit` too, so no stage that a clock cut short serves a run without one."""
    optimizer = run.settings.training.optimizer
    read = run.settings.model_dump(exclude=_READ_OUTSIDE_TRAINING | _READ_BY_METHODS)
    del read["training"]["steps"], read["points"]["adaptive"], read["points"]["pool"]
    for name, reader in _READ_BY_ONE_OPTIMIZER.items():
        if reader != optimizer:
            del read["training"][name]
    if problem.origin_in_time is None and all(p.start is None for p in problem.parameters):
        del read["training"]["continuation"]
    method_acts = run.places_in_training or METHODS[run.method].attends
    # With a tolerance, training stops by the error estimate, and so depends on its code.
    unused = () if run.settings.tolerance else (_CODE["assess"], _CODE["correct"])
    code = code_digest(_STAGES[0], OPTIMIZERS[optimizer].__module__, alone=_STAGES, without=unused)
    return problem.statement.digest, read, run.seed, method_acts and _of_sample(run), code


def _of_sample(run: Run) -> Any:
    method = METHODS[run.method]
    if method.place is None:
        return run.method, run.settings.model_dump(include=set(method.reads))
    read = run.settings.model_dump(include={"points", *method.reads})
    return run.method, read, code_digest(method.place.__module__)


def _key(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:20]
