"""Windows of time, solved one after another and sized as a step-size controller would.

Over a long time one network fails, since a small residual early becomes a large error late. Each
window has a network of its own, which starts from the end state of the one before. A window is
judged by its residual alone; one assessment of the whole then tells what the errors add up to.
"""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rpinn.assess.assess import assess
from rpinn.assess.assessment import Assessment
from rpinn.network.initial import first_model
from rpinn.network.model import Model
from rpinn.network.scaling import respanned
from rpinn.problem.breakpoints import breakpoints
from rpinn.problem.window import window_of
from rpinn.sample.points import PointSet, join
from rpinn.solver import sizes, stopping
from rpinn.solver.run import Limits
from rpinn.solver.trainer import Job, Trainer, first_state
from rpinn.train.state import Descent, Ending, Sweep, TrainingState


@dataclass(frozen=True)
class Thresholds:
    """The constants of a sweep. A residual is the root of a window's loss on fresh points."""

    # The first sweep's target over the goal, since the errors of windows add up.
    first_target: float = 0.2
    # The least factor from one sweep's target to the next, since a wholly wrong one tells little.
    most_tightening: float = 1e-3
    # The least length of a window, as a share of the span.
    least_length: float = 1e-4
    # The steps of a usual window, by which the budget is shared out; and the most, over those.
    usual_steps: int = 60
    most_share: float = 6.0
    # In sharing out work, a window counts so many times its length: its error spoils later ones.
    advance: float = 2.0
    # A window that needs fewer than the usual steps makes the next one longer by this factor.
    lengthening: float = 1.3
    # A network is worst at the edge of its points, so this share of a window is left to the next.
    overlap: float = 0.05
    # A residual so many times the target is not worth another try.
    accepted: float = 3.0
    # Above this residual the network has not found the solution, and only a shorter window helps.
    lost: float = 1e-2
    # New weights begin with this share of the conditions' usual weight.
    first_strictness: float = 0.01
    # Halving a window must divide its residual by this, or the network grows instead.
    cut_gain: float = 4.0
    # Up to so many breakpoints in time each end a window.
    most_breakpoints: int = 100
    # An error from which a solution is not to be trusted.
    wrong: float = 1e-2


THRESHOLDS = Thresholds()
_POINTS_SHOWN = 20_000


