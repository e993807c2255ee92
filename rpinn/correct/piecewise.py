"""A piecewise polynomial in space and time, as it is stored and evaluated. It needs only arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.correct.cells import Cells, inverted
from rpinn.correct.polynomials import lagrange
from rpinn.mesh.simplex import Mesh
from rpinn.network.taylor import Axes

_BLOCK = 4096  # points at once, to stay in cache


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Lagrange elements on a mesh of space, times polynomials on steps of time.

    nodes (k, d): of the reference cell; dofs (cells, k): their numbers in each cell.
    levels (steps + 1,): the steps' ends; stages (s,): the nodes within a step, in [0, 1].
    values: (steps, s, dofs, unknowns). A steady field has one step with one stage.
    material (cells,): that of each cell, if there are several. The field may jump between them.
    tilted (m,): the cells on a wall with given values. Their gradients are raised by
    tilts (steps, s, m, d, unknowns), so that the wall's flux is the one that balances the source.
    bent, shifts: the curved cells, as `Cells` has them.
    shapes (dofs, unknowns, r): if there are any, `values` (steps, s, r) are the amounts of each.
    """

    vertices: Floats
    cells: Indices
    degree: Indices
    nodes: Floats
    dofs: Indices
    levels: Floats
    stages: Floats
    values: Floats
    material: Indices | None = None
    tilted: Indices | None = None
    tilts: Floats | None = None
    bent: Indices | None = None
    shifts: Floats | None = None
    shapes: Floats | None = None

    @property
    def unknowns(self) -> int:
        return self.values.shape[-1] if self.shapes is None else self.shapes.shape[1]

    @cached_property
    def geometry(self) -> Cells:
        return Cells(Mesh(self.vertices, self.cells), int(self.degree), self.bent, self.shifts)

    def derivatives(
        self, points: Floats, wanted: Sequence[Axes], material: Indices | None = None
    ) -> dict[Axes, Floats]:
        """Return the wanted derivatives, each (n, unknowns), in each point's material."""
        places = points[:, : self.vertices.shape[1]]
        cells, reference = self.geometry.locate(places, self.material, material)
        return self.within(cells, reference, points[:, -1], wanted)

    def within(
        self, cells: Indices, reference: Floats, times: Floats, wanted: Sequence[Axes]
    ) -> dict[Axes, Floats]:
        """Return the wanted derivatives at the reference coordinates (n, d) of these cells."""
        jets = np.empty((len(wanted), len(cells), self.unknowns))
        size = _BLOCK if self.shapes is None else _BLOCK // 8
        for start in range(0, len(cells), size):
            rows = slice(start, start + size)
            jets[:, rows] = self._block(cells[rows], reference[rows], times[rows], wanted)
        return dict(zip(wanted, jets, strict=True))

    def _block(
        self, cells: Indices, reference: Floats, times: Floats, wanted: Sequence[Axes]
    ) -> list[Floats]:
        """Return each derivative as a sum over the nodes in space, and then over the stages."""
        d, degree, jets = reference.shape[1], int(self.degree), []
        direction = np.sign(self.levels[-1] - self.levels[0])
        steps = np.searchsorted(direction * self.levels[1:-1], direction * times)
        near = self._near(steps, cells)
        lengths = np.diff(self.levels)[steps, None]
        phases = (times - self.levels[steps])[:, None] / lengths
        if any(axis < d for axes in wanted for axis in axes):
            inverses = inverted(self.geometry.jacobians(cells, reference[:, None]))

        @cache
        def summed(along: Axes) -> Floats:
            return np.einsum("pnsk,pn->psk", near, lagrange(self.nodes, degree, reference, along))

        for axes in wanted:
            if along := tuple(axis for axis in axes if axis < d):
                chain = self.geometry.chain(cells, reference[:, None], inverses, along)
                terms = [factor[..., None] * summed(a) for a, factor in chain.items()]
                staged = np.sum(terms, axis=0) + self._tilt(cells, steps, along)
            else:
                staged = summed(())
            rate = (0,) * axes.count(d)
            in_time = lagrange(self.stages[:, None], len(self.stages) - 1, phases, rate)
            jets.append(np.einsum("psk,ps->pk", staged, in_time / lengths ** len(rate)))
        return jets

    def _near(self, steps: Indices, cells: Indices) -> Floats:
        """Return the values (n, k, s, unknowns) at the nodes of these cells and steps."""
        if self.shapes is None:
            return self.values[steps[:, None], :, self.dofs[cells]]
        pairs, which = np.unique(steps * len(self.cells) + cells, return_inverse=True)
        steps, cells = np.divmod(pairs, len(self.cells))
        rows = len(self.nodes) * self.unknowns
        shapes = self.shapes[self.dofs[cells]].reshape(len(pairs), rows, self.shapes.shape[2])
        near = shapes @ self.values[steps].swapaxes(1, 2)
        return near.reshape(len(pairs), len(self.nodes), self.unknowns, -1).swapaxes(2, 3)[which]

    def _tilt(self, cells: Indices, steps: Indices, axes: Axes) -> Floats | float:
        if self.tilted is None or self.tilts is None or len(axes) > 1:
            return 0.0
        rank = np.searchsorted(self.tilted, cells).clip(max=len(self.tilted) - 1)
        return self.tilts[steps, :, rank, axes[0]] * (self.tilted[rank] == cells)[:, None, None]


def of_time(levels: Floats, stages: Floats, values: Floats) -> Piecewise:
    """Return functions of time alone, from their values (steps, stages, functions)."""
    point, zero = np.empty((1, 0)), np.zeros((1, 1), np.int32)
    return Piecewise(point, zero, np.array(0), point, zero, levels, stages, values[:, :, None])
