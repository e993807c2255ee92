"""Reference solutions. They serve for scoring alone: nothing that trains imports this module."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.problem.checks import describe
from rpinn.problem.cole_hopf import cole_hopf
from rpinn.problem.definition import Problem
from rpinn.problem.evaluate import evaluate

_SCORING_POINTS = 2**17
_EDGE_POINTS = 2**10


class Truth(NamedTuple):
    """points (n, d); quadrature weights (n,); values (n, unknowns), NaN where not known."""

    points: Floats
    weights: Floats
    values: Floats


class Reference(Protocol):
    """`parameters` are a model's values of the problem's parameters."""

    def values(self, points: Floats, parameters: Mapping[str, float]) -> Floats:
        """(n, unknowns) at any points, for pictures. NaN where not known."""

    def truth(self, parameters: Mapping[str, float]) -> Truth:
        """The points on which errors are measured, in no order. Training never sees them."""


@dataclass(frozen=True, eq=False)
class Exact:
    problem: Problem
    solution: dict[str, sp.Expr]

    def fault(self) -> str | None:
        domain = self.problem.domain
        points = domain.points(np.random.default_rng(0).random((2000, domain.dimension)))
        values = evaluate(self.solution.values(), self.problem.known_values(points))
        if (finite := np.isfinite(values).all(axis=0)).all():
            return None
        place = describe(domain, points[finite.argmin()])
        return f"the exact solution is not finite at {place}. Check its formula."

    def values(self, points: Floats, parameters: Mapping[str, float]) -> Floats:
        formulas = [self.solution.get(name, sp.nan) for name in self.problem.unknowns]
        known = self.problem.known_values(points, parameters=parameters)
        return np.column_stack(evaluate(formulas, known))

    def truth(self, parameters: Mapping[str, float]) -> Truth:
        """A lattice of the domain, and points of the conditions' regions for L-infinity alone."""
        domain = self.problem.domain
        unit = _kronecker_lattice(_SCORING_POINTS, domain.dimension)
        regions = [term.region for term in self.problem.conditions if term.region]
        edges = [region.points(unit[:_EDGE_POINTS])[0] for region in regions]
        points = np.concatenate([domain.points(unit), *edges])
        weights = (np.arange(len(points)) < len(unit)) / len(unit)
        return Truth(points, weights, self.values(points, parameters))


@dataclass(frozen=True, eq=False)
class ColeHopf:
    problem: Problem
    viscosity: float

    def fault(self) -> str | None:
        domain = self.problem.domain
        if (domain.dimension, domain.has_time, len(self.problem.unknowns)) != (2, True, 1):
            return "cole_hopf is for Burgers' equation: one unknown, one coordinate and t."
        if self.viscosity < 1e-6 or domain.lower[1] < 0:
            return "cole_hopf needs a viscosity of at least 1e-6, and t from 0."
        return None

    def values(self, points: Floats, parameters: Mapping[str, float]) -> Floats:
        return cole_hopf(points[:, 0], points[:, 1], self.viscosity)[:, None]

    def truth(self, parameters: Mapping[str, float]) -> Truth:
        """A lattice in (s, t) with x = 4 nu sinh(s), which resolves the shock at x = 0."""
        domain, width = self.problem.domain, 4 * self.viscosity
        points = domain.points(unit := _kronecker_lattice(_SCORING_POINTS // 4, 2))
        first, last = np.arcsinh(domain.bounds[0] / width)
        s = first + (last - first) * unit[:, 0]
        points[:, 0] = width * np.sinh(s)
        return Truth(points, np.cosh(s) / np.cosh(s).sum(), self.values(points, parameters))


@dataclass(frozen=True, eq=False)
class Tabulated:
    problem: Problem
    columns: dict[str, Floats]

    def values(self, points: Floats, parameters: Mapping[str, float]) -> Floats:
        """Linear interpolation; so a picture of the error shows that of the table's spacing too."""
        from scipy.interpolate import griddata

        known, _, values = self.truth(parameters)
        to_unit = self.problem.domain.to_unit
        spread = int(np.linalg.matrix_rank(to_unit(known) - to_unit(known[:1]), 1e-9))
        if spread < known.shape[1]:
            return np.full((len(points), values.shape[1]), np.nan)
        # Triangulating a large table, or one in many dimensions, would take minutes.
        method = "linear" if len(known) * 8 ** (spread - 2) <= 200_000 else "nearest"
        found = griddata(to_unit(known), values, to_unit(points), method=method)
        return found.reshape(len(points), -1)

    def truth(self, parameters: Mapping[str, float]) -> Truth:
        points = np.column_stack([self.columns[c] for c in self.problem.domain.coordinates])
        absent = np.full(len(points), np.nan)
        values = np.column_stack([self.columns.get(u, absent) for u in self.problem.unknowns])
        return Truth(points, np.full(len(points), 1 / len(points)), values)


def _kronecker_lattice(count: int, dimension: int) -> Floats:
    """k (1/g, 1/g^2, ...) mod 1, with g^(d+1) = g + 1: even, and unlike any training sequence."""
    g = 2.0
    for _ in range(50):
        g = (1 + g) ** (1 / (dimension + 1))
    return (0.5 + np.arange(1, count + 1)[:, None] / g ** np.arange(1, dimension + 1)) % 1
