"""Reference solutions. They serve for scoring alone: nothing that trains imports this module."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.problem.checks.probes import probes
from rpinn.problem.definition import Problem
from rpinn.problem.language.evaluate import evaluate

_SCORING_POINTS = 2**17
_EDGE_POINTS = 2**10
_BLOCK = 200_000  # integrand values held at once


class Truth(NamedTuple):
    """points (n, d); quadrature weights (n,); values (n, unknowns), NaN where not known."""

    points: Floats
    weights: Floats
    values: Floats


class Reference(Protocol):
    """`parameters` are a model's values of the problem's parameters."""

    def fault(self) -> str | None:
        """Say why it cannot serve for its problem, if it cannot."""
        return None

    def values(self, points: Floats, parameters: Mapping[str, float]) -> Floats:
        """Return the values (n, unknowns) at any points, for pictures; NaN where not known.

        Points without a family's columns are those of the member that `parameters` gives.
        """

    def truth(self, parameters: Mapping[str, float]) -> Truth:
        """Return the points on which errors are measured. Training never sees them."""


@dataclass(frozen=True, eq=False)
class Exact(Reference):
    problem: Problem
    solution: dict[str, sp.Expr]

    def fault(self) -> str | None:
        points = probes(self.problem, None, to_ends=False)[0]
        values = evaluate(self.solution.values(), self.problem.known_values(points))
        if (finite := np.isfinite(values).all(axis=0)).all():
            return None
        place = self.problem.variables.describe(points[finite.argmin()])
        return f"the exact solution is not finite at {place}. Check its formula."

    def values(self, points: Floats, parameters: Mapping[str, float]) -> Floats:
        formulas = [self.solution.get(name, sp.nan) for name in self.problem.unknowns]
        known = self.problem.known_values(points, parameters=parameters)
        return np.column_stack(evaluate(formulas, known))

    def truth(self, parameters: Mapping[str, float]) -> Truth:
        """A lattice of the domain, and points of the conditions' regions for L-infinity alone."""
        problem = self.problem
        unit = _kronecker_lattice(_SCORING_POINTS, len(problem.statement.columns))
        edges = [problem.points(unit[:_EDGE_POINTS], term.region)[0] for term in problem.conditions]
        points = np.concatenate([problem.points(unit)[0], *edges])
        weights = (np.arange(len(points)) < len(unit)) / len(unit)
        return Truth(points, weights, self.values(points, parameters))


