from pathlib import Path

import numpy as np
import pytest

import rpinn
from rpinn.api.python import document_of
from rpinn.api.runs import lone_run

KEPT = Path(__file__).parents[1] / "fixtures" / "format_1"
POINTS = np.random.default_rng(0).random((50, 2)) * [1, 0.5]
BRIEF = {"training": {"pretrain_steps": 3, "steps": 2}, "error_estimate.enabled": False}


def exact(points):
    return 2 * np.sin(np.pi * points[:, :1]) * np.exp(-0.4 * np.pi**2 * points[:, 1:])


@pytest.fixture
def loaded():
    return rpinn.load(KEPT / "model.safetensors")


def test_solve_learns_the_solution_and_leaves_no_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    solution = rpinn.solve(KEPT / "problem.yaml", threads=1, settings={"tolerance": None})
    np.testing.assert_allclose(solution(POINTS), exact(POINTS), atol=1e-2)
    assert solution.parameters["k"] == pytest.approx(0.4, rel=1e-2)
    assert solution.metrics["relative_l2"] < 1e-2
    assert [entry["iteration"] for entry in solution.metrics["iterations"]] == [0, 1]
    assert "Iteration 1" in capsys.readouterr().err
    assert not any(tmp_path.iterdir())

    solution.save("kept.safetensors")
    assert np.array_equal(rpinn.load("kept.safetensors")(POINTS), solution(POINTS))


def test_the_seed_decides_the_bits_and_the_threads_do_not(capsys):
    def values(**how):
        return rpinn.solve(KEPT / "problem.yaml", settings=BRIEF, progress=False, **how)(POINTS)

    first = values(seed=1, threads=1)
    assert np.array_equal(values(seed=1, threads=2), first)
    assert not np.allclose(values(seed=2, threads=1), first)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"method": "rpin"}, "Did you mean 'rpinn'"),
        ({"seed": 0.5}, "a seed is a whole number"),
        ({"threads": 0}, "threads is a whole number"),
        ({"settings": {"network.widht": 3}}, "Did you mean 'network.width'"),
        ({"settings": {3: 3}}, "'3' is not a setting"),
        ({"settings": ["iterations"]}, "settings takes entries"),
        ({"settings": {"training.device": "cudu"}}, "Set training.device to cpu"),
    ],
)
def test_bad_arguments_are_refused(how, message):
    with pytest.raises(rpinn.InputError, match=message):
        rpinn.solve(KEPT / "problem.yaml", **how)


def test_a_solution_takes_lists_and_no_points_at_all(loaded):
    assert np.array_equal(loaded(POINTS.tolist()), loaded(POINTS))
    assert loaded(np.empty((0, 2))).shape == (0, 1)


@pytest.mark.parametrize("points", [[0.5, 0.1], [[0.5]], [[0.5, np.nan]], [["a", "b"]], [[1j, 0]]])
def test_a_solution_refuses_what_are_not_its_points(loaded, points):
    with pytest.raises(rpinn.InputError, match=r"shape \(n, 2\), with the columns x, t"):
        loaded(points)


def test_the_torch_module_has_the_values_and_their_derivatives(loaded):
    import torch

    module, points = loaded.to_torch(), torch.tensor(POINTS, requires_grad=True)
    assert isinstance(module, torch.nn.Module)
    values = module(points)
    np.testing.assert_allclose(values.detach(), loaded(POINTS), atol=1e-12)
    (gradient,) = torch.autograd.grad(values.sum(), points)
    np.testing.assert_allclose(gradient[:, 1:], -0.4 * np.pi**2 * exact(POINTS), atol=1e-3)


@pytest.mark.parametrize(
    ("equation", "conditions", "advice"),
    [
        ("laplace(laplace(u)) = 1", {"boundary": ["u = 0", "dn(u) = 0"]}, "second order"),
        ("min(8 - laplace(u), u + 1) = 0", {"boundary": "u = 0"}, "as a spring"),
        ("u_y = u_xx", {"y = 0": "u = 1", "x = 0, x = 1": "u = 0"}, "the name t"),
    ],
)
def test_a_problem_is_told_how_to_get_finite_elements(caplog, equation, conditions, advice):
    problem = {"domain": {"x": [0, 1], "y": [0, 1]}, "equations": equation}
    document = document_of(problem | {"conditions": conditions})
    lone_run(document, "hybrid", 0, ({}, document, ()))
    assert advice in caplog.text


@pytest.mark.parametrize(
    "problem",
    [
        {
            "domain": {"x": [0, 1], "t": [0, 1]},
            "equations": "u_tt + u_xxxx = 1 + delta(x - t)",
            "conditions": {"t = 0": ["u = 0", "u_t = 0"], "boundary": ["u = 0", "u_xx = 0"]},
        },
        {
            "domain": {"r": [0, 1]},
            "coordinates": "cylindrical",
            "equations": "laplace(laplace(u)) = delta(r)/r",
            "conditions": {"r = 1": ["u = 0", "u_r = 0"]},
        },
    ],
)
def test_a_load_that_hermites_elements_would_drop_is_refused(problem):
    with pytest.raises(rpinn.InputError, match="system of the second order"):
        rpinn.solve(problem)
