"""How fine the meshes of space and of time are, and where."""

from dataclasses import dataclass
from functools import cached_property
from math import factorial
from typing import NamedTuple

import numpy as np

from rpinn.assess.error.elements import degrees
from rpinn.assess.error.failure import OutOfReach
from rpinn.assess.error.field import Field
from rpinn.assess.error.grading import Function, Refiner, oscillation
from rpinn.assess.error.linearise import Linearisation
from rpinn.base.arrays import Floats
from rpinn.mesh.build import box_mesh
from rpinn.mesh.refine import refine_to
from rpinn.mesh.simplex import Mesh, points_in
from rpinn.problem.evaluate import evaluate


class Effort(NamedTuple):
    """The first mesh begins with `even_cells` and `even_steps`, and is graded up to the others.

    order: of the quadrature. most_cells: of a user's mesh. meshes: tried at most.
    stages: of a step. slices: the times at which space is graded.
    """

    degree: int
    order: int
    even_cells: int
    cells: int
    most_cells: int
    meshes: int
    even_steps: int = 0
    steps: int = 0
    stages: int = 0
    slices: int = 1


# By the dimension of space, and whether there is time.
_EFFORTS = {
    (1, False): Effort(4, 15, 100, 300, 20_000, meshes=5),
    (2, False): Effort(4, 12, 400, 1400, 20_000, meshes=3),
    (3, False): Effort(3, 7, 750, 1800, 8000, meshes=2),
    (0, True): Effort(0, 0, 1, 1, 1, meshes=5, even_steps=32, steps=64, stages=4),
    (1, True): Effort(4, 11, 24, 72, 1000, meshes=3, even_steps=20, steps=28, stages=6, slices=32),
    (2, True): Effort(3, 8, 200, 500, 5000, meshes=2, even_steps=4, steps=7, stages=3, slices=6),
    (3, True): Effort(2, 5, 380, 600, 2500, meshes=2, even_steps=3, steps=5, stages=3, slices=4),
}
_ETA_SHARE = 0.35  # of the cells that grading adds; the residual places the others
_GROWTH = 1.15  # by the bending of the last error, and the least by which a user's mesh is graded
_MOST_OVERRUN = 1.75  # times the usual number of dofs, before the degree is lowered
_MOST_CUTS = 8  # lines of a box's mesh, along one axis, that follow the ends of conditions
_MOST_PLACES = 300  # at which time is graded


@dataclass(frozen=True, eq=False)
class Meshes:
    """A mesh of space, and one of time unless the problem is stationary."""

    space: Mesh
    time: Mesh | None


