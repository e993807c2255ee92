"""A solution of the equations that cannot be the one meant."""

import numpy as np
import sympy as sp

from rpinn.assess.error.failure import Untrusted
from rpinn.assess.error.subject import Subject
from rpinn.assess.error.terms import evaluated
from rpinn.base.arrays import Floats
from rpinn.problem.definition import Term

_PROBES = 512
_CLEARLY = 0.01  # of the unknown's size


def check_branch(subject: Subject) -> None:
    """Radiation's T^4 is even, so a temperature below absolute zero may meet it too.

    The base of a fourth power is taken for one if all that the conditions give it is positive.
    """
    problem, scaling = subject.problem, subject.model.scaling
    for term in problem.terms:
        for base, symbol in _fourth_powers(subject, term):
            j = subject.symbols.index(symbol)
            if not base.subs(symbol, scaling.offset[j]) > 0:
                continue
            lowest = _values(subject, term, base).min()
            is_negative = lowest < -_CLEARLY * float(base.diff(symbol)) * scaling.size[j]
            if is_negative and not _is_given_negative(subject, base, symbol):
                raise Untrusted(
                    f"{base} falls to {lowest:.3g} under its fourth power, and an absolute "
                    "temperature cannot be negative"
                )


def _fourth_powers(subject: Subject, term: Term) -> list[tuple[sp.Expr, sp.Symbol]]:
    """The bases that are a T + b with a > 0, and their T."""
    powers = {p for r in term.residuals for p in r.atoms(sp.Pow) if (p.exp - 4).is_zero}
    return [
        (base, symbol)
        for base in sorted((power.base for power in powers), key=str)
        for symbol in subject.symbols
        if base.free_symbols == {symbol} and base.diff(symbol).is_number and base.diff(symbol) > 0
    ]


def _is_given_negative(subject: Subject, base: sp.Expr, symbol: sp.Symbol) -> bool:
    return any(
        _values(subject, term, base.xreplace({symbol: symbol - residual / slope})).min() < 0
        for term in subject.problem.conditions
        for residual in term.residuals
        if subject.problem.variables.jets(residual).keys() == {symbol}
        and (slope := residual.diff(symbol)).is_number
    )


def _values(subject: Subject, term: Term, expression: sp.Expr) -> Floats:
    domain = subject.problem.domain
    unit = np.random.default_rng(0).random((_PROBES, domain.dimension))
    points, normals = term.region.points(unit) if term.region else (domain.points(unit), None)
    jets = subject.problem.variables.jets(expression)
    return evaluated({0: expression}, subject.values(jets, points, normals))[0]
