from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from rpinn.solver.work import Work
from rpinn.study.jobs.stages import Checkpoint
from rpinn.train.state import load_state

SMALL = """
network: {depth: 2, width: 5}, mesh.cells: 4, training.pretrain_steps: 7, training.steps: 4,
points: {background: 60, adaptive: 10, conditions: 20, pool: 100}, training.memory: 3
"""


def contents(state):
    """All but the clock."""
    history = [row[:1] + row[2:] for row in state.history]
    arrays = state.theta, vars(state.points), state.memory, state.snapshots
    return arrays, history, state.steps, state.loss, state.stop_reason, state.findings


@pytest.mark.parametrize("optimizer", ["gauss_newton", "lbfgs", "adam"])
@pytest.mark.parametrize(("method", "redraw"), [("hybrid", 3), ("rba", 3), ("rba", 0), ("fi", 0)])
def test_resuming_after_any_step_gives_the_same_bits(study, optimizer, method, redraw):
    training = f"training.optimizer: {optimizer}, training.redraw_every: {redraw}"
    read = study(f"methods: {method}\nsettings: {{{SMALL}, {training}}}")
    work = Work(read.problems["bowl"].problem.statement, read.runs[0])
    mesh = work.mesh()

    def unbroken(stage, *inputs):
        saved = []

        def save(state, budget):
            saved.append(Path(f"{state.step}.safetensors"))
            state.save(saved[-1])

        model, state = stage(replace(work, on_step=save), *inputs, mesh)
        assert len(saved) >= 4
        for path in saved:
            resumed = stage(replace(work, threads=2, checkpoint=load_state(path)), *inputs, mesh)[1]
            np.testing.assert_equal(contents(resumed), contents(state), err_msg=path.name)
        return model, state

    trained = unbroken(Work.pretrain)
    unbroken(Work.retrain, trained, work.sample(trained, work.estimate(trained, mesh)))


@pytest.fixture
def state(study):
    read = study(f"methods: uniform\nsettings: {{{SMALL}}}")
    return Work(read.problems["bowl"].problem.statement, read.runs[0]).pretrain()[1]


def test_a_checkpoint_is_due_within_twenty_seconds(state):
    checkpoint = Checkpoint(Path())
    checkpoint.saving(id)(state)
    assert checkpoint.load(load_state, "") is None
    checkpoint.saved -= 20
    checkpoint.saving(id)(state)
    assert checkpoint.load(load_state, "").step == 7


def test_a_truncated_checkpoint_is_reported_and_passed_over(state, caplog):
    checkpoint = Checkpoint(Path())
    state.save(checkpoint.path)
    checkpoint.path.write_bytes(checkpoint.path.read_bytes()[:-100])
    assert checkpoint.load(load_state, "") is None
    assert "truncated or damaged; the stage starts over" in caplog.text
