"""Cartesian, cylindrical and spherical coordinates, and grad, div and curl in them.

Components are physical: they are taken along unit vectors e_i. With the scale factors h_i, the
derivative along e_j is (1/h_j) d/dx_j, and the unit vectors turn at the rates
e_k . (e_j . grad) e_i = [k = j] (dh_j/dx_i)/(h_i h_j) - [i = j] (dh_i/dx_k)/(h_k h_i).
"""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations, product

import numpy as np
import sympy as sp

from rpinn.problem.language.syntax import ExpressionError
from rpinn.problem.language.tensors import Algebra, Value, norm
from rpinn.problem.language.variables import Variables, Where, real

# The names of each system's coordinates, in a right-handed order.
SYSTEMS = {"cartesian": (), "cylindrical": ("r", "theta", "z"), "spherical": ("r", "theta", "phi")}
GREEK = {"θ": "theta", "φ": "phi"}
_POLES = {"cylindrical": {"r": [0.0]}, "spherical": {"r": [0.0], "theta": [0.0, math.pi]}}

# Within this share of the span from an axis, an output takes the limit of u/r. Any nearer, the
# division would magnify the error of u; as u is odd in r, the limit errs by the share's square.
_NEAR_AXIS = 1e-3

Spans = Mapping[str, Sequence[float]]


class Frame(Algebra):
    """The directions are the coordinates of space, and then the angles on which nothing depends.

    scales: the factors h_i. turning: the rates that are not zero, by (k, i, j).
    measure: the volume of a unit of the coordinates, all around the angles that are left out.
    surface_measure: the same for an area, in terms of its unit normal in the coordinates' box.
    derivative: gives the plain derivative of a value along a coordinate.
    """

    def __init__(
        self, variables: Variables, system: str, derivative: Callable[[sp.Expr, int], sp.Expr]
    ) -> None:
        self.derivative, self._guards = derivative, dict[int, tuple[sp.Expr, float]]()
        self.system, self.dimension, order = system, len(variables.space), SYSTEMS[system]
        space = variables.coordinates[: self.dimension]
        self.roles = [GREEK.get(name, name) for name in space]
        left_out = [name for name in order if name not in (*self.roles, "z")]
        self.directions, roles = (*space, *left_out), self.roles + left_out
        places = [order.index(role) for role in dict.fromkeys((*roles, *order)) if order]
        self.handedness = (-1) ** sum(a > b for a, b in combinations(places, 2))

        x, h = list(map(real, self.directions)), [sp.S.One] * len(roles)
        if order:
            r, theta = x[roles.index("r")], x[roles.index("theta")]
            h = [{"theta": r, "phi": r * sp.sin(theta)}.get(role, sp.S.One) for role in roles]
        equator = dict.fromkeys(x[self.dimension :], sp.pi / 2)
        self.scales, self.turning = h, dict[tuple[int, int, int], sp.Expr]()
        for i, j in product(range(len(h)), repeat=2):
            if (rate := (h[j].diff(x[i]) / (h[i] * h[j])).xreplace(equator)) != 0:
                self.turning |= {(j, i, j): rate, (i, j, j): -rate}
        self.measure = (1, 2 * math.pi, 4 * math.pi)[len(left_out)] * sp.Mul(*h).xreplace(equator)

        across = np.array([variables.normal(i) / h[i] for i in variables.space], object)
        length = norm(across) if any(h[i] != 1 for i in variables.space) else 1
        self.normal, self.surface_measure = across / length, self.measure * length

    def poles(self, spans: Spans) -> list[tuple[int, float]]:
        """Return the coordinate and the value of each face of the box that is an axis or centre."""
        return [
            (axis, end)
            for axis, (role, name) in enumerate(zip(self.roles, self.directions, strict=False))
            for pole in _POLES.get(self.system, {}).get(role, ())
            for end in spans[name]
            if abs(end - pole) <= 1e-6 * np.ptp(spans[name])
        ]

    def guard(self, spans: Spans) -> None:
        """From now on, let a quotient such as u/r take its limit on an axis."""
        for axis, _ in self.poles(spans):
            x = real(self.directions[axis])
            least = _NEAR_AXIS * np.ptp(spans[x.name])
            self._guards[axis] = (x if self.roles[axis] == "r" else sp.sin(x), float(least))

    def grad(self, value: Value) -> Value:
        if not np.ndim(value):
            return np.array([self._along(value, j) for j in range(self.dimension)], object)
        if np.ndim(value) == 2 and np.size(value) > 1:
            raise ExpressionError("grad takes a value or a vector. For a matrix, use div.")
        v, directions = self.spatial(value.ravel(), "grad"), range(len(self.directions))
        return np.array([[self._slope(v, (i,), j) for j in directions] for i in directions], object)

    def div(self, value: Value) -> Value:
        a = self.spatial(value, "div")
        rows = np.ndindex(a.shape[:-1])
        sums = [sp.Add(*(self._slope(a, (*row, j), j) for j in range(len(a)))) for row in rows]
        return sums[0] if a.ndim == 1 else self.trimmed(np.array(sums, object))

    def laplace(self, value: Value) -> Value:
        return self.div(self.grad(value))

    def dn(self, value: Value) -> Value:
        return self.dot(self.grad(value), self.normal)

    def curl(self, value: Value) -> Value:
        v = self.in_three(value, "curl")
        slopes = [[self._slope(v, (i,), j) if i != j else 0 for j in range(3)] for i in range(3)]
        return self.axial(np.array(slopes, object))

    def _slope(self, a: Value, index: tuple[int, ...], j: int) -> sp.Expr:
        """Return a component of the derivative of a vector or a matrix along e_j."""
        turned = (
            self._times(rate, a[(*index[:place], i, *index[place + 1 :])])
            for (k, i, along), rate in self.turning.items()
            for place in range(len(index))
            if (k, along) == (index[place], j)
        )
        return sp.Add(self._along(a[index], j), *turned)

    def _along(self, value: sp.Expr, j: int) -> sp.Expr:
        if j >= self.dimension:
            return sp.S.Zero
        return self._times(1 / self.scales[j], self.derivative(value, j))

    def _times(self, factor: sp.Expr, value: sp.Expr) -> sp.Expr:
        """Multiply the two; where the factor's divisor vanishes, by l'Hôpital's rule."""
        for axis, (divisor, least) in self._guards.items():
            if factor.as_powers_dict().get(divisor) == -1:
                limit = self.derivative(value, axis) / self.derivative(divisor, axis)
                factor, value = factor * divisor, Where(divisor - least, value / divisor, limit)
        # Term by term, so that a pressure's p/r cancels from the divergence of a stress.
        return sp.Add(*(factor * term for term in sp.Add.make_args(value)))
