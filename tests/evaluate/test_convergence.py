"""What a run says of itself, for each way in which it can end."""

import pytest

from rpinn.base.settings import Settings
from rpinn.correct.correction import Ending as Refining
from rpinn.evaluate.metrics import judged
from rpinn.train.state import Ending as Training

SETTINGS = Settings(tolerance=1e-4, budget=20)
MET = {
    "answer": "network",
    "estimated_relative_l2": 1e-5,
    "estimated_by_variation": 2e-5,
    "noise_relative_l2": None,
    "holds_until": None,
    "correction": None,
    "stop_reason": str(Training.MET),
    "checks_passed": True,
    "outputs": {},
    "output_errors": {},
    "notes": [],
    "warnings": [],
}
MISSED = MET | {"estimated_by_variation": 3e-3}


def corrected(ending, **facts):
    usual = {"reason": None, "reachable": None, "missed": {}}
    return {"answer": "corrected", "correction": usual | facts | {"ending": ending.name.lower()}}


@pytest.mark.parametrize(
    ("changes", "converged", "said"),
    [
        ({}, True, ""),
        ({"estimated_by_variation": 3e-3}, False, "not reached: the estimated error is 3.0e-03"),
        ({"holds_until": 2.5}, False, "holds up to t = 2.5"),
        ({"checks_passed": False}, False, "cannot be trusted"),
        ({"estimated_relative_l2": None}, None, "could not be checked"),
        ({"estimated_relative_l2": None, "checks_passed": False}, False, "could not be checked"),
        (corrected(Refining.MET), True, ""),
        (corrected(Refining.FAILED, reason="why") | {"answer": "network"}, False, "alone: why."),
        (MISSED | corrected(Refining.BUDGET, reachable=1e-3), False, "would reach about 1e-03"),
        (MISSED | {"noise_relative_l2": 1e-2}, True, ""),
        (MISSED | {"noise_relative_l2": 1e-2, "checks_passed": False}, False, "not reached"),
        (MISSED | {"noise_relative_l2": 1e-2, "estimated_relative_l2": 0.1}, False, "not reached"),
    ],
)
def test_converged_and_its_warning(changes, converged, said):
    found = judged(MET | changes, SETTINGS)
    assert found["converged"] is converged
    assert [said in text for text in found["warnings"]] == [True] * bool(said)


@pytest.mark.parametrize(
    "ending", [own for own in (*Training, *Refining) if own is not Training.NOISE], ids=repr
)
def test_each_ending_names_a_setting_to_change(ending):
    how = corrected(ending) if isinstance(ending, Refining) else {"stop_reason": str(ending)}
    found = judged(MISSED | how, SETTINGS.model_copy(update={"time_limit": 5}))
    remedy = found["warnings"][-1]
    assert found["converged"] is False and "`" in remedy
    assert ("`budget` above 20" in remedy) == (ending.name == "BUDGET")
    assert ("`time_limit`" in remedy) == (ending.name == "TIME_LIMIT")
    repeats = found["warnings" if ending.name == "TIME_LIMIT" else "notes"][0]
    assert "cannot be repeated" in repeats


def test_a_noisy_fit_says_so():
    found = judged(MISSED | {"noise_relative_l2": 1e-2}, SETTINGS)
    assert found["limited_by_noise"] and "as good as its noise allows" in found["notes"][0]


def test_an_output_that_misses_the_tolerance_says_how_near_it_came():
    outputs = {"outputs": {"drag": 5, "lift": 0.01}, "output_errors": {"drag": 1e-5, "lift": 1e-5}}
    for how in (outputs, corrected(Refining.BUDGET, missed={"lift": 1e-3})):
        (note,) = judged(MET | how, SETTINGS)["notes"]
        assert "lift misses the tolerance: it is known only to 1.0e-03 of its size" in note


def test_without_a_tolerance_nothing_is_judged():
    found = judged(MISSED, Settings(tolerance=None))
    assert (found["converged"], found["warnings"]) == (None, [])
