"""The corrected field of a family, made for each design when it is first asked for."""

import warnings
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.base.errors import InputError, SolveError
from rpinn.base.settings import BUDGET, TOLERANCE
from rpinn.base.threads import workers
from rpinn.correct.correction import Goal
from rpinn.correct.stage import correct, has_correction
from rpinn.network.model import Model
from rpinn.network.taylor import Axes, with_lower_orders
from rpinn.problem.definition import Problem
from rpinn.problem.field import Field
from rpinn.problem.statement import Statement

MAX_DESIGNS = 100  # at once, since each takes a solve of seconds


class CorrectedFamily(Field):
    """Its points (n, coordinates + ranges) are grouped by their ranges' values."""

    statement: Statement
    problem: Problem

    def __init__(self, model: Model, tolerance: float | None) -> None:
        self.model, self.goal = model, Goal(tolerance or TOLERANCE, BUDGET)
        self.statement, self.problem = model.statement, model.problem
        if not has_correction(self.problem):
            raise InputError("the solution cannot be corrected: no finite elements serve it.")
        self._design = lru_cache(2 * MAX_DESIGNS)(self._corrected)

    def parameters(self) -> dict[str, float]:
        return self.model.parameters()

    def derivatives(
        self, points: Floats, wanted: Iterable[Axes], material: Indices | None = None
    ) -> dict[Axes, Floats]:
        places, ranged = np.split(points, [self.statement.domain.dimension], axis=1)
        designs, which = np.unique(ranged, axis=0, return_inverse=True)
        if len(designs) > MAX_DESIGNS:
            raise InputError(
                f"these points have {len(designs):,} different designs, and correcting each takes "
                f"a solve of its own. Ask for at most {MAX_DESIGNS} at once, or for the network."
            )
        shape = len(points), len(self.statement.unknowns)
        jets = {axes: np.empty(shape) for axes in with_lower_orders(wanted)}
        for number, design in enumerate(map(tuple, designs.tolist())):
            rows = which.ravel() == number
            there = None if material is None else np.broadcast_to(material, len(points))[rows]
            for axes, jet in self._design(design).derivatives(places[rows], jets, there).items():
                jets[axes][rows] = jet
        return jets

    def _corrected(self, design: tuple[float, ...]) -> Field:
        values = dict(zip(self.statement.ranges, design, strict=False))
        member = self.model.member(values)
        label = ", ".join(f"{name} = {value:g}" for name, value in values.items())
        with workers(1):
            result = correct(member, self.goal)
        if not result.exists:
            raise SolveError(f"{label} cannot be corrected: {result.reason or result.ending}.")
        if result.error > self.goal.tolerance:
            error = f"an estimated error of {result.error:.1e}, above the tolerance"
            message = f"The correction for {label} ended with {error}, since {result.ending}."
            warnings.warn(message, stacklevel=2)
        return result.field_of(member)
