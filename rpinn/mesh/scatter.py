"""Weighted points in a shape and on its surfaces, by quasi-Monte Carlo: for where no mesh can be.

A ball fills 0.25% of a box of ten dimensions. So a level that closes around a centre is sampled by
rays from there, and what it encloses from a ball about it. Points are in scaled coordinates.
"""

from dataclasses import dataclass
from functools import cached_property
from math import gamma, pi
from typing import NamedTuple

import numpy as np

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.mesh.levels import NEAR, Levels, sign_change
from rpinn.mesh.simplex import unit_vectors
from rpinn.mesh.trees import Tree

# Powers of two, as Sobol's sequence wants.
_IN_VOLUME, _ON_LEVEL, _ON_FACE = 16, 15, 12
_STEPS = 12  # at which a line is searched for a curved level


class Sample(NamedTuple):
    """Points (n, d), the measure (n,) that each stands for, and unit normals (n, d) or zeros."""

    points: Floats
    weights: Floats
    normals: Floats

    def among(self, chosen: Mask) -> "Sample":
        return Sample(*(array[chosen] for array in self))

    @property
    def sides(self) -> tuple[Floats, Floats]:
        """The points just behind and just ahead of the surface."""
        return self.points - 10 * NEAR * self.normals, self.points + 10 * NEAR * self.normals


class _Ball(NamedTuple):
    centre: Floats
    radius: float

    def holds(self, points: Floats) -> Mask:
        return np.linalg.norm(points - self.centre, axis=1) <= self.radius * (1 + NEAR)


