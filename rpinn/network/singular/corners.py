"""The singular functions of a problem's corners and straight edges."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import TypeAlias

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.network.features import Corner, Direct
from rpinn.network.linearisation import in_time
from rpinn.network.singular.local import mismatch
from rpinn.network.singular.walls import Walls
from rpinn.network.singular.wedge import Wedge
from rpinn.network.taylor import coordinates

MOST_INPUTS = 24  # for one material; the strongest singularities get them
_MOST_WEDGES = 100  # that are examined: the widest
_BENDS = 2.0, 4.0, 8.0, 16.0
_WHOLE = 0.02  # an exponent this near a whole number gives a smooth function
_WEAKEST = {2: 1.0, 3: 0.3}  # exponents count up to this above half the order, by dimension

_Powers: TypeAlias = list[tuple[float, float, int, int]]  # as `Corner.powers` has them


def corners(walls: Walls) -> list[list[Corner]]:
    """Return the corners of each material, with their strongest singular functions."""
    domain, d, modes = walls.linear.problem.domain, len(walls.extent), []
    tips = list(walls.tips()) if d > 1 and len(walls.terms) else []
    wedges = [Wedge.at(walls, *tip) for tip in tips[:: 1 + len(tips) // (10 * _MOST_WEDGES)]]
    places = np.array([wedge.tip for wedge in wedges])
    periodic = [axis for axis in domain.periodic if axis < d]
    wedges = [w for w in wedges if w.materials and np.allclose(w.plane[periodic], 0)]
    wedges.sort(key=lambda w: -round(sum(w.angles(k, w.plane)[1] for k in w.materials), 6))
    for wedge in wedges[:_MOST_WEDGES]:
        apart = np.abs((places - wedge.tip) @ wedge.plane)
        widest = np.linalg.norm(np.abs(wedge.plane) * walls.extent)
        reach = apart[apart > 1e-6 * widest].min(initial=widest) / 2
        modes += [(wedge, reach, powers) for powers in _modes(wedge, reach)]
    modes.sort(key=lambda mode: round(mode[2][0][0], 3))
    frame, strongest = cache(_frame), []
    for m in range(domain.material_count):
        chosen: dict[Wedge, Corner] = {}
        for wedge, reach, powers in modes:
            if corner := chosen.get(wedge) or frame(wedge, m, reach):
                more = chosen | {wedge: replace(corner, powers=[*corner.powers, *powers])}
                if sum(each.width for each in more.values()) > MOST_INPUTS:
                    break
                chosen = more
        strongest.append(list(chosen.values()))
    orders = walls.linear.orders()
    pressures = [j for j, order in enumerate(orders) if order == max(orders) - 1]
    for corner in [c for c in strongest[0] if c.exponent < 2 and domain.material_count == 1]:
        # A pressure goes as the slope of the other unknowns' functions of z alone.
        slopes = [(a - 1, b, 0, n * (a > 0)) for a, b, m, n in corner.powers if not m]
        place = vars(replace(corner, powers=slopes))
        strongest[0] += [Direct(**place, unknown=j) for j in pressures]
    return strongest


def _modes(wedge: Wedge, reach: float) -> Iterator[_Powers]:
    """Yield r^lambda for each exponent that is no whole number, and r^n log r if data disagree."""
    linear, materials, d = wedge.walls.linear, list(wedge.materials.values()), len(wedge.tip)
    if (plane := wedge.isotropic(materials[0])) is None:
        return
    order = max(orders := linear.orders())
    # Plates, elasticity and flow have conj(z) z^(lambda - 1) besides z^lambda.
    is_mixed = any(len(set(jet.axes) & set(range(d))) > 1 for jet in linear.jets(0).values())
    kinds = 1 + (order > 2 or order - 1 in orders or (is_mixed and len(orders) > 1))
    highest = order / 2 + _WEAKEST[d]
    for value in wedge.exponents(plane, order / 2 - 1, highest):
        if abs(value - round(value.real)) > _WHOLE:
            pair = [value, value.conjugate()][: 1 + bool(value.imag)]
            yield [(v.real - m, v.imag, m, 0) for v in pair for m in range(kinds)]
    lengths = np.append(np.full(d, reach), linear.problem.domain.extent[d:])
    point = in_time(linear.problem, wedge.tip[None])[0]
    n = mismatch(wedge.walls, point, lengths, wedge.sites(), materials)
    if n is not None and n <= highest:
        yield [(float(n), 0.0, 0, 1), (n - 1.0, 0.0, 1, min(n, 1))][:kinds]


def _frame(wedge: Wedge, material: int, reach: float) -> Corner | None:
    """Return a corner with no powers yet, whose cut lies outside the material, if one can."""
    sectors = [k for k, m in wedge.materials.items() if m == material]
    if not sectors or (plane := wedge.isotropic(material)) is None:
        return None
    end = sum(wedge.angles(sectors[0], plane))
    gap = min((wedge.angles(k, plane)[0] - end + 1e-9) % (2 * np.pi) for k in sectors)
    if gap < 1e-3:
        return None
    slope = -plane * np.exp(-1j * (end + gap / 2))  # w is negative along the middle of the gap
    cells = wedge.walls.linear.problem.domain.pieces[material].corners
    pole = 2 / _clearance((wedge.tip - cells) @ slope)
    corner = Corner(wedge.tip.tolist(), slope.real.tolist(), slope.imag.tolist(), pole, reach, ())
    if not (placed := _with_ends(wedge, material, corner) if len(wedge.ends) else corner):
        return None
    w = placed.w(coordinates(cells.reshape(-1, len(slope)))).value
    scale = float(np.abs(w / (1 + placed.pole * w)).max())
    along, across = (slope / scale).real.tolist(), (slope / scale).imag.tolist()
    pole, reach, bend = placed.pole * scale, reach / scale, placed.bend / scale
    return replace(placed, along=along, across=across, pole=pole, reach=reach, bend=bend)


def _clearance(cells: Floats) -> float:
    """Return how far the positive real axis runs before it meets simplices of complex corners."""
    a, b = (cells[:, ends].ravel() for ends in np.triu_indices(cells.shape[1], 1))
    size = np.abs(cells).max()
    a, b = a + 1e-12j * size, b + 1e-12j * size  # so that the axis passes through no vertex
    a, b = (ends[a.imag * b.imag < 0] for ends in np.array([a, b]))
    hits = a.real + (b.real - a.real) * a.imag / (a.imag - b.imag)
    return float(hits[hits > 1e-5 * size].min(initial=np.inf))


def _with_ends(wedge: Wedge, material: int, corner: Corner) -> Corner | None:
    """Give an edge a lens for its cut, if the edge's line meets the material beyond an end.

    The lens has the least bend that keeps it out of the material. The result is None if none does.
    """
    walls, (start, end) = wedge.walls, wedge.ends
    size, length = np.linalg.norm(walls.extent), np.linalg.norm(end - start)
    inward = -np.linalg.pinv([corner.along, corner.across])[:, 0]
    steps = np.outer(np.geomspace(1e-3, 1, 200), (end - start) * size / length)
    line = np.concatenate([start - steps, end + steps]) + 1e-4 * size * inward
    if not (stops := (walls.material_at(line) == material).reshape(2, -1).any(axis=1)).any():
        return corner
    # Where the edge leaves the material, its end is put well beyond.
    start, end = ends = np.where(stops[:, None], wedge.ends, 2 * wedge.ends - wedge.ends[::-1])
    shares, depths = np.random.default_rng(0).random((2, 4000, 1))
    for bend in _BENDS:
        bent = replace(corner, ends=ends.tolist(), bend=bend, pole=0.0)
        depth = (0.01 + depths) * np.linalg.norm(end - start) / bend
        x = coordinates(points := start + shares * (end - start) + depth * inward)
        cut = points[bent.w(x).value.real < np.abs(corner.w(x).value) / 4]
        if not (walls.material_at(cut) == material).any():
            return bent
    return None
