"""Whether an answer has converged; and if not, why, with the remedy."""

from collections.abc import Iterator, Mapping
from typing import Any

from rpinn.base.settings import BUDGET, Settings
from rpinn.correct.correction import Ending as Refining
from rpinn.train.state import Ending as Training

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
