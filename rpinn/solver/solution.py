"""A trained network, as Python programs use it."""

import os
import warnings
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rpinn.assess.assessment import Assessment, restored
from rpinn.base.arrays import Floats
from rpinn.base.errors import InputError
from rpinn.base.files import nested, read_arrays, unnested
from rpinn.network.model import Model, unpacked
from rpinn.problem.family import columns
from rpinn.problem.inside import strangers
from rpinn.problem.statement import Statement

if TYPE_CHECKING:
    import torch

_MANY = 500_000  # points, from which the compiled kernel repays its loading


class Solution:
    """Call it on points (n, coordinates) for the values (n, unknowns).

    metrics: what metrics.json holds; empty for a solution loaded from a model file.
    """

    def __init__(
        self,
        model: Model,
        metrics: Mapping[str, Any] | None = None,
        assessment: Assessment | None = None,
    ) -> None:
        self._model, self._assessment = model, assessment
        self.metrics = dict(metrics or {})

    @property
    def coordinates(self) -> tuple[str, ...]:
        """Space as the problem file orders it, then `t`, then the parameters with a range."""
        return columns(self._model.statement)

    @property
    def unknowns(self) -> tuple[str, ...]:
        return self._model.statement.unknowns

    @cached_property
    def parameters(self) -> dict[str, float]:
        """The final value of each of the problem's parameters, learned or given."""
        return constant_parameters(self._model)

    def __call__(self, points: ArrayLike, corrected: bool = False) -> Floats:
        """corrected: the network less its estimated error."""
        array = self._points(points)
        model = self._model.fast() if len(array) >= _MANY else self._model
        return chosen(model, self._assessment, corrected)(array)

    def evaluate(self, text: str, points: ArrayLike | None = None, corrected: bool = False) -> Any:
        """An expression of the problem: (n,) at points, or (n, components) for a vector.

        Without points it must vary with nothing, and gives a number, or a vector of them.
        """
        from rpinn.problem.asking import asked  # SymPy, which a prediction can do without
        from rpinn.problem.quantities import constant, values

        if not isinstance(text, str):
            raise InputError("solution.evaluate takes an expression as text, and then the points.")
        model = chosen(self._model, self._assessment, corrected)
        quantity = asked(model.problem, text, "solution.evaluate")
        if points is not None:
            found = values(model, quantity, self._points(points))
            return found if quantity.is_vector else found[:, 0]
        if quantity.over:
            raise InputError(
                f"solution.evaluate: `{text}` varies with {', '.join(quantity.over)}. Give points, "
                f"or fix them, as in value(..., {quantity.over[0]} = ...)."
            )
        found = constant(model, quantity)
        return found if quantity.is_vector else float(found[0])

    def standard_error(self, name: str, points: ArrayLike) -> Floats:
        """(n,) the uncertainty of an unknown function, which `evaluate` gives, at points."""
        from rpinn.network.splines import standard_error

        return standard_error(self._model, name, self._points(points))

    def to_torch(self) -> "torch.nn.Module":
        """A copy as a float64 module, in physical units, that autograd can differentiate."""
        from rpinn.network.module import Network

        return Network(self._model)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file that `rpinn.load` and `rpinn predict` read."""
        save_model(Path(path), self._model, self._assessment)

    def __repr__(self) -> str:
        return f"<rpinn.Solution ({', '.join(self.coordinates)}) -> ({', '.join(self.unknowns)})>"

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
        for where, outside in strangers(self._model.statement, array):
            message = f"{outside.sum()} of {len(array)} points lie {where}. "
            warnings.warn(message + "The network was not trained there.", stacklevel=3)
        return array


def load(path: str | os.PathLike[str]) -> Solution:
    """Open a model file. It needs no other file."""
    model, assessment = load_published(Path(path))
    return Solution(model, assessment=assessment)


def save_model(path: Path, model: Model, assessment: Assessment | None) -> None:
    """The model's own file, with the estimate of its error."""
    if assessment is None:
        return model.save(path)
    model.save(path, nested("error", assessment.arrays), {"assessment": assessment.facts})


def load_published(path: Path) -> tuple[Model, Assessment | None]:
    arrays, facts = read_arrays(path, "model")
    try:
        model, own = unpacked(arrays, facts), facts.get("assessment")
        assessment = restored(unnested("error", arrays), own) if own else None
    except (LookupError, TypeError, ValueError, AttributeError):
        raise InputError(f"{path}: this model file is damaged. Copy or solve it again.") from None
    _check_names(path, model.statement)
    return model, assessment


def _check_names(path: Path, statement: Statement) -> None:
    """A file may come from anywhere, and its names go on into tables and pages."""
    for name in (*columns(statement), *statement.unknowns, *statement.content.get("outputs", ())):
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(
                f"{path}: this model file is damaged, for {ascii(name)[:60]} cannot be a name. "
                "Copy or solve it again."
            )


def restated(model: Model, statement: Statement) -> Model:
    """The model with the `outputs` of this statement, on which its training did not depend."""
    if list(model.statement.content.get("outputs", {}).items()) == list(
        statement.content.get("outputs", {}).items()
    ):
        return model
    arrays, facts = model.packed()
    return unpacked(arrays, facts | {"problem": statement.content})


def chosen(model: Model, assessment: Assessment | None, corrected: bool) -> Any:
    """The model, or the model less its estimated error."""
    if not corrected:
        return model
    if assessment is None:
        reason = "this model file holds no error estimate. Solve again, to have one stored"
    elif (found := assessment.corrected(model)) is None:
        cause = assessment.reason or assessment.note
        reason = f"there is no estimate of the error at points ({cause})"
    else:
        return found
    raise InputError(f"the solution cannot be corrected: {reason}.")


def constant_parameters(model: Model) -> dict[str, float]:
    """A model's parameters, less those that vary over its family."""
    problem = model.problem
    ranged = [parameter.symbol for parameter in problem.family]
    return {n: v for n, v in model.parameters().items() if not problem.constants[n].has(*ranged)}
