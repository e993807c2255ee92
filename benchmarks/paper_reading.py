"""Two peaks under another reading of the paper's protocol: that of FI-PINN's public code.

An epoch is one step of torch's L-BFGS at a rate of 0.1, which is up to 20 iterations, with 50 pairs
and a strong Wolfe search. The arithmetic is float32, the first weights are torch's, and the inputs
are not scaled. The network and the loss are plain torch; the estimator and RecAD are rpinn's.

A stage ends early when three epochs in a row have not moved the weights, which takes minutes, or
when it has had its share of `--hours`.
"""

import argparse
from itertools import pairwise
from time import process_time

import numpy as np
import torch
from common import figure, header, processor, row

from rpinn.mesh.build import box_mesh
from rpinn.recovery.eta import recovery_estimator
from rpinn.sample.recad import recad, scatter
from rpinn.sample.sequences import unit_points

WIDTHS = 2, 64, 64, 64, 64, 64, 1
EPOCHS = 10_000, 5_000, 5_000, 5_000, 5_000
BACKGROUND, BOUNDARY, ADAPTIVE, EPSILON = 2000, 200, 150, 0.02


def exact(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """u, and the source f = laplace(u) - div(u grad(x^2 + y^2))."""
    u = f = np.zeros(len(points))
    for centre in (0.5, -0.5):
        offset = points - centre
        squared = (offset**2).sum(1)
        peak = np.exp(-1000 * squared)
        u, f = u + peak, f + peak * (4e6 * squared - 4004 + 4000 * (points * offset).sum(1))
    return u, f


def values(layers: torch.nn.ModuleList, points: torch.Tensor) -> torch.Tensor:
    for layer in layers[:-1]:
        points = torch.tanh(layer(points))
    return layers[-1](points)[:, 0]


def operator(layers: torch.nn.ModuleList, points: torch.Tensor) -> torch.Tensor:
    """The left side of the equation, with the derivatives carried forward through the layers."""
    z, (z_x, z_y), z_laplace = layers[0](points), layers[0].weight.T, 0
    for layer in layers[1:]:
        a = torch.tanh(z)
        slope = 1 - a * a
        laplace = slope * (z_laplace - 2 * a * (z_x * z_x + z_y * z_y))
        z = layer(a)
        z_x, z_y, z_laplace = (
            part @ layer.weight.T for part in (slope * z_x, slope * z_y, laplace)
        )
    return (z_laplace - 4 * z - 2 * (points[:, :1] * z_x + points[:, 1:] * z_y))[:, 0]


def single(array: np.ndarray) -> torch.Tensor:
    return torch.as_tensor(array, dtype=torch.float32)


def train(
    layers: torch.nn.ModuleList, inner: np.ndarray, edge: np.ndarray, epochs: int, seconds: float
) -> tuple[int, int, float]:
    """The epochs and the iterations that were made, and the last loss."""
    x, f, walls, g = map(single, (inner, exact(inner)[1], edge, exact(edge)[0]))
    weights = list(layers.parameters())
    optimizer = torch.optim.LBFGS(weights, lr=0.1, history_size=50, line_search_fn="strong_wolfe")

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        loss = ((operator(layers, x) - f) ** 2).mean() + ((values(layers, walls) - g) ** 2).mean()
        loss.backward()
        return loss.detach()

    end, made, still = process_time() + seconds, 0, 0
    while made < epochs and process_time() < end and still < 3:
        before = torch.nn.utils.parameters_to_vector(weights).detach()
        optimizer.step(closure)
        moved = not torch.equal(before, torch.nn.utils.parameters_to_vector(weights))
        made, still = made + 1, 0 if moved else still + 1
    return made, optimizer.state[weights[0]]["n_iter"], float(closure())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--hours", type=float, default=1.2, help="CPU hours for all stages")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(arguments.seed)
    rng = np.random.default_rng(arguments.seed)
    layers = torch.nn.ModuleList(torch.nn.Linear(*sizes) for sizes in pairwise(WIDTHS))
    points = background = 2 * unit_points("sobol", BACKGROUND, 2, rng) - 1
    edge, side = rng.uniform(-1, 1, (BOUNDARY, 2)), np.arange(BOUNDARY)
    edge[side, side % 2] = np.where(side % 4 < 2, -1, 1)
    mesh, *scored = (box_mesh([np.linspace(-1, 1, nodes)] * 2) for nodes in (51, 401, 100))

    def network(where: np.ndarray) -> np.ndarray:
        return values(layers, single(where)).detach().double().numpy()

    print(f"One thread of {processor()}.\n")
    print(header("Iteration", "Epochs", "Steps", "Loss", "L2", "Grid L2", "L∞", "CPU s"))
    for iteration, epochs in enumerate(EPOCHS):
        if iteration:
            eta = recovery_estimator(mesh, network(mesh.vertices)[:, None], "average")[0]
            points = np.vstack([background, scatter(mesh, recad(eta, ADAPTIVE, EPSILON), rng)])
        share = 3600 * arguments.hours * epochs / sum(EPOCHS)
        made, steps, loss = train(layers, points, edge, epochs, share)
        truths = [exact(grid.vertices)[0] for grid in scored]
        errors = [network(grid.vertices) - u for grid, u in zip(scored, truths, strict=True)]
        norms = [np.linalg.norm(e) / np.linalg.norm(u) for e, u in zip(errors, truths, strict=True)]
        figures = map(figure, (loss, *norms, abs(errors[0]).max()))
        print(row(iteration, made, steps, *figures, f"{process_time():.0f}"), flush=True)


if __name__ == "__main__":
    main()
