"""A problem on the elements of one tiling: its residual, its Jacobian, and the field of a state."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np
import sympy as sp

from rpinn.base import work
from rpinn.base.arrays import Floats, Indices
from rpinn.correct.algebra import Jacobian, Pattern
from rpinn.correct.cells import Cells, sums_over_cells
from rpinn.correct.constraints import Constraint
from rpinn.correct.elements import Space
from rpinn.correct.forms import Basis, Block, Form, Integrands, Rates
from rpinn.correct.patches import Patch, at_points, interior, on_faces
from rpinn.correct.pieces import map_pieces
from rpinn.correct.piecewise import Piecewise
from rpinn.correct.polynomials import nodes_of, quadrature
from rpinn.correct.root import WallKind, root_of, walls_in
from rpinn.correct.sizes import most_direct
from rpinn.correct.subject import Subject
from rpinn.correct.system import System
from rpinn.correct.terms import Slot, Terms, Test
from rpinn.correct.tiling import Tiling
from rpinn.correct.walls import TANGENT, Wall, rim_terms, wall_terms
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.variables import Where, real
from rpinn.problem.outputs.quadrature import region_of, rule
from rpinn.problem.outputs.reductions import Reduction

_SPARE_POINTS = {0: 1, 1: 4, 2: 2, 3: 1}  # along each direction of a cell, beyond the degree
_AT_KINKS = (1, 4, 1.5, 1)  # times as many, where a term has kinks within cells
_FORMS_AT_ONCE = 16  # whose matrices wait to be added up
_ENDS = np.array([[0.0], [1.0]]), np.array([0.5, 0.5])


@dataclass(frozen=True, eq=False)
class Discrete:
    """The weak form of a subject's system, on elements of this degree."""

    subject: Subject
    tiling: Tiling
    degree: int

    @property
    def system(self) -> System:
        return self.subject.system

    def with_subject(self, subject: Subject) -> "Discrete":
        """Return the same elements for other parameters, or for a system with more scalars."""
        other = replace(self, subject=subject)
        scalars = [Space.constant(self.tiling)] * len(subject.system.calculus.scalars)
        basis = Basis((*self.basis.spaces[: self.system.unknowns], *scalars))
        vars(other).update(geometry=self.geometry, basis=basis, patches=self.patches)
        return other

    @cached_property
    def geometry(self) -> Cells:
        return self.tiling.cells(self.degree)

    @cached_property
    def basis(self) -> Basis:
        """The spaces. A pressure's degree is one less, which makes Taylor and Hood's elements."""
        system, tiling, degree = self.system, self.tiling, self.degree
        if system.smoothness:
            spaces = [Space.smooth(tiling, degree, system.smoothness)] * system.unknowns
        else:
            pressures = system.multipliers if system.d else ()
            degrees = [degree - 1 if j in pressures else degree for j in range(system.unknowns)]
            by_degree = {p: Space.continuous(tiling, p) for p in set(degrees)}
            spaces = [by_degree[p] for p in degrees]
        work.spend(1e-3 + 6e-8 * spaces[0].dofs.size)
        return Basis((*spaces, *[Space.constant(tiling)] * len(system.calculus.scalars)))

    @property
    def unknowns(self) -> list[tuple[Space, slice]]:
        """Each unknown's space, and where its dofs stand. The scalars are left out."""
        return list(zip(self.basis.spaces, self.basis.parts, strict=True))[: self.system.unknowns]

    @property
    def scalars(self) -> slice:
        """Where the scalars stand among the dofs."""
        return slice(self.basis.parts[self.system.unknowns - 1].stop, None)

    def per_dof(self, values: Floats) -> Floats:
        """Return a value for each unknown and scalar as one for each of its dofs."""
        return np.repeat(values, [space.size for space in self.basis.spaces])

    @cached_property
    def dof_shares(self) -> Floats:
        """The share of the domain for which each dof stands."""
        sums = [sums_over_cells(s.dofs, self.tiling.flat.volumes) for s in self.basis.spaces]
        return np.concatenate([volumes / volumes.sum() for volumes in sums])

    @property
    def _gauss_points(self) -> int:
        """The number of the quadrature's points along each direction of a cell."""
        count = self.degree + _SPARE_POINTS[self.system.d]
        return int(count * _AT_KINKS[self.system.d]) if self.system.has_kinks else count

    @cached_property
    def patches(self) -> list[Patch]:
        return interior(self.geometry, self._gauss_points)

    @cached_property
    def walls(self) -> list[Wall]:
        root, walls = root_of(self.system), list[Wall]()
        numbers = root.numbers[self.tiling.kinds]
        for number in np.unique(numbers[numbers >= 0]):
            walls += self._walls(root.kinds[number], np.flatnonzero(numbers == number))
        return walls

    @cached_property
    def constraints(self) -> list[Constraint]:
        count = len(self.system.constraints)
        return [Constraint(self.subject, self.basis, n, self.quadrature) for n in range(count)]

    @cached_property
    def forms(self) -> list[Form | Constraint]:
        subject, system, forms = self.subject, self.system, []
        places = [(system.interior(subject.uses_network), patch) for patch in self.patches]
        for number, load in enumerate(system.problem.point_loads):
            patch = self._at_points(np.array([load.position]), np.ones(1))
            places.append((_point_load(system, number), patch))
        for terms, patch in places:
            integrands: Integrands = [(test, test, None) for test in terms.rows]
            forms.append(Form(subject, self.basis, terms, [patch], integrands))
        work.spend(4e-4 * (len(forms) + len(self.walls)))
        return [*forms, *self.walls, *self.constraints]

    @cached_property
    def is_linear(self) -> bool:
        return not self.system.learned and all(terms.is_linear for terms in self._all_terms)

    @cached_property
    def is_constant(self) -> bool:
        """Whether the Jacobian is the same at all times and for all states."""
        return self.is_linear and all(terms.is_constant for terms in self._all_terms)

    @property
    def _all_terms(self) -> list[Terms]:
        plain = [form.terms for form in self.forms if isinstance(form, Form)]
        return plain + [form.terms for c in self.constraints for _, form in c.parts]

    def set_times(self, times: Floats) -> None:
        """Make these the instants of the states that follow."""
        map_pieces(lambda form: form.set_times(times), self.forms, len(times) * self.basis.size)

    def residual(self, rates: Rates) -> Floats:
        """Return the weak form and what is stored (2, T, size). A `jacobian` must come first."""
        sums = np.zeros((2, len(self.forms[0].times), self.basis.size))
        for loads in map_pieces(lambda form: form.loads(rates), self.forms, sums[0].size):
            for is_stored, dofs, integrals in loads:
                for instant, row in enumerate(sums[int(is_stored)]):
                    np.add.at(row, dofs.ravel(), integrals[instant % len(integrals)].ravel())
        work.spend(4e-5 * len(self.forms))
        return sums

    def jacobian(self, rates: Rates, is_averaged: bool = True) -> Jacobian:
        def blocks(size: int) -> Iterator[Block]:
            for first in range(0, len(self.forms), _FORMS_AT_ONCE):
                forms = self.forms[first : first + _FORMS_AT_ONCE]
                for part in map_pieces(lambda f: [*f.blocks(rates, is_averaged)], forms, size):
                    yield from part

        instants, keys = 1 if is_averaged else len(rates[0]), len(rates) * (1 + self.system.stores)
        return Jacobian.of(self.pattern, blocks(self.pattern.dofs[0].size), instants, keys)

    @cached_property
    def pattern(self) -> Pattern:
        joined = [[p.cells for p in wall.patches] for wall in self.walls if len(wall.patches) > 1]
        scalars = np.ones(len(self.system.calculus.scalars))
        sizes = np.append(self.subject.model.scaling.size, scalars)
        return Pattern(self.basis, joined, sizes, self.basis.size > most_direct(self.system))

    def quadrature(self, reduction: Reduction) -> list[tuple[Patch, Floats | None]]:
        """Return the patches of an integral, a mean or a value, with the normals on a wall.

        They are the elements' own wherever those follow its place and the kinks of its integrand.
        """
        problem = self.subject.problem
        patches = self.patches_of(reduction) if reduction.kind != "value" else None
        if patches is None:
            points, weights, normals = rule(problem, reduction)
            normals = None if normals is None else normals[:, None]
            return [(self._at_points(points, weights), normals)]
        measure, weighted = problem.surface_measure if reduction.place else problem.measure, []
        for patch in patches:
            normals = patch.normals if reduction.place else None
            factor = evaluate([measure], self.subject.known(patch.points, normals, None))[0]
            weighted.append((replace(patch, measure=patch.sizes * factor), normals))
        whole = sum(patch.weights.sum() for patch, _ in weighted) if reduction.kind == "mean" else 1
        return [(replace(p, measure=p.sizes / whole), normals) for p, normals in weighted]

    def patches_of(self, reduction: Reduction) -> list[Patch] | None:
        """Return patches on the cells or facets of a reduction's place; None if it cuts some."""
        problem, (cells, faces) = self.subject.problem, self.tiling.beside
        materials, material = problem.materials, self.tiling.material
        space = set(map(real, problem.domain.coordinates[: self.system.d]))
        if reduction.kind in ("integral", "mean"):
            body = materials.marked(reduction.body) if materials else reduction.body
            if any(where.args[0].free_symbols & space for where in body.atoms(Where)):
                return None
        if reduction.place is not None:
            chosen = walls_in(region_of(problem, reduction.place), root_of(self.system).corners)
            if chosen is None:
                return None
            chosen = chosen[self.tiling.kinds]
            return [self._on_faces(cells[chosen, 0], faces[chosen, 0])]
        if reduction.within == 1:
            return self.patches
        if not materials or material is None:
            return None
        if (within := materials.marked(reduction.within)).free_symbols & space:
            return None
        is_within = evaluate([within], materials.values(material))[0] > 0
        return interior(self.geometry, self._gauss_points, np.flatnonzero(is_within))

    def sampled(self, states: Floats, tiling: Tiling, reference: Floats) -> Floats:
        """Return the unknowns (unknowns, T, cells, q) at reference points in a tiling's cells."""
        return np.array([s.sampled(states[:, at], tiling, reference) for s, at in self.unknowns])

    def field(self, states: Floats, levels: Floats, stages: Floats) -> Piecewise:
        """Return the field with these dofs (steps, stages, size) at the stages of each step."""
        nodes, geometry = nodes_of(self.system.d, self.degree), self.geometry
        nodal = next((s for s, _ in self.unknowns if s.element.degree == self.degree), None)
        if nodal is None or self.system.smoothness:
            nodal = Space.continuous(self.tiling, self.degree)
        columns = []
        for space, part in self.unknowns:
            column = states.reshape(-1, self.basis.size)[:, part]
            if space is not nodal:
                column = nodal.interpolated(space.sampled(column, self.tiling, nodes))
            columns.append(column)
        values = np.stack(columns, axis=-1).reshape(*states.shape[:2], -1, len(columns))
        mesh = geometry.mesh.vertices, geometry.mesh.cells.astype(np.int32)
        elements = np.array(self.degree), nodes, nodal.dofs.astype(np.int32)
        flat = Piecewise(*mesh, *elements, levels, stages, values, self.tiling.material)
        return replace(flat, bent=geometry.bent, shifts=geometry.shifts)

    def interpolated(self, states: Floats, other: "Discrete") -> Floats:
        """Return the dofs (T, size) on other elements that interpolate these states."""
        columns = []
        for (source, part), (target, _) in zip(self.unknowns, other.unknowns, strict=True):
            values = source.sampled(states[:, part], other.tiling, target.element.nodes)
            columns.append(target.interpolated(values))
            work.spend(1e-3 + 2e-9 * values.size * values.shape[2])
        return np.hstack([*columns, states[:, self.scalars]])

    def first_state(self, is_flat: bool) -> Floats:
        """Return the dofs (1, size) of the network; if `is_flat`, of each unknown's usual level."""
        subject, cells, columns = self.subject, np.arange(len(self.tiling)), []
        for j, (space, _) in enumerate(self.unknowns):
            nodes, level = space.element.nodes, subject.model.scaling.offset[j] if is_flat else 0.0
            values = np.full((1, len(cells), len(nodes)), level)
            if is_flat == subject.uses_network:  # the network is to be added, or taken away
                # It may be infinite at a corner, so it is sampled just inside the cells.
                inside = nodes + 1e-3 * (nodes.mean(axis=0) - nodes)
                points = self.geometry.points(cells, inside[None])
                network = subject.network(points, np.zeros(1), [], self.tiling.material)[()][j]
                values += -network if is_flat else network
            columns.append(space.interpolated(values))
        return np.hstack([*columns, [self.first_scalars(is_flat)]])

    def first_scalars(self, is_flat: bool) -> list[float]:
        """Return the scalars that the network has learned; or, if `is_flat`, the file's guesses."""
        problem, known = self.subject.problem, self.subject.parameters
        known = known | {p.name: p.value for p in problem.learned if is_flat}
        known = known | {function.name: function.guess for function in problem.functions}
        return [known.get(symbol.name, 0.0) for symbol in self.system.calculus.scalars]

    def norm(self, step: Floats, scales: Floats) -> float:
        """Return the largest of the unknowns' RMS changes (T, size), each over its scale."""
        parts = self.basis.parts[: len(scales)]
        squares = np.square(step).sum(axis=0)[: parts[-1].stop]
        sums = np.add.reduceat(squares, [part.start for part in parts])
        counts = [len(step) * (part.stop - part.start) for part in parts]
        return float(np.sqrt(np.max(sums / counts / scales**2)))

    def tilts(self, state: Floats) -> Floats:
        """Return what the penalty on given values adds to the gradient (cells, d, unknowns).

        It is the mean of -sigma misfit n over a cell's wall. With it, the flux through the wall is
        the one that balances the weak form, which converges twice as fast as the plain gradient.
        """
        tilts = np.zeros((len(self.tiling), self.system.d, self.system.unknowns))
        for wall in (wall for wall in self.walls if len(wall.patches) == 1 and not wall.is_rim):
            patch = wall.patches[0]
            shares = patch.weights / patch.weights.sum(axis=1, keepdims=True)
            for (_, j), misfit in wall.misfits([state[None]]).items():
                if j in self.system.diffusing:
                    slopes = (-wall.penalty * misfit[0] * shares)[..., None] * wall.normals
                    np.add.at(tilts[..., j], patch.cells, slopes.sum(axis=1))
        return tilts

    def misfits(self, rates: Rates) -> Floats:
        """Return the squared errors (cells, unknowns) in the layers that walls may have.

        A penalty lets a function miss its value on the wall, where the layer that should lead to
        that value is too thin for the cell. All degrees then agree in leaving the layer out.
        """
        errors = np.zeros((len(self.tiling), self.system.unknowns))
        for wall in (wall for wall in self.walls if not wall.is_rim):
            widths = wall.patches[0].weights / wall.penalty
            for (side, j), misfit in wall.misfits(rates).items():
                squares = (misfit**2 * widths).sum(axis=-1).reshape(-1, len(widths)).mean(axis=0)
                np.add.at(errors[:, j], wall.patches[side].cells, squares)
        return errors

    def _on_faces(self, cells: Indices, faces: Indices) -> Patch:
        facet_rule = quadrature(self.system.d - 1, self._gauss_points)
        return on_faces(self.geometry, cells, faces, facet_rule)

    def _at_points(self, points: Floats, weights: Floats) -> Patch:
        domain, material = self.subject.problem.domain, self.tiling.material
        wanted = None if material is None else domain.material_of(points)
        cells, reference = self.geometry.locate(points, material, wanted)
        return at_points(self.geometry, cells, reference, weights)

    def _walls(self, kind: WallKind, walls: Indices) -> Iterator[Wall]:
        """Yield the forms on some walls of one kind."""
        cells, faces = (array[walls] for array in self.tiling.beside)
        if kind.materials and (material := self.tiling.material) is not None:
            is_turned = (material[cells[:, :1]] != kind.materials[0]).repeat(2, axis=1)
            cells, faces = (np.where(is_turned, a[:, ::-1], a) for a in (cells, faces))
        sides = 2 if kind.materials else 1
        patches = [self._on_faces(cells[:, side], faces[:, side]) for side in range(sides)]
        if kind.seam is not None:
            yield from self._seams(patches[0], kind.seam)
            return
        wall = partial(Wall, self.subject, self.basis)
        terms = wall_terms(self.system, kind.conditions, sides, self.subject.uses_network)
        heights = np.minimum(patches[0].heights, patches[-1].heights)
        yield wall(terms, patches, normals=patches[0].normals, heights=heights)
        if self.system.d == 2 and (rims := rim_terms(terms)):
            ends = on_faces(self.geometry, cells[:, 0], faces[:, 0], _ENDS)
            ends = replace(ends, measure=np.full((len(cells), 1), 2.0))
            tangents = ends.normals[..., ::-1] * [1, -1]
            outward = ends.points - ends.points[:, ::-1]
            tangents = tangents * np.sign((tangents * outward).sum(axis=-1, keepdims=True))
            known = dict(zip(TANGENT, np.moveaxis(tangents, -1, 0), strict=True))
            yield wall(rims, [ends], normals=ends.normals, heights=ends.heights, known=known)

    def _seams(self, face: Patch, axis: int) -> Iterator[Wall]:
        """Yield the forms that join a periodic face, point by point, to the one opposite."""
        system, geometry, material = self.system, self.geometry, self.tiling.material
        shape, weights, d = face.weights.shape, face.weights.ravel(), system.d
        cells, heights = face.cells.repeat(shape[1]), np.broadcast_to(face.heights, shape).ravel()
        normals = np.broadcast_to(face.normals, (*shape, d)).reshape(-1, d)
        across = face.points.reshape(-1, d) - normals * system.problem.domain.extent[axis]
        sides = [(cells, face.coordinates.reshape(-1, d)), geometry.locate(across)]
        pairs = np.column_stack([0 * c if material is None else material[c] for c, _ in sides])
        wall = partial(Wall, self.subject, self.basis, tested=2 if system.smoothness else 1)
        for pair in np.unique(pairs, axis=0):
            rows = (pairs == pair).all(axis=1)
            patches = [at_points(geometry, c[rows], r[rows], weights[rows]) for c, r in sides]
            conditions = _across(system, frozenset(pair.tolist()), axis)
            terms = wall_terms(system, conditions, 2, self.subject.uses_network)
            yield wall(terms, patches, normals=normals[rows, None], heights=heights[rows, None])


@lru_cache(64)
def _point_load(system: System, number: int) -> Terms:
    load = system.problem.point_loads[number]
    return Terms(system.calculus, {Test(system.pairing.index(load.equation)): load.strength})


def _across(system: System, materials: frozenset[int], axis: int) -> tuple[sp.Expr, ...]:
    """Return what does not jump across periodic faces at which these materials meet."""
    for term in system.problem.terms:
        if term.sides and set(term.sides) == materials:
            return term.residuals
    unknowns = range(system.unknowns)
    orders = [system.smoothness or (2 if j in system.diffusing else 1) for j in unknowns]
    slots = [Slot(j, (axis,) * k) for j, order in enumerate(orders) for k in range(order)]
    return tuple(map(system.calculus.symbol, slots))
