"""The figures of metrics.json. docs/results.md explains each."""

import math
from typing import Any

import numpy as np

from rpinn.assess.assessment import Assessment
from rpinn.evaluate.scoring import error_norms
from rpinn.network.model import Model
from rpinn.problem.reference import Reference, Truth
from rpinn.sample.points import KINDS
from rpinn.train.state import TrainingState


def evaluate(
    model: Model, state: TrainingState, reference: Reference | None, assessment: Assessment
) -> dict[str, Any]:
    """One iteration's metrics. What is not known, or not finite, is None."""
    truth = reference.truth(model.parameters()) if reference else None
    return metrics_against(model, state, truth, assessment)


def metrics_against(
    model: Model, state: TrainingState, truth: Truth | None, assessment: Assessment
) -> dict[str, Any]:
    """`evaluate`, for a caller that has the reference's truth already."""
    problem = model.problem
    spread = state.findings.get("standard_errors", {})
    return _json_safe(
        {
            "iteration": state.iteration,
            **_true_errors(model, truth, assessment),
            "estimated_relative_l2": assessment.relative_l2,
            "estimated_linf": assessment.linf,
            "estimate_reason": assessment.reason,
            "parameters": model.parameters(),
            "standard_errors": {p.name: spread.get(p.name) for p in problem.learned},
            "loss": state.loss,
            "steps": state.steps,
            "train_seconds": state.seconds,
            "engine": state.engine,
            "stop_reason": state.stop_reason,
            "points": {name: state.points.count(kind) for kind, name in enumerate(KINDS)},
            "failure_probability": state.findings.get("failure_probability"),
            "warnings": list(dict.fromkeys([*problem.warnings, *assessment.warnings])),
        }
    )


def run_metrics(iterations: list[dict[str, Any]], tolerance: float | None = None) -> dict[str, Any]:
    """A run's metrics: those of its last iteration, and the list of all."""
    last = iterations[-1]
    warnings, estimate = list(last["warnings"]), last["estimated_relative_l2"]
    if tolerance and estimate is None:
        warnings.append(
            f"The tolerance of {tolerance:g} could not be checked: there is no error estimate."
        )
    elif tolerance and estimate >= tolerance:
        warnings.append(
            f"The tolerance of {tolerance:g} was not reached: the run ended with an estimated "
            f"error of {estimate:.1e}. Raise `iterations` to go on from here."
        )
    return last | {"warnings": warnings, "iterations": iterations}


def _true_errors(model: Model, truth: Truth | None, assessment: Assessment) -> dict[str, Any]:
    names = ("relative_l2", "linf")
    whole: tuple[float | None, float | None] = (None, None)
    corrected = whole
    each = dict.fromkeys(model.statement.unknowns, whole)
    if truth is not None:
        predicted = model(truth.points)
        whole = error_norms(predicted, truth)
        for i, unknown in enumerate(each):
            each[unknown] = error_norms(
                predicted[:, [i]], truth._replace(values=truth.values[:, [i]])
            )
        if (error := assessment.error(truth.points)) is not None:
            corrected = error_norms(predicted - error, truth)
    return {
        **dict(zip(names, whole, strict=True)),
        "errors": {u: dict(zip(names, norms, strict=True)) for u, norms in each.items()},
        "corrected_relative_l2": corrected[0],
        "corrected_linf": corrected[1],
    }


def _json_safe(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _json_safe(inner) for key, inner in value.items()}
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
