"""Batches: a model's residuals at fixed points as functions of theta, on the kernel or on torch."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Protocol, TypeAlias

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats, Indices
from rpinn.base.settings import Settings
from rpinn.network.linearisation import in_material
from rpinn.network.model import Model
from rpinn.network.taylor import Axes, Taylor, with_lower_orders
from rpinn.problem.definition import Problem
from rpinn.problem.language.known import Known
from rpinn.problem.language.variables import Jet, Variables, real

Residuals: TypeAlias = tuple[sp.Expr, ...]


class Batch(Protocol):
    """Scaled residuals r of the `shape` (points, residuals), whose Jacobian in theta is J."""

    shape: tuple[int, int]

    def residuals(self, theta: Floats) -> Floats:
        """Return r."""

    def pullback(self, theta: Floats, cotangent: Floats | None) -> tuple[Floats, Floats]:
        """Return r and J^T v, where v is the cotangent, or else r itself. This way makes J."""
        residuals, rows = self.residuals(theta), np.empty((*self.shape, len(theta)))
        self.jacobian(theta, 0, rows)
        return residuals, np.tensordot(residuals if cotangent is None else cotangent, rows)

    def jacobian(self, theta: Floats, start: int, out: Floats) -> None:
        """Write J into `out` (k, residuals, theta), for the k points from `start`."""


@dataclass(eq=False)
class Piecewise:
    """The sum of its parts: each a batch, the numbers of its points, and its entries of theta."""

    shape: tuple[int, int]
    parts: list[tuple[Batch, Indices, Indices]]

    def residuals(self, theta: Floats) -> Floats:
        residuals = np.zeros(self.shape)
        for batch, rows, entries in self.parts:
            residuals[rows] += batch.residuals(theta[entries])
        return residuals

    def pullback(self, theta: Floats, cotangent: Floats | None) -> tuple[Floats, Floats]:
        if cotangent is None and sum(len(rows) for _, rows, _ in self.parts) > self.shape[0]:
            cotangent = self.residuals(theta)  # the parts overlap, so none has the whole r
        residuals, pulled = np.zeros(self.shape), np.zeros(len(theta))
        for batch, rows, entries in self.parts:
            r, g = batch.pullback(theta[entries], None if cotangent is None else cotangent[rows])
            residuals[rows] += r
            pulled[entries] += g
        return residuals, pulled

    def jacobian(self, theta: Floats, start: int, out: Floats) -> None:
        is_written = np.zeros(len(out), bool)
        for batch, rows, entries in self.parts:
            first, last = np.searchsorted(rows, [start, start + len(out)]).tolist()
            narrow = np.empty((last - first, self.shape[1], len(entries)))
            batch.jacobian(theta[entries], first, narrow)
            # To gather columns is far faster than to scatter them.
            sources, targets = np.full(len(theta), -1), rows[first:last] - start
            sources[entries] = np.arange(len(entries))
            wide = np.take(narrow, sources, axis=2)
            wide *= sources >= 0
            out[targets] = out[targets] + wide if is_written[targets].any() else wide
            is_written[targets] = True


def obstacle_to_fused(problem: Problem, settings: Settings) -> str | None:
    """Return why the fused kernel cannot serve, if it cannot."""
    if problem.order > 4:
        return f"the problem has derivatives of order {problem.order}"
    if settings.network.activation != "tanh":
        return f"the activation is {settings.network.activation}"
    if settings.training.device != "cpu":
        return f"the device is {settings.training.device}"
    return None


def engine_name(problem: Problem, settings: Settings) -> str:
    if settings.training.engine != "auto":
        return settings.training.engine
    return "torch" if obstacle_to_fused(problem, settings) else "fused"


class Engine:
    """Makes batches for one model."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self.model, self.device = model, settings.training.device
        self.name = engine_name(model.problem, settings)
        self._prepared = cache(self._prepare)

    def batch(
        self, term: int | Residuals, points: Floats, known: Mapping[sp.Symbol, Any], factor: Floats
    ) -> Batch:
        """Return a term's residuals at the points, times the factor (n,) or (n, residuals).

        A term of the problem goes by its number, and is divided by its scales; others are not.
        `known` comes from `Problem.known_values`. A point takes the network of its material.
        On an interface it takes one side's less the other's.
        """
        if not self.model.pieces:
            return self._in_one(term, 0, points, known, factor)
        sides = self.model.problem.terms[term].sides if isinstance(term, int) else None
        groups, parts = [(side, np.arange(len(points))) for side in sides or ()], []
        for number, rows in groups or self.model.split(points):
            sign = -1 if sides and number == sides[1] else 1
            there = {symbol: v[rows] if np.ndim(v) else v for symbol, v in known.items()}
            batch = self._in_one(term, number, points[rows], there, sign * factor[rows])
            parts.append((batch, rows, self.model.entries(number)))
        return Piecewise((len(points), batch.shape[1]), parts)

    def _in_one(
        self, term: int | Residuals, material: int, points: Floats, known: Any, factor: Floats
    ) -> Batch:
        piece, residuals, has_law = self._prepared(term, material)
        if piece.inputs.targets:
            channels = _direct_channels(piece, residuals)
            for k, function in enumerate(piece.inputs.direct(points, channels, np)):
                known = known | {_direct(k, a): function.terms.get(a, 0.0) for a in channels}
        factor = factor[:, None] if factor.ndim == 1 else factor
        place = points, known, np.broadcast_to(factor, (len(points), len(residuals)))
        # Each import takes a second or more, so only the one that is needed happens.
        if self.name == "torch":
            from rpinn.network.torch_engine import TorchBatch

            return TorchBatch(self.device, piece, residuals, *place)
        from rpinn.network.fused import LawBatch, taped_batch

        return (LawBatch if has_law else taped_batch)(piece, residuals, *place)

    def _prepare(self, term: int | Residuals, material: int) -> tuple[Model, Residuals, bool]:
        """Return one material's network and residuals, and whether the latter need numpy.

        That is so for an unknown function, and for a table of what changes in training.
        """
        piece, problem = self.model.piece(material), self.model.problem
        scales = piece.scales(term) if isinstance(term, int) else np.ones(len(term))
        written = problem.terms[term].residuals if isinstance(term, int) else term
        residuals = in_material(problem, written, material)
        learned, names = [p.symbol for p in problem.learned], {f.name for f in problem.functions}
        has_law = any(
            call.label in names or problem.variables.jets(call) or call.has(*learned)
            for call in sp.Tuple(*residuals).atoms(Known)
        )
        return *_with_direct(piece, _scaled(piece, residuals, scales)), has_law


