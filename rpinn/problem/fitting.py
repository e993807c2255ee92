"""Fit one mesh to a problem's shapes, materials and places. This is done once, as it is read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import factorial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.base.files import nested
from rpinn.mesh.build import box_mesh
from rpinn.mesh.curved import gauss_rule
from rpinn.mesh.cut import Cutter, TooFine
from rpinn.mesh.fit import Plan, Signs, fit
from rpinn.mesh.fitted import Fitted
from rpinn.mesh.levels import NEAR, THINNEST, Levels
from rpinn.mesh.locate import nearest
from rpinn.mesh.simplex import Mesh, measures, row_labels
from rpinn.mesh.trees import Tree, value
from rpinn.problem.domain import Domain
from rpinn.problem.geometry import whole
from rpinn.problem.syntax import ExpressionError

MAX_MATERIALS = 200
_CELLS = {1: 16, 2: 250, 3: 500}  # of a box's first mesh, about
_MOST_CELLS = 200_000  # of that mesh
_LEAST_WORTH = 100  # points of a material, where there is no mesh
_SLENDER = 30  # a box's longest side over its shortest, past which their units probably differ


class Empty(Exception):
    """The shapes leave nothing of the box."""


class Found(NamedTuple):
    """scale: of the levels. truths: (n, tests) at places throughout the domain.

    bounding: the shapes that have a boundary. touched: the levels that reach the domain.
    arrays: gives what the statement keeps, once all that has been found sound.
    """

    scale: Floats
    truths: Mask
    bounding: set[str]
    touched: set[int]
    arrays: Callable[[], dict[str, Floats]]


@dataclass(frozen=True, eq=False)
class Layout:
    """What a mesh of the domain must follow, as tests over the signs of the levels in `trees`.

    tests: those of the equations; `kind` numbers what a row of their truths makes of them.
    others: tests that the mesh follows too, though they part no materials.
    """

    domain: Domain
    trees: list[list[Tree]]
    tests: list[Tree]
    kind: Callable[[tuple[bool, ...]], int]
    others: list[Tree]

    def truths(self, signs: Signs, count: int, tests: Sequence[Tree]) -> Mask:
        found = [np.broadcast_to(value(test, signs) > 0, count) for test in tests]
        return np.reshape(found, (len(tests), count)).T.astype(bool)

    def kinds(self, truths: Mask) -> Indices:
        rows, inverse = _distinct(truths)
        return np.array([self.kind(tuple(row)) for row in rows.tolist()], np.int64)[inverse]

    def meshed(self) -> Found:
        fitted, truths = self.fitted()
        mesh, levels = fitted.mesh, fitted.levels
        is_on = np.abs(levels.distances(mesh.vertices / levels.scale)) <= NEAR

        def arrays() -> dict[str, Floats]:
            materials, across = _materials(fitted, self.kinds(truths), self.domain)
            own = nested(
                "mesh", replace(mesh, labels=materials if materials.any() else None).arrays
            )
            own |= nested("part", mesh.parts) | nested("group", mesh.groups)
            own |= nested("fitted", {"walls": fitted.walls, "on": fitted.on})
            return own | _cases(materials, truths, across=across)

        bounding = {name for name, facets in mesh.parts.items() if len(facets)}
        touched = set(np.flatnonzero(is_on.any(axis=0)).tolist())
        return Found(levels.scale, truths, bounding, touched, arrays)

    def scattered(self) -> Found:
        """By weighted points in place of a mesh. Like pieces are then one material."""
        d = self.domain.space_dimension
        levels = Levels(self.trees, scales(self.domain.extent[:d])[0])
        geometry = replace(self.domain.geometry or whole(levels), levels=levels)
        clouds = replace(self.domain, geometry=geometry).clouds
        if not len(clouds.whole.corners):
            raise Empty

        def truths_at(points: Floats) -> Mask:
            signs = dict(enumerate(levels.distances(points / levels.scale).T > 0))
            return self.truths(
                {j: 1.0 * sign for j, sign in signs.items()}, len(points), self.tests
            )

        truths = truths_at(np.concatenate([clouds.whole.centres, *clouds.beside[1:]]))

        def arrays() -> dict[str, Floats]:
            kinds = self.kinds(truths)
            own = kinds[: len(clouds.whole.corners)]
            if min(clouds.whole[own == kind].worth for kind in np.unique(kinds)) < _LEAST_WORTH:
                raise ExpressionError(
                    "a shape or a region fills too little of the box to be sampled, and is not a "
                    "ball. Draw the box closer around it."
                )
            for axis in (axis for axis in self.domain.periodic if axis < d):
                faces = np.repeat(clouds.whole.centres[None], 2, axis=0)
                faces[..., axis] = (
                    self.domain.bounds[axis, :, None] + [[NEAR], [-NEAR]] * levels.scale[axis]
                )
                low, high = (
                    np.where(geometry.contains(f, 0), self.kinds(truths_at(f)), -1) for f in faces
                )
                if (low != high).any():
                    raise ExpressionError(_unlike_faces("tests cut", self.domain.coordinates[axis]))
            return _cases(np.unique(kinds, return_inverse=True)[1], truths)

        shapes = geometry.shapes.items()
        bounding = {name for name, test in shapes if clouds.beyond(test, clouds.boundary).any()}
        is_on = np.abs(levels.distances(clouds.boundary.centres / levels.scale)) <= NEAR
        touched = set(np.flatnonzero(is_on.any(axis=0)).tolist())
        return Found(levels.scale, truths, bounding, touched, arrays)

    def fitted(self) -> tuple[Fitted, Mask]:
        """The mesh, and the truths of `tests` in each of its cells."""
        domain, failures = self.domain, []
        geometry, numbers = domain.geometry, dict[Any, int]()
        inside, shapes = (geometry.inside, geometry.shapes) if geometry else (1.0, {})

        def kinds(signs: Signs, count: int) -> Indices:
            own = self.kinds(self.truths(signs, count, self.tests))
            groups = [column > 0 for key, column in signs.items() if isinstance(key, str)]
            rows = np.column_stack([own, self.truths(signs, count, self.others), *groups])
            rows, inverse = _distinct(rows)
            return np.array([numbers.setdefault(r.tobytes(), len(numbers)) for r in rows])[inverse]

        for scale in scales(domain.extent[: domain.space_dimension]):
            levels, is_file = Levels(self.trees, scale), domain.is_from_file
            first = domain.mesh if domain.mesh and is_file else _first_mesh(domain, levels)
            tests = [*shapes.values(), *self.tests, *self.others]
            plan = Plan(Cutter(levels, inside, tests, len(first.cells), is_file), kinds, shapes)
            try:
                if (found := fit(first, plan)) is None:
                    raise Empty
            except TooFine as failure:
                failures.append(TooFine(failure.point * scale, failure.level))
                continue
            return found[0], self.truths(found[1], len(found[0].mesh.cells), self.tests)
        raise failures[0]


def refitted(domain: Domain, trees: list[list[Tree]], others: list[Tree]) -> Domain:
    """The domain with a new mesh, which follows other tests too. It has no interfaces."""
    old, numbers = domain.geometry, dict[tuple[bool, ...], int]()
    tests = old.tests if old else []
    layout = Layout(domain, trees, tests, lambda row: numbers.setdefault(row, len(numbers)), others)
    fitted = layout.fitted()[0]
    if domain.material_count > 1:
        centres = fitted.curved(fitted.mesh.cells).centres
        fitted = replace(fitted, mesh=replace(fitted.mesh, labels=domain.material_of(centres)))
    geometry = replace(
        old or whole(fitted.levels), levels=fitted.levels, fitted=fitted, across=None
    )
    return replace(domain, mesh=domain.mesh and fitted.mesh, geometry=geometry)


def _distinct(rows: Indices) -> tuple[Indices, Indices]:
    """The distinct rows, and each row's number among them."""
    labels = row_labels(np.column_stack([np.zeros(len(rows), np.int64), rows]))
    return rows[np.unique(labels, return_index=True)[1]], labels


