"""Expressions as a list of array operations, sorted by how often their results change."""

import operator
from collections.abc import Callable, Collection, Mapping
from enum import IntEnum
from typing import Any

import numpy as np
import sympy as sp

from rpinn.base import work
from rpinn.problem.language.evaluate import evaluate, function_of

_ARITHMETIC = {operator.add, operator.mul}


class Phase(IntEnum):
    """What a result depends on: the place alone, time too, or the unknowns."""

    PLACE = 0
    TIME = 1
    VALUES = 2
    SLOPES = 3


class Tape:
    """Computes `values`, and after them `slopes`, into a list of registers.

    timed, varying: the symbols that change with time, and with each step of Newton's method.
    """

    def __init__(
        self,
        values: Mapping[Any, sp.Expr],
        slopes: Mapping[Any, sp.Expr],
        timed: Collection[sp.Symbol],
        varying: Collection[sp.Symbol],
    ) -> None:
        self._given = dict.fromkeys(timed, Phase.TIME) | dict.fromkeys(varying, Phase.VALUES)
        self._numbers: dict[sp.Expr, int] = {}
        self._phases: list[Phase] = []
        self.blank: list[Any] = []  # the registers, with only the numbers filled in
        self._steps: list[list[tuple[int, Callable[..., Any], list[int]]]] = [[] for _ in Phase]
        self.values = {key: self._register(e, Phase.VALUES) for key, e in values.items()}
        self.slopes = {key: self._register(e, Phase.SLOPES) for key, e in slopes.items()}
        self.symbols = {e: number for e, number in self._numbers.items() if e.is_Symbol}
        read = {*self.values.values(), *self.slopes.values(), *self.symbols.values()}
        for phase, steps in enumerate(self._steps):
            read.update(n for *_, numbers in steps for n in numbers if self._phases[n] < phase)
        self._kept = {number: e for e, number in self._numbers.items() if number in read}

    def run(self, phase: Phase, registers: list[Any], known: Mapping[sp.Symbol, Any]) -> None:
        """Enter the known symbols, and compute the registers of this phase."""
        for symbol, value in known.items():
            if symbol in self.symbols:
                registers[self.symbols[symbol]] = value
        size, read = 0, registers.__getitem__
        for number, function, numbers in self._steps[phase]:
            registers[number] = function(*map(read, numbers))
            size += getattr(registers[number], "size", 1) * (1 if function in _ARITHMETIC else 5)
        work.spend(2e-6 * len(self._steps[phase]) + 1e-9 * size)
        if phase >= Phase.VALUES:
            return
        for number, _, _ in self._steps[phase]:  # only what later phases read stays in memory
            if number not in self._kept:
                registers[number] = None
            elif not np.isfinite(registers[number]).all():  # it may have overflowed on the way
                expression = self._kept[number]
                needed = {s: registers[self.symbols[s]] for s in expression.free_symbols}
                registers[number] = evaluate([expression], needed)[0]

    def _register(self, node: sp.Expr, latest: Phase) -> int:
        """Return the node's register, after adding the steps that compute it."""
        if node in self._numbers:
            return self._numbers[node]
        if node.is_number:
            return self._add(node, Phase.PLACE, evaluate([node], {})[0])
        if node.is_Symbol:
            return self._add(node, self._given.get(node, Phase.PLACE))
        if node.is_Add or node.is_Mul:  # what changes least is combined first, and so only once
            *others, last = sorted(node.args, key=lambda part: self._rank(part, latest))
            arguments = [node.func(*others, evaluate=False), last]
            function: Callable[..., Any] = operator.add if node.is_Add else operator.mul
        elif node.is_Pow and node.exp.is_Number and abs(node.exp) > 1:
            # Products are far faster than a power, and a slope shares its function's fraction.
            whole = int(node.exp)
            half, fraction = int(whole / 2), node.exp - whole
            powers = (half, whole - half) if fraction.is_zero else (fraction, whole)
            arguments = [sp.Pow(node.base, n, evaluate=n == 1) for n in powers]
            function = operator.mul
        else:
            arguments, function = list(node.args), function_of(node)
        numbers = [self._register(argument, latest) for argument in arguments]
        phase = max(self._phases[n] for n in numbers)
        phase = latest if phase >= Phase.VALUES else phase
        self._steps[phase].append((len(self.blank), function, numbers))
        return self._add(node, phase)

    def _rank(self, node: sp.Expr, latest: Phase) -> tuple[Phase, bool]:
        return self._phases[self._register(node, latest)], not node.is_number

    def _add(self, node: sp.Expr, phase: Phase, value: Any = None) -> int:
        self._numbers[node] = len(self.blank)
        self._phases.append(phase)
        self.blank.append(value)
        return self._numbers[node]
