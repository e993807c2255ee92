"""Integrals of the weak form over a patch, and their slopes in the dofs.

A state is a list of `rates`: the dofs (T, size) of all unknowns at T instants, and then those of
their derivatives in time. One that is the same at all instants may have a single row.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats, Indices
from rpinn.correct.elements import Space
from rpinn.correct.patches import Patch
from rpinn.correct.subject import Subject
from rpinn.correct.tape import Phase
from rpinn.correct.terms import Slot, Terms, beyond
from rpinn.network.taylor import Axes

Rates: TypeAlias = Sequence[Floats]


class Test(NamedTuple):
    """A derivative of the test function of an equation. If it `is_stored`, its rate counts."""

    equation: int
    axes: Axes = ()
    side: int = 0
    is_stored: bool = False


Mixing: TypeAlias = list[tuple[Any, Test, Floats | None]]
"""The integrands: a row of the terms, times a test function, times a factor if there is one."""


class Block(NamedTuple):
    """The cells' matrices (T, n, k, k) of one equation in one rate of one unknown."""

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

    @property
    def material(self) -> Indices | None:
        return self.spaces[0].tiling.material


class Form:
    """The integral of the `mixing` of some terms. On an interface it has a patch on each side."""

    def __init__(
        self,
        subject: Subject,
        basis: Basis,
        terms: Terms,
        patches: Sequence[Patch],
        mixing: Mixing,
        normals: Floats | None = None,
        known: Mapping[sp.Symbol, Floats] | None = None,
    ) -> None:
        self.subject, self.basis, self.terms, self.patches = subject, basis, terms, patches
        self.mixing, self.times = mixing, np.zeros(1)
        material, values = basis.material, dict(known or {})
        self._materials = [None if material is None else material[own.cells] for own in patches]
        for side, (patch, there) in enumerate(zip(patches, self._materials, strict=True)):
            own = subject.known(patch.points, normals, there)
            values |= {beyond(symbol) if side else symbol: v for symbol, v in own.items()}
        self._registers = terms.tape.blank()
        terms.tape.run(Phase.PLACE, self._registers, values)
        self._base: dict[sp.Symbol, Floats] = {}
        self._groups: dict[tuple[int, int, int], dict[sp.Symbol, Axes]] = {}
        for symbol, slot in terms.slots.items():
            self._groups.setdefault((slot.side, slot.unknown, slot.rate), {})[symbol] = slot.axes

    def at(self, times: Floats) -> None:
        """Evaluate what depends on time and not on the dofs: the sources, and the network."""
        subject, terms, d = self.subject, self.terms, self.subject.system.d
        slots = terms.held | (terms.slots if subject.uses_network else {})
        network: dict[sp.Symbol, Floats] = {}
        for side, (patch, there) in enumerate(zip(self.patches, self._materials, strict=True)):
            own = {
                symbol: (slot.unknown, (*slot.axes, *[d] * slot.rate))
                for symbol, slot in slots.items()
                if slot.side == side and slot.unknown < subject.system.unknowns
            }
            if own:
                found = subject.network(patch.points, times, [a for _, a in own.values()], there)
                network |= {symbol: found[axes][j] for symbol, (j, axes) in own.items()}
        self.times, self._base = times, {s: v for s, v in network.items() if s in terms.slots}
        known = {symbol: network[symbol] for symbol in terms.held}
        known[terms.calculus.time] = times[:, None, None]
        terms.tape.run(Phase.TIME, self._registers, known)

    def shift(self, symbol: sp.Symbol, amount: Floats) -> None:
        """Add to a derivative of an unknown, until the instants change."""
        self._base[symbol] = self._base.get(symbol, 0) + amount

    def hold(self, values: Mapping[sp.Symbol, Floats]) -> None:
        """Add these values to the unknowns in place of the network's, until the instants change."""
        self._base = dict(values)

    def rows(self, rates: Rates) -> dict[Any, Floats]:
        """The values of the terms' rows."""
        registers = self._evaluated(rates)
        return {key: registers[number] for key, number in self.terms.tape.values.items()}

    def slopes(self, rates: Rates) -> dict[Any, Floats]:
        """The values of their slopes, by (row, slot), and of the extras."""
        registers, tape = self._evaluated(rates), self.terms.tape
        tape.run(Phase.SLOPES, registers, {})
        return {key: registers[number] for key, number in tape.slopes.items()}

    def loads(self, rates: Rates) -> list[Load]:
        """The parts of the weak form, and of what is stored."""
        rows, groups = self.rows(rates) if self.mixing else {}, dict[Test, dict[Axes, Floats]]()
        for key, test, factor in self.mixing:
            densities = groups.setdefault(test._replace(axes=()), {})
            density = rows[key] if factor is None else factor * rows[key]
            densities[test.axes] = densities.get(test.axes, 0) + density
        loads = []
        for (i, _, side, is_stored), densities in groups.items():
            patch, space = self.patches[side], self.basis.spaces[i]
            dofs = space.dofs[patch.cells] + self.basis.parts[i].start
            loads.append(Load(is_stored, dofs, patch.loads(space, densities)))
        return loads

    def blocks(self, rates: Rates, is_averaged: bool) -> Iterator[Block]:
        """The slopes of the weak form; if they are averaged, their mean over the instants."""
        return self.mixed_blocks(self.slopes(rates), self.mixing, is_averaged)

    def _evaluated(self, rates: Rates) -> list[Any]:
        values, basis, registers = dict[sp.Symbol, Floats](), self.basis, self._registers.copy()
        for (side, j, rate), wanted in self._groups.items():
            vectors = rates[rate][:, basis.parts[j]]
            found = self.patches[side].values(basis.spaces[j], vectors, wanted.values())
            values.update(zip(wanted, found, strict=True))
        for symbol, base in self._base.items():
            values[symbol] = values[symbol] + base
        self.terms.tape.run(Phase.VALUES, registers, values)
        return registers

    def mixed_blocks(
        self, slopes: Mapping[Any, Floats], mixing: Mixing, is_averaged: bool
    ) -> Iterator[Block]:
        groups: dict[tuple[Test, Slot], dict[tuple[Axes, Axes], Floats]] = {}
        for key, test, factor in mixing:
            for slot in self.terms.slopes[key]:
                slope = averaged(slopes[key, slot]) if is_averaged else slopes[key, slot]
                own = groups.setdefault((test._replace(axes=()), slot._replace(axes=())), {})
                pair = test.axes, slot.axes
                own[pair] = own.get(pair, 0) + (slope if factor is None else factor * slope)
        for (test, slot), factors in groups.items():
            near, far, spaces = self.patches[test.side], self.patches[slot.side], self.basis.spaces
            matrices = near.pairs(spaces[test.equation], far, spaces[slot.unknown], factors)
            yield Block(test, slot, near.cells, far.cells, matrices)


def averaged(array: Floats) -> Floats:
    """The mean (n, q) over the instants of an array over a patch."""
    return array.mean(axis=0) if np.ndim(array) == 3 else array


def plainly(terms: Terms) -> Mixing:
    """The mixing of terms whose rows are named (equation, axes, is stored)."""
    keys: Iterable[tuple[int, Axes, bool]] = terms.rows
    return [(key, Test(key[0], key[1], 0, key[2]), None) for key in keys]
