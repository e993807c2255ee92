"""`rpinn solve`, in this process where it can be: its cache, its folder and its failures."""

import errno
import json
import os
import shutil
import signal
import tarfile
import time
from pathlib import Path

import numpy as np
import pytest

import rpinn
from rpinn.base.files import read_arrays
from rpinn.solver.progress import Progress
from rpinn.solver.work import Work
from rpinn.study.jobs import local
from rpinn.study.jobs.prepare import stale_results, withdraw
from rpinn.study.plan.planner import plan_study
from rpinn.study.read import read_study
from rpinn.view import draw

USED = Path(__file__).parents[1] / "fixtures" / "format_1" / "used.tar.xz"
QUICK = "rod.yaml --out out --set iterations=0 --set error_estimate.enabled=false"
CORRECTED = "rod.yaml --out out --answer corrected"


def metrics(folder="out"):
    return json.loads(Path(folder, "metrics.json").read_bytes())


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture
def done(monkeypatch):
    """The rules of the jobs that are done, in order."""
    rules, perform = [], local.perform

    def noted(task):
        rules.append(task.job.rule)
        return perform(task)

    monkeypatch.setattr(local, "perform", noted)
    return rules


def test_the_corrected_answer_is_that_of_python_and_lies_in_the_last_iteration(solve):
    solve(f"{CORRECTED} --tolerance 1e-4 --set iterations=2")
    settings = {"answer": "corrected", "tolerance": 1e-4, "iterations": 2}
    solution = rpinn.solve("rod.yaml", settings=settings, progress=False)
    solution.save("python.safetensors")
    assert Path("out/model.safetensors").read_bytes() == Path("python.safetensors").read_bytes()
    assert [metrics(f"out/iter_{k}")["answer"] for k in (1, 2)] == ["network", "corrected"]
    assert metrics()["relative_l2"] == solution.metrics["relative_l2"] < 1e-4


def test_only_what_is_new_runs(solve, done, rod):
    solve()
    rod.write_text("# A comment.\n" + rod.read_text())
    shutil.move("out", "moved")
    assert "Nothing to be done" in solve("rod.yaml --out moved")
    done.clear()
    solve("rod.yaml --out moved --set iterations=2")
    assert " ".join(done) == "estimate sample retrain assess evaluate finish summary figures page"
    done.clear()
    solve("rod.yaml --out moved")
    assert done == ["finish", "summary", "figures", "page"] and not Path("moved/iter_2").exists()


def test_iterations_after_the_end_of_training_get_files_but_no_stages(solve, done):
    solve(f"{CORRECTED} --tolerance 0.1 --set iterations=4")
    assert [done.count(rule) for rule in ("sample", "retrain", "estimate")] == [1, 1, 2]
    assert [entry["iteration"] for entry in metrics()["iterations"]] == [0, 1, 2, 3, 4]
    settings = {"answer": "corrected", "tolerance": 0.1, "iterations": 4}
    rpinn.solve("rod.yaml", settings=settings, progress=False).save("python.safetensors")
    assert Path("out/model.safetensors").read_bytes() == Path("python.safetensors").read_bytes()
    done.clear()
    solve(f"{CORRECTED} --tolerance 0.1 --set iterations=5")
    assert " ".join(done) == "evaluate correct evaluate finish summary figures page"


def test_the_correction_gets_the_cores_in_the_command_and_in_python(solve, monkeypatch):
    threads, correct = [], Work.correct

    def noted(work, **needs):
        threads.append(work.threads)
        return correct(work, **needs)

    monkeypatch.setattr(Work, "correct", noted)
    solve(f"{CORRECTED} --set iterations=0 --cores 9")
    settings = {"answer": "corrected", "iterations": 0}
    rpinn.solve("rod.yaml", settings=settings, threads=3, progress=False)
    assert threads == [9, 3]


def test_an_interrupted_correction_goes_on_to_the_bits_of_an_unbroken_one(solve, rod, monkeypatch):
    rod.write_text(rod.read_text().replace("sin(5*x)", "tanh(60*x - 20)"))
    line = f"{CORRECTED} --set iterations=0 --set training.pretrain_steps=2 --tolerance 1e-9"
    solve(line.replace("out out", "out unbroken"))

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setenv("RPINN_CHECKPOINT_SECONDS", "0")
        patch.setattr(Progress, "correcting", interrupt)
        assert "The same command goes on from here" in solve(line, 130)
    assert "Resuming from the checkpoint with" in solve(line)
    resumed, unbroken = (Path(out, "model.safetensors") for out in ("out", "unbroken"))
    np.testing.assert_equal(read_arrays(resumed, "model")[0], read_arrays(unbroken, "model")[0])
    assert not list(Path("out").rglob("checkpoint*"))


