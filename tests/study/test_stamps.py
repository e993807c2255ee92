"""In a study's folder, rpinn changes and removes only what it wrote."""

import json
import os
import shutil
from pathlib import Path

import pytest

from rpinn import InputError
from rpinn.base.files import write_text
from rpinn.study.jobs.prepare import stale_results, withdraw
from rpinn.study.jobs.stamps import stamp_path, stamping
from rpinn.study.plan.planner import plan_study

RUN = Path("results/s/bowl/hybrid/seed_0")
SMALLER = "settings: {iterations: 1}"


def clear(plan):
    withdraw(plan, stale_results(plan))


@pytest.fixture
def plan(study, monkeypatch):
    """Plans a study beside the stamped files of one with two seeds and two iterations."""
    monkeypatch.setattr(os, "fsync", lambda _: None)

    def planned(text="seeds: [0, 1]\nsettings: {iterations: 2}"):
        stale_results(made := plan_study(study(text)))
        return made

    first = planned()
    for job in first.jobs.values():
        with stamping(job):
            for path in job.paths:
                write_text(Path(path), "ours")
    return planned


def test_what_is_current_stays_even_if_edited(plan):
    Path("results/s/tables.md").write_text("mine")
    assert not stale_results(plan())


def test_a_missing_file_makes_its_job_stale_and_those_after_it(plan):
    (RUN / "iter_0/points.vtu").unlink()
    stale = [job.rule for job in stale_results(plan())]
    assert stale == ["evaluate", "evaluate", "finish", "figures", "compare", "summary", "page"]


def test_what_the_study_dropped_goes_but_for_a_persons_files_edits_and_copies(plan):
    dropped = RUN.with_name("seed_1")
    copy = shutil.copytree(dropped, RUN.with_name("seed_1 (good)"))
    theirs = [dropped / "figures/poster.png", dropped / "iter_2/metrics.json", dropped / "notes"]
    for path in theirs:
        path.write_text("mine")
    smaller = plan(SMALLER)
    assert (RUN / "iter_2").exists(), "planning alone, as in a dry run, must delete nothing"
    clear(smaller)
    assert not (RUN / "iter_2").exists()
    assert sorted(filter(Path.is_file, dropped.rglob("*"))) == theirs
    assert (copy / "metrics.json").exists() and (copy / "iter_2/metrics.json").exists()


@pytest.mark.parametrize(
    "path", ["results/s/tables.md", RUN / "open_in_paraview.py", RUN / "figures/error.png"]
)
def test_a_persons_file_where_a_result_must_go_is_refused(plan, path):
    Path(path).write_text("mine")
    with pytest.raises(InputError, match=f"^{path} is there already"):
        plan(SMALLER)


def test_a_file_that_appears_while_a_job_runs_is_not_replaced(plan):
    job = plan().jobs["page:results/s/"]
    with pytest.raises(InputError, match="there already"), stamping(job):
        Path(job.paths[0]).write_text("mine")
        write_text(Path(job.paths[0]), "ours")
    assert Path(job.paths[0]).read_text() == "mine"


def test_the_files_of_a_job_that_was_interrupted_are_still_ours(plan):
    job = plan().jobs["page:results/s/"]
    with pytest.raises(KeyboardInterrupt), stamping(job):
        write_text(Path(job.paths[0]), "newer")
        raise KeyboardInterrupt
    clear(plan())
    assert not Path(job.paths[0]).exists()


def test_another_problem_of_the_same_name_is_refused(plan):
    write_text(Path("b/bowl.yaml"), Path("bowl.yaml").read_text().replace("3*x", "2*x"))
    with pytest.raises(InputError, match=r"another problem, .*bowl.yaml. Give the study another"):
        plan("problems: [b/bowl.yaml]")


def test_a_stamp_cannot_claim_files_outside_its_folder(plan):
    claims = ["../../bowl.yaml", str(Path("bowl.yaml").absolute()), "..", "", "report.html"]
    stamp = {"key": "old", "files": dict.fromkeys(claims)}
    stamp_path(plan().jobs["page:results/s/"]).write_text(json.dumps(stamp))
    clear(plan())
    assert Path("bowl.yaml").exists() and RUN.exists()
    assert not Path("results/s/report.html").exists()
