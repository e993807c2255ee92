"""Whether the equations and conditions allow a smooth solution near a point."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.mesh.warp import lattice
from rpinn.network.singular.walls import Walls

_RADII = 1e-4, 1e-3
_ROUNDING = 2e-14


class Site(NamedTuple):
    """A term holds within the cone that the `rays` (k, coordinates) span from the point.

    sides: the number of the polynomial that holds there, or the two whose difference counts.
    normal: that of the wall, if the cone lies in one.
    """

    term: int
    rays: Floats
    sides: tuple[int, ...]
    normal: Floats | None = None


@np.errstate(all="ignore")
def mismatch(
    walls: Walls,
    point: Floats,
    lengths: Floats,
    sites: Sequence[Site],
    materials: Sequence[int],
    diffuses: bool = False,
) -> int | None:
    """Return the least n for which no polynomial meets all the sites' residuals to order r^n.

    A polynomial for each of `materials` is fitted within two small shares r of the `lengths`, and
    n is the rate at which the misfit falls. If the solution `diffuses`, time shrinks as r^2.
    """
    powers, scaling = np.append(np.ones(len(point) - 1), 1 + diffuses), walls.linear.scaling
    floor = _ROUNDING * (1 + np.abs(scaling.offset / scaling.size).max())
    floor *= 1 + np.abs(point / lengths)[: len(point) - diffuses].max()
    misfits = (_misfit(walls, point, lengths * r**powers, sites, materials) for r in _RADII)
    if not ((near := next(misfits)) > floor and (far := next(misfits)) > floor):
        return None
    rate = round(np.log(far / near) / np.log(_RADII[1] / _RADII[0]))
    return max(rate, 0) if rate <= walls.linear.problem.order else None


def _misfit(
    walls: Walls, point: Floats, lengths: Floats, sites: Sequence[Site], materials: Sequence[int]
) -> float:
    """Return the RMS residual of the best polynomials, by Gauss-Newton with rows of length one."""
    linear, problem, rng = walls.linear, walls.linear.problem, np.random.default_rng(0)
    exponents = lattice(len(point), max(problem.order, 2) + 1)[:, :-1]
    shape, placed = (len(materials), len(problem.unknowns), len(exponents)), []
    for site in sites:
        offsets = rng.uniform(0.05, 1, (2 * len(exponents), len(site.rays))) @ site.rays
        points, normals = point + offsets * lengths, None
        if site.normal is not None:
            points, normals = walls.on_wall(site.term, points, site.normal)
        jets = linear.jets(site.term).values()
        basis: Floats = np.zeros((len(points), len(jets), *shape[1:]))
        for k, (unknown, axes) in enumerate(jets):
            basis[:, k, unknown] = _monomials(exponents, points - point, lengths, axes)
        placed.append((site, points, normals, basis.reshape(len(points), len(jets), -1)))
    coefficients = np.zeros((shape[0], shape[1] * shape[2]))
    is_linear = all(linear.is_linear(s.term, materials[side]) for s in sites for side in s.sides)
    for _ in range(1 if is_linear else 6):
        blocks = []
        for site, points, normals, basis in placed:
            total = np.zeros((len(points), len(problem.terms[site.term].residuals)))
            rows = np.zeros((*total.shape, *coefficients.shape))
            for sign, side in zip((1, -1), site.sides, strict=False):
                state = (basis @ coefficients[side]).T
                r, slopes = linear.at(site.term, points, normals, materials[side], state)
                total += sign * r
                rows[:, :, side] += sign * slopes @ basis
            blocks.append(np.column_stack([total.ravel(), rows.reshape(total.size, -1)]))
        system = np.concatenate(blocks)
        system /= np.linalg.norm(system[:, 1:], axis=1, keepdims=True)
        system = system[np.isfinite(system).all(axis=1)]
        step = np.linalg.lstsq(system[:, 1:], -system[:, 0], rcond=1e-11)[0]
        coefficients += step.reshape(coefficients.shape)
        if np.abs(step).max() < 1e-7:
            break
    return float(np.linalg.norm(system[:, 0] + system[:, 1:] @ step) / np.sqrt(len(system)))


def _monomials(powers: Floats, offsets: Floats, lengths: Floats, axes: tuple[int, ...]) -> Floats:
    """Return a derivative (n, monomials) of the monomials in offsets/lengths."""
    powers, factor = powers.copy(), np.ones(len(powers))
    for axis in axes:
        factor *= powers[:, axis] / lengths[axis]
        powers[:, axis] = np.maximum(powers[:, axis] - 1, 0)
    return factor * np.prod((offsets / lengths)[:, None] ** powers, axis=2)
