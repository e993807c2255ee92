"""The outputs that are numbers, and their estimated errors."""

from typing import Any

import numpy as np
import sympy as sp

from rpinn.assess.assessment import Assessment
from rpinn.problem.quantities import constant
from rpinn.problem.reductions import reductions_in


def output_metrics(model: Any, assessment: Assessment) -> dict[str, dict[str, float | None]]:
    """An output's error is the size of its change when the model is corrected.

    To that comes its change with other points, which shows an integrand that is not resolved.
    """
    corrected = assessment.corrected(model)
    outputs: dict[str, float | None] = {}
    errors: dict[str, float | None] = {}
    for quantity in model.problem.outputs.values():
        if not quantity.over:
            found = constant(model, quantity)
            error = np.abs(found - (constant(corrected, quantity) if corrected else np.nan))
            if corrected and any(map(_samples, quantity.components)):
                error += np.abs(found - constant(model, quantity, 2.0))
            outputs |= zip(quantity.labels, found.tolist(), strict=True)
            errors |= zip(quantity.labels, error.tolist(), strict=True)
    return {"outputs": outputs, "output_errors": errors}


def _samples(expression: sp.Expr) -> bool:
    inner = [symbol.reduction for symbol in reductions_in(expression)]
    return any(own.kind != "value" or _samples(own.body) for own in inner)
