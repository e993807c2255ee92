"""The answer as a torch module: the network's layers, plus what its correction adds."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from rpinn.base.arrays import Floats
from rpinn.correct.corrected import Corrected
from rpinn.network.activations import ACTIVATIONS
from rpinn.network.model import Model
from rpinn.network.taylor import Axes, coordinates
from rpinn.problem.field import Field


class AnswerModule(torch.nn.Module):
    """Maps points (..., d) to unknowns (..., unknowns), both in physical units, in float64.

    It gives the `field`, or else the model. Its parameters are the network's weights.
    """

    def __init__(self, model: Model, field: Field | None = None) -> None:
        super().__init__()
        self._model, self.activation = model, model.activation
        self._field = None if field is model else field
        self._uses_network = not isinstance(field, Corrected) or field.uses_network
        for name in ("centre", "half_width", "offset", "size"):
            self.register_buffer(name, torch.tensor(getattr(model.scaling, name)))
        self.layers = torch.nn.ModuleList()
        self.windows = torch.nn.ModuleList(map(AnswerModule, model.windows))
        for weights, bias in [] if model.windows else model.layers(model.theta):
            layer = torch.nn.Linear(*weights.shape, device="meta")
            layer.weight = torch.nn.Parameter(torch.tensor(weights.T.copy()))
            layer.bias = torch.nn.Parameter(torch.tensor(bias))
            self.layers.append(layer)

    def forward(self, points: torch.Tensor) -> torch.Tensor:
        flat = points.reshape(-1, points.shape[-1]).to(self.size.dtype)
        values = self._network(flat) if self._uses_network else 0
        if self._field:
            values = values + _Derivative.apply(flat, self._added, ())
        whole = self._model.statement.joined(values)
        return whole.reshape(*points.shape[:-1], whole.shape[-1])

    def _network(self, points: torch.Tensor) -> torch.Tensor:
        values = points.new_zeros(len(points), len(self.size))
        if self.windows:
            for window, rows in self._model.in_windows(points.detach().cpu().numpy()):
                values[rows] = self.windows[window]._network(points[rows])
        elif self._model.pieces:
            for material, rows in self._model.split(points.detach().cpu().numpy()):
                values[rows] = self._piece(material, points[rows])
        else:
            inputs, outputs = self._model.inputs, self._outputs(_inputs(self._model, points))
            scaled = inputs.unknowns(coordinates(outputs), inputs.direct(points, [()], torch))
            values = self.offset + self.size * torch.stack([u.value for u in scaled], dim=1)
        return values

    def _piece(self, material: int, points: torch.Tensor) -> torch.Tensor:
        piece = self._model.piece(material)
        inputs = points.new_zeros(len(points), self._model.sizes[0])
        inputs[:, self._model.pieces[material].rows] = _inputs(piece, points)
        u = self._outputs(inputs).split(len(self.size), dim=1)[material]
        return u.new_tensor(piece.scaling.offset) + u.new_tensor(piece.scaling.size) * u

    def _outputs(self, h: torch.Tensor) -> torch.Tensor:
        for layer in self.layers[:-1]:
            h = ACTIVATIONS[self.activation](layer(h), 0, torch)[0]
        return self.layers[-1](h)

    def _added(self, points: Floats, axes: Axes) -> Floats:
        """That derivative (n, unknowns) of the correction. Along a family's range it has none."""
        if not self._field or max(axes, default=0) >= self._model.statement.domain.dimension:
            return np.zeros((len(points), len(self.size)))
        whole = self._field.derivatives(points, [axes])[axes]
        return whole - (self._model.derivatives(points, [axes])[axes] if self._uses_network else 0)


def _inputs(model: Model, points: torch.Tensor) -> torch.Tensor:
    columns = model.inputs.columns(coordinates(points), torch)
    return torch.stack([column.value for _, column in columns], dim=1)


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
