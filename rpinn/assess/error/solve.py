"""The error on one mesh: by one solve of a stationary problem, or stepped in time."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from rpinn.assess import work
from rpinn.assess.error.boundary import side_form
from rpinn.assess.error.constraints import constraint_forms
from rpinn.assess.error.elements import Patch, Space
from rpinn.assess.error.failure import Untrusted
from rpinn.assess.error.field import Field, lagrange
from rpinn.assess.error.forms import Form, diffusion_change, interior_form
from rpinn.assess.error.grading import Tiling
from rpinn.assess.error.initial import initial_error
from rpinn.assess.error.linearise import Linearisation
from rpinn.assess.error.matrices import Algebra, Solver
from rpinn.assess.error.newton import Newton
from rpinn.assess.error.radau import Step, radau_nodes
from rpinn.assess.error.sides import Side, sides
from rpinn.assess.moments import Moments, pooled
from rpinn.base.arrays import Floats

_MOST_DIFFUSION_CHANGE = 0.25
_MOST_FACTORISED = 3000  # unknowns in 3D; beyond them a Krylov method is tried first
_AT_ONCE = 100_000  # points of space and time, at which the network is evaluated together
_JUST_BEFORE = 1 - 1e-7  # the end of a step, where a source may switch
_LARGE, _PATIENCE = 0.1, 1.5  # an error for which no step is halved after so many seconds
_MOST_HALVINGS = 4  # of a step in which Newton's method fails


@dataclass(frozen=True, eq=False)
class Solution:
    """The error, with its integrals over space and time, and that of the system's constants.

    is_partial: it grew so large that it was not followed to the end of time.
    """

    field: Field
    moments: Moments
    constants: tuple[float, ...] = ()
    is_partial: bool = False

    @property
    def relative_l2(self) -> float:
        return self.moments.relative_l2


@dataclass(frozen=True, eq=False)
class Discrete:
    """The system on the elements of one mesh, with a quadrature of this order.

    A constant is an unknown like the others, which `algebra` keeps the same everywhere.
    """

    system: Linearisation
    tiling: Tiling
    degree: int
    order: int

    @cached_property
    def space(self) -> Space:
        return self._space(self.degree)

    @cached_property
    def patch(self) -> Patch:
        return self.space.interior(self.order)

    @cached_property
    def algebra(self) -> Algebra:
        """A multiplier's degree is one less, which makes Taylor and Hood's elements."""
        system, space = self.system, self.space
        multipliers = () if system.calculus.smooth or not system.d else system.equations.multipliers
        bases = [sparse.eye_array(space.size)] * system.unknowns
        for j in multipliers:
            bases[j] = space.within_it(self._space(self.degree - 1))
        bases += [sparse.csr_array(space.one[:, None])] * len(system.constraints)
        if multipliers or system.constraints:
            return Algebra(system.size, sparse.block_diag(bases, "csc"))
        iterate = system.d == 3 and system.unknowns * space.size > _MOST_FACTORISED
        return Algebra(system.size, iterate=iterate, banded=system.d < 2)

    def forms(self, times: Floats) -> list[Form]:
        """The first is that of the equations."""
        system = self.system
        return [
            interior_form(system, self.patch, times),
            *(side_form(system, side, times) for side in self._sides),
            *constraint_forms(system, self.space, self.patch, times),
        ]

    def magnitude(self, form: Form) -> Floats:
        largest = np.abs(self.system.network(form.values)).max(axis=(1, 2, 3))
        return np.maximum(np.pad(largest, (0, len(self.system.constraints))), self.system.size)

    def moments(self, form: Form, e: Floats, durations: Floats) -> Moments:
        count = self.system.unknowns
        errors = np.array([self.patch.interpolate(own) for own in e[:count]])
        network, weights = self.system.network(form.values), self.patch.weights[..., None]
        return Moments.of(errors, network, weights * durations, self.system.size[:count])

    def field(self, levels: Floats, stages: Floats, history: Floats) -> Field:
        """history: (steps, unknowns, dofs, stages)"""
        space, values = self.space, history[:, : self.system.unknowns].transpose(0, 3, 2, 1)
        mesh, dofs = space.mesh, space.dofs
        if space.nodal is not None:
            values = (space.nodal @ values[:, :, dofs]).reshape(*values.shape[:2], dofs.size, -1)
            dofs = np.arange(dofs.size).reshape(dofs.shape)
        shape = mesh.vertices, mesh.cells, np.array(space.degree), space.nodes, dofs
        return Field(*shape, levels, stages, values, space.material)

    @cached_property
    def _sides(self) -> list[Side]:
        return sides(self.system, self.tiling, self.space, self.order)

    def _space(self, degree: int) -> Space:
        build = Space.smooth if self.system.calculus.smooth else Space.on
        periodic = () if self.tiling.fitted else self.system.problem.domain.periodic
        return build(self.tiling.mesh, degree, periodic, self.tiling.material)


def solve_stationary(discrete: Discrete) -> Solution:
    system, forms = discrete.system, discrete.forms(np.zeros(1))

    def residual(e: Floats) -> Floats:
        return np.sum([form.residual([e]) for form in forms], axis=0)

    def slope(e: Floats) -> Solver:
        return discrete.algebra.inverse(
            [(f.patch, f.slopes([e])) for f in forms], np.ones((1, 1, 1))
        )

    newton = Newton(system.size, discrete.magnitude(forms[0]))
    e = newton.solve(residual, slope, np.zeros((len(system.size), discrete.space.size, 1)))
    _check_diffusion(diffusion_change(system, forms[0], [e]))
    found = discrete.field(np.array([0.0, 1.0]), np.zeros(1), e[None])
    constants = e[system.unknowns :, 0, 0][: len(system.calculus.constants)]
    return Solution(found, discrete.moments(forms[0], e, np.ones(1)), tuple(constants.tolist()))


def solve_in_time(discrete: Discrete, levels: Floats, stages: int) -> Solution:
    """`levels` are the ends of the steps, from the time of the initial conditions."""
    system, nodes = discrete.system, radau_nodes(stages)
    march = _March(discrete, nodes, initial_error(system, discrete.patch), [levels[0]])
    steps = max(1, _AT_ONCE // (discrete.patch.weights.size * stages))
    try:
        for first in range(0, len(levels) - 1, steps):
            march.through(levels[first : first + steps + 1])
    except Untrusted:
        if not march.is_large:
            raise
    _check_diffusion(march.change / (march.levels[-1] - levels[0]))
    # An unknown without a rate has no initial condition; its first stages say where it began.
    follows, history = np.flatnonzero(np.equal(system.equations.orders, 0)), np.array(march.history)
    back = lagrange(nodes[1:, None], stages - 1, np.zeros(1))
    history[0, follows, :, 0] = history[0, follows, :, 1:] @ back
    found = discrete.field(np.array(march.levels), nodes, history)
    return Solution(found, pooled(march.moments), is_partial=march.levels[-1] != levels[-1])


@dataclass
class _March:
    """The steps so far. start: e and its rates at their end."""

    discrete: Discrete
    nodes: Floats
    start: list[Floats]
    levels: list[float]
    history: list[Floats] = field(default_factory=list)
    moments: list[Moments] = field(default_factory=list)
    change: float = 0.0
    begun: float = field(default_factory=work.spent)
    solvers: dict[float, Solver] = field(default_factory=dict)

    @property
    def is_large(self) -> bool:
        return bool(self.moments) and pooled(self.moments).relative_l2 > _LARGE

    def through(self, levels: Floats, halvings: int = 0) -> None:
        for ends, forms, is_steady in self._steps(levels):
            try:
                self._step(ends, forms, is_steady)
            except Untrusted:
                is_hopeless = work.spent() - self.begun > _PATIENCE and self.is_large
                if is_hopeless or halvings == _MOST_HALVINGS or not any(f.mixing for f in forms):
                    raise
                self.through(np.linspace(ends[0], ends[1], 3), halvings + 1)

    def _steps(self, levels: Floats) -> Iterator[tuple[Floats, list[Form], bool]]:
        times = levels[:-1, None] + np.diff(levels)[:, None] * np.minimum(
            self.nodes[1:], _JUST_BEFORE
        )
        forms, s = self.discrete.forms(times.ravel()), times.shape[1]
        self._newton.magnitude = self.discrete.magnitude(forms[0])
        is_steady = all(form.is_steady for form in forms)
        for n in range(len(times)):
            yield levels[n : n + 2], [f.during(slice(n * s, (n + 1) * s)) for f in forms], is_steady

    def _step(self, ends: Floats, forms: list[Form], is_steady: bool) -> None:
        discrete, newton, length = self.discrete, self._newton, ends[1] - ends[0]
        step = Step(forms, self.start, self._slope / length, discrete.algebra)
        is_small, key = discrete.system.d < 2, float(f"{length:.9e}")
        # On a line, new factors cost less than the iterations that old ones would take.
        newton.solver = self.solvers.get(key) if is_steady or not is_small else None
        guess = np.repeat(self.start[0][..., None], len(self._slope), axis=2)
        e = newton.solve(step.residual, step.coupled if is_small else step.decoupled, guess)
        assert newton.solver
        self.solvers = (self.solvers if is_small and is_steady else {}) | {key: newton.solver}
        rates = step.rates(e)
        self.history.append(np.concatenate([self.start[0][..., None], e], axis=2))
        self.start = [rate[..., -1] for rate in rates[:-1]]
        self.levels.append(ends[1])
        self.moments.append(discrete.moments(forms[0], e, abs(length) * self._weights))
        self.change += diffusion_change(discrete.system, forms[0], rates) * length

    @cached_property
    def _newton(self) -> Newton:
        system = self.discrete.system
        return Newton(system.size, system.size, *((0.25, 6) if system.d < 2 else (0.6, 2)))

    @cached_property
    def _slope(self) -> Floats:
        return Step.differentiation(self.nodes)

    @cached_property
    def _weights(self) -> Floats:
        return np.linalg.inv(self._slope)[-1]


def _check_diffusion(change: float) -> None:
    if not change <= _MOST_DIFFUSION_CHANGE:
        raise Untrusted(
            "the linearisation cannot be trusted, since the error changes the coefficients of "
            f"the second derivatives by {change:.0%}"
        )
