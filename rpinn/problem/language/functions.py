"""Parameters that move, and unknown functions: fields or laws that are learned."""

from dataclasses import dataclass

import numpy as np
import sympy as sp

from rpinn.problem.language.known import Known, known
from rpinn.problem.language.variables import real
from rpinn.problem.statement import Range


@dataclass(frozen=True)
class Parameter:
    """A parameter that moves: it is learned from `value`, or continued from `start` to `value`.

    Or it spans the `range` of a family, of which `value` is the middle.
    """

    name: str
    value: float
    start: float | None = None
    learned: bool = False
    range: Range | None = None

    @property
    def symbol(self) -> sp.Symbol:
        return real(self.name)


class Learned(Known):
    """It computes as its guess, until `known.rebound` gives it a model's own field."""


@dataclass(frozen=True)
class Function:
    """`call` stands for it in expressions; `call.args` are the values of the names in `of`."""

    name: str
    guess: float
    of: tuple[str, ...]
    call: Learned


def unknown_function(name: str, guess: float, arguments: dict[str, sp.Expr]) -> Function:
    def field(orders: tuple[int, ...], *columns: np.ndarray) -> np.ndarray:
        return np.full(len(columns[0]), 0.0 if any(orders) else guess)

    return Function(name, guess, tuple(arguments), known(name, field, Learned)(*arguments.values()))
