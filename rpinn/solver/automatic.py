"""The training stages of an automatic effort."""

import logging
import time
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from rpinn.assess.assess import assess
from rpinn.assess.assessment import Assessment
from rpinn.base.threads import Map, workers
from rpinn.mesh.simplex import Mesh
from rpinn.network.grow import padded
from rpinn.network.initial import first_model
from rpinn.network.model import Model
from rpinn.problem.build import build_problem
from rpinn.problem.definition import Problem
from rpinn.problem.statement import Statement
from rpinn.problem.window import can_march
from rpinn.sample.points import Sample
from rpinn.solver import sizes
from rpinn.solver.effort import LEVELLED, MET, SPENT, Pursuit, is_fitting
from rpinn.solver.kept import keep, kept_assessment, kept_model
from rpinn.solver.march import March
from rpinn.solver.run import AT_ROUNDING, LOST_IN_NOISE, NO_BETTER_PASS, SMEARED, Run, error_of
from rpinn.solver.shocks import has_shock, vanishing_viscosity
from rpinn.solver.stages import OnStep, explain_choices, with_standard_errors
from rpinn.solver.trainer import Trainer, fresh_state
from rpinn.train.state import TrainingState

log = logging.getLogger("rpinn")

_FIRST_STEPS, _CONTINUED_STEPS = 30, 100
_SNAPSHOTS = 12
_ALLOWANCE = 0.05  # of the budget, for one full estimate
# One network gives way to windows of time if it levels off above the first error; or so many
# times above its goal, after so much work for each coordinate of space.
_HOPELESS, _FAR, _PATIENCE = 5e-2, 100.0, 4.0
_HELD = 1e-7  # a stricter goal is no reason to give way sooner
_MISSED = 1.5  # between iterations it gives way if it promises more than this, times the goal
_LOST = 0.3  # an error that says nothing of what more work would give
_EXHAUSTED = {None: AT_ROUNDING, "windows": NO_BETTER_PASS, "viscosity": SMEARED}


