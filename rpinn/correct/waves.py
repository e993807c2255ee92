"""A sum of plane waves, as stored and evaluated: the error where no mesh will do."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.correct.cells import holding
from rpinn.mesh.simplex import Mesh
from rpinn.network.taylor import Axes

_BLOCK = 1024


def combined(
    frequencies: Floats, phases: Floats, points: Floats, factors: Mapping[Axes, Floats]
) -> Floats:
    """Return the sum (n, waves) of factors[a] D^a sin(w . x + phase), with factors (n,)."""
    angles, total = points @ frequencies.T + phases, np.zeros((len(points), len(phases)))
    for parity, wave in enumerate((np.sin, np.cos)):
        if alike := [axes for axes in factors if len(axes) % 2 == parity]:
            powers = [(-1) ** (len(a) // 2) * frequencies[:, list(a)].prod(axis=1) for a in alike]
            total += np.column_stack([factors[a] for a in alike]) @ np.array(powers) * wave(angles)
    return total


@dataclass(frozen=True, eq=False)
class Waves:
    """The sum of values sin(frequencies . x + phases), with other values in each material.

    frequencies (waves, coordinates), phases (waves,), values (materials, waves, unknowns).
    levels: the ends of the last coordinate, as in a `Piecewise`.
    corners (cells, d + 1, d), material (cells,): a mesh that tells several materials apart.
    """

    frequencies: Floats
    phases: Floats
    values: Floats
    levels: Floats
    corners: Floats | None = None
    material: Indices | None = None

    @property
    def unknowns(self) -> int:
        return self.values.shape[-1]

    def derivatives(
        self, points: Floats, wanted: Sequence[Axes], material: Indices | None = None
    ) -> dict[Axes, Floats]:
        """Return the wanted derivatives, each (n, unknowns), in each point's material."""
        jets = np.empty((len(wanted), len(points), self.unknowns))
        material = self._material_of(points) if material is None else material
        for start in range(0, len(points), _BLOCK):
            rows = slice(start, start + _BLOCK)
            ones = np.ones(len(points[rows]))
            for jet, axes in zip(jets, wanted, strict=True):
                waves = combined(self.frequencies, self.phases, points[rows], {axes: ones})
                jet[rows] = (waves @ self.values)[material[rows], np.arange(len(ones))]
        return dict(zip(wanted, jets, strict=True))

    def _material_of(self, points: Floats) -> Indices:
        if self.corners is None or self.material is None:
            return np.zeros(len(points), np.int64)
        vertices = np.concatenate(self.corners)
        mesh = Mesh(vertices, np.arange(len(vertices)).reshape(len(self.corners), -1))
        return self.material[holding(mesh, points[:, : mesh.dimension])]
