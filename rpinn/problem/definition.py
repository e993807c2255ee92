"""A problem as the solver sees it: residuals, and the regions where they should vanish."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.problem.domain import Domain, Region
from rpinn.problem.statement import Statement
from rpinn.problem.variables import MEASURED, Variables, real


@dataclass(frozen=True)
class Parameter:
    """A parameter that moves: it is learned from `value`, or continued from `start` to `value`."""

    name: str
    value: float
    start: float | None = None
    learned: bool = False

    @property
    def symbol(self) -> sp.Symbol:
        return real(self.name)


@dataclass(frozen=True, eq=False)
class Term:
    """Residuals (left side less right side) that share their points.

    A condition has a `region`. Data have `points` (n, d) and `measured` (n,) of one unknown.
    """

    kind: Literal["equations", "conditions", "data"]
    place: str
    residuals: tuple[sp.Expr, ...]
    region: Region | None = None
    points: Floats | None = None
    measured: Floats | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """Fixed parameters are already numbers in the residuals; `parameters` are the others.

    terms: the equations first, then the conditions, then the data.
    constants: every parameter of the file, in terms of `parameters`.
    free_boundary: the boundary with no condition, if any.
    """

    statement: Statement
    variables: Variables
    parameters: tuple[Parameter, ...]
    terms: tuple[Term, ...]
    constants: dict[str, sp.Expr] = field(default_factory=dict)
    free_boundary: Region | None = None
    warnings: tuple[str, ...] = ()

    @property
    def domain(self) -> Domain:
        return self.statement.domain

    @property
    def unknowns(self) -> tuple[str, ...]:
        return self.variables.unknowns

    @property
    def equations(self) -> Term:
        return self.terms[0]

    @property
    def conditions(self) -> tuple[Term, ...]:
        return tuple(term for term in self.terms if term.kind == "conditions")

    @property
    def learned(self) -> tuple[Parameter, ...]:
        return tuple(parameter for parameter in self.parameters if parameter.learned)

    @property
    def order(self) -> int:
        """The highest order of derivative in any residual."""
        jets = self.variables.jets(*(r for term in self.terms for r in term.residuals))
        return max(len(jet.axes) for jet in jets.values())

    @cached_property
    def origin_in_time(self) -> float | None:
        """The end of the time interval that has conditions, if just one end has and no data."""
        domain, ends = self.domain, set()
        if not domain.has_time or any(term.kind == "data" for term in self.terms):
            return None
        unit = np.random.default_rng(0).random((8, domain.dimension))
        for region in filter(None, (term.region for term in self.conditions)):
            times = domain.to_unit(region.points(unit)[0])[:, -1]
            ends |= {end for end in (0, 1) if np.allclose(times, end)}
        return float(domain.bounds[-1, ends.pop()]) if len(ends) == 1 else None

    def known_values(
        self,
        points: Floats,
        normals: Floats | None = None,
        measured: Floats | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> dict[sp.Symbol, Any]:
        """The value of each symbol but the jets. A parameter not given takes its `value`."""
        variables = self.variables
        values: dict[sp.Symbol, Any] = {
            variables.coordinate(axis): column for axis, column in enumerate(points.T)
        }
        if normals is not None:
            values |= {variables.normal(axis): column for axis, column in enumerate(normals.T)}
        if measured is not None:
            values[MEASURED] = measured
        given = parameters or {}
        return values | {p.symbol: given.get(p.name, p.value) for p in self.parameters}
