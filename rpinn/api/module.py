"""The answer as a torch module: the network's layers, plus what its correction adds."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from rpinn.base.arrays import Floats
from rpinn.correct.corrected import Corrected
from rpinn.network.model import Model
from rpinn.network.module import Network
from rpinn.network.taylor import Axes
from rpinn.problem.field import Field


class AnswerModule(Network):
    """Maps points (..., d) to the unknowns of `field`. Its parameters are the network's weights."""

    def __init__(self, model: Model, field: Field) -> None:
        super().__init__(model)
        self._field = None if field is model else field
        self._uses_network = not isinstance(field, Corrected) or field.uses_network

    def forward(self, points: torch.Tensor) -> torch.Tensor:
        flat = points.reshape(-1, points.shape[-1]).to(self.size.dtype)
        values = super().forward(flat) if self._uses_network else 0
        if self._field:
            values = values + _Derivative.apply(flat, self._added, ())
        whole = self._model.statement.joined(values)
        return whole.reshape(*points.shape[:-1], whole.shape[-1])

    def _added(self, points: Floats, axes: Axes) -> Floats:
        """That derivative (n, unknowns) of the correction. Along a family's range it has none."""
        if not self._field or max(axes, default=0) >= self._model.statement.domain.dimension:
            return np.zeros((len(points), len(self.size)))
        whole = self._field.derivatives(points, [axes])[axes]
        return (
            whole - self._model.derivatives(points, [axes])[axes] if self._uses_network else whole
        )


class _Derivative(torch.autograd.Function):
    """A derivative of a numpy function. Its backward is the next one, so any order follows."""

    @staticmethod
    def forward(
        points: torch.Tensor, function: Callable[[Floats, Axes], Floats], axes: Axes
    ) -> torch.Tensor:
        return points.new_tensor(function(points.detach().cpu().double().numpy(), axes))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
        points, ctx.function, ctx.axes = inputs
        ctx.save_for_backward(points)

    @staticmethod
    def backward(ctx: Any, *outer: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        (points,) = ctx.saved_tensors
        higher = (tuple(sorted((*ctx.axes, axis))) for axis in range(points.shape[1]))
        slopes = [(outer[0] * _Derivative.apply(points, ctx.function, a)).sum(1) for a in higher]
        return torch.stack(slopes, dim=1), None, None
