"""The network with its scaling, and its file."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.errors import InputError
from rpinn.base.files import nested, read_arrays, unnested, write_arrays
from rpinn.network.taylor import Axes, outputs_of, with_lower_orders
from rpinn.problem.statement import Statement

if TYPE_CHECKING:
    import sympy as sp

    from rpinn.problem.definition import Problem

_BLOCK = 384  # points evaluated at once, to stay in cache


@dataclass(frozen=True, eq=False)
class Scaling:
    """The network sees (x - centre)/half_width, (d,), and u = offset + size * output, (unknowns,).

    A learned parameter is guess + step * its entry of theta. Residuals, of all terms in order,
    are divided by `residual`.
    """

    centre: Floats
    half_width: Floats
    offset: Floats
    size: Floats
    guess: Floats
    step: Floats
    residual: Floats


@dataclass(frozen=True, eq=False)
class Model:
    """sizes: the widths of all layers, inputs and outputs included.

    theta: for each layer W (in, out) and then b (out,); after them the learned parameters.
    """

    statement: Statement
    sizes: tuple[int, ...]
    activation: str
    scaling: Scaling
    theta: Floats

    @cached_property
    def problem(self) -> "Problem":
        from rpinn.problem.build import build_problem  # SymPy, which a prediction can do without

        return build_problem(self.statement)

    def with_theta(self, theta: Floats) -> "Model":
        model = replace(self, theta=theta)
        if "problem" in vars(self):
            vars(model)["problem"] = self.problem
        return model

    def layers(self, theta: Any) -> list[tuple[Any, Any]]:
        """Views (W, b) into a numpy or torch theta."""
        layers, start = [], 0
        for inputs, outputs in pairwise(self.sizes):
            block = theta[start : (start := start + (inputs + 1) * outputs)].reshape(-1, outputs)
            layers.append((block[:-1], block[-1]))
        return layers

    def learned(self, theta: Floats) -> Floats:
        """The learned parameters' values."""
        return self.scaling.guess + self.scaling.step * theta[count_weights(self.sizes) :]

    def parameters(self) -> dict[str, float]:
        """The value of every parameter that the problem file names."""
        problem = self.problem
        values = {p.symbol: p.value for p in problem.parameters}
        values |= zip((p.symbol for p in problem.learned), self.learned(self.theta), strict=True)
        return {name: float(value.subs(values)) for name, value in problem.constants.items()}

    def inputs(self, points: Floats, channels: Sequence[Axes]) -> Floats:
        """What the first layer sees, and its derivatives: (channels, n, sizes[0]).

        A periodic coordinate enters as a cosine and a sine, so the network is exactly periodic.
        """
        domain, scaling = self.statement.domain, self.scaling
        features = np.zeros((len(channels), len(points), self.sizes[0]))
        columns = iter(range(self.sizes[0]))
        for axis in range(domain.dimension):
            shifted = points[:, axis] - scaling.centre[axis]
            orders = {c: len(axes) for c, axes in enumerate(channels) if set(axes) <= {axis}}
            if axis in domain.periodic:
                frequency = 2 * np.pi / domain.extent[axis]
                wave = np.exp(1j * frequency * shifted)
                cosine, sine = next(columns), next(columns)
                for c, order in orders.items():
                    derivative = (1j * frequency) ** order * wave
                    features[c, :, cosine], features[c, :, sine] = derivative.real, derivative.imag
            else:
                column = next(columns)
                for c, order in orders.items():
                    if order < 2:
                        features[c, :, column] = (1 if order else shifted) / scaling.half_width[
                            axis
                        ]
        return features

    def derivatives(self, points: Floats, wanted: Iterable[Axes]) -> dict[Axes, Floats]:
        """Derivatives (n, unknowns) in physical units: those wanted, and the lower ones."""
        channels, layers = with_lower_orders(wanted), self.layers(self.theta)
        found = np.empty((len(channels), len(points), self.sizes[-1]))
        for start in range(0, len(points), _BLOCK):
            rows = slice(start, start + _BLOCK)
            inputs = self.inputs(points[rows], channels)
            found[:, rows] = outputs_of(layers, self.activation, channels, inputs)
        found *= self.scaling.size
        found[0] += self.scaling.offset
        return dict(zip(channels, found, strict=True))

    def __call__(self, points: Floats) -> Floats:
        return self.derivatives(points, [])[()]

    def evaluate(
        self, expressions: Sequence["sp.Expr"], points: Floats, normals: Floats | None = None
    ) -> Floats:
        """Expressions in the problem's symbols, such as its residuals: (n, expressions)."""
        from rpinn.problem.evaluate import evaluate

        jets = self.problem.variables.jets(*expressions)
        found = self.derivatives(points, [jet.axes for jet in jets.values()])
        values = self.problem.known_values(points, normals, parameters=self.parameters())
        values |= {symbol: found[jet.axes][:, jet.unknown] for symbol, jet in jets.items()}
        return np.column_stack(evaluate(expressions, values))

    def save(self, path: Path) -> None:
        arrays = {"theta": self.theta} | nested("scaling", vars(self.scaling))
        facts = {
            "sizes": self.sizes,
            "activation": self.activation,
            "problem": self.statement.content,
        }
        write_arrays(path, "model", arrays | nested("problem", self.statement.arrays), facts)


def load_model(path: Path) -> Model:
    arrays, facts = read_arrays(path, "model")
    try:
        statement = Statement(facts["problem"], unnested("problem", arrays))
        scaling, sizes = Scaling(**unnested("scaling", arrays)), tuple(facts["sizes"])
        theta = arrays["theta"].reshape(count_weights(sizes) + len(scaling.guess))
        return Model(statement, sizes, facts["activation"], scaling, theta)
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{path}: this model file is damaged. Copy or solve it again.") from None


def layer_sizes(statement: Statement, depth: int, width: int) -> tuple[int, ...]:
    domain = statement.domain
    return (domain.dimension + len(domain.periodic), *[width] * depth, len(statement.unknowns))


def count_weights(sizes: Sequence[int]) -> int:
    return sum((inputs + 1) * outputs for inputs, outputs in pairwise(sizes))


def new_model(
    statement: Statement,
    sizes: tuple[int, ...],
    activation: str,
    scaling: Scaling,
    rng: np.random.Generator,
) -> Model:
    """Glorot weights. The first biases are random, or all first-layer kinks would meet at 0."""
    theta = np.zeros(count_weights(sizes) + len(scaling.guess))
    model = Model(statement, sizes, activation, scaling, theta)
    layers = model.layers(theta)
    for weights, _ in layers:
        weights[:] = rng.normal(0, np.sqrt(2 / sum(weights.shape)), weights.shape)
    layers[0][1][:] = rng.uniform(-0.5, 0.5, sizes[1])
    return model