@dataclass(frozen=True)
class Stage:
    """`checkpoint` is the state in which the stage was interrupted.

    The state keeps the `best` model so far with its `assessment`, and goes on from its own weights.
    """

    run: Run
    mesh: Mesh | None
    threads: int
    on_step: OnStep | None
    checkpoint: TrainingState | None

    def pretrain(self, statement: Statement) -> tuple[Model, TrainingState]:
        """A few steps of a small network, whatever the tolerance."""
        problem, settings = build_problem(statement), self.run.settings
        explain_choices(problem, self.run.method, settings)
        is_continued = any(parameter.start is not None for parameter in problem.parameters)
        steps = _CONTINUED_STEPS if is_continued else _FIRST_STEPS
        training = settings.training.model_copy(update={"pretrain_steps": steps})
        run = replace(self.run, settings=settings.model_copy(update={"training": training}))
        with workers(self.threads) as spread:
            rng = np.random.default_rng([run.seed, 0, 0, 1])
            model = first_model(problem, *sizes.first_size(problem, settings), settings, rng)
            state = self.checkpoint or fresh_state(model, 0)
            trainer = replace(self, run=run)._trainer(model, state, spread).begun()
            record = _Record(state, self.on_step, steps)
            while state.step < steps and (state.work < run.cap(0) or not state.step):
                trainer.round()
                record(trainer.model)
            state.stop_reason = "the first steps are taken"
            return with_standard_errors(trainer.course, trainer.model, state), state

    def retrain(
        self, model: Model, last: TrainingState, sample: Sample, assessed: Assessment
    ) -> tuple[Model, TrainingState]:
        k = last.iteration + 1
        state = replace(deepcopy(last), iteration=k, step=0, history=[], snapshots={})
        if k > 1 and (state.finished or self._is_over(state, assessed)):
            return model, state
        state.points, state.findings, state.stop_reason = sample.points, sample.findings, ""
        state.work += assessed.work * (k == 1)
        enough = _MISSED * self.run.goal(1) / self._promise(state)
        if k > 1 and _should_give_way(model.problem, state, _seen(assessed), enough):
            self._give_way(model, state, error_of(assessed))
        state = self.checkpoint or state
        record = _Record(state, self.on_step)
        with workers(self.threads) as spread:
            trainer = self._trainer(model, state, spread) if not model.windows else None
            if trainer and "way" not in state.effort:
                self._pursue(trainer, record, assessed)
            if state.effort.get("way") == "windows":
                self._march(model, state, spread, record)
                if trainer and "way" not in state.effort:
                    self._pursue(trainer, record, assessed)
            elif state.effort.get("way") == "viscosity":
                solved = vanishing_viscosity(model, state, self.run, self.mesh, spread, record)
                keep(state, "assessment", None)  # those of a shock's strong form mean nothing
                _offer(state, *solved)
                state.effort["exhausted"], trainer = True, None
            elif k == 1 and (assessed.relative_l2 or np.inf) < (state.estimated_error or 0):
                _offer(state, model, assess(model, last.points, self.run.settings))
            best, found = _best(model.problem, state, trainer)
        record(best, is_checkpoint=False)
        self._is_over(state, found)
        log.info("Iteration %d ends, as %s.", k, state.stop_reason)
        return best, state

    def _pursue(self, trainer: Trainer, record: "_Record", assessed: Assessment) -> None:
        """One network for the whole problem, which grows whenever it levels off."""
        state, problem = trainer.state, trainer.base.problem
        goal, cap = self.run.goal(state.iteration), self.run.cap(state.iteration)
        pursuit = Pursuit(trainer, goal, cap, error_of, lambda: record(trainer.model))
        if "checked" not in state.effort:
            trainer.count(assessed, rough=True)
            pursuit.learn_from(assessed)
        while True:
            ended, rough = pursuit.run()
            error = _seen(rough) if rough else pursuit.expected or _seen(assessed)
            if ended != LEVELLED:
                _offer(state, trainer.model, found := trainer.assess(rough=False))
                if ended != MET or error_of(found) < goal or error_of(rough or found) == np.inf:
                    state.effort["exhausted"] = ended != SPENT and error_of(found) >= goal
                    return
                pursuit.learn_from(found)
            elif _should_give_way(problem, state, error, _FAR * max(goal, _HELD)):
                return self._give_way(trainer.model, state, error)
            else:
                pursuit.grow()
            record(trainer.model)

    def _give_way(self, model: Model, state: TrainingState, error: float) -> None:
        """Choose another way than one network of the problem as it stands."""
        if "way" in state.effort:
            return
        state.effort["way"] = "viscosity" if has_shock(model) else "windows"
        if error < _LOST and self.run.settings.budget:
            state.effort["rival"] = error * self._promise(state)

    def _promise(self, state: TrainingState) -> float:
        """The share of its error that one network will have left at the end of the budget.

        Once it has found the solution, its error falls as the work's root or faster.
        """
        return float(state.work / (self.run.settings.budget or state.work)) ** 0.5

    def _march(self, model: Model, state: TrainingState, spread: Map, record: "_Record") -> None:
        """A pass may spend all of the budget. The next is stricter by what this one missed by."""
        effort, goal = state.effort, self.run.goal(state.iteration)
        budget, best = self.run.settings.budget or np.inf, kept_assessment(state, "assessment")
        effort.setdefault("pass began", state.work)
        variance = best.moments.variance if best and best.moments and model.windows else None
        local = min(effort.get("local goal", goal), goal)
        march = March(model.problem, state, self.run, spread, local, budget, variance, record)
        findings = state.findings
        if (marched := march.go(effort.get("rival", np.inf))) is None:
            del effort["way"], effort["pass began"]
            effort["is one network"] = True
            return
        effort.pop("rival", None)
        effort["passes"] = effort.get("passes", 0) + 1
        whole, found = marched
        if not _offer(state, whole, found):
            state.findings = findings
        effort["local goal"] = local * min(1, max(goal / error_of(found) / 2, 1e-3))
        is_best = best is None or error_of(found) < error_of(best)
        spent = state.work - effort.pop("pass began")
        effort["exhausted"] = not is_best or budget - state.work < spent

    def _trainer(self, model: Model, state: TrainingState, spread: Map) -> Trainer:
        run = self.run
        how = run.method, run.settings, run.seed, spread
        return Trainer(model, state, self.mesh, *how, _ALLOWANCE * (run.settings.budget or np.inf))

    def _is_over(self, state: TrainingState, assessed: Assessment) -> bool:
        """Whether this iteration has no more to do; the state then says why."""
        k, error = state.iteration, error_of(assessed)
        if error < self.run.goal(k) and not is_fitting(state):
            state.stop_reason = f"the estimated error, {error:.1e}, is below {self.run.goal(k):g}"
            state.finished = self.run.is_last_goal(k)
        elif error < state.effort.get("noise floor", 0) and self.run.heeds_noise(k):
            state.stop_reason, state.finished = LOST_IN_NOISE, True
        elif state.effort.get("exhausted"):
            state.stop_reason, state.finished = _EXHAUSTED[state.effort.get("way")], True
        elif state.work >= self.run.cap(k) and "way" not in state.effort:
            is_all = self.run.cap(k) == self.run.cap(k + 1)
            state.stop_reason = (
                "the budget is spent" if is_all else "the iteration's share is spent"
            )
        else:
            state.stop_reason = "a pass through time has ended above the tolerance"
            return False
        return True