def scales(extent: Floats) -> list[Floats]:
    """Lengths to mesh in: one for all sides, so that a circle stays round, or each side's own."""
    own = 2.0 ** np.ceil(np.log2(extent))
    alike, slenderness = np.full(len(own), own.max()), extent.max() / extent.min()
    if slenderness < 4 or slenderness > 1e5:
        return [alike if slenderness < 4 else own]
    return [alike, own] if slenderness < _SLENDER else [own, alike]


def _first_mesh(domain: Domain, levels: Levels) -> Mesh:
    """A grid of the box, whose lines include the levels that are planes across an axis."""
    d = domain.space_dimension
    sides = domain.extent[:d] / levels.scale
    step = next(
        h
        for h in sides.max() * 0.95 ** np.arange(200)
        if np.ceil(sides / h).clip(2).prod() * factorial(d) >= _CELLS[d]
    )
    axes = []
    for axis, (low, high) in enumerate(domain.bounds[:d]):
        across = np.eye(d)[axis].tolist()
        planes = [g for g, *slopes in levels.trees if slopes == across]
        lines = np.unique([low, high, *(-value(g, np.zeros(d)) for g in planes)])
        gaps = np.diff(lines) / (high - low)
        if ((gaps > NEAR) & (gaps < THINNEST)).any():
            point = domain.bounds[:d].mean(axis=1)
            point[axis] = lines[gaps.argmin()]
            raise TooFine(point)
        lines = np.append(lines[:-1][gaps > NEAR], high)
        counts = np.ceil(gaps[gaps > NEAR] * max(sides[axis] / step, 2) - 0.2).clip(1).astype(int)
        pieces = map(np.linspace, lines, lines[1:], counts + 1)
        axes.append(np.unique(np.concatenate(list(pieces))))
    if np.prod([len(lines) - 1.0 for lines in axes]) * factorial(d) > _MOST_CELLS:
        raise ExpressionError(f"its planes cut the box into over {_MOST_CELLS:,} cells.")
    return box_mesh(axes)


