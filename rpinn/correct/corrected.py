"""The network plus its correction, which is a field as the network is."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.correct.piecewise import Piecewise
from rpinn.correct.waves import Waves
from rpinn.network.model import Model
from rpinn.network.taylor import Axes, with_lower_orders
from rpinn.problem.field import Field

if TYPE_CHECKING:
    import sympy as sp

    from rpinn.problem.definition import Problem
    from rpinn.problem.statement import Statement


@dataclass(frozen=True, eq=False)
class Spliced:
    """Functions that follow one another in time, each on a mesh of its own."""

    parts: Sequence[Piecewise | Waves]

    @property
    def on_meshes(self) -> list[Piecewise]:
        """The parts that are finite elements, as all of a march's are."""
        return [part for part in self.parts if isinstance(part, Piecewise)]

    @classmethod
    def of(cls, arrays: Mapping[str, Floats]) -> "Spliced":
        groups: dict[str, dict[str, Floats]] = {}
        for key, array in arrays.items():
            number, _, name = key.rpartition(".")
            groups.setdefault(number, {})[name] = array
        return cls.in_order((Waves if "phases" in g else Piecewise)(**g) for g in groups.values())

    @classmethod
    def in_order(cls, parts: Iterable[Piecewise | Waves]) -> "Spliced":
        return cls(sorted(parts, key=lambda part: part.levels.min()))

    @property
    def arrays(self) -> dict[str, Floats]:
        return {
            f"{number}.{entry.name}": array
            for number, part in enumerate(self.parts)
            for entry in fields(part)
            if (array := getattr(part, entry.name)) is not None
        }

    def derivatives(
        self, points: Floats, wanted: Sequence[Axes], material: Indices | None = None
    ) -> dict[Axes, Floats]:
        """Return the wanted derivatives, each (n, unknowns). At a joint, the earlier holds."""
        if len(self.parts) == 1 or not len(points):
            return self.parts[0].derivatives(points, wanted, material)
        which = np.searchsorted([part.levels.max() for part in self.parts[:-1]], points[:, -1])
        jets = np.empty((len(wanted), len(points), self.parts[0].unknowns))
        for number in np.unique(which):
            rows = which == number
            there = None if material is None else material[rows]
            jets[:, rows] = [*self.parts[number].derivatives(points[rows], wanted, there).values()]
        return dict(zip(wanted, jets, strict=True))


@dataclass(frozen=True, eq=False)
class Corrected(Field):
    """The model plus `added`; or `added` alone, if it does not use the network.

    settled: the values of the learned parameters that the correction has changed.
    functions: the problem's learned functions of time, if the correction has changed them.
    """

    model: Model
    added: Spliced
    uses_network: bool = True
    settled: Mapping[str, float] = field(default_factory=dict)
    functions: Spliced | None = None

    @property
    def statement(self) -> "Statement":
        return self.model.statement

    @property
    def problem(self) -> "Problem":
        return self.model.problem

    @property
    def steps(self) -> Floats:
        return np.unique(np.concatenate([part.levels for part in self.added.parts]))

    def parameters(self) -> dict[str, float]:
        given = self.model.parameters()
        if not self.settled:
            return given
        given |= self.settled
        moving = {parameter.symbol: given[parameter.name] for parameter in self.problem.parameters}
        return {name: float(value.subs(moving)) for name, value in self.problem.constants.items()}

    def derivatives(
        self, points: Floats, wanted: Iterable[Axes], material: Indices | None = None
    ) -> dict[Axes, Floats]:
        domain, channels = self.statement.domain, with_lower_orders(wanted)
        if material is None and domain.material_count > 1:
            material = domain.material_of(points)
        if material is not None:
            material = np.broadcast_to(material, len(points))
        added = self.added.derivatives(points, channels, material)
        if not self.uses_network:
            return added
        network = self.model.derivatives(points, channels, material)
        return {axes: network[axes] + added[axes] for axes in network}

    def evaluate(
        self,
        expressions: Sequence["sp.Expr"],
        points: Floats,
        normals: Floats | None = None,
        material: Indices | None = None,
    ) -> Floats:
        if material is None and self.statement.domain.material_count > 1:
            material = self.statement.domain.material_of(points)
        return super().evaluate(self._as_learned(expressions), points, normals, material)

    def _as_learned(self, expressions: Sequence["sp.Expr"]) -> Sequence["sp.Expr"]:
        """Return the expressions with the learned functions in place of their names."""
        if self.functions is None:
            return self.model.as_learned(expressions)
        from rpinn.problem.language.known import known, rebound  # SymPy is slow to import

        def of_time(number: int, orders: tuple[int, ...], times: Floats) -> Floats:
            assert self.functions
            axes = (0,) * orders[0]
            return self.functions.derivatives(times[:, None], [axes])[axes][:, number]

        names = [function.name for function in self.problem.functions]
        calls = {name: known(name, partial(of_time, number)) for number, name in enumerate(names)}
        return [rebound(expression, calls) for expression in expressions]
