"""Which answer a run gives, and that it is the same one in every form."""

from pathlib import Path

import numpy as np
import pytest

import rpinn
from rpinn.api.python import document_of
from rpinn.api.runs import fitted_settings
from rpinn.assess.assessment import Assessment
from rpinn.base.document import Document
from rpinn.base.files import read_arrays
from rpinn.cli import main
from rpinn.correct.correction import Correction, Ending
from rpinn.problem.reading.read import problem_of

X = np.linspace(0.03, 0.97, 9)
ROD = {
    "domain": {"x": [0, 1]},
    "equations": ["-u_xx = 25*sin(5*x)"],
    "conditions": {"boundary": "u = sin(5*x)"},
    "outputs": {"heat": "integral(u)"},
    "exact": "sin(5*x)",
}
FAMILY = {"parameters": {"c": {"range": [1, 2]}}, "equations": ["-u_xx = c"]}
DATA = {"data": {"x": X, "u": np.sin(5 * X)}}
MANY = {"domain": {name: [0, 1] for name in "xyzw"}, "equations": ["laplace(u) = 1"]}
LOAD = {
    "domain": {"x": [0, 1], "y": [0, 1]},
    "equations": ["-laplace(u) = delta(x - 0.5)*delta(y - 0.5)"],
}
POOR = {
    "answer": "corrected",
    "tolerance": 1e-8,
    "iterations": 1,
    "network": {"depth": 2, "width": 6},
    "training": {"pretrain_steps": 7, "steps": 1},
    "points": {"background": 100, "adaptive": 20, "pool": 200},
}


def answer_of(problem=None, method="hybrid", is_compared=False, **settings):
    file = problem_of(document_of(ROD | (problem or {})))
    given = settings, Document(Path("given"), {}), ()
    return fitted_settings(file, method, given, is_compared=is_compared).answer


def solve(problem, **settings):
    return rpinn.solve(problem, settings=POOR | settings, threads=1, progress=False)


@pytest.fixture(scope="module")
def rod():
    return solve(ROD)


@pytest.mark.parametrize(
    ("how", "answer"),
    [
        ({}, "corrected"),
        ({"answer": "network"}, "network"),
        ({"tolerance": None}, "network"),
        ({"training": {"steps": 5}}, "network"),
        ({"method": "rpinn"}, "network"),
        ({"method": "rpinn", "answer": "corrected"}, "corrected"),
        ({"is_compared": True}, "network"),
        ({"problem": FAMILY}, "network"),
        ({"problem": DATA}, "network"),
        ({"problem": MANY}, "network"),
        ({"problem": LOAD, "tolerance": None}, "corrected"),
    ],
)
def test_the_default_answer(how, answer):
    assert answer_of(**how) == answer


@pytest.mark.parametrize(
    ("problem", "answer", "remedy"),
    [
        (FAMILY, "corrected", "predict --corrected"),
        (MANY, "corrected", "Set `answer` to network"),
        (LOAD, "network", "Use `answer: corrected`"),
    ],
)
def test_an_answer_that_cannot_be_served_is_refused(problem, answer, remedy):
    with pytest.raises(rpinn.InputError, match=remedy):
        answer_of(problem, answer=answer)


def test_the_metrics_are_those_of_the_answer(rod):
    m = rod.metrics
    assert (m["answer"], m["converged"], m["warnings"]) == ("corrected", True, [])
    assert m["relative_l2"] < 1e-8 < 1e-6 < m["network_relative_l2"]
    assert m["network_estimated_relative_l2"] == pytest.approx(m["network_relative_l2"], rel=0.05)
    assert m["outputs"]["heat"] == pytest.approx((1 - np.cos(5)) / 5, rel=1e-8)
    assert m["correction"]["cells"] > 0
    assert [own["answer"] for own in m["iterations"]] == ["network", "corrected"]


@pytest.mark.parametrize("corrected", [None, True, False])
def test_every_form_gives_the_same_values(rod, corrected, tmp_path, capsys):
    import torch

    values = rod(X, corrected)[:, 0]
    assert (np.abs(values - np.sin(5 * X)).max() < 1e-7) == (corrected is not False)
    rod.save(model := tmp_path / "model.safetensors")
    assert read_arrays(model, "model")[1]["answer"] == "corrected"
    loaded = rpinn.load(model)
    assert np.array_equal(loaded(X, corrected)[:, 0], values)
    assert np.array_equal(loaded.evaluate("u", X, corrected), values)
    module = loaded.to_torch(corrected)
    assert module(torch.tensor(X[:, None])).detach()[:, 0] == pytest.approx(values, abs=1e-12)
    np.savetxt(points := tmp_path / "points.csv", X, header="x", comments="")
    flags = {None: [], True: ["--corrected"], False: ["--network"]}[corrected]
    assert main(["predict", str(model), str(points), *flags]) == 0
    assert np.array_equal(
        np.loadtxt(capsys.readouterr().out.split()[1:], delimiter=",")[:, 1], values
    )


