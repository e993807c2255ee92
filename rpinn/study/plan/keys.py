"""What each job depends on besides its inputs: the settings that it reads, and its code.

Equal keys mean equal results, so runs share a stage wherever their keys agree. Settings are left
out by name and never picked by name, so that a new one can only cause too much work. The code
is read as text, since parsing it would cost each command most of a second.
"""

import hashlib
import json
import re
from functools import cache
from pathlib import Path
from typing import Any

from rpinn.problem.definition import Problem
from rpinn.problem.reading.read import ProblemFile
from rpinn.problem.reference import Tabulated
from rpinn.sample.methods import METHODS
from rpinn.solver.run import Run
from rpinn.study.bundle import PACKAGE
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
# What these decide is in a job's key already, as a setting's value or the problem's digest.
_INERT = {"rpinn", "rpinn.base.document", "rpinn.base.errors", "rpinn.base.settings"}
_INERT |= {"rpinn.formats.documents", "rpinn.formats.text"}
# A run uses one entry of each of these tables, and names that entry's module itself.
_TABLES = {"rpinn.sample.methods", "rpinn.train.optimizers"}
_IMPORT = re.compile(r"from (rpinn[\w.]*) import (\([^)]*|.*)")
_STRING_OR_COMMENT = re.compile(r"""("{3}(?s:.*?)"{3}|"(?:\\.|[^"\n])*"|'(?:\\.|[^'\n])*')|#.*""")


def job_key(rule: str, needed_keys: dict[str, str], reads: Any) -> str:
    callers = ("rpinn.study.jobs.perform",) if rule == "evaluate" else ()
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


@cache
def code_digest(*modules: str, alone: tuple[str, ...] = (), without: tuple[str, ...] = ()) -> str:
    """A digest of the modules with all that they import from rpinn, and of those `alone`.

    Imports of the modules in `without` are not followed.
    """
    reached, pending, skipped = set(), list(modules), _INERT.union(without)
    while pending:
        if (name := pending.pop()) not in reached and name not in skipped:
            reached.add(name)
            pending += () if name in _TABLES else _read(name)[1]
    return hashlib.sha256(b"".join(_read(n)[0] for n in sorted(reached.union(alone)))).hexdigest()


def assets_digest(folder: str) -> str:
    """A digest of the templates and scripts in one of the package's folders."""
    files = [f for f in (PACKAGE / folder).rglob("*.*") if "__pycache__" not in f.parts[-2:]]
    assets = sorted(file for file in files if file.suffix != ".py")
    return hashlib.sha256(b"".join(map(Path.read_bytes, assets))).hexdigest()


def _file(module: str) -> Path | None:
    base = PACKAGE.joinpath(*module.split(".")[1:])
    return next((f for f in (base / "__init__.py", base.with_suffix(".py")) if f.is_file()), None)


@cache
def _read(module: str) -> tuple[bytes, list[str]]:
    """The module's code without its comments and blank lines, and the modules that it imports."""
    file = _file(module)
    assert file is not None, f"there is no module {module}"
    code, imports = _STRING_OR_COMMENT.sub(r"\1", file.read_text(encoding="utf-8")), []
    for parent, names in _IMPORT.findall(code):
        imports += [parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))]
    lines = filter(None, map(str.rstrip, code.splitlines()))
    return "\n".join(lines).encode(), list(filter(_file, imports))
