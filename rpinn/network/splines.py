"""Unknown functions as tensor products of B-splines, whose coefficients end theta.

In theta each function has a frame, and then its coefficients. The frame holds the count of splines
along each argument, a unit, and each argument's lower and upper end. No residual has a slope in it,
so steps leave it alone.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.problem.statement import Statement

if TYPE_CHECKING:
    from rpinn.problem.language.known import Function

# By the number of arguments: B-splines along each, and the nodes of a table that stands for them.
COUNTS, _NODES = {1: 48, 2: 20, 3: 9, 4: 5}, {1: 2049, 2: 257, 3: 49, 4: 17}
_BLOCK = 4096  # points at once


@dataclass(frozen=True, eq=False)
class Basis:
    """The B-splines (n, count) along each argument, at n points; the first times the unit."""

    factors: list[Floats]
    is_value: bool

    def rows(self, weights: Floats) -> Floats:
        """Return the products (n, coefficients), each point's times its weight."""
        return reduce(_products, self.factors, weights[:, None])

    def times(self, coefficients: Floats) -> Floats:
        first, *others = self.factors
        sums = first @ coefficients.reshape(first.shape[1], -1)
        for factor in others:
            sums = np.einsum("ni,nij->nj", factor, sums.reshape(*factor.shape, -1))
        return sums[:, 0]

    def pulled(self, cotangent: Floats) -> Floats:
        *others, last = self.factors
        return (reduce(_products, others, cotangent[:, None]).T @ last).ravel()


def _products(a: Floats, b: Floats) -> Floats:
    return (a[:, :, None] * b[:, None]).reshape(len(a), -1)


@dataclass(frozen=True, eq=False)
class Spline:
    """guess + unit * sum of coefficients times B-splines; beyond `spans` (arguments, 2) it is held.

    start: where its frame begins in theta.
    """

    function: "Function"
    start: int
    count: int
    unit: float
    spans: Floats
    coefficients: Floats

    @property
    def frame(self) -> slice:
        return slice(self.start, self.start + 2 + self.spans.size)

    @property
    def entries(self) -> slice:
        return slice(self.frame.stop, self.frame.stop + len(self.coefficients))

    @property
    def numbers(self) -> Floats:
        """Its part of theta."""
        return np.concatenate([[self.count, self.unit], self.spans.ravel(), self.coefficients])

    @property
    def centres(self) -> Floats:
        """The centres of the B-splines along any argument, as shares of its span."""
        splines = _splines(self.count)
        return splines.t[: self.count] + (splines.t[splines.k + 1] - splines.t[0]) / 2

    def basis(self, arguments: Iterable[Floats], orders: Sequence[int] = ()) -> Basis:
        """Return the basis of a derivative; by default that of the function itself."""
        factors = []
        for argument, (lower, upper), order in zip_longest(arguments, self.spans, orders):
            share = (argument - lower) / (upper - lower)
            factors.append(_splines(self.count)(share.clip(0, 1), order or 0))
            if order:
                is_within = np.abs(share - 0.5) < 0.5 + 1e-9
                factors[-1] *= is_within[:, None] / (upper - lower) ** order
        return Basis([self.unit * factors[0], *factors[1:]], not any(orders))

    def at(self, basis: Basis) -> Floats:
        return basis.is_value * self.function.guess + basis.times(self.coefficients)

    def __call__(self, orders: tuple[int, ...], *arguments: Floats) -> Floats:
        """Return a derivative at the arguments, each (n,), as a known field does."""
        blocks = _blocks(np.column_stack(arguments))
        return np.concatenate([[], *(self.at(self.basis(block.T, orders)) for block in blocks)])

    def deviations(self, root: Floats, arguments: Floats) -> Floats:
        """Return the deviations at arguments (n, k), if the coefficients' covariance is R R^T."""
        rows = (self.basis(block.T).rows(np.ones(len(block))) for block in _blocks(arguments))
        return np.concatenate([[], *(np.linalg.norm(block @ root, axis=1) for block in rows)])

    def on_grid(self, axes: Iterable[Floats]) -> Floats:
        """Return its values, with a dimension for each of the axes."""
        return self.function.guess + _along_each(self.basis(axes).factors, self.coefficients)

    def over(self, spans: Floats) -> "Spline":
        """Return the spline with these spans that is nearest to this one."""
        moved, axes = replace(self, spans=spans), _nodes(spans, 4 * self.count)
        inverses = [np.linalg.pinv(factor) for factor in moved.basis(axes).factors]
        fitted = _along_each(inverses, self.on_grid(axes) - self.function.guess)
        return replace(moved, coefficients=fitted.ravel())


def _nodes(spans: Floats, count: int) -> list[Floats]:
    return [np.linspace(lower, upper, count) for lower, upper in spans]


def _blocks(rows: Floats) -> list[Floats]:
    return [rows[at : at + _BLOCK] for at in range(0, len(rows), _BLOCK)]


def _along_each(matrices: Sequence[Floats], array: Floats) -> Floats:
    array = array.reshape([matrix.shape[1] for matrix in matrices])
    for matrix in matrices:
        array = np.tensordot(array, matrix, (0, 1))
    return array


@cache
def _splines(count: int) -> Any:
    """Return all B-splines on even knots over [0, 1]; quintic if that leaves enough intervals."""
    from scipy.interpolate import BSpline  # slow to import

    degree = 5 if count > 12 else 3
    knots = (np.arange(count + degree + 1) - degree) / (count - degree)
    return BSpline(knots, np.eye(count), degree)


def splines_in(theta: Floats, start: int, functions: Iterable["Function"]) -> dict[str, Spline]:
    """Read the functions' splines from theta, where the first begins at `start`."""
    splines = {}
    for function in functions:
        (count, unit), k = theta[start : start + 2], len(function.of)
        spans, rest = theta[start + 2 :][: 2 * k].reshape(k, 2), theta[start + 2 + 2 * k :]
        spline = Spline(function, start, int(count), unit, spans, rest[: int(count) ** k])
        splines[function.name], start = spline, spline.entries.stop
    return splines


def tabulated(splines: dict[str, Spline], statement: Statement) -> Statement:
    """Return the statement with a fine table in place of each of these unknown functions."""
    content, arrays = dict(statement.content), dict(statement.arrays)
    for name, spline in splines.items():
        entry = {"of": list(spline.function.of), "interpolation": "cubic", "learned": True}
        content["tables"] = content.get("tables", {}) | {name: entry}
        content["parameters"] = {n: v for n, v in content["parameters"].items() if n != name}
        axes = _nodes(spline.spans, _NODES[len(spline.spans)])
        arrays |= {f"table.{name}.axis{number}": axis for number, axis in enumerate(axes)}
        arrays[f"table.{name}.values"] = spline.on_grid(axes)
    return replace(statement, content=content, arrays=arrays)
