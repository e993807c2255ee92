"""The answer of a solve, as Python programs and notebooks use it."""

import numbers
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rpinn.base.arrays import Floats
from rpinn.base.errors import InputError
from rpinn.evaluate.answer import Answer, constant_parameters, load_answer
from rpinn.problem.statement import part_names

if TYPE_CHECKING:
    from rpinn.problem.reference import Reference

_MANY = 500_000  # points, from which the compiled kernel repays its loading


class Solution:
    """Call it on points (n, coordinates) for the values (n, unknowns).

    Wherever it is taken, `corrected` is None for the answer of the solve, False for the network
    alone, and True for the network with its finite-element correction.
    metrics: what metrics.json holds; empty for a solution loaded from a model file.
    """

    def __init__(
        self,
        answer: Answer,
        name: str,
        metrics: Mapping[str, Any] | None = None,
        reference: "Reference | None" = None,
    ) -> None:
        self._answer, self._model = answer, answer.model
        self._name, self._reference = name, reference
        self.metrics = dict(metrics or {})

    @property
    def coordinates(self) -> tuple[str, ...]:
        """Space as the problem file orders it, then `t`, then the parameters with a range."""
        return self._model.statement.columns

    @property
    def unknowns(self) -> tuple[str, ...]:
        return self._model.statement.joined_unknowns

    @cached_property
    def parameters(self) -> dict[str, float | complex]:
        """The final value of each of the problem's parameters, learned or given."""
        real = constant_parameters(self._answer.field())
        parts = {n: part_names(n) for n in self._model.statement.content.get("complex", ())}
        return real | {n: complex(real[a], real[b]) for n, (a, b) in parts.items() if a in real}

    def __call__(self, points: ArrayLike, corrected: bool | None = None) -> Any:
        array, answer = self._points(points), self._answer
        if len(array) >= _MANY:
            answer = replace(answer, model=self._model.fast())
        return self._model.statement.joined(answer.field(corrected)(array))

    def evaluate(
        self, text: str, points: ArrayLike | None = None, corrected: bool | None = None
    ) -> Any:
        """An expression of the problem at points: (n,), with further axes for a vector or matrix.

        Without points it must vary with nothing, and gives one number, vector or matrix.
        """
        from rpinn.evaluate.outputs import number  # SymPy, which a prediction can do without
        from rpinn.problem.checks.outputs import asked
        from rpinn.problem.outputs.quantities import values

        if not isinstance(text, str):
            raise InputError("solution.evaluate takes an expression as text, and then the points.")
        field = self._answer.field(corrected)
        quantity = asked(field.problem, text, "solution.evaluate")
        if points is not None:
            return quantity.arranged(values(field, quantity, self._points(points)))
        if quantity.over:
            raise InputError(
                f"solution.evaluate: `{text}` varies with {', '.join(quantity.over)}. Give points, "
                f"or fix them, as in value(..., {quantity.over[0]} = ...)."
            )
        value = quantity.arranged(number(self._answer, quantity, corrected)[None])[0]
        return value if value.ndim else value.item()

    def standard_error(self, name: str, points: ArrayLike) -> Floats:
        """(n,) the uncertainty of an unknown function, which `evaluate` gives, at points."""
        return self._model.standard_error(name, self._points(points))

    def mode(self, k: int) -> "Solution":
        """The solution for the k-th value of `modes`, counted from 0."""
        if not (count := len(self._answer.modes)):
            raise InputError("solution.mode: no parameter has `modes`, as in `f: {modes: 6}`.")
        if not isinstance(k, numbers.Integral) or not 0 <= k < count:
            raise InputError(f"solution.mode: the modes are numbered 0 to {count - 1}, not {k!r}.")
        if k == self._answer.mode_number:
            return self
        mode = Solution(self._answer.modes[int(k)], self._name)
        if self.metrics:
            said = {key: self.metrics[key] for key in ("warnings", "notes")}
            mode.metrics = self.metrics | mode._figures | said
        return mode

    def to_torch(self, corrected: bool | None = None) -> Any:
        """A float64 `torch.nn.Module` in physical units, which autograd can differentiate."""
        from rpinn.api.module import AnswerModule

        return AnswerModule(self._model, self._answer.field(corrected))

    def plot(self) -> Any:
        """A matplotlib figure of the answer."""
        from rpinn.view.notebook import plot

        return plot(self._answer, self._reference)

    def to_pyvista(self) -> Any:
        """A pyvista grid with the arrays of solution.vtu."""
        from rpinn.view.notebook import to_pyvista

        return to_pyvista(self._answer, self._reference)

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write the report to this file, or as report.html into this folder. Returns its path."""
        from rpinn.view.notebook import write_page

        file = Path(path)
        if file.is_dir() or not file.suffix:
            file /= "report.html"
        write_page(file, self._name, self._answer, self._figures, self._reference)
        return file

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file that `rpinn.load` and `rpinn predict` read."""
        self._answer.save(Path(path))

    def __repr__(self) -> str:
        return f"<rpinn.Solution ({', '.join(self.coordinates)}) -> ({', '.join(self.unknowns)})>"

    def _repr_html_(self) -> str:
        from rpinn.view.notebook import summary_html

        return summary_html(self._answer, self._figures)

    @property
    def _figures(self) -> dict[str, Any]:
        """The metrics; for a loaded solution, as many of them as its file gives."""
        from rpinn.evaluate.metrics import answer_metrics

        return self.metrics or answer_metrics(self._answer)

    def _points(self, points: ArrayLike) -> Floats:
        wanted = f"points must be real numbers of shape (n, {len(self.coordinates)})"
        wanted += f", with the columns {', '.join(self.coordinates)}"
        try:
            array = np.asarray(points).astype(float, casting="same_kind")
        except (TypeError, ValueError) as error:
            raise InputError(f"{wanted}: {error}") from None
        if array.ndim == len(self.coordinates) == 1:
            array = array[:, None]
        if array.ndim != 2 or array.shape[1] != len(self.coordinates):
            raise InputError(f"{wanted}, and their shape is {array.shape}.")
        if not (finite := np.isfinite(array).all(axis=1)).all():
            raise InputError(f"{wanted}, and row {finite.argmin()} is {array[finite.argmin()]}.")
        for where, outside in self._model.statement.strangers(array):
            message = f"{outside.sum()} of {len(array)} points lie {where}. "
            warnings.warn(message + "The solution does not hold there.", stacklevel=3)
        return array


def load(path: str | os.PathLike[str]) -> Solution:
    """Open a model file. It needs no other file."""
    return Solution(load_answer(Path(path)), Path(path).stem)
