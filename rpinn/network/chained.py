"""Residuals by numpy from a network's derivatives, and their Jacobian by the chain rule.

This serves any residual, with tables of the unknowns and unknown functions too. The slopes in the
derivatives are SymPy's, since autograd gives NaN if the branch of a `where` not taken is NaN.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, Protocol

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.base.threads import shared
from rpinn.network.model import Model, count_weights
from rpinn.network.splines import Basis
from rpinn.network.taylor import with_lower_orders
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.known import Learned
from rpinn.problem.language.variables import Jet, Variables, real, slope, split_coefficients


class Pass(Protocol):
    """A pass of n points through a network. Its `jets` (n, channels x unknowns) are the outputs."""

    @property
    def jets(self) -> Floats: ...

    def pullback(self, cotangent: Floats) -> Floats:
        """Return the gradient in theta of the sum of cotangent times jets."""

    def jacobian(self, slopes: Floats, out: Floats) -> None:
        """Write the weights' columns of J, for residuals with these slopes (n, m, jets)."""


@lru_cache(maxsize=256)
class _Program:
    """Residuals, and their slopes in all jets, the learned parameters and the unknown functions.

    calls: for each symbol that stands for a derivative of an unknown function, that call, with the
    inner calls as their symbols. The first `count` of them are in the residuals themselves.
    """

    def __init__(
        self, residuals: tuple[sp.Expr, ...], variables: Variables, learned: tuple[sp.Symbol, ...]
    ) -> None:
        self.channels = with_lower_orders(jet.axes for jet in variables.jets(*residuals).values())
        unknowns = range(len(variables.unknowns))
        self.jets = [variables.symbol(Jet(j, axes)) for axes in self.channels for j in unknowns]
        direct, slopes = _calls_in(residuals), []
        for residual in residuals:
            slopes += [slope(residual, symbol) for symbol in (*self.jets, *learned)]
            slopes += [slope_in_call(residual, call) for call in direct]
        calls = dict.fromkeys(direct + _calls_in(slopes))
        symbols = {call: real(f"call {number}") for number, call in enumerate(calls)}
        arguments = [sp.Tuple(*call.args).xreplace(symbols) for call in calls]
        self.calls = list(zip(symbols.values(), calls, arguments, strict=True))
        self.count, self.moving = len(direct), {*self.jets, *learned, *symbols.values()}
        plain = [expression.xreplace(symbols) for expression in (*residuals, *slopes)]
        self.expressions, self.coefficients = split_coefficients(plain, self.moving)


def _calls_in(expressions: Sequence[sp.Expr]) -> list[Learned]:
    """Return the calls of unknown functions, the inner ones first."""
    calls = sp.Tuple(*expressions).atoms(Learned)
    return sorted(calls, key=lambda call: (len(call.atoms(Learned)), sp.default_sort_key(call)))


def slope_in_call(residual: sp.Expr, call: Learned) -> sp.Expr:
    stand_in = real("this call")
    return slope(residual.xreplace({call: stand_in}), stand_in).xreplace({stand_in: call})


