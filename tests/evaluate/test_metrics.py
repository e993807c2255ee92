import json

import numpy as np
import pytest

from rpinn import Solution
from rpinn.assess.assessment import Assessment
from rpinn.base.files import nested
from rpinn.correct.corrected import Spliced
from rpinn.correct.correction import Correction, Ending
from rpinn.correct.piecewise import Piecewise
from rpinn.evaluate.answer import Answer
from rpinn.evaluate.metrics import evaluate
from rpinn.evaluate.scoring import score, thinned
from rpinn.network.model import layer_sizes, new_model
from rpinn.network.scaling import unit_scaling
from rpinn.problem.reading.read import read_problem
from rpinn.sample.points import ADAPTIVE, PointSet
from rpinn.train.state import TrainingState

SYSTEM = "domain: {x: [0, 1]}\nunknowns: [u, v]\nequations: [u_x = 1, v_x = 0]\n"
SYSTEM += "conditions: {x = 0: [u = 0, v = 2]}\n"


def constant_model(tmp_path, text, values):
    (path := tmp_path / "problem.yaml").write_text(text)
    file = read_problem(path)
    statement, rng = file.problem.statement, np.random.default_rng(0)
    sizes = layer_sizes(statement, 1, 3)
    model = new_model(statement, sizes, "tanh", unit_scaling(file.problem), rng)
    weights, bias = model.layers(model.theta)[-1]
    weights[:], bias[:] = 0, values
    state = TrainingState(model.theta, PointSet.of(np.zeros((7, 1)), ADAPTIVE), loss=0.5)
    return model, state, file.reference and file.reference.truth(model.parameters())


def with_x_added_to_u(**facts):
    """A correction of one linear element."""
    ends = np.array([[0.0], [1.0]])
    mesh = ends, np.array([[0, 1]]), np.array(1), ends, np.array([[0, 1]])
    added = Piecewise(*mesh, np.array([0.0, 1]), np.ones(1), np.array([[[[0.0, 0], [1, 0]]]]))
    arrays = Spliced([added]).arrays
    return Correction(Ending.MET, arrays=nested("field", arrays) | nested("rival", arrays), **facts)


def test_the_errors_of_the_answer_and_of_the_network_are_separate(tmp_path):
    model, *rest = constant_model(tmp_path, SYSTEM + "exact: {u: x, v: 2}", [0, 3])
    assessment = Assessment(0.7, 0.9, warnings=("mind", "mind"))
    correction = with_x_added_to_u(relative_l2=0.4, rms=(0.1, 0.2), network_relative_l2=0.6)
    alone = evaluate(Answer(model, assessment), *rest)
    both = evaluate(Answer(model, assessment, correction), *rest)
    assert (alone["answer"], both["answer"]) == ("network", "corrected")
    for error in (alone["relative_l2"], alone["network_relative_l2"], both["network_relative_l2"]):
        assert error == pytest.approx(np.sqrt(4 / 13), 1e-4)
    assert both["relative_l2"] == pytest.approx(np.sqrt(3 / 13), 1e-4)
    assert [m["errors"]["u"]["relative_l2"] for m in (alone, both)] == pytest.approx([1, 0])
    assert both["errors"]["v"] == pytest.approx({"relative_l2": 0.5, "linf": 1})
    assert (alone["estimated_relative_l2"], alone["network_estimated_relative_l2"]) == (0.7, 0.7)
    assert (both["estimated_relative_l2"], both["network_estimated_relative_l2"]) == (0.4, 0.6)
    assert both["estimated_rms"] == {"u": 0.1, "v": 0.2}
    assert (alone["warnings"].count("mind"), alone["checks_passed"]) == (1, False)
    assert "mind" not in both["warnings"]
    assert alone["points"] == {"background": 0, "adaptive": 7, "condition": 0, "data": 0}


def test_outputs_are_those_of_the_correction_and_an_unbounded_one_has_no_number(tmp_path):
    text = SYSTEM + "outputs: {top: maximum(u), heat: integral(u), added: mean(u)}"
    model, *rest = constant_model(tmp_path, text, [0, 2])
    stated = {"outputs": {"top": 9, "heat": 0.51}, "output_errors": {"top": 1, "heat": 0.02}}
    correction = with_x_added_to_u(unbounded={"top": "x = 1"}, **stated)
    metrics = evaluate(Answer(model, Assessment(), correction), *rest)
    assert metrics["outputs"] == {"top": None, "heat": 0.51, "added": pytest.approx(0.5)}
    assert (metrics["output_errors"]["top"], metrics["output_errors"]["heat"]) == (None, 0.02)
    assert any("top has no finite value" in w and "x = 1" in w for w in metrics["warnings"])
    solution = Solution(Answer(model, Assessment(), correction), "planted")
    assert (solution.evaluate("heat"), solution.evaluate("heat", corrected=False)) == (0.51, 0)
    for text in ("top", "2*maximum(u)"):
        with pytest.warns(UserWarning, match="unbounded at x = 1"):
            assert np.isnan(solution.evaluate(text))


