"""Which cells to refine, and how often, so that the error falls by a given factor."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from rpinn.base.arrays import Floats, Mask
from rpinn.correct.cells import sums_over_cells
from rpinn.correct.discrete import Discrete
from rpinn.correct.elements import lagrange_element
from rpinn.correct.polynomials import barycentric, quadrature
from rpinn.correct.tiling import SMALLEST, Tiling
from rpinn.mesh.simplex import edge_ends, edge_keys

_MOST_HALVINGS, _MOST_TOWARD = 2, 6  # of a cell's width at once; and of those at a singular vertex
# The share of its neighbourhood's energy that a singular vertex holds; and one that is a corner of
# the walls, and so is likely to be singular. Energy that is spread evenly gives about 0.4.
_CONCENTRATED, _AT_A_CORNER = 0.75, 0.5


@dataclass(frozen=True, eq=False)
class Indicator:
    """What the difference of two solves shows of each cell's error.

    local (cells,): its square in L2, as far as it arises in the cell.
    energy (cells, d + 1): its square in H1, by the corner to which it is nearest. At a singular
    point this part pollutes the whole domain, and with it every output.
    """

    tiling: Tiling
    degree: int
    local: Floats
    energy: Floats

    @classmethod
    def of(
        cls, on: Discrete, differences: Floats, pressures: Floats, layers: Floats, damping: Floats
    ) -> "Indicator":
        """Return the indicator of scaled differences (..., cells, k) at the nodes.

        pressures: their differences. A pressure acts as a gradient, so its values count as energy.
        layers (cells,): the squared errors that layers at the walls may hide.
        damping (cells,): weights on the energy, which fall to 0 where that is infinite.
        """
        tiling, degree, d = on.tiling, on.degree, on.system.d
        volumes = (tiling.flat.volumes / tiling.flat.volumes.sum())[:, None]
        masses, stiffnesses = _near_corners(d, degree)
        is_open = tiling.widths > SMALLEST

        def squares(values: Floats, matrices: Floats) -> Floats:
            rows = values.reshape(-1, *values.shape[-2:])
            sums = np.column_stack([((rows @ m) * rows).sum(axis=(0, 2)) for m in matrices])
            return sums.clip(0) * volumes * is_open[:, None]

        slopes, values = squares(differences, stiffnesses), squares(pressures, masses)
        local = (slopes / (2 * degree) ** 2 / d + values).sum(axis=1) + layers * is_open
        return cls(tiling, degree, local, slopes * damping[:, None] / volumes ** (2 / d) + values)

    @cached_property
    def is_singular(self) -> Mask:
        """The vertices at which the energy is densest, and whose cells hold most of it nearby."""
        cells, count = self.tiling.mesh.cells, len(self.tiling.mesh.vertices)
        near = np.bincount(cells.ravel(), self.energy.ravel(), count)
        patch = sums_over_cells(cells, self.energy.sum(axis=1), count)
        edges = edge_ends(np.unique(edge_keys(cells)))
        ends, others = edges.ravel(), edges[:, ::-1].ravel()
        volumes = sums_over_cells(cells, self.tiling.flat.volumes, count)
        density, next_door = (patch + near) / volumes, np.zeros(count)
        np.maximum.at(next_door, ends, density[others])
        around = near + np.bincount(ends, near[others], count)
        shares = np.full(count, _CONCENTRATED)
        shares[self.tiling.corners] = _AT_A_CORNER
        return (patch > shares * around) & (density >= next_door)

    def marks(self, smooth: float, rough: float) -> tuple[Floats, Floats]:
        """Return the bisections of each cell and toward each vertex, for `Tiling.refined`.

        They should multiply the local error by `smooth`, and the energy by `rough`.
        """
        d, energy = self.tiling.flat.dimension, self.energy.sum(axis=1)
        singular, cells = self.is_singular, self.tiling.mesh.cells
        ratios = self.local / threshold(self.local, smooth**2), energy / threshold(energy, rough)
        by_local, by_energy = np.log2(np.maximum(ratios, 1))
        gain = 2 * self.degree / d  # bits of a squared error that one bisection gains
        levels = np.maximum(by_local, by_energy * (self.degree / 2 if d == 3 else 1)) / gain
        levels = np.ceil(levels).clip(0, _MOST_HALVINGS * d if d < 3 else d)
        # At a singular vertex, halving the width gains one bit of the energy, and two of the rest.
        halvings = np.zeros(len(singular))
        np.maximum.at(halvings, cells, np.maximum(by_local / 2, by_energy)[:, None])
        toward = d * np.ceil(1.3 * halvings).clip(0, _MOST_TOWARD) * singular
        is_served = (toward[cells] > 0).any(axis=1)
        return np.where(is_served, np.minimum(levels, d), levels), toward


def threshold(squares: Floats, share: float) -> float:
    """Return the level t at which sum(min(squares, t)) is this share of sum(squares)."""
    rising = np.sort(squares)
    sums = np.cumsum(rising) + rising * np.arange(len(rising))[::-1]
    return float(np.interp(share * sums[-1], np.append(0, sums), np.append(0, rising))) + 1e-300


@cache
def _near_corners(d: int, degree: int) -> tuple[Floats, Floats]:
    """Return the mass and stiffness matrices of the part of the reference cell near each corner."""
    (points, weights), element = quadrature(d, degree + 1), lagrange_element(d, degree)
    nearness = barycentric(points) ** 3
    nearness *= weights[:, None] / nearness.sum(axis=1, keepdims=True)
    slopes = np.array([element.table(points, (axis,)) for axis in range(d)])
    edges = np.concatenate([slopes, *(slopes[:axis] - slopes[axis] for axis in range(d))])
    masses, stiffnesses = (
        np.einsum("qv,eqk,eql->vkl", nearness, tables, tables, optimize=True)
        for tables in (element.table(points)[None], edges)
    )
    return masses, stiffnesses * 2 / (d + 1)
