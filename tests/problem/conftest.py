import pytest


@pytest.fixture
def ill_posed(monkeypatch):
    """Lets a test of one part of the reader pose a problem that has no answer, or many."""
    monkeypatch.setattr("rpinn.problem.checks.statement.well_posed", lambda problem: problem)
