"""One march through the span of time, whose steps and mesh keep their errors below a tolerance.

Both errors are told by the terms of the highest degree: in time over a step, in space over a cell.
"""

from bisect import bisect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from rpinn.base import work
from rpinn.base.arrays import Floats, Mask
from rpinn.correct import remesh, sizes
from rpinn.correct.archive import Archive
from rpinn.correct.correction import Ending, Exhausted, Goal
from rpinn.correct.discrete import Discrete
from rpinn.correct.failure import Failure
from rpinn.correct.forms import Rates
from rpinn.correct.hidden import Lookout, resolved
from rpinn.correct.polynomials import highest_terms, lagrange
from rpinn.correct.radau import State, Stepper, radau_nodes
from rpinn.correct.root import root_of
from rpinn.correct.start import initial_state, transferred
from rpinn.correct.subject import Subject
from rpinn.correct.tiling import SMALLEST, Tiling
from rpinn.problem.breakpoints import breakpoints, jumps


@dataclass(frozen=True)
class Options:
    """The thresholds of a march. An era is the time from one jump of the data to the next."""

    tail: float = 3.0  # the highest terms over the tolerance: the error is in the smaller next ones
    newton: float = 0.02  # its tolerance over the march's, since its errors add up
    first: float = 1 / 256  # of the first era: the first step
    shortest: float = 1e-13  # of the span: such a step is taken whatever its error
    growth: float = 4.0  # the most of one step over the last
    resolved: float = 0.03  # the highest terms over a step's change; beyond it, growth is damped
    youth: float = 1 / 15  # of an era: earlier errors may be larger, as they last only briefly
    lasting: float = 0.1  # of the span: for so long an error in a velocity moves the values
    ripple: float = 5e-3  # the highest terms within any one cell, where fronts may steepen
    effort: int = 7  # of Newton's method, beyond which the next step is no longer
    wait: int = 4  # steps from one coarsening of the mesh to the next
    local: float = 0.05  # of the domain: a wave that needs more refined gets an even mesh
    trial: float = 0.08  # of the work that is left: after this, a march's pace is judged
    telling: float = 0.25  # of the span: so much must be done by then, or else
    recent: int = 32  # so many steps since half the time, lest one factorisation mislead
    overrun: float = 1.5  # of the work that is left: a march that seems to need more gives up
    finest_smooth: float = 2e-4  # of the domain: rounding grows as a high power of 1/width


OPTIONS = Options()


class _Step(NamedTuple):
    """values (1 + stages, size): at its start and its stages. rates: at its stages."""

    values: Floats
    rates: Rates
    length: float


