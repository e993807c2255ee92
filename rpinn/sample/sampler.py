"""Assembles a stage's points: the background, a method's adaptive points, conditions and data."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rpinn.base.arrays import Floats, Mask
from rpinn.base.settings import Settings
from rpinn.network.model import Model
from rpinn.recovery.estimate import Estimate
from rpinn.sample.conditions import condition_points
from rpinn.sample.method import Method, Request
from rpinn.sample.points import ADAPTIVE, BACKGROUND, CONDITION, DATA, PointSet, Sample, join
from rpinn.sample.sequences import domain_points

UNDEFINED = 1e100  # the misfit where a residual is not finite


@dataclass(frozen=True)
class Sampler:
    """`misfit` gives the magnitude of the scaled residuals at points of one term."""

    model: Model
    method: Method
    settings: Settings
    rng: np.random.Generator
    misfit: Callable[[PointSet], Floats]
    estimate: Callable[[], Estimate]

    def first(self) -> PointSet:
        """The background, conditions and data, before the network says anything."""
        problem = self.model.problem
        data = [
            PointSet.of(term.points, DATA, number)
            for number, term in enumerate(problem.terms)
            if term.points is not None
        ]
        conditions = condition_points(problem, self.settings.points, self.rng)
        return self._weighed(join(self._background(), *conditions, *data))

    def next(self, old: PointSet, between_iterations: bool) -> Sample:
        """Methods that accumulate points add them only between iterations."""
        method, settings, domain = self.method, self.settings, self.model.statement.domain
        background, adaptive, conditions, data = (
            old[old.kind == kind] for kind in (BACKGROUND, ADAPTIVE, CONDITION, DATA)
        )
        others, findings = [conditions, data], {}
        if settings.training.redraw_every:
            background = self._background(background)
            fresh = condition_points(self.model.problem, settings.points, self.rng, self.misfit)
            others = [*fresh, data]
        if method.place and (between_iterations or not method.accumulates):
            request = Request(domain, settings, self.rng, self._residual, self.estimate)
            placement = method.place(request)
            new, findings = PointSet.of(placement.adaptive, ADAPTIVE), placement.findings
            adaptive = join(adaptive, new) if method.accumulates else new
            if placement.background is not None:
                background = PointSet.of(placement.background, BACKGROUND)
        points = join(background, adaptive, *others)
        return Sample(self._weighed(points[self._defined(points)]), findings)

    def _defined(self, points: PointSet) -> Mask:
        """A new point where the network leaves a root's or a logarithm's domain cannot be used."""
        defined = np.ones(len(points.points), bool)
        for term in np.unique(points.term[points.kind != DATA]):
            own = points.term == term
            if (finite := self.misfit(points[own]) < UNDEFINED).any():
                defined[own] = finite
        return defined

    def _residual(self, points: Floats) -> Floats:
        return self.misfit(PointSet.of(points, BACKGROUND))

    def _background(self, old: PointSet | None = None) -> PointSet:
        domain, settings = self.model.statement.domain, self.settings.points
        points = domain_points(domain, settings.sequence, settings.background, self.rng)
        new = PointSet.of(points, BACKGROUND)
        if old is None or not old.attention.any():
            return new
        from rpinn.sample.weights import carry_over

        units = domain.to_unit(old.points), domain.to_unit(points)
        return replace(new, attention=carry_over(old.attention, *units))

    def _weighed(self, points: PointSet) -> PointSet:
        if not self.settings.training.volume_weights:
            return replace(points, weight=np.ones_like(points.weight))
        from rpinn.sample.weights import volume_weights  # scipy.spatial is slow to import

        inside, weight = points.term == 0, points.weight.copy()
        weight[inside] = volume_weights(self.model.statement.domain.to_unit(points.points[inside]))
        return replace(points, weight=weight)
