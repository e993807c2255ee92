"""Eigenvalues and modes, by shifting and inverting the pencil of the discrete problem."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from rpinn.base.arrays import Floats
from rpinn.correct.algebra import Jacobian
from rpinn.correct.discrete import Discrete
from rpinn.correct.failure import Failure
from rpinn.correct.krylov import blockwise
from rpinn.correct.system import system_of
from rpinn.correct.walls import Wall

_SPARE = 4  # further modes, so that a cluster at the end of the list is whole
_MOST_SEARCHES = 6


class Pencil:
    """The problem (A + mu B) u = 0 on some elements, with mu = f^power, or -f^power if that falls.

    It is solved by Arnoldi's method on (A + shift B)^-1 B, whose eigenvalues are 1 / (shift - mu).
    """

    def __init__(self, discrete: Discrete, shift: float | None) -> None:
        problem, self.discrete = discrete.subject.problem, discrete
        self.power, self.name = problem.power or 1.0, problem.learned[0].name
        modes, guess = problem.modes, problem.learned[0].value
        self.count, self.near = (modes.count, modes.near) if modes else (1, guess)
        self.copies = modes.copies if modes else 1
        usual = abs(guess) or 1.0
        self._walls: list[Wall] = []
        self._mu, self._first = usual**self.power, self._blocks(usual)
        # B is a difference, so it is taken over a span in which it outweighs A's rounding.
        change = self._blocks(2 * usual) - self._first
        ratio = np.abs(self._first).max() / (np.abs(change).max() + 1e-300)
        span = self._mu * np.clip(ratio, 1, 1e30)
        far = self._blocks((self._mu + span) ** (1 / self.power))
        self._sign = -1 if modes and modes.falls and self.near is None else 1
        self._mu, span = self._sign * self._mu, self._sign * span
        self._slope = (far - self._first) / span
        self.shift = self._first_shift() if shift is None else shift
        if self.near is None and self._well:
            self._look_below()

    def modes(self) -> tuple[Floats, Floats, Floats, float]:
        """Return the wanted values of f, in order; their modes; and all modes that converged.

        The last result is the largest |Im mu| / |mu| of the wanted, which the values leave out.
        """
        spare, wanted = _SPARE, self.count * self.copies
        for _ in range(_MOST_SEARCHES):
            roots, vectors = self._nearest(self.shift, wanted + spare, 1e-11)
            mu, f, gap = roots.real, self._values(roots.real), 0.02 * np.ptp(roots.real)
            ranks = mu if self.near is None else np.abs(f - self.near)
            chosen = np.argsort(ranks, kind="stable")[: wanted : self.copies]
            if self.near is None:
                is_whole = mu.min() > self.shift
                self.shift = mu.min() - (gap if is_whole else 50 * gap)
            else:  # those nearest in mu may reach less far in f on one side than the chosen do
                ends = self.shift + np.abs(roots - self.shift).max() * np.array([-1, 1])
                is_whole = np.abs(self._values(ends) - self.near).min() > 0.99 * ranks[chosen[-1]]
                is_whole, spare = is_whole or len(roots) < wanted + spare, 2 * spare
            if is_whole:
                chosen = chosen[np.argsort((mu if self.near is None else f)[chosen], kind="stable")]
                imaginary = np.abs(np.sin(np.angle(roots[chosen]))).max()
                return f[chosen], vectors[chosen], vectors, imaginary
        if self.near is None:
            raise Failure(f"ever lower values of {self.name} appear; check its sign or give `near`")
        raise Failure(f"the values of {self.name} about {self.near:g} are too crowded to list")

    def _values(self, mu: Floats) -> Floats:
        """Return the value of f for each mu."""
        f = self._sign * np.sign(mu) * np.abs(mu) ** (1 / self.power)
        if self.power == 2:  # a rigid motion's is zero but for rounding
            f = np.where(np.abs(mu) < 1e-9 * np.abs(mu).max(), 0, f) * (np.sign(self.near or 1))
        return f

    def _blocks(self, value: float) -> Floats:
        """Return the Jacobian's blocks for this value of f."""
        subject = replace(self.discrete.subject, fixed={self.name: value})
        discrete = self.discrete.with_subject(subject)
        discrete.set_times(np.zeros(1))
        if discrete.system.smoothness:  # a penalty that followed f would not be linear in mu
            for wall, first in zip(discrete.walls, self._walls, strict=False):
                wall.integrands, wall.is_frozen = first.integrands, True
            self._walls = self._walls or discrete.walls
        return discrete.jacobian([np.zeros((1, discrete.basis.size))]).slopes[0, 0]

    def _look_below(self) -> None:
        """Lower the shift, if a mode lies below it in a well that is narrower than its cell.

        A polynomial of degree p can weigh one point about (p + 1)^2 times as much as a constant.
        """
        floor = (self.discrete.degree + 1) ** 2 * self._well
        for _ in range(_MOST_SEARCHES):
            if floor >= self.shift:
                break
            lowest = self._nearest(floor, 1, 1e-3)[0].real.min()
            floor = lowest - 0.02 * abs(lowest - floor)
            self.shift = floor if lowest < self.shift else self.shift

    def _first_shift(self) -> float:
        """Return a shift beside the guess; or below the Rayleigh quotients of cells' constants."""
        if self.near is not None:
            sign = np.sign(self.near) if self.power % 2 else 1
            return abs(self.near) ** self.power * sign * (1 - 1e-3)
        return self._well - self._rounding

    @cached_property
    def _pencil(self) -> tuple[Floats, Floats]:
        """The blocks of A and of B."""
        return self._first - self._mu * self._slope, self._slope

    @cached_property
    def _rounding(self) -> float:
        """A value of mu that is small, but well above the rounding of A."""
        trace_a, trace_b = (np.abs(np.einsum("ckk->ck", m)).sum() for m in self._pencil)
        # B has no diagonal if f couples two unknowns, as in a plate's system of the second order.
        return float(1e-9 * trace_a / (trace_b or np.abs(self._slope).sum()))

    @cached_property
    def _well(self) -> float:
        """The least Rayleigh quotient of a constant on one cell, if it is negative; else 0."""
        least, pattern = 0.0, self.discrete.pattern
        for part in () if self.discrete.system.smoothness else pattern.parts:
            # With the far side's share, the penalty of an interface cancels.
            sums = (blocks[:, part, part].sum(axis=(1, 2)) for blocks in self._pencil)
            a, b = (np.bincount(pattern.cells[0], by_block) for by_block in sums)
            least = np.min(-a / b, where=b != 0, initial=least)
        return float(least) if least < -self._rounding else 0.0

    def _nearest(self, shift: float, count: int, tolerance: float) -> tuple[Floats, Floats]:
        """Return the values of mu that are nearest to the shift, and their modes (count, size)."""
        pattern, size = self.discrete.pattern, self.discrete.basis.size
        shifted = self._first + (shift - self._mu) * self._slope
        solver = Jacobian(pattern, shifted[None, None]).solver()
        times, times_b = (
            blockwise(pattern.dofs[0], pattern.dofs[1], m) for m in (shifted, self._slope)
        )

        def apply(vector: Floats) -> Floats:
            x = solver(load := times_b(vector)[None])[0]
            return x + solver(load - times(x))[0] if pattern.is_iterative else x

        start = apply(np.random.default_rng(self.discrete.degree).normal(size=size))
        operator = LinearOperator((size, size), apply, dtype=float)
        try:
            values, vectors = eigs(operator, min(count, size - 2), v0=start, tol=tolerance)
        except ArpackError:
            raise Failure("the search for modes does not converge") from None
        # Rounding may turn a double eigenvalue into a complex pair, whose two parts are its modes.
        return shift - 1 / values, np.where(values.imag < 0, vectors.imag, vectors.real).T


def normalised(discrete: Discrete, vector: Floats, value: float) -> Floats:
    """Return the multiple of a mode that meets the constraint; of two, that nearer the network."""
    system = system_of(discrete.subject.problem, False, False)
    constraint = discrete.with_subject(replace(discrete.subject, system=system)).constraints[0]
    constraint.set_times(np.zeros(1))
    sign = np.sign(vector @ discrete.first_state(is_flat=False)[0]) or 1
    vector = sign * vector / np.abs(vector).max()

    def misfit(factor: float) -> float:
        return float(constraint.residual([np.append(factor * vector, value)[None]])[0])

    at_zero = misfit(0.0)
    for factor in np.outer([1, -1], 100.0 ** np.arange(16)).ravel():
        if misfit(factor) * at_zero < 0:
            return vector * brentq(misfit, 0, factor, xtol=1e-300, rtol=1e-14)
    raise Failure("no multiple of the mode meets the constraint")
