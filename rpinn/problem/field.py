"""What a network, its correction and their sum have in common."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.problem.statement import Statement

if TYPE_CHECKING:
    import sympy as sp

    from rpinn.problem.definition import Problem


class Field(Protocol):
    """The unknowns of a problem as functions of points (n, coordinates).

    Where `material` (n,) is given, it says whose side of an interface each point takes.
    """

    if TYPE_CHECKING:  # so that a subclass may have them as plain attributes

        @property
        def statement(self) -> Statement: ...

        @property
        def problem(self) -> "Problem": ...

    @property
    def steps(self) -> Floats:
        """The rising ends of its steps of time, if it has any. They are dense where it changes."""
        return np.empty(0)

    def parameters(self) -> dict[str, float]:
        """Return the value of every parameter that the problem file names."""

    def __call__(self, points: Floats) -> Floats:
        """Return the values (n, unknowns)."""
        return self.derivatives(points, [])[()]

    def derivatives(
        self, points: Floats, wanted: Iterable[tuple[int, ...]], material: Indices | None = None
    ) -> dict[tuple[int, ...], Floats]:
        """Return the derivatives (n, unknowns) along the wanted axes, and all lower ones."""

    def evaluate(
        self,
        expressions: Sequence["sp.Expr"],
        points: Floats,
        normals: Floats | None = None,
        material: Indices | None = None,
    ) -> Floats:
        """Return the values (n, expressions) of expressions in the problem's symbols."""
        from rpinn.problem.language.evaluate import evaluate  # a prediction can do without SymPy

        jets = self.problem.variables.jets(*expressions)
        derivatives = self.derivatives(points, [jet.axes for jet in jets.values()], material)
        values = self.problem.known_values(points, normals, None, self.parameters(), material)
        values |= {symbol: derivatives[jet.axes][:, jet.unknown] for symbol, jet in jets.items()}
        return np.column_stack(evaluate(expressions, values))
