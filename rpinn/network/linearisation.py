"""A problem's residuals and their slopes at points, about a state that is given or flat."""

from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.network.model import Scaling
from rpinn.problem.definition import Problem
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.variables import Jet, slope


@lru_cache(maxsize=4096)
def _substituted(residuals: tuple[sp.Expr, ...], *pairs: Any) -> tuple[sp.Expr, ...]:
    return tuple(residual.xreplace(dict(pairs)) for residual in residuals)


def in_material(
    problem: Problem, residuals: tuple[sp.Expr, ...], material: int | None
) -> tuple[sp.Expr, ...]:
    """Return the residuals with one material's coefficients, which are far shorter than all."""
    if problem.materials is None or material is None:
        return residuals
    return _substituted(residuals, *problem.materials.indicators(material).items())


def in_time(problem: Problem, points: Floats) -> Floats:
    """Return points of space (n, d) at a time of no special kind, if the problem has time."""
    domain = problem.domain
    time = (domain.lower + 0.382 * domain.extent)[points.shape[1] :]
    return np.hstack([points, np.tile(time, (len(points), 1))])


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Gives the residuals of a problem's terms, and their slopes in the scaled unknowns' jets.

    A jet is an unknown or one of its derivatives. Terms and materials go by their numbers.
    """

    problem: Problem
    scaling: Scaling

    def jets(self, term: int) -> dict[sp.Symbol, Jet]:
        return self.problem.variables.jets(*self.problem.terms[term].residuals)

    def orders(self) -> list[int]:
        """Return each unknown's highest order of derivative in space, within the equations."""
        variables = self.problem.variables
        return variables.orders(self.problem.equations.residuals, variables.space)

    def _expressions(self, term: int, material: int) -> tuple[tuple[sp.Expr, ...], list[sp.Expr]]:
        residuals = in_material(self.problem, self.problem.terms[term].residuals, material)
        jets = self.jets(term)
        return residuals, [slope(residual, jet) for residual in residuals for jet in jets]

    def is_linear(self, term: int, material: int) -> bool:
        return not self.problem.variables.jets(*self._expressions(term, material)[1])

    def at(
        self,
        term: int,
        points: Floats,
        normals: Floats | None = None,
        material: int = 0,
        state: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """Return residuals (n, m) and slopes (n, m, jets), at points that may lack their time.

        state: the scaled jets (jets, n); by default zero, so that each unknown is its offset.
        """
        problem, jets, n = self.problem, self.jets(term), len(points)
        # At the very middle of a range, a mismatch may happen to vanish.
        member = {p.name: p.range.at(0.618) for p in problem.parameters if p.range}
        points, materials = in_time(problem, points), np.full(n, material)
        values = problem.known_values(points, normals, None, member, materials)
        size = self.scaling.size[[jet.unknown for jet in jets.values()]]
        for k, (symbol, jet) in enumerate(jets.items()):
            offset = 0.0 if jet.axes else self.scaling.offset[jet.unknown]
            values[symbol] = offset + (0.0 if state is None else size[k] * state[k])
        residuals, slopes = self._expressions(term, material)
        table, m = np.column_stack(evaluate([*residuals, *slopes], values)), len(residuals)
        return table[:, :m], size * table[:, m:].reshape(n, m, len(jets))

    def tensor(self, term: int, slopes: Floats, order: int) -> Floats:
        """Arrange those slopes (..., jets) that have one order, up to 2, as a symmetric tensor.

        Its shape is (..., unknowns), and then the coordinates `order` times.
        """
        shape = len(self.problem.unknowns), *[self.problem.domain.dimension] * order
        tensor: Any = np.zeros((*slopes.shape[:-1], *shape))
        for k, (unknown, axes) in enumerate(self.jets(term).values()):
            for ordered in (axes, axes[::-1]) if len(axes) == order else ():
                tensor[..., unknown, *ordered] += slopes[..., k] / 2
        return tensor

    def roots(self, slopes: Floats, factors: Any) -> Any:
        """Return the complex s at which equations with these slopes (m, jets) admit exp(k . x).

        factors: (coordinates, 2), with k = factors . (1, s).
        """
        from scipy.linalg import eigvals

        count, degree = len(self.problem.unknowns), self.problem.order
        if not (degree and len(slopes) == count and np.isfinite(slopes).all()):
            return np.empty(0, complex)
        powers = np.zeros((degree + 1, count, count), complex)
        for (unknown, axes), column in zip(self.jets(0).values(), slopes.T, strict=True):
            polynomial = reduce(np.convolve, factors[list(axes)], np.ones(1))
            powers[: len(polynomial), :, unknown] += np.outer(polynomial, column)
        powers /= np.maximum(np.abs(powers).max(axis=(0, 2), keepdims=True), 1e-300)
        left, right = (np.eye(degree * count, k=k, dtype=complex) for k in (count, 0))
        left[-count:], right[-count:, -count:] = -np.hstack([*powers[:-1]]), powers[-1]
        return eigvals(left, right)
