"""A folder that release 0.1.0 made and worked in, with its Snakefile, profiles and results."""

import json
import shutil
import tarfile
from pathlib import Path

import pytest

import rpinn

USED = Path(__file__).parents[1] / "fixtures" / "format_1" / "used.tar.xz"


@pytest.fixture
def used(folder):
    shutil.rmtree(folder.path)
    with tarfile.open(USED) as archive:
        archive.extractall(folder.path, filter="data")
    return folder


def goes_on(used, results, run, *command):
    """The command leaves every file, key and column that was there, and as good a model."""

    def state():
        files = {
            path for path in (used.path / results).rglob("[!.]*") if ".stages" not in str(path)
        }
        columns = (used.path / results / "summary.csv").read_text().splitlines()[0].split(",")
        keys = json.loads((used.path / run / "metrics.json").read_text())
        return {*files, *columns, *keys}

    def value():
        return rpinn.load(used.path / run / "iter_1/model.safetensors")([[0.3]])

    before, predicted = state(), value()
    used.run(*command)
    assert before <= state()
    assert value() == pytest.approx(predicted, abs=1e-5)


def test_its_study_runs_again(used):
    command = "snakemake", "--cores", "1", "--configfile", "config/config.yaml"
    goes_on(used, "results/kept", "results/kept/rod/hybrid/seed_0", *command)


def test_its_solve_runs_again_with_every_released_flag(used):
    flags = "--method", "hybrid", "--seed", "0", "--cores", "all", "--set", "iterations=1"
    goes_on(
        used, "solved", "solved", "rpinn", "solve", "config/rod.yaml", "--out", "solved", *flags
    )