@dataclass(eq=False)
class March:
    """Steps with so many stages on elements of this degree, which end up in the `archive`.

    scales (unknowns,): by which errors are measured. If `is_tentative`, they grow with the changes.
    longest: the most that a step from a given time may be.
    is_even: whether waves cross the domain so often that they need fine cells everywhere.
    initial_loss (unknowns,): the RMS of what the elements cannot hold of the initial conditions.
    """

    subject: Subject
    goal: Goal
    tolerance: float
    degree: int
    stages: int
    scales: Floats
    is_tentative: bool
    longest: Callable[[float], float]
    is_even: bool = False
    archive: Archive = field(init=False)
    stepper: Stepper = field(init=False)
    state: State = field(init=False)
    initial_loss: Floats | float = field(init=False, default=0.0)
    _past: _Step | None = field(init=False)  # the last one on these elements, within this era

    def run(self, start: tuple[Discrete, State] | None = None) -> Self:
        """March from the initial conditions or a given start. May raise Failure or Exhausted."""
        subject, system = self.subject, self.subject.system
        assert system.span
        self._span = first, last = system.span
        self._residuals = [equation.whole for equation in system.equations]
        self._coarsest = resolved(subject, root_of(system).tiling, self.tolerance, self._residuals)
        self._accepted = start  # the last state that a step reached, on its elements
        self._pace = _Pace(self.goal, not self.is_tentative, [(0.0, work.spent())])
        self._waited, self._wait = 0, np.inf if start else OPTIONS.wait
        self.archive = Archive(subject, max(self.goal.tolerance, self.tolerance), [first])
        initial = [r.xreplace({system.calculus.time: first}) for r in system.initial]
        finest = resolved(subject, self._coarsest, self.tolerance, initial)
        self._use(start[0].tiling if start else finest)
        sign = 1 if first < last else -1
        cuts, breaks = breakpoints(system.problem)[-1][::sign], jumps(system.problem)[-1][::sign]
        self._wanted = OPTIONS.first * abs([*breaks, last][0] - first)
        for begin, end in pairwise([first, *breaks, last]):
            self._era, self._past = (begin, end), None
            low, high = np.searchsorted(sign * cuts, [sign * begin, sign * end], "right")
            for cut in dict.fromkeys([*cuts[low:high], end]):
                self._until(float(cut))
        self.archive.close(self.stepper.discrete, self.scales)
        return self

    def _until(self, end: float) -> None:
        """Step to the next breakpoint."""
        (first, last), length = self._span, abs(end - self.state.time)
        shortest = max(OPTIONS.shortest * abs(last - first), 1e4 * np.spacing(abs(end)))
        while (now := self.state.time) != end:
            self._pace.check((now - first) / (last - first))
            left, step = end - now, min(self._wanted, length, max(self.longest(now), shortest))
            if self.subject.system.d:  # few lengths of step need few factorisations
                step = length / 2 ** np.ceil(np.log2(length / step) - 1e-9)
            count = np.ceil(abs(left) / step - 1e-6)
            step = min(step, abs(left) / min(count, 2))
            factor = self._try(now + np.sign(left) * step if count > 1 else end, step <= shortest)
            was_cut_short = factor >= 1 and step < 0.4 * self._wanted
            self._wanted = max(step * factor, self._wanted if was_cut_short else 0, shortest / 2)

    def _try(self, end: float, is_forced: bool) -> float:
        """Take a step if it is good, or else mend the mesh. Return the next step over this one."""
        stepper, state, system = self.stepper, self.state, self.subject.system
        cells, is_brief = self._lookout.missed(stepper.instants(state.time, end), (state.time, end))
        if is_brief and not is_forced:
            return 1 / OPTIONS.growth
        count = len(stepper.discrete.tiling)
        if len(cells) and self._refine(system.d * np.isin(np.arange(count), cells)):
            return 1.0
        try:
            # An algebraic unknown may jump as an era begins, and no shorter step would help that.
            is_patient = state.time == self._era[0] and 0 in system.orders
            rates, reached = stepper.step(state, end, self._guess(end), is_patient or is_forced)
        except Failure as failure:
            if is_forced:
                raise Failure(f"{failure} beyond the time {state.time:.6g}") from None
            return 0.5
        return self._judge(rates, reached, is_forced)

    def _judge(self, rates: Rates, reached: State, is_forced: bool) -> float:
        """Accept a step if its errors in time and space allow. Return the next step over it."""
        stepper, has_space = self.stepper, self.subject.system.d > 0
        values, is_loose = self._polynomial(rates[0])
        if self.is_tentative:
            self.scales = np.maximum(self.scales, self._rms(values - values[0]))
        allowed = self._allowed(reached.time)
        excess = self._excess_in_time(values, is_loose, allowed * self.scales)
        if self.subject.system.has_switches:
            excess = max(excess, self._excess_at_switches(rates, reached.time, allowed))
        factor = float(np.clip(0.85 * (excess + 1e-300) ** (-1 / self.stages), 0.1, OPTIONS.growth))
        if excess > 1 and not is_forced:
            return min(factor, 0.7)
        if has_space:
            levels, is_too_coarse = self._wanted_levels(rates, allowed)
            if is_too_coarse and self._refine(levels.clip(0)):
                return 1.0
        self.archive.add(stepper.discrete, values, reached.time, self.scales)
        self._past = _Step(values, rates, reached.time - self.state.time)
        self.state, self._accepted = reached, (stepper.discrete, reached)
        if has_space:
            self._coarsen(levels)
        if stepper.effort > OPTIONS.effort:  # Newton's method might not manage a longer step
            factor = min(factor, 1.0)
        return max(factor, 1.0) if has_space and excess < 0.7 else factor

    def _allowed(self, time: float) -> float:
        """Return the most that the highest terms may be: more early on, if errors die away."""
        system, (begin, end) = self.subject.system, self._era
        age = abs(time - begin) / (OPTIONS.youth * abs(end - begin))
        most = 1e3 if system.d and not system.has_waves else 1
        return OPTIONS.tail * self.tolerance * np.clip(age**-0.5, 1, most)

    def _wanted_levels(self, rates: Rates, allowed: float) -> tuple[Floats, bool]:
        """Return the bisections that a step wants of each cell, and whether it needs them."""
        discrete, volumes = self.stepper.discrete, self.stepper.discrete.tiling.flat.volumes
        squares = remesh.squares_in_space(discrete, rates, allowed * self.scales)
        squares *= discrete.tiling.widths > self._smallest
        excess = squares.sum()
        if self.subject.system.may_steepen:  # each cell must resolve its part of the solution
            by_cell = squares * volumes.sum() / volumes * (allowed / OPTIONS.ripple) ** 2
            excess = max(excess, by_cell.max())
            squares = np.maximum(squares, by_cell / len(by_cell))
        return remesh.wanted_levels(discrete, squares), excess > 1

    def _coarsen(self, levels: Floats) -> None:
        """Try a coarser mesh every few steps, and more rarely each time it saves too little."""
        self._waited += 1
        tiling = self.stepper.discrete.tiling
        if self._waited >= self._wait and remesh.may_coarsen(tiling, levels, self._coarsest):
            coarser = remesh.coarsened(tiling, levels, self._coarsest)
            self._waited, self._wait = 0, OPTIONS.wait if coarser else 2 * self._wait
            if coarser:
                self._use(coarser)

    def _use(self, tiling: Tiling) -> None:
        """Go on with this tiling, from the last step that was taken or from the conditions."""
        subject, system, scaling = self.subject, self.subject.system, self.subject.model.scaling
        matrices = self.stages if system.d > 1 else self.stages**2
        if len(tiling) > sizes.most_cells(system, self.degree, matrices):
            raise Exhausted(Ending.MEMORY)
        discrete, self._past = Discrete(subject, tiling, self.degree), None
        if self._accepted:
            self.archive.close(self._accepted[0], self.scales)
            self.state = transferred(*self._accepted, discrete)
        else:
            self.state, self.initial_loss = initial_state(discrete)
        # A pressure is a rate, and so is known to fewer digits.
        limits = OPTIONS.newton * self.tolerance * self.scales
        limits *= np.where(system.is_impulse[: system.unknowns], 100, 1)
        rounding = 1e-12 * (1 + system.smoothness) ** 4 * (np.abs(scaling.offset) + self.scales)
        self.stepper = Stepper(discrete, self.stages, limits, max(np.max(rounding / limits), 10.0))
        self._lookout = Lookout(subject, tiling, self.tolerance, self._residuals, True)

    def _refine(self, levels: Floats) -> bool:
        """Go on with cells that are bisected so many times. Return whether any could be."""
        tiling = self.stepper.discrete.tiling
        volumes = tiling.flat.volumes
        if self.is_even and np.average(levels > 0, weights=volumes) > OPTIONS.local:
            levels, self._wait = np.where(volumes > 0.7 * volumes.max(), 1.0, 0.0), np.inf
        finer = tiling.refined(levels, None, self._smallest)
        if finer is not tiling:
            self._use(finer)
        return finer is not tiling

    @property
    def _smallest(self) -> float:
        """The width at which a jump within a cell is an error below the tolerance."""
        is_high = self.subject.system.smoothness > 2
        return max(self.tolerance**2, OPTIONS.finest_smooth if is_high else SMALLEST)

    def _polynomial(self, stages: Floats) -> tuple[Floats, Mask]:
        """Return the values (1 + stages, size) over a step, and which unknowns are loose.

        A loose unknown's start is extrapolated from the stages. An impulse is always loose. So is
        an unknown without a rate, after a jump or on a new mesh.
        """
        system, start = self.subject.system, self.state.rates[0]
        is_loose = system.is_impulse
        if self._past is None:
            is_loose = is_loose | np.equal(system.orders, 0)
        if self.state.time == self._era[0]:
            is_loose = is_loose | system.may_jump
        if is_loose.any():
            extrapolated = _tail_rows(self.stages)[0] @ stages
            start = np.where(self.stepper.discrete.per_dof(is_loose), extrapolated, start)
        return np.vstack([start, stages]), is_loose[: system.unknowns]

    def _excess_in_time(self, values: Floats, is_loose: Mask, limits: Floats) -> float:
        """Return the step's error over its limits, in the worst unknown that is no impulse."""
        system, (_, tail, loose_tail) = self.subject.system, _tail_rows(self.stages)
        errors = self._rms(tail @ values)
        if is_loose.any():
            errors = np.where(is_loose, self._rms(loose_tail @ values[1:]), errors)
            errors *= ~system.is_impulse[: system.unknowns]
        if self.state.time != self._era[0]:
            errors *= ~is_loose  # their jolt on a new mesh would only grow in a shorter step
            # An L-stable step damps what grows too fast, so even a slight change is followed.
            slight = 1e-13 * self._rms(values) + (1e-3 if system.d else 1e-9) * limits
            change = OPTIONS.resolved * self._rms(values - values[0])
            limits = np.minimum(limits, np.maximum(change, slight))
        return float(np.max(errors / limits))

    def _excess_at_switches(self, rates: Rates, end: float, allowed: float) -> float:
        """Return the error, over its limit, that a jump in some highest rate leaves in a step.

        The values hardly show one that comes before the first stage, or that is in a force.
        """
        if self._past is None:
            return 0.0
        orders = np.array(self.subject.system.orders[: len(self.scales)])
        series = np.concatenate([np.array(self._past.rates)[:, -1:], rates], axis=1)
        tails = np.abs(_tail_rows(self.stages)[1] @ series)[orders, 0, np.arange(len(orders))]
        lasting = (OPTIONS.lasting * np.ptp(self._span)) ** (orders - 1.0) * (orders > 0)
        return float(np.max(tails * lasting / self.scales) * abs(end - self.state.time) / allowed)

    def _rms(self, values: Floats) -> Floats:
        """Return each unknown's RMS, over the domain and over the rows of these dofs."""
        discrete = self.stepper.discrete
        squares = np.einsum("ti,ti,i->i", values, values, discrete.dof_shares) / len(values)
        sums = np.add.reduceat(squares, [part.start for part in discrete.basis.parts])
        return np.sqrt(sums[: len(self.scales)])

    def _guess(self, end: float) -> Floats:
        """Return the changes on a parabola through the last step. A higher degree would stray."""
        nodes, step = radau_nodes(self.stages), end - self.state.time
        if self.subject.system.has_switches and len(self.state.rates) > 1:
            return np.outer(step * nodes[1:], self.state.rates[1])
        if self._past is None or self.stepper.discrete.is_linear:
            return np.zeros((self.stages, self.state.stored.size))
        (values, _, length), chosen = self._past, [0, self.stages // 2, self.stages]
        ahead = 1 + nodes[1:, None] * min(step / length, OPTIONS.growth)
        return lagrange(nodes[chosen, None], 2, ahead) @ (values[chosen] - values[-1])


@dataclass
class _Pace:
    """Foresees the work of a march from its progress.

    spent: shares of the span, each with the work that had been spent when it was reached.
    is_hasty: whether to judge early too, since an earlier march can stand in for this one.
    """

    goal: Goal
    is_hasty: bool
    spent: list[tuple[float, float]]

    def check(self, share: float) -> None:
        """Give up as soon as the work so far shows that the rest cannot be paid for."""
        work.spend(3e-4)
        self.spent.append((share, now := work.spent()))
        if (left := self.goal.left) <= 0:
            raise Exhausted(self.goal.shortage)
        paid, rest = now - self.spent[0][1], 0.0
        if share > OPTIONS.telling:  # by the later half, since a start is often dear
            rest = (paid - self._spent_by(share / 2)) * 2 * (1 - share) / share
        elif self.is_hasty and len(self.spent) - bisect(self.spent, (share / 2,)) > OPTIONS.recent:
            power = np.log(paid / (self._spent_by(share / 8) + 1e-9)) / np.log(8)
            rest = paid * (share ** -min(power, 1) - 1)
        if paid > OPTIONS.trial * left and rest > OPTIONS.overrun * left:
            raise Exhausted(self.goal.shortage)

    def _spent_by(self, share: float) -> float:
        after = bisect(self.spent, (share, np.inf))
        shares, works = np.transpose(self.spent[after - 1 : after + 1])
        return float(np.interp(share, shares, works)) - self.spent[0][1]


@cache
def _tail_rows(stages: int) -> tuple[Floats, Floats, Floats]:
    """Return the rows that take a step's values to other quantities.

    They give its start from its stages; and its highest term, from all nodes or the stages alone.
    """
    nodes = radau_nodes(stages)[:, None]
    extrapolation = lagrange(nodes[1:], stages - 1, nodes[:1])[0]
    return extrapolation, highest_terms(nodes, stages).T, highest_terms(nodes[1:], stages - 1).T
