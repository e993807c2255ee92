"""Find a domain's shapes and materials: by a fitted mesh or, over three coordinates, by points."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from math import factorial

import numpy as np

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.mesh.build import box_mesh
from rpinn.mesh.curved import gauss_rule
from rpinn.mesh.cut import Plan, TooFine
from rpinn.mesh.fit import NothingInside, Touching, fit
from rpinn.mesh.fitted import Fitted
from rpinn.mesh.levels import NEAR, THINNEST, Levels
from rpinn.mesh.locate import nearest
from rpinn.mesh.simplex import Mesh, components, distinct_rows, measures
from rpinn.mesh.trees import Signs, Tree, leaves, truths, value
from rpinn.problem.geometry.domain import Domain
from rpinn.problem.geometry.level_sets import planes_across
from rpinn.problem.geometry.space import Geometry, scales
from rpinn.problem.language.syntax import ExpressionError

MAX_MATERIALS = 200
# About how many cells a box's first mesh has: at least, and at most if it has thin layers.
_CELLS = {1: (16, 16), 2: (40, 250), 3: (150, 500)}
_SLENDER = 5  # the most that a cell is to be longer than the thinnest layer
_MOST_CELLS = 200_000  # of that mesh
_COARSE = 2000  # cells, past which a slender box is meshed in its other scale too
_MOST_STARTS = 8  # each with lines through more points at which surfaces touch
_LEAST_POINTS = 100  # of a material that has no mesh


class Kinds:
    """Numbers rows of the tests' truths, alike where `form` makes the same of them."""

    def __init__(self, form: Callable[[tuple[bool, ...]], Hashable] = tuple) -> None:
        self.form, self.numbers = form, dict[Hashable, int]()

    def __call__(self, rows: Mask) -> Indices:
        firsts, labels = distinct_rows(np.column_stack([np.zeros(len(rows), bool), rows]))
        forms = (self.form(tuple(row)) for row in rows[firsts].tolist())
        kinds = [self.numbers.setdefault(form, len(self.numbers)) for form in forms]
        return np.array(kinds, np.int64)[labels]


def meshed(domain: Domain, geometry: Geometry, kinds: Kinds, places: list[Tree]) -> Geometry:
    """Return the geometry with its fitted mesh. Each connected piece of a kind is a material."""
    fitted, signs = fitted_mesh(domain, geometry, kinds, places)
    holds = truths(geometry.tests, signs, len(fitted.straight.cells))
    mesh, kind = fitted.straight, kinds(holds)
    beyond = _cells_beyond(fitted, kind, domain)
    pairs = np.concatenate([mesh.facets[1], np.column_stack([fitted.sides[:, 0], beyond])])
    pairs = pairs[(pairs[:, 1] >= 0) & (kind[pairs[:, 0]] == kind[pairs[:, 1]])]
    pieces = components(pairs, len(kind)) if np.ptp(kind) else np.zeros_like(kind)
    if pieces.max() >= MAX_MATERIALS:
        raise ExpressionError(
            f"the tests make {pieces.max() + 1} regions, and the limit is {MAX_MATERIALS}. "
            "Put one material with their mean properties in place of many small ones."
        )
    # Materials are numbered by their centres, so that layers come in their order.
    weights = mesh.volumes / np.bincount(pieces, mesh.volumes)[pieces]
    centres = (mesh.corners.mean(axis=1) - domain.lower[: mesh.dimension]) / fitted.levels.scale
    centres = [np.bincount(pieces, weights * column).round(6) for column in centres.T]
    materials = np.argsort(np.lexsort(centres))[pieces]
    geometry = geometry.on(fitted, materials).divided(materials, holds)
    return replace(geometry, across=np.append(materials, -1)[beyond])


def scattered(domain: Domain, geometry: Geometry, kinds: Kinds) -> Geometry:
    """Return the geometry with each kind a material, since no mesh tells like pieces apart."""
    scatter, levels = replace(domain, geometry=geometry).scatter, geometry.levels
    points, weights, _ = scatter.volume
    if not len(points):
        raise _nothing_left(domain)
    holds = levels.hold(geometry.tests, np.concatenate([points, *scatter.walls[1].sides]))
    materials = np.unique(kinds(holds), return_inverse=True)[1]
    # Weighted points are worth (sum w)^2/(sum w^2) equal ones.
    sums = [np.bincount(materials[: len(points)], weights**p, materials.max() + 1) for p in (1, 2)]
    if (sums[0] ** 2 <= _LEAST_POINTS * sums[1]).any():
        raise ExpressionError(
            "a shape or a region fills too little of the box to be sampled, and is not a ball. "
            "Draw the box closer around it."
        )
    for axis in (axis for axis in domain.periodic if axis < domain.space_dimension):
        faces = np.stack([points, points])
        faces[..., axis] = scatter.box[axis, :, None] + [[NEAR], [-NEAR]]
        low, high = (levels.hold([geometry.inside, *geometry.tests], face) for face in faces)
        is_other_kind = low[:, 0] & (kinds(low[:, 1:]) != kinds(high[:, 1:]))
        if (is_other_kind | (low[:, 0] != high[:, 0])).any():
            raise _unlike_faces("tests cut", domain.coordinates[axis])
    return geometry.divided(materials, holds)


