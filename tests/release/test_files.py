"""Files that earlier releases wrote or read. A new format gets a new folder, and the old stay."""

import json
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

import rpinn
from rpinn.base.files import FORMAT_VERSION
from rpinn.network.model import load_model
from rpinn.problem.reading.read import read_problem
from rpinn.study.read import read_study

FIXTURES = Path(__file__).parents[1] / "fixtures"
MODELS = sorted(FIXTURES.glob("format_*/*/*.safetensors"))


def name_of(path):
    return f"{path.parents[1].name}-{path.stem}"


@pytest.fixture(params=["format_1", "format_2"])
def kept(request):
    """A folder with a study, its problem and that problem's model."""
    return FIXTURES / request.param


def test_every_format_has_its_models():
    assert {path.parents[1].name for path in MODELS} == {
        f"format_{number + 1}" for number in range(FORMAT_VERSION)
    }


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


@pytest.mark.parametrize("path", MODELS, ids=name_of)
def test_each_kind_of_model_gives_the_values_that_it_did(path, tmp_path):
    then = json.loads(path.with_suffix(".json").read_text())
    points = np.array(then["points"])
    rpinn.load(path).save(again := tmp_path / "again.safetensors")

    def check(found, wanted, digits=11):
        found = np.ascontiguousarray(found).view(float)  # a complex column is stored as two
        np.testing.assert_allclose(found, wanted, 10.0**-digits, 10.0**-digits * np.ptp(wanted))

    for solution in map(rpinn.load, (path, again)):
        assert list(solution.coordinates) == then["coordinates"]
        assert list(solution.unknowns) == then["unknowns"]
        assert solution.parameters == pytest.approx(then["parameters"], rel=1e-14)
        check(solution(points), then["values"])
        check(solution(points, corrected=False), then.get("network", then["values"]))
        for k, values in enumerate(then.get("modes", ())):
            check(solution.mode(k)(points), values)
        for text, values in then.get("expressions", {}).items():
            check(solution.evaluate(text, points), values)
        for name, errors in then.get("standard_errors", {}).items():
            check(solution.standard_error(name, points), errors)
        if "corrected" in then:
            slope = f"{solution.unknowns[0]}_{solution.coordinates[0]}"
            # A correction has no cells in a hole, where some of the points lie.
            rows = load_model(path).statement.domain.is_near(points)
            values = np.array(then["corrected"])[rows]
            slopes = np.reshape(then["corrected_slope"], (len(rows), -1))[rows].ravel()
            check(solution(points[rows], corrected=True), values)
            check(solution.evaluate(slope, points[rows], corrected=True), slopes, 9)
        if "residuals" in then:
            model = load_model(path)
            residuals = model.evaluate(model.problem.equations.residuals, points)
            np.testing.assert_allclose(residuals, then["residuals"], rtol=1e-6, atol=1e-11)


def test_the_models_of_format_2_have_every_kind_of_part():
    models = [load_model(path) for path in FIXTURES.glob("format_2/kinds/*.safetensors")]
    inputs = {type(own).__name__ for model in models for own in model.features}
    assert inputs >= {"Corner", "Direct", "Front", "Pole", "Product", "Range", "Wave"}
    for part in ("pieces", "windows", "uncertainty"):
        assert any(getattr(model, part) for model in models), part


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("format_1/kinds/*.yaml")), ids=name_of)
def test_each_kind_of_problem_states_what_its_model_carries(path):
    now, then = read_problem(path).problem, load_model(path.with_suffix(".safetensors")).problem
    assert [(t.kind, t.residuals) for t in now.terms] == [(t.kind, t.residuals) for t in then.terms]


@pytest.mark.parametrize("path", MODELS, ids=name_of)
def test_each_kind_of_model_becomes_a_torch_module(path):
    import torch

    then = json.loads(path.with_suffix(".json").read_text())
    values = rpinn.load(path).to_torch()(torch.tensor(then["points"], dtype=torch.float64))
    np.testing.assert_allclose(
        values.detach().numpy().view(float), then["values"], rtol=1e-11, atol=1e-12
    )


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
