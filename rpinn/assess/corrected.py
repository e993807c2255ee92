"""The network less its estimated error, which is used as a model is."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.network.model import values_of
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
        errors, given = self.assessment.parameter_errors, self.model.parameters()
        if not errors:
            return given
        moving = {p.symbol: given[p.name] - errors.get(p.name, 0) for p in self.problem.parameters}
        return {name: float(value.subs(moving)) for name, value in self.problem.constants.items()}

    def derivatives(
        self, points: Floats, wanted: Iterable[Axes], material: Indices | None = None
    ) -> dict[Axes, Floats]:
        """Derivatives (n, unknowns): those wanted, and the lower ones."""
        domain = self.statement.domain
        if material is None and domain.material_count > 1:
            material = domain.material_of(points)
        if material is not None:
            material = np.broadcast_to(material, len(points))
        found = self.model.derivatives(points, wanted, material)
        errors = self.assessment.error_derivatives(points, list(found), material)
        return {axes: found[axes] - errors[axes] for axes in found}

    def __call__(self, points: Floats) -> Floats:
        return self.derivatives(points, [])[()]

    def evaluate(
        self,
        expressions: Sequence["sp.Expr"],
        points: Floats,
        normals: Floats | None = None,
        material: Indices | None = None,
    ) -> Floats:
        """Expressions in the problem's symbols: (n, expressions)."""
        return values_of(self, self.model.as_learned(expressions), points, normals, material)
