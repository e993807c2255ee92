"""What goes wrong in a real run is named, and costs no more than it must."""

import csv
import subprocess

import pytest

STUDY = "name: s\nproblems: [rod.yaml]\nmethods: [rpinn]\n"
# Fills a small file system of its own, solves on it, and solves again once there is room.
ON_A_FULL_DISK = """
mount -t tmpfs -o size=20m none small || exit
head -c 20400k /dev/zero > small/ballast
"$@"; echo "status $?"
rm small/ballast
"$@"
"""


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
    assert "error: bad/hybrid/seed_0: pretrain failed: the loss is not finite" in folder.output
    assert folder.output.endswith("What did finish is in results/other/report.html.\n")
    assert "killed" not in folder.output


def test_bad_input_stops_snakemake_before_any_job(folder):
    folder.write("config/config.yaml", STUDY + "settings:\n  network: {width: 2000}")
    assert not folder.snakemake(status=2)
    assert folder.output.splitlines()[-1].startswith("error: config/config.yaml, line 5: for rod")
    assert not (folder.path / "results").exists()


def test_a_target_outside_the_study_is_refused(folder):
    folder.write("config/config.yaml", STUDY)
    assert not folder.snakemake("results/other/summary.csv", status=2)
    assert "error: results/other/ is no part of the study 's'" in folder.output


def test_a_truncated_stage_is_named_and_made_again_once_deleted(folder):
    folder.write("config/config.yaml", STUDY + "settings: {iterations: 0}")
    folder.snakemake("tables")
    (model,) = folder.path.glob("results/.stages/pretrain/*/model.safetensors")
    whole = model.read_bytes()
    model.write_bytes(whole[:-10])

    folder.write("config/config.yaml", STUDY)
    folder.snakemake("tables", status=1)
    message = f"{model.relative_to(folder.path)}: this is not an rpinn model file, or it is trunc"
    assert message in folder.output
    assert message in (folder.path / "results/s/summary.csv").read_text()
    assert not (folder.path / "results/s/report.html").exists()

    model.unlink()
    model.with_name("checkpoint.safetensors").write_bytes(whole[:100])
    assert folder.snakemake("tables")["pretrain"] == 1
    assert "is truncated or damaged; the stage starts over" in folder.output
    assert model.read_bytes() == whole
    assert ",finished," in (folder.path / "results/s/summary.csv").read_text()


def test_a_full_disk_is_named_and_the_solve_goes_on_once_there_is_room(folder):
    private = ["unshare", "--map-root-user", "--mount"]
    (folder.path / "small").mkdir()
    probe = ["env", *private, "mount", "-t", "tmpfs", "none", folder.path / "small"]
    if subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("a private file system cannot be mounted here")
    solve = ["rpinn", "solve", "config/rod.yaml", "--out", "small/out", "--set=iterations=0"]
    output = folder.run(*private, "sh", "-c", ON_A_FULL_DISK, "sh", *solve)
    full, _, freed = output.partition("status 1\n")
    assert "the disk is full. Free some space and run the same command again." in full
    assert "The report is small/out/report.html." in freed
