"""One step of Radau IIA collocation: of order 2s - 1 with s stages, and L-stable."""

from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
from scipy.special import roots_jacobi

from rpinn.base.arrays import Floats
from rpinn.correct.algebra import Jacobian, Solver
from rpinn.correct.discrete import Discrete
from rpinn.correct.failure import Failure
from rpinn.correct.newton import Newton
from rpinn.correct.pieces import map_pieces
from rpinn.correct.polynomials import lagrange

_PER_FACTORISATION = 3  # its effort, in residuals
_KEPT = {0: 1, 1: 12, 2: 3, 3: 2}  # factorisations for different lengths of step, by dimension
_BRIEF = 1e-3  # of the span
_ROOM = 1_000_000  # the most dofs times stages in all of those


@cache
def radau_nodes(stages: int) -> Floats:
    """Return 0, and then the stages' places in a step of length 1."""
    inner = (roots_jacobi(stages - 1, 1, 0)[0] + 1) / 2 if stages > 1 else []
    return np.array([0, *inner, 1.0])


@cache
def differentiation(stages: int) -> Floats:
    """Return D (s, s), with p' = D (p - p(0)) at the stages for any polynomial p of degree s."""
    nodes = radau_nodes(stages)[:, None]
    return lagrange(nodes, stages, nodes[1:], (0,))[:, 1:]


def just_before(start: float, end: float) -> float:
    """Return an instant so near the end that only a source which switches there differs."""
    return end - np.sign(end - start) * min(256 * np.spacing(abs(end)), abs(end - start) / 1e3)


@dataclass(frozen=True, eq=False)
class State:
    """The dofs and their lower derivatives in time (orders, size), and what is stored (size,)."""

    time: float
    rates: Floats
    stored: Floats


@dataclass(eq=False)
class Stepper:
    """Takes steps on one set of elements, and keeps its factorisations while they serve.

    scales (unknowns,): a change of Newton's method that is small enough. noise: see `Newton`.
    effort: the number of residuals that the last step took, with some for each factorisation.
    """

    discrete: Discrete
    stages: int
    scales: Floats
    noise: float
    effort: int = 0
    _solvers: dict[float, Solver] = field(default_factory=dict)
    _jacobian: Jacobian | None = None  # kept only if it never changes

    def instants(self, start: float, end: float) -> Floats:
        """Return the stages' times. The last is just before the end, where a source may switch."""
        times = start + (end - start) * radau_nodes(self.stages)[1:]
        times[-1] = just_before(start, end)
        return times

    def step(
        self, state: State, end: float, guess: Floats, is_patient: bool = False
    ) -> tuple[list[Floats], State]:
        """Return the rates (stages, size) within the step, and the state at its end.

        They solve weak(u, D (u - u0), ...) + D (stored - stored0) = 0, with D over the step's
        length. The unknowns are the changes u - u0, since the rates of a short step would
        otherwise be lost in rounding. Newton's method soon raises Failure, for a shorter step,
        unless it `is_patient`.
        """
        discrete, slope = self.discrete, differentiation(self.stages) / (end - state.time)
        discrete.set_times(self.instants(state.time, end))
        stores, self.effort = discrete.system.stores, 0
        rates = partial(_rates, state, slope)

        def residual(changes: Floats) -> Floats:
            self.effort += 1
            weak, stored = discrete.residual(rates(changes))
            return weak + slope @ (stored - state.stored) if stores else weak

        def inverse(changes: Floats) -> Solver:
            is_coupled = discrete.system.d < 2
            self.effort += _PER_FACTORISATION
            jacobian = self._jacobian or discrete.jacobian(rates(changes), not is_coupled)
            self._jacobian = jacobian if discrete.is_constant else None
            return jacobian.solver(slope) if is_coupled else _decoupled(jacobian, slope)

        solver: Solver | None
        length = float(f"{end - state.time:.10e}")
        if discrete.is_constant and discrete.system.d < 3 and not discrete.system.multipliers:
            solver = self._take_solver(length, guess.size) or inverse(guess)
            changes = -solver(residual(0 * state.rates[:1]))
        else:
            contraction, renewals = (0.1, 4) if discrete.system.d < 2 else (0.45, 1)
            renewals = Newton.renewals if is_patient else renewals
            # With inertia, what is wrong in a short step's values is more so in its rates.
            brevity = 1 + _BRIEF * abs(np.diff(discrete.system.span or ())[0] / length)
            inertia = np.maximum(discrete.system.orders[: len(self.scales)], 1) - 1
            norm = partial(discrete.norm, scales=self.scales / brevity**inertia)
            newton = Newton(residual, inverse, norm, self.noise, contraction, renewals)
            newton.solver = self._take_solver(length, guess.size)
            changes, solver = newton.solve(guess), newton.solver
        if not (solver and np.isfinite(changes).all()):
            raise Failure("the solution is not finite")
        self._solvers[length] = solver
        solution = rates(changes)
        stored = discrete.residual(solution)[1, -1] if stores else state.stored
        return solution, State(end, np.array([rate[-1] for rate in solution[:-1]]), stored)

    def _take_solver(self, length: float, size: int) -> Solver | None:
        """Remove and return the solver for this length of step, and make room to keep one."""
        solver, discrete = self._solvers.pop(length, None), self.discrete
        kept = min(_KEPT[discrete.system.d], _ROOM // size) if discrete.is_constant else 1
        while self._solvers and len(self._solvers) >= kept:
            del self._solvers[next(iter(self._solvers))]  # the least recently used
        return solver


def _rates(state: State, slope: Floats, changes: Floats) -> list[Floats]:
    """Return the stages' values and their rates. A single row of zeros stands for all stages."""
    rates = [state.rates[0] + changes, changes if len(changes) < len(slope) else slope @ changes]
    for start in state.rates[1:]:
        rates.append(slope @ np.broadcast_to(rates[-1] - start, (len(slope), len(start))))
    return rates


def _decoupled(jacobian: Jacobian, slope: Floats) -> Solver:
    """Return the inverse of a Jacobian that is the same at all stages.

    With D = V diag(z) V^-1 it falls into systems K + z C + z^2 M, which come in conjugate pairs.
    """
    roots, vectors = np.linalg.eig(slope)
    inverse, kept = np.linalg.inv(vectors), np.argsort(-roots.imag)[: (len(roots) + 1) // 2]
    shifts = [root if root.imag else root.real for root in roots[kept]]
    size = len(slope) * jacobian.pattern.basis.size
    jacobian.pattern.prepare()
    solvers = map_pieces(jacobian.solver, shifts, size)
    back = vectors[:, kept] * np.where(roots[kept].imag, 2, 1)

    def solve(loads: Floats) -> Floats:
        parts = inverse[kept] @ loads

        def part(k: int) -> Floats:
            return solvers[k]((parts[k] if shifts[k].imag else parts[k].real)[None])[0]

        return (back @ np.array(map_pieces(part, range(len(kept)), size))).real

    return solve
