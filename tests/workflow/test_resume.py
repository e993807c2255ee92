import json
import os
import signal

import pytest

import rpinn
from rpinn.train.state import load_state

SETTINGS = {"iterations": 0, "training.optimizer": "adam", "training.pretrain_steps": 6000}
SETTINGS["training.redraw_every"] = 200


def checkpointed_step(folder):
    found = folder.path.glob("*/.stages/pretrain/*/checkpoint.safetensors")
    return max((load_state(path).step for path in found), default=0)


def interrupt(folder, command, send, status):
    """Once training has gone further than before."""
    before, process = checkpointed_step(folder), folder.start(*command)
    folder.wait_until(process, lambda: checkpointed_step(folder) > before)
    send(process.pid)
    output = folder.wait(process, status)
    assert 0 < checkpointed_step(folder) < SETTINGS["training.pretrain_steps"]
    return output


@pytest.fixture
def unbroken(folder, tmp_path):
    folder.environment["RPINN_CHECKPOINT_SECONDS"] = "0"  # which also slows training enough
    solution = rpinn.solve(folder.path / "config/rod.yaml", settings=SETTINGS, progress=False)
    solution.save(tmp_path / "unbroken.safetensors")
    return (tmp_path / "unbroken.safetensors").read_bytes()


def test_solve_goes_on_after_ctrl_c_and_sigkill(folder, unbroken):
    command = ["rpinn", "solve", "config/rod.yaml", "--out", "à {b}", "--cores", "1"]
    command += [f"--set={key}={value}" for key, value in SETTINGS.items()]
    output = interrupt(folder, command, lambda pid: os.killpg(pid, signal.SIGINT), 130)
    assert output.endswith("The same command goes on from here.\n")
    # Only the command itself is killed, so its job must notice and stop.
    interrupt(folder, command, lambda pid: os.kill(pid, signal.SIGKILL), -signal.SIGKILL)

    del folder.environment["RPINN_CHECKPOINT_SECONDS"]
    step, output = checkpointed_step(folder), folder.run(*command)
    assert f"Resuming from the checkpoint at step {step}." in output
    assert "rule" not in output
    out = folder.path / "à {b}"
    assert (out / "model.safetensors").read_bytes() == unbroken
    assert all((out / name).is_file() for name in ("solution.vtu", "metrics.json", "report.html"))
    assert not checkpointed_step(folder)
    assert folder.run(*command).startswith("Nothing to be done")


def test_snakemake_goes_on_after_sigterm_and_sigkill_and_works_alone(folder, unbroken):
    folder.write("config/config.yaml", json.dumps({"problems": "rod.yaml", "settings": SETTINGS}))
    command = ["snakemake", "--cores", "all"]
    output = interrupt(folder, command, lambda pid: os.kill(pid, signal.SIGTERM), 1)
    assert "The same command goes on from here." in output

    def meet_a_second_run_and_kill(pid):
        os.killpg(pid, signal.SIGSTOP)
        try:
            output = folder.run(*command, status=2)
            assert f"another run is already working in this folder (process {pid}" in output
        finally:
            os.killpg(pid, signal.SIGKILL)

    interrupt(folder, command, meet_a_second_run_and_kill, -signal.SIGKILL)
    del folder.environment["RPINN_CHECKPOINT_SECONDS"]
    assert "Resuming from the checkpoint" in folder.run(*command)
    assert next(folder.path.glob("results/config/**/model.safetensors")).read_bytes() == unbroken
