"""Windows of time, solved one after another and sized as a step-size controller would.

A window starts from the last one's weights, and from its end state less its roughly estimated
error, so errors hardly add up. What is reported comes from a second chain of estimates, on finer
meshes, which carries its own error from the start to the end and so sees what does add up.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rpinn.assess.assess import assess
from rpinn.assess.assessment import Assessment, joined
from rpinn.assess.moments import pooled
from rpinn.base.arrays import Floats
from rpinn.base.threads import Map
from rpinn.network.initial import first_model
from rpinn.network.model import Model
from rpinn.network.scaling import respanned
from rpinn.problem.definition import Problem
from rpinn.problem.window import window_of
from rpinn.sample.methods import METHODS
from rpinn.sample.points import join
from rpinn.solver import sizes
from rpinn.solver.effort import MET, Pursuit
from rpinn.solver.kept import keep, kept_assessment, kept_model
from rpinn.solver.run import Run
from rpinn.solver.trainer import Trainer, fresh_state
from rpinn.train.state import TrainingState

_FIRST, _SHORTEST = 1 / 8, 1e-4  # of the span
_LOST = 3e-2  # an error that only a shorter window cures
_LEAST_STEPS = 24  # that a window gets, whatever the budget
_EASY_STEPS, _LENGTHEN = 24, 1.3
_CUT_PAYS = 5.0  # what halving must divide the error by, or the network grows instead
_ACCEPTED = 3.0  # times the goal
_POINTS_SHOWN = 20_000
_WRONG = 1e-2


@dataclass(eq=False)
class March:
    """One pass through the span, to an error of `goal` in each window and within `cap` of work.

    variance: of each unknown over the whole span, if an earlier pass has told it.
    between: is called after each window, when the state is fit to be a checkpoint.

    In `state.effort["march"]`: the next window's start and length; the last window's crowd and
    ratio; remedy, what to try next; errors, the estimate of each window.
    """

    problem: Problem
    state: TrainingState
    run: Run
    spread: Map
    goal: float
    cap: float
    variance: Floats | None
    between: Callable[[], None]
    _whole: Model | None = field(init=False)
    _estimate: Assessment | None = field(init=False)
    _rough: Assessment | None = field(init=False)

    def __post_init__(self) -> None:
        domain, state = self.problem.domain, self.state
        first = {"start": float(domain.lower[-1]), "length": float(_FIRST * domain.extent[-1])}
        self.facts: dict[str, Any] = state.effort.setdefault(
            "march", first | {"crowd": sizes.CROWD, "remedy": "cut", "errors": []}
        )
        self._whole, self._end = kept_model(state, "windows"), float(domain.bounds[-1, 1])
        self._estimate = kept_assessment(state, "windows estimate")
        self._rough = kept_assessment(state, "windows rough")

    def go(self) -> tuple[Model, Assessment]:
        while self.facts["start"] < self._end:
            self._accept(*self._solve_window())
            self.between()
        assert self._whole and self._estimate
        self._note_how_far_it_holds(self._whole.ends)
        for name in ("windows", "windows estimate", "windows rough", "march"):
            keep(self.state, name, None)
        return self._whole.changed(self.problem), self._estimate

    def _solve_window(self) -> tuple[Trainer, Assessment]:
        """Train, and then cut the window or grow the network while the budget can pay for it."""
        facts, state = self.facts, self.state
        trainer, before_cut = self._trainer(self._last), np.inf
        while True:
            own, span = trainer.state, trainer.model.statement.domain.extent[-1]
            share = (self.cap - state.work) * span / (self._end - facts["start"])
            step = trainer.step_cost(own.effort["width"], own.effort["crowd"])
            pursuit = Pursuit(trainer, self.goal, max(share, _LEAST_STEPS * step), self._measure)
            steps, work = own.steps, own.work
            ended, found = pursuit.run()
            error = self._measure(found := found or trainer.assess(rough=True))
            state.steps, state.work = state.steps + own.steps - steps, state.work + own.work - work
            if before_cut < min(_CUT_PAYS * error, _LOST):
                facts["remedy"] = "grow"
            can_cut = span > 2 * _SHORTEST * self.problem.domain.extent[-1] and share > 0
            if ended == MET or error < _ACCEPTED * self.goal:
                is_easy = ended == MET and own.steps <= _EASY_STEPS
                facts["length"] = span * (_LENGTHEN if is_easy else 1 if ended == MET else 0.85)
                return trainer, found
            can_pay = 2.5 * own.work < share
            if can_cut and (error > _LOST or (can_pay and facts["remedy"] == "cut")):
                facts["length"], before_cut = span / 2, error
                facts["crowd"] = own.effort["crowd"]
                trainer = self._trainer(self._last if error > _LOST else trainer.model)
            elif own.work < pursuit.cap and pursuit.grow():
                facts["remedy"], before_cut = "cut", np.inf
            elif own.work >= pursuit.cap or not can_pay:
                facts["length"] = span * (_LENGTHEN if share < _LEAST_STEPS * step else 1)
                return trainer, found
            elif not can_cut:
                return trainer, found
            else:
                facts["remedy"], before_cut = "cut", np.inf

    def _trainer(self, warm: Model | None) -> Trainer:
        """For the next window, from these weights."""
        run, facts, start = self.run, self.facts, self.facts["start"]
        is_last = start + 1.25 * facts["length"] >= self._end or self.state.work >= self.cap
        problem = self._window(self._end if is_last else start + facts["length"], self._rough)
        if warm is None:
            rng = np.random.default_rng([run.seed, self.state.iteration, 0, 1])
            model = first_model(
                problem, *sizes.first_size(problem, run.settings), run.settings, rng
            )
        else:
            size, moments = warm.scaling.size, self._rough and self._rough.moments
            reach = np.sqrt(moments.variance) if moments else size
            model = respanned(warm, problem, size=np.where(reach > 2 * size, reach, size))
        own = fresh_state(model, self.state.iteration)
        own.step = 2 * self.state.steps  # so that each window draws other points
        own.effort = {name: facts[name] for name in ("crowd", "ratio") if name in facts}
        mesh = (
            METHODS[run.method].first_mesh(problem.domain, run.settings) if run.uses_eta else None
        )
        return Trainer(model, own, mesh, run.method, run.settings, run.seed, self.spread).begun()

    def _window(self, end: float, carried: Assessment | None) -> Problem:
        """From the last window's end, less this estimate of its error."""
        last = self._last
        before = last and ((carried and carried.corrected(last.fast())) or last.fast()).derivatives
        return window_of(self.problem, self.facts["start"], end, before)

    @property
    def _last(self) -> Model | None:
        return self._whole and self._whole.windows[-1].changed(self.problem)

    def _measure(self, found: Assessment) -> float:
        """Against each unknown's variation over all the time that is known, not the window's."""
        if found.moments is None:
            return np.inf
        variance = self.variance
        if variance is None:
            parts = [a.moments for a in (self._estimate, found) if a and a.moments]
            variance = np.maximum(pooled(parts).variance, (0.1 * found.moments.size) ** 2)
        return float(np.sqrt(np.max(found.moments.error / variance)))

    def _accept(self, trainer: Trainer, rough: Assessment) -> None:
        state, facts, model, own = self.state, self.facts, trainer.model, trainer.state
        end, earlier = float(model.statement.domain.bounds[-1, 1]), self._estimate
        if earlier is None or earlier.moments:
            carried = model.changed(self._window(end, earlier))
            found = assess(carried, own.points, self.run.settings)
            state.work += found.work
            facts["errors"].append(min(self._measure(found), 1e300))
            self._estimate = joined([earlier, found] if earlier else [found])
        window = model.changed(self.problem, statement=self.problem.statement)
        whole = self._whole or window
        self._whole = whole.changed(windows=(*whole.windows, window), ends=(*whole.ends, end))
        self._rough = replace(rough, warnings=())
        facts.update({k: own.effort[k] for k in ("crowd", "ratio") if k in own.effort}, start=end)
        keep(state, "windows", self._whole)
        keep(state, "windows estimate", self._estimate)
        keep(state, "windows rough", self._rough)

        points = join(state.points, own.points) if whole.windows else own.points
        state.points = points[:: 1 + len(points.points) // _POINTS_SHOWN]
        state.loss, state.estimated_error = own.loss, self._estimate and self._estimate.relative_l2
        state.note = f"window {len(self._whole.windows)}, up to t = {end:.3g}"

    def _note_how_far_it_holds(self, ends: tuple[float, ...]) -> None:
        def until(error: float) -> float:
            good = np.logical_and.accumulate(np.less(self.facts["errors"], error)).sum()
            return [float(self.problem.domain.lower[-1]), *ends][good]

        findings: dict[str, Any] = {"holds_until": until(self.run.goal(self.state.iteration))}
        if (time := until(_WRONG)) < self._end:
            findings["warnings"] = [
                f"After t = {time:.4g} the solution is not to be trusted: its error passes "
                f"{_WRONG:.0%} there. Raise `budget`; if the problem is chaotic, shorten the span."
            ]
        self.state.findings = findings
