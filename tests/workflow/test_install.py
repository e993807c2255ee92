"""rpinn away from its checkout."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

CHECKOUT = Path(__file__).parents[2]
PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
CONDA_NAMES = {"matplotlib": "matplotlib-base", "torch": "pytorch"}


@pytest.fixture(scope="module")
def requirements():
    return list(map(Requirement, PROJECT["dependencies"]))


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "hatchling", "build", "--target=wheel", f"--directory={folder}"]
    subprocess.run(build, cwd=CHECKOUT, check=True)
    return next(folder.glob("*.whl"))


def test_conda_gets_what_pip_gets(requirements):
    whole, jobs = (
        yaml.safe_load((CHECKOUT / name).read_text())
        for name in ("environment.yml", "workflow/envs/jobs.yaml")
    )
    assert whole["channels"] == jobs["channels"] == ["conda-forge"]
    *listed, by_pip = whole["dependencies"]
    wanted = {(CONDA_NAMES.get(r.name, r.name), r.specifier) for r in requirements}
    named = map(Requirement, {*listed, *by_pip["pip"]} - {"pip", "--editable ."})
    python = "python", SpecifierSet(PROJECT["requires-python"])
    assert {(r.name, r.specifier) for r in named} == {*wanted, python}
    for_jobs = [entry for entry in by_pip["pip"] if not entry.startswith(("snakemake", "--"))]
    assert jobs["dependencies"] == [*listed, {"pip": for_jobs}]


def test_the_lock_file_meets_the_requirements(requirements):
    pins = re.findall(r"^(\S+)==(\S+)$", (CHECKOUT / "requirements.lock").read_text(), re.M)
    locked = {name.lower().replace("_", "-"): version for name, version in pins}
    assert not [r for r in requirements if locked[r.name] not in r.specifier]


def test_the_wheel_carries_the_workflow_the_studies_and_the_template(wheel):
    with zipfile.ZipFile(wheel) as archive:
        packed = {name.removeprefix("rpinn/bundle/") for name in archive.namelist()}
    found = [
        path for top in ("workflow", "config", "rpinn") for path in (CHECKOUT / top).rglob("*")
    ]
    own = [path for path in found if path.is_file() and "__pycache__" not in path.parts]
    assert {path.relative_to(CHECKOUT).as_posix() for path in own} <= packed
    assert not [name for name in packed if "__pycache__" in name]


def test_make_rebuilds_a_broken_venv_with_a_python_that_suits_the_lock(tmp_path):
    for name in ("Makefile", "requirements.lock", "pyproject.toml"):
        shutil.copy(CHECKOUT / name, tmp_path)
    (tmp_path / ".venv/bin").mkdir(parents=True)
    (tmp_path / ".venv/bin/python").symlink_to(tmp_path / "a Python that was removed")

    def make(python):
        """With a stand-in that says whether it suits the lock, and makes no .venv."""
        (tmp_path / "python").write_text(f"#!/bin/sh\n{python}\n")
        (tmp_path / "python").chmod(0o755)
        command = ["make", "install", "PYTHON=./python"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    assert "need Python 3.11, 3.12 or 3.13" in make("exit 1").stderr
    said = make('echo "$@"').stdout
    assert "-m venv --clear .venv" in said and "several GB" in said


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """The folder of commands of a new virtual environment."""
    folder = tmp_path_factory.mktemp("install") / "mes outils à part"
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    return folder / "bin"


@pytest.mark.install
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_rpinn_runs_a_study_and_a_solve(environment, folder, wheel, source):
    """Git gives the last commit. The second source finds its dependencies there already."""
    folder.environment["PATH"] = f"{environment}{os.pathsep}{os.environ['PATH']}"
    folder.environment.pop("PYTHONPATH", None)
    pip = ["python", "-m", "pip", "--quiet"]
    package = str(wheel) if source == "wheel" else f"git+{CHECKOUT.as_uri()}"
    folder.run(*pip, "uninstall", "--yes", "rpinn")
    folder.run(*pip, "install", "--no-compile", f"-c{CHECKOUT / 'requirements.lock'}", package)
    assert str(environment.parent) in folder.run("python", "-c", "import rpinn; print(rpinn)")

    problem = str(folder.path / "config/rod.yaml")
    folder.run("rpinn", "init", "à neuf")
    folder.path /= "à neuf"
    folder.write("config/config.yaml", json.dumps({"problems": problem}))
    folder.run("snakemake", "--cores", "all")
    folder.run("rpinn", "solve", problem, "--out", "un résultat", "--set=plots.renderer=auto")

    (run,), solved = folder.path.glob("results/config/rod/*/seed_0"), folder.path / "un résultat"
    model = (run / "iter_1/model.safetensors").read_bytes()
    assert model == (solved / "model.safetensors").read_bytes()
    assert json.loads((solved / "metrics.json").read_text())["relative_l2"] < 1e-3
    assert "<img" in (solved / "report.html").read_text()
