"""The stages of one run, by the names and the roles that `order.follow` gives them."""

from dataclasses import dataclass
from typing import TypeAlias

from rpinn.assess.assessment import Assessment
from rpinn.base.settings import Settings
from rpinn.mesh.simplex import Mesh
from rpinn.network.model import Model
from rpinn.problem.statement import Statement
from rpinn.recovery.estimate import Estimate
from rpinn.sample.points import Sample
from rpinn.solver import stages
from rpinn.solver.run import Run
from rpinn.train.state import TrainingState

Trained: TypeAlias = tuple[Model, TrainingState]


@dataclass(frozen=True)
class Work:
    """`checkpoint` is the state in which a training stage was interrupted."""

    statement: Statement
    run: Run
    threads: int = 1
    on_step: stages.OnStep | None = None
    checkpoint: TrainingState | None = None

    def mesh(self) -> Mesh:
        return stages.mesh(self.statement.domain, self.run.method, self.run.settings)

    def pretrain(self, mesh: Mesh | None = None) -> Trained:
        return stages.pretrain(self.statement, mesh, *self._how, *self._training)

    def estimate(self, trained: Trained, mesh: Mesh) -> Estimate:
        return stages.estimate(trained[0], mesh, self.run.method, self.run.settings)

    def sample(self, trained: Trained, estimate: Estimate | None = None) -> Sample:
        model, state = trained
        return stages.sample(model, state, estimate, *self._how)

    def retrain(
        self,
        trained: Trained,
        sample: Sample,
        mesh: Mesh | None = None,
        assessed: Assessment | None = None,
    ) -> Trained:
        error = assessed.relative_l2 if assessed else None
        given = *trained, sample, mesh, *self._how, *self._training, error
        return stages.retrain(*given)

    def assess(self, trained: Trained) -> Assessment:
        from rpinn.assess.assess import assess

        return assess(trained[0], trained[1].points, self.run.settings)

    @property
    def _how(self) -> tuple[str, Settings, int]:
        return self.run.method, self.run.settings, self.run.seed

    @property
    def _training(self) -> tuple[int, stages.OnStep | None, TrainingState | None]:
        return self.threads, self.on_step, self.checkpoint
