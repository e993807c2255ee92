"""The network less its estimated error, which is used as a model is."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.network.taylor import Axes

if TYPE_CHECKING:
    import sympy as sp

    from rpinn.assess.assessment import Assessment
    from rpinn.problem.definition import Problem
    from rpinn.problem.statement import Statement


@dataclass(frozen=True, eq=False)
class Corrected:
    """The error is piecewise polynomial, so each derivative gains less by it than the last."""

    model: Any
    assessment: "Assessment"

    @property
    def statement(self) -> "Statement":
        return self.model.statement

    @property
    def problem(self) -> "Problem":
        return self.model.problem

    def parameters(self) -> dict[str, float]:
        return self.model.parameters()

    def derivatives(self, points: Floats, wanted: Iterable[Axes]) -> dict[Axes, Floats]:
        """Derivatives (n, unknowns): those wanted, and the lower ones."""
        found = self.model.derivatives(points, wanted)
        errors = self.assessment.error_derivatives(points, list(found))
        return {axes: found[axes] - errors[axes] for axes in found}

    def __call__(self, points: Floats) -> Floats:
        return self.derivatives(points, [])[()]

    def evaluate(
        self, expressions: Sequence["sp.Expr"], points: Floats, normals: Floats | None = None
    ) -> Floats:
        """Expressions in the problem's symbols: (n, expressions)."""
        from rpinn.problem.evaluate import evaluate

        jets = self.problem.variables.jets(*expressions)
        found = self.derivatives(points, [jet.axes for jet in jets.values()])
        values = self.problem.known_values(points, normals, parameters=self.parameters())
        values |= {symbol: found[jet.axes][:, jet.unknown] for symbol, jet in jets.items()}
        return np.column_stack(evaluate(expressions, values))
