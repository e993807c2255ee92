"""A trained network, as Python programs use it."""

import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rpinn.base.arrays import Floats
from rpinn.base.errors import InputError
from rpinn.network.model import Model, load_model

if TYPE_CHECKING:
    import torch


class Solution:
    """Call it on points (n, coordinates) for the values (n, unknowns).

    metrics: what metrics.json holds; empty for a solution loaded from a model file.
    """

    def __init__(self, model: Model, metrics: Mapping[str, Any] | None = None) -> None:
        self._model = model
        self.metrics = dict(metrics or {})

    @property
    def coordinates(self) -> tuple[str, ...]:
        """Space as the problem file orders it, then `t`."""
        return self._model.statement.domain.coordinates

    @property
    def unknowns(self) -> tuple[str, ...]:
        return self._model.statement.unknowns

    @cached_property
    def parameters(self) -> dict[str, float]:
        """The final value of each of the problem's parameters, learned or given."""
        return self._model.parameters()

    def __call__(self, points: ArrayLike) -> Floats:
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
        return self._model(array)

    def to_torch(self) -> "torch.nn.Module":
        """A copy as a float64 module, in physical units, that autograd can differentiate."""
        from rpinn.network.module import Network

        return Network(self._model)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file that `rpinn.load` and `rpinn predict` read."""
        self._model.save(Path(path))

    def __repr__(self) -> str:
        return f"<rpinn.Solution ({', '.join(self.coordinates)}) -> ({', '.join(self.unknowns)})>"


def load(path: str | os.PathLike[str]) -> Solution:
    """Open a model file. It needs no other file."""
    return Solution(load_model(Path(path)))
