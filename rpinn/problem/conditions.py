"""The conditions of a problem, each on its part of the boundary or of a region's edge."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import sympy as sp

from rpinn.base.arrays import Mask
from rpinn.problem.definition import Term
from rpinn.problem.geometry.domain import Domain, Region
from rpinn.problem.geometry.places import Places
from rpinn.problem.interfaces import Interface, Interfaces, Joint, partitioned
from rpinn.problem.language.known import Learned
from rpinn.problem.language.scope import Row, Scope, blame
from rpinn.problem.language.syntax import ExpressionError, normalise
from rpinn.problem.language.variables import Dirac, Where

NO_NORMAL = "dn and the normal exist only on the boundary in space. Use u_x or u_t here."


def axis_of(region: Region, scope: Scope) -> Mask:
    """Return the region's facets that lie on an axis or at a centre."""
    domain, on_axis = region.domain, np.zeros(len(region.corners), bool)
    for axis, value in scope.frame.poles(scope.content["domain"]):
        on_axis |= domain.on_face(region.corners, axis, int(value > domain.lower[axis]))
    return on_axis


def off_axis(region: Region, scope: Scope) -> Region:
    """An axis is inside the body, so a place holds it only if it holds nothing else."""
    on_axis = axis_of(region, scope)
    return region[~on_axis] if on_axis.any() and not on_axis.all() else region


class Conditions:
    """Finds the place of each of the `given` conditions.

    terms: those on the boundary. Those on the edge of an unknown's region go to the `interfaces`.
    pins: those on learned functions alone. axis, free: the boundary that needs none, and has none.
    """

    def __init__(self, domain: Domain, interfaces: Interfaces, given: Mapping[str, list[Row]]):
        self.domain, self.scope, self.interfaces = domain, interfaces.scope, interfaces
        self.terms, self.pins = list[Term](), list[Term]()
        self._places = places = Places(domain, self.scope, list(given))
        on_axis = axis_of(places.boundary, self.scope)
        places.covered |= on_axis
        self.axis: Region | None = places.boundary[on_axis] if on_axis.any() else None
        for place in sorted(given, key=places.is_rest):
            self._add(place, given[place])
        self.free = places.uncovered()

    def check_edges(self) -> None:
        """Refuse an unknown that lacks a condition where its region ends."""
        variables, present = self.scope.variables, self.interfaces.present
        for unknown, inside in present.items():
            alike = [j for j in present if (present[j] == inside).all()]
            for edge in (edge for edge in self.interfaces if edge.bounds(inside)):
                needed = np.array(variables.orders(edge.equations.residuals, edge.axes)) // 2
                lacks = edge.count(*alike) < needed[alike].sum()
                for centre in edge.region.centres[lacks & (edge.count(unknown) < needed[unknown])]:
                    name, test = self._only(unknown)
                    raise self.scope.document.error(
                        ("only", name),
                        f"{name} lacks a condition on the edge of its region, near "
                        f"{variables.describe(centre)}. Add one under `conditions`, such as "
                        f"`{test}: dn({name}) = 0`, with that test, or the edge's own equation, "
                        "as its place.",
                    )

    def _only(self, unknown: int) -> tuple[str, str]:
        """Return a confined unknown's name, and the test of its region as it is written."""
        name = self.scope.variables.unknowns[unknown]
        return name, self.scope.content["only"][name]

    def _add(self, place: str, rows: list[Row]) -> None:
        variables, places = self.scope.variables, self._places
        with blame(self.scope.document, place, "conditions", place):
            edges = [list(self._edges(place, residual)) for _, residual in rows]
            for (_, residual), chosen in zip(rows, edges, strict=True):
                for edge, facets in chosen:
                    first = max(edge.sides, key=self.interfaces.inside(residual).__getitem__)
                    unknown = self.interfaces.confined(residual)[0]
                    edge.given.append(Joint(unknown, edge.row(-residual, {}, first), facets))
            if any(edges) and not places.chosen(place).any():
                if all(edges):
                    return
                raise ExpressionError(
                    "this is the edge of an unknown's region, which takes conditions only on that "
                    "unknown. For one that goes on across it, use `interfaces`."
                )
            region = off_axis(places.region(place), self.scope)
        for (keys, residual), on_edge in zip(rows, edges, strict=True):
            with self.scope.blame(*keys):
                self._check(residual, region, bool(on_edge) or places.is_rest(place))
        if held := tuple(residual for _, residual in rows if variables.jets(residual)):
            self.terms += self._restricted(Term("conditions", place, held, region), region)
        if pinned := tuple(r for _, r in rows if r not in held and r.has(Learned)):
            self.pins.append(Term("conditions", place, pinned, region))

    def _check(self, residual: sp.Expr, region: Region, may_miss: bool) -> None:
        """Unless it `may_miss` or says 0, a condition's unknown must exist at its place."""
        if self.scope.variables.has_normal(residual) and not region.has_normal:
            raise ExpressionError(NO_NORMAL)
        if residual.has(Dirac):
            raise ExpressionError(
                "delta(...) may stand only in `equations`. For a force at a point of the boundary, "
                "add P*delta(x - a)*delta(y - b) there; for a flash, write a short pulse: "
                "where(a < t < a + d, 1/d, 0); for an initial state, a narrow Gaussian."
            )
        unknowns = self.interfaces.confined(residual)
        if unknowns and not (may_miss or residual.is_Symbol or self._holds(residual, region).any()):
            name, test = self._only(unknowns[0])
            raise ExpressionError(
                f"{name} exists only where {test}, and this place is outside that. Move the "
                "condition to the edge of that region."
            )

    def _edges(self, place: str, residual: sp.Expr) -> Iterator[tuple[Interface, Mask]]:
        """Yield the facets of a place that lie on the edge of the region of this condition."""
        inside, unknowns = self.interfaces.inside(residual), self.interfaces.confined(residual)
        for edge in (edge for edge in self.interfaces if edge.bounds(inside)):
            if self._places.is_rest(place):
                facets = edge.count(unknowns[0]) == 0
            elif normalise(place) == self._only(unknowns[0])[1]:
                facets = edge.everywhere
            else:
                facets = Places(self.domain, self.scope, [place], edge.region).chosen(place)
            if facets.any():
                yield edge, facets

    def _holds(self, residual: sp.Expr, region: Region) -> Mask:
        """Return the facets of a region on which the unknowns of a condition exist."""
        return self.interfaces.inside(residual)[self.domain.material_of(region.centres)]

    def _restricted(self, term: Term, region: Region) -> Iterator[Term]:
        """Keep each row of a condition to where its unknowns exist."""
        if not any(map(self.interfaces.confined, term.residuals)):
            yield term
        elif region.is_instant:
            yield replace(term, residuals=tuple(map(self._or_zero, term.residuals)))
        else:
            holds = [self._holds(residual, region) for residual in term.residuals]
            yield from partitioned(term, np.column_stack(holds))

    def _or_zero(self, residual: sp.Expr) -> sp.Expr:
        """Outside its region, an initial value is 0."""
        variables, unknowns = self.scope.variables, self.interfaces.confined(residual)
        inside = sp.Mul(*{self.scope.tests[self._only(unknown)[1]] for unknown in unknowns})
        return Where(inside, residual, variables.symbol(variables.highest(residual)[0]))
