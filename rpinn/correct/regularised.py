"""Problems made smooth enough for polynomials, by an amount that falls with a march's tolerance.

So what is smoothed away is part of the estimated error. A conservation law gets a little viscosity,
which gives its shocks the right speed. Where the diffusivity depends on the unknown, as in dry
soil, a wall's value is reached by a ramp: at a jump, polynomials overshoot to values at which the
diffusivity is wholly different.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import sympy as sp

from rpinn.correct.subject import Subject
from rpinn.correct.terms import slope_of
from rpinn.problem.definition import Problem
from rpinn.problem.language.variables import Jet

_PER_TOLERANCE = 0.3  # the viscosity, over the waves' speed times the domain's width
_SHARE, _POWER = 0.3, 4 / 3  # a ramp lasts 0.3 tolerance^(4/3) of the span; errors go as its 3/4


def regularised(subject: Subject, tolerance: float) -> Subject:
    """Return the subject with viscosity or with ramps, if it needs either."""
    if can_shock(subject.problem):
        return _with_viscosity(subject, tolerance)
    return _with_ramps(subject, tolerance) if subject.system.may_steepen else subject


@lru_cache(8)
def can_shock(problem: Problem) -> bool:
    """Tell whether the equations are of first order in time and space, with changing speeds."""
    domain, jets = problem.domain, problem.variables.jets
    if not (domain.has_time and domain.space_dimension) or problem.order > 1:
        return False
    *flows, mass = (_slopes(problem, axis) for axis in range(domain.dimension))
    return all(any(row) for row in mass) and any(jets(*row) for flow in flows for row in flow)


def _with_viscosity(subject: Subject, tolerance: float) -> Subject:
    """Return the subject with q_t + div F = nu laplace(q), for each conserved q as written."""
    problem, variables, residuals = subject.problem, subject.problem.variables, []
    viscosity = _PER_TOLERANCE * tolerance * _speed(subject) * problem.domain.extent[:-1].max()
    mass = _slopes(problem, problem.domain.dimension - 1)
    for residual, row in zip(problem.equations.residuals, mass, strict=True):
        for axis in variables.space:
            slope = sp.Add(*(m * variables.symbol(Jet(j, (axis,))) for j, m in enumerate(row)))
            residual -= float(viscosity) * variables.derivative(slope, axis)
        residuals.append(residual)
    equations = replace(problem.equations, residuals=tuple(residuals))
    viscous = replace(problem, terms=(equations, *problem.terms[1:]))
    return replace(subject, system=replace(subject.system, problem=viscous, is_regularised=True))


def _with_ramps(subject: Subject, tolerance: float) -> Subject:
    """Return the subject whose walls leave their initial values as 1 - exp(-t / duration)."""
    system, problem = subject.system, subject.problem
    assert system.span and system.calculus.time
    time, (first, last) = system.calculus.time, system.span
    fading = sp.exp((first - time) / (_SHARE * tolerance**_POWER * (last - first)))
    starts = {}
    for residual in system.initial:
        unknown, *others = system.calculus.slots(residual)
        if not others and (slope := slope_of(residual, unknown)).is_number:
            starts[unknown] = -residual.xreplace({unknown: sp.S.Zero}) / slope

    def ramped(residual: sp.Expr) -> sp.Expr:
        if not system.calculus.slots(residual).keys() <= starts.keys():
            return residual
        return residual - fading * residual.xreplace(starts).xreplace({time: sp.Float(first)})

    walls = {t: replace(t, residuals=tuple(map(ramped, t.residuals))) for t in system.lateral}
    terms = tuple(walls.get(term, term) for term in problem.terms)
    return replace(subject, system=replace(system, problem=replace(problem, terms=terms)))


def _slopes(problem: Problem, axis: int) -> list[list[sp.Expr]]:
    """Return each equation's slopes in each unknown's derivative along this axis."""
    symbols = [problem.variables.symbol(Jet(j, (axis,))) for j in range(len(problem.unknowns))]
    return [[residual.diff(s) for s in symbols] for residual in problem.equations.residuals]


def _speed(subject: Subject) -> float:
    """Return the fastest waves' speed, as the network has it at nine in ten points."""
    problem, domain = subject.problem, subject.problem.domain
    points = domain.points(np.random.default_rng(0).random((200, domain.dimension)))
    points = np.column_stack([points, np.tile(subject.member, (len(points), 1))])

    def matrices(axis: int) -> np.ndarray:
        entries = [entry for row in _slopes(problem, axis) for entry in row]
        values = subject.model.evaluate(entries, points)
        return np.nan_to_num(values).reshape(len(points), len(problem.unknowns), -1)

    inverse = np.linalg.pinv(matrices(domain.dimension - 1))
    roots = [np.linalg.eigvals(inverse @ matrices(axis)) for axis in problem.variables.space]
    speed = float(np.quantile(np.abs(roots).max(axis=(0, 2)), 0.9))
    return speed or float(domain.extent[:-1].max() / domain.extent[-1])
