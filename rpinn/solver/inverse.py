"""What constraints and measurements add to the course of training."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rpinn.network.batch import Batch
from rpinn.solver.constraints import Constraints
from rpinn.solver.modes import is_eigenproblem, start_at_mode
from rpinn.train.objective import Objective
from rpinn.train.state import TrainingState

if TYPE_CHECKING:
    from rpinn.solver.course import Course


@dataclass(frozen=True, eq=False)
class Inverse:
    course: "Course"

    block = 0

    @cached_property
    def constraints(self) -> Constraints:
        return Constraints(self.course.model, self.course.settings, self.course.spread)

    def renew(self, state: TrainingState) -> None:
        course = self.course
        if not course.iteration and not state.step and is_eigenproblem(course.model.problem):
            start_at_mode(course, state)

    def completed(self, terms: Objective, state: TrainingState) -> Objective:
        """The objective of the problem's terms, followed by a batch for each constraint."""
        course = self.course
        rng = np.random.default_rng([course.seed, 1 + course.iteration, state.step, 3])
        parameters = course.continuation.parameters(state.step)
        rows: list[Batch] = list(self.constraints.batches(state.theta, parameters, rng))
        kinds = [*terms.kinds, *["constraints"] * len(rows)]
        return Objective([*terms.batches, *rows], terms.spread, kinds)
