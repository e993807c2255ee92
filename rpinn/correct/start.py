"""The state from which steps begin: from the initial conditions, or from other elements."""

import operator
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.correct.algebra import Jacobian, Pattern, Solver
from rpinn.correct.discrete import Discrete
from rpinn.correct.elements import Space
from rpinn.correct.failure import Failure, NotUnique, Unavailable
from rpinn.correct.forms import Basis, Block, Form
from rpinn.correct.patches import Patch
from rpinn.correct.pieces import map_pieces
from rpinn.correct.radau import State, Stepper, just_before
from rpinn.correct.system import System
from rpinn.correct.terms import Slot, Terms, Test

_ITERATIONS = 30
_MOST_DIRECT = 6000  # dofs in 3D, above which a mass matrix is inverted faster by iteration
_INSTANT = 1e-10  # of the span: a step that changes nothing but what must jump


def initial_state(discrete: Discrete) -> tuple[State, Floats]:
    """Return the initial conditions, solved point by point and projected, and what that loses.

    What they leave open is taken from the network. The loss is each unknown's RMS.
    """
    subject, system = discrete.subject, discrete.system
    assert system.span
    times = np.array(system.span[:1])
    wanted = [(system.d,) * rate for rate in range(max(1, *system.orders))]

    def to_add(patch: Patch) -> Floats:
        material = discrete.tiling.material_of(patch.cells)
        jets = subject.network(patch.points, times, wanted, material)
        network = np.array([jets[axes][:, 0] for axes in wanted])
        solution = _meeting(discrete, patch, np.nan_to_num(network), times)
        return solution - network if subject.uses_network else solution

    rates, values = _projected(discrete, lambda: list(map(to_add, discrete.patches)))
    rates[0, discrete.scalars] = discrete.first_scalars(is_flat=True)
    squares, volume = np.zeros(system.unknowns), 0.0
    for patch, given in zip(discrete.patches, values, strict=True):
        kept = [patch.values(space, rates[:1, at], [()])[0][0] for space, at in discrete.unknowns]
        squares += ((given[0] - kept) ** 2 * patch.weights).sum(axis=(1, 2))
        volume += patch.weights.sum()
    return _completed(discrete, times[0], times[0], rates), np.sqrt(squares / volume)


def transferred(old: Discrete, state: State, new: Discrete) -> State:
    """Return the state on other elements, by a projection that keeps each unknown's integral."""
    assert new.system.span

    def sampled(on: Discrete) -> tuple[Floats, Floats]:
        patch, volumes = on.patches[0], on.tiling.flat.volumes
        values = old.sampled(state.rates, on.tiling, patch.reference[0]).swapaxes(0, 1)
        return values, values @ patch.shares @ volumes / volumes.sum()

    def by_patch() -> list[Floats]:
        # Where cells have merged, the quadrature is not exact. Flat volumes are the same on both.
        (_, old_means), (after, new_means) = sampled(old), sampled(new)
        after += (old_means - new_means)[..., None, None]
        return [after[:, :, patch.cells] for patch in new.patches]

    rates = _projected(new, by_patch)[0]
    rates[:, new.scalars] = state.rates[:, old.scalars]
    return _completed(new, state.time, just_before(new.system.span[0], state.time), rates)


@lru_cache(8)
def _initial_terms(system: System) -> Terms:
    """Return the initial conditions, after checking them against the equations' orders in time."""
    terms = Terms(system.calculus, dict(enumerate(system.initial)))
    slots = set(terms.slots.values())
    needed = {Slot(j, (), k) for j, order in enumerate(system.orders) for k in range(order)}
    is_open = system.is_measured or system.d in system.problem.domain.periodic
    if len(terms.rows) < len(needed) and not is_open:
        raise NotUnique("the initial conditions do not match the equations' orders in time")
    if len(terms.rows) != len(slots) or any(slot.rate for slot in slots - needed):
        raise Unavailable("there are more initial conditions than the equations can meet")
    if not (needed <= slots or is_open):
        raise Unavailable("the initial conditions do not match the equations' orders in time")
    return terms


