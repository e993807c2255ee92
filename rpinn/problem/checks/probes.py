"""Points at which to look a problem over, and its linearisation there."""

from collections.abc import Container, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.problem.definition import Problem
from rpinn.problem.geometry.domain import Region
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.variables import slope, symbols_in

State: TypeAlias = dict[sp.Symbol, Any]  # the value of each symbol, at some points


def probes(
    problem: Problem, region: Region | None, count: int = 2000, to_ends: bool = True
) -> tuple[Floats, Floats | None]:
    """Return points of a region or of the domain, with the family's columns, and their normals.

    With `to_ends`, some lie at the ends of each coordinate and range, where random ones never fall.
    """
    unit = np.random.default_rng(0).random((count, len(problem.statement.columns)))
    return problem.points((1.2 * unit - 0.1).clip(1e-9, 1 - 1e-9) if to_ends else unit, region)


def any_state(
    problem: Problem,
    expressions: Iterable[sp.Expr],
    points: Floats,
    normals: Floats | None = None,
    seed: int | None = 0,
) -> State:
    """Return the state at these points. All that is not known is between 0.2 and 0.8, by chance.

    Without a `seed`, it is 0.
    """
    rng, known = np.random.default_rng(seed), problem.known_values(points, normals)
    free = sorted(symbols_in(sp.Tuple(*expressions)) - set(known), key=sp.default_sort_key)
    return known | {s: 0.0 if seed is None else rng.uniform(0.2, 0.8, len(points)) for s in free}


class Linearised:
    """Residuals as linear functions of the unknowns and their derivatives, about `any_state`.

    Its `slopes` (points, residuals, jets) are 0 unless `is_finite`.
    """

    def __init__(
        self,
        problem: Problem,
        residuals: Sequence[sp.Expr],
        points: Floats,
        normals: Floats | None = None,
        seed: int | None = 0,
    ) -> None:
        jets = problem.variables.jets(*residuals)
        self.problem, self.residuals, self.jets = problem, residuals, list(jets.values())
        self.state = any_state(problem, residuals, points, normals, seed)
        entries = evaluate([slope(r, symbol) for r in residuals for symbol in jets], self.state)
        slopes = np.transpose(entries).reshape(len(points), len(residuals), len(jets))
        self.is_finite = np.isfinite(slopes)
        self.slopes = np.where(self.is_finite, slopes, 0)

    @property
    def values(self) -> Floats:
        """(points, residuals)"""
        return np.transpose(evaluate(self.residuals, self.state))

    def symbol(self, slopes: Floats, covectors: Floats, counted: Container[int]) -> Floats:
        """Return the matrix of polynomials (points, power, residuals, unknowns) of such slopes.

        The power is the order along the `counted` axes. d/dx_i gives the factor covectors[..., i].
        """
        shape = self.problem.order + 1, slopes.shape[1], len(self.problem.unknowns)
        symbol = np.zeros((len(slopes), *shape))
        for jet, values in zip(self.jets, np.moveaxis(slopes, 2, 0), strict=True):
            factor = covectors[..., list(jet.axes)].prod(axis=-1, keepdims=True)
            symbol[:, jet.order(counted), :, jet.unknown] += factor * values
        return symbol


def rank(matrices: Floats) -> Any:
    """Return the rank of each matrix, whatever the units of its rows and columns."""
    for axis in (-1, -2):
        matrices = matrices / np.abs(matrices).max(axis=axis, keepdims=True).clip(1e-300)
    return np.linalg.matrix_rank(matrices, 1e-9)
