"""A problem on the elements of one tiling: its residual, its Jacobian, and the field of a state."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import sympy as sp

from rpinn.base import work
from rpinn.base.arrays import Floats, Indices
from rpinn.correct.algebra import Jacobian, Pattern
from rpinn.correct.cells import Cells
from rpinn.correct.constraints import Constraint
from rpinn.correct.elements import Space
from rpinn.correct.forms import Basis, Block, Form, Rates, plainly
from rpinn.correct.patches import Patch, at_points, interior, on_faces
from rpinn.correct.pieces import each
from rpinn.correct.piecewise import Piecewise
from rpinn.correct.polynomials import nodes_of, quadrature
from rpinn.correct.root import Kind, root_of
from rpinn.correct.subject import Subject
from rpinn.correct.system import System
from rpinn.correct.terms import Terms
from rpinn.correct.tiling import Tiling
from rpinn.correct.walls import ALONG, Wall, rim_terms, wall_terms
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.variables import Where, real
from rpinn.problem.outputs.quadrature import region_of, rule
from rpinn.problem.outputs.reductions import Reduction

_SPARE_POINTS = {0: 1, 1: 4, 2: 2, 3: 1}  # along each direction of a cell, beyond the degree
_AT_KINKS = (1, 4, 1.5, 1)  # times as many, where a flux or what is stored has kinks within cells
_FORMS_AT_ONCE = 16  # whose matrices wait to be added up
_ENDS = np.array([[0.0], [1.0]]), np.array([0.5, 0.5])


@dataclass(frozen=True, eq=False)
class Discrete:
    subject: Subject
    tiling: Tiling
    degree: int

    @property
    def system(self) -> System:
        return self.subject.system

    def with_subject(self, subject: Subject) -> "Discrete":
        """The same elements for other parameters, or for a system with more scalars."""
        other, count = replace(self, subject=subject), len(subject.system.calculus.scalars)
        spaces = (
            *self.basis.spaces[: self.system.unknowns],
            *[Space.constant(self.tiling)] * count,
        )
        vars(other).update(geometry=self.geometry, basis=Basis(spaces), patches=self.patches)
        return other

    @property
    def scalars(self) -> slice:
        """Where they stand among the dofs."""
        return slice(self.basis.parts[self.system.unknowns - 1].stop, None)

    def spread(self, values: Floats) -> Floats:
        """A value for each unknown and scalar, as one for each of its dofs."""
        return np.repeat(values, [space.size for space in self.basis.spaces])

    def sampled(self, states: Floats, tiling: Tiling, reference: Floats) -> Floats:
        """The unknowns (unknowns, T, cells, q) at reference points in a kindred tiling's cells."""
        pairs = zip(self.basis.spaces[: self.system.unknowns], self.basis.parts, strict=False)
        return np.array([own.sampled(states[:, part], tiling, reference) for own, part in pairs])

    @cached_property
    def geometry(self) -> Cells:
        return self.tiling.cells(self.degree)

    @cached_property
    def basis(self) -> Basis:
        """A pressure's degree is one less, which makes Taylor and Hood's elements."""
        system, tiling = self.system, self.tiling
        if system.smoothness:
            spaces = [Space.smooth(tiling, self.degree, system.smoothness)] * system.unknowns
        else:
            lower = [system.d and j in system.multipliers for j in range(system.unknowns)]
            made = {less: Space.continuous(tiling, self.degree - less) for less in set(lower)}
            spaces = [made[less] for less in lower]
        work.spend(1e-3 + 6e-8 * spaces[0].dofs.size)
        return Basis((*spaces, *[Space.constant(tiling)] * len(system.calculus.scalars)))

    @cached_property
    def shares(self) -> Floats:
        """The share of the domain for which each dof stands."""
        volumes, spaces = self.tiling.flat.volumes, self.basis.spaces
        sums = [np.bincount(s.dofs.ravel(), volumes.repeat(s.dofs.shape[1])) for s in spaces]
        return np.concatenate([own / own.sum() for own in sums])

    @property
    def count(self) -> int:
        """The quadrature's points along each direction of a cell."""
        count = self.degree + _SPARE_POINTS[self.system.d]
        return count if self.system.is_smooth_in_cells else int(count * _AT_KINKS[self.system.d])

    @cached_property
    def patches(self) -> list[Patch]:
        return interior(self.geometry, self.count)

    @cached_property
    def walls(self) -> list[Wall]:
        root = root_of(self.system)
        numbers = root.numbers[self.tiling.kinds]
        kinds = (
            (root.kinds[n], np.flatnonzero(numbers == n)) for n in np.unique(numbers) if n >= 0
        )
        return [wall for kind, walls in kinds for wall in self._walls(kind, walls)]

    @cached_property
    def constraints(self) -> list[Constraint]:
        count = len(self.system.constraints)
        return [Constraint(self.subject, self.basis, n, self.quadrature) for n in range(count)]

    @cached_property
    def forms(self) -> list[Form | Constraint]:
        subject, system = self.subject, self.system
        inside = system.interior(subject.uses_network)
        places = [(inside, patch) for patch in self.patches]
        for number, load in enumerate(system.problem.point_loads):
            places.append((_point_load(system, number), self._at(np.array([load.position]))))
        forms = [Form(subject, self.basis, terms, [p], plainly(terms)) for terms, p in places]
        work.spend(4e-4 * (len(forms) + len(self.walls)))
        return [*forms, *self.walls, *self.constraints]

    @cached_property
    def is_linear(self) -> bool:
        return not self.system.learned and all(f.terms.is_linear for f in self._plain_forms)

    @cached_property
    def is_constant(self) -> bool:
        """Whether the Jacobian is the same at all times and for all states."""
        return self.is_linear and all(form.terms.is_constant for form in self._plain_forms)

    @property
    def _plain_forms(self) -> Iterator[Form]:
        for form in self.forms:
            yield from (part for _, part in form.parts) if isinstance(form, Constraint) else [form]

    def at(self, times: Floats) -> None:
        """Make these the instants of the states that follow."""
        each(lambda form: form.at(times), self.forms, len(times) * self.basis.size)

    def residual(self, rates: Rates) -> Floats:
        """The weak form and what is stored (2, T, size). A `jacobian` must have been made."""
        out = np.zeros((2, len(self.forms[0].times), self.basis.size))
        for loads in each(lambda form: form.loads(rates), self.forms, out[0].size):
            for is_stored, dofs, integrals in loads:
                for instant, row in enumerate(out[int(is_stored)]):
                    np.add.at(row, dofs.ravel(), integrals[instant % len(integrals)].ravel())
        work.spend(4e-5 * len(self.forms))
        return out

    def jacobian(self, rates: Rates, is_averaged: bool = True) -> Jacobian:
        def blocks() -> Iterator[Block]:
            for first in range(0, len(self.forms), _FORMS_AT_ONCE):
                forms = self.forms[first : first + _FORMS_AT_ONCE]
                for found in each(lambda f: [*f.blocks(rates, is_averaged)], forms, size):
                    yield from found

        size = self.pattern.dofs.size
        return Jacobian.of(self.pattern, blocks())

    @cached_property
    def pattern(self) -> Pattern:
        """The dofs inside a cell are eliminated first, where their block is surely regular."""
        system, spaces = self.system, self.basis.spaces
        regular = {j for j in range(system.unknowns) if system.orders[j]}
        if system.d > 1 or (system.span and not system.smoothness):
            regular |= {*system.diffusing, *(system.multipliers if system.d > 1 else ())}
        inner = [space.element.inner & (j in regular) for j, space in enumerate(spaces)]
        joined = [p.cells for wall in self.walls if len(wall.patches) > 1 for p in wall.patches]
        sizes = np.pad(self.subject.model.scaling.size, (0, len(spaces) - system.unknowns))
        return Pattern(self.basis, np.concatenate(inner), joined, sizes, system.is_elliptic)

    def quadrature(self, reduction: Reduction) -> list[tuple[Patch, Floats | None]]:
        """The patches of an integral, a mean or a value, with the normals if it is on a wall.

        They are the elements' own wherever those follow its place and the kinks of its integrand.
        """
        problem = self.subject.problem
        found = self.own_patches(reduction) if reduction.kind != "value" else None
        if found is None:
            points, weights, normals = rule(problem, reduction)
            return [(self._at(points, weights), None if normals is None else normals[:, None])]
        measure, weighted = problem.surface_measure if reduction.place else problem.measure, []
        for patch in found:
            normals = patch.normals if reduction.place else None
            factor = evaluate([measure], self.subject.known(patch.points, normals, None))[0]
            weighted.append((replace(patch, measure=patch.sizes * factor), normals))
        whole = sum(patch.weights.sum() for patch, _ in weighted) if reduction.kind == "mean" else 1
        return [(replace(patch, measure=patch.sizes / whole), own) for patch, own in weighted]

    def own_patches(self, reduction: Reduction) -> list[Patch] | None:
        """Those of the cells or facets that make up a place; None if it cuts through some."""
        problem, (cells, faces) = self.subject.problem, self.tiling.beside
        space = set(map(real, problem.domain.coordinates[: self.system.d]))
        body = sp.Tuple(reduction.body if reduction.kind in ("integral", "mean") else 1)
        if problem.materials:
            body = problem.materials.marked(body[0])
        if any(where.args[0].free_symbols & space for where in body.atoms(Where)):
            return None
        if reduction.place is not None:
            chosen = root_of(self.system).walls_in(region_of(problem, reduction.place))
            if chosen is None:
                return None
            own = chosen[self.tiling.kinds]
            return [on_faces(self.geometry, cells[own, 0], faces[own, 0], self._facet_rule)]
        if reduction.within == 1:
            return self.patches
        materials, material = problem.materials, self.tiling.material
        if not materials or material is None:
            return None
        if (within := materials.marked(reduction.within)).free_symbols & space:
            return None
        counts = evaluate([within], materials.values(material))[0] > 0
        return interior(self.geometry, self.count, np.flatnonzero(counts))

    def field(self, states: Floats, levels: Floats, stages: Floats) -> Piecewise:
        """The field whose dofs (steps, stages, size) are given at these stages of each step."""
        system, basis, degree = self.system, self.basis, self.degree
        spaces, flat = basis.spaces[: system.unknowns], states.reshape(-1, basis.size)
        nodal = next((own for own in spaces if own.element.degree == degree), None)
        if nodal is None or system.smoothness:
            nodal = Space.continuous(self.tiling, degree)
        nodes, columns = nodes_of(system.d, degree), []
        for space, part in zip(spaces, basis.parts, strict=False):
            own = flat[:, part]
            if space is not nodal:
                own = nodal.interpolated(space.sampled(own, self.tiling, nodes))
            columns.append(own)
        values, mesh = np.stack(columns, axis=-1), self.geometry.mesh
        return Piecewise(
            *(mesh.vertices, mesh.cells.astype(np.int32), np.array(degree), nodes),
            *(nodal.dofs.astype(np.int32), levels, stages),
            values.reshape(*states.shape[:2], *values.shape[1:]),
            self.tiling.material,
            bent=self.geometry.bent,
            shifts=self.geometry.shifts,
        )

    def at_nodes(self, states: Floats, other: "Discrete") -> Floats:
        """The dofs (T, size) on other elements that interpolate these states."""
        found = []
        for part, own, space in zip(
            self.basis.parts, self.basis.spaces, other.basis.spaces, strict=True
        ):
            if element := space.element.degree:
                values = own.sampled(
                    states[:, part], other.tiling, nodes_of(self.system.d, element)
                )
                found.append(space.interpolated(values))
                work.spend(1e-3 + 2e-9 * values.size * values.shape[2])
            else:
                found.append(states[:, part])
        return np.hstack(found)

    def first_state(self, is_flat: bool) -> Floats:
        """The dofs (1, size) of the network; or, if `is_flat`, of each unknown's usual level."""
        subject, system, found = self.subject, self.system, []
        cells, offsets = np.arange(len(self.tiling)), subject.model.scaling.offset
        for j, space in enumerate(self.basis.spaces[: system.unknowns]):
            nodes = nodes_of(system.d, space.element.degree)
            values = np.full((1, len(cells), len(nodes)), offsets[j] * is_flat)
            if is_flat == subject.uses_network:  # the network is to be added, or taken away
                inside = nodes + 1e-3 * (
                    nodes.mean(axis=0) - nodes
                )  # it may be infinite at a corner
                points = self.geometry.points(cells, inside[None])
                network = subject.network(points, np.zeros(1), [], self.tiling.material)[()][j]
                values += -network if is_flat else network
            found.append(space.interpolated(values))
        return np.hstack([*found, [self.first_scalars(is_flat)]])

    def first_scalars(self, is_flat: bool) -> list[float]:
        """What the network has learned; or, if `is_flat`, the guesses."""
        problem, known = self.subject.problem, self.subject.parameters
        known = known | {own.name: own.value for own in problem.learned if is_flat}
        known = known | {function.name: function.guess for function in problem.functions}
        return [known.get(symbol.name, 0.0) for symbol in self.system.calculus.scalars]

    def norm(self, step: Floats, scales: Floats) -> float:
        """The largest of the unknowns' RMS changes (T, size) over their scales."""
        parts = self.basis.parts[: len(scales)]
        squares = np.add.reduceat(
            np.square(step).sum(axis=0)[: parts[-1].stop], [p.start for p in parts]
        )
        counts = [len(step) * (part.stop - part.start) for part in parts]
        return float(np.sqrt(np.max(squares / counts / scales**2)))

    def tilts(self, state: Floats) -> tuple[Indices, Floats]:
        """What the penalty adds to the gradient (n, d, unknowns), in the cells on a held wall.

        With that, the flux through the walls is the one that balances the weak form, which
        converges twice as fast as the elements' own gradient.
        """
        tilts = np.zeros((len(self.tiling), self.system.d, self.system.unknowns))
        for wall in (wall for wall in self.walls if len(wall.patches) == 1 and wall.is_plain):
            patch = wall.patches[0]
            shares = patch.weights / patch.weights.sum(axis=1, keepdims=True)
            for (_, j), misfit in wall.misfits([state[None]]).items():
                slopes = (-wall.penalty * misfit[0] * shares)[..., None] * wall.normals
                np.add.at(
                    tilts[..., j], patch.cells, slopes.sum(axis=1) * (j in self.system.diffusing)
                )
        cells = np.flatnonzero(tilts.any(axis=(1, 2)))
        return cells, tilts[cells]

    def misfits(self, rates: Rates) -> Floats:
        """The squares (cells, unknowns) of the errors in the layers that walls may have.

        A penalty lets a function miss its value on the wall, where the layer that should lead to
        that value is too thin for the cell. All degrees then agree in leaving the layer out.
        """
        found = np.zeros((len(self.tiling), self.system.unknowns))
        for wall in (wall for wall in self.walls if wall.is_plain):
            widths = wall.patches[0].weights / wall.penalty
            for (side, j), misfit in wall.misfits(rates).items():
                squares = (misfit**2 * widths).sum(axis=-1).reshape(-1, len(widths)).mean(axis=0)
                np.add.at(found[:, j], wall.patches[side].cells, squares)
        return found

    @property
    def _facet_rule(self) -> tuple[Floats, Floats]:
        return quadrature(self.system.d - 1, self.count)

    def _at(self, points: Floats, weights: Floats | None = None) -> Patch:
        domain, material = self.subject.problem.domain, self.tiling.material
        wanted = None if material is None else domain.material_of(points)
        cells, reference = self.geometry.locate(points, material, wanted)
        return at_points(
            self.geometry, cells, reference, np.ones(1) if weights is None else weights
        )

    def _walls(self, kind: Kind, walls: Indices) -> Iterator[Wall]:
        subject, geometry = self.subject, self.geometry
        cells, faces = (own[walls] for own in self.tiling.beside)
        if kind.materials and (material := self.tiling.material) is not None:
            is_turned = (material[cells[:, :1]] != kind.materials[0]).repeat(2, axis=1)
            cells, faces = (np.where(is_turned, own[:, ::-1], own) for own in (cells, faces))
        sides = range(2 if kind.materials else 1)
        patches = [on_faces(geometry, cells[:, n], faces[:, n], self._facet_rule) for n in sides]
        if kind.seam is not None:
            yield from self._seams(patches[0], kind.seam)
            return
        terms = wall_terms(self.system, kind.conditions, len(sides), subject.uses_network)
        heights = np.minimum(patches[0].heights, patches[-1].heights)
        yield Wall(subject, self.basis, terms, patches, patches[0].normals, heights)
        if self.system.d == 2 and (rims := rim_terms(terms)):
            ends = on_faces(geometry, cells[:, 0], faces[:, 0], _ENDS)
            ends = replace(ends, measure=np.full((len(cells), 1), 2.0))
            along = ends.normals[..., ::-1] * [1, -1]
            outward = ends.points - ends.points[:, ::-1]
            along = along * np.sign((along * outward).sum(axis=-1, keepdims=True))
            known = dict(zip(ALONG, np.moveaxis(along, -1, 0), strict=True))
            yield Wall(subject, self.basis, rims, [ends], ends.normals, ends.heights, known=known)

    def _seams(self, wall: Patch, axis: int) -> Iterator[Wall]:
        """Periodic faces whose cells do not match. Each meets the other point by point."""
        system, geometry, material = self.system, self.geometry, self.tiling.material
        shape, d = wall.weights.shape, system.d
        cells, heights = wall.cells.repeat(shape[1]), np.broadcast_to(wall.heights, shape).ravel()
        normals = np.broadcast_to(wall.normals, (*shape, d)).reshape(-1, d)
        across = wall.points.reshape(-1, d) - normals * system.problem.domain.extent[axis]
        sides = [(cells, wall.coordinates.reshape(-1, d)), geometry.locate(across)]
        pairs = np.column_stack(
            [0 * own if material is None else material[own] for own, _ in sides]
        )
        for pair in np.unique(pairs, axis=0):
            own, weights = (pairs == pair).all(axis=1), wall.weights.ravel()
            patches = [at_points(geometry, c[own], r[own], weights[own]) for c, r in sides]
            conditions = _across(system, frozenset(pair.tolist()), axis)
            terms = wall_terms(system, conditions, 2, self.subject.uses_network)
            where = normals[own, None], heights[own, None]
            yield Wall(
                self.subject, self.basis, terms, patches, *where, 2 if system.smoothness else 1
            )


@lru_cache(64)
def _point_load(system: System, number: int) -> Terms:
    load = system.problem.point_loads[number]
    row = system.pairing.index(load.equation), (), False
    return Terms(system.calculus, {row: load.strength}, {})


def _across(system: System, materials: frozenset[int], axis: int) -> tuple[sp.Expr, ...]:
    """What does not jump across periodic faces at which these materials meet."""
    for term in system.problem.terms:
        if term.sides and set(term.sides) == materials:
            return term.residuals
    variables, found = system.problem.variables, []
    for j, name in enumerate(system.problem.unknowns):
        slope = real(name)
        for _ in range(system.smoothness or 1 + (j in system.diffusing)):
            found.append(slope)
            slope = variables.derivative(slope, axis)
    return tuple(found)
