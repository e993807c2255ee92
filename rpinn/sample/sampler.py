"""Assembles a stage's points: the background, a method's adaptive points, conditions and data."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.settings import Settings
from rpinn.network.model import Model
from rpinn.problem.breakpoints import breakpoints
from rpinn.problem.definition import Problem
from rpinn.recovery.estimate import Estimate
from rpinn.sample.conditions import condition_points
from rpinn.sample.method import Method, Request
from rpinn.sample.points import ADAPTIVE, BACKGROUND, CONDITION, DATA, PointSet, Sample, join
from rpinn.sample.residual import choose, density
from rpinn.sample.sequences import Members, domain_points, unit_points
from rpinn.sample.weights import carry_over, volume_weights

UNDEFINED = 1e100  # the misfit where a residual is not finite
_MEMBERS = 3  # of a family, for which a method places its points
_CANDIDATES, _NEAR = 4, 0.2  # members tried at each such point, and their spread in the unit cube
_BETWEEN, _MOST_BETWEEN = 16, 0.5  # points between two breakpoints; and all, over the background
_MOST_WEIGHED = 4  # coordinates; beyond them a neighbour's distance says little of a volume


@dataclass(frozen=True)
class Sampler:
    """`misfit` gives the magnitude of the scaled residuals at points of one term.

    `estimate` gives eta_K of the model, or of one of its members, under some settings.
    """

    model: Model
    method: Method
    settings: Settings
    rng: np.random.Generator
    misfit: Callable[[PointSet], Floats]
    estimate: Callable[[Model, Settings], Estimate]

    @property
    def members(self) -> Members:
        return Members(self.model.statement.ranges)

    def first(self) -> PointSet:
        """Return the background, conditions and data, before the network says anything."""
        problem = self.model.problem
        terms = enumerate(problem.terms)
        data = [PointSet.of(t.points, DATA, number) for number, t in terms if t.points is not None]
        conditions = map(self._spread, condition_points(problem, self.settings.points, self.rng))
        return self._weighed(join(self._background(), *conditions, *data))

    def next(self, old: PointSet, between_iterations: bool, is_checked: bool = True) -> Sample:
        """Return new points, which are all `usable` if `is_checked`.

        Methods that accumulate points add them only between iterations.
        """
        method, settings = self.method, self.settings
        background, adaptive, conditions, data = (
            old[old.kind == kind] for kind in (BACKGROUND, ADAPTIVE, CONDITION, DATA)
        )
        others, findings = [conditions, data], {}
        if settings.training.redraw_every:
            background = self._background(background)
            fresh = condition_points(self.model.problem, settings.points, self.rng, self._misfit)
            others = [*map(self._spread, fresh), data]
        if method.place and (between_iterations or not method.accumulates):
            if self.members.ranges:
                placed = self._place_in_family(background)
            else:
                placed = self._place(self.model, settings)
            new, findings = placed.points, placed.findings
            adaptive = join(*[adaptive] * method.accumulates, new[new.kind == ADAPTIVE])
            background = new[new.kind == BACKGROUND] if new.count(BACKGROUND) else background
        points = join(background, adaptive, *others)
        return Sample(self.usable(points) if is_checked else self._weighed(points), findings)

    def _place(self, model: Model, settings: Settings, member: Floats | None = None) -> Sample:
        """Return the method's adaptive points, and its background if it replaces that too."""
        assert self.method.place is not None
        request = Request(
            model.statement.domain,
            settings,
            self.rng,
            lambda points: self._misfit(PointSet.of(points, BACKGROUND), member),
            lambda: self.estimate(model, settings),
        )
        placement = self.method.place(request)
        sets = [PointSet.of(placement.adaptive, ADAPTIVE)]
        if placement.background is not None:
            sets.append(PointSet.of(placement.background, BACKGROUND))
        return Sample(join(*sets), placement.findings)

    def _place_in_family(self, background: PointSet) -> Sample:
        """The method places points for a few members: the worst, and others drawn at random.

        Each point is then tried at members nearby, and the residual chooses among them all.
        """
        members, points, rng = self.members, self.settings.points, self.rng
        units = unit_points("latin_hypercube", _MEMBERS, len(members.ranges), rng)
        units[0] = members.to_unit(background.points)[self.misfit(background).argmax()]
        counts = {n: -(-getattr(points, n) // _MEMBERS) for n in ("background", "adaptive", "pool")}
        settings = self.settings.model_copy(update={"points": points.model_copy(update=counts)})
        tried = []
        for unit, values in zip(units, members.values(units), strict=True):
            member = self.model.member(dict(zip(members.ranges, values, strict=True)))
            placed = self._place(member, settings, unit)
            copies = join(*[placed.points] * _CANDIDATES)
            near = rng.normal(unit, _NEAR, (len(copies.points), len(unit)))
            tried.append(members.at(copies, np.abs((near + 1) % 2 - 1)))
        pool = join(*tried)
        if count := len(pool.points) // _CANDIDATES:
            pool = pool[choose(density(self.misfit(pool), power=1, offset=1), count, rng)]
        return Sample(pool, placed.findings)

    def _spread(self, points: PointSet) -> PointSet:
        return self.members.spread(points, self.rng)

    def _misfit(self, points: PointSet, member: Floats | None = None) -> Floats:
        """Return the misfit at points that stand for no member yet: for this one, or for any."""
        at = self._spread(points) if member is None else self.members.at(points, member)
        return self.misfit(at)

    def usable(self, points: PointSet) -> PointSet:
        """Weigh the points, less those where the network leaves the domain of a root or log."""
        defined = np.ones(len(points.points), bool)
        for term in np.unique(points.term[points.kind != DATA]):
            if (finite := self.misfit(points[points.term == term]) < UNDEFINED).any():
                defined[points.term == term] = finite
        return self._weighed(points[defined])

    def _background(self, old: PointSet | None = None) -> PointSet:
        """With materials, half of the points are shared equally, so that a thin one gets enough."""
        domain, settings = self.model.statement.domain, self.settings.points
        materials, count = self.model.problem.materials, len(self.model.pieces)
        each = -(-settings.background // (2 * count)) if count else 0
        rest = max(settings.background - each * count, 0)
        points = [domain_points(domain, settings.sequence, rest, self.rng)]
        if materials:
            sequence = "hammersley" if settings.sequence == "grid" else settings.sequence
            units = (unit_points(sequence, each, domain.dimension, self.rng) for _ in range(count))
            points += map(materials.points, range(count), units)
        if self.settings.automatic and self.settings.training.volume_weights:
            points.append(_between_breakpoints(self.model.problem, settings.background, self.rng))
        new = self._spread(PointSet.of(np.concatenate(points), BACKGROUND))
        if old is None or not old.attention.any():
            return new
        before, after = self._to_unit(old.points), self._to_unit(new.points)
        return replace(new, attention=carry_over(old.attention, before, after))

    def _to_unit(self, points: Floats, material: int | None = None) -> Floats:
        """Return coordinates in which the box of the domain, or of a material, has sides of 1."""
        domain, members = self.model.statement.domain, self.members
        unit = domain.to_unit(points[:, : domain.dimension])
        if material is not None and (materials := self.model.problem.materials):
            sides = np.ptp(materials.bounds[material], axis=1)
            unit[:, : len(sides)] *= domain.extent[: len(sides)] / sides
        return np.hstack([unit, members.to_unit(points)]) if members.ranges else unit

    def _weighed(self, points: PointSet) -> PointSet:
        """A material's points together weigh as its share of the background."""
        if not self.settings.training.volume_weights:
            return replace(points, weight=np.ones_like(points.weight))
        inside, weight = np.flatnonzero(points.term == 0), points.weight.copy()
        for material, rows in self.model.split(points.points[inside]):
            unit = self._to_unit(points.points[inside[rows]], material)
            weight[inside[rows]] = volume_weights(unit) if unit.shape[1] <= _MOST_WEIGHED else 1
            if materials := self.model.problem.materials:
                share = (materials.shares[material] + 1 / materials.count) / 2
                weight[inside[rows]] *= share * len(inside) / len(rows)
        return replace(points, weight=weight)


def _between_breakpoints(problem: Problem, background: int, rng: np.random.Generator) -> Floats:
    """Return points in those intervals between breakpoints that the background may miss.

    Each such interval gets an equal share, however short it is, so no narrow pulse goes unseen.
    """
    domain, sets = problem.domain, []
    edges = [np.union1d(*pair) for pair in zip(domain.bounds, breakpoints(problem), strict=True)]
    for axis, along in enumerate(edges):
        narrow = np.flatnonzero(np.diff(along) * background < _BETWEEN * domain.extent[axis])
        count = min(_BETWEEN * len(narrow), int(_MOST_BETWEEN * background / len(edges)))
        # Along the other axes too all intervals count alike, so that a small spot is hit.
        places = np.array([rng.uniform(0, len(other) - 1, count) for other in edges])
        places[axis] = np.resize(rng.permutation(narrow), count) + rng.random(count)
        pairs = zip(places, edges, strict=True)
        sets.append(np.column_stack([np.interp(p, range(len(e)), e) for p, e in pairs]))
    points = np.concatenate(sets)
    return points[domain.contains(points)] if len(points) else points
