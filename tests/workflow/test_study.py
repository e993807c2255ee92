"""Studies through the real Snakemake. Each run takes seconds, so each test tells a long story."""

import csv
import json
import shutil
from pathlib import Path

import rpinn

STUDY = "name: s\nproblems: [rod.yaml]\nmethods: [rpinn]\n"
RUN = Path("results/s/rod/rpinn/seed_0")
SHOWING = {"finish": 1, "figures": 1, "compare": 1, "summary": 1, "page": 1}


def metrics(folder):
    return json.loads((folder.path / RUN / "metrics.json").read_text())


def test_only_what_is_new_runs_and_nothing_stale_is_served(folder, tmp_path):
    folder.write("config/config.yaml", STUDY)
    assert folder.snakemake()["evaluate"] == 2
    assert metrics(folder)["relative_l2"] < 1e-3
    for name in ("estimator.vtu", "points.vtu", "model.safetensors", "solution.vtu"):
        assert (folder.path / RUN / "iter_1" / name).is_file()
    assert any((folder.path / RUN / "figures").glob("*.png"))

    # A copy has new times throughout, and this one has lost Snakemake's records too.
    ignore = shutil.ignore_patterns(".snakemake")
    folder.path = shutil.copytree(folder.path, tmp_path / "moved", False, ignore, shutil.copy)
    problem = (folder.path / "config/rod.yaml").read_text()
    folder.write("config/rod.yaml", f"# A comment.\n{problem}")
    assert not folder.snakemake()

    folder.write("config/config.yaml", STUDY + "settings: {iterations: 2}")
    one_iteration = dict.fromkeys(["estimate", "sample", "retrain", "assess", "evaluate"], 1)
    assert folder.snakemake() == one_iteration | SHOWING | {"withdraw": 1}
    solution = rpinn.solve(
        folder.path / "config/rod.yaml", method="rpinn", settings={"iterations": 2}, threads=1
    )
    solution.save(tmp_path / "model.safetensors")
    published = (folder.path / RUN / "iter_2/model.safetensors").read_bytes()
    assert published == (tmp_path / "model.safetensors").read_bytes()
    for key in ("relative_l2", "estimated_relative_l2", "steps"):
        assert metrics(folder)[key] == solution.metrics[key]

    folder.write("config/config.yaml", STUDY)
    (folder.path / RUN / "iter_1/estimator.vtu").unlink()
    assert folder.snakemake() == SHOWING | {"withdraw": 1, "evaluate": 1}
    assert len(metrics(folder)["iterations"]) == 2
    assert not (folder.path / RUN / "iter_2").exists()

    shutil.rmtree(folder.path / ".snakemake")
    folder.write("config/rod.yaml", problem.replace("5*x", "4*x"))
    rules = folder.snakemake("--dry-run")
    assert (rules["pretrain"], rules["evaluate"], rules["summary"]) == (1, 2, 1)

    folder.write("config/rod.yaml", problem)
    folder.snakemake("--report", "snakemake.html")
    assert "Iteration 0 is the pretrained network" in (folder.path / "snakemake.html").read_text()


def test_a_run_that_diverges_fails_alone_and_the_summary_names_it(folder):
    problem = (folder.path / "config/rod.yaml").read_text()
    folder.write("config/bad.yaml", problem.replace("-u_xx = exact", "u_xx = sqrt(-1 - u^2 - x*u)"))
    study = "problems: [bad.yaml, rod.yaml]\nsettings: {iterations: 0}"
    folder.write("config/other.yaml", study)
    folder.snakemake("--configfile", "config/other.yaml", status=1)

    assert [path.name for path in (folder.path / "results").glob("[!.]*")] == ["other"]
    with (folder.path / "results/other/summary.csv").open() as file:
        rows = {row["problem"]: row for row in csv.DictReader(file)}
    assert "the loss is not finite" in " ".join(rows["bad"].values())
    assert float(rows["rod"]["relative_l2"]) < 0.1
    assert "the loss is not finite" in (folder.path / "results/other/report.html").read_text()


def test_bad_input_stops_snakemake_before_any_job(folder):
    folder.write("config/config.yaml", STUDY + "settings:\n  network: {width: 2000}")
    assert not folder.snakemake(status=2)
    assert folder.output.splitlines()[-1].startswith("error: config/config.yaml, line 5: for rod")
    assert not (folder.path / "results").exists()
