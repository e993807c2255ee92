"""Eigenvalues and modes, by shifting and inverting the pencil of the discrete problem."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import sympy as sp
from scipy.optimize import brentq
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from rpinn.base.arrays import Floats
from rpinn.correct.algebra import Jacobian
from rpinn.correct.discrete import Discrete
from rpinn.correct.failure import Failure
from rpinn.correct.system import system_of
from rpinn.problem.definition import Problem
from rpinn.problem.language.evaluate import evaluate

_SPARE = 4  # further modes, so that a cluster at the end of the list is whole
_MOST_SEARCHES = 6


@lru_cache(8)
def power_of(problem: Problem) -> float | None:
    """Return n if the problem is (A + f^n B) u = 0 in its one learned parameter f; else None."""
    if len(problem.learned) != 1 or len(problem.constraints) != 1 or problem.domain.has_time:
        return None
    residuals = sp.Tuple(*(r for term in problem.terms for r in term.residuals))
    jets, f = problem.variables.jets(residuals), problem.learned[0].symbol
    slopes = [r.diff(jet) for r in residuals for jet in jets]
    is_homogeneous = all(r == 0 for r in residuals.xreplace(dict.fromkeys(jets, sp.S.Zero)))
    if problem.has_data or not is_homogeneous or problem.variables.jets(*slopes):
        return None
    slopes = [slope for slope in slopes if slope.has(f)]
    domain, rng = problem.domain, np.random.default_rng(0)
    points = domain.points(rng.random((64, domain.dimension)))
    known = problem.known_values(points, rng.random(points.shape)) | {f: rng.uniform(1, 2, 64)}
    powers = np.array(evaluate([1 + f * s.diff(f, 2) / s.diff(f) for s in slopes], known))
    powers = powers[np.isfinite(powers)]
    return round(float(powers[0]), 9) if powers.size and np.ptp(powers) < 1e-9 else None


class Pencil:
    """The problem (A + mu B) u = 0 on some elements, with mu = f^power.

    It is solved by Arnoldi's method on (A + shift B)^-1 B, whose eigenvalues are 1 / (shift - mu).
    """

    def __init__(self, discrete: Discrete, shift: float | None) -> None:
        problem, self.discrete = discrete.subject.problem, discrete
        self.power, self.name = power_of(problem) or 1.0, problem.learned[0].name
        modes, guess = problem.modes, problem.learned[0].value
        self.count, self.near = (modes.count, modes.near) if modes else (1, guess)
        self.copies = modes.copies if modes else 1
        usual = abs(guess) or 1.0
        self._mu, self._first = usual**self.power, self._jacobian(usual)
        # B is a difference, so it is taken over a span in which it outweighs A's rounding.
        far, local = self._jacobian(2 * usual), self._first.cells[False, 0]
        ratio = np.abs(local).max() / (np.abs(far.cells[False, 0] - local).max() + 1e-300)
        span = self._mu * np.clip(ratio, 1, 1e30)
        far = self._jacobian((self._mu + span) ** (1 / self.power))
        self._slope = ((far.cells[False, 0] - local) / span)[0]
        self._across = [  # B has blocks across an interface only if f weighs on the flux there
            before._replace(matrices=(after.matrices - before.matrices) / span)
            for before, after in zip(self._first.across, far.across, strict=True)
            if (after.matrices != before.matrices).any()
        ]
        self.shift = self._first_shift() if shift is None else shift

    def modes(self) -> tuple[Floats, Floats, Floats, float]:
        """Return the wanted values of f, rising; their modes; and all modes that converged.

        The last result is the largest |Im mu| / |mu| of the wanted, which the values leave out.
        """
        spare, wanted = _SPARE, self.count * self.copies
        for _ in range(_MOST_SEARCHES):
            roots, vectors = self._nearest(self.shift, wanted + spare)
            mu, f, gap = roots.real, self._values(roots.real), 0.02 * np.ptp(roots.real)
            ranks = f if self.near is None else np.abs(f - self.near)
            chosen = np.argsort(ranks, kind="stable")[: wanted : self.copies]
            if self.near is None:
                is_whole = mu.min() > self.shift and self.power > 0  # else f falls as mu rises
                self.shift = mu.min() - (gap if is_whole else 50 * gap)
            else:  # those nearest in mu may reach less far in f on one side than the chosen do
                ends = self.shift + np.abs(roots - self.shift).max() * np.array([-1, 1])
                is_whole = np.abs(self._values(ends) - self.near).min() > 0.99 * ranks[chosen[-1]]
                is_whole, spare = is_whole or len(roots) < wanted + spare, 2 * spare
            if is_whole:
                chosen = chosen[np.argsort(f[chosen], kind="stable")]
                imaginary = np.abs(np.sin(np.angle(roots[chosen]))).max()
                return f[chosen], vectors[chosen], vectors, imaginary
        if self.near is None:
            raise Failure(f"ever lower values of {self.name} appear; check its sign or give `near`")
        raise Failure(f"the values of {self.name} about {self.near:g} are too crowded to list")

    def _values(self, mu: Floats) -> Floats:
        """Return the value of f for each mu."""
        f = np.sign(mu) * np.abs(mu) ** (1 / self.power)
        if self.power == 2:  # a rigid motion's is zero but for rounding
            f = np.where(np.abs(mu) < 1e-9 * np.abs(mu).max(), 0, f) * (np.sign(self.near or 1))
        return f

    def _jacobian(self, value: float) -> Jacobian:
        subject = replace(self.discrete.subject, fixed={self.name: value})
        discrete = self.discrete.with_subject(subject)
        discrete.set_times(np.zeros(1))
        return discrete.jacobian([np.zeros((1, discrete.basis.size))])

    def _first_shift(self) -> float:
        """Return a shift beside the guess; or below the Rayleigh quotients of cells' constants."""
        if self.near is not None:
            sign = np.sign(self.near) if self.power % 2 else 1
            return abs(self.near) ** self.power * sign * (1 - 1e-3)
        pencil = self._first.cells[False, 0][0] - self._mu * self._slope, self._slope
        trace_a, trace_b = (np.abs(np.einsum("ckk->ck", matrices)).sum() for matrices in pencil)
        stiffest, least = trace_a / trace_b, 0.0
        if not self.discrete.system.smoothness:
            for dofs in self._first.pattern.columns:
                a, b = (matrices[:, dofs, dofs].sum(axis=(1, 2)) for matrices in pencil)
                least = np.min(-a / b, where=b != 0, initial=least)
        return float(least - 1e-9 * stiffest)

    def _nearest(self, shift: float, count: int) -> tuple[Floats, Floats]:
        """Return the values of mu that are nearest to the shift, and their modes (count, size)."""
        first, dofs = self._first, self._first.pattern.dofs
        basis, offset = first.pattern.basis, shift - self._mu
        cells = {(False, 0): first.cells[False, 0] + offset * self._slope}
        across = first.across + [b._replace(matrices=offset * b.matrices) for b in self._across]
        solver, size = Jacobian(first.pattern, cells, across).solver(), basis.size

        def apply(vector: Floats) -> Floats:
            load = np.bincount(dofs.ravel(), (self._slope @ vector[dofs][..., None]).ravel(), size)
            for test, slot, near, far, matrices in self._across:
                products = matrices[0] @ vector[basis.dofs(slot.unknown, far)][..., None]
                np.add.at(load, basis.dofs(test.equation, near), products[..., 0])
            return solver(load[None])[0]

        start = apply(np.random.default_rng(self.discrete.degree).normal(size=size))
        operator = LinearOperator((size, size), apply, dtype=float)
        try:
            values, vectors = eigs(operator, min(count, size - 2), v0=start, tol=1e-11)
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
