"""Two solves of neighbouring degrees on one tiling, whose difference shows the error."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from rpinn.base import work
from rpinn.base.arrays import Floats
from rpinn.base.files import unnested
from rpinn.correct.discrete import Discrete
from rpinn.correct.elements import lagrange_element
from rpinn.correct.marking import Indicator
from rpinn.correct.moments import Moments
from rpinn.correct.polynomials import quadrature
from rpinn.correct.root import root_of
from rpinn.correct.solved import Solved
from rpinn.correct.subject import Subject
from rpinn.mesh.simplex import Mesh

_JUMP = 0.3  # of the range of the velocities, within one small cell
_REACH = 0.02  # of the domain: the distance from a jump within which errors are damped
_OF_A_TILING = ("origin", "walls", "kinds")
_OF_A_SOLVE = ("states", "eigenvalues", "shift", "span")


@dataclass(frozen=True, eq=False)
class Level:
    """`poor` has the degree below `rich`'s, and fewer points in its quadrature."""

    poor: Solved
    rich: Solved

    @property
    def discrete(self) -> Discrete:
        return self.rich.discrete

    @cached_property
    def rival(self) -> Solved:
        """The poorer solve, as it is to be compared with the richer."""
        return self._nearest(self.poor)

    @cached_property
    def differences(self) -> Floats:
        """The richer solve less the poorer, at the nodes: (unknowns, modes, cells, k)."""
        return self._difference(self.rival)

    @cached_property
    def jumps(self) -> Floats:
        """The points (n, d) at which a flow's velocity jumps, as at the corners of a driven lid.

        The pressure goes as 1/r there and has no finite RMS, so its error is damped around them.
        """
        tiling, system = self.discrete.tiling, self.discrete.system
        if not system.multipliers:
            return np.empty((0, system.d))
        velocities = np.delete(self._nodal, list(system.multipliers), axis=0)
        changes = np.ptp(velocities, axis=3).max(axis=(0, 1))
        is_steep = changes > _JUMP * np.ptp(velocities, axis=(2, 3)).max()
        is_steep &= tiling.widths < _REACH / 2
        return tiling.mesh.vertices[np.intersect1d(tiling.mesh.cells[is_steep], tiling.corners)]

    @cached_property
    def poles(self) -> Floats:
        """The point sources (n, d) on an axis. Over r and z, their 1/r has no finite RMS either."""
        problem, d = self.discrete.system.problem, self.discrete.system.d
        places = np.reshape([load.position for load in problem.point_loads], (-1, d))
        frame, on_axis = problem.scope.frame, np.zeros(len(places), bool)
        for axis, value in frame.poles(problem.statement.content["domain"]):
            on_axis |= places[:, axis] == value
        is_line = frame.system == "cylindrical" and "z" not in frame.roles  # log(r) is harmless
        return places[on_axis & (not is_line)]

    @cached_property
    def _damping(self) -> Floats:
        """Weights (cells,) that are 1, but fall to 0 toward each jump and pole."""
        mesh, places = self.discrete.tiling.mesh, np.vstack([self.jumps, self.poles])
        distances = cdist(mesh.corners.mean(axis=1), places).min(axis=1, initial=np.inf)
        return np.minimum(distances / (_REACH * np.ptp(mesh.vertices, axis=0).max()), 1) ** 2

    def _difference(self, other: Solved) -> Floats:
        difference = self._nodal - other.at_nodes(self.discrete)
        damped = slice(None) if len(self.poles) else list(self.discrete.system.multipliers)
        difference[damped] *= self._damping[:, None]
        return difference

    @cached_property
    def moments(self) -> Moments:
        """The moments of the difference, together with what thin layers at the walls may hide."""
        layers = self.rich.misfits.sum(axis=0) / self.discrete.tiling.flat.volumes.sum()
        return self.rich.network[0].with_error(self._squares(self.differences) + layers)

    def distance(self, other: Solved) -> float:
        """Return the distance of another solve from the richer one, as a relative error."""
        squares = self._squares(self._difference(self._nearest(other)))
        return replace(self.moments, error=squares, size=np.sqrt(self.moments.variation)).worst

    def indicator(self) -> Indicator:
        discrete, variation = self.discrete, self.moments.variation
        scaled = self.differences / np.sqrt(variation)[:, None, None, None]
        is_pressure = np.isin(np.arange(len(scaled)), discrete.system.multipliers)
        layers = self.rich.misfits @ (1 / variation) / discrete.tiling.flat.volumes.sum()
        others, pressures = scaled[~is_pressure], scaled[is_pressure]
        return Indicator.of(discrete, others, pressures, layers, self._damping)

    @property
    def arrays(self) -> dict[str, Any]:
        """What `restored_level` needs."""
        tiling = self.discrete.tiling
        arrays = {name: getattr(tiling, name) for name in _OF_A_TILING}
        for name, solve in (("poor", self.poor), ("rich", self.rich)):
            parts = {key: getattr(solve, key) for key in _OF_A_SOLVE}
            arrays |= {f"{name}.{key}": np.asarray(a) for key, a in parts.items() if a is not None}
        return arrays | {"vertices": tiling.flat.vertices, "cells": tiling.flat.cells}

    def _nearest(self, other: Solved) -> Solved:
        """Return the other solve; for modes, the least-squares fits of its span to the richer."""
        if other.span is None:
            return other
        root = np.sqrt(self.discrete.tiling.flat.volumes / self.rich.network[0].variation[:, None])
        basis, wanted = (
            (nodal * root[:, None, :, None]).swapaxes(0, 1).reshape(nodal.shape[1], -1).T
            for nodal in (replace(other, states=other.span).at_nodes(self.discrete), self._nodal)
        )
        work.spend(1e-9 * basis.size * (10 + basis.shape[1]))
        return replace(other, states=np.linalg.lstsq(basis, wanted)[0].T @ other.span, span=None)

    @cached_property
    def _nodal(self) -> Floats:
        return self.rich.at_nodes(self.discrete)

    def _squares(self, values: Floats) -> Floats:
        """Return each unknown's mean square, in the worst mode, from its values at the nodes."""
        volumes = self.discrete.tiling.flat.volumes
        by_cell = np.square(values @ _root_of_mass(self.discrete.system.d, self.discrete.degree))
        return (by_cell.sum(axis=-1) @ volumes).max(axis=1) / volumes.sum()


def restored_level(subject: Subject, degree: int, arrays: dict[str, Any]) -> Level:
    parts = {name: arrays[name] for name in _OF_A_TILING}
    flat = Mesh(arrays["vertices"], arrays["cells"])
    tiling = replace(root_of(subject.system).tiling, flat=flat, **parts)
    stored: dict[str, Any] = {name: unnested(name, arrays) for name in ("poor", "rich")}
    poor = Solved(Discrete(subject, tiling, degree - 1), **stored["poor"])
    return Level(poor, Solved(Discrete(subject, tiling, degree), **stored["rich"]))


@cache
def _root_of_mass(d: int, degree: int) -> Floats:
    """Return L (k, k), with L L^T the mass matrix of a cell of volume 1."""
    points, shares = quadrature(d, degree + 1)
    values = np.sqrt(shares)[:, None] * lagrange_element(d, degree).table(points)
    return np.linalg.qr(values).R.T
