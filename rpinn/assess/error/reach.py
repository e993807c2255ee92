"""Whether the equation for the error is well posed, and of a kind that the elements can solve."""

import numpy as np
import sympy as sp

from rpinn.assess.error.failure import OutOfReach
from rpinn.assess.error.linearise import Linearisation, Slot, Values
from rpinn.base.arrays import Floats
from rpinn.problem.definition import Problem
from rpinn.problem.variables import Where

_PROBES = 256
_DIRECTIONS = 64
_NEGLIGIBLE = 1e-9


def check_form(problem: Problem) -> None:
    """What can be said before linearising."""
    if problem.learned:
        raise OutOfReach("this is an inverse problem, whose error depends on the data's noise")
    if any(term.kind == "data" for term in problem.terms):
        raise OutOfReach("the network is fitted to measurements as well as to the equations")
    if problem.order > 2:
        raise OutOfReach(f"the problem has derivatives of order {problem.order}, above the second")
    if problem.domain.space_dimension > 3:
        raise OutOfReach("the problem has more than three coordinates of space")


def check_well_posed(system: Linearisation) -> None:
    names = system.problem.unknowns
    diffusing = {j for _, _, j, _ in system.diffusion}
    if not (diffusing or system.span):
        raise OutOfReach("the problem is stationary and has no second derivative")
    for j, name in enumerate(names):
        if j not in diffusing and not system.orders[j]:
            raise OutOfReach(
                f"{name} has no second derivative and none in time, as in a saddle-point problem"
            )
        symbol = system.symbol(j)
        if not any(r.has(symbol) for term in system.problem.terms for r in term.residuals):
            raise OutOfReach(f"nothing fixes the constant that may be added to {name}")
    if any(entry.has(Where, sp.sign) for entry in system.diffusion.values()):
        raise OutOfReach("a coefficient of a second derivative may jump")
    for term in system.lateral:
        if any(
            sum(a < system.d for a in j.axes) > 1 for j in system.jets(*term.residuals).values()
        ):
            raise OutOfReach(f"the condition on '{term.place}' has a second derivative in space")
    if any(a < system.d for j in system.jets(*system.initial.residuals).values() for a in j.axes):
        raise OutOfReach("an initial condition has a derivative in space")

    rng, domain = np.random.default_rng(0), system.problem.domain
    inside = _values(system, domain.points(rng.random((_PROBES, domain.dimension))))
    if not system.span:
        _check_elliptic(system, inside, rng)
    if system.d and (free := system.problem.free_boundary):
        points, normals = free.points(rng.random((_PROBES, max(free.dimension, 1))))
        _check_free(system, inside, _values(system, points), normals)


def _values(system: Linearisation, points: Floats) -> Values:
    jets = system.jets(*system.equations.residuals)
    found = system.model.derivatives(points, [jet.axes for jet in jets.values()])
    values = {system.symbol(j): column for j, column in enumerate(found[()].T)}
    values |= {symbol: found[jet.axes][:, jet.unknown] for symbol, jet in jets.items()}
    return system.problem.known_values(points) | values


def _check_elliptic(system: Linearisation, inside: Values, rng: np.random.Generator) -> None:
    """det(xi A xi) keeps its sign over all directions xi, at nearly all points."""
    directions = np.vstack([np.eye(system.d), rng.normal(size=(_DIRECTIONS, system.d))])
    directions /= system.problem.domain.extent
    signs = np.sign(np.linalg.det(system.normal_diffusion(inside, directions[:, None])))
    if np.mean(signs.min(axis=0) * signs.max(axis=0) > 0) < 0.95:
        raise OutOfReach("the problem is stationary but not elliptic")


def _check_free(system: Linearisation, inside: Values, free: Values, normals: Floats) -> None:
    """A boundary may go without a condition where nothing diffuses across it or flows in."""
    reason = "part of the boundary has no condition, so the solution is not unique"
    across, usual = (np.abs(system.normal_diffusion(v, normals)) for v in (free, inside))
    if (across.mean(axis=0) > _NEGLIGIBLE * usual.mean(axis=0)).any():
        raise OutOfReach(reason)
    if set(system.orders) == {1}:
        mass = np.zeros_like(across)
        for (i, slot), slope in system.equations.slopes_at(free).items():
            if slot == Slot(slot.unknown, 1, 0):
                mass[:, i, slot.unknown] = slope
        flow = np.linalg.pinv(mass) @ system.normal_slopes(system.equations, free, normals)
        assert system.span
        travel = np.linalg.eigvals(flow).real * (system.span[1] - system.span[0])
        # The speed may depend on the network, whose error must not count as an inflow.
        if (travel < -0.01 * np.abs(normals @ system.problem.domain.extent[:-1])[:, None]).any():
            raise OutOfReach(reason)
