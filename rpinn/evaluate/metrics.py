"""The figures of metrics.json. docs/results.md explains each."""

import json
from typing import Any, cast

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.settings import Settings
from rpinn.correct.correction import Correction
from rpinn.evaluate.answer import Answer, constant_parameters
from rpinn.evaluate.convergence import judged
from rpinn.evaluate.outputs import noise_error, output_metrics
from rpinn.evaluate.scoring import Norms, comparable, error_norms, score
from rpinn.problem.checks.audit import doubts, faults
from rpinn.problem.reference import Truth
from rpinn.sample.points import KINDS
from rpinn.train.state import TrainingState

_OF_A_CORRECTION = ("cells", "degree", "steps", "uses_network", "reason", "reachable", "missed")
_FOR_THE_COARSE = 20_000  # points that score the field by which a network was assessed
_POLYGON = (
    "The domain is the polygon that the mesh's straight cells make, and the error is measured on "
    "it. If its walls stand for curves, export the mesh with cells of the second order."
)


def evaluate(answer: Answer, state: TrainingState, truth: Truth | None) -> dict[str, Any]:
    """Give one iteration's metrics. What is not known, or not finite, is None."""
    model, findings, draws = answer.model, state.findings, state.fit.draws
    metrics = answer_metrics(answer, truth, draws)
    if not answer.is_corrected:
        metrics["holds_until"] = findings.get("holds_until")
    if not answer.is_corrected or model.problem.has_data:  # no correction mends a fit
        warnings = [*metrics["warnings"], *findings.get("warnings", ())]
        metrics["warnings"] = list(dict.fromkeys(warnings))
        metrics["checks_passed"] &= findings.get("is_fitted", True)
    sizes, spread = (model.windows or (model,))[-1].sizes, findings.get("standard_errors", {})
    is_noisy = model.problem.has_data and any(findings.get("noise", {}).values())
    training = {
        "standard_errors": {name: spread.get(name) for name in metrics["standard_errors"]},
        "noise": findings.get("noise", {}),
        "noise_relative_l2": noise_error(model, draws) if is_noisy and draws is not None else None,
        "loss": state.loss,
        "steps": state.steps,
        "train_seconds": state.seconds,
        "work_seconds": state.work + (answer.correction.work if answer.correction else 0),
        "network": {"depth": len(sizes) - 2, "width": max(sizes[1:-1])},
        "windows": len(model.windows) or 1,
        "engine": state.engine,
        "stop_reason": state.stop_reason,
        "points": {name: state.points.count(kind) for kind, name in enumerate(KINDS)},
        "failure_probability": findings.get("failure_probability"),
    }
    return {"iteration": state.iteration} | metrics | _json_safe(training)


def answer_metrics(
    answer: Answer, truth: Truth | None = None, draws: Floats | None = None
) -> dict[str, Any]:
    """Give the metrics that need no record of the training, so that a model file has them too."""
    field, correction = answer.field(), answer.correction
    problem, outputs, estimates = field.problem, output_metrics(answer, draws), _estimates(answer)
    warnings = [
        f"The output {name} has no finite value: it grows without bound at {place}. Take a mean "
        "over a region, or change the model there, as by rounding a corner."
        for name, place in outputs["unbounded"].items()
    ]
    warnings += [
        f"The output {name} is undefined for this solution. Look for a root, a logarithm or a "
        "quotient of a value that is negative, or is zero to within its error."
        for name, value in outputs["outputs"].items()
        if name not in outputs["unbounded"] and not np.isfinite(value)
    ]
    if problem.modes and problem.modes.count > 1 and not answer.is_corrected:
        warnings.append(
            f"A network holds one mode, and {problem.modes.count} were asked for. Set "
            "`answer: corrected` to get them all."
        )
    for name, values in estimates["modes"].items() if problem.power == 2 else ():
        if min(np.multiply(values, (problem.modes and problem.modes.near) or 1)) < 0:
            warnings.append(
                f"A mode has a negative {name}^2, and its imaginary {name} is given as a real one "
                "of the other sign. Unless it is unstable or cut off, check the equations' signs."
            )
    # What is wrong with the network alone does not matter once it is corrected.
    failed = [] if isinstance(estimate := answer.estimate, Correction) else list(estimate.warnings)
    failed += faults(field, estimates["estimated_relative_l2"] or 0.0, answer.tolerance)
    is_sound = not failed
    if correction and correction.reason:  # the run's verdict tells of that failure
        failed = [text for text in failed if correction.reason not in text]
    notes = [*problem.notes, estimates["estimate_note"], _POLYGON * problem.domain.is_polygon]
    metrics = {
        "answer": "corrected" if answer.is_corrected else "network",
        **_true_errors(answer, truth),
        **estimates,
        "correction": correction and _correction_facts(correction),
        **outputs,
        "parameters": constant_parameters(field),
        "standard_errors": {parameter.name: None for parameter in problem.learned},
        "units": field.statement.units,
        "checks_passed": is_sound,
        "notes": list(filter(None, notes)),
        "warnings": list(dict.fromkeys([*failed, *doubts(field), *warnings])),
    }
    return _json_safe(metrics)


