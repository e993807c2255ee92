"""A model as an ordinary torch module."""

import math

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
        domain = model.statement.domain
        self.periods = {axis: float(domain.extent[axis]) for axis in domain.periodic}
        self.activation = model.activation
        for name in ("centre", "half_width", "offset", "size"):
            self.register_buffer(name, torch.tensor(getattr(model.scaling, name)))
        self.layers = torch.nn.ModuleList()
        for weights, bias in model.layers(model.theta):
            layer = torch.nn.Linear(*weights.shape, device="meta")
            layer.weight = torch.nn.Parameter(torch.tensor(weights.T.copy()))
            layer.bias = torch.nn.Parameter(torch.tensor(bias))
            self.layers.append(layer)

    def forward(self, points: torch.Tensor) -> torch.Tensor:
        features = []
        for axis, shifted in enumerate((points - self.centre).unbind(-1)):
            if axis in self.periods:
                angle = 2 * math.pi / self.periods[axis] * shifted
                features += [torch.cos(angle), torch.sin(angle)]
            else:
                features.append(shifted / self.half_width[axis])
        h = torch.stack(features, dim=-1)
        for layer in self.layers[:-1]:
            h = _ACTIVATIONS[self.activation](layer(h))
        return self.offset + self.size * self.layers[-1](h)
