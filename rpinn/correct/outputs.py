"""The outputs that are numbers, from the elements' own quadrature where they allow it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from rpinn.base import work
from rpinn.base.arrays import Floats, Indices
from rpinn.correct.constraints import integrand_terms
from rpinn.correct.discrete import Discrete
from rpinn.correct.forms import Form
from rpinn.correct.patches import Patch
from rpinn.correct.polynomials import barycentric, nodes_of
from rpinn.correct.terms import slope_of
from rpinn.problem.definition import Problem
from rpinn.problem.field import Field
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.variables import with_branches
from rpinn.problem.outputs.quadrature import ROUGH, rule
from rpinn.problem.outputs.quantities import constant
from rpinn.problem.outputs.reductions import EXTREMES, Quantity, Reduced, reduced, reductions_in

_CANDIDATES, _ZOOMS = 8, 22  # cells in which an extreme is sought, and halvings of the search
_NEGLIGIBLE = 1e-2  # of an integrand's size: a smaller output has cancelled, and is judged by that


class Reading(NamedTuple):
    """A reduction's value; and for one at a point, its cell and reference coordinates there."""

    value: float
    cell: int | None = None
    reference: Floats | None = None


def numbers(problem: Problem) -> dict[str, sp.Expr]:
    """Return the outputs that are single numbers, by their labels."""
    constants = [quantity for quantity in problem.outputs.values() if not quantity.over]
    return {k: e for q in constants for k, e in zip(q.labels, q.components, strict=True)}


def reduction_value(field: Field, symbol: sp.Expr, share: float = 1.0) -> float:
    """Return a reduction's value by the domain's quadrature, with this share of its points."""
    reductions = [outer.reduction for outer in reductions_in(symbol)]
    repeats = 4 if any(r.span and r.body.has(Reduced) for r in reductions) else 1  # in space-time
    work.spend(0.03 * repeats * share * field.statement.domain.space_dimension**2)
    return float(constant(field, Quantity("", (symbol,), (), False, ("",)), share)[0])


def combined(field: Field, readings: Mapping[Reduced, float]) -> dict[str, float]:
    """Return the outputs, from the values of the reductions in them."""
    outputs, known = numbers(field.problem), _with_parameters(field, readings)
    return dict(zip(outputs, map(float, evaluate(outputs.values(), known)), strict=True))


def across_contours(field: Field, readings: Mapping[Reduced, float]) -> dict[str, float]:
    """Return each output's error from integrands that jump within cells, on a contour.

    No finer solve lowers it. It is as if random, so three other rules are tried. All may miss a
    small island, so it is at least what one point of the rule weighs.
    """
    problem, trials = field.problem, list[dict[Reduced, float]]()
    for symbol, value in readings.items():
        contours = (reduction := symbol.reduction).contours(problem.variables)
        inner = (s.reduction for s in reductions_in(reduction.body))  # as within one at an instant
        if contours or any(each.contours(problem.variables) for each in inner):
            trials += [{symbol: reduction_value(field, symbol, s)} for s in (1.3, 1.6, 2.0)]
        if contours and problem.domain.space_dimension > 1:
            a, b = (with_branches(reduction.body, dict.fromkeys(contours, k)) for k in (1, 2))
            jump = reduced(symbol.name, replace(reduction, body=sp.sqrt((a - b) ** 2 + 1e-300)))
            weights = rule(problem, reduction).weights
            least = reduction_value(field, jump, ROUGH) * weights.max() / weights.sum()
            trials.append({symbol: value + least})
    values, others = combined(field, readings), [combined(field, {**readings, **t}) for t in trials]
    return {k: max((abs(other[k] - v) for other in others), default=0) for k, v in values.items()}


def scales(field: Field, readings: Mapping[Reduced, float]) -> dict[str, float]:
    """Return what each output's error is compared with: its value, unless its parts cancel."""
    sizes = {
        symbol: abs(value)
        if symbol.reduction.kind in EXTREMES
        else reduction_value(field, _magnitude(field.problem, symbol), ROUGH)
        for symbol, value in readings.items()
    }
    known, values = _with_parameters(field, readings), combined(field, readings)
    for label, output in numbers(field.problem).items():
        slopes = evaluate([slope_of(output, symbol) for symbol in sizes], known)
        parts = np.nansum(np.abs(slopes) * list(sizes.values()))
        values[label] = max(abs(values[label]), _NEGLIGIBLE * parts) or 1.0
    return values


def _magnitude(problem: Problem, symbol: Reduced) -> sp.Expr:
    """Return the reduction of |body|. For a value at a point, it is the mean over space."""
    reduction, body, domain = symbol.reduction, symbol.reduction.body, problem.domain
    size = _magnitude(problem, body) if isinstance(body, Reduced) else sp.sqrt(body**2 + 1e-300)
    if reduction.kind != "value" or problem.variables.has_normal(body):
        return reduced(symbol.name, replace(reduction, body=size))
    space = domain.coordinates[:-1]
    instant = tuple(pair for pair in reduction.at if domain.has_time and pair[0] not in space)
    if len(instant) < len(reduction.at):
        size = reduced(symbol.name, replace(reduction, kind="mean", body=size, at=()))
    return reduced(symbol.name, replace(reduction, body=size, at=instant)) if instant else size