def test_an_output_that_is_undefined_gets_a_warning(tmp_path):
    model, *rest = constant_model(tmp_path, SYSTEM + "outputs: {dB: log(mean(u))}", [-1, 2])
    metrics = evaluate(Answer(model, Assessment()), *rest)
    assert metrics["outputs"] == {"dB": None}
    assert any("dB is undefined" in warning for warning in metrics["warnings"])


def test_an_imaginary_frequency_gets_a_warning(tmp_path):
    text = "domain: {x: [0, 1]}\nparameters: {k: {modes: 1}}\nequations: u_xx = k^2*u\n"
    model, *rest = constant_model(tmp_path, text + "conditions: {boundary: u = 0}", 1)
    model.theta[-1] -= 1e3
    metrics = evaluate(Answer(model, Assessment()), *rest)
    assert any("negative k^2" in warning for warning in metrics["warnings"])


def test_an_unknown_without_a_reference_is_not_scored(tmp_path):
    model, *rest = constant_model(tmp_path, SYSTEM + "exact: {v: 2}", [9, 3])
    metrics = evaluate(Answer(model), *rest)
    assert metrics["relative_l2"] == pytest.approx(0.5)
    assert metrics["errors"]["u"] == {"relative_l2": None, "linf": None}


@pytest.mark.parametrize(("exact", "value"), [("", 0), ("exact: {u: x}", np.nan)])
def test_what_is_unknown_or_not_finite_is_null(tmp_path, exact, value):
    model, *rest = constant_model(tmp_path, SYSTEM + exact, value)
    metrics = evaluate(Answer(model, Assessment(np.inf)), *rest)
    stored = json.loads(json.dumps(metrics, allow_nan=False))
    for key in ("relative_l2", "linf", "estimated_relative_l2", "corrected_relative_l2"):
        assert stored[key] is None


@pytest.mark.parametrize(
    ("parameter", "equation", "constraint", "value", "error"),
    [
        ("{guess: 1}", "E*u", "integral(u^2) = 1", -1, 0),
        ("{guess: 1}", "E*u", "integral(u^2) = 1", -2, 1),
        ("{guess: 1}", "E*u + u^3", "integral(u^2) = 1", -1, 0),
        ("{guess: 1}", "E*u + u^2", "integral(u^2) = 1", -1, 2),
        ("{guess: 1}", "E*u", "integral(u) = 1", -1, 2),
        ("{modes: 2}", "E*u", "", -3, 0),
    ],
)
def test_only_what_the_problem_leaves_free_is_forgiven(
    tmp_path, parameter, equation, constraint, value, error
):
    text = f"domain: {{x: [0, 1]}}\nparameters: {{E: {parameter}}}\nexact: 1 + 0*x\n"
    text += f"equations: [-u_xx = {equation}]\nconditions: {{boundary: dn(u) = 0}}\n"
    text += f"constraints: [{constraint}]" * bool(constraint)
    model, _, truth = constant_model(tmp_path, text, value)
    assert score(model, truth)[0] == pytest.approx(error, abs=1e-9)


def test_a_free_constant_is_no_error(tmp_path):
    text = "domain: {x: [0, 1]}\nequations: [u_xx = 0]\nconditions: {boundary: dn(u) = 0}\n"
    model, *rest = constant_model(tmp_path, text + "exact: 7 + 0*x", 0)
    metrics = evaluate(Answer(model), *rest)
    assert metrics["linf"] < 1e-9 and "mean is set to zero" in metrics["notes"][0]


def test_a_thinned_truth_still_sees_a_narrow_peak(tmp_path):
    text = "domain: {x: [0, 1], y: [0, 1]}\nequations: [laplace(u) = exact]\n"
    text += "conditions: {boundary: u = 0}\nexact: {u: exp(-20000*((x - 0.3)^2 + (y - 0.6)^2))}"
    model, _, truth = constant_model(tmp_path, text, 0.1)
    few = thinned(truth, model, 2000)
    assert len(few.points) <= 2000
    for other in (model, model.with_theta(3 * model.theta)):
        assert score(other, few)[0] == pytest.approx(score(other, truth)[0], 0.01)
