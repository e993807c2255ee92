"""Studies through the real Snakemake. Each start takes seconds, so each test tells a long story."""

import csv
import json
import re
import shutil
import signal
import subprocess
from pathlib import Path

import psutil
import pytest

from rpinn.cli import main

ASCII = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
STUDY = "name: s\nproblems: [rod.yaml]\n"
RUN = Path("results/s/rod/hybrid/seed_0")
COUNT_TIMERS = """
onsuccess:
    import threading
    print("timers:", sum(isinstance(t, threading.Timer) for t in threading.enumerate()))
"""
# Runs a command on a small file system of its own: with no room, and with too little.
ON_A_FULL_DISK = """
mount -t tmpfs -o size=300k none small && cd small || exit
head -c 300k /dev/zero > ballast
"$@"; echo "status $?"
truncate -s 150k ballast
"$@"; echo "status $?"
"""


def published(folder):
    """The files that users see; as bytes if they hold no time."""
    found = [path for path in folder.rglob("[!.]*.*") if ".stages" not in path.parts]
    timeless = (".safetensors", ".vtu", ".pvd")
    return {
        path.relative_to(folder).as_posix(): path.suffix in timeless and path.read_bytes()
        for path in found
    }


def timeless_metrics(folder):
    return re.sub(r'"train_seconds": .*', "", (folder / "metrics.json").read_text())


def test_a_study_has_the_bits_of_a_solve_and_runs_only_what_is_new(folder, tmp_path):
    """Training ends in the first iteration, so the solve leaves out stages that Snakemake runs."""
    study = STUDY + "settings: {answer: corrected, tolerance: 0.1, iterations: 3, plots.dpi: 30}"
    folder.write("config/config.yaml", study)
    folder.write("Snakefile", (folder.path / "Snakefile").read_text() + COUNT_TIMERS)
    rules = folder.snakemake()
    assert (rules["retrain"], rules["correct"], rules["evaluate"]) == (3, 1, 4)
    assert "timers: 0" in folder.output  # finished jobs leave none behind
    assert "true error  network alone" in folder.output
    log = next(folder.path.glob(".snakemake/log/*")).read_text()
    assert re.search(r"rule correct:\n(.+\n)*    threads: 2", log)
    alone = ["solve", folder.path / "config/rod.yaml", "--out", tmp_path / "out", "--cores=1"]
    assert (
        main([*map(str, alone), "--answer=corrected", "--tolerance=0.1", "--set=iterations=3"]) == 0
    )
    assert len(list(tmp_path.glob("out/.stages/retrain/*"))) == 1
    assert published(folder.path / RUN).items() <= published(tmp_path / "out").items()
    assert timeless_metrics(folder.path / RUN) == timeless_metrics(tmp_path / "out")

    # A copy has new times throughout, and this one has lost Snakemake's records too.
    ignore = shutil.ignore_patterns(".snakemake")
    folder.path = shutil.copytree(folder.path, tmp_path / "moved", False, ignore, shutil.copy)
    folder.write(poster := RUN / "figures/poster.png", "mine")
    folder.write("config/config.yaml", study.replace("dpi: 30", "dpi: 31"))
    assert set(folder.snakemake()) == {"figures", "compare", "page"}
    assert (folder.path / poster).read_text() == "mine"

    folder.snakemake("--report", "snakemake.html")
    assert "Iteration 0 is the pretrained network" in (folder.path / "snakemake.html").read_text()


def test_a_run_that_diverges_fails_alone_in_a_study_from_windows_under_an_ascii_locale(folder):
    folder.environment |= ASCII
    problem = (folder.path / "config/rod.yaml").read_text()
    folder.write("config/bad.yaml", problem.replace("-u_xx = exact", "u_xx = sqrt(-1 - u^2 - x*u)"))
    study = "name: e\u0301tude\nproblems: [bad.yaml, rod.yaml]\n"
    study += "settings: {iterations: 0, tolerance: 0.01, answer: network}"
    (folder.path / "config/θ.yaml").write_text(study, encoding="utf-16")
    output = folder.run("rpinn", "run", "config/θ.yaml", status=1)

    results = folder.path / "results/étude"
    with (results / "summary.csv").open() as file:
        rows = {row["problem"]: row for row in csv.DictReader(file)}
    assert "the loss is not finite" in " ".join(rows["bad"].values())
    assert "the loss is not finite" in (results / "report.html").read_text()
    assert "error: bad/hybrid/seed_0: pretrain failed: the loss is not finite" in output
    assert output.endswith("What did finish is in results/étude/report.html.\n")
    metrics = json.loads((results / "rod/hybrid/seed_0/metrics.json").read_text())
    figures = [f"{metrics[key]:.1e}" for key in ("estimated_relative_l2", "relative_l2")]
    assert ["rod", "hybrid", "1/1", *figures] in [line.split()[:5] for line in output.splitlines()]
    assert "killed" not in output and not re.search("[0-9a-f]{20}", output)


def test_a_worker_that_is_killed_costs_its_own_run_alone(folder):
    endless = "{training: {optimizer: adam, pretrain_steps: 9000000}}"
    study = "seeds: [0, 1]\nsettings: {iterations: 0, error_estimate.enabled: false}\n"
    folder.write(
        "config/config.yaml", STUDY + study + f"overrides: [{{seed: 0, settings: {endless}}}]"
    )
    process = folder.start("rpinn", "run", "tables", "--cores", "1")

    def is_in_the_endless_training():
        logs = folder.path.glob("results/.stages/pretrain/*/log.txt")
        return any("seed_0" in log.read_text() for log in logs)

    folder.wait_until(process, is_in_the_endless_training)
    (worker,) = psutil.Process(process.pid).children()
    worker.send_signal(signal.SIGKILL)
    assert "error: rod/hybrid/seed_0: pretrain was killed" in folder.wait(process, status=1)
    with (folder.path / "results/s/summary.csv").open() as file:
        assert [row["status"] for row in csv.DictReader(file)] == ["failed", "finished"]


def test_bad_input_stops_before_any_job_and_no_template_is_filled(folder):
    template = "__use_yte__: true\nproblems: [rod.yaml]\nname: ?open('ran', 'w').name\n"
    folder.write("config/config.yaml", template)
    output = folder.run("rpinn", "run", "--configfile", "config/config.yaml", status=2)
    assert output.startswith("error: config/config.yaml, line 1: '__use_yte__' is not known")
    assert not (folder.path / "ran").exists() and not (folder.path / "results").exists()


def test_a_target_outside_the_study_is_refused(folder):
    folder.write("config/config.yaml", STUDY)
    assert not folder.snakemake("results/other/summary.csv", status=2)
    assert "error: results/other/ is no part of the study 's'" in folder.output


def test_a_full_disk_gets_one_message(folder):
    private = ["unshare", "--map-root-user", "--mount"]
    (folder.path / "small").mkdir()
    probe = ["env", *private, "mount", "-t", "tmpfs", "none", folder.path / "small"]
    if subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("a private file system cannot be mounted here")
    folder.write("config/config.yaml", STUDY + "seeds: [0, 1]")
    command = "rpinn", "run", "../config/config.yaml"
    *outputs, _ = folder.run(*private, "sh", "-c", ON_A_FULL_DISK, "sh", *command).split("status 1")
    assert [said.count("rror") for said in outputs] == [1, 1], outputs
    assert all("the disk is full. Free some space" in said for said in outputs)
