"""A run's result in words."""

from collections.abc import Mapping
from typing import Any


def findings(metrics: Mapping[str, Any]) -> list[str]:
    estimate, true = metrics["estimated_relative_l2"], metrics["relative_l2"]
    if estimate is None:
        reason = (metrics["estimate_reason"] or "none was made").rstrip(".")
        errors = f"No error estimate: {reason}."
    else:
        errors = f"Estimated relative L2 error: {estimate:.2e}."
    if true is not None:
        errors += f" True relative L2 error: {true:.2e}."
    elif metrics["linf"] is not None:
        errors += f" True largest error: {metrics['linf']:.2e}."
    lines = [errors]
    if (corrected := metrics["corrected_relative_l2"]) is not None:
        lines.append(f"The corrected field in solution.vtu has a true error of {corrected:.2e}.")
    for name, error in metrics["standard_errors"].items():
        lines.append(f"Learned {name} = {with_standard_error(metrics['parameters'][name], error)}.")
    cost = f"{metrics['steps']:,} steps and {metrics['train_seconds']:,.1f} CPU seconds"
    return [*lines, f"Stopped after {cost}: {metrics['stop_reason']}."]


def closing_line(metrics: Mapping[str, Any]) -> str:
    """The errors on the first line; then the learned parameters, the stop and any warnings."""
    return "\n".join([*findings(metrics), *(f"Warning: {text}" for text in metrics["warnings"])])


def with_standard_error(value: float | None, error: float | None) -> str:
    if value is None:
        return "not finite"
    return f"{value:.6g} (no standard error)" if error is None else f"{value:.6g} ± {error:.2g}"
