"""A model as an ordinary torch module."""

import torch

from rpinn.network.model import Model

_ACTIVATIONS = {
    "tanh": torch.tanh,
    "sin": torch.sin,
    "sigmoid": torch.sigmoid,
    "silu": torch.nn.functional.silu,
    "softplus": lambda z: torch.logaddexp(z, torch.zeros_like(z)),
}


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
            inputs, outputs = self._model.inputs, self._outputs(self._inputs(self._model, flat))
            own, factors = (list(part.T) for part in outputs.tensor_split([len(self.size)], dim=1))
            functions = inputs.direct(flat, [()], torch)
            for target, factor, function in zip(inputs.targets, factors, functions, strict=True):
                own[target] = own[target] + factor * function[()]
            values = self.offset + self.size * torch.stack(own, dim=1)
        return values.reshape(*points.shape[:-1], len(self.size))

    def _piece(self, material: int, points: torch.Tensor) -> torch.Tensor:
        piece, unknowns = self._model.piece(material), len(self.size)
        inputs = points.new_zeros(len(points), self._model.sizes[0])
        inputs[:, self._model.pieces[material].rows] = self._inputs(piece, points)
        own = self._outputs(inputs)[:, material * unknowns : (material + 1) * unknowns]
        return own.new_tensor(piece.scaling.offset) + own.new_tensor(piece.scaling.size) * own

    def _inputs(self, model: Model, points: torch.Tensor) -> torch.Tensor:
        return torch.stack([jets[()] for jets in model.inputs.columns(points, [()], torch)], dim=1)

    def _outputs(self, h: torch.Tensor) -> torch.Tensor:
        for layer in self.layers[:-1]:
            h = _ACTIVATIONS[self.activation](layer(h))
        return self.layers[-1](h)
