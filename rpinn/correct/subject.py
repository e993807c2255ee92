"""What is corrected: a network as an answer to one forward problem."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import sympy as sp

from rpinn.base import work
from rpinn.base.arrays import Floats, Indices
from rpinn.correct.system import System
from rpinn.network.model import Model
from rpinn.network.taylor import Axes
from rpinn.problem.definition import Problem

_PER_INPUT = 150  # what an input of the network costs, in weights


@dataclass(frozen=True, eq=False)
class Subject:
    """A model, and the system that its corrected field is to solve.

    member: the values of a family's parameters. fixed: parameters that differ from the model's.
    uses_network: whether the elements are added to the network, or stand alone.
    """

    model: Model
    system: System
    member: tuple[float, ...] = ()
    fixed: Mapping[str, float] = field(default_factory=dict)
    uses_network: bool = False

    @property
    def problem(self) -> Problem:
        return self.system.problem

    @cached_property
    def parameters(self) -> dict[str, float]:
        names = (parameter.name for parameter in self.problem.family)
        return self.model.parameters() | dict(zip(names, self.member, strict=True)) | {**self.fixed}

    @cached_property
    def parameter_values(self) -> dict[sp.Symbol, float]:
        return {p.symbol: self.parameters[p.name] for p in self.problem.parameters}

    def known(
        self, points: Floats, normals: Floats | None, material: Indices | None
    ) -> dict[sp.Symbol, Floats]:
        """Return the values of all symbols but time and the unknowns, at points (n, q, d)."""
        normals = None if normals is None else normals.swapaxes(0, 1)
        material = np.zeros((1, 1), np.int64) if material is None else material[:, None]
        columns = points.swapaxes(0, 1)
        known = self.problem.known_values(columns, normals, None, self.parameters, material)
        return {symbol: np.asarray(value, float) for symbol, value in known.items()}

    def network(
        self, points: Floats, times: Floats, wanted: Iterable[Axes], material: Indices | None
    ) -> dict[Axes, Floats]:
        """Return the network's derivatives (unknowns, T, n, q) at times and points (n, q, d)."""
        shape, d = (len(times), *points.shape[:2]), points.shape[2]
        rows = np.empty((*shape, self.problem.domain.dimension + len(self.member)))
        rows[..., :d] = points
        rows[..., d : self.problem.domain.dimension] = times[:, None, None, None]
        rows[..., self.problem.domain.dimension :] = self.member
        material = None if material is None else np.broadcast_to(material[:, None], shape).ravel()
        derivatives = self.model.derivatives(rows.reshape(-1, rows.shape[3]), wanted, material)
        weights = len(self.model.theta) + _PER_INPUT * self.model.sizes[0]
        work.spend(3e-4 + 1e-10 * np.prod(shape) * len(derivatives) * weights)
        return {axes: values.T.reshape(-1, *shape) for axes, values in derivatives.items()}
