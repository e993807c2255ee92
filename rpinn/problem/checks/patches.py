"""The boundary in patches, each of which has the same conditions throughout."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.mesh.simplex import row_labels
from rpinn.problem.breakpoints import breakpoints
from rpinn.problem.checks.probes import Linearised, probes, rank
from rpinn.problem.definition import Problem, Term
from rpinn.problem.geometry.domain import Region

_PROBES = 16


@dataclass(frozen=True, eq=False)
class Patch:
    problem: Problem
    terms: tuple[Term, ...]
    region: Region

    @property
    def residuals(self) -> list[sp.Expr]:
        return [residual for term in self.terms for residual in term.residuals]

    @property
    def places(self) -> list[str]:
        return list(dict.fromkeys(term.place for term in self.terms))

    @cached_property
    def probes(self) -> tuple[Floats, Floats]:
        """The points and normals to look at. Some are in the middle of facets and pulses."""
        points, normals = probes(self.problem, self.region, 2 * _PROBES)
        assert normals is not None
        some = self.region[np.linspace(0, len(self.region.corners) - 1, _PROBES).astype(int)]
        points[:_PROBES, : some.normals.shape[1]], normals[:_PROBES] = some.centres, some.normals
        if self.region.times and not self.region.is_instant:
            edges = breakpoints(self.problem)[-1][: _PROBES + 1]
            middles = (edges[:-1] + edges[1:]) / 2
            points[: len(middles), normals.shape[1]] = middles
        return points, normals

    @cached_property
    def linearised(self) -> Linearised:
        return Linearised(self.problem, self.residuals, *self.probes)

    @cached_property
    def count(self) -> int:
        """The number of its independent conditions."""
        written = len(self.residuals)
        return int(rank(self.linearised.slopes).max()) if written > 1 else written

    @property
    def count_across(self) -> int:
        """The number of its conditions on values and on derivatives across it, not along it."""
        if len(self.residuals) < 2:
            return self.count
        normals, is_instant = self.probes[1].round(9), self.region.is_instant
        across = np.column_stack([normals * (not is_instant), np.full(len(normals), is_instant)])
        symbol = self.linearised.symbol(self.linearised.slopes, across, range(across.shape[1]))
        return int(rank(np.concatenate(symbol.swapaxes(0, 1), axis=2)).min())


def walls(problem: Problem) -> list[Patch]:
    """Return the patches of the boundary in space, bare ones too. In 1D, each end is one."""
    placed = [(t, t.region) for t in problem.conditions if t.region and t.region.has_normal]
    free = problem.free_boundary
    regions = [region for _, region in placed] + ([free] if free and free.has_normal else [])
    if not regions:
        return []
    corners = np.concatenate([region.corners for region in regions])
    facet = row_labels(corners.reshape(len(corners), -1))
    facets_of = np.split(facet, np.cumsum([len(region.corners) for region in regions])[:-1])
    has = np.zeros((facet.max() + 1, len(regions)), bool)
    for number, facets in enumerate(facets_of):
        has[facets, number] = True
    is_line = problem.domain.space_dimension == 1
    kind = np.arange(len(has)) if is_line else np.unique(has, axis=0, return_inverse=True)[1]
    patches = []
    for first in np.unique(kind, return_index=True)[1]:
        owners = np.flatnonzero(has[first])
        region = regions[owners[0]][kind[facets_of[owners[0]]] == kind[first]]
        terms = tuple(placed[number][0] for number in owners if number < len(placed))
        patches.append(Patch(problem, terms, region))
    return patches


def instants(problem: Problem) -> list[Patch]:
    """Return a patch for each end of time that has conditions."""
    ends: dict[object, tuple[Region, list[Term]]] = {}
    for term in problem.conditions:
        if term.region and term.region.is_instant:
            ends.setdefault(term.region.times, (term.region, []))[1].append(term)
    return [Patch(problem, tuple(terms), region) for region, terms in ends.values()]


def pinned(problem: Problem, on: list[Patch]) -> Iterator[list[Patch]]:
    """Yield each condition at one point: alone, or together with each wall that has the point."""
    for term in problem.conditions:
        if (point := term.region) and not (point.has_normal or point.is_instant):
            beside = [wall.terms for wall in on if _touches(wall.region, point.corners[0, 0])]
            with_values = [
                tuple(t for t in terms if not any(map(problem.variables.has_normal, t.residuals)))
                for terms in beside
            ]
            yield [Patch(problem, (*terms, term), point) for terms in with_values or [()]]


def _touches(region: Region, point: Floats) -> bool:
    """Tell whether the point is within the box of a facet, and on its plane."""
    slack = 1e-9 * region.domain.extent[: len(point)]
    offsets = region.corners - point
    is_within = (offsets.min(axis=1) <= slack) & (offsets.max(axis=1) >= -slack)
    heights = np.abs((offsets[:, 0] * region.normals).sum(axis=1))
    return bool((is_within.all(axis=1) & (heights <= slack.max())).any())
