"""A run's result in words. The metrics of a model file lack those of the training."""

import math
from typing import Any

_MOST_DIGITS, _EXACT_DIGITS = 16, 12  # the second, where the error is zero
_MOST_UNKNOWNS = 6

Metrics = dict[str, Any]


def closing_line(metrics: Metrics) -> str:
    """Give the errors; then the numbers, the work, whether it has converged, and any warnings."""
    trust, said = standing(metrics)
    verdict = [said] if trust == "failed" or metrics.get("limited_by_noise") else []
    warnings = [f"Warning: {text}" for text in metrics["warnings"]]
    return "\n".join([*errors(metrics), *numbers(metrics), *cost(metrics), *verdict, *warnings])


def standing(metrics: Metrics) -> tuple[str, str]:
    """Say how far to trust the result: "sound", "unjudged", "warned" or "failed"; and in words."""
    converged, until = metrics.get("converged"), holds_until(metrics)
    if converged is False or until is not None:
        span = "" if until is None else f"It holds up to t = {until:.6g}."
        return "failed", f"{'Not converged.' * (converged is False)} {span}".strip()
    said = "Converged" if converged else "Finished"
    if metrics.get("limited_by_noise"):
        said = "Fitted as well as the noise of the data allows"
    if count := len(metrics["warnings"]):
        return "warned", f"{said}, with {f'{count} warnings' if count > 1 else 'a warning'}."
    return "sound" if converged else "unjudged", f"{said}."


def holds_until(metrics: Metrics) -> float | None:
    """Give the time after which the solution is not to be trusted, if there is one."""
    return None if metrics.get("converged") else metrics.get("holds_until")


def errors(metrics: Metrics) -> list[str]:
    """State the errors. The first line is in the unknowns' own units, where those are known."""
    lines = [_absolute(metrics), _relative(metrics), _origin(metrics), *metrics["notes"]]
    return list(filter(None, lines))


def _absolute(metrics: Metrics) -> str:
    units, largest = metrics.get("units", {}), metrics["estimated_linf"]

    def size(name: str, error: float) -> str:
        return f"{error:.2g} {units.get(name, '')}".strip()

    rms = {name: error for name, error in metrics["estimated_rms"].items() if error is not None}
    if len(rms) == 1 and largest is not None:
        ((name, error),) = rms.items()
        return (
            f"Estimated error of {name}: {size(name, error)} on average (RMS), "
            f"and {size(name, largest)} where it is largest."
        )
    each = [f"{size(name, error)} in {name}" for name, error in rms.items()]
    each[_MOST_UNKNOWNS:] = ["and more in metrics.json"] * (len(each) > _MOST_UNKNOWNS)
    return f"Estimated error, on average (RMS): {', '.join(each)}." if each else ""


def _relative(metrics: Metrics) -> str:
    estimate, spread = metrics["estimated_relative_l2"], metrics["estimated_by_variation"]
    if estimate is None:
        line = f"No error estimate: {(metrics['estimate_reason'] or 'none was made').rstrip('.')}."
    else:
        line = f"Estimated relative L2 error: {estimate:.2e} of the solution's size."
        if spread and spread > 1.5 * estimate and metrics.get("tolerance"):
            line += (
                " The tolerance also limits each unknown's error as a share of its variation "
                f"about its mean, and that is up to {spread:.2e}."
            )
    if (worst := metrics["estimated_worst_relative_l2"]) is not None:
        line += f" The family's worst design has {worst:.2e}."
    if (noise := metrics.get("noise_relative_l2")) is not None:
        line += f" The noise of the data adds {noise:.2e}."
    if metrics["relative_l2"] is not None:
        line += f" True relative L2 error: {metrics['relative_l2']:.2e}."
    elif metrics["linf"] is not None:
        line += f" True largest error: {metrics['linf']:.2e}."
    return line


def _origin(metrics: Metrics) -> str:
    """Say which of the network and the finite elements made the answer, and the other's error."""
    if metrics["answer"] == "network":
        if (true := metrics["corrected_relative_l2"]) is None:
            return "The answer is the network alone."
        return f"The answer is the network alone. Corrected, its true error would be {true:.2e}."
    line = "The answer is the network plus a finite-element correction."
    if not metrics["correction"]["uses_network"]:
        line = "The network was not used: the answer is by finite elements alone."
    elif len(next(iter(metrics["modes"].values()), ())) > 1:
        line += " Finite elements alone found the further modes."
    kinds = {"estimated": "network_estimated_relative_l2", "true": "network_relative_l2"}
    known = [f"{metrics[key]:.2e} ({kind})" for kind, key in kinds.items() if metrics[key]]
    alone = f" The network alone has a relative L2 error of {', '.join(known)}."
    return line + alone * bool(known)


def numbers(metrics: Metrics) -> list[str]:
    """State the outputs and the modes with their estimated errors, and the learned parameters."""
    lines = [f"{name} = {text}" for name, text in outputs(metrics).items()]
    for name, values in metrics["modes"].items():
        texts = map(with_error, values, metrics["mode_errors"][name])
        lines += [f"Mode {number}: {name} = {text}" for number, text in enumerate(texts)]
    return lines + [f"Learned {name} = {text}." for name, text in learned(metrics).items()]


def learned(metrics: Metrics) -> dict[str, str]:
    """Write each learned parameter with its standard error, or else with its estimated error."""
    texts, estimated = {}, metrics.get("parameter_errors") or {}
    for name, error in metrics["standard_errors"].items():
        if (value := metrics["parameters"][name]) is None or (error is None and name in estimated):
            texts[name] = with_error(value, estimated.get(name))
        else:
            spread = "(no standard error)" if error is None else f"± {error:.2g}"
            texts[name] = f"{value:.6g} {spread}"
    return {name: text for name, text in texts.items() if name not in metrics["modes"]}


def outputs(metrics: Metrics) -> dict[str, str]:
    spread = metrics["output_errors"]
    texts = {name: with_error(x, spread.get(name)) for name, x in metrics["outputs"].items()}
    return texts | {name: f"unbounded, at {place}" for name, place in metrics["unbounded"].items()}


def cost(metrics: Metrics) -> list[str]:
    lines = []
    if "steps" in metrics:
        spent = f"{metrics['steps']:,} steps and {metrics['train_seconds']:,.1f} CPU seconds"
        lines.append(f"Training stopped after {spent}: {metrics['stop_reason']}.")
    if metrics["answer"] == "corrected":
        mesh = metrics["correction"]
        parts = [f"{mesh['cells']:,} cells of degree {mesh['degree']}"] * (mesh["cells"] > 1)
        parts += [f"{mesh['steps']:,} steps of time"] * (mesh["steps"] > 1)
        lines += [f"The finite elements have {' and '.join(parts)}."] * bool(parts)
    return lines


def with_error(value: float | None, error: float | None) -> str:
    """Write a value with the digits that an estimated error leaves, and one more."""
    if value is None:
        return "not finite"
    if error is None:
        return f"{value:.6g} (no error estimate)"
    digits = _EXACT_DIGITS
    if value and error:
        places = math.floor(math.log10(abs(value))) - math.floor(math.log10(abs(error)))
        digits = min(max(places + 2, 2), _MOST_DIGITS)
    return f"{value:.{digits}g} ± {abs(error):.2g}"
