"""Constraints on integrals and values, as one more equation each.

A learned scalar meets it, such as an eigenvalue. Or else a Lagrange multiplier does, which comes
out as zero if the problem has a solution.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.correct.forms import Basis, Block, Form, Load, Mixing, Rates, Test
from rpinn.correct.patches import Patch
from rpinn.correct.subject import Subject
from rpinn.correct.system import System
from rpinn.correct.terms import Slot, Terms, slope_of
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.outputs.reductions import Reduction, reductions_in


@lru_cache(64)
def _terms(system: System, number: int, body: sp.Expr) -> Terms:
    """The integrand, and the source that the multiplier adds to each equation."""
    materials, calculus = system.problem.materials, system.calculus
    body = materials.marked(body) if materials else body
    rows: dict[str | Slot, sp.Expr] = {"body": body}
    for symbol, slot in calculus.slots(body).items() if number >= len(system.learned) else ():
        rows[slot] = calculus.scalars[number] * slope_of(body, symbol)
    return Terms(calculus, rows, {})


class Constraint:
    """The equation g(I) = 0 between some integrals I. `patches_of` gives each one's quadrature."""

    def __init__(
        self,
        subject: Subject,
        basis: Basis,
        number: int,
        patches_of: Callable[[Reduction], list[tuple[Patch, Floats | None]]],
    ) -> None:
        system = subject.system
        self.subject, self.basis, self.row = subject, basis, system.unknowns + number
        self.expression, self.times = system.constraints[number], np.zeros(1)
        self.parts: list[tuple[sp.Symbol, Form]] = []
        for symbol in reductions_in(self.expression):
            terms = _terms(system, number, symbol.reduction.body)
            slots = [key for key in terms.rows if isinstance(key, Slot)]
            mixing: Mixing = [(slot, Test(slot.unknown, slot.axes), None) for slot in slots]
            for patch, normals in patches_of(symbol.reduction):
                self.parts.append((symbol, Form(subject, basis, terms, [patch], mixing, normals)))

    def at(self, times: Floats) -> None:
        self.times = times
        for _, form in self.parts:
            form.at(times)

    def residual(self, rates: Rates) -> Floats:
        """g at each instant."""
        return evaluate([self.expression], self._values(rates))[0]

    def loads(self, rates: Rates) -> list[Load]:
        dof = np.array([[self.basis.parts[self.row].start]])
        sources = [load for _, form in self.parts for load in form.loads(rates)]
        return [Load(False, dof, self.residual(rates)[:, None, None]), *sources]

    def blocks(self, rates: Rates, is_averaged: bool) -> Iterator[Block]:
        values, first = self._values(rates), np.zeros(1, np.int64)

        def slope(symbol: sp.Symbol) -> Floats:
            found = evaluate([slope_of(self.expression, symbol)], values)[0][:, None, None]
            return found.mean(axis=0, keepdims=True) if is_averaged else found

        for symbol, form in self.parts:
            mixing = [*form.mixing, ("body", Test(self.row), slope(symbol))]
            yield from form.mixed_blocks(form.slopes(rates), mixing, is_averaged)
        for symbol, slot in self.subject.system.calculus.slots(self.expression).items():
            yield Block(Test(self.row), slot, first, first, slope(symbol)[..., None])

    def _values(self, rates: Rates) -> dict[sp.Symbol, Floats]:
        subject, calculus = self.subject, self.subject.system.calculus
        values: dict[sp.Symbol, Any]
        values = {p.symbol: subject.parameters[p.name] for p in subject.problem.parameters}
        values |= {calculus.time or sp.Dummy(): self.times}
        for symbol, slot in calculus.slots(self.expression).items():
            values[symbol] = rates[0][:, self.basis.parts[slot.unknown].start]
        for symbol, form in self.parts:
            integrand = form.rows(rates)["body"] * form.patches[0].weights
            values[symbol] = values.get(symbol, 0) + integrand.sum(axis=(-2, -1))
        return values
