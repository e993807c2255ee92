"""Batches on the fused kernel.

Residuals and their slopes become a tape of instructions, which the kernel runs on each tile of
points. So one compiled kernel serves every equation, and still needs only one forward pass.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.network.chained import ChainedBatch
from rpinn.network.channels import Weight, plan_channels
from rpinn.network.kernel import OPERATIONS
from rpinn.network.model import Model
from rpinn.network.sweeps import FusedBatch, FusedPass, product_table
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.variables import Variables, slope, symbols_in


@lru_cache(maxsize=256)  # each stage, and each network as it grows, has the same residuals
class _Tape:
    """Registers hold the variables, then the `coefficients`, then one result an instruction.

    The variables are the channels' slots and the learned parameters. The coefficients are the
    largest parts that hold no variable, which numpy computes once for a batch.
    instructions: (k, 4) an operation and the registers of its arguments; the slopes' come last.
    outputs: (residuals, 1 + variables) the registers of each residual and of its slopes.
    """

    def __init__(
        self,
        residuals: tuple[sp.Expr, ...],
        variables: Variables,
        learned: tuple[sp.Symbol, ...],
        continued: frozenset[sp.Symbol],
    ) -> None:
        self.channels = channels = plan_channels(list(residuals), variables, continued)
        self._variables = [*channels.slots, *learned]
        self._steps: dict[sp.Expr, tuple[str, list[sp.Expr]]] = {}
        self._fixed: dict[sp.Expr, None] = {}
        rows = [[r, *(slope(r, v) for v in self._variables)] for r in channels.residuals]
        for expression in [*channels.residuals, *(e for row in rows for e in row)]:
            self._record(expression)
        self.coefficients = list(self._fixed)
        register = {e: n for n, e in enumerate([*self._variables, *self._fixed, *self._steps])}
        self.outputs = np.array([[register[e] for e in row] for row in rows], np.int64)
        self.instructions = np.zeros((len(self._steps), 4), np.int64)
        for row, (name, arguments) in zip(self.instructions, self._steps.values(), strict=True):
            row[: 1 + len(arguments)] = OPERATIONS.index(name), *(register[a] for a in arguments)
        self.products = product_table(channels.products)
        self.slots = np.array(list(channels.slots.values()), np.int64).reshape(-1, 2)

    def _varies(self, node: sp.Expr) -> bool:
        return not symbols_in(node).isdisjoint(self._variables)

    def _record(self, node: sp.Expr) -> None:
        if not self._varies(node):
            self._fixed[node] = None
        elif node not in self._steps and not node.is_Symbol:
            name, arguments = type(node).__name__, list(node.args)
            if node.is_Add or node.is_Mul:  # of two arguments, and all that is fixed is one
                fixed = [part for part in node.args if not self._varies(part)]
                moving = [part for part in node.args if self._varies(part)]
                halves = (moving, fixed) if fixed else (moving[::2], moving[1::2])
                arguments = [node.func(*half, evaluate=False) for half in halves]
            elif node.is_Pow and node.exp.is_Integer and 1 < node.exp <= 8:
                name, arguments = "Mul", [node.base ** (node.exp - 1), node.base]
            for argument in arguments:
                self._record(argument)
            self._steps[node] = name, arguments


def taped_batch(
    model: Model,
    residuals: tuple[sp.Expr, ...],
    points: Floats,
    known: Mapping[sp.Symbol, Any],
    factor: Floats,
) -> FusedBatch:
    def number(weight: Weight) -> float:
        """Return a weight's value for the present values of the continued parameters."""
        return weight if isinstance(weight, float) else float(evaluate([weight], known)[0][0])

    problem = model.problem
    continued = frozenset(p.symbol for p in problem.parameters if p.start is not None)
    tape = _Tape(residuals, problem.variables, tuple(p.symbol for p in problem.learned), continued)
    sums = [{axes: number(w) for axes, w in terms.items()} for terms in tape.channels.sums]
    inputs = model.inputs.sums(points, sums).reshape(len(sums), -1)
    arguments = (
        np.array(model.sizes, np.int64),
        tape.products,
        np.array(list(map(number, tape.channels.products.values())), float),
        *(tape.slots, tape.instructions, tape.outputs, inputs),
        np.reshape(evaluate(tape.coefficients, known), (len(tape.coefficients), len(points))),
        np.array(factor, float, order="C"),
    )
    return FusedBatch(factor.shape, arguments, model.spline_start)


class LawBatch(ChainedBatch):
    """The batch of residuals that no tape can hold."""

    block = 4096

    def forward(self, theta: Floats, rows: slice, with_slopes: bool = True) -> FusedPass:
        return FusedPass(self.model.sizes, theta, self.program.channels, self.inputs[:, rows])
