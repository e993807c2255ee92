"""A gentle start, for a wall whose value jumps where the diffusivity depends on the unknown.

No mesh resolves such a jump. A polynomial overshoots at it, and so reaches values at which the
diffusivity is wholly different, as in dry soil. The ramp shortens with each march's tolerance, so
its effect is part of the estimated error.
"""

from dataclasses import replace

import sympy as sp

from rpinn.correct.subject import Subject
from rpinn.correct.terms import slope_of
from rpinn.problem.definition import Term

_SHARE, _POWER = 0.3, 4 / 3  # the ramp lasts 0.3 tolerance^(4/3) of the span; errors go as its 3/4


def with_ramps(subject: Subject, tolerance: float) -> Subject:
    """Each wall's value is approached from the initial one, as 1 - exp(-t / duration)."""
    system, problem = subject.system, subject.problem
    assert system.span and system.calculus.time
    time, (first, last) = system.calculus.time, system.span
    fading = sp.exp((first - time) / (_SHARE * tolerance**_POWER * (last - first)))
    starts = {}
    for residual in system.initial:
        unknown, *others = system.calculus.slots(residual)
        if not others and (slope := slope_of(residual, unknown)).is_number:
            starts[unknown] = -residual.xreplace({unknown: sp.S.Zero}) / slope

    def ramped(term: Term) -> Term:
        residuals = [
            r - fading * r.xreplace(starts).xreplace({time: sp.Float(first)})
            if system.calculus.slots(r).keys() <= starts.keys()
            else r
            for r in term.residuals
        ]
        return replace(term, residuals=tuple(residuals))

    terms = tuple(ramped(term) if term in system.lateral else term for term in problem.terms)
    return replace(subject, system=replace(system, problem=replace(problem, terms=terms)))
