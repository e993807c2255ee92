"""Conditions on boundaries and interfaces, by Nitsche's method.

Integration by parts leaves t v on a wall, with t = n . flux. In place of t stands

    t - M C^-1 (B_flux, sigma B_value),

where B are the conditions' residuals and M is the slope of t in the normal derivatives. A row of C
is a condition's slopes in the normal derivatives or, if it has none, in the values. So a condition
on a flux takes the place of the normal derivative, and one on values is a penalty, whatever their
form: nonlinear, oblique, or coupling the unknowns. An interface is a wall with the unknowns of
both its sides, and the same formula gives it the harmonic weights that a high contrast needs.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import sympy as sp

from rpinn.base import work
from rpinn.base.arrays import Floats
from rpinn.correct.failure import NotUnique, Unavailable
from rpinn.correct.forms import Basis, Block, Form, Mixing, Rates, Test, averaged
from rpinn.correct.patches import Patch
from rpinn.correct.subject import Subject
from rpinn.correct.system import System
from rpinn.correct.terms import Terms, slope_of
from rpinn.problem.language.variables import real

_STABLE = 6.0  # times the constant of the trace inequality; a cell with three walls needs 3
_RIGID = 1e6  # a penalty that needs no balance with other terms
_SLIGHT = 1e-3
ALONG = [real(f"along[{axis}]") for axis in range(2)]
"""At the end of a facet in the plane, the tangent that leaves the facet."""


@lru_cache(256)
def wall_terms(
    system: System, conditions: tuple[sp.Expr, ...], sides: int, uses_network: bool
) -> Terms:
    """On an interface, each of the conditions is an expression that does not jump."""
    calculus, rows, extras = system.calculus, dict[Any, sp.Expr](), dict[Any, sp.Expr]()
    for r, condition in enumerate(map(system.with_scalars, conditions)):
        rows["condition", r] = condition - calculus.far(condition) if sides > 1 else condition
    for side, (i, equation) in product(range(sides), enumerate(system.equations)):
        normal = [(-1) ** side * calculus.variables.normal(axis) for axis in range(system.d)]
        flux = sp.Add(*map(sp.Mul, normal, equation.flux))
        own: dict[Any, sp.Expr] = {
            ("flux", side, i): flux,
            ("held", side, i): calculus.held(flux) * int(uses_network),
        }
        rows |= {key: calculus.far(e) if side else e for key, e in own.items() if e != 0}
        if system.smoothness:
            slots = calculus.slots(equation.whole).items()
            own = {("slope", side, i, slot): slope_of(equation.whole, s) for s, slot in slots}
        else:
            own = {("flow", side, i, j): e for j, e in system.along(equation.whole, normal).items()}
            for axis, part in enumerate(equation.flux):
                own |= {
                    ("lift", side, i, j, axis): e for j, e in system.along(part, normal).items()
                }
        extras |= {key: calculus.far(e) if side else e for key, e in own.items()}
    return Terms(calculus, rows, extras)


@lru_cache(64)
def rim_terms(terms: Terms) -> Terms | None:
    """What second derivatives along a wall leave at the ends of its facets, by parts."""
    calculus, rims = terms.calculus, dict[Any, sp.Expr]()
    for key in (key for key in terms.rows if key[0] == "condition"):
        for slot, slope in terms.slopes[key].items():
            for a, b in (slot.axes, slot.axes[::-1]) if len(slot.axes) == 2 else ():
                part = slope / 2 * ALONG[a] * calculus.symbol(slot._replace(axes=(b,)))
                rims["rim", key[1]] = rims.get(("rim", key[1]), 0) - part
    return Terms(calculus, {**terms.rows, **rims}, terms.extras) if rims else None


class Wall(Form):
    """The factors of its mixing are renewed with the slopes, and are constant in between.

    normals (n, q or 1, d): out of the first patch. heights: of the cells over the wall.
    tested: the sides that have test functions here.
    """

    def __init__(
        self,
        subject: Subject,
        basis: Basis,
        terms: Terms,
        patches: Sequence[Patch],
        normals: Floats,
        heights: Floats,
        tested: int = 2,
        known: Mapping[sp.Symbol, Floats] | None = None,
    ) -> None:
        super().__init__(subject, basis, terms, patches, [], normals, known)
        degree, d = basis.spaces[0].element.degree, subject.system.d
        self.normals, self.heights, self._tested = normals, heights, tested
        self.penalty = _STABLE * degree * (degree + d - 1) / heights
        self._count = sum(key[0] == "condition" for key in terms.rows)
        self._misfits: dict[tuple[int, int, int], Floats] = {}
        self._renewed: Floats | None = None
        self.is_plain = all(key[0] != "rim" for key in terms.rows)

    def blocks(self, rates: Rates, is_averaged: bool) -> Iterator[Block]:
        slopes = self.slopes(rates)
        if self._renewed is not self.times or not self.subject.system.span:  # once in a step
            self._renew({key: averaged(slope) for key, slope in slopes.items()})
        return self.mixed_blocks(slopes, self.mixing, is_averaged)

    def _renew(self, means: Mapping[Any, Floats]) -> None:
        is_smooth = self.subject.system.smoothness
        mixing = self._penalties(means) if is_smooth else self._nitsche(means)
        if not self.is_plain:
            rims = [(("rim", key[1]), test, f) for key, test, f in mixing if key[0] == "condition"]
            mixing = [entry for entry in rims if entry[0] in self.terms.rows]
        self.mixing = [entry for entry in mixing if entry[1].side < self._tested]
        self._renewed = self.times

    def misfits(self, rates: Rates) -> dict[tuple[int, int], Floats]:
        """By (side, unknown): how far its values (T, n, q) are from meeting the conditions."""
        rows, found = self.rows(rates) if self._misfits else {}, dict[tuple[int, int], Floats]()
        for (side, j, r), factor in self._misfits.items():
            found[side, j] = found.get((side, j), 0) + factor * rows["condition", r]
        return found

    def _nitsche(self, slopes: Mapping[Any, Floats]) -> Mixing:
        system, m, count = self.subject.system, self.subject.system.unknowns, self._count
        pairs = list(product(range(len(self.patches)), range(m)))
        shape = np.broadcast_shapes(self.normals.shape[:2], *map(np.shape, slopes.values()))
        lift = np.zeros((*shape, system.d, len(pairs), len(pairs)))
        flow, by_slope, by_value = (
            np.zeros((*shape, n, len(pairs))) for n in (len(pairs), count, count)
        )
        for key, slope in slopes.items():
            if key[0] in ("lift", "flow"):
                matrix = flow if key[0] == "flow" else lift[..., key[4], :, :]
                matrix[..., key[1] * m + key[2], key[1] * m + key[3]] = slope
            elif key[0][0] == "condition" and (slot := key[1]).unknown < m and len(slot.axes) < 2:
                turn = (-1) ** slot.side * self.normals[..., slot.axes[0]] if slot.axes else 1
                matrix = by_slope if slot.axes else by_value
                matrix[..., key[0][1], slot.side * m + slot.unknown] += (
                    slope * turn * system.pace**slot.rate
                )
        is_singular, flow = not np.isfinite(flow).all(), np.nan_to_num(flow, posinf=0, neginf=0)
        signs = np.array([(-1) ** side for side, _ in pairs])[:, None]
        stiffness = signs * np.einsum("nqa,nqaij->nqij", self.normals, lift)
        is_flux = np.count_nonzero(by_slope, axis=-1) > 0
        leading = np.where(is_flux[..., None], by_slope, by_value)
        sizes = np.tile(self.subject.model.scaling.size, len(self.patches))
        inverse, natural, rigid = _completed(leading, is_flux, stiffness, sizes)
        # Where a coefficient is infinite, as on an axis, the natural condition is the regular one.
        if natural.any() and len(self.patches) == 1 and not (is_singular or system.is_regularised):
            raise NotUnique("part of the boundary has too few conditions")
        misfit = inverse * ~is_flux[..., None, :]
        weights = np.where(is_flux, 1, self.penalty[..., None] * np.where(rigid, _RIGID, 1))
        on_values = -stiffness @ inverse * weights[..., None, :]
        on_values += self._upwind(flow, stiffness, pairs) @ misfit
        misfit = misfit * ~rigid[..., None].any(axis=-2, keepdims=True)
        on_slopes = lift @ misfit[:, :, None]
        on_fluxes = np.eye(len(pairs)) - stiffness @ natural

        mixing: Mixing = []
        self._misfits = {}
        for row, (side, i) in enumerate(pairs):
            test = Test(i, (), side)
            found: Mixing = [(("held", side, i), test, np.array(-1.0))]
            found += [(("flux", *p), test, on_fluxes[..., row, k]) for k, p in enumerate(pairs)]
            for r in range(count):
                found.append((("condition", r), test, on_values[..., row, r]))
                for axis in range(system.d):
                    factor = on_slopes[..., axis, row, r]
                    found.append((("condition", r), Test(i, (axis,), side), factor))
                if (own := misfit[..., row, r]).any():
                    self._misfits[side, i, r] = own
            mixing += [entry for entry in found if entry[0] in self.terms.rows and np.any(entry[2])]
        work.spend(3e-4 * len(pairs))
        return mixing

    def _upwind(self, flow: Floats, stiffness: Floats, pairs: list[tuple[int, int]]) -> Floats:
        """The factors by which first derivatives take the values that the wall gives them.

        That is how an equation without diffusion meets its conditions, and how a given pressure
        enters. Where diffusion is weak, it also holds the values at an inflow.
        """
        system = self.subject.system
        is_first_order = np.array([i not in system.diffusing for _, i in pairs])
        is_pressure = np.array([j in system.multipliers for _, j in pairs])
        is_inflow = np.eye(len(pairs), dtype=bool) & (flow * stiffness > 0)
        sizes = np.tile(self.subject.model.scaling.size, len(self.patches))
        # A pressure that is given beside all velocities must fix its constant, and no more.
        level = (
            _SLIGHT * (np.abs(flow) @ sizes / sizes * is_pressure)[..., None] * np.eye(len(pairs))
        )
        return level - flow * (is_first_order[:, None] | is_pressure | is_inflow)

    def _penalties(self, slopes: Mapping[Any, Floats]) -> Mixing:
        """For Hermite's elements: a large multiple of B'(v) B(u), so that v meets B as u does.

        Galerkin's method is then stable wherever the problem is, whatever its order.
        """
        system, sizes = self.subject.system, self.subject.model.scaling.size
        width = self.heights / self.basis.spaces[0].element.degree
        responses: dict[Any, Floats] = {}
        for key, slope in slopes.items():  # to a change by the unknowns' size within that width
            name, slot = (("equation", key[2]), key[3]) if key[0] == "slope" else key
            if slot.unknown < system.unknowns:
                scale = (
                    sizes[slot.unknown] * abs(system.pace) ** slot.rate / width ** len(slot.axes)
                )
                responses[name] = responses.get(name, 0) + np.abs(slope) * scale
        mixing: Mixing = []
        for key, own in self.terms.slopes.items():
            for slot in own:
                if slot.unknown < system.unknowns and slot.rate == min(s.rate for s in own):
                    strength = _RIGID * width * responses["equation", slot.unknown]
                    slope = slopes[key, slot] * sizes[slot.unknown] * system.pace**slot.rate
                    factor = np.nan_to_num(strength * slope / responses[key] ** 2)
                    mixing.append((key, Test(slot.unknown, slot.axes, slot.side), factor))
        return mixing


def _completed(
    leading: Floats, is_flux: Floats, stiffness: Floats, sizes: Floats
) -> tuple[Floats, Floats, Floats]:
    """C^-1, where a direction that no condition binds gets the natural one, t = 0.

    Returns its columns for the conditions and for t, and which conditions are rigid: those that
    repeat another's direction, as a stream function's value does its slope's. They bind the
    direction that is left, such as the vorticity's.
    """
    for axis in (1, 0):  # they seldom change along a facet, or from one to the next
        firsts = [own[:, :1] if axis else own[:1] for own in (leading, is_flux, stiffness)]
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
    return (
        _cleaned(inverse) * sizes[:, None] / lengths.swapaxes(-1, -2),
        _cleaned(natural) * sizes[:, None] / norms.swapaxes(-1, -2),
        rigid,
    )


def _unit_rows(matrices: Floats) -> tuple[Floats, Floats]:
    lengths = np.linalg.norm(matrices, axis=-1, keepdims=True)
    lengths[lengths == 0] = 1
    return matrices / lengths, lengths


def _cleaned(matrices: Floats) -> Floats:
    """Without the entries that are rounding, which would each cost an integral."""
    return np.where(np.abs(matrices) < 1e-14, 0, matrices)
