"""The steps of a march, as they are stored: in parts, each of which has one mesh.

Once they are large, they are kept as combinations of a few shapes in space. That is a proper
orthogonal decomposition, whose basis grows whenever new steps lie outside its span.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from rpinn.base import work
from rpinn.base.arrays import Floats
from rpinn.base.threads import shared
from rpinn.correct import sizes
from rpinn.correct.cells import sums_over_cells
from rpinn.correct.corrected import Corrected, Spliced
from rpinn.correct.correction import Ending, Exhausted
from rpinn.correct.discrete import Discrete
from rpinn.correct.piecewise import Piecewise, of_time
from rpinn.correct.radau import radau_nodes
from rpinn.correct.subject import Subject

_BATCH = 1.6e7  # bytes of steps that are stored at once
_AMPLE = 3e7  # bytes that are kept as they are
_SHARE = 0.15  # of the tolerance: the RMS by which a batch may differ from its decomposition
_MOST_SHAPES = 300  # after which a new basis is begun, since a step's cost grows with them


@dataclass(eq=False)
class Archive:
    """The `parts` of the field so far, and those of the `scalars`.

    tolerance: that of the answer, which may be far above the march's.
    levels: the ends of the steps that wait to be stored. room: the bytes of the stored ones.
    loss: the largest RMS change that a decomposition has made, over the unknowns' scales.
    """

    subject: Subject
    tolerance: float
    levels: list[float]
    parts: list[Piecewise] = field(default_factory=list)
    scalars: list[Piecewise] = field(default_factory=list)
    room: int = 0
    loss: float = 0.0
    _steps: list[Floats] = field(default_factory=list)
    _open: "_Decomposition | None" = None

    def add(self, discrete: Discrete, values: Floats, end: float, scales: Floats) -> None:
        """Keep the values (1 + stages, size) of a step. May raise Exhausted."""
        self._steps.append(values)
        self.levels.append(end)
        if len(self._steps) * values.nbytes > _BATCH:
            self._store(discrete, scales)
            if self._open and len(self._open.basis) > _MOST_SHAPES:
                self.close(discrete, scales)

    def close(self, discrete: Discrete, scales: Floats) -> None:
        """End the part whose steps are on these elements."""
        if self._steps:
            self._store(discrete, scales)
        if self._open:
            self._keep(self._open.part())
            self._open = None

    def field(self) -> Corrected:
        parts = Spliced.in_order(self.parts)
        functions = Spliced.in_order(self.scalars) if self.subject.system.learned else None
        return Corrected(self.subject.model, parts, self.subject.uses_network, {}, functions)

    def _store(self, discrete: Discrete, scales: Floats) -> None:
        steps, levels = np.array(self._steps), np.array(self.levels)
        self._steps, self.levels = [], self.levels[-1:]
        nodes = radau_nodes(steps.shape[1] - 1)
        batch = discrete.field(steps, levels, nodes)
        self.scalars.append(of_time(levels, nodes, steps[..., discrete.scalars].copy()))
        if self.room < _AMPLE or not discrete.system.d:
            return self._keep(batch)
        self._open = self._open or _Decomposition(batch, scales)
        self.loss = max(self.loss, self._open.add(batch, _SHARE * self.tolerance))

    def _keep(self, part: Piecewise) -> None:
        self.parts.append(part)
        self.room += sum(array.nbytes for array in Spliced([part]).arrays.values())
        if self.room > sizes.STORED:
            raise Exhausted(Ending.MEMORY)


class _Decomposition:
    """Steps as amounts of a `basis` (shapes, dofs x unknowns), orthonormal in a weighted norm."""

    def __init__(self, first: Piecewise, scales: Floats) -> None:
        volumes = sums_over_cells(first.dofs, first.geometry.mesh.volumes)
        # Small cells count by their number too, since that is where the solution is of interest.
        self._weights = np.outer(np.sqrt(volumes / volumes.sum() + 1 / len(volumes)), 1 / scales)
        self._first, self._levels = first, [first.levels[:1]]
        self._amounts: list[Floats] = []
        self.basis = np.empty((0, self._weights.size))

    def add(self, batch: Piecewise, limit: float) -> float:
        """Take in further steps, and return the RMS of what is lost, which is below the limit."""
        rows = (batch.values * self._weights).reshape(-1, self._weights.size)
        amounts = _taken_out(rows, self.basis)
        squares, allowed = np.vdot(rows, rows), limit**2 * len(rows)
        work.spend(rows.size * (4e-9 + 1.5e-10 * len(self.basis)))
        while squares > allowed:
            # The Gram matrix resolves only the leading shapes. Spare ones make the basis last.
            strips = np.array_split(rows, 2, axis=1)
            sizes, vectors = np.linalg.eigh(sum(shared(lambda strip: strip @ strip.T, strips)))
            is_new = (np.cumsum(sizes) > allowed / 4) & (sizes > 1e-8 * sizes[-1])
            shapes = (vectors[:, is_new] / np.sqrt(sizes[is_new])).T @ rows
            _taken_out(shapes, self.basis)
            further = _taken_out(rows, shapes)
            self.basis, amounts = np.vstack([self.basis, shapes]), np.hstack([amounts, further])
            squares, before = np.vdot(rows, rows), squares
            work.spend(rows.size * (4e-9 + 1e-10 * len(rows)) + 3e-9 * self.basis.size)
            if squares > before / 2:  # the rest is rounding
                break
        self._amounts.append(amounts)
        self._levels.append(batch.levels[1:])
        return float(np.sqrt(squares / len(rows)))

    def part(self) -> Piecewise:
        count, levels = len(self.basis), np.concatenate(self._levels)
        amounts = [np.pad(rows, ((0, 0), (0, count - rows.shape[1]))) for rows in self._amounts]
        values = np.vstack(amounts).reshape(len(levels) - 1, len(self._first.stages), count)
        shapes = self.basis.T.reshape(*self._weights.shape, count) / self._weights[..., None]
        return replace(self._first, levels=levels, values=values, shapes=shapes.copy("C"))


def _taken_out(rows: Floats, basis: Floats) -> Floats:
    """Take the rows' parts along an orthonormal basis out of them, and return the amounts."""

    def project(strip: Floats) -> Floats:
        strip -= (amounts := strip @ basis.T) @ basis
        return amounts

    return np.vstack(shared(project, np.array_split(rows, 2)))
