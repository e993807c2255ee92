"""What metrics.json holds: the figures, and whether they have converged. See docs/results.md."""

import json
from collections.abc import Iterator, Mapping
from typing import Any, cast

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.settings import BUDGET, Settings
from rpinn.correct.correction import Correction
from rpinn.correct.correction import Ending as Refining
from rpinn.evaluate.answer import Answer, constant_parameters
from rpinn.evaluate.outputs import noise_error, output_metrics
from rpinn.evaluate.scoring import Norms, comparable, error_norms, score
from rpinn.problem.checks.audit import doubts, faults
from rpinn.problem.reference import Truth
from rpinn.sample.points import KINDS
from rpinn.train.state import Ending as Training
from rpinn.train.state import TrainingState

_OF_A_CORRECTION = ("cells", "degree", "steps", "uses_network", "reason", "reachable", "missed")
_FOR_THE_COARSE = 20_000  # points that score the field by which a network was assessed
_POLYGON = (
    "The domain is the polygon that the mesh's straight cells make, and the error is measured on "
    "it. If its walls stand for curves, export the mesh with cells of the second order."
)
_NOISY = (
    "The fit is as good as its noise allows: the error in solving the equations is below the "
    "uncertainty that the scatter of the data leaves. Only more or better data would lower that."
)
_UNTRUSTED = "The estimated error is small, but cannot be trusted: the answer has failed a check."
_UNREPEATABLE = (
    "This run cannot be repeated exactly, since what is done within `time_limit` depends on the "
    "machine and its load. `budget` is a limit that repeats."
)
_NO_FINER = (
    "Finer solves no longer lower it, as happens at a shock, in chaos, or near the limit of "
    "rounding. Raise `tolerance`."
)
# The remedies, by the name of the way in which the work ended.
_LIMITS = {
    "BUDGET": "The budget is spent. Raise `budget` above {budget:g}.",
    "TIME_LIMIT": "The time limit of {time_limit:g} s ended the solve. Raise `time_limit`.",
}
_AFTER_TRAINING = _LIMITS | {
    "STEPS": "The set steps are taken. Raise `iterations` or `training.steps`.",
    "STALLED": "No step lowers the loss any more. Raise `network.width`.",
    "ROUNDING": "The loss is as small as rounding allows, so more training would not help. Raise "
    "`tolerance`, or ask for the corrected field.",
}
_AFTER_REFINING = _LIMITS | {
    "MET": _NO_FINER,
    "STALLED": _NO_FINER,
    "MEMORY": "A finer solve would not fit into the memory. Raise `tolerance`, or use a symmetry "
    "to make the domain smaller.",
    "FAILED": "Check that the problem has one solution. If it is strongly nonlinear, give a "
    "parameter `continue_from`, or try `answer: network`.",
    "UNAVAILABLE": "Set `answer: network`, so that the network is trained to the tolerance.",
}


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


def judged(metrics: Mapping[str, Any], settings: Settings) -> dict[str, Any]:
    """Give what a run adds to the metrics of its last iteration: `converged`, and the reasons."""
    tolerance, estimate = settings.tolerance, metrics["estimated_relative_l2"]
    warnings, notes = list(metrics["warnings"]), list(metrics["notes"])
    training, correction = Training(metrics["stop_reason"]), metrics["correction"]
    refining = Refining[correction["ending"].upper()] if correction else None
    converged, is_noisy, is_sound = None, False, metrics["checks_passed"]
    if settings.time_limit:
        was_cut = training is Training.TIME_LIMIT or refining is Refining.TIME_LIMIT
        (warnings if was_cut else notes).append(_UNREPEATABLE)
    if refining and metrics["answer"] == "network":
        converged, cause = False, (correction["reason"] or refining).rstrip(".")
        failure = f"There is no correction, so the answer is the network alone: {cause}."
        warnings.append(f"{failure} {_remedy(metrics, refining, settings)}")
    elif tolerance and estimate is None:
        # An estimate that failed on this network is a sign against it; one out of reach is none.
        converged = None if is_sound else False
        warnings.append(
            f"The tolerance of {tolerance:g} could not be checked: there is no error estimate."
        )
    elif tolerance:
        error, until = max(estimate, metrics["estimated_by_variation"] or 0), metrics["holds_until"]
        is_hidden = (metrics["noise_relative_l2"] or 0) > max(estimate, tolerance)
        is_noisy = is_sound and (is_hidden or training is Training.NOISE)
        is_met = is_noisy or (error < tolerance and until is None)
        converged = is_met and is_sound
        if is_noisy:
            notes.append(_NOISY)
        elif not is_met:
            holds = "" if until is None else f" It holds up to t = {until:.4g}."
            warnings.append(
                f"The tolerance of {tolerance:g} was not reached: the estimated error is "
                f"{error:.1e}.{holds} {_remedy(metrics, refining or training, settings)}"
            )
        elif not is_sound:
            warnings.append(_UNTRUSTED)
        elif metrics["noise_relative_l2"] is None:  # else the outputs' errors are the noise's
            notes += _outputs_short_of(tolerance, metrics)
    verdict = {"converged": converged, "limited_by_noise": is_noisy, "tolerance": tolerance}
    return verdict | {"notes": notes, "warnings": warnings}


def _remedy(metrics: Mapping[str, Any], ending: Training | Refining, settings: Settings) -> str:
    if ending is Refining.BUDGET and (reachable := metrics["correction"]["reachable"]):
        return (
            f"At the rate seen, the whole budget would reach about {reachable:.0e} but not the "
            "tolerance, so the work ended early. Ask for that `tolerance`, or raise `budget`."
        )
    texts = _AFTER_REFINING if isinstance(ending, Refining) else _AFTER_TRAINING
    otherwise = "The last iteration has ended. Raise `iterations` to go on from here."
    text = texts.get(ending.name, otherwise)
    return text.format(budget=settings.budget or BUDGET, time_limit=settings.time_limit)


def _outputs_short_of(tolerance: float, metrics: Mapping[str, Any]) -> Iterator[str]:
    """Name each output or eigenvalue that misses the tolerance, although the field meets it."""
    errors = metrics["output_errors"]
    # An output that is zero within its error has no relative error.
    shares = {
        name: errors[name] / abs(value)
        for name, value in metrics["outputs"].items()
        if value and errors[name] and errors[name] < abs(value)
    }
    for name, share in (metrics["correction"] or {"missed": shares})["missed"].items():
        if share and share > tolerance:
            yield f"{name} misses the tolerance: it is known only to {share:.1e} of its size."