@dataclass(frozen=True, eq=False)
class Mesher:
    system: Linearisation
    rough: bool = False

    @cached_property
    def effort(self) -> Effort:
        """The usual effort, less for a system, and of a lower degree on a user's fine mesh."""
        d, mesh = self.system.d, self.system.problem.domain.mesh
        effort = _EFFORTS[d, self.system.span is not None]
        # The factors of a system fill in faster, the more dimensions there are.
        share = self.system.unknowns ** -(max(d - 1, 0) / 2)
        if self.rough:
            share /= 3 if d else 1
            effort = effort._replace(even_steps=effort.even_steps // 2, steps=effort.steps // 2)
        sizes = {n: int(share * getattr(effort, n)) for n in ("even_cells", "cells")}
        effort = effort._replace(**sizes)
        if mesh is None or d == 0 or (cells := _GROWTH * len(mesh.cells)) <= effort.cells:
            return effort
        if len(mesh.cells) > effort.most_cells:
            raise OutOfReach(
                f"the mesh has {len(mesh.cells):,} cells, more than the {effort.most_cells:,} "
                "that the estimate can afford"
            )
        dofs = _MOST_OVERRUN * effort.cells * effort.degree**d
        fitting = [p for p in degrees(d) if p <= effort.degree and cells * p**d <= dofs]
        degree = max(fitting, default=degrees(d)[-1])
        order = effort.order - 2 * (effort.degree - degree)
        meshes = effort.meshes if fitting else 2
        return effort._replace(degree=degree, order=order, cells=int(cells), meshes=meshes)

    def first(self) -> Meshes:
        """Graded by eta_K of the network, and then by the oscillation of its residual."""
        effort, d, space = self.effort, self.system.d, self._even_space()
        if d:
            slices = self.slices(effort.slices)
            space = _graded(
                self._refiner,
                space,
                lambda places: self._network(places, slices).reshape(len(places), -1),
                lambda places: self._residual(places, slices).reshape(len(places), -1),
                (effort.degree, effort.order, effort.cells),
            )
        if not (span := self.system.span):
            return Meshes(space, None)
        places, volumes = self.sample(space, max(1, 64 // len(space.cells)))
        stride = 1 + len(places) // _MOST_PLACES
        places, root = places[::stride], np.sqrt(volumes[::stride, None, None])

        def by_time(values: Floats) -> Floats:
            return (root * values).swapaxes(0, 1).reshape(values.shape[1], -1)

        time = _graded(
            self._time_refiner,
            box_mesh([np.linspace(min(span), max(span), effort.even_steps + 1)]),
            lambda times: by_time(self._network(places, times[:, 0])),
            lambda times: by_time(self._residual(places, times[:, 0])),
            (effort.stages - 1, 2 * effort.stages + 1, effort.steps),
        )
        return Meshes(space, time)

    def finer(self, meshes: Meshes, error: Field) -> Meshes:
        """Every cell and step is halved; and some again, by eta_K of the error found so far."""
        space, time = meshes.space, meshes.time and self._time_refiner.halved(meshes.time)
        if self.system.d:
            space = self._refiner.halved(space)
        # In three coordinates, halving alone takes all the time that there is.
        if self.system.d and self.system.problem.domain.dimension < 3:
            slices, size = self.slices(self.effort.slices), self.system.model.scaling.size
            eta = self._refiner.bending(
                lambda places: (error.on_grid(places, slices) / size).reshape(len(places), -1)
            )
            space = self._refiner.graded(space, eta, _GROWTH * len(space.cells))
        return Meshes(space, time)

    def slices(self, count: int) -> Floats:
        start, end = self.system.span or (0, 0)
        return start + (end - start) * (np.arange(count) + 0.5) / count

    def sample(self, mesh: Mesh, per_cell: int) -> tuple[Floats, Floats]:
        """Random places in each cell, and the volume that each stands for."""
        corners = np.repeat(mesh.corners, per_cell, axis=0)
        unit = np.random.default_rng(0).random((len(corners), mesh.dimension))
        return points_in(corners, unit), np.repeat(mesh.volumes, per_cell) / per_cell

    @cached_property
    def _refiner(self) -> Refiner:
        """A user's cells keep their shapes; a box's sides may differ in their units."""
        domain, d = self.system.problem.domain, self.system.d
        extent = domain.extent[:d] if domain.mesh is None else np.full(d, domain.extent[:d].max())
        return Refiner(extent, is_grid=d > 1 and bool(domain.periodic))

    @cached_property
    def _time_refiner(self) -> Refiner:
        return Refiner(self.system.problem.domain.extent[-1:])

    def _even_space(self) -> Mesh:
        domain, d, cells = self.system.problem.domain, self.system.d, self.effort.even_cells
        if d == 0:
            return box_mesh([])
        if domain.mesh is not None:
            return refine_to(domain.mesh, cells)
        count = round((cells / factorial(d)) ** (1 / d))
        corners = [
            term.region.corners.reshape(-1, d) for term in self.system.lateral if term.region
        ]
        ends = np.concatenate([domain.bounds[:d].T, *corners])
        axes = []
        for axis in range(d):
            cuts = np.unique(ends[:, axis])
            cuts = cuts if len(cuts) <= 2 + _MOST_CUTS else cuts[[0, -1]]
            lines = np.linspace(cuts[0], cuts[-1], count + 1)
            apart = np.abs(lines[:, None] - cuts).min(axis=1) > 0.3 * domain.extent[axis] / count
            axes.append(np.union1d(cuts, lines[apart]))
        return box_mesh(axes)

    def _network(self, places: Floats, times: Floats) -> Floats:
        values, system = self.system.values({}, places, times), self.system
        columns = [values[system.symbol(j)] for j in range(system.unknowns)]
        return np.stack(columns, axis=-1) / system.model.scaling.size

    def _residual(self, places: Floats, times: Floats) -> Floats:
        residuals = self.system.equations.residuals
        values = self.system.values(self.system.jets(*residuals), places, times)
        scales = self.system.model.scaling.residual[: len(residuals)]
        return np.stack(evaluate(residuals, values), axis=-1) / scales


def _graded(
    refiner: Refiner, mesh: Mesh, network: Function, residual: Function, aim: tuple[int, int, int]
) -> Mesh:
    """aim: the elements' degree, the quadrature's order and the number of cells."""
    degree, order, cells = aim
    by_eta = len(mesh.cells) + _ETA_SHARE * (cells - len(mesh.cells))
    mesh = refiner.graded(mesh, refiner.bending(network), by_eta)
    return refiner.graded(mesh, oscillation(residual, mesh.dimension, degree, order), cells)