def _scaled(model: Model, residuals: Residuals, scales: Floats) -> Residuals:
    """Return the residuals over their scales, in symbols that now stand for the network's own.

    A jet's symbol stands for that derivative of the output, a learned parameter's for its theta.
    """
    problem, scaling = model.problem, model.scaling
    physical = {
        symbol: float(scaling.size[jet.unknown]) * symbol
        + (0 if jet.axes else float(scaling.offset[jet.unknown]))
        for symbol, jet in problem.variables.jets(*residuals).items()
    }
    for parameter, guess, step in zip(problem.learned, scaling.guess, scaling.step, strict=True):
        physical[parameter.symbol] = float(guess) + float(step) * parameter.symbol
    return tuple(r.xreplace(physical) / float(s) for r, s in zip(residuals, scales, strict=True))


def _with_direct(model: Model, residuals: Residuals) -> tuple[Model, Residuals]:
    """Write out the direct functions: each is a coefficient, and its factor a further unknown."""
    if not (numbers := range(len(model.inputs.targets))):
        return model, residuals
    problem, channels = model.problem, _direct_channels(model, residuals)
    names = *problem.unknowns, *(f"factor {k}" for k in numbers)
    variables = Variables(problem.variables.coordinates, names)
    outputs = [{a: variables.symbol(Jet(j, a)) for a in channels} for j in range(len(names))]
    unknowns = model.inputs.unknowns(
        [Taylor(channels, output) for output in outputs],
        [Taylor(channels, {a: _direct(k, a) for a in channels}) for k in numbers],
    )
    sums = {outputs[j][a]: unknowns[j].terms[a] for j in model.inputs.targets for a in channels}
    model = model.changed(replace(problem, variables=variables))
    return model, tuple(residual.xreplace(sums) for residual in residuals)


def _direct_channels(model: Model, residuals: Residuals) -> list[Axes]:
    jets = model.problem.variables.jets(*residuals).values()
    return with_lower_orders(axes for unknown, axes in jets if unknown in model.inputs.targets)


def _direct(number: int, axes: Axes) -> sp.Symbol:
    return real(f"direct function {number} {axes}")