@dataclass(frozen=True, eq=False)
class ColeHopf(Reference):
    """`ranged` is the viscosity's name, if it is a parameter of the family."""

    problem: Problem
    viscosity: float
    ranged: str | None = None

    def fault(self) -> str | None:
        domain = self.problem.domain
        if (domain.dimension, domain.has_time, len(self.problem.unknowns)) != (2, True, 1):
            return "cole_hopf is for Burgers' equation: one unknown, one coordinate and t."
        if [parameter.name for parameter in self.problem.family] not in ([], [self.ranged]):
            return "cole_hopf allows a range of the viscosity, and no other."
        least = self.problem.statement.ranges.get(self.ranged or "", [self.viscosity])[0]
        if least < 1e-6 or domain.lower[1] < 0:
            return "cole_hopf needs a viscosity of at least 1e-6, and t from 0."
        return None

    def values(self, points: Floats, parameters: Mapping[str, float]) -> Floats:
        x, t, *ranged = _with_member(self.problem, points, parameters).T
        return cole_hopf(x, t, ranged[0] if ranged else self.viscosity)[:, None]

    def truth(self, parameters: Mapping[str, float]) -> Truth:
        """A lattice in (s, t) with x = 4 nu sinh(s), which resolves the shock at x = 0."""
        unit = _kronecker_lattice(_SCORING_POINTS // 4, 2 + len(self.problem.family))
        points = self.problem.points(unit)[0]
        width = 4 * (points[:, 2] if self.ranged else self.viscosity)
        first, last = (np.arcsinh(end / width) for end in self.problem.domain.bounds[0])
        s = first + (last - first) * unit[:, 0]
        points[:, 0] = width * np.sinh(s)
        weights = np.cosh(s) * (width * (last - first) if self.ranged else 1)
        return Truth(points, weights / weights.sum(), self.values(points, parameters))


@dataclass(frozen=True, eq=False)
class Tabulated(Reference):
    problem: Problem
    columns: dict[str, Floats]

    def values(self, points: Floats, parameters: Mapping[str, float]) -> Floats:
        """Linear interpolation; so a picture of the error shows that of the table's spacing too."""
        from scipy.interpolate import griddata

        known, _, values = self.truth(parameters)
        points = _with_member(self.problem, points, parameters)
        offsets = (known - known[0]) / np.maximum(np.ptp(known, axis=0), 1e-300)
        spread = int(np.linalg.matrix_rank(offsets, 1e-9))
        if spread < known.shape[1]:
            return np.full((len(points), values.shape[1]), np.nan)
        # Triangulating a large table, or one in many dimensions, would take minutes.
        method = "linear" if spread < 5 and len(known) * 8 ** (spread - 2) <= 200_000 else "nearest"
        return griddata(known, values, points, method, rescale=True).reshape(len(points), -1)

    def truth(self, parameters: Mapping[str, float]) -> Truth:
        points = np.column_stack([self.columns[name] for name in self.problem.statement.columns])
        absent = np.full(len(points), np.nan)
        values = np.column_stack([self.columns.get(u, absent) for u in self.problem.unknowns])
        return Truth(points, np.full(len(points), 1 / len(points)), values)


def _with_member(problem: Problem, points: Floats, parameters: Mapping[str, float]) -> Floats:
    """Add to the points those columns of the family that they lack, from the parameters."""
    missing = problem.family[points.shape[1] - problem.domain.dimension :]
    values = [parameters.get(parameter.name, parameter.value) for parameter in missing]
    return np.hstack([points, np.tile(values, (len(points), 1))])


def _kronecker_lattice(count: int, dimension: int) -> Floats:
    """k (1/g, 1/g^2, ...) mod 1, with g^(d+1) = g + 1, is even, and unlike any training points."""
    g = 2.0
    for _ in range(50):
        g = (1 + g) ** (1 / (dimension + 1))
    return (0.5 + np.arange(1, count + 1)[:, None] / g ** np.arange(1, dimension + 1)) % 1


def cole_hopf(x: Floats, t: Floats, viscosity: float | Floats) -> Floats:
    """Return u = -<sin(pi y)>, the mean under exp(-cos(pi y)/(2 pi nu) - (x - y)^2/(4 nu t)).

    The trapezoidal rule converges geometrically. Its step is two thirds of the narrowest peak that
    the weight can have, and it reaches past |x - y| = t, as far as a characteristic goes.
    """
    u, nu = -np.sin(np.pi * x), np.broadcast_to(viscosity, x.shape)
    later = np.flatnonzero(t > 0)
    later = later[np.argsort(t[later], kind="stable")]
    reach = t[later] + 15 * np.sqrt(nu[later] * t[later])
    width = np.minimum(np.sqrt(2 * nu[later] * t[later] / (1 + np.pi * t[later])), 0.1)
    nodes = np.ceil(1.5 * reach / width).astype(int)
    for block in np.array_split(np.arange(len(later)), 1 + 2 * nodes.sum() // _BLOCK):
        if len(block):
            rows = later[block]
            shift = reach[block, None] * np.linspace(-1, 1, 2 * nodes[block].max() + 1)
            angle = np.pi * (x[rows, None] - shift)
            exponent = -np.cos(angle) / (2 * np.pi * nu[rows, None])
            exponent -= shift**2 / (4 * nu[rows, None] * t[rows, None])
            weight = np.exp(exponent - exponent.max(axis=1, keepdims=True))
            u[rows] = -(np.sin(angle) * weight).sum(axis=1) / weight.sum(axis=1)
    return u
