from pathlib import Path

import pytest

from rpinn.api.python import document_of
from rpinn.api.runs import lone_run
from rpinn.base.document import Document
from rpinn.solver.work import Work


@pytest.fixture
def work_of():
    """The stages of a problem, given as a path or a mapping, under these settings."""

    def work_of(problem, settings, method="hybrid"):
        source = problem if isinstance(problem, Path) else document_of(problem)
        file, run = lone_run(source, method, 0, (settings, Document(Path("test"), {}), ()))
        return Work(file.problem.statement, run)

    return work_of


@pytest.fixture
def trained_by():
    """The model and the state after each iteration of the loop, pretraining first."""

    def trained_by(work):
        found = [work.pretrain(mesh := work.mesh())]
        for _ in range(work.run.settings.iterations):
            sample = work.sample(found[-1], work.estimate(found[-1], mesh))
            assessed = work.assess(found[-1]) if work.run.settings.tolerance else None
            found.append(work.retrain(found[-1], sample, mesh, assessed))
        return found

    return trained_by
