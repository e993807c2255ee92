"""A model as an ordinary torch module."""

import torch

from rpinn.network.activations import ACTIVATIONS
from rpinn.network.model import Model
from rpinn.network.taylor import coordinates


class Network(torch.nn.Module):
    """Maps points (..., d) to unknowns (..., unknowns), both in physical units, in float64."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self._model, self.activation = model, model.activation
        for name in ("centre", "half_width", "offset", "size"):
            self.register_buffer(name, torch.tensor(getattr(model.scaling, name)))
        self.layers = torch.nn.ModuleList()
        self.windows = torch.nn.ModuleList(map(Network, model.windows))
        for weights, bias in [] if model.windows else model.layers(model.theta):
            layer = torch.nn.Linear(*weights.shape, device="meta")
            layer.weight = torch.nn.Parameter(torch.tensor(weights.T.copy()))
            layer.bias = torch.nn.Parameter(torch.tensor(bias))
            self.layers.append(layer)

    def forward(self, points: torch.Tensor) -> torch.Tensor:
        flat = points.reshape(-1, points.shape[-1]).to(self.size.dtype)
        values = flat.new_zeros(len(flat), len(self.size))
        if self.windows:
            for window, rows in self._model.in_windows(flat.detach().cpu().numpy()):
                values[rows] = self.windows[window](flat[rows])
        elif self._model.pieces:
            for material, rows in self._model.split(flat.detach().cpu().numpy()):
                values[rows] = self._piece(material, flat[rows])
        else:
            inputs, outputs = self._model.inputs, self._outputs(_inputs(self._model, flat))
            scaled = inputs.unknowns(coordinates(outputs), inputs.direct(flat, [()], torch))
            values = self.offset + self.size * torch.stack([u.value for u in scaled], dim=1)
        return values.reshape(*points.shape[:-1], len(self.size))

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


def _inputs(model: Model, points: torch.Tensor) -> torch.Tensor:
    columns = model.inputs.columns(coordinates(points), torch)
    return torch.stack([column.value for column in columns], dim=1)