@dataclass(frozen=True, eq=False)
class Scatter:
    """Samples what passes the test `inside` of a box (d, 2), which has these periodic axes."""

    levels: Levels
    inside: Tree
    box: Floats
    periodic: tuple[int, ...]

    def holds(self, test: Tree, points: Floats) -> Mask:
        """Tell which points pass a test and lie in the box."""
        in_box = ((self.box[:, 0] <= points) & (points <= self.box[:, 1])).all(axis=1)
        return in_box & self.levels.hold([test], points)[:, 0]

    @cached_property
    def volume(self) -> Sample:
        """The inside. Each ball samples what the smaller ones leave, and the box the rest."""
        samples = []
        for number, ball in enumerate([*self._balls, None]):
            points, share = self._filling(ball, np.arange(len(self.box)), _IN_VOLUME)
            counts = self.holds(self.inside, points)
            for smaller in self._balls[:number]:
                counts &= ~smaller.holds(points)
            samples.append(Sample(points, np.full(len(points), share), 0 * points).among(counts))
        return _joined(samples)

    @cached_property
    def walls(self) -> tuple[Sample, Sample]:
        """The boundary with outward normals, but for periodic faces; and the levels inside."""
        axes = [axis for axis in range(len(self.box)) if axis not in self.periodic]
        samples = [self._face(axis, end) for axis in axes for end in (0, 1)]
        samples += [self._closed.get(j) or self._by_lines(j) for j in range(len(self.levels))]
        walls = _joined([self.volume.among(self.volume.weights < 0), *samples])
        behind, ahead = (self.holds(self.inside, side) for side in walls.sides)
        walls.normals[~behind] *= -1
        return walls.among(behind != ahead), walls.among(behind & ahead)

    def _face(self, axis: int, end: int) -> Sample:
        points, share = self._section(axis, _ON_FACE + 2 * bool(len(self.levels)))
        points[:, axis], normals = self.box[axis, end], np.zeros_like(points)
        normals[:, axis] = 2 * end - 1
        return Sample(points, np.full(len(points), share), normals)

    @cached_property
    def _centres(self) -> dict[int, Floats]:
        """For each curved level that has one, a point within it where its slope vanishes."""
        centres = {}
        for level in np.flatnonzero(self.levels.is_curved).tolist():
            for sign in (1, -1):
                if (centre := self._bottom(level, sign)) is not None:
                    centres[level] = centre
        return centres

    def _bottom(self, level: int, sign: int) -> Floats | None:
        """Find a negative minimum of sign*g. On a face of the box, it must be one beyond it too."""
        from scipy.optimize import minimize  # slow to import

        start, axes = self.box @ [0.51, 0.49], np.eye(len(self.box))
        across = start + np.outer([-0.1, 0, 0.1], self.levels.at(level, start)[1])
        size = np.ptp(self.levels.value(level, across)) or 1.0

        def height(point: Floats) -> float:
            return float(np.nan_to_num(sign * self.levels.value(level, point[None])[0] / size))

        best = minimize(
            height, start, jac="3-point", bounds=self.box, tol=1e-15, options={"maxiter": 200}
        )
        around = min(map(height, best.x + 1e-4 * np.concatenate([axes, -axes])))
        return best.x if best.fun < min(0, around + 1e-14) else None

    @cached_property
    def _closed(self) -> dict[int, Sample]:
        """The levels that have a centre, by rays from it: dS = r^(d - 1) d(angle)/|n.ray|."""
        samples, d = {}, len(self.box)
        for level, centre in self._centres.items():
            rays, share = self._directions(centre, np.arange(d), _sobol(d, _ON_LEVEL))
            with np.errstate(divide="ignore", invalid="ignore"):
                exits = (np.where(rays > 0, self.box[:, 1], self.box[:, 0]) - centre) / rays
            along = np.nanmin(np.abs(exits), axis=1, keepdims=True) * rays
            points, normals = self._crossings(level, centre + 0 * rays, along)
            slant = np.abs(np.vecdot(normals, unit_vectors(points - centre))).clip(1e-3)
            areas = share * np.linalg.norm(points - centre, axis=1) ** (d - 1) / slant
            samples[level] = Sample(points, areas, normals)
        return samples

    def _by_lines(self, level: int) -> Sample:
        """Sample the share n_i^2 of a level by lines along each axis i: dS = dA/|n_i|."""
        samples, is_curved, slopes = [], self.levels.is_curved[level], self.levels.trees[level][1:]
        axes = [axis for axis, slope in enumerate(slopes) if slope != 0]
        for axis in axes if is_curved else [int(np.abs(slopes * self.levels.scale).argmax())]:
            start, share = self._section(axis, _ON_LEVEL - 2 * is_curved)
            along = np.zeros_like(start)
            start[:, axis], along[:, axis] = self.box[axis, 0], np.ptp(self.box[axis])
            points, normals = self._crossings(level, start, along)
            facing = np.abs(normals[:, axis])
            samples.append(Sample(points, share * (facing if is_curved else 1 / facing), normals))
        return _joined(samples)

    def _crossings(self, level: int, start: Floats, along: Floats) -> tuple[Floats, Floats]:
        """Return the points at which segments cross a level, and its normals there."""
        shares = np.linspace(0, 1, 1 + _STEPS if self.levels.is_curved[level] else 2)
        signs = [self.levels.value(level, start + share * along) > 0 for share in shares]
        step, line = np.nonzero(np.diff(signs, axis=0))
        ends = (start[line] + shares[end, None] * along[line] for end in (step, step + 1))
        points = sign_change(lambda between: self.levels.value(level, between), *ends)
        return points, self.levels.at(level, points)[1]

    @cached_property
    def _balls(self) -> list[_Ball]:
        """Balls about the closed levels, the smallest first; but none larger than the box."""
        balls = []
        for level, centre in self._centres.items():
            radii = np.linalg.norm(self._closed[level].points - centre, axis=1)
            ball = _Ball(centre, radii.max(initial=0))
            if 0 < self._filling(ball, np.arange(len(centre)), 0)[1] < np.ptp(self.box, 1).prod():
                balls.append(ball)
        return sorted(balls, key=lambda ball: ball.radius)

    def _section(self, axis: int, power: int) -> tuple[Floats, float]:
        """Fill a section across an axis, from which lines along it reach all of the domain."""
        around = next((ball for ball in self._balls if ball.holds(self.volume.points).all()), None)
        return self._filling(around, np.delete(np.arange(len(self.box)), axis), power)

    def _filling(self, ball: _Ball | None, axes: Indices, power: int) -> tuple[Floats, float]:
        """Return 2^power points of a ball or the box along these axes, and the measure of each."""
        k, points = len(axes), np.zeros((2**power, len(self.box)))
        if ball is None:
            low, high = self.box[axes].T
            points[:, axes] = low + (high - low) * _sobol(k, power)
            return points, (high - low).prod() / 2**power
        unit = _sobol(k + 1, power)
        rays, share = self._directions(ball.centre, axes, unit[:, 1:])
        points[:, axes] = ball.centre[axes] + ball.radius * unit[:, :1] ** (1 / k) * rays
        return points, share * ball.radius**k / k

    def _directions(self, centre: Floats, axes: Indices, unit: Floats) -> tuple[Floats, float]:
        """Return unit vectors and the solid angle of each. From a face, they point into the box."""
        from scipy.special import ndtri

        rays, k = ndtri(unit.clip(1e-12, 1 - 1e-12)), len(axes)
        inward = (np.abs(self.box[axes] - centre[axes, None]) < 1e-6) @ [1.0, -1.0]
        sphere = 2 * pi ** (k / 2) / gamma(k / 2) / 2 ** np.count_nonzero(inward)
        return unit_vectors(np.where(inward, inward * np.abs(rays), rays)), sphere / len(unit)


def _joined(samples: list[Sample]) -> Sample:
    return Sample(*map(np.concatenate, zip(*samples, strict=True)))


def _sobol(dimension: int, power: int) -> Floats:
    """Return Sobol's points shuffled, since every k-th of them fills only a part of the cube."""
    from scipy.stats import qmc  # slow to import

    rng = np.random.default_rng(0)
    return rng.permutation(qmc.Sobol(max(dimension, 1), rng=rng).random_base2(power))[:, :dimension]
