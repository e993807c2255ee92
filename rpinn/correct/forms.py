"""Integrals of the weak form over a patch, and their slopes in the dofs.

A state is a list of `rates`: the dofs (T, size) of all unknowns at T instants, and then those of
their derivatives in time. One that is the same at all instants may have a single row.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats, Indices
from rpinn.correct.elements import Space
from rpinn.correct.patches import Patch
from rpinn.correct.subject import Subject
from rpinn.correct.tape import Phase
from rpinn.correct.terms import Slot, Terms, Test, beyond
from rpinn.network.taylor import Axes

Rates: TypeAlias = Sequence[Floats]


Integrands: TypeAlias = list[tuple[Any, Test, Floats | None]]
"""Each is the name of a row of some terms, the test function that it multiplies, and any factor."""


class Block(NamedTuple):
    """Matrices (T, n, k, k) of one equation in `cells`, by one rate of an unknown in `others`."""

    test: Test
    slot: Slot
    cells: Indices
    others: Indices
    matrices: Floats


class Load(NamedTuple):
    """The integrals (T or 1, n, k) with the test functions of these dofs (n, k)."""

    is_stored: bool
    dofs: Indices
    integrals: Floats


@dataclass(frozen=True, eq=False)
class Basis:
    """A space for each unknown and each scalar. Their dofs follow one another in a vector."""

    spaces: tuple[Space, ...]

    @cached_property
    def parts(self) -> list[slice]:
        ends = np.cumsum([space.size for space in self.spaces]).tolist()
        return [slice(end - space.size, end) for end, space in zip(ends, self.spaces, strict=True)]

    @property
    def size(self) -> int:
        return self.parts[-1].stop

    def dofs(self, unknown: int, cells: Indices | slice = slice(None)) -> Indices:
        """Return where an unknown's dofs in these cells (n, k) stand in the vector."""
        return self.spaces[unknown].dofs[cells] + self.parts[unknown].start


@dataclass(eq=False)
class Form:
    """The integral of some integrands over a patch. On an interface, each side has a patch.

    normals, known: the wall's normals, and the values of further symbols, at the patch's points.
    offsets: what is added to the elements' derivatives; after `set_times`, the network's.
    """

    subject: Subject
    basis: Basis
    terms: Terms
    patches: Sequence[Patch]
    integrands: Integrands = field(default_factory=list)
    normals: Floats | None = None
    known: Mapping[sp.Symbol, Floats] = field(default_factory=dict)

    def __post_init__(self) -> None:
        tiling, values = self.basis.spaces[0].tiling, dict(self.known)
        self.times, self.offsets = np.zeros(1), dict[sp.Symbol, Floats]()
        self._materials = [tiling.material_of(patch.cells) for patch in self.patches]
        for side, patch in enumerate(self.patches):
            known = self.subject.known(patch.points, self.normals, self._materials[side])
            values |= {beyond(symbol) if side else symbol: v for symbol, v in known.items()}
        self._registers = self.terms.tape.blank.copy()
        self.terms.tape.run(Phase.PLACE, self._registers, values)
        self._groups: dict[tuple[int, int, int], dict[sp.Symbol, Axes]] = {}
        for symbol, slot in self.terms.slots.items():
            self._groups.setdefault((slot.side, slot.unknown, slot.rate), {})[symbol] = slot.axes

    def set_times(self, times: Floats) -> None:
        """Evaluate what depends on time and not on the dofs: the sources, and the network."""
        subject, terms, d = self.subject, self.terms, self.subject.system.d
        slots = terms.held | (terms.slots if subject.uses_network else {})
        network: dict[sp.Symbol, Floats] = {}
        for side, patch in enumerate(self.patches):
            wanted = {
                symbol: (*slot.axes, *[d] * slot.rate)
                for symbol, slot in slots.items()
                if slot.side == side and slot.unknown < subject.system.unknowns
            }
            if wanted:
                jets = subject.network(patch.points, times, wanted.values(), self._materials[side])
                network |= {s: jets[axes][slots[s].unknown] for s, axes in wanted.items()}
        self.times, self.offsets = times, {s: v for s, v in network.items() if s in terms.slots}
        known = {symbol: network[symbol] for symbol in terms.held}
        known[terms.calculus.time] = times[:, None, None]
        terms.tape.run(Phase.TIME, self._registers, known)

    def rows(self, rates: Rates) -> dict[Any, Floats]:
        """Return the values of the terms' rows at the patch's points."""
        registers = self._evaluated(rates)
        return {key: registers[number] for key, number in self.terms.tape.values.items()}

    def slopes(self, rates: Rates) -> dict[Any, Floats]:
        """Return the values of the rows' slopes, by (row, slot), and of the extras."""
        registers, tape = self._evaluated(rates), self.terms.tape
        tape.run(Phase.SLOPES, registers, {})
        return {key: registers[number] for key, number in tape.slopes.items()}

    def loads(self, rates: Rates) -> list[Load]:
        """Return this form's parts of the residual, and of what is stored."""
        rows = self.rows(rates) if self.integrands else {}
        groups: dict[Test, dict[Axes, Floats]] = {}
        for key, test, factor in self.integrands:
            densities = groups.setdefault(test._replace(axes=()), {})
            density = rows[key] if factor is None else factor * rows[key]
            densities[test.axes] = densities.get(test.axes, 0) + density
        loads = []
        for (i, _, side, is_stored), densities in groups.items():
            integrals = self.patches[side].loads(self.basis.spaces[i], densities)
            loads.append(Load(is_stored, self.basis.dofs(i, self.patches[side].cells), integrals))
        return loads

    def blocks(self, rates: Rates, is_averaged: bool) -> Iterator[Block]:
        """Return this form's parts of the Jacobian, at each instant or as their mean over all."""
        return self.blocks_of(self.slopes(rates), self.integrands, is_averaged)

    def blocks_of(
        self, slopes: Mapping[Any, Floats], integrands: Integrands, is_averaged: bool
    ) -> Iterator[Block]:
        """Yield the integrands' slopes, with one block for each equation, unknown and rate."""
        groups: dict[tuple[Test, Slot], dict[tuple[Axes, Axes], Floats]] = {}
        for key, test, factor in integrands:
            for slot in self.terms.slots_of[key]:
                slope = averaged(slopes[key, slot]) if is_averaged else slopes[key, slot]
                sums = groups.setdefault((test._replace(axes=()), slot._replace(axes=())), {})
                pair = test.axes, slot.axes
                sums[pair] = sums.get(pair, 0) + (slope if factor is None else factor * slope)
        for (test, slot), sums in groups.items():
            near, far, spaces = self.patches[test.side], self.patches[slot.side], self.basis.spaces
            matrices = near.pairs(spaces[test.equation], far, spaces[slot.unknown], sums)
            yield Block(test, slot, near.cells, far.cells, matrices)

    def _evaluated(self, rates: Rates) -> list[Any]:
        values, basis, registers = dict[sp.Symbol, Floats](), self.basis, self._registers.copy()
        for (side, j, rate), wanted in self._groups.items():
            vectors = rates[rate][:, basis.parts[j]]
            derivatives = self.patches[side].values(basis.spaces[j], vectors, wanted.values())
            values.update(zip(wanted, derivatives, strict=True))
        for symbol, offset in self.offsets.items():
            values[symbol] = values[symbol] + offset
        self.terms.tape.run(Phase.VALUES, registers, values)
        return registers


def averaged(array: Floats) -> Floats:
    """Return the mean (n, q) over the instants of an array over a patch."""
    return array.mean(axis=0) if np.ndim(array) == 3 else array
