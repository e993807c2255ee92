"""From a problem file and a caller's choices to one checked run."""

from pathlib import Path
from typing import Any

from rpinn.api.fit import fitted_settings, method_name, seed_number
from rpinn.base.document import Document
from rpinn.base.settings import Layer
from rpinn.formats.documents import read_document
from rpinn.problem.read import ProblemFile, read_problem
from rpinn.solver.run import Run


def is_study(document: Document) -> bool:
    keys = set(document.content)
    return "equations" not in keys and bool(keys & {"problems", "methods", "seeds", "include"})


def lone_run(path: Path, method: Any, seed: Any, given: Layer) -> tuple[ProblemFile, Run]:
    """The run's folder is the current one."""
    if is_study(document := read_document(path)):
        advice = f"Run `rpinn run {path}`."
        raise document.error([], f"this is a study, not a problem. {advice}")
    source, file = given[1], read_problem(path)
    method, seed = method_name(method, source, ()), seed_number(seed, source, ())
    settings = fitted_settings(file, method, given)
    return file, Run(path.stem, path.absolute(), method, seed, settings, Path())
