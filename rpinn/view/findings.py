"""A run's result in words."""

import math
from collections.abc import Mapping
from typing import Any

_MOST_DIGITS = 12


def findings(metrics: Mapping[str, Any]) -> list[str]:
    """The errors on the first line; then the numbers, the stop, and whether it has converged."""
    said = metrics.get("converged") is False or holds_until(metrics) is not None
    return [*errors(metrics), *numbers(metrics), cost(metrics), *[standing(metrics)[1]] * said]


def closing_line(metrics: Mapping[str, Any]) -> str:
    """The findings, and any warnings."""
    return "\n".join([*findings(metrics), *(f"Warning: {text}" for text in metrics["warnings"])])


def standing(metrics: Mapping[str, Any]) -> tuple[str, str]:
    """How far to trust the result: "sound", "unjudged", "warned" or "failed"; and in words."""
    converged, until = metrics.get("converged"), holds_until(metrics)
    if converged is False or until is not None:
        span = "" if until is None else f"It holds up to t = {until:.6g}."
        missed = "Not converged: the tolerance was not met." * (converged is False)
        return "failed", f"{missed} {span}".strip()
    if count := len(metrics["warnings"]):
        warnings = f"{count} warnings" if count > 1 else "a warning"
        return "warned", f"{'Converged' if converged else 'Finished'}, with {warnings}."
    return ("sound", "Converged.") if converged else ("unjudged", "Finished.")


def holds_until(metrics: Mapping[str, Any]) -> float | None:
    """The time after which the solution is not to be trusted, if there is one."""
    return None if metrics.get("converged") else metrics.get("holds_until")


def errors(metrics: Mapping[str, Any]) -> list[str]:
    estimate, true = metrics["estimated_relative_l2"], metrics["relative_l2"]
    if estimate is None:
        reason = (metrics["estimate_reason"] or "none was made").rstrip(".")
        line = f"No error estimate: {reason}."
    else:
        line = f"Estimated relative L2 error: {estimate:.2e}."
    if (worst := metrics.get("estimated_worst_relative_l2")) is not None:
        line += f" Of the family's worst member: {worst:.2e}."
    if (noise := metrics.get("noise_relative_l2")) is not None:
        line += f" The noise of the data adds {noise:.2e}."
    if true is not None:
        line += f" True relative L2 error: {true:.2e}."
    elif metrics["linf"] is not None:
        line += f" True largest error: {metrics['linf']:.2e}."
    lines = [line, *filter(None, [metrics.get("estimate_note")])]
    if (corrected := metrics["corrected_relative_l2"]) is not None:
        lines.append(f"The corrected field in solution.vtu has a true error of {corrected:.2e}.")
    return lines


def numbers(metrics: Mapping[str, Any]) -> list[str]:
    """The outputs with their estimated errors, and the learned parameters."""
    lines = [f"{name} = {text}" for name, text in outputs(metrics).items()]
    return lines + [f"Learned {name} = {text}." for name, text in learned(metrics).items()]


def learned(metrics: Mapping[str, Any]) -> dict[str, str]:
    """With a standard error if measurements gave it; an eigenvalue, with its estimated error."""
    values, estimated = metrics["parameters"], metrics.get("parameter_errors") or {}
    return {
        name: with_error(values[name], estimated[name])
        if error is None and name in estimated
        else with_standard_error(values[name], error)
        for name, error in metrics["standard_errors"].items()
    }


def outputs(metrics: Mapping[str, Any]) -> dict[str, str]:
    spread = metrics.get("output_errors", {})
    return {name: with_error(x, spread.get(name)) for name, x in metrics.get("outputs", {}).items()}


def cost(metrics: Mapping[str, Any]) -> str:
    spent = f"{metrics['steps']:,} steps and {metrics['train_seconds']:,.1f} CPU seconds"
    return f"Stopped after {spent}: {metrics['stop_reason']}."


def with_error(value: float | None, error: float | None) -> str:
    """With the digits that an estimated error leaves, and one more."""
    if value is None:
        return "not finite"
    if error is None:
        return f"{value:.6g} (no error estimate)"
    return f"{value:.{digits_within(value, error)}g} ± {abs(error):.2g}"


def digits_within(value: float, error: float) -> int:
    """The significant digits of the value, down to the error's second."""
    if not value or not error:
        return _MOST_DIGITS
    places = math.floor(math.log10(abs(value))) - math.floor(math.log10(abs(error)))
    return min(max(places + 2, 2), _MOST_DIGITS)


def with_standard_error(value: float | None, error: float | None) -> str:
    if value is None:
        return "not finite"
    return f"{value:.6g} (no standard error)" if error is None else f"{value:.6g} ± {error:.2g}"
