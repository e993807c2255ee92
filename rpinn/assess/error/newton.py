"""Newton's method on a weak form, with sparse factorisations that are kept while they serve."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rpinn.assess.error.failure import Untrusted
from rpinn.assess.error.matrices import Solver, assemble, factorise
from rpinn.base.arrays import Floats

__all__ = ["Newton", "Solver", "assemble", "factorise"]

_TOLERANCE = 1e-4
_ROUNDING = 1e-14  # of the unknowns' magnitude
_MOST_ITERATIONS = 40


@dataclass
class Newton:
    """scale, magnitude: (unknowns,), by which they compare, and at which they are rounded.

    A factorisation that shrinks the step less than `contraction` is renewed, while
    `renewals` last.
    `solver` is the last factorisation, if it may serve again.
    """

    scale: Floats
    magnitude: Floats
    contraction: float = 0.25
    renewals: int = 16
    solver: Solver | None = None

    def solve(self, residual: Solver, slope: Callable[[Floats], Solver], e: Floats) -> Floats:
        """e -= J^-1 residual(e), with the step halved until the next one is shorter."""
        is_fresh, damping, renewals = self.solver is None, 1.0, self.renewals
        self.solver = self.solver or slope(e)
        step = self.solver(residual(e))
        floor = _ROUNDING * self._norm(self.magnitude)
        for _ in range(_MOST_ITERATIONS):
            length = self._norm(step)
            if not np.isfinite(length):
                raise Untrusted("the network's residual is not finite everywhere")
            if length <= _TOLERANCE * self._norm(e) + floor:
                return e - step
            trial = e - damping * step
            following = self.solver(residual(trial))
            contraction = self._norm(following) / length
            if contraction < self.contraction:
                e, step, is_fresh, damping = trial, following, False, 1.0
            elif is_fresh and not contraction < 1:
                damping /= 2
            elif (renewals := renewals - 1) < 0:
                break
            else:
                e = trial if contraction < 1 else e
                self.solver, is_fresh, damping = slope(e), True, 1.0
                step = self.solver(residual(e))
        raise Untrusted("Newton's method finds no solution of the problem near the network")

    def _norm(self, array: Floats) -> float:
        scaled = (array.T / self.scale).ravel()
        return float(scaled @ scaled / len(scaled)) ** 0.5
