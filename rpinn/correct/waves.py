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
    """(n, waves): the sum of factors (n,) times those derivatives of sin(w . x + phase)."""
    angles, total = points @ frequencies.T + phases, np.zeros((len(points), len(phases)))
    for parity, wave in enumerate((np.sin, np.cos)):
        if own := [axes for axes in factors if len(axes) % 2 == parity]:
            powers = [(-1) ** (len(a) // 2) * frequencies[:, list(a)].prod(axis=1) for a in own]
            total += np.column_stack([factors[a] for a in own]) @ np.array(powers) * wave(angles)
    return total


@dataclass(frozen=True, eq=False)
class Waves:
    """frequencies (waves, coordinates), phases (waves,), values (materials, waves, unknowns).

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

    @property
    def arrays(self) -> dict[str, Floats]:
        return {name: array for name, array in vars(self).items() if array is not None}

    def derivatives(
        self, points: Floats, wanted: Sequence[Axes], material: Indices | None = None
    ) -> dict[Axes, Floats]:
        """Each (n, unknowns). material: that of each point."""
        found = np.empty((len(wanted), len(points), self.values.shape[-1]))
        material = self._material_of(points) if material is None else material
        for start in range(0, len(points), _BLOCK):
            rows = slice(start, start + _BLOCK)
            ones = np.ones(len(points[rows]))
            for own, axes in zip(found, wanted, strict=True):
                waves = combined(self.frequencies, self.phases, points[rows], {axes: ones})
                own[rows] = (waves @ self.values)[material[rows], np.arange(len(ones))]
        return dict(zip(wanted, found, strict=True))

    def _material_of(self, points: Floats) -> Indices:
        if self.corners is None or self.material is None:
            return np.zeros(len(points), np.int64)
        vertices = np.concatenate(self.corners)
        mesh = Mesh(vertices, np.arange(len(vertices)).reshape(len(self.corners), -1))
        return self.material[holding(mesh, points[:, : mesh.dimension])]
