"""Budgets, tolerances, checkpoints and files, for a steady problem and for one in time."""

import numpy as np
import pytest

from rpinn.correct.correction import Ending, Goal, load_correction
from rpinn.correct.stage import correct, has_correction
from rpinn.evaluate.scoring import score

PROBLEMS = {
    "steady": """
        domain: {x: [0, 1], y: [0, 1]}
        equations: [laplace(u) = exact]
        conditions: {boundary: u = exact}
        exact: {u: 1/(0.05 + x + y^2)}
        outputs: {total: integral(u)}
        """,
    "in time": """
        domain: {x: [0, 1], t: [0, 1]}
        equations: [u_t - u_xx/10 = exact]
        conditions: {t = 0: u = exact, boundary: u = exact}
        exact: {u: tanh(8*(x - t))}
        outputs: {total: "integral(u, t = 1)"}
        """,
}


@pytest.fixture(params=PROBLEMS)
def text(request):
    return PROBLEMS[request.param]


@pytest.fixture
def model(untrained, text):
    return untrained(text)


@pytest.fixture
def truth(read, text):
    truth = read(text).reference.truth({})
    return truth._make(array[::13] for array in truth)


def assert_same(first, second):
    assert first.arrays.keys() == second.arrays.keys()
    for name, array in first.arrays.items():
        assert np.array_equal(array, second.arrays[name]), name
    assert first.facts == second.facts


def test_a_tighter_tolerance_is_met_with_more_work(meets, text):
    loose, tight = meets(text, 1e-2), meets(text, 1e-7)
    assert loose.work < tight.work


@pytest.mark.parametrize("tolerance", [1e-3, 1e-4, 1e-5])
def test_the_stated_error_holds_at_any_tolerance(meets, text, tolerance):
    meets(text, tolerance)


def test_a_budget_that_is_too_small_ends_with_the_true_error(model, truth):
    found = correct(model, Goal(1e-12, 0.3))
    assert found.ending is Ending.BUDGET
    assert found.work < 0.45
    assert 1e-12 < score(found.field_of(model), truth)[0] <= 3 * found.relative_l2 < 0.1


def test_a_deadline_that_has_passed_still_gives_a_first_answer(model, truth):
    found = correct(model, Goal(1e-12, deadline=0))
    assert found.ending is Ending.TIME_LIMIT
    assert score(found.field_of(model), truth)[0] <= 3 * found.relative_l2


def test_a_resumed_run_ends_as_an_unbroken_one(model, tmp_path):
    goal, checkpoints, path = Goal(1e-5, 20), [], tmp_path / "checkpoint.safetensors"
    whole = correct(model, goal, on_progress=checkpoints.append)
    for checkpoint in (checkpoints[0], checkpoints[-1]):
        checkpoint.save(path)
        assert_same(correct(model, goal, checkpoint=load_correction(path)), whole)


def test_a_correction_is_stored_whole(model, truth, tmp_path):
    found = correct(model, Goal(1e-3, 20))
    found.save(tmp_path / "correction.safetensors")
    loaded = load_correction(tmp_path / "correction.safetensors")
    assert_same(loaded, found)
    assert np.array_equal(loaded.field_of(model)(truth.points), found.field_of(model)(truth.points))


def test_the_rival_shows_the_local_error_and_the_network_keeps_its_own(model, truth):
    found = correct(model, Goal(1e-4, 20))
    field = found.field_of(model)(truth.points)
    gap = np.linalg.norm(found.rival_of(model)(truth.points) - field)
    assert np.linalg.norm(field - truth.values) / 3 < gap < 1e-3 * np.linalg.norm(field)
    assert not found.uses_network
    assert found.network_relative_l2 == pytest.approx(score(model, truth)[0], rel=0.05)


def test_four_coordinates_of_space_have_no_elements(untrained):
    model = untrained("""
    domain: {w: [0, 1], x: [0, 1], y: [0, 1], z: [0, 1]}
    equations: [laplace(u) = 1]
    conditions: {boundary: u = 0}
    """)
    found = correct(model, Goal(1e-3))
    assert not has_correction(model.problem)
    assert (found.ending, found.exists) == (Ending.UNAVAILABLE, False)


@pytest.mark.parametrize(
    "problem",
    [
        PROBLEMS["steady"].replace("laplace(u)", "laplace(u) - u^3"),
        """
        domain: {x: [0, 1], y: [0, 1], z: [0, 1]}
        equations: [laplace(u) = exact]
        conditions: {boundary: u = exact}
        exact: {u: sin(2*x + y - z)}
        """,
        """
        domain: {x: [0, 1], y: [0, 1], t: [0, 1]}
        equations: [u_t - laplace(u) + u^2 = exact]
        conditions: {t = 0: u = exact, boundary: u = exact}
        exact: {u: sin(2*x + y - t)}
        """,
    ],
    ids=["plane", "solid", "in time"],
)
def test_threads_share_the_work_and_change_no_bit(untrained, monkeypatch, problem):
    monkeypatch.setattr("rpinn.correct.pieces._LEAST", 0)
    monkeypatch.setattr("rpinn.correct.ordering._SHARED", 1e-5)
    monkeypatch.setattr("rpinn.correct.krylov._STRIP", 5000)
    monkeypatch.setattr("rpinn.correct.sizes._FEW", 100)
    model = untrained(problem)
    alone, shared = (correct(model, Goal(1e-5, 20), threads=threads) for threads in (1, 3))
    assert alone.ending is Ending.MET
    assert_same(alone, shared)