def test_autograd_differentiates_the_corrected_answer_twice(rod):
    import torch

    points = torch.tensor(X[:, None], requires_grad=True)
    (slope,) = torch.autograd.grad(rod.to_torch()(points).sum(), points, create_graph=True)
    (curvature,) = torch.autograd.grad(slope.sum(), points)
    assert slope.detach()[:, 0] == pytest.approx(5 * np.cos(5 * X), abs=1e-5)
    assert curvature[:, 0] == pytest.approx(-25 * np.sin(5 * X), abs=1e-3)
    assert curvature[:, 0] == pytest.approx(rod.evaluate("u_xx", X), abs=1e-10)


def test_a_failed_correction_leaves_the_network_and_says_so(monkeypatch):
    failed = Correction(Ending.FAILED, "Newton's method diverged")
    monkeypatch.setattr("rpinn.solver.work.Work.correct", lambda *_, **__: failed)
    solution = solve(ROD, tolerance=10)
    assert (solution.metrics["answer"], solution.metrics["converged"]) == ("network", False)
    assert "network alone: Newton's method diverged" in solution.metrics["warnings"][-1]
    assert np.array_equal(solution(X), solution(X, corrected=False))


def test_a_network_that_misses_a_source_is_not_converged_whatever_its_estimate(monkeypatch):
    monkeypatch.setattr("rpinn.solver.work.Work.assess", lambda *_, **__: Assessment(1e-16, 1e-16))
    source = {"equations": ["-u_xx = 1000"]}
    metrics = solve(
        ROD | source, answer="network", iterations=0, **{"training.pretrain_steps": 0}
    ).metrics
    assert metrics["converged"] is False and "out of balance" in metrics["warnings"][0]


def test_predict_converts_the_units_of_its_points(tmp_path, capsys):
    solution = solve(ROD | {"units": {"x": "m"}}, answer="network", tolerance=None)
    solution.save(model := tmp_path / "model.safetensors")
    (points := tmp_path / "points.csv").write_text("x (mm)\n250\n")
    assert main(["predict", str(model), str(points)]) == 0
    assert capsys.readouterr().out.split()[1] == f"0.25,{solution([0.25]).item()!r}"


def test_a_time_limit_ends_the_solve_with_an_answer():
    sharp = ROD | {"equations": ["-u_xx = 1/sqrt(x + 1e-9)"]}
    solution = rpinn.solve(sharp, settings={"time_limit": 1e-3, "tolerance": 1e-13}, progress=False)
    assert solution.metrics["converged"] is False and np.isfinite(solution(X)).all()
    assert "cannot be repeated" in "".join(solution.metrics["warnings"])


def test_each_mode_is_a_solution(tmp_path):
    string = {
        "domain": {"x": [0, 1]},
        "parameters": {"f": {"modes": 3}},
        "equations": ["-u_xx = (2*pi*f)^2*u"],
        "conditions": {"boundary": "u = 0"},
    }
    solution = solve(string)
    assert solution.metrics["modes"]["f"] == pytest.approx([0.5, 1, 1.5], rel=1e-7)
    solution.mode(2).save(tmp_path / "third.safetensors")
    for k, mode in enumerate(
        [solution, solution.mode(1), rpinn.load(tmp_path / "third.safetensors")]
    ):
        ratio = mode(X[:3])[:, 0] / np.sin((k + 1) * np.pi * X[:3])
        assert ratio == pytest.approx(ratio[0], rel=1e-5) and abs(ratio[0]) > 0.1
        assert mode.parameters["f"] == pytest.approx((k + 1) / 2)
    assert solution.mode(1).metrics["parameters"]["f"] == pytest.approx(1)
    with pytest.raises(rpinn.InputError, match="numbered 0 to 2"):
        solution.mode(3)


def test_a_complex_unknown_is_one_column():
    import torch

    wave = {
        "domain": {"x": [0, 1]},
        "unknowns": ["psi"],
        "complex": ["psi"],
        "equations": ["psi_xx + 4*psi = 0"],
        "conditions": {"x = 0": "psi = 1", "x = 1": "dn(psi) = 2j*psi"},
    }
    solution, exact = solve(wave), np.exp(2j * X)
    assert solution.unknowns == ("psi",)
    assert solution(X)[:, 0] == pytest.approx(exact, abs=1e-6)
    assert solution.evaluate("psi_x", X) == pytest.approx(2j * exact, abs=1e-4)
    values = solution.to_torch()(torch.tensor(X[:, None])).detach().numpy()
    assert values[:, 0] == pytest.approx(exact, abs=1e-6)


def test_a_loaded_solution_shows_itself(rod, tmp_path):
    rod.save(tmp_path / "rod.safetensors")
    loaded = rpinn.load(tmp_path / "rod.safetensors")
    assert "heat" in loaded._repr_html_()
    grid = loaded.to_pyvista()
    assert grid["u"] == pytest.approx(np.sin(5 * grid.points[:, 0]), abs=1e-6)
    assert np.abs(grid["u_network"] - grid["u"]).max() > 1e-6
    assert loaded.report(tmp_path) == tmp_path / "report.html"
    assert "heat" in (tmp_path / "report.html").read_text(encoding="utf-8")
