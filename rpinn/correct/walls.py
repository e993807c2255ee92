"""Conditions on boundaries and interfaces, by Nitsche's method.

Integration by parts leaves t v on a wall, with t = n . flux. In place of t stands

    t - M C^-1 (B_flux, sigma B_value),

where B are the conditions' residuals and M is the slope of t in the normal derivatives. A row of C
is a condition's slopes in the normal derivatives or, if it has none, in the values. So a condition
on a flux takes the place of the normal derivative, and one on values is a penalty, whatever their
form: nonlinear, oblique, or coupling the unknowns. An interface is a wall with the unknowns of
both its sides, and the same formula gives it the harmonic weights that a high contrast needs.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import sympy as sp

from rpinn.base import work
from rpinn.base.arrays import Floats
from rpinn.correct.failure import NotUnique, Unavailable
from rpinn.correct.forms import Block, Form, Integrands, Rates, averaged
from rpinn.correct.system import System
from rpinn.correct.terms import Terms, Test, slope_of
from rpinn.problem.language.variables import real

_STABLE = 6.0  # times the constant of the trace inequality; a cell with three walls needs 3
_RIGID = 1e6  # a penalty that needs no balance with other terms
_JOINED = 1e2  # that of Hermite's elements on an interface, where its rounding acts as a spring
_SLIGHT = 1e-3  # a penalty that only fixes the constant of a pressure
TANGENT = [real(f"along[{axis}]") for axis in range(2)]
"""At the end of a facet in the plane, the tangent that leaves the facet."""


@lru_cache(256)
def wall_terms(
    system: System, conditions: tuple[sp.Expr, ...], sides: int, uses_network: bool
) -> Terms:
    """Return the rows of the conditions B and the fluxes t, with the slopes that weigh them.

    On an interface, each of the conditions is an expression that does not jump. The extras are:
    "lift", the slope of a flux's component in a normal derivative; "flow", that of the equation;
    and for Hermite's elements "slope", that of the equation in any derivative.
    """
    calculus, rows, extras = system.calculus, dict[Any, sp.Expr](), dict[Any, sp.Expr]()
    for r, condition in enumerate(map(system.with_scalars, conditions)):
        rows["condition", r] = condition - calculus.far(condition) if sides > 1 else condition
    for side, (i, equation) in product(range(sides), enumerate(system.equations)):
        on_side = calculus.far if side else lambda expression: expression
        normal = [(-1) ** side * calculus.variables.normal(axis) for axis in range(system.d)]
        if (flux := sp.Add(*map(sp.Mul, normal, equation.flux))) != 0:
            rows["flux", side, i] = on_side(flux)
            if uses_network:
                rows["held", side, i] = on_side(calculus.held(flux))
        if system.smoothness:
            for symbol, slot in calculus.slots(equation.whole).items():
                extras["slope", side, i, slot] = on_side(slope_of(equation.whole, symbol))
        else:
            for j, slope in system.normal_slopes(equation.whole, normal).items():
                extras["flow", side, i, j] = on_side(slope)
            for axis, component in enumerate(equation.flux):
                for j, slope in system.normal_slopes(component, normal).items():
                    extras["lift", side, i, j, axis] = on_side(slope)
    return Terms(calculus, rows, extras)


@lru_cache(64)
def rim_terms(terms: Terms) -> Terms | None:
    """Add what a condition's second derivatives along a wall leave, by parts, at facets' ends."""
    calculus, rims = terms.calculus, dict[Any, sp.Expr]()
    for ((name, number, *_), slot), slope in terms.slopes.items():
        if name == "condition" and len(slot.axes) == 2:
            for a, b in (slot.axes, slot.axes[::-1]):
                part = slope / 2 * TANGENT[a] * calculus.symbol(slot._replace(axes=(b,)))
                rims["rim", number] = rims.get(("rim", number), 0) - part
    return Terms(calculus, {**terms.rows, **rims}, terms.extras) if rims else None


@dataclass(eq=False, kw_only=True)
class Wall(Form):
    """A form on a wall, whose integrands are weighed anew with the Jacobian, once in a time step.

    normals (n, q or 1, d): out of the first patch. heights: those of the cells over the wall.
    tested: how many of the sides have test functions here. is_frozen: its integrands are given.
    """

    normals: Floats
    heights: Floats
    tested: int = 2
    is_frozen: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        degree, d = self.basis.spaces[0].element.degree, self.subject.system.d
        self.penalty = _STABLE * degree * (degree + d - 1) / self.heights
        self.is_rim = any(key[0] == "rim" for key in self.terms.rows)
        self._count = sum(key[0] == "condition" for key in self.terms.rows)
        # The sides and unknowns, in the order of the rows and columns of M; and their sizes.
        self._pairs = list(product(range(len(self.patches)), range(self.subject.system.unknowns)))
        self._sizes = np.tile(self.subject.model.scaling.size, len(self.patches))
        self._misfits: dict[tuple[int, int, int], Floats] = {}
        self._weighed_at: Floats | None = None

    def blocks(self, rates: Rates, is_averaged: bool) -> Iterator[Block]:
        slopes, system = self.slopes(rates), self.subject.system
        if not self.is_frozen and (self._weighed_at is not self.times or not system.span):
            means = {key: averaged(slope) for key, slope in slopes.items()}
            terms = self._penalties(means) if system.smoothness else self._nitsche(means)
            if self.is_rim:
                terms = [(("rim", key[1]), v, f) for key, v, f in terms if key[0] == "condition"]
            self.integrands = [
                term for term in terms if term[0] in self.terms.rows and term[1].side < self.tested
            ]
            self._weighed_at = self.times
        return self.blocks_of(slopes, self.integrands, is_averaged)

    def misfits(self, rates: Rates) -> dict[tuple[int, int], Floats]:
        """Return by (side, unknown) how far its values (T, n, q) miss the conditions: C^-1 B."""
        rows, misfits = self.rows(rates) if self._misfits else {}, dict[tuple[int, int], Floats]()
        for (side, j, r), factor in self._misfits.items():
            misfits[side, j] = misfits.get((side, j), 0) + factor * rows["condition", r]
        return misfits

    def _nitsche(self, slopes: Mapping[Any, Floats]) -> Integrands:
        """Return the integrands of the module's formula, and the terms that make it symmetric."""
        system, pairs = self.subject.system, self._pairs
        lift, flow, by_slope, by_value = self._matrices(slopes)
        is_singular, flow = not np.isfinite(flow).all(), np.nan_to_num(flow, posinf=0, neginf=0)
        signs = np.array([(-1) ** side for side, _ in pairs])[:, None]
        stiffness = signs * np.einsum("nqa,nqaij->nqij", self.normals, lift)  # M
        is_flux = np.count_nonzero(by_slope, axis=-1) > 0
        leading = np.where(is_flux[..., None], by_slope, by_value)  # C
        inverse, natural, rigid = _completed(leading, is_flux, stiffness, self._sizes)
        # Where a coefficient is infinite, as on an axis, the natural condition is the regular one.
        if natural.any() and len(self.patches) == 1 and not (is_singular or system.is_regularised):
            raise NotUnique("part of the boundary has too few conditions")
        misfit = inverse * ~is_flux[..., None, :]
        weights = np.where(is_flux, 1, self.penalty[..., None] * np.where(rigid, _RIGID, 1))
        on_values = -stiffness @ inverse * weights[..., None, :]
        on_values += self._upwind(flow, stiffness) @ misfit
        misfit = misfit * ~rigid[..., None].any(axis=-2, keepdims=True)
        on_slopes = lift @ misfit[:, :, None]
        on_fluxes = np.eye(len(pairs)) - stiffness @ natural

        terms: Integrands = []
        self._misfits = {}
        for row, (side, i) in enumerate(pairs):
            test = Test(i, (), side)
            terms.append((("held", side, i), test, np.array(-1.0)))
            terms += [(("flux", *p), test, on_fluxes[..., row, k]) for k, p in enumerate(pairs)]
            for r in range(self._count):
                terms.append((("condition", r), test, on_values[..., row, r]))
                for a in range(system.d):
                    terms.append((("condition", r), Test(i, (a,), side), on_slopes[..., a, row, r]))
                if misfit[..., row, r].any():
                    self._misfits[side, i, r] = misfit[..., row, r]
        work.spend(3e-4 * len(pairs))
        return [term for term in terms if np.any(term[2])]

    def _matrices(self, slopes: Mapping[Any, Floats]) -> tuple[Floats, Floats, Floats, Floats]:
        """Return lift and flow, and the conditions' slopes in normal derivatives and in values."""
        system, m, size = self.subject.system, self.subject.system.unknowns, len(self._pairs)
        shape = np.broadcast_shapes(self.normals.shape[:2], *map(np.shape, slopes.values()))
        lift, flow = np.zeros((*shape, system.d, size, size)), np.zeros((*shape, size, size))
        by_slope, by_value = np.zeros((2, *shape, self._count, size))
        for key, slope in slopes.items():
            match key:
                case "lift", side, i, j, axis:
                    lift[..., axis, side * m + i, side * m + j] = slope
                case "flow", side, i, j:
                    flow[..., side * m + i, side * m + j] = slope
                case ("condition", r), (j, (), rate, side) if j < m:
                    by_value[..., r, side * m + j] += slope * system.rate_scale**rate
                case ("condition", r), (j, (axis,), rate, side):
                    outward = (-1) ** side * self.normals[..., axis]
                    by_slope[..., r, side * m + j] += slope * outward * system.rate_scale**rate
        return lift, flow, by_slope, by_value

    def _upwind(self, flow: Floats, stiffness: Floats) -> Floats:
        """Return the factors by which first derivatives take the values that the wall gives them.

        That is how an equation without diffusion meets its conditions, and how a given pressure
        enters. Where diffusion is weak, it also holds the values at an inflow.
        """
        system, sizes, identity = self.subject.system, self._sizes, np.eye(len(self._pairs))
        is_first_order = np.array([i not in system.diffusing for _, i in self._pairs])
        is_pressure = np.array([j in system.multipliers for _, j in self._pairs])
        is_inflow = (identity > 0) & (flow * stiffness > 0)
        # A pressure that is given beside all velocities must fix its constant, and no more.
        level = _SLIGHT * (np.abs(flow) @ sizes / sizes * is_pressure)[..., None] * identity
        return level - flow * (is_first_order[:, None] | is_pressure | is_inflow)

    def _penalties(self, slopes: Mapping[Any, Floats]) -> Integrands:
        """Return for Hermite's elements a large multiple of B'(v) B(u), so v meets B as u does.

        Galerkin's method is then stable wherever the problem is, whatever its order.
        """
        system, sizes = self.subject.system, self._sizes
        width = self.heights / self.basis.spaces[0].element.degree
        responses: dict[Any, Floats] = {}
        for key, slope in slopes.items():  # to a change by the unknowns' size within that width
            name, slot = (("equation", key[2]), key[3]) if key[0] == "slope" else key
            if slot.unknown < system.unknowns:
                change = sizes[slot.unknown] * abs(system.rate_scale) ** slot.rate
                response = np.abs(slope) * (change / width ** len(slot.axes))
                responses[name] = responses.get(name, 0) + response
        terms: Integrands = []
        for key, slot in self.terms.slopes:
            lowest_rate = min(other.rate for other in self.terms.slots_of[key])
            if slot.unknown < system.unknowns and slot.rate == lowest_rate:
                strength = (
                    (_RIGID if len(self.patches) == 1 else _JOINED)
                    * width
                    * responses["equation", slot.unknown]
                )
                slope = slopes[key, slot] * sizes[slot.unknown] * system.rate_scale**slot.rate
                factor = np.nan_to_num(strength * slope / responses[key] ** 2)
                terms.append((key, Test(slot.unknown, slot.axes, slot.side), factor))
        return terms


