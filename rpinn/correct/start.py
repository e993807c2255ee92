"""The state from which steps begin: from the initial conditions, or from other elements."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.correct.algebra import Jacobian, Pattern, Solver
from rpinn.correct.discrete import Discrete
from rpinn.correct.elements import Space
from rpinn.correct.failure import Failure, NotUnique, Unavailable
from rpinn.correct.forms import Basis, Block, Form, Test
from rpinn.correct.patches import Patch
from rpinn.correct.radau import State, Stepper, just_before
from rpinn.correct.system import System
from rpinn.correct.terms import Slot, Terms

_ITERATIONS = 30
_INSTANT = 1e-10  # of the span: a step that changes nothing but what must jump


def initial_state(discrete: Discrete) -> State:
    """The conditions, solved point by point and then projected. The network fills the rest."""
    subject, system, material = discrete.subject, discrete.system, discrete.tiling.material
    assert system.span
    times, values = np.array(system.span[:1]), []
    wanted = [(system.d,) * rate for rate in range(max(1, *system.orders))]
    for patch in discrete.patches:
        there = None if material is None else material[patch.cells]
        found = subject.network(patch.points, times, wanted, there)
        network = np.array([found[axes][:, 0] for axes in wanted])
        solution = _meeting(discrete, patch, np.nan_to_num(network), times)
        values.append(solution - network if subject.uses_network else solution)
    rates = _projected(discrete, values)
    rates[0, discrete.scalars] = discrete.first_scalars(is_flat=True)
    return _completed(discrete, times[0], times[0], rates)


def transferred(old: Discrete, state: State, new: Discrete) -> State:
    """The state on other elements, by a projection that keeps each unknown's integral."""
    assert new.system.span
    before, after = (
        old.sampled(state.rates, own.tiling, own.patches[0].reference[0]).swapaxes(0, 1)
        for own in (old, new)
    )
    # Where cells have merged, the quadrature is not exact. Flat volumes are the same on both.
    means = [
        values @ own.patches[0].shares @ own.tiling.flat.volumes / own.tiling.flat.volumes.sum()
        for own, values in ((old, before), (new, after))
    ]
    after += (means[0] - means[1])[..., None, None]
    rates = _projected(new, [after[:, :, patch.cells] for patch in new.patches])
    rates[:, new.scalars] = state.rates[:, old.scalars]
    return _completed(new, state.time, just_before(new.system.span[0], state.time), rates)


@lru_cache(8)
def _initial_terms(system: System) -> Terms:
    terms = Terms(system.calculus, dict(enumerate(system.initial)), {})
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
    """The values (orders, unknowns, n, q) that meet the initial conditions, by Newton's method."""
    terms, values = _initial_terms(discrete.system), guess.copy()
    if not (slots := list(terms.slots.values())):
        return values
    form = Form(discrete.subject, discrete.basis, terms, [patch], [])
    form.at(times)
    given = [slot.rate for slot in slots], [slot.unknown for slot in slots]
    values[given] *= not terms.is_linear  # the network may be so large that it costs digits
    zero, shape = [np.zeros((1, discrete.basis.size))] * len(guess), guess.shape[2:]
    for _ in range(1 if terms.is_linear else _ITERATIONS):
        form.hold(dict(zip(terms.slots, values[given], strict=True)))
        rows, slopes = form.rows(zero), form.slopes(zero)
        misfits, matrices = (
            np.empty((*shape, len(rows), 1)),
            np.empty((*shape, len(rows), len(rows))),
        )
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


def _projected(discrete: Discrete, values: Sequence[Floats]) -> Floats:
    """The dofs (orders, size) nearest in L2 to values (orders, unknowns, n, q) on each patch."""
    basis, patches = discrete.basis, discrete.patches
    rates, spaces = np.zeros((len(values[0]), basis.size)), basis.spaces[: discrete.system.unknowns]
    solvers = {space: _inverse_mass(space, patches) for space in set(spaces)}
    for j, (space, part) in enumerate(zip(spaces, basis.parts, strict=False)):
        for _ in range(1 if discrete.system.d < 3 else 3):  # the solver in 3D is not exact
            loads = np.zeros((len(rates), space.size))
            for patch, own in zip(patches, values, strict=True):
                left = own[:, j] - patch.values(space, rates[:, part], [()])[0]
                for load, local in zip(loads, patch.loads(space, {(): left}), strict=True):
                    np.add.at(load, space.dofs[patch.cells], local)
            rates[:, part] += [solvers[space](load[None])[0] for load in loads]
    return rates


def _inverse_mass(space: Space, patches: list[Patch]) -> Solver:
    pattern = Pattern(Basis((space,)), space.element.inner, [], np.ones(1), True)
    masses = ((own.cells, own.pairs(space, own, space, {((), ()): np.ones(())})) for own in patches)
    blocks = (Block(Test(0), Slot(0), cells, cells, own) for cells, own in masses)
    return Jacobian.of(pattern, blocks).solver()


def _completed(discrete: Discrete, time: float, before: float, rates: Floats) -> State:
    """With what was stored just `before`; and made to meet the constraints, if there are any.

    A projection does not keep a flow free of divergence. The first step would mend that by an
    impulse of pressure, so a step of no length does it instead, and the impulse is dropped.
    """
    system, stored = discrete.system, np.zeros(discrete.basis.size)
    assert system.span
    if system.stores:
        discrete.at(np.array([before]))
        stored = discrete.residual([*rates[:, None], 0 * rates[:1]])[1, 0]
    state = State(time, rates, stored)
    if not (system.d and system.is_impulse.any()):
        return state
    limits = 1e-10 * discrete.subject.model.scaling.size
    limits = np.where(system.is_impulse[: system.unknowns], np.inf, limits)
    end = time + _INSTANT * (system.span[1] - system.span[0])
    settled = Stepper(discrete, 1, limits, 1e6).step(state, end, rates[:1])[1].rates[0]
    rates[0] = np.where(discrete.spread(system.is_impulse), rates[0], settled)
    return state
