"""The walls that leave one corner, and the exponents of the solutions r^lambda f(angle) there.

A plane is a complex vector p: the point x of space has the place p . x within it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from rpinn.base.arrays import Floats
from rpinn.network.singular.local import Site
from rpinn.network.singular.walls import FREE, Walls

_SHIFT = 0.8731  # no likely exponent
_ON_AN_ARM = 4.0  # a condition's one row weighs as much as an equation's many
_FIT = 1e-5  # how well an exponent's function must meet the equations


class Arm(NamedTuple):
    """A wall that leaves the corner: a unit vector along it, its normal and its term."""

    direction: Floats
    normal: Floats
    term: int


@dataclass(frozen=True, eq=False)
class Wedge:
    """A corner at `tip`, or a straight edge through it with two `ends`, and the `plane` across.

    The arms go anticlockwise. Sector k lies between arm k and the next; `materials` has the
    material of each sector that lies within the domain.
    """

    walls: Walls
    tip: Floats
    ends: Floats
    plane: Any
    arms: list[Arm]
    materials: dict[int, int]

    @classmethod
    def at(cls, walls: Walls, ridge: int, ends: Floats) -> "Wedge":
        ridges, corners, _ = walls.ridges
        tip = corners[ridge, 0] + 0.382 * (corners[ridge, -1] - corners[ridge, 0])
        plane = [1, 1j] @ (np.linalg.svd(np.diff(ends, axis=0))[2][1:] if len(ends) else np.eye(2))
        arms, step = dict[float, Arm](), np.inf
        for facet, side in np.argwhere(ridges == ridge):
            toward, term = walls.corners[facet, -1 - side] - tip, int(walls.terms[facet])
            normal = walls.on_wall(term, (tip + 1e-6 * toward)[None], walls.normals[facet])[1][0]
            tangent = (plane.conj() * 1j * np.exp(1j * np.angle(plane @ normal))).real
            direction = tangent * np.sign(tangent @ toward)
            arms.setdefault(np.angle(plane @ direction).round(5), Arm(direction, normal, term))
            step = min(step, 1e-3 * abs(plane @ toward))
        wedge = cls(walls, tip, ends, plane, [arms[angle] for angle in sorted(arms)], {})
        for k in range(len(arms)):
            material = int(walls.material_at(tip + step * wedge.rays(k, [0.5]))[0])
            if material >= 0 and wedge.angles(k, plane)[1] > 1e-3:
                wedge.materials[k] = material
        return wedge

    def angles(self, sector: int, plane: Any) -> tuple[float, float]:
        """Return the angle at which a sector begins and its opening, as seen in this plane."""
        first, second = (
            plane @ self.arms[k % len(self.arms)].direction for k in (sector, sector + 1)
        )
        return float(np.angle(first)), float((np.angle(second) - np.angle(first)) % (2 * np.pi))

    def rays(self, sector: int, shares: list[float]) -> Floats:
        """Return unit vectors (n, d) at these shares of the sector's opening."""
        first, opening = self.angles(sector, self.plane)
        return np.outer(np.exp(1j * (first + opening * np.array(shares))), self.plane.conj()).real

    def conditions(self) -> list[tuple[int, Arm, list[int]]]:
        """Return each arm that has a condition, with its number and the sectors beside it."""
        conditions = []
        for k, arm in enumerate(self.arms):
            sectors = [s for s in (k, (k - 1) % len(self.arms)) if s in self.materials]
            conditions += [(k, arm, sectors)] if arm.term != FREE and sectors else []
        return conditions

    def slopes(self, term: int, material: int, normal: Floats | None = None) -> Floats:
        """Return a term's slopes (residuals, jets) at the tip."""
        normals = None if normal is None else normal[None]
        return self.walls.linear.at(term, self.tip[None], normals, material)[1][0]

    def isotropic(self, material: int) -> Any:
        """Return the plane in which the equations' second derivatives are nearest a Laplacian.

        The result is None unless they are elliptic there.
        """
        linear, slopes, d = self.walls.linear, self.slopes(0, material), len(self.tip)
        if not np.isfinite(slopes).all():
            return None
        if max(linear.orders()) > 2:
            return self.plane
        axes = np.array([self.plane.real, self.plane.imag])
        matrices = axes @ linear.tensor(0, slopes, 2)[..., :d, :d] @ axes.T
        definite = matrices[np.linalg.det(matrices) > 0]
        traces = np.trace(definite, axis1=1, axis2=2)[:, None, None]
        values, vectors = np.linalg.eigh(np.sum(definite / traces, axis=0))
        if not values[0] > 0:
            return None
        return [1, 1j] @ (vectors * (values[1] / values) ** 0.5 @ vectors.T @ axes)

    def sites(self) -> list[Site]:
        """Return the sectors and the arms, which stretch along an edge and in time too."""
        dimension, sectors = self.walls.linear.problem.domain.dimension, list(self.materials)
        space = np.eye(len(self.tip), dimension)
        others = np.linalg.svd([self.plane.real, self.plane.imag] @ space)[2][2:]
        sites = [
            Site(0, np.vstack([self.rays(sector, [0.3, 0.7]) @ space, others]), (number,))
            for number, sector in enumerate(sectors)
        ]
        for _, (direction, normal, term), beside in self.conditions():
            rays = np.vstack([direction @ space, others])
            sites.append(Site(term, rays, tuple(map(sectors.index, beside)), normal))
        return sites

    def exponents(self, plane: Any, low: float, high: float) -> list[complex]:
        """Return the lambda for which r^lambda f(angle) meets the problem's highest derivatives.

        With f a Chebyshev series in each sector, that is A(lambda) f = 0, where A is a polynomial
        with more rows than columns. Its projection at one lambda has those eigenvalues, among
        others. Only those with a real part in (low, high) are given, and one of a conjugate pair.
        """
        degree = self.walls.linear.problem.order
        nodes = np.arange(degree + 1.0)
        if not np.isfinite(samples := self._pencil(plane, _SHIFT + nodes)).all():
            return []
        powers = np.tensordot(np.linalg.inv(np.vander(nodes, increasing=True)), samples, 1)
        powers /= np.maximum(np.linalg.norm(powers, axis=(0, 1)), 1e-300)
        top, _, rank, _ = np.linalg.lstsq(powers[0], -np.hstack([*powers[1:]]), 1e-11)
        if rank < (size := powers.shape[2]):
            return []  # too few conditions: any exponent would do
        companion = np.vstack([top, np.eye((degree - 1) * size, degree * size)])
        (inverses, vectors), exponents = np.linalg.eig(companion), list[complex]()
        for inverse, f in zip(inverses, vectors[:size].T, strict=True):
            value = complex(_SHIFT + 1 / inverse) if abs(inverse) > 0.2 else np.inf
            if low < value.real < high and value.imag >= 0:
                misfit = np.linalg.norm(np.tensordot((value - _SHIFT) ** nodes, powers, 1) @ f)
                is_new = all(abs(value - other) > 1e-3 for other in exponents)
                if is_new and misfit < _FIT * np.linalg.norm(f):
                    exponents.append(value if value.imag > 1e-3 else complex(value.real))
        return exponents

    def _pencil(self, plane: Any, values: Floats) -> Floats:
        """Return A(lambda) at these values: (values, rows, columns).

        d/dx (r^s f) = r^(s-1) (s cos f - sin f'), and d/dy (r^s f) = r^(s-1) (s sin f + cos f').
        An unknown with one derivative less than the others, such as a pressure, has s = lambda - 1.
        """
        linear, d = self.walls.linear, len(self.tip)
        lags = max(linear.orders()) - np.array(linear.orders())
        counts = {k: 10 + int(3 * self.angles(k, plane)[1]) for k in self.materials}
        *firsts, size = np.cumsum([0, *counts.values()]) * len(lags)
        starts = dict(zip(counts, firsts, strict=True))

        def rows(term: int, sector: int, normal: Floats | None = None) -> tuple[Floats, Floats]:
            """Return a term's (values, residuals, nodes, columns), and its slopes' norms."""
            (first, opening), count = self.angles(sector, plane), counts[sector]
            nodes = chebyshev.chebpts2(count + 4)
            series = chebyshev.chebvander(nodes, count + 3)
            turn = series[:, :-1] @ chebyshev.chebder(np.linalg.inv(series)) * 2 / opening
            frame = np.outer(plane, np.exp(-1j * (first + (nodes + 1) / 2 * opening)))[..., None]
            jets = linear.jets(term).values()
            slopes = self.slopes(term, self.materials[sector], normal)
            heights = [(lags[j] + len(axes) + 1) * all(a < d for a in axes) for j, axes in jets]
            heights = heights * (np.abs(slopes) > 0)
            slopes = slopes * (heights == heights.max(axis=1, keepdims=True)) * (heights > 0)
            slopes /= self.walls.extent.min() ** np.array([len(jet.axes) for jet in jets])
            matrix = np.zeros((len(values), len(slopes), len(nodes), size))
            for (unknown, axes), column in zip(jets, slopes.T, strict=True):
                f, s = series[None, :, :count], values[:, None, None] - lags[unknown]
                for k, axis in enumerate(axes if column.any() else ()):
                    f = (s - k) * frame[axis].real * f + frame[axis].imag * (turn @ f)
                block = matrix[..., starts[sector] + unknown * count :][..., :count]
                block += column[:, None, None] * f[:, None]
            return matrix, np.linalg.norm(slopes, axis=1)

        blocks: list[Any] = [rows(0, sector) for sector in self.materials]
        for k, arm, beside in self.conditions():
            sides = [(*rows(arm.term, sector, arm.normal), sector == k) for sector in beside]
            jump = sum(a[:, :, :1] if begins else -a[:, :, -1:] for a, _, begins in sides)
            blocks.append((jump, sum(norms for _, norms, _ in sides) / _ON_AN_ARM))
        scaled = [a / np.maximum(norms, 1e-300)[:, None, None] for a, norms in blocks]
        return np.hstack([a.reshape(len(values), -1, size) for a in scaled])