def _completed(
    leading: Floats, is_flux: Floats, stiffness: Floats, sizes: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the columns of C^-1 for the conditions and for t, and which conditions are rigid.

    A direction that no condition binds gets the natural condition t = 0. A rigid condition repeats
    another's direction, as a stream function's value does its slope's. It binds the direction that
    is left, such as the vorticity's.
    """
    for axis in (1, 0):  # they seldom change along a facet, or from one to the next
        firsts = [array[:, :1] if axis else array[:1] for array in (leading, is_flux, stiffness)]
        if all(map(np.all, map(np.equal, (leading, is_flux, stiffness), firsts))):
            leading, is_flux, stiffness = firsts
    count, identity = leading.shape[-2], np.eye(len(sizes))
    if not (np.isfinite(leading).all() and np.isfinite(stiffness).all()):
        leading, stiffness = (np.nan_to_num(a, posinf=0, neginf=0) for a in (leading, stiffness))
    work.spend(2e-4 + 8e-6 * np.prod(leading.shape[:2]) * len(sizes))
    scaled, lengths = _unit_rows(leading * sizes)
    rigid = np.zeros(is_flux.shape, bool)
    if count > len(sizes) and is_flux.any():
        raise Unavailable("a wall has more conditions than the equations can meet")
    if count > 1 and is_flux.any():
        _, values, vectors = np.linalg.svd(scaled, full_matrices=False)
        repeats = (values[..., -1:] < 1e-9) & scaled.any(axis=-1).all(axis=-1, keepdims=True)
        rigid = repeats & ~is_flux
        scaled = scaled + rigid[..., None] * vectors[..., -1:, :]
    inverse = np.linalg.pinv(scaled) if count else scaled.swapaxes(-1, -2)
    free = identity - inverse @ scaled
    stiffness, norms = _unit_rows(stiffness * sizes)
    free = np.where(np.abs(free) < 1e-9, 0, free)
    natural = np.zeros_like(free)
    if (rows := free @ stiffness).any():
        both = np.linalg.pinv(np.concatenate([scaled, rows], axis=-2), 1e-10)
        inverse, natural = both[..., :count], both[..., count:] @ free
    inverse = _cleaned(inverse) * sizes[:, None] / lengths.swapaxes(-1, -2)
    return inverse, _cleaned(natural) * sizes[:, None] / norms.swapaxes(-1, -2), rigid


def _unit_rows(matrices: Floats) -> tuple[Floats, Floats]:
    lengths = np.linalg.norm(matrices, axis=-1, keepdims=True)
    lengths[lengths == 0] = 1
    return matrices / lengths, lengths


def _cleaned(matrices: Floats) -> Floats:
    """Drop the entries that are only rounding, since each would cost an integral."""
    return np.where(np.abs(matrices) < 1e-14, 0, matrices)