def run_metrics(iterations: list[dict[str, Any]], settings: Settings) -> dict[str, Any]:
    """Give a run's metrics: those of its last iteration, its verdict, and the list of all."""
    return iterations[-1] | judged(iterations[-1], settings) | {"iterations": iterations}


def _estimates(answer: Answer) -> dict[str, Any]:
    estimate, problem = answer.estimate, answer.model.problem
    if isinstance(estimate, Correction):
        rms, note, worst = estimate.rms, " ".join(estimate.notes) or None, None
        network = estimate.network_relative_l2, estimate.network_linf
        modes, mode_errors, holds_until = estimate.modes, estimate.mode_errors, estimate.holds_until
    else:
        rms = tuple(np.sqrt(estimate.moments.error)) if estimate.moments else ()
        note, worst, holds_until = estimate.note, estimate.worst_relative_l2, None
        network = estimate.relative_l2, estimate.linf
        names = [problem.modes.parameter] if problem.modes else []
        errors = {name: abs(error) for name, error in estimate.parameter_errors.items()}
        modes = {name: [answer.model.parameters()[name]] for name in names}
        mode_errors = cast(Any, {name: [errors.get(name)] for name in names})
    return {
        **_named("estimated_", (estimate.relative_l2, estimate.linf)),
        "estimated_by_variation": estimate.by_variation,
        "estimated_rms": dict(zip(problem.unknowns, rms, strict=False)),
        "estimated_worst_relative_l2": worst,
        **_named("network_estimated_", network),
        "estimate_reason": estimate.reason,
        "estimate_note": note,
        "parameter_errors": estimate.parameter_errors,
        "modes": modes,
        "mode_errors": mode_errors,
        "holds_until": holds_until,
    }


def _correction_facts(correction: Correction) -> dict[str, Any]:
    facts = {name: getattr(correction, name) for name in _OF_A_CORRECTION}
    return facts | {"ending": correction.ending.name.lower(), "work_seconds": correction.work}


def _true_errors(answer: Answer, truth: Truth | None) -> dict[str, Any]:
    whole = network = corrected = cast(Norms, (None, None))
    errors = {unknown: _named("", whole) for unknown in answer.model.statement.unknowns}
    if truth is not None:
        values = comparable(answer.field(), truth)
        whole = network = error_norms(values, truth)
        for i, unknown in enumerate(errors):
            column = truth._replace(values=truth.values[:, [i]])
            errors[unknown] = _named("", error_norms(values[:, [i]], column))
        if answer.is_corrected:
            network, corrected = score(answer.model, truth), whole
        elif coarse := answer.rival():
            stride = 1 + len(values) // _FOR_THE_COARSE
            corrected = score(coarse, Truth(*(array[::stride] for array in truth)))
    others = _named("network_", network) | _named("corrected_", corrected)
    return _named("", whole) | {"errors": errors} | others


def _named(prefix: str, norms: Norms) -> dict[str, Any]:
    return {f"{prefix}relative_l2": norms[0], f"{prefix}linf": norms[1]}


def _json_safe(metrics: dict[str, Any]) -> dict[str, Any]:
    """Turn numpy's numbers into Python's, and those that are not finite into None."""
    return json.loads(json.dumps(metrics, default=np.generic.item), parse_constant=lambda _: None)