def _meeting(discrete: Discrete, patch: Patch, guess: Floats, times: Floats) -> Floats:
    """Return values (orders, unknowns, n, q) that meet the initial conditions, from a guess."""
    terms, values = _initial_terms(discrete.system), guess.copy()
    if not (slots := list(terms.slots.values())):
        return values
    form = Form(discrete.subject, discrete.basis, terms, [patch])
    form.set_times(times)
    given = [slot.rate for slot in slots], [slot.unknown for slot in slots]
    if terms.is_linear:
        values[given] *= 0  # the network may be so large that it costs digits
    zero, shape = [np.zeros((1, discrete.basis.size))] * len(guess), guess.shape[2:]
    for _ in range(1 if terms.is_linear else _ITERATIONS):
        form.offsets = dict(zip(terms.slots, values[given], strict=True))
        rows, slopes = form.rows(zero), form.slopes(zero)
        misfits = np.empty((*shape, len(rows), 1))
        matrices = np.empty((*shape, len(rows), len(rows)))
        for row, misfit in rows.items():
            misfits[..., row, 0] = misfit
            for column, slot in enumerate(slots):
                matrices[..., row, column] = slopes.get((row, slot), 0)
        try:
            steps = np.linalg.solve(matrices, misfits) if len(rows) > 1 else misfits / matrices
        except np.linalg.LinAlgError:
            raise Failure("the initial conditions cannot be solved for the unknowns") from None
        values[given] -= np.moveaxis(steps[..., 0], -1, 0)
    return values


def _projected(
    discrete: Discrete, sample: Callable[[], list[Floats]]
) -> tuple[Floats, list[Floats]]:
    """Return the dofs (orders, size) nearest in L2 to the values that `sample` gives, and those.

    The values are (orders, unknowns, n, q) for each patch.
    """
    patches, spaces = discrete.patches, list(dict(discrete.unknowns))
    # While one thread factorises, another samples, and prepares for the steps that follow.
    tasks: list[Callable[[], Any]] = [partial(_inverse_mass, space, patches) for space in spaces]
    tasks += [sample, lambda: discrete.pattern.prepare() if discrete.system.d > 1 else None]
    *inverses, values, _ = map_pieces(operator.call, tasks, 4 * discrete.basis.size)
    rates = np.zeros((len(values[0]), discrete.basis.size))
    solvers = dict(zip(spaces, inverses, strict=True))
    # The solver in 3D is not exact, and Hermite's mass matrix is so ill-conditioned that it costs
    # half the digits. Marches of one degree would share that error, and so not see it.
    passes = 4 if discrete.system.d == 3 else 2 if discrete.system.smoothness else 1
    for j, (space, part) in enumerate(discrete.unknowns):
        for _ in range(passes):
            loads = np.zeros((len(rates), space.size))
            for patch, wanted in zip(patches, values, strict=True):
                left = wanted[:, j] - patch.values(space, rates[:, part], [()])[0]
                for load, local in zip(loads, patch.loads(space, {(): left}), strict=True):
                    np.add.at(load, space.dofs[patch.cells], local)
            rates[:, part] += [solvers[space](load[None])[0] for load in loads]
    return rates, values


def _inverse_mass(space: Space, patches: list[Patch]) -> Solver:
    def mass(patch: Patch) -> Block:
        matrices = patch.pairs(space, patch, space, {((), ()): np.ones(())})
        return Block(Test(0), Slot(0), patch.cells, patch.cells, matrices)

    is_large = space.element.d == 3 and space.size > _MOST_DIRECT
    pattern = Pattern(Basis((space,)), [], np.ones(1), is_large)
    return Jacobian.of(pattern, map(mass, patches)).solver()


def _completed(discrete: Discrete, time: float, before: float, rates: Floats) -> State:
    """Return the state with these rates and with what was stored just `before`.

    A projection does not keep constraints, such as a flow's lack of divergence. The first step
    would mend that by an impulse of pressure, so a very brief step does it and drops the impulse.
    """
    system, stored = discrete.system, np.zeros(discrete.basis.size)
    assert system.span
    if system.stores:
        discrete.set_times(np.array([before]))
        stored = discrete.residual([*rates[:, None], 0 * rates[:1]])[1, 0]
    state = State(time, rates, stored)
    if not (system.d and system.is_impulse.any()):
        return state
    limits = 1e-10 * discrete.subject.model.scaling.size
    limits = np.where(system.is_impulse[: system.unknowns], np.inf, limits)
    end = time + _INSTANT * (system.span[1] - system.span[0])
    settled = Stepper(discrete, 1, limits, 1e6).step(state, end, 0 * rates[:1])[1].rates[0]
    rates[0] = np.where(discrete.per_dof(system.is_impulse), rates[0], settled)
    return state
