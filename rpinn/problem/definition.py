"""A problem as the solver sees it: residuals, and the regions where they should vanish."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats, Indices
from rpinn.base.errors import InputError
from rpinn.problem.geometry.domain import Region
from rpinn.problem.geometry.materials import Materials
from rpinn.problem.language.complexes import J, split
from rpinn.problem.language.equations import Balance, Equations
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.known import Function
from rpinn.problem.language.scope import Parameter
from rpinn.problem.language.variables import MEASURED, Variables, real
from rpinn.problem.outputs.reductions import Quantity
from rpinn.problem.statement import Range, Statement, part_names

_ZERO_MEAN = "Nothing fixes the constant in {}, so its mean is set to zero."


@dataclass(frozen=True, eq=False)
class Term:
    """Residuals (left side less right side) that share their points.

    A condition has a `region`. Data have `points` (n, d) and `measured` (n,) of one unknown.
    An interface has a `region`, whose normals point from the material `sides[0]` to `sides[1]`;
    its residuals are one side's values, and it is their jump that should vanish.
    Equations that hold a `where` have `fluxes`: for each, the vector F of its div(F).
    """

    kind: Literal["equations", "conditions", "data", "interfaces"]
    place: str
    residuals: tuple[sp.Expr, ...]
    region: Region | None = None
    points: Floats | None = None
    measured: Floats | None = None
    sides: tuple[int, int] | None = None
    fluxes: tuple[tuple[sp.Expr, ...], ...] = ()


class Modes(NamedTuple):
    """The `count` values of a learned `parameter` that are lowest, or nearest to `near`.

    copies: how often each mode solves the real form of the problem. A complex psi does so twice,
    as psi and i psi. falls: ever finer modes have ever lower values, as rates of growth do.
    """

    parameter: str
    count: int  # type: ignore[assignment]
    near: float | None
    copies: int
    falls: bool = False


@dataclass(eq=False)
class Problem:
    """Fixed parameters are already numbers in the residuals; `parameters` are the others.

    source: the equations as they were written.
    terms: the equations first, then the conditions, the data and the interfaces.
    written: the equations, conditions and pins before the materials' tests were marked.
    pins: the conditions that involve the `functions` to be learned, and no unknown.
    constraints: each has one component, made of integrals, which should vanish.
    materials: the regions of space between which coefficients jump; None for one region.
    free_boundary: the boundary with no condition, if any.
    axis: the faces of the box that are an axis or a centre, and so need no condition.
    scope: the names, for reading further expressions.
    measure: the volume of a unit of the coordinates: 1, 2 pi r, 4 pi r^2 and so on.
    surface_measure: the same for an area, in terms of its normal.
    noise: the standard deviation of each unknown's measurements, where the file gives it.
    notes: what was assumed, to be said. order: the highest of any derivative in the residuals.
    """

    statement: Statement
    variables: Variables
    source: Equations
    terms: tuple[Term, ...]
    written: tuple[Term, ...]
    pins: tuple[Term, ...]
    constraints: tuple[Quantity, ...]
    parameters: tuple[Parameter, ...]
    functions: tuple[Function, ...]
    materials: Materials | None
    free_boundary: Region | None
    axis: Region | None

    def __post_init__(self) -> None:
        content, terms = self.statement.content, self.terms
        self.domain, self.unknowns = self.statement.domain, self.variables.unknowns
        self.scope, self.point_loads = self.source.scope, self.source.point_loads
        self.measure = self.scope.frame.measure
        self.surface_measure = self.scope.frame.surface_measure
        self.equations = terms[0]
        self.conditions = tuple(term for term in terms if term.kind == "conditions")
        self.residuals = [residual for term in terms for residual in term.residuals]
        self.has_data = any(term.kind == "data" for term in terms)
        self.learned = tuple(parameter for parameter in self.parameters if parameter.learned)
        self.family = tuple(parameter for parameter in self.parameters if parameter.range)
        self.noise: dict[str, float] = dict(content.get("noise", {}))
        self.notes = [_ZERO_MEAN.format(name) for name in content.get("zero_mean", ())]
        self.order = self.variables.order(*self.residuals)
        copies = 2 if "complex" in content else 1
        self.modes = Modes(**content["modes"], copies=copies) if "modes" in content else None

    @cached_property
    def constants(self) -> dict[str, sp.Expr]:
        """Each parameter of the file but the functions, in terms of `parameters`; or its parts."""
        constants: dict[str, sp.Expr] = {}
        for name in self.statement.content["parameters"]:
            if sp.S(value := self.scope.named(name)).has(J):
                constants |= zip(part_names(name), split(value), strict=True)
            elif name not in self.scope.functions:
                constants[name] = value
        return constants

    @cached_property
    def balances(self) -> tuple[Balance, ...]:
        """One for each equation, with the materials' tests marked as in the residuals."""
        if (materials := self.materials) is None:
            return self.source.balances
        marked = partial(materials.marked, is_equation=True)
        return tuple(Balance(marked(s), tuple(map(marked, f))) for s, f in self.source.balances)

    @property
    def needs_elements(self) -> str | None:
        """What only the balances and the point loads state, so that a network alone misses it."""
        return self.source.needs_elements

    @cached_property
    def power(self) -> float | None:
        """n, if the problem is (A + f^n B) u = 0 in its one learned parameter f; else None."""
        if len(self.learned) != 1 or len(self.constraints) != 1 or self.domain.has_time:
            return None
        jets, f = self.variables.jets(*self.residuals), self.learned[0].symbol
        slopes = [residual.diff(jet) for residual in self.residuals for jet in jets]
        if self.has_data or not self.is_homogeneous or self.variables.jets(*slopes):
            return None
        rng = np.random.default_rng(0)
        points = self.domain.points(rng.random((64, self.domain.dimension)))
        known = self.known_values(points, rng.random(points.shape)) | {f: rng.uniform(1, 2, 64)}
        local = [1 + f * slope.diff(f, 2) / slope.diff(f) for slope in slopes if slope.has(f)]
        powers = np.array(evaluate(local, known))
        powers = powers[np.isfinite(powers)]
        return round(float(powers[0]), 9) if powers.size and np.ptp(powers) < 1e-9 else None

    @property
    def is_homogeneous(self) -> bool:
        """Whether zero meets every residual."""
        zeros = dict.fromkeys(self.variables.jets(*self.residuals), sp.S.Zero)
        return all(residual.xreplace(zeros) == 0 for residual in self.residuals)

    @cached_property
    def outputs(self) -> dict[str, Quantity]:
        return self.scope.with_outputs(self.statement.outputs).outputs()

    @cached_property
    def origin_in_time(self) -> float | None:
        """The end of the time interval that has conditions, if just one end has and no data."""
        regions = filter(None, (term.region for term in self.conditions))
        ends = {region.times[0] for region in regions if region.times and region.is_instant}
        return float(*ends) if len(ends) == 1 and not self.has_data else None

    def error(self, keys: Sequence[str | int], message: str) -> InputError:
        """Return a refusal that names the line of these keys in the problem's file."""
        return self.scope.document.error(keys, message)

    def points(self, unit: Floats, region: Region | None = None) -> tuple[Floats, Floats | None]:
        """Map the unit cube (n, columns) onto the domain or a region, and onto the family.

        Return the points, and a region's normals.
        """
        box, ranged = np.split(unit, [self.domain.dimension], axis=1)
        points, normals = region.points(box) if region else (self.domain.points(box), None)
        spans = self.statement.ranges.values()
        return np.column_stack([points, *map(Range.at, spans, ranged.T)]), normals

    def known_values(
        self,
        points: Floats,
        normals: Floats | None = None,
        measured: Floats | None = None,
        parameters: Mapping[str, float] | None = None,
        material: Indices | None = None,
    ) -> dict[sp.Symbol, Any]:
        """Return the value of each symbol but the jets. A parameter not given takes its `value`.

        points: (n, coordinates), perhaps followed by a column for each parameter of the family.
        material: (n,) the region whose coefficients each point takes; by default its own.
        """
        variables, given = self.variables, parameters or {}
        values: dict = {p.symbol: given.get(p.name, p.value) for p in self.parameters}
        columns = [*map(real, variables.coordinates), *(p.symbol for p in self.family)]
        values |= zip(columns, points.T, strict=False)
        if normals is not None:
            values |= {variables.normal(axis): column for axis, column in enumerate(normals.T)}
        if measured is not None:
            values[MEASURED] = measured
        if self.materials is not None:
            material = self.domain.material_of(points) if material is None else material
            values |= self.materials.values(material)
        return values
