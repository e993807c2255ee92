"""The conditions B(network - e) = 0 in space, as terms of the weak form.

Integration by parts leaves n A grad e v on the boundary. To it is added alpha B(network - e) v.
For a condition on a flux, alpha is such that the normal derivative of e cancels. For a condition
on values, alpha is a penalty. So any condition serves: nonlinear, oblique or coupling unknowns.
An interface is a boundary of both its sides at once, with twice the unknowns. The error may jump
there, as the network does.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rpinn.assess.error.elements import joined
from rpinn.assess.error.failure import NotUnique, OutOfReach
from rpinn.assess.error.forms import Entry, Form, Mixing
from rpinn.assess.error.linearise import Linearisation
from rpinn.assess.error.sides import Side, sides
from rpinn.assess.error.terms import Slot, Values, beyond, evaluated, jump
from rpinn.base.arrays import Floats, Mask

__all__ = ["Side", "side_form", "sides"]

_PENALTY = 1e8
# A penalty that ties several dofs together costs its own digits, and slows a Krylov method. Between
# cells that do not match, it would also lock them.
_JOINING_PENALTY = {1: 1e5, 2: 1e4, 3: 200.0}
# Where the flow leaves faster than diffusion can answer, e has a layer too thin for the mesh.
# A small penalty lets it jump there, where a large one would spread wiggles upstream.
_OUTFLOW_PENALTY, _OUTFLOW_PECLET = 40.0, 10.0
# A pressure that is given beside all velocities must fix its constant, and no more.
_SPARE_PENALTY = 1e-4
_SHORT_STEP = 1e-2  # of the span of time


def side_form(system: Linearisation, side: Side, times: Floats, penalised: bool = True) -> Form:
    """If not `penalised`, the conditions on values are left out."""
    side = _with_continuity(system, side)
    jets, components = system.equations.term.jets | side.term.jets, len(side.halves[0].patch.shapes)
    values = [
        system.values(jets, side.places, times, side.normals, half.patch.material)
        for half in side.halves
    ]
    entries = [
        Entry(i, k * components, Slot(j, 0, k * components + 1 + b), normal[..., a] * entry)
        for k, (own, normal) in enumerate(zip(values, _normals(side), strict=True))
        for (i, a, j, b), entry in evaluated(system.equations.diffusion, own).items()
    ]
    mixing: Mixing = {}
    if side.term.residuals and system.calculus.smooth:
        mixing = _constraining(system, side, values)
    elif side.term.residuals:
        alpha = _alpha(system, side, values)
        if not penalised:
            alpha[
                ..., ~side.is_flux & ~np.isin(range(alpha.shape[-1]), _pressure_rows(system, side))
            ] = 0
        for row, residual in np.argwhere(alpha.any(axis=(0, 1, 2))).tolist():
            k, i = divmod(row, system.unknowns)
            mixing[i, k * components, residual] = alpha[..., row, residual]
    if len(values) == 1:
        return Form.of(side.halves[0].patch, side.term, values[0], mixing, entries)
    both = values[0] | {beyond(symbol): value for symbol, value in values[1].items()}
    patch = joined(*(half.patch for half in side.halves))
    return Form.of(patch, jump(side.term, components), both, mixing, entries)


def _normals(side: Side) -> list[Floats]:
    """Those that leave each half: (n, q, 1, d)."""
    return [sign * side.normals[:, :, None] for sign in (1, -1)[: len(side.halves)]]


def _pressure_rows(system: Linearisation, side: Side) -> list[int]:
    """The conditions on a multiplier alone."""
    others = {r for r, slot in side.term.slopes if slot.unknown not in system.equations.multipliers}
    return [row for row in range(len(side.term.residuals)) if row not in others]


def _with_continuity(system: Linearisation, side: Side) -> Side:
    """Where a pressure is given in place of the normal velocity, continuity gives that's slope."""
    given, residuals = len(_pressure_rows(system, side)), side.term.residuals
    if not (given and side.normals.any()) or len(residuals) - given >= len(system.diffusing):
        return side
    continuity = [system.equations.term.residuals[j] for j in system.equations.multipliers]
    return replace(side, term=system.linearised([*residuals, *continuity]))


def _alpha(system: Linearisation, side: Side, values: Sequence[Values]) -> Floats:
    """(n A n) C^-1, times penalty/width for conditions on values: (..., equations, conditions).

    A row of C is a condition's slopes in the normal derivatives, or else in the values.
    """
    is_flux, count = _flux_rows(system, side), system.unknowns
    blocks = []
    for sign, own, normals in zip((1, -1), values, _normals(side), strict=False):
        block = system.normal_slopes(side.term, own, normals)
        for (row, slot), slope in side.term.slopes_at(own).items():
            if not is_flux[row] and slot.unknown < count:
                block[..., row, slot.unknown] += (
                    slope / system.problem.domain.extent[-1] ** slot.rate
                )
        blocks.append(sign * block)
    inverse = _inverse(
        np.concatenate(blocks, axis=-1), np.tile(system.size[:count], len(values)), side
    )
    if not side.normals.any():
        return _pinning(system, side, values[0]) @ inverse
    parts = []
    for k, (own, normals) in enumerate(zip(values, _normals(side), strict=True)):
        diffusion, rows = system.normal_diffusion(own, normals), slice(k * count, (k + 1) * count)
        penalty = _penalty(system, side, own, normals, diffusion)
        parts.append(np.where(is_flux, *(a @ inverse[..., rows, :] for a in (diffusion, penalty))))
    return np.concatenate(parts, axis=-2)


