"""Files that earlier releases wrote or read. A new format gets a new folder, and the old stay."""

import json
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

import rpinn
from rpinn.base.files import FORMAT_VERSION
from rpinn.network.model import load_model
from rpinn.problem.read import read_problem
from rpinn.study.read import read_study

FIXTURES = Path(__file__).parents[1] / "fixtures"
KINDS = sorted(FIXTURES.glob("format_*/kinds/*.yaml"))


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def kept(request):
    return FIXTURES / f"format_{request.param}"


def test_a_kept_model_predicts_what_it_did(kept):
    solution = rpinn.load(kept / "model.safetensors")
    table = np.loadtxt(kept / "predictions.csv", delimiter=",", skiprows=1)
    assert (solution.coordinates, solution.unknowns) == (("x", "t"), ("T",))
    np.testing.assert_allclose(solution(table[:, :2]), table[:, 2:], rtol=1e-12)
    assert solution.parameters == pytest.approx({"amplitude": 2, "k": 0.4}, rel=1e-5)


def test_a_kept_model_still_solves_the_problem_that_it_carries(kept):
    model, points = load_model(kept / "model.safetensors"), np.array([[0.3, 0.1], [0.6, 0.4]])
    assert np.abs(model.evaluate(model.problem.equations.residuals, points)).max() < 1e-4


def test_a_kept_problem_means_what_it_did(kept):
    file = read_problem(kept / "problem.yaml")
    table = np.loadtxt(kept / "predictions.csv", delimiter=",", skiprows=1)
    exact = file.reference.values(table[:, :2], {"amplitude": 2, "k": 0.4})
    np.testing.assert_allclose(exact, table[:, 2:], rtol=1e-5)
    assert [parameter.name for parameter in file.problem.learned] == ["k"]
    assert sorted({term.kind for term in file.problem.terms}) == ["conditions", "data", "equations"]


@pytest.mark.parametrize("path", KINDS, ids=lambda path: path.stem)
def test_each_kind_of_model_gives_the_values_and_residuals_that_it_did(path, tmp_path):
    then = json.loads(path.with_suffix(".json").read_text())
    rpinn.load(path.with_suffix(".safetensors")).save(again := tmp_path / "again.safetensors")
    for file in (path.with_suffix(".safetensors"), again):
        solution, model, points = rpinn.load(file), load_model(file), np.array(then["points"])
        assert list(solution.coordinates) == then["coordinates"]
        assert list(solution.unknowns) == then["unknowns"]
        assert solution.parameters == pytest.approx(then["parameters"], rel=1e-14)
        np.testing.assert_allclose(solution(points), then["values"], rtol=1e-11)
        residuals = model.evaluate(model.problem.equations.residuals, points)
        np.testing.assert_allclose(residuals, then["residuals"], rtol=1e-6, atol=1e-11)


@pytest.mark.parametrize("path", KINDS, ids=lambda path: path.stem)
def test_each_kind_of_problem_states_what_its_model_carries(path):
    now, then = read_problem(path).problem, load_model(path.with_suffix(".safetensors")).problem
    assert [(t.kind, t.residuals) for t in now.terms] == [(t.kind, t.residuals) for t in then.terms]
    assert now.warnings == ()


@pytest.mark.parametrize("path", KINDS, ids=lambda path: path.stem)
def test_each_kind_of_model_becomes_a_torch_module(path):
    import torch

    then = json.loads(path.with_suffix(".json").read_text())
    module = rpinn.load(path.with_suffix(".safetensors")).to_torch()
    values = module(torch.tensor(then["points"], dtype=torch.float64))
    np.testing.assert_allclose(values.detach().numpy(), then["values"], rtol=1e-11)


def test_a_kept_study_has_the_runs_that_it_had(kept):
    runs = {run.folder.as_posix(): run.settings for run in read_study(kept / "study.yaml").runs}
    assert len(runs) == 8
    last = runs["results/kept/problem/fi/network.width=8/seed_1"]
    assert (last.network.width, last.points.adaptive, last.points.sequence) == (8, 30, "halton")


def test_a_newer_format_is_refused(tmp_path):
    header = json.dumps({"kind": "model", "format_version": FORMAT_VERSION + 1, "facts": {}})
    safetensors.numpy.save_file({}, path := tmp_path / "new.safetensors", {"rpinn": header})
    with pytest.raises(rpinn.InputError, match=r"new\.safetensors: .* newer .* Upgrade rpinn"):
        rpinn.load(path)


@pytest.mark.parametrize("length", [0, 5, 300, -1])
def test_a_truncated_model_is_refused(kept, tmp_path, length):
    path = tmp_path / "cut.safetensors"
    path.write_bytes((kept / "model.safetensors").read_bytes()[:length])
    with pytest.raises(rpinn.InputError, match=r"cut\.safetensors: .* truncated"):
        rpinn.load(path)
