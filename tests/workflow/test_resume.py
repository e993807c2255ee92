"""Real signals, sent to the real commands."""

import json
import os
import pty
import re
import signal
import subprocess
import sys
from contextlib import chdir, suppress

import pytest

import rpinn
from rpinn.cli import main
from rpinn.train.state import load_state

SETTINGS = {"iterations": 0, "training.optimizer": "adam", "training.pretrain_steps": 4000}
SETTINGS |= {"training.redraw_every": 200, "error_estimate.enabled": False}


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


def on_a_terminal(folder, command):
    """What the command shows there, without the escapes."""
    ours, theirs = pty.openpty()
    environment, seen = folder.environment | {"TERM": "xterm", "COLUMNS": "100"}, b""
    with subprocess.Popen(command, cwd=folder.path, env=environment, stdout=theirs, stderr=theirs):
        os.close(theirs)
        with suppress(OSError), os.fdopen(ours, "rb", buffering=0) as terminal:
            while piece := terminal.read(4096):
                seen += piece
    return re.sub(r"\x1b\[[\d;?]*\w", "", seen.decode())


@pytest.fixture
def unbroken(folder, tmp_path):
    folder.environment["RPINN_CHECKPOINT_SECONDS"] = "0"  # which also slows training enough
    solution = rpinn.solve(folder.path / "config/rod.yaml", settings=SETTINGS, progress=False)
    solution.save(tmp_path / "unbroken.safetensors")
    return (tmp_path / "unbroken.safetensors").read_bytes()


def test_solve_goes_on_after_ctrl_c_and_sigkill_and_works_alone(folder, unbroken, capsys):
    command = ["rpinn", "solve", "config/rod.yaml", "--out", "à {b}", "--cores", "2"]
    command += [f"--set={key}={value}" for key, value in SETTINGS.items()]
    as_in_the_background = ["sh", "-c", 'trap "" INT; exec "$@"', "sh", *command]
    output = interrupt(folder, as_in_the_background, lambda pid: os.killpg(pid, signal.SIGINT), 130)
    assert output.endswith("The same command goes on from here.\n")

    def meet_a_second_run_and_kill(pid):
        os.kill(pid, signal.SIGSTOP)
        with chdir(folder.path):
            status = main(command[1:])
        os.kill(pid, signal.SIGKILL)  # the command alone, so its child must notice and stop
        assert status == 2 and f"working in this folder (process {pid}" in capsys.readouterr().err

    interrupt(folder, command, meet_a_second_run_and_kill, -signal.SIGKILL)
    del folder.environment["RPINN_CHECKPOINT_SECONDS"]
    step, shown = checkpointed_step(folder), on_a_terminal(folder, command)
    assert f"Resuming from the checkpoint at step {step}." in shown
    assert re.search(r"rod [━╸╺ ]+\d:\d\d:\d\d", shown) and "The report is" in shown, shown
    assert (folder.path / "à {b}/model.safetensors").read_bytes() == unbroken
    assert not checkpointed_step(folder)


def test_snakemake_goes_on_after_sigterm_and_sigkill(folder, unbroken):
    folder.write("config/config.yaml", json.dumps({"problems": "rod.yaml", "settings": SETTINGS}))
    command = ["snakemake", "tables", "--cores", "all"]
    output = interrupt(folder, command, lambda pid: os.kill(pid, signal.SIGTERM), 1)
    assert "The same command goes on from here." in output
    interrupt(folder, command, lambda pid: os.kill(pid, signal.SIGKILL), -signal.SIGKILL)

    del folder.environment["RPINN_CHECKPOINT_SECONDS"]
    assert "Resuming from the checkpoint" in folder.run(*command)
    assert next(folder.path.glob("results/config/**/model.safetensors")).read_bytes() == unbroken
    assert not any(folder.path.glob("results/**/*.png"))


def test_a_job_ends_even_if_its_exit_is_swallowed():
    script = """if True:
        import os, signal, time
        from rpinn.study.jobs.worker import end_with_parent
        end_with_parent(os.getppid(), grace=1)
        try:
            signal.raise_signal(signal.SIGINT)
        except SystemExit:
            time.sleep(60)
    """
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGALRM
