"""The outputs that are numbers and their estimated errors, and what noisy data add to errors."""

import warnings
from types import SimpleNamespace
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.evaluate.answer import Answer
from rpinn.network.model import Model
from rpinn.problem.checks.probes import probes
from rpinn.problem.language.variables import real
from rpinn.problem.outputs.quadrature import ROUGH
from rpinn.problem.outputs.quantities import constant
from rpinn.problem.outputs.reductions import Quantity, Reduction, reductions_in

_NUDGE = 1e-5  # the length of a difference in theta
_PROBES = 1000  # points over which the solution's standard error is averaged


def output_metrics(answer: Answer, draws: Floats | None = None) -> dict[str, dict[str, Any]]:
    """Give the outputs that are numbers, their errors, and the places where any are unbounded.

    The correction states those that it was refined for. With measurements, an error includes the
    standard error, from `draws` of the changes of the network that the data allow.
    """
    model, unbounded = answer.model, dict(answer.estimate.unbounded)
    outputs, errors = dict[str, float](), dict[str, float]()
    for quantity in (output for output in model.problem.outputs.values() if not output.over):
        value, error = _stated(answer, quantity) or _measured(answer, quantity)
        if model.problem.has_data:
            error = np.nan_to_num(error) + _standard_error(model, quantity, draws)
        outputs |= zip(quantity.labels, value.tolist(), strict=True)
        errors |= zip(quantity.labels, error.tolist(), strict=True)
    blank = dict.fromkeys(unbounded)
    return {"outputs": outputs | blank, "output_errors": errors | blank, "unbounded": unbounded}


def number(answer: Answer, quantity: Quantity, corrected: bool | None) -> Floats:
    """Evaluate the components of a quantity that varies with nothing, as the outputs have them.

    They are NaN, with a warning, if the quantity is made from an output that is unbounded.
    """
    outputs, unbounded = answer.model.problem.outputs, answer.estimate.unbounded
    for output in outputs.values():
        places = [unbounded[label] for label in output.labels if label in unbounded]
        if places and _reductions(output) <= _reductions(quantity):
            message = f"`{quantity.name}` has no finite value: it is unbounded at {places[0]}."
            warnings.warn(message, stacklevel=3)
            return np.full(len(quantity.components), np.nan)
    stated = corrected is not False and quantity.name in outputs and _stated(answer, quantity)
    return stated[0] if stated else constant(answer.field(corrected), quantity)


def _reductions(quantity: Quantity) -> set[Reduction]:
    return {symbol.reduction for symbol in reductions_in(*quantity.components)}


def _stated(answer: Answer, quantity: Quantity) -> tuple[Floats, Floats] | None:
    """Give an output's components and their errors, if the correction was refined for them."""
    correction, labels = answer.correction, quantity.labels
    if not correction or answer.mode_number or not set(labels) <= set(correction.outputs):
        return None
    values = np.array([correction.outputs[label] for label in labels], float)
    return values, np.array([correction.output_errors.get(label) for label in labels], float)


def _measured(answer: Answer, quantity: Quantity) -> tuple[Floats, Floats]:
    """Give an output's components, and as their errors the change on a field of another accuracy.

    To that comes the change with twice the points, which shows an integrand that is not resolved.
    """
    field, rival = answer.field(), answer.rival()
    values = constant(field, quantity)
    others = [constant(rival, quantity), constant(field, quantity, 2.0)] if rival else [np.nan]
    return values, np.sum([np.abs(values - other) for other in others], axis=0)


def noise_error(model: Model, draws: Floats) -> float:
    """Give the unknowns' standard error from the noise of the data, as a relative L2 error."""
    points = probes(model.problem, None, _PROBES, to_ends=False)[0]
    symbols = list(map(real, model.problem.unknowns))
    values = model.evaluate(symbols, points)
    changes = [_linearised(model, draw).evaluate(symbols, points) - values for draw in draws]
    return float(np.sqrt(np.mean(np.square(changes)) / (np.mean(values**2) or np.nan)))


def _standard_error(model: Model, quantity: Quantity, draws: Floats | None) -> Floats | float:
    if draws is None:
        return np.nan
    moved = np.array([constant(_linearised(model, draw), quantity, ROUGH) for draw in draws])
    return np.sqrt(np.mean((moved - constant(model, quantity, ROUGH)) ** 2, axis=0))


def _linearised(model: Model, change: Floats) -> Any:
    """Give as much of a `Field` as outputs need, for the model after a change of theta.

    The change is too long to be made, so its effect is taken to first order.
    """
    share = _NUDGE / max(float(np.linalg.norm(change)), _NUDGE)
    neighbours = [model.with_theta(model.theta + way * change) for way in (-share, share)]

    def evaluate(*arguments: Any, **options: Any) -> Floats:
        before, after = (neighbour.evaluate(*arguments, **options) for neighbour in neighbours)
        return (before + after) / 2 + (after - before) / (2 * share)

    facts = {name: getattr(model, name) for name in ("problem", "statement", "steps")}
    return SimpleNamespace(evaluate=evaluate, **facts)
