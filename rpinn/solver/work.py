"""The stages of one run, by the names and the roles that `loop.follow` gives them.

Each is a function of its inputs, the settings and the seed. No result depends on `threads`.
"""

import logging
import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from rpinn.assess.assess import assess
from rpinn.assess.assessment import Assessment, restored
from rpinn.base.settings import BUDGET, TOLERANCE, Settings
from rpinn.base.threads import workers
from rpinn.correct.correction import Correction, Goal
from rpinn.mesh.simplex import Mesh
from rpinn.network.engine import obstacle_to_fused
from rpinn.network.initial import first_model
from rpinn.network.model import Model
from rpinn.problem.build import build_problem
from rpinn.problem.statement import Statement
from rpinn.recovery.estimate import Estimate
from rpinn.sample.methods import METHODS
from rpinn.sample.points import Sample
from rpinn.solver import sizes, stopping
from rpinn.solver.run import Run, limits_of
from rpinn.solver.stopping import error_of
from rpinn.solver.trainer import Job, OnStep, Trainer, first_state
from rpinn.solver.windows import Windows
from rpinn.train.loss import Loss, eta_of
from rpinn.train.state import Packed, TrainingState

log = logging.getLogger("rpinn")

Trained: TypeAlias = tuple[Model, TrainingState]

_CONTINUED = 3  # times the steps of an automatic pretraining, where a parameter is continued


@dataclass(frozen=True)
class Work:
    """`checkpoint` is the state in which a training stage was interrupted.

    deadline: the reading of `time.time()` at which `time_limit` ends the solve.
    on_correction: is given each result of `correct` on its way, which may come back as `resumed`.
    """

    statement: Statement
    run: Run
    threads: int = 1
    on_step: OnStep | None = None
    checkpoint: TrainingState | None = None
    deadline: float = math.inf
    on_correction: Callable[[Correction], None] | None = None
    resumed: Correction | None = None

    def mesh(self) -> Mesh:
        return METHODS[self.run.method].first_mesh(self.statement.domain, self.run.settings)

    def pretrain(self, mesh: Mesh | None = None) -> Trained:
        """Train a new network. `mesh` is read only with redrawing, by a method that uses eta_K."""
        run, settings = self.run, self.run.settings
        problem, limits = build_problem(self.statement), limits_of(settings, 0)
        if settings.training.engine == "auto" and (reason := obstacle_to_fused(problem, settings)):
            log.info("The torch engine runs in place of the fused kernel, since %s.", reason)
        if run.uses_eta and not problem.domain.has_mesh:
            log.info("Over three coordinates of space, points are placed by the residual alone.")
        if settings.automatic and limits.steps:
            is_continued = any(parameter.start is not None for parameter in problem.parameters)
            limits = replace(limits, steps=limits.steps * (_CONTINUED if is_continued else 1))
            training = settings.training.model_copy(update={"pretrain_steps": limits.steps})
            settings = settings.model_copy(update={"training": training})
        with workers(self.threads):
            rng = np.random.default_rng([run.seed, 0, 0, 1])
            model = first_model(problem, *sizes.first_size(problem, settings), settings, rng)
            job = Job(METHODS[run.method], settings, run.seed, self.on_step, self.deadline)
            trainer = Trainer(model, self.checkpoint or first_state(model), mesh, job)
            return stopping.for_set_steps(trainer, limits), trainer.state

    def estimate(self, trained: Trained, mesh: Mesh) -> Estimate:
        with workers(1):
            return eta_of(trained[0], mesh, METHODS[self.run.method], self._sized(*trained))

    def sample(self, trained: Trained, estimate: Estimate | None = None) -> Sample:
        """Place the points of the next iteration. Only some methods read `estimate`."""
        (model, state), method = trained, METHODS[self.run.method]
        if state.finished or state.sweep:  # each window places its own points
            return Sample(state.points, state.findings)
        settings = self._sized(model, state)
        with workers(1):
            loss = Loss(model, None, method, settings, self.run.seed, state.iteration + 1)
            return loss.sampler(model.theta, 0, estimate).next(state.points, True)

    def retrain(
        self,
        trained: Trained,
        sample: Sample,
        mesh: Mesh | None = None,
        assessed: Assessment | None = None,
    ) -> Trained:
        """Train on. A solve with a tolerance needs `assessed`, the given model's assessment."""
        (model, last), run, settings = trained, self.run, self.run.settings
        state = replace(last, iteration=last.iteration + 1, step=0, history=[], snapshots={})
        limits = limits_of(settings, state.iteration)
        if assessed and settings.automatic:
            kept = assessed.work  # the stage ends with an assessment like that one
            limits = replace(limits, work=limits.work - kept, budget=limits.budget - kept)
        if not state.finished:
            state.ending = stopping.needless(state, assessed, settings, limits)
        if state.ending:
            return model, state
        changing = {name: getattr(state, name) for name in ("memory", "descent", "fit", "sweep")}
        state = replace(state, points=sample.points, findings=sample.findings, **deepcopy(changing))
        if assessed and settings.automatic and state.iteration == 1:
            stopping.note_assessment(state, assessed)
        state = self.checkpoint or state
        with workers(self.threads):
            job = Job(METHODS[run.method], settings, run.seed, self.on_step, self.deadline)
            trainer = partial(Trainer, model, state, mesh, job)
            if state.sweep:
                result, assessment = Windows(model, state, state.sweep, job, limits).solve()
            elif not (settings.automatic and assessed):
                return stopping.for_set_steps(trainer(), limits), state
            elif settings.answer == "corrected":
                result, assessment = stopping.before_correction(trainer(), limits, assessed)
            else:
                result, assessment = stopping.ToTolerance(trainer(), limits).train()
        # The next iteration goes on from the last weights, but the result is the best model so far.
        # A fit is not judged so, since the estimate does not see how near it has come to the data.
        may_be_worse = state.iteration > 1 and not model.problem.has_data
        if may_be_worse and assessed and error_of(assessment) > error_of(assessed):
            state.points, state.findings, state.snapshots = last.points, last.findings, {}
            result, assessment, state.loss = model, assessed, last.loss
        state.assessment = Packed(assessment.arrays, assessment.facts)
        state.estimated_error = assessment.relative_l2
        log.info("Iteration %d ends: %s.", state.iteration, state.ending)
        return result, state

    def assess(self, trained: Trained) -> Assessment:
        model, state = trained
        if state.assessment:
            return restored(*state.assessment)
        with workers(self.threads):
            return assess(model, self.run.settings, self.run.begins_roughly)

    def correct(self, trained: Trained) -> Correction:
        from rpinn.correct.stage import correct

        (model, state), settings = trained, self.run.settings
        left = (settings.budget or BUDGET) - state.work
        goal = Goal(settings.tolerance or TOLERANCE, left, self.deadline)
        return correct(model, goal, self.on_correction, self.resumed, self.threads)

    def _sized(self, model: Model, state: TrainingState) -> Settings:
        settings, method = self.run.settings, METHODS[self.run.method]
        return sizes.sized(model.problem, settings, method, len(state.theta), state.descent)