def _materials(fitted: Fitted, kinds: Indices, domain: Domain) -> tuple[Indices, Indices]:
    """Each cell's material, and the one beyond each wall, or -1.

    A material is a connected piece of one kind. A periodic box's lower faces lead to its upper.
    """
    mesh, beyond = fitted.mesh, _cells_beyond(fitted, kinds, domain)
    pairs = np.concatenate([mesh.facets[1], np.column_stack([fitted.sides[:, 0], beyond])])
    a, b = pairs[(pairs[:, 1] >= 0) & (kinds[pairs[:, 0]] == kinds[pairs[:, 1]])].T
    pieces = connected_components(coo_array((np.ones(len(a)), (a, b)), (len(kinds),) * 2))[1]
    pieces = pieces if np.ptp(kinds) else np.zeros_like(pieces)
    if pieces.max() >= MAX_MATERIALS:
        raise ExpressionError(
            f"its tests make {pieces.max() + 1} regions, and the limit is {MAX_MATERIALS}. "
            "Put one material with their mean properties in place of many small ones."
        )
    # Numbered by their centres, so that layers come in their order.
    weights = mesh.volumes / np.bincount(pieces, mesh.volumes)[pieces]
    centres = (mesh.corners.mean(axis=1) - domain.lower[: mesh.dimension]) / fitted.levels.scale
    places = [np.bincount(pieces, weights * column).round(6) for column in centres.T]
    materials = np.argsort(np.lexsort(places))[pieces]
    return materials, np.append(materials, -1)[beyond]


def _cells_beyond(fitted: Fitted, kinds: Indices, domain: Domain) -> Indices:
    mesh, beyond, scale = fitted.mesh, fitted.sides[:, 1].copy(), fitted.levels.scale
    for axis in (axis for axis in domain.periodic if axis < mesh.dimension):
        areas = []
        for end in (1, 0):
            walls = np.flatnonzero(domain.on_face(mesh.vertices[fitted.walls], axis, end))
            corners = mesh.vertices[fitted.walls[walls]]
            points = fitted.curved(fitted.walls[walls]).place(
                gauss_rule(mesh.dimension - 1, 5).barycentric
            )
            points[..., axis] = corners[..., axis] = domain.bounds[axis, 1 - end]
            flat = points.reshape(-1, mesh.dimension)
            if not len(walls) or (
                domain.geometry and not domain.geometry.contains(flat, 1e-6).all()
            ):
                raise ExpressionError(_unlike_faces("shapes leave", domain.coordinates[axis]))
            cells = nearest(mesh.corners / scale, corners.mean(axis=1) / scale)
            sides = [kinds[fitted.sides[walls, 0]], kinds[cells]][:: 1 - 2 * end]
            count = kinds.max() + 1
            areas.append(np.bincount(sides[0] * count + sides[1], measures(corners), count**2))
        if not np.allclose(*areas, rtol=1e-6 if mesh.dimension < 3 else 0.05, atol=0):
            raise ExpressionError(_unlike_faces("regions meet", domain.coordinates[axis]))
        beyond[walls] = cells
    return beyond


def _unlike_faces(what: str, name: str) -> str:
    return (
        f"{name} is periodic, but the {what} its two faces in different ways. Repeat at one face "
        "what crosses the other, or shift the box so that nothing does."
    )


def _cases(materials: Indices, truths: Mask, **more: Indices) -> dict[str, Floats]:
    """Each material with each row of truths that occurs in it; nothing, for one material."""
    cases = _distinct(np.column_stack([materials, truths]))[0]
    return nested("materials", {"cases": cases, **more}) if materials.any() else {}