def _with_parameters(field: Field, readings: Mapping[Reduced, float]) -> dict[sp.Symbol, float]:
    parameters = field.parameters()
    return {p.symbol: parameters[p.name] for p in field.problem.parameters} | dict(readings)


@dataclass(frozen=True, eq=False)
class Gauge:
    """Reads the reductions of a steady state (size,), with its `tilts` as `Discrete` gives them.

    field: makes the state's field, for the reductions that the elements' quadrature cannot serve.
    """

    discrete: Discrete
    state: Floats
    field: Callable[[], Field]
    tilts: Floats

    def readings(self) -> dict[Reduced, Reading]:
        outputs = numbers(self.discrete.subject.problem).values()
        return {symbol: self._read(symbol) for symbol in reductions_in(*outputs)}

    def _read(self, symbol: Reduced) -> Reading:
        discrete, reduction, body = self.discrete, symbol.reduction, symbol.reduction.body
        is_time_space = discrete.system.d != discrete.subject.problem.domain.space_dimension
        if (
            body.has(Reduced)
            or is_time_space
            or reduction.contours(discrete.system.problem.variables)
        ):
            return Reading(reduction_value(self.field(), symbol))
        if reduction.kind in EXTREMES:
            if patches := discrete.patches_of(reduction):
                return self._extreme(body, patches, 1 if reduction.kind == "maximum" else -1)
            return Reading(reduction_value(self.field(), symbol))
        rules = discrete.quadrature(reduction)
        total = float(sum(np.sum(self._values(body, p, n) * p.weights) for p, n in rules))
        if reduction.kind != "value":
            return Reading(total)
        patch = rules[0][0]
        return Reading(total, int(patch.cells[0]), patch.reference[0, 0])

    def _values(self, body: sp.Expr, patch: Patch, normals: Floats | None) -> Floats:
        """Return an expression's values (n, q) on a patch."""
        terms = integrand_terms(self.discrete.system, body)
        form = Form(self.discrete.subject, self.discrete.basis, terms, [patch], normals=normals)
        form.set_times(np.zeros(1))
        for symbol, slot in terms.slots.items():
            if len(slot.axes) == 1:
                tilt = self.tilts[patch.cells, slot.axes[0], slot.unknown, None]
                form.offsets[symbol] = form.offsets.get(symbol, 0) + tilt
        shape = (1, len(patch.cells), len(patch.shares))
        return np.broadcast_to(form.rows([self.state[None]])["body"], shape)[0]

    def _extreme(self, body: sp.Expr, patches: list[Patch], sign: int) -> Reading:
        """Return the best of all nodes, refined by a pattern search within the best few cells."""
        d, is_wall = self.discrete.system.d, patches[0].faces is not None
        nodes, geometry = barycentric(nodes_of(d, self.discrete.degree)), self.discrete.geometry

        def best(cells: Indices, faces: Indices | None, weights: Floats) -> tuple[Floats, Floats]:
            """Return each cell's best value among these barycentric points, and its place."""
            if faces is not None:
                weights = weights * (np.arange(d + 1) != faces[:, None, None])
            weights = weights.clip(1e-300) / weights.clip(1e-300).sum(axis=-1, keepdims=True)
            choice = np.arange(len(cells)) if len(weights) > 1 or is_wall else None
            patch = Patch(geometry, cells, weights[..., 1:], np.ones(len(nodes)), choice, faces)
            heights = sign * self._values(body, patch, patch.normals if is_wall else None)
            heights = np.where(np.isnan(heights), -np.inf, heights)
            places = np.broadcast_to(weights, (*heights.shape, d + 1))
            return heights.max(axis=1), places[np.arange(len(cells)), heights.argmax(axis=1)]

        at_nodes = [best(patch.cells, patch.faces, nodes[None]) for patch in patches]
        heights, places = map(np.concatenate, zip(*at_nodes, strict=True))
        top = np.argsort(-heights, kind="stable")[:_CANDIDATES]
        cells = np.concatenate([patch.cells for patch in patches])[top]
        faces = np.concatenate([patch.faces for patch in patches])[top] if is_wall else None
        steps = np.vstack([np.zeros(d + 1), nodes[1:] - 1 / (d + 1)])
        places = places[top]
        for zoom in range(_ZOOMS):
            heights, places = best(cells, faces, places[:, None] + (-0.5) ** zoom * steps)
        winner = heights.argmax()
        return Reading(sign * float(heights[winner]), int(cells[winner]), places[winner, 1:])
