"""The network on torch: any order of derivative, any activation, any device."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from rpinn.base.arrays import Floats
from rpinn.base.errors import SolveError
from rpinn.network.chained import ChainedBatch
from rpinn.network.taylor import propagate


def require_device(device: str) -> None:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (AssertionError, RuntimeError, TypeError, ImportError) as error:
        raise SolveError(
            f"torch cannot use float64 on the device '{device}' here "
            f"({str(error).splitlines()[0]}). Set training.device to cpu."
        ) from None


class TorchBatch(ChainedBatch):
    def __init__(self, device: str, *arguments: Any) -> None:
        require_device(device)
        super().__init__(*arguments)
        # Few enough points for a CPU's cache, or many enough to fill an accelerator.
        self.block = 2048 if device == "cpu" else 65_536
        self.on_device = torch.tensor(self.inputs, device=device)

    def forward(self, theta: Floats, rows: slice, with_slopes: bool = True) -> "TorchPass":
        return TorchPass(self, theta, self.on_device[:, rows], with_slopes)

    def jacobian_rows(self, theta: Floats, rows: slice) -> torch.Tensor:
        """Return J (points, residuals, theta) at these points, on the device."""
        network = self.forward(theta, rows)
        rest = np.empty((len(network.jets), self.shape[1], len(theta) - self.weights))
        weights = network.rows(self.slopes(theta, rows, network, rest))
        return torch.cat([weights, weights.new_tensor(rest)], dim=2)

    def _map(self, run: Callable[[slice], Any], start: int, stop: int) -> list[Any]:
        def on_one_thread(rows: slice) -> Any:
            torch.set_num_threads(1)  # torch's own threads would change the order of sums
            return run(rows)

        before = torch.get_num_threads()
        try:
            return super()._map(on_one_thread, start, stop)
        finally:
            torch.set_num_threads(before)


class TorchPass:
    """A `Pass` that autograd takes back."""

    @torch.enable_grad()
    def __init__(self, batch: TorchBatch, theta: Floats, inputs: Any, with_slopes: bool) -> None:
        model, channels = batch.model, batch.program.channels
        self.theta = inputs.new_tensor(theta, requires_grad=with_slopes)
        layers = model.layers(self.theta)
        self.h, self.z = propagate(layers, model.activation, channels, inputs, torch)
        self.outputs = self.z[-1].transpose(0, 1).flatten(1)
        self.jets = self.outputs.detach().cpu().numpy()

    def pullback(self, cotangent: Floats) -> Floats:
        v = self.theta.new_tensor(cotangent)
        return torch.autograd.grad(self.outputs, self.theta, v)[0].cpu().numpy()

    def jacobian(self, slopes: Floats, out: Floats) -> None:
        rows = self.rows(slopes)
        out[..., : rows.shape[2]] = rows.cpu()

    def rows(self, slopes: Floats) -> torch.Tensor:
        """Points are independent, so one backward pass gives every point's slope in each z."""
        equations = []
        for v in self.theta.new_tensor(slopes).unbind(1):
            in_z, blocks = torch.autograd.grad(self.outputs, self.z, v, retain_graph=True), []
            for h, dz in zip(self.h, in_z, strict=True):
                blocks += [(h.detach().permute(1, 2, 0) @ dz.transpose(0, 1)).flatten(1), dz[0]]
            equations.append(torch.cat(blocks, dim=1))
        return torch.stack(equations, dim=1)