class ChainedBatch:
    """A `Batch` that takes its points in blocks. A subclass says how they pass the network."""

    block: int

    def __init__(
        self,
        model: Model,
        residuals: tuple[sp.Expr, ...],
        points: Floats,
        known: Mapping[sp.Symbol, Any],
        factor: Floats,
    ) -> None:
        self.model, self.factor = model, factor
        self.shape, self.weights = (len(points), len(residuals)), count_weights(model.sizes)
        self.learned = tuple(parameter.symbol for parameter in model.problem.learned)
        self.program = program = _Program(residuals, model.problem.variables, self.learned)
        self.inputs = model.inputs(points, program.channels)
        coefficients = evaluate(program.coefficients.values(), known)
        self.known = {**known, **dict(zip(program.coefficients, coefficients, strict=True))}
        self._bases: dict[tuple[sp.Symbol, int, int, bytes], Basis] = {}

    def forward(self, theta: Floats, rows: slice, with_slopes: bool = True) -> Pass:
        raise NotImplementedError

    def residuals(self, theta: Floats) -> Floats:
        def run(rows: slice) -> Floats:
            return self._evaluated(theta, rows, self.forward(theta, rows, False).jets, False)[0]

        return np.concatenate(self._map(run, 0, self.shape[0]))

    def pullback(self, theta: Floats, cotangent: Floats | None) -> tuple[Floats, Floats]:
        def run(rows: slice) -> tuple[Floats, Floats]:
            network = self.forward(theta, rows)
            residuals, slopes, calls = self._evaluated(theta, rows, network.jets)
            v = residuals if cotangent is None else cotangent[rows]
            in_jets, in_learned, in_calls = self._parts(np.einsum("ne,nev->nv", v, slopes))
            pulled = network.pullback(in_jets.copy())
            pulled[self.weights : self.model.spline_start] += in_learned.sum(axis=0)
            for (entries, basis), in_call in zip(calls, in_calls.T, strict=False):
                pulled[entries] += basis.pulled(in_call)
            return residuals, pulled

        residuals, pulled = zip(*self._map(run, 0, self.shape[0]), strict=True)
        return np.concatenate(residuals), np.sum(pulled, axis=0)

    def jacobian(self, theta: Floats, start: int, out: Floats) -> None:
        def run(rows: slice) -> None:
            network, block = self.forward(theta, rows), out[rows.start - start : rows.stop - start]
            network.jacobian(self.slopes(theta, rows, network, block[..., self.weights :]), block)

        self._map(run, start, start + len(out))

    def slopes(self, theta: Floats, rows: slice, network: Pass, rest: Floats) -> Floats:
        """Return the slopes (n, m, jets), and write J's columns after the weights' to `rest`."""
        _, slopes, calls = self._evaluated(theta, rows, network.jets)
        in_jets, in_learned, in_calls = self._parts(slopes)
        rest[..., : len(self.learned)], rest[..., len(self.learned) :] = in_learned, 0
        for (entries, basis), in_call in zip(calls, in_calls.T, strict=False):
            columns = slice(entries.start - self.weights, entries.stop - self.weights)
            for equation in np.flatnonzero(in_call.any(axis=1)):
                rest[:, equation, columns] += basis.rows(in_call[equation])
        return in_jets

    def _map(self, run: Callable[[slice], Any], start: int, stop: int) -> list[Any]:
        blocks = [slice(at, min(at + self.block, stop)) for at in range(start, stop, self.block)]
        return shared(np.errstate(all="ignore")(run), blocks)

    def _parts(self, slopes: Floats) -> list[Floats]:
        """Split slopes into those in the jets, in the learned parameters, and in the calls."""
        return np.split(slopes, np.cumsum([len(self.program.jets), len(self.learned)]), axis=-1)

    def _evaluated(
        self, theta: Floats, rows: slice, jets: Floats, with_slopes: bool = True
    ) -> tuple[Floats, Floats, list[tuple[slice, Basis]]]:
        """Return residuals (n, m), slopes (n, m, variables), and each call's entries and basis."""
        program, splines, calls = self.program, self.model.splines(theta), []
        values = {symbol: v[rows] if np.ndim(v) else v for symbol, v in self.known.items()}
        values |= zip(program.jets, jets.T, strict=True)
        values |= zip(self.learned, theta[self.weights :], strict=False)
        for symbol, call, arguments in program.calls[: None if with_slopes else program.count]:
            spline = splines[call.label]
            key = symbol, rows.start, rows.stop, theta[spline.frame].tobytes()
            if key not in self._bases or arguments.free_symbols & program.moving:
                self._bases[key] = spline.basis(evaluate(arguments, values), call.orders)
            values[symbol] = spline.at(self._bases[key])
            calls.append((spline.entries, self._bases[key]))
        m, factor = self.shape[1], self.factor[rows]
        table = np.column_stack(evaluate(program.expressions[: None if with_slopes else m], values))
        slopes = table[:, m:].reshape(len(table), m, -1)
        return factor * table[:, :m], factor[..., None] * slopes, calls
