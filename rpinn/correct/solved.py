"""A steady problem solved on one set of elements."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.correct.corrected import Corrected, Spliced
from rpinn.correct.discrete import Discrete
from rpinn.correct.failure import Failure
from rpinn.correct.modes import Pencil, normalised
from rpinn.correct.moments import Moments
from rpinn.correct.newton import Newton, continued
from rpinn.correct.outputs import Gauge, Reading
from rpinn.correct.polynomials import nodes_of, quadrature
from rpinn.problem.outputs.reductions import Reduced

_POINTS = 30_000  # about as many as compare the network with the solution
_ROUNDING = 1e-9  # of an unknown's size: Newton's steps may stall below this
_ILL_CONDITIONED = 1e-4  # of the solution: so may those of a linear problem


@dataclass(frozen=True, eq=False)
class Solved:
    """The dofs (modes, size) of the solution, or of each wanted mode, are the `states`.

    Modes also have their `eigenvalues`, the `shift` of their search, and the `span` of all the
    modes that converged, wanted or not. imaginary: the largest such share of an eigenvalue.
    """

    discrete: Discrete
    states: Floats
    eigenvalues: Floats | None = None
    shift: float | None = None
    span: Floats | None = None
    imaginary: float = 0.0

    @cached_property
    def parameters(self) -> dict[str, float]:
        """The learned parameters that the solve has settled."""
        system = self.discrete.system
        if self.eigenvalues is not None:
            return {system.problem.learned[0].name: float(self.eigenvalues[0])}
        values = self.states[0, self.discrete.scalars].tolist()
        return {symbol.name: value for symbol, value in zip(system.learned, values, strict=False)}

    def spliced(self, mode: int = 0) -> Spliced:
        levels, stages = np.array([0.0, 1.0]), np.zeros(1)
        part = self.discrete.field(self.states[mode, None, None], levels, stages)
        if not mode and len(cells := np.flatnonzero(self._tilts.any(axis=(1, 2)))):
            part = replace(part, tilted=cells, tilts=self._tilts[cells][None, None])
        return Spliced([part])

    def field(self) -> Corrected:
        subject = self.discrete.subject
        return Corrected(subject.model, self.spliced(), subject.uses_network, self.parameters)

    @cached_property
    def readings(self) -> dict[Reduced, Reading]:
        """The values of the reductions in the outputs."""
        discrete = self.discrete
        if self.eigenvalues is not None:
            discrete = discrete.with_subject(replace(discrete.subject, fixed=self.parameters))
        return Gauge(discrete, self.states[0], self.field, self._tilts).readings()

    @cached_property
    def misfits(self) -> Floats:
        return self._linearised.misfits([self.states[:1]])

    def at_nodes(self, other: Discrete) -> Floats:
        """Return the unknowns (unknowns, modes, cells, k) at the nodes of other elements."""
        nodes = nodes_of(other.system.d, other.degree)
        return self.discrete.sampled(self.states, other.tiling, nodes)

    @cached_property
    def network(self) -> tuple[Moments, float]:
        """The moments of the network's distance from the solution, and its largest value."""
        discrete, subject, tiling = self.discrete, self.discrete.subject, self.discrete.tiling
        count = np.clip((_POINTS / len(tiling)) ** (1 / subject.system.d), 2, discrete.degree + 3)
        reference, shares = quadrature(subject.system.d, int(count))
        points = discrete.geometry.points(np.arange(len(tiling)), reference[None])
        network = subject.network(points, np.zeros(1), [], tiling.material)[()][:, 0]
        added = discrete.sampled(self.states[:1], tiling, reference)[:, 0]
        errors = -added if subject.uses_network else network - added
        weights = np.outer(discrete.geometry.mesh.volumes, shares)
        moments = Moments.of(errors, network, weights, subject.model.scaling.size)
        return moments, float(np.abs(errors).max())

    @cached_property
    def _linearised(self) -> Discrete:
        """The elements with their walls' integrands weighed, as Newton's method leaves them."""
        for wall in (wall for wall in self.discrete.walls if not wall.integrands):
            wall.set_times(np.zeros(1))
            wall.blocks([self.states[:1]], True)
        return self.discrete

    @cached_property
    def _tilts(self) -> Floats:
        return self._linearised.tilts(self.states[0])


def solved(
    discrete: Discrete, earlier: Solved | None, tolerance: float, has_work: Callable[[], bool]
) -> Solved:
    """Return the solution, by Newton's method from an earlier solve or else from the network.

    If it fails, the loads are raised step by step from a state at rest, while there is work left.
    """
    if discrete.system.is_modal:
        pencil = Pencil(discrete, earlier.shift if earlier else None)
        values, modes, span, imaginary = pencil.modes()
        states = [normalised(discrete, *pair) for pair in zip(modes, values, strict=True)]
        return Solved(discrete, np.array(states), values, pencil.shift, span, imaginary)
    discrete.set_times(np.zeros(1))
    newton = _newton(discrete, earlier, tolerance)
    needs_start = discrete.pattern.is_iterative or not discrete.is_linear
    if needs_start and earlier and earlier.discrete.subject is discrete.subject:
        start = earlier.discrete.interpolated(earlier.states, discrete)
    elif discrete.is_linear:
        start = np.zeros((1, discrete.basis.size))
    else:
        start = discrete.first_state(is_flat=False)
    try:
        return Solved(discrete, newton.solve(start))
    except Failure:
        if discrete.is_linear or not has_work():
            raise
    return Solved(discrete, continued(newton, discrete.first_state(is_flat=True), has_work))


def _newton(discrete: Discrete, earlier: Solved | None, tolerance: float) -> Newton:
    """Return Newton's method, whose tolerance is relative to each unknown's variation."""
    system, scaling = discrete.system, discrete.subject.model.scaling
    scales, levels = scaling.size, np.abs(scaling.offset)
    if earlier:
        scales, levels = np.sqrt(earlier.network[0].variation), np.abs(earlier.network[0].mean)
    noise = _ROUNDING * (1 + system.smoothness) ** 4 * np.max(1 + levels / scales) / tolerance
    scales = tolerance * np.append(scales, scaling.step[: len(system.learned)])
    newton = Newton(
        lambda state: discrete.residual([state])[0],
        lambda state: discrete.jacobian([state]).solver(),
        lambda step: discrete.norm(step, scales),
        float(noise),
    )
    # Only rounding stalls a linear solve, as in a slender beam. The two degrees do not share it.
    if discrete.is_linear:
        return replace(newton, contraction=0.5, renewals=0, rounding=_ILL_CONDITIONED)
    return replace(newton, undamped=newton.renewals) if system.has_kinks else newton
