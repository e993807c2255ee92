"""The engine that feeds the fused kernel."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats, Indices
from rpinn.base.threads import Map
from rpinn.network import kernel
from rpinn.network.batch import scaled_residuals
from rpinn.network.channels import plan_channels
from rpinn.network.kernel import TILE
from rpinn.network.model import Model
from rpinn.network.tape import record_tape
from rpinn.network.taylor import Axes
from rpinn.problem.evaluate import evaluate

_PIECE = 16 * TILE  # points that one thread takes at a time
_NOTHING = np.empty((0, 0))


class _Program:
    """What the kernel needs to know of one term, whatever its points."""

    def __init__(self, model: Model, term: int) -> None:
        problem = model.problem
        learned = [parameter.symbol for parameter in problem.learned]
        continued = {parameter.symbol for parameter in problem.parameters} - {*learned}
        channels = plan_channels(scaled_residuals(model, term), problem.variables, continued)
        self.sums = channels.sums
        self.tape = record_tape(channels.residuals, [*channels.slots, *learned])
        second = [(c, axes) for c, s in enumerate(self.sums) for axes in s if len(axes) == 2]
        pairs = [[c, *(self.sums.index({(i,): 1.0}) for i in axes)] for c, axes in second]
        self.sizes = np.array(model.sizes, np.int64)
        self.pairs = np.array(pairs, np.int64).reshape(-1, 3)
        self.slots = np.array(list(channels.slots.values()), np.int64)

    def sums_at(self, known: Mapping[sp.Symbol, Any]) -> list[dict[Axes, float]]:
        """The channels' weights, for the present values of the continued parameters."""

        def number(weight: float | sp.Expr) -> float:
            if isinstance(weight, float):
                return weight
            return float(weight.xreplace({s: known[s] for s in weight.free_symbols}))

        return [{axes: number(weight) for axes, weight in s.items()} for s in self.sums]

    def arguments(self, sums: list[dict[Axes, float]]) -> tuple[Floats | Indices, ...]:
        weights = np.array([w for s in sums for axes, w in s.items() if len(axes) == 2], float)
        tape = self.tape
        return self.sizes, self.pairs, weights, self.slots, tape.instructions, tape.outputs


class FusedEngine:
    name = "fused"

    def __init__(self, model: Model, spread: Map) -> None:
        self.model, self.spread = model, spread
        self.programs = [_Program(model, term) for term in range(len(model.problem.terms))]

    def batch(
        self, term: int, points: Floats, known: Mapping[sp.Symbol, Any], factor: Floats
    ) -> "FusedBatch":
        program = self.programs[term]
        sums = program.sums_at(known)
        derivatives = [axes for channel in sums for axes in channel]
        of = dict(zip(derivatives, self.model.inputs(points, derivatives), strict=True))
        inputs = np.stack([sum(w * of[axes] for axes, w in s.items()) for s in sums])
        coefficients = np.stack(evaluate(program.tape.coefficients, known))
        shape = len(points), len(program.tape.outputs)
        factor = np.array(factor, float)
        tiled = _tiled(inputs), _tiled(coefficients)
        return FusedBatch(shape, program.arguments(sums), *tiled, factor, self.spread)


def _tiled(array: Floats) -> Floats:
    """(k, n, ...) as (tiles, k x TILE x ...). The last point fills the last tile."""
    tiles = -(-array.shape[1] // TILE)
    padding = np.repeat(array[:, -1:], tiles * TILE - array.shape[1], axis=1)
    padded = np.concatenate([array, padding], axis=1).reshape(len(array), tiles, -1)
    return np.ascontiguousarray(padded.transpose(1, 0, 2)).reshape(tiles, -1)


@dataclass(eq=False)
class FusedBatch:
    shape: tuple[int, int]
    arguments: tuple[Floats | Indices, ...]
    inputs: Floats
    coefficients: Floats
    factor: Floats
    spread: Map

    def _sweep(
        self,
        mode: int,
        theta: Floats,
        first: int,
        cotangent: Floats,
        residuals: Floats,
        out: Floats,
    ) -> None:
        """Run the kernel on len(residuals) points from `first`, which begins a tile."""
        last = first + len(residuals)
        tiles = slice(first // TILE, -(-last // TILE))
        kernel.sweep(
            mode,
            theta,
            *self.arguments,
            self.inputs[tiles],
            self.coefficients[tiles],
            self.factor[first:last],
            cotangent[first:last],
            residuals,
            out,
        )

    def _run(self, mode: int, theta: Floats, cotangent: Floats) -> tuple[Floats, Floats]:
        residuals, starts = np.empty(self.shape), range(0, self.shape[0], _PIECE)
        sums = np.zeros((len(starts), 1, len(theta) * (mode != kernel.RESIDUALS)))
        self.spread(
            lambda at: self._sweep(
                mode, theta, at, cotangent, residuals[at : at + _PIECE], sums[at // _PIECE]
            ),
            starts,
        )
        return residuals, sums.sum(axis=(0, 1))

    def residuals(self, theta: Floats) -> Floats:
        return self._run(kernel.RESIDUALS, theta, _NOTHING)[0]

    def pullback(self, theta: Floats, cotangent: Floats | None) -> tuple[Floats, Floats]:
        if cotangent is None:
            return self._run(kernel.GRADIENT, theta, _NOTHING)
        return self._run(kernel.PULLBACK, theta, cotangent)

    def jacobian(self, theta: Floats, start: int, out: Floats) -> None:
        assert start % TILE == 0

        def run(at: int) -> None:
            piece = out[at : at + _PIECE]
            residuals, rows = np.empty(piece.shape[:2]), piece.reshape(-1, len(theta))
            self._sweep(kernel.JACOBIAN, theta, start + at, _NOTHING, residuals, rows)

        self.spread(run, range(0, len(out), _PIECE))
