"""What a sampling method is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.settings import Settings
from rpinn.mesh.simplex import Mesh
from rpinn.problem.geometry.domain import Domain, domain_mesh
from rpinn.recovery.estimate import Estimate


@dataclass(frozen=True)
class Request:
    """`residual` maps points to the magnitude (n,) of the equations' scaled residuals.

    `estimate` gives eta_K. Both cost nothing until called.
    """

    domain: Domain
    settings: Settings
    rng: np.random.Generator
    residual: Callable[[Floats], Floats]
    estimate: Callable[[], Estimate]

    def uniform(self, count: int) -> Floats:
        return self.domain.points(self.rng.random((count, self.domain.dimension)))


@dataclass(frozen=True)
class Placement:
    """Adaptive points (n, d), and new background points where the method replaces those too."""

    adaptive: Floats
    background: Floats | None = None
    findings: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Method:
    """place: None for a method with no adaptive points. accumulates: it keeps its earlier ones.

    reads: the groups of settings, besides `points`, that change what it does.
    refined_cells: the size to which the estimator's mesh refines itself, or 0.
    """

    place: Callable[[Request], Placement] | None
    reads: tuple[str, ...] = ()
    accumulates: bool = False
    attends: bool = False
    refined_cells: Callable[[Settings], int] = lambda settings: 0

    def first_mesh(self, domain: Domain, settings: Settings) -> Mesh:
        """The estimator's mesh, or the one from which it refines itself."""
        return domain_mesh(domain, settings.mesh.cells, self.refined_cells(settings) > 0)
