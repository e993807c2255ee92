"""Newton's method with damping, and continuation where that fails."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.correct.algebra import Solver
from rpinn.correct.failure import Failure

_NO_SOLUTION = "Newton's method finds no solution"
_ON_THE_WAY = 1e-3  # the tolerance on the path of a continuation, over its length so far
_UNPROVEN = 1e-3  # the norm of a step that is taken even if the inverse may no longer contract
_LEAST_STRIDE, _MOST_STRIDES = 1e-7, 80  # of a continuation


@dataclass
class Newton:
    """Solves residual(x) = 0. `inverse(x)` is the inverse of the Jacobian at x.

    norm: measures a step, and is below 1 for one that is small enough.
    noise: the norm below which a step that no longer shrinks is taken for rounding.
    contraction: the Jacobian is renewed if a step is not below this share of the one before.
    renewals: how often that may be. The more there are, the more a step may be damped.
    solver: the last inverse, which serves again while it contracts.
    rounding: as `noise`, but a share of the iterate, which may be far larger than was foreseen.
    undamped: so many full steps are tried if damping fails. Across a kink, as of a contact, they
    arrive even though no step is shorter than the one before.
    """

    residual: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Solver]
    norm: Callable[[Floats], float]
    noise: float = 0.0
    contraction: float = 0.2
    renewals: int = 25
    solver: Solver | None = None
    rounding: float = 1e-12
    undamped: int = 0
    iterations: int = 0

    def solve(self, x: Floats) -> Floats:
        """Return the solution from this guess, or raise Failure."""
        if (solution := self._damped(x)) is not None:
            return solution
        for _ in range(self.undamped):
            x = x - (step := self.inverse(x)(self.residual(x)))
            if self.norm(step) < 1:
                return x
        raise Failure(_NO_SOLUTION)

    def _damped(self, x: Floats) -> Floats | None:
        """Return the solution, if any, of x <- x - damping J^-1 residual(x).

        A step is damped until the next one with the same J is shorter (natural monotonicity).
        """
        is_fresh, damping, renewals = self.solver is None, 1.0, self.renewals
        self.solver, self.iterations = self.solver or self.inverse(x), 1
        step = self.solver(self.residual(x))
        while np.isfinite(length := self.norm(step)):
            # An inverse from an earlier solve may enlarge the error, however short its step is.
            is_proven = is_fresh or self.iterations > 1 or length < _UNPROVEN
            if length < 1 and is_proven:
                return x - step
            trial, self.iterations = x - damping * step, self.iterations + 1
            following = self.solver(self.residual(trial))
            ratio, noise = self.norm(following) / length, self.noise if is_proven else 0.0
            if ratio < self.contraction:
                x, step, is_fresh, damping = trial, following, False, 1.0
                if ratio**2 * length < 1 - ratio:  # what is left after the next step
                    return x - step
            elif length < max(noise, self.rounding * self.norm(trial)) and ratio < np.inf:
                return trial
            elif is_fresh and not ratio < 1 - damping / 4:
                if (damping := damping / 3) < (1 + self.renewals) ** -2.0:
                    break
            elif (renewals := renewals - 1) < 0:
                break
            else:
                x = trial if ratio < 1 else x
                self.solver = None  # so that the old factors make room for the new
                self.solver, is_fresh, damping = self.inverse(x), True, min(1.0, 3 * damping)
                step = self.solver(self.residual(x))
        self.solver = None
        return None


def continued(newton: Newton, start: Floats, has_work: Callable[[], bool]) -> Floats:
    """Return the end of the path residual(x) = (1 - s) residual(start), from s = 0 to 1.

    From a state at rest, s is the share of the loads: of a force, an inflow or a heating.
    """
    path, stride = [(0.0, start)], 0.1
    for _ in range(_MOST_STRIDES):
        (before, earlier), (reached, x) = path[max(len(path) - 2, 0)], path[-1]
        share = min(reached + stride, 1.0)
        guess = x + (x - earlier) * (share - reached) / (reached - before or 1)
        ease = max(_ON_THE_WAY * newton.norm(guess - start), 1.0) if share < 1 else 1.0
        near = _along(newton, start, share, ease)
        try:
            path.append((share, near.solve(guess)))
        except Failure:
            if (stride := (share - reached) / 4) < _LEAST_STRIDE or not has_work():
                break
            continue
        if share == 1:
            return path[-1][1]
        stride *= 3 if near.iterations < 7 else 1.5
    raise Failure(f"{_NO_SOLUTION} beyond {path[-1][0]:.0%} of the loads")


def _along(newton: Newton, start: Floats, share: float, ease: float) -> Newton:
    """Return Newton's method for one point of the path, with a tolerance `ease` times looser."""
    unmet = 0 * start

    def inverse(x: Floats) -> Solver:
        solver = newton.inverse(x)  # which renews the walls' penalties, and so changes the residual
        unmet[:] = (1 - share) * newton.residual(start)
        return solver

    def norm(step: Floats) -> float:
        return newton.norm(step) / ease

    def residual(x: Floats) -> Floats:
        return newton.residual(x) - unmet

    return Newton(residual, inverse, norm, newton.noise / ease, 0.2, 4, undamped=newton.undamped)