def fitted_mesh(
    domain: Domain, geometry: Geometry, kinds: Kinds, places: list[Tree]
) -> tuple[Fitted, Signs]:
    """Return a mesh that parts the kinds of the geometry's tests, and the signs in its cells.

    places: tests that only the boundary need follow. A box's cells do, since it is meshed anew.
    """
    file = domain.file and (domain.fitted.straight if domain.fitted else domain.file)
    groups = file.groups if file else {}
    skin = leaves(["+", *places]) - set(groups) if file else set()
    tests, count = geometry.tests + ([] if file else places), len(geometry.tests)
    parting = Kinds(lambda row: (kinds.form(row[:count]), row[count:]))

    def regions(signs: Signs, n: int) -> Indices:
        holds = truths([*tests, *(["x", name] for name in groups)], signs, n)
        return np.where(value(geometry.inside, signs) > 0, parting(holds), -1)

    def in_scale(scale: Floats) -> tuple[Fitted, Signs]:
        levels, inside = Levels(geometry.levels.trees, scale, domain.warp), geometry.inside
        contacts = np.empty((0, len(scale)))
        for _ in range(_MOST_STARTS):
            first = file or _grid(domain, levels, contacts)
            plan = Plan(first, bool(file), levels, inside, geometry.shapes, tests, regions, skin)
            try:
                return fit(plan)
            except Touching as touching:
                contacts = np.concatenate([contacts, touching.point])
            except NothingInside:
                raise _nothing_left(domain) from None
        raise TooFine(contacts[-1])

    meshes, faults = [], []
    for scale in scales(domain.extent[: domain.space_dimension]):
        try:
            meshes.append(in_scale(scale))
            if file or len(meshes[-1][0].straight.cells) <= _COARSE:
                break
        except TooFine as failure:
            faults.append(failure.point)
    if meshes:
        return min(meshes, key=lambda result: len(result[0].straight.cells))
    near = ", ".join(f"{c} = {v:.6g}" for c, v in zip(domain.coordinates, faults[0], strict=False))
    raise ExpressionError(
        f"no mesh can follow the tests near {near}. A hole, a gap or a curved layer is too small "
        "there, or a surface comes to a point or has no slope. Make it larger, "
        "write the test as a polynomial, or give a mesh file that has it as a group."
    )


def _grid(domain: Domain, levels: Levels, through: Floats) -> Mesh:
    """Return a grid of the box whose lines hold these points, and the planes across each axis."""
    d, axes = domain.space_dimension, []
    for axis, (low, high) in enumerate(domain.bounds[:d]):
        lines = np.unique([low, high, *planes_across(levels.trees, axis)])
        for line in through[:, axis]:
            if low < line < high and np.abs(lines - line).min() > THINNEST * (high - low):
                lines = np.union1d(lines, line)
        gaps = np.diff(lines) / (high - low)
        if ((gaps > NEAR) & (gaps < THINNEST)).any():
            point = domain.bounds[:d].mean(axis=1)
            point[axis] = lines[gaps.argmin()]
            raise TooFine(point)
        axes.append(np.append(lines[:-1][gaps > NEAR], high))
    sides = domain.extent[:d] / levels.scale
    steps = sides.max() * 0.95 ** np.arange(200)
    counts = np.ceil(sides / steps[:, None]).clip(2).prod(axis=1) * factorial(d)
    widths = [np.diff(lines) / scale for lines, scale in zip(axes, levels.scale, strict=True)]
    longest, shortest = steps[np.searchsorted(counts, _CELLS[d])]
    step = np.clip(_SLENDER * min(map(min, widths)), shortest, longest)
    for axis, lines in enumerate(axes):
        counts = np.ceil(widths[axis] / min(step, sides[axis] / 2) - 0.2).clip(1).astype(int)
        axes[axis] = np.unique(np.concatenate(list(map(np.linspace, lines, lines[1:], counts + 1))))
    if np.prod([len(lines) - 1.0 for lines in axes]) * factorial(d) > _MOST_CELLS:
        raise ExpressionError(f"the tests' planes cut the box into over {_MOST_CELLS:,} cells.")
    return box_mesh(axes)


def _cells_beyond(fitted: Fitted, kind: Indices, domain: Domain) -> Indices:
    """Return each wall's second cell. On a lower periodic face, that is one at the upper face."""
    mesh, scale, d = fitted.mesh, fitted.levels.scale, fitted.mesh.dimension
    beyond, corners, count = fitted.sides[:, 1].copy(), mesh.vertices[fitted.walls], kind.max() + 1
    for axis in (axis for axis in domain.periodic if axis < d):
        areas = np.zeros((2, count, count))  # in which two kinds meet, as seen from each face
        for end in (1, 0):
            walls = np.flatnonzero(domain.on_face(corners, axis, end))
            curved = fitted.curved(fitted.walls[walls])
            centres, points = curved.centres, curved.place(gauss_rule(d - 1, 5).barycentric)
            centres[:, axis] = points[..., axis] = domain.bounds[axis, 1 - end]
            if not (len(walls) and domain.geometry.contains(points.reshape(-1, d), 1e-6).all()):
                raise _unlike_faces("shapes leave", domain.coordinates[axis])
            opposite = nearest(mesh.corners / scale, centres / scale)
            pairs = kind[fitted.sides[walls, 0]], kind[opposite]
            np.add.at(areas[end], pairs, measures(corners[walls]))
        # In a face, two meshes' straight edges follow a curve in different ways.
        if not np.allclose(areas[0], areas[1].T, rtol=1e-6 if d < 3 else 0.05, atol=0):
            raise _unlike_faces("regions meet", domain.coordinates[axis])
        beyond[walls] = opposite
    return beyond


def _unlike_faces(what: str, name: str) -> ExpressionError:
    return ExpressionError(
        f"{name} is periodic, but the {what} its two faces in different ways. Repeat at one face "
        "what crosses the other, or shift the box so that nothing does."
    )


def _nothing_left(domain: Domain) -> ExpressionError:
    return ExpressionError(
        "the shapes leave nothing of the box. `within` keeps what passes all its tests, and "
        f"`without` takes away what passes any. Check their signs and units. Here {domain.spans}."
    )
