"""Runs the fused kernel over points, in blocks that threads can share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.base.threads import cut, shared
from rpinn.network import kernel
from rpinn.network.channels import Products, chain_rule
from rpinn.network.taylor import Axes

_BLOCK = 16 * kernel.TILE  # points whose slopes one thread adds up at a time
_WORTH = 1_000_000  # points times channels times weights, which repay the waking of a thread
_NOTHING = np.empty((0, 0))


def product_table(products: Products) -> Indices:
    """Return rows of a channel, the number of factors, and up to four factors."""
    table = np.zeros((len(products), 6), np.int64)
    for row, (channel, factors) in zip(table, products, strict=True):
        row[: 2 + len(factors)] = channel, len(factors), *factors
    return table


@dataclass(eq=False)
class FusedBatch:
    """A `Batch` whose `arguments` are those of `kernel.sweep`, from `sizes` to `factor`.

    The kernel knows the entries of theta before `end`, and nothing here depends on later ones.
    """

    shape: tuple[int, int]
    arguments: tuple[Floats | Indices, ...]
    end: int | None = None

    def residuals(self, theta: Floats) -> Floats:
        *_, inputs, _coefficients, _factor = self.arguments
        residuals, channels = np.empty(self.shape), len(inputs)
        blocks = cut(self.shape[0], max(_WORTH // (channels * len(theta)), _BLOCK))
        shared(lambda rows: self._sweep(kernel.RESIDUALS, theta, rows, residuals), blocks)
        return residuals

    def pullback(self, theta: Floats, cotangent: Floats | None) -> tuple[Floats, Floats]:
        mode, v = (kernel.GRADIENT, _NOTHING) if cotangent is None else (kernel.PULLBACK, cotangent)
        residuals, count = np.empty(self.shape), self.shape[0]
        blocks = [slice(at, min(at + _BLOCK, count)) for at in range(0, count, _BLOCK)]
        sums = np.zeros((len(blocks), 1, len(theta)))
        sweep = partial(self._sweep, mode, theta, residuals=residuals, cotangent=v)
        shared(lambda k: sweep(blocks[k], out=sums[k]), range(len(blocks)))
        return residuals, sums[:, 0].sum(axis=0)

    def jacobian(self, theta: Floats, start: int, out: Floats) -> None:
        rows, residuals = slice(start, start + len(out)), np.empty(self.shape)
        self._sweep(kernel.JACOBIAN, theta, rows, residuals, out.reshape(-1, len(theta)))
        out[..., self.end or len(theta) :] = 0

    def _sweep(
        self,
        mode: int,
        theta: Floats,
        rows: slice,
        residuals: Floats,
        out: Floats = _NOTHING,
        cotangent: Floats = _NOTHING,
    ) -> None:
        kernel.sweep(mode, rows.start, rows.stop, theta, *self.arguments, cotangent, residuals, out)


@dataclass(eq=False)
class FusedPass:
    """A `chained.Pass` of inputs (channels, n, sizes[0]), by tapes that have no instructions."""

    sizes: Sequence[int]
    theta: Floats
    channels: Sequence[Axes]
    inputs: Floats

    @cached_property
    def jets(self) -> Floats:
        return self._identity.residuals(self.theta)

    def pullback(self, cotangent: Floats) -> Floats:
        return self._identity.pullback(self.theta, cotangent)[1]

    def jacobian(self, slopes: Floats, out: Floats) -> None:
        n, m, count = slopes.shape
        outputs = np.insert(count + np.arange(m * count).reshape(m, count), 0, 0, axis=1)
        self._batch(outputs, slopes.reshape(n, -1).T.copy()).jacobian(self.theta, 0, out)

    @cached_property
    def _identity(self) -> FusedBatch:
        """The batch whose residuals are the jets. Its coefficients are the slopes 0 and 1."""
        count = len(self.channels) * self.sizes[-1]
        outputs = np.column_stack([np.arange(count), count + np.eye(count, dtype=np.int64)])
        return self._batch(outputs, np.repeat([[0.0], [1.0]], self.inputs.shape[1], axis=1))

    def _batch(self, outputs: Indices, coefficients: Floats) -> FusedBatch:
        inputs, shape = np.ascontiguousarray(self.inputs), (self.inputs.shape[1], len(outputs))
        fixed = _without_instructions(tuple(self.channels), tuple(self.sizes))
        arguments = *fixed, outputs, inputs.reshape(len(inputs), -1), coefficients, np.ones(shape)
        return FusedBatch(shape, arguments)


@cache
def _without_instructions(channels: tuple[Axes, ...], sizes: tuple[int, ...]) -> list[Floats]:
    """Return `kernel.sweep`'s arguments up to `instructions`, with each jet as a variable."""
    products = chain_rule([{axes: 1.0} for axes in channels])[1]
    slots = np.array(list(np.ndindex(len(channels), sizes[-1])), np.int64)
    weights, instructions = np.array(list(products.values()), float), np.empty((0, 4), np.int64)
    return [np.array(sizes, np.int64), product_table(products), weights, slots, instructions]
