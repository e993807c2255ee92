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
from rpinn.correct.forms import Basis, Block, Form, Integrands, Load, Rates
from rpinn.correct.patches import Patch
from rpinn.correct.subject import Subject
from rpinn.correct.system import System
from rpinn.correct.terms import Slot, Terms, Test, slope_of
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.outputs.reductions import Reduction, reductions_in


@lru_cache(256)
def integrand_terms(system: System, body: sp.Expr, multiplier: sp.Symbol | None = None) -> Terms:
    """Return the row "body"; and by slot, the source that a multiplier adds to each equation."""
    materials = system.problem.materials
    body = materials.marked(body) if materials else body
    rows: dict[str | Slot, sp.Expr] = {"body": body}
    if multiplier is not None:
        slots = system.calculus.slots(body)
        rows |= {slot: multiplier * slope_of(body, symbol) for symbol, slot in slots.items()}
    return Terms(system.calculus, rows)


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
        multiplier = system.calculus.scalars[number] if number >= len(system.learned) else None
        for symbol in reductions_in(self.expression):
            terms = integrand_terms(system, symbol.reduction.body, multiplier)
            slots = [key for key in terms.rows if isinstance(key, Slot)]
            sources: Integrands = [(slot, Test(slot.unknown, slot.axes), None) for slot in slots]
            for patch, normals in patches_of(symbol.reduction):
                self.parts.append((symbol, Form(subject, basis, terms, [patch], sources, normals)))

    def set_times(self, times: Floats) -> None:
        self.times = times
        for _, form in self.parts:
            form.set_times(times)

    def residual(self, rates: Rates) -> Floats:
        """Return g(I) at each instant."""
        return evaluate([self.expression], self._values(rates))[0]

    def loads(self, rates: Rates) -> list[Load]:
        dof = np.array([[self.basis.parts[self.row].start]])
        sources = [load for _, form in self.parts for load in form.loads(rates)]
        return [Load(False, dof, self.residual(rates)[:, None, None]), *sources]

    def blocks(self, rates: Rates, is_averaged: bool) -> Iterator[Block]:
        values, first = self._values(rates), np.zeros(1, np.int64)

        def slope(symbol: sp.Symbol) -> Floats:
            slopes = evaluate([slope_of(self.expression, symbol)], values)[0][:, None, None]
            return slopes.mean(axis=0, keepdims=True) if is_averaged else slopes

        for symbol, form in self.parts:
            integrands = [*form.integrands, ("body", Test(self.row), slope(symbol))]
            yield from form.blocks_of(form.slopes(rates), integrands, is_averaged)
        for symbol, slot in self.subject.system.calculus.slots(self.expression).items():
            yield Block(Test(self.row), slot, first, first, slope(symbol)[..., None])

    def _values(self, rates: Rates) -> dict[sp.Symbol, Floats]:
        """Return the values, at each instant, of the parameters, scalars and integrals in g."""
        calculus = self.subject.system.calculus
        values: dict[sp.Symbol, Any]
        values = {**self.subject.parameter_values, calculus.time or sp.Dummy(): self.times}
        for symbol, slot in calculus.slots(self.expression).items():
            values[symbol] = rates[0][:, self.basis.parts[slot.unknown].start]
        for symbol, form in self.parts:
            integrand = form.rows(rates)["body"] * form.patches[0].weights
            values[symbol] = values.get(symbol, 0) + integrand.sum(axis=(-2, -1))
        return values
