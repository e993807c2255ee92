"""The weak form of F(network - e) = 0 at a few times at once, and its slopes in e.

The error and its rates in time come as `rates`: a list of arrays (unknowns, dofs, times).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rpinn.assess.error.elements import Patch
from rpinn.assess.error.linearise import Linearisation, Linearised, Slot, Values, evaluated
from rpinn.assess.work import count
from rpinn.base.arrays import Floats
from rpinn.problem.evaluate import evaluate


class Entry(NamedTuple):
    """The integrand coefficient * (slot of e) * (component `test` of the equation's v)."""

    equation: int
    test: int
    slot: Slot
    coefficient: Floats


@dataclass(frozen=True, eq=False)
class Form:
    """The integral over a patch of the entries and of mixing[i, r] F_r(network - e) v_i."""

    patch: Patch
    term: Linearised
    values: Values
    mixing: dict[tuple[int, int], Floats | float]
    entries: list[Entry]

    def errors(self, rates: Sequence[Floats]) -> dict[Slot, Floats]:
        slots = {*self.term.slots.values(), *(entry.slot for entry in self.entries)}
        return {s: self.patch.interpolate(rates[s.rate][s.unknown], s.component) for s in slots}

    def residual(self, rates: Sequence[Floats]) -> Floats:
        """(equations, dofs, times)"""
        errors = self.errors(rates)
        count("residual", self.patch.shapes[0].size * rates[0][:, 0].size)
        if self.term.is_linear:
            misfits, entries = self._misfits, self._constant_slopes
        else:
            misfits = evaluate(self.term.residuals, self.term.corrected(self.values, errors))
            entries = self.entries
        densities: dict[tuple[int, int], Floats] = {}
        for (i, row), factor in self.mixing.items():
            densities[i, 0] = densities.get((i, 0), 0) + factor * misfits[row]
        for i, test, slot, coefficient in entries:
            densities[i, test] = densities.get((i, test), 0) + coefficient * errors[slot]
        total = np.zeros_like(rates[0])
        for (i, test), density in densities.items():
            total[i] += self.patch.load(density, test)
        return total

    def slopes(self, rates: Sequence[Floats]) -> list[Entry]:
        """The derivative of `residual` in e."""
        if self.term.is_linear:
            return self._constant_slopes
        return self._slopes_at(self.term.corrected(self.values, self.errors(rates)))

    @cached_property
    def _misfits(self) -> list[Floats]:
        return evaluate(self.term.residuals, self.values)

    @cached_property
    def _constant_slopes(self) -> list[Entry]:
        return self._slopes_at(self.values)

    def _slopes_at(self, values: Values) -> list[Entry]:
        return self.entries + [
            Entry(i, 0, slot, -factor * slope)
            for (row, slot), slope in self.term.slopes_at(values).items()
            for (i, mixed), factor in self.mixing.items()
            if mixed == row
        ]


def interior_form(system: Linearisation, patch: Patch, times: Floats) -> Form:
    """F(network - e) v - grad v . A grad e - (div A) . grad e v.

    F keeps the network's second derivatives in space, and A is taken at the network.
    """
    jets = system.jets(*system.equations.residuals, *system.drift.values())
    values = system.values(jets, patch.points, times)
    entries = [
        Entry(i, 1 + a, Slot(j, 0, 1 + b), -entry)
        for (i, a, j, b), entry in evaluated(system.diffusion, values).items()
    ] + [
        Entry(i, 0, Slot(j, 0, 1 + b), -entry)
        for (i, j, b), entry in evaluated(system.drift, values).items()
    ]
    identity: dict[tuple[int, int], Floats | float] = {(i, i): 1.0 for i in range(system.unknowns)}
    return Form(patch, system.equations, values, identity, entries)


def diffusion_change(system: Linearisation, form: Form, rates: Sequence[Floats]) -> float:
    """How much the error changes A, which the form holds fixed: mean |change| over mean |A|.

    Where A has second derivatives, theirs is the share of A : grad grad u that F amounts to.
    """
    jets = system.jets(*system.diffusion.values())
    if not jets:
        return 0.0

    def total(arrays: Sequence[Floats]) -> float:
        return float(sum((form.patch.weights[..., None] * np.abs(a)).sum() for a in arrays))

    entries, values = list(system.diffusion.values()), form.values
    before = evaluate(entries, values)
    after = evaluate(entries, form.term.corrected(values, form.errors(rates)))
    change = total([a - b for a, b in zip(after, before, strict=True)]) / total(before)
    if jets.keys() <= form.term.slots.keys():
        return change
    residuals = form.term.residuals
    terms = [s * r.diff(s) for r in residuals for s in system.jets(r) if s not in form.term.slots]
    return change + total(evaluate(residuals, values)) / total(evaluate(terms, values))