def _seen(found: Assessment) -> float:
    """Its error; but 0 if the problem can have no estimate, by which to size windows."""
    return error_of(found) if found.moments or found.warnings else 0.0


def _should_give_way(problem: Problem, state: TrainingState, error: float, enough: float) -> bool:
    if state.effort.get("is one network") or not can_march(problem):
        return False
    has_waited = state.work > _PATIENCE * problem.domain.space_dimension
    return error > min(_HOPELESS, enough if has_waited else np.inf)


def _best(
    problem: Problem, state: TrainingState, trainer: Trainer | None
) -> tuple[Model, Assessment]:
    """The kept model, in a form that takes the state's snapshots; or else those are dropped."""
    best, found = kept_model(state, "best"), kept_assessment(state, "assessment")
    assert best and found
    best = best.changed(problem)
    if best.windows or trainer is None:
        state.snapshots = {}
        return best, found
    if (best.scaling.size != trainer.model.scaling.size).any():
        state.snapshots = {}
    return with_standard_errors(trainer.course, padded(best, trainer.width), state), found


def _offer(state: TrainingState, model: Model, found: Assessment) -> bool:
    """Keep the model unless an earlier one was better."""
    best = kept_assessment(state, "assessment")
    # The estimate does not see how near an unknown function has come to the data.
    is_best = best is None or error_of(found) <= error_of(best) or bool(model.problem.functions)
    if is_best:
        keep(state, "best", model)
        keep(state, "assessment", found)
        state.estimated_error = found.relative_l2
    return is_best


class _Record:
    """Writes a stage's history, and tells its caller of each step forward."""

    def __init__(self, state: TrainingState, on_step: OnStep | None, steps: int = 0) -> None:
        self.state, self.on_step, self.steps = state, on_step, steps
        self.start = time.process_time() - state.seconds

    def __call__(self, model: Model | None = None, is_checkpoint: bool = True) -> None:
        state = self.state
        state.seconds = time.process_time() - self.start
        learned = model.learned(model.theta) if model else ()
        state.history = [row for row in state.history if row[0] != state.steps]
        state.history.append([state.steps, state.seconds, state.loss or 0.0, *learned])
        if model and not model.windows:
            state.note = f"{len(model.sizes) - 2} x {model.sizes[1]} network"
            if len(state.snapshots) > 2 * _SNAPSHOTS:
                state.snapshots = dict(list(state.snapshots.items())[::2])
            state.snapshots[state.steps] = model.theta
        if self.on_step and is_checkpoint:
            self.on_step(state, self.steps)