def _inverse(leading: Floats, size: Floats, side: Side) -> Floats:
    """The pseudo-inverse, with unknowns and conditions scaled to size one."""
    for axis in (2, 1):  # it seldom changes in time, or along a facet
        first = leading.take([0], axis)
        leading = first if (leading == first).all() else leading
    lengths = np.linalg.norm(leading * size, axis=-1, keepdims=True)
    if not lengths.any(axis=(0, 1, 2, 4)).all():
        raise OutOfReach(
            f"a condition on {side.name} fixes neither a value nor a normal derivative"
        )
    lengths[lengths == 0] = 1
    scaled = leading * size / lengths
    if side.is_flux.any() and 1 < scaled.shape[-2] <= scaled.shape[-1]:
        # A stream function has both its value and its slope given, and the vorticity neither. The
        # value's penalty then takes the place of the vorticity's equation.
        _, values, vectors = np.linalg.svd(scaled)
        scaled += ~side.is_flux[:, None] * (values[..., -1:, None] < 1e-9) * vectors[..., -1:, :]
    return size[:, None] * np.linalg.pinv(scaled) / lengths.swapaxes(-1, -2)


def _penalty(
    system: Linearisation, side: Side, values: Values, normals: Floats, diffusion: Floats
) -> Floats:
    """(..., equations, unknowns): what a misfit of each unknown's value adds to each equation."""
    widths = np.min([half.widths for half in side.halves], axis=0)[:, None, None, None, None]
    flow = system.normal_slopes(system.equations.term, values, normals)
    flow, multipliers = np.nan_to_num(flow, posinf=0, neginf=0), list(system.equations.multipliers)
    own_flow, own_diffusion = (np.einsum("...ii->...i", a)[..., None] for a in (flow, diffusion))
    leaves = own_flow * own_diffusion * widths > _OUTFLOW_PECLET * own_diffusion**2
    joining = _JOINING_PENALTY[system.d if side.is_matched else 3]
    strength = _PENALTY if len(side.halves) == 1 else joining
    is_soft = leaves & (len(side.halves) == 1) & (not multipliers)
    penalty = np.where(is_soft, _OUTFLOW_PENALTY, strength) * diffusion / widths
    first_order = sorted(set(range(system.unknowns)) - {*system.diffusing, *multipliers})
    penalty[..., first_order, :] = -strength * flow[..., first_order, :]
    # This integrates a pressure's gradient by parts, and puts its given value on the boundary.
    penalty[..., multipliers] = -flow[..., multipliers]
    for j in multipliers:
        penalty[..., j, j] = _SPARE_PENALTY * np.abs(flow[..., j, :]) @ _relative(system, j)
    return penalty


def _pinning(system: Linearisation, side: Side, values: Values) -> Floats:
    """The same at a single point."""
    width, axes = side.halves[0].widths[0], np.eye(system.d)
    stiffness = np.sum([system.normal_diffusion(values, axis) for axis in axes], axis=0)
    flow = np.abs([system.normal_slopes(system.equations.term, values, a) for a in axes]).sum(0)
    for j in system.equations.multipliers:
        stiffness[..., j, j] = width * flow[..., j, :] @ _relative(system, j)
    return _PENALTY * width ** (system.d - 2) * stiffness


def _relative(system: Linearisation, unknown: int) -> Floats:
    return system.size[: system.unknowns] / system.size[unknown]


def _flux_rows(system: Linearisation, side: Side) -> Mask:
    """Which conditions have a derivative in space; after checking that their number fits."""
    is_flux = side.is_flux
    needed, most = len(system.diffusing), system.unknowns + len(_pressure_rows(system, side))
    if side.normals.any() and len(is_flux) < needed:
        raise NotUnique(f"there are fewer conditions on {side.name} than second-order equations")
    if is_flux.sum() > needed or (is_flux.any() and len(is_flux) > len(side.halves) * most):
        raise OutOfReach(f"there are more conditions on {side.name} than the equations can meet")
    return is_flux


def _constraining(system: Linearisation, side: Side, values: Sequence[Values]) -> Mixing:
    """For smooth elements: penalty B'(v) B(network - e), so that v meets the conditions as e does.

    Galerkin's method is then stable wherever the problem is, whatever its order.
    """
    width = side.halves[0].widths[:, None, None]
    step = _SHORT_STEP * system.problem.domain.extent[-1]

    def response(slopes: dict[tuple[int, Slot], Floats], row: int) -> Floats:
        """The size of a residual, for an error of the unknowns' size that varies within a cell."""
        return np.sum(
            [
                np.abs(slope) * system.size[slot.unknown] / width**slot.component / step**slot.rate
                for (own, slot), slope in slopes.items()
                if own == row
            ],
            axis=0,
        )

    conditions = [side.term.slopes_at(own) for own in values]
    equations = [system.equations.term.slopes_at(own) for own in values]
    mixing: Mixing = {}
    for k, slopes in enumerate(conditions):
        for (row, (j, rate, component)), slope in slopes.items():
            if j >= system.unknowns or any(r == row and s.rate < rate for r, s in slopes):
                continue
            size = sum(response(own, row) for own in conditions)
            strength = _JOINING_PENALTY[1] * width * sum(response(own, j) for own in equations)
            test = k * len(side.halves[0].patch.shapes) + component
            mixing[j, test, row] = (
                (-1) ** k * strength * slope * system.size[j] / step**rate / size**2
            )
    return mixing