class Windows:
    """Takes a sweep to the end of the span, for which it may spend all of the budget.

    best: the best model so far. If it has windows, the sweep refines those, and so keeps the
    lengths, the sizes and the weights that they have found.
    """

    def __init__(
        self, best: Model, state: TrainingState, sweep: Sweep, job: Job, limits: Limits
    ) -> None:
        self.best, self.state, self.sweep, self.job, self.limits = best, state, sweep, job, limits
        self.problem = best.problem
        self.first, self.end = map(float, self.problem.domain.bounds[-1])
        times = breakpoints(self.problem)[-1]  # at which a source or a condition jumps or kinks
        self.breakpoints = times if len(times) <= THRESHOLDS.most_breakpoints else times[:0]

    def solve(self) -> tuple[Model, Assessment]:
        """Return the model of the whole span. The next sweep is stricter by what it has missed."""
        state, sweep, goal = self.state, self.sweep, self.limits.goal
        sweep.target = min(sweep.target, THRESHOLDS.first_target * goal)
        began, clock = state.descent.work_at_assessment, time.process_time() - state.seconds
        while self._start < self.end:  # the state is fit to be a checkpoint after each window
            self._append(self._solve_window())
            state.seconds = time.process_time() - clock
            state.history.append([state.steps, state.seconds, state.loss or 0.0])
            if self.job.on_step:
                self.job.on_step(state, 0)
        assert state.windows
        model, state.windows = state.windows.changed(self.problem), None
        stopping.note_assessment(state, assessment := assess(model, self.job.settings))
        state.ending, state.findings = stopping.verdict(assessment, state, self.limits), {}
        if not state.ending:
            state.findings = _how_far_it_holds(model, assessment, state.points, goal)
            can_repeat = self._work_left > state.work - began
            state.ending = Ending.WINDOWS if can_repeat else Ending.BUDGET
            state.ending = Ending.TIME_LIMIT if self.job.is_late else state.ending
        stricter = np.clip(goal / stopping.error_of(assessment) / 2, THRESHOLDS.most_tightening, 1)
        state.sweep = Sweep(sweep.target * stricter)
        return model, assessment

    @property
    def _start(self) -> float:
        return self.state.windows.ends[-1] if self.state.windows else self.first

    @property
    def _last(self) -> Model | None:
        whole = self.state.windows
        return whole.windows[-1].changed(self.problem) if whole else None

    @property
    def _work_left(self) -> float:
        return 0.0 if self.job.is_late else self.limits.budget - self.state.work

    def _solve_window(self) -> Trainer:
        """Train, and then halve the window or grow its network while the budget can pay for it."""
        sweep, state, span = self.sweep, self.state, self.end - self.first
        # Beyond a breakpoint the solution is of another kind, so the last weights are no help.
        warm = None if self._start in self.breakpoints else self._last
        if self.best.windows:
            number = np.searchsorted(self.best.ends, self._start, "right")
            warm = self.best.windows[number].changed(self.problem)
            sweep.length = (self.best.ends[number] - self._start) / span / (1 - THRESHOLDS.overlap)
        trainer, before_cut, is_patient = self._trainer(warm, state.descent), np.inf, False

        def rule() -> Ending | None:
            descent = trainer.state.descent
            if descent.residual < sweep.target:
                return Ending.MET
            is_stuck = not stopping.cover_conditions(trainer) and stopping.has_levelled(descent)
            return Ending.STALLED if is_stuck and not is_patient else None

        rest = (self.end - self._start) / span
        steps, spent = state.steps, state.work  # before this trainer's
        while True:
            window, length = trainer.state, trainer.start.statement.domain.extent[-1] / span
            step = trainer.step_work(trainer.model.sizes[1], window.descent)
            usual, left = THRESHOLDS.usual_steps * step, max(self._work_left, 0.0)
            # Windows of this length, each with the usual work, just use up the budget.
            shortest = max(rest * usual / max(left, usual / 4), THRESHOLDS.least_length)
            share = THRESHOLDS.advance * length / (rest + (THRESHOLDS.advance - 1) * length)
            allowed = min(max(share * (window.work + left), usual / 4), window.work + left)
            work = min(allowed, THRESHOLDS.most_share * usual)
            ending = trainer.train(Limits(None, work=work), rule)
            state.steps, state.work = steps + window.steps, spent + window.work
            residual = window.descent.residual
            is_lost, is_stuck = residual > THRESHOLDS.lost, ending is Ending.STALLED
            shortest /= THRESHOLDS.advance if is_lost else 1  # a longer one would be lost too
            if residual < THRESHOLDS.accepted * sweep.target or ending is Ending.TIME_LIMIT:
                is_easy = window.steps < THRESHOLDS.usual_steps
                sweep.length = max(sweep.length, is_easy * THRESHOLDS.lengthening * length)
                break
            can_cut = length > shortest * (1.5 if is_lost else 4)
            cut_pays = is_lost or residual < before_cut / THRESHOLDS.cut_gain
            cut_pays &= is_lost or not stopping.needs_points(window.descent)
            if is_stuck and not (can_cut and cut_pays) and stopping.grow(trainer, allowed):
                before_cut = np.inf
            elif can_cut:
                sweep.length, before_cut = length / 2, residual
                trainer = self._trainer(None if is_lost else trainer.model, window.descent)
                steps, spent = state.steps, state.work
            elif is_stuck:
                is_patient = True
            else:
                break
        sweep.length = max(sweep.length, shortest)
        return trainer

    def _trainer(self, warm: Model | None, like: Descent) -> Trainer:
        """Set up the next window, from these weights or new ones, on as many points as `like`."""
        job, state, last, start, end = self.job, self.state, self._last, self._start, self.end
        if self._work_left > 0:
            length = self.sweep.length * (end - self.first)
            end = float(self.breakpoints[self.breakpoints > start].min(initial=end))
            if start + 1.25 * length < end:  # no sliver is left
                end = float(start + length)
        problem = window_of(self.problem, start, end, last.fast().derivatives if last else None)
        if warm is None:
            rng = np.random.default_rng([job.seed, state.iteration, state.steps, 1])
            depth, width = sizes.first_size(problem, job.settings)
            model = first_model(problem, depth, last.sizes[1] if last else width, job.settings, rng)
        else:
            model = respanned(warm, problem)
        window = first_state(model, state.iteration, is_new=warm is None)
        if last or warm:
            window.descent.inherit(like)
        if warm is None:
            window.descent.strictness = THRESHOLDS.first_strictness
        uses_eta = "estimator" in job.method.reads
        mesh = job.method.first_mesh(problem.domain, job.settings) if uses_eta else None
        # Each window draws other points.
        seed = int(np.random.default_rng([job.seed, state.steps]).integers(2**31))
        return Trainer(model, window, mesh, replace(job, seed=seed, on_step=None))

    def _append(self, trainer: Trainer) -> None:
        state, window = self.state, trainer.state
        start, end = map(float, trainer.start.statement.domain.bounds[-1])
        if end < self.end and end not in self.breakpoints:
            end -= THRESHOLDS.overlap * (end - start)
        network = trainer.model.changed(self.problem, statement=self.problem.statement)
        points = join(state.points, window.points) if state.windows else window.points
        whole = state.windows or network
        state.windows = whole.changed(windows=(*whole.windows, network), ends=(*whole.ends, end))
        state.points = points.thinned(1 + len(points.points) // _POINTS_SHOWN)
        state.loss, state.descent.fresh = window.loss, window.descent.fresh[-2:]
        state.descent.inherit(window.descent)
        state.note = f"window {len(state.windows.ends)}, up to t = {end:.3g}"


def _how_far_it_holds(
    model: Model, assessment: Assessment, points: PointSet, goal: float
) -> dict[str, Any]:
    """Return the time up to which the error is below the goal, and a warning if it is large."""
    inside = points[points.term == 0]
    if assessment.moments is None or (corrected := assessment.corrected(model)) is None:
        return {}
    error = model(inside.points) - corrected(inside.points)
    squares, errors = error**2 / assessment.moments.variation, np.zeros(len(model.ends))
    for number, rows in model.in_windows(inside.points):
        errors[number] = np.sqrt(np.average(squares[rows], 0, inside.weight[rows]).max())
    times = [float(model.problem.domain.lower[-1]), *model.ends]
    holds, trusted = (
        times[np.logical_and.accumulate(errors < bound).sum()] for bound in (goal, THRESHOLDS.wrong)
    )
    findings: dict[str, Any] = {"holds_until": holds} if times[0] < holds < times[-1] else {}
    if trusted < times[-1] and goal < THRESHOLDS.wrong:
        when = f"After t = {trusted:.4g}" if trusted > times[0] else "From its first window on,"
        findings["warnings"] = [
            f"{when} the network is not to be trusted: its error passes {THRESHOLDS.wrong:.0%} "
            "there. Raise `budget`; if the problem is chaotic, shorten the span."
        ]
    return findings