def test_a_time_limit_counts_the_time_of_earlier_stages(solve, monkeypatch):
    clock, deadlines, pretrain, correct = [time.time()], [], Work.pretrain, Work.correct

    def slow(work, **needs):
        clock[0] += 70
        return pretrain(work, **needs)

    def noted(work, **needs):
        deadlines.append(work.deadline - clock[0])
        return correct(work, **needs)

    monkeypatch.setattr(time, "time", lambda: clock[0])
    monkeypatch.setattr(Work, "pretrain", slow)
    monkeypatch.setattr(Work, "correct", noted)
    solve(f"{CORRECTED} --time-limit 100")
    assert deadlines == [pytest.approx(30)]


def test_a_persons_files_stay_untouched(solve):
    solve.stand_ins.undo()
    names = "outputs.csv", "time.pvd", "time/solution_01.vtu"
    for path in (Path("out", name) for name in (*names, "figures/poster.png")):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    theirs = contents("out")
    solve(QUICK)
    solve(f"{QUICK} --seed 1")
    assert theirs.items() <= contents("out").items()

    Path("out/open_in_paraview.py").write_text("edited")
    before = contents("out")
    assert "out/open_in_paraview.py is there already" in solve(QUICK, 2)
    assert contents("out") == before


def test_a_folder_serves_one_problem_however_its_file_is_edited_or_moved(solve, rod):
    solve(QUICK)
    Path("a").mkdir()
    for other in ("beam.yaml", "a/rod.yaml"):
        Path(other).write_text(rod.read_text().replace("5*x", "4*x"))
        assert "out holds the results of another problem" in solve(
            QUICK.replace(rod.name, other), 2
        )
    rod.write_text(rod.read_text().replace("5*x", "3*x"))
    solve(QUICK)
    rod.rename("renamed.yaml")
    solve(QUICK.replace("rod", "renamed"))


def test_the_folders_of_the_first_release_are_taken_over(solve, rod):
    with tarfile.open(USED) as archive:
        archive.extractall(filter="data")
    for folder in ("solved", "results/kept/rod"):
        Path(folder, "figures/poster.png").write_text("mine")
    before = metrics("solved")
    Path("other.yaml").write_text(rod.read_text().replace("5*x", "4*x"))
    assert "another problem" in solve("other.yaml --out solved", 2)
    solve("config/rod.yaml --out solved")
    assert before.keys() <= metrics("solved").keys() and Path("solved/figures/poster.png").exists()

    plan = plan_study(read_study(Path("config/config.yaml")))
    withdraw(plan, stale_results(plan))
    assert list(contents("results/kept")) == [Path("results/kept/rod/figures/poster.png")]


def test_a_damaged_stage_is_named_and_made_again_once_deleted(solve):
    solve("rod.yaml --out out --set iterations=0")
    (model,) = Path().glob("out/.stages/pretrain/*/model.safetensors")
    whole = model.read_bytes()
    model.write_bytes(whole[:-1] + bytes([whole[-1] ^ 1]))
    assert f"{model.relative_to('out')}: this file is damaged" in solve(status=1)

    model.unlink()
    model.with_name("checkpoint.safetensors").write_bytes(whole[:100])
    assert "is truncated or damaged; the stage starts over" in solve()
    assert model.read_bytes() == whole


def test_a_full_disk_gets_one_message_at_any_write_and_the_solve_goes_on(solve, monkeypatch):
    room = [0]

    def fill(_):
        room[0] -= 1
        if room[0] < 0:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fill)
    for writes in (0, 3, 5, 8, 20):
        room[0] = writes
        said = solve(QUICK, 1)
        assert said.count("error: ") == said.count("the disk is full. Free some space") == 1, said
    room[0] = 1000
    solve(QUICK)


def test_a_picture_that_kills_its_process_costs_no_result(solve):
    solve.stand_ins.setattr(draw, "draw_run", lambda *_: os.kill(os.getpid(), signal.SIGKILL))
    said = solve(f"{QUICK} --cores 2", 1)
    assert "error: figures was killed" in said and "The report is out/report.html" in said
    assert metrics()["relative_l2"] < 0.1 and Path("out/report.html").is_file()


def test_a_solve_that_diverges_says_so_once(solve, rod):
    rod.write_text(rod.read_text().replace("-u_xx = exact", "u_xx = sqrt(-1 - u^2 - x*u)"))
    said = solve(QUICK, 1)
    assert said.count("error: ") == 1 and "pretrain failed: the loss is not finite" in said
