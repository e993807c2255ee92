"""Lagrange nodes, on meshes of space and of time that are refined until they resolve a field.

The report interpolates between the nodes. VTK files and figures join them by small flat simplices.
Nodes lie on the true walls, so curved cells look curved in both.
"""

from collections.abc import Callable
from math import ceil, factorial
from typing import Any, NamedTuple

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.mesh.build import box_mesh
from rpinn.mesh.fitted import Fitted
from rpinn.mesh.levels import Levels
from rpinn.mesh.simplex import Mesh, row_numbers
from rpinn.mesh.warp import lattice
from rpinn.problem.breakpoints import breakpoints
from rpinn.problem.field import Field
from rpinn.problem.geometry.domain import Domain

_DEGREE = 4
_ACCURACY = 1e-6  # of the interpolant, as a share of each unknown's range
_ROUNDS = 14  # of refinement: a singular corner would take any number
_SPARE = 0.15  # of the cells that are allowed: a further round is not worth so few
_MARKED = 0.01  # a cell is halved if it has this share of the worst cell's error
# By the dimension of space: its nodes at most, for a steady field and for one in time.
_NODES = {1: (2000, 400), 2: (12_000, 5000), 3: (24_000, 7000)}
# By the dimension of space: even steps of time, at least and at most; and probing instants.
_STEPS = {0: (400, 40_000), 1: (48, 1000), 2: (20, 160), 3: (20, 80)}
_PROBING_INSTANTS = {1: 25, 2: 5, 3: 3}
_STEPS_A_SWING, _PROBING_PLACES = 10, 40
_SWING_PLACES, _SWING_INSTANTS = 6, 1001  # at which rises and falls are counted
_NO_COLUMNS = np.empty((1, 0))

Places = tuple[Floats, Indices | None]  # points, and the material whose side each one takes


class Element:
    """Lagrange's element of one degree on a d-simplex.

    orders (k, d + 1): the nodes' barycentric coordinates, times the degree.
    probes (2, d + 1): places next to two corners, where an interpolant tends to be worst.
    shapes (2, k): the nodes' polynomials, prod_i C(degree lambda_i, order_i), at the probes.
    pieces (m, d + 1): flat simplices between the nodes; Kuhn's, where x_1 >= x_2 >= ... in a cube.
    """

    def __init__(self, d: int, degree: int) -> None:
        steps, share, self.degree = np.arange(degree), 0.37 / degree / max(d, 1), degree
        self.orders = lattice(d, degree)
        self.probes = (share + (1 - (d + 1) * share) * np.eye(d + 1))[sorted({0, d})]
        factors = (degree * self.probes[:, None, :, None] - steps) / (steps + 1)
        self.shapes = np.where(steps < self.orders[..., None], factors, 1).prod(axis=(2, 3))
        corners = box_mesh([np.arange(degree + 1)] * d).corners
        corners = corners[(np.diff(corners.mean(axis=1)) < 0).all(axis=1)]
        orders = -np.diff(corners, prepend=degree, append=0).astype(np.int64)
        self.pieces = row_numbers(orders.reshape(-1, d + 1), self.orders).reshape(-1, d + 1)


class Lattice(NamedTuple):
    """Its `mesh` lists all the nodes of each cell. Each side of an interface has its own nodes."""

    element: Element
    mesh: Mesh
    probes: Places

    def flat(self) -> Mesh:
        pieces, labels = self.element.pieces, self.mesh.labels
        cells = self.mesh.cells[:, pieces].reshape(-1, pieces.shape[1])
        labels = None if labels is None else labels.repeat(len(pieces))
        return Mesh(self.mesh.vertices, cells, labels=labels)

    def at_probes(self, values: Floats) -> Floats:
        """Interpolate values (nodes, k) to the probes, cell by cell: (probes, k)."""
        return (self.element.shapes @ values[self.mesh.cells]).reshape(-1, values.shape[1])


_POINT = Lattice(Element(0, 1), box_mesh([]), (_NO_COLUMNS, None))


def space_lattice(field: Field, most_nodes: float = np.inf) -> Lattice:
    """Make one that serves all instants. A mesh file with many cells may force more nodes."""
    domain = field.statement.domain
    if not (d := domain.space_dimension):
        return _POINT
    nodes = int(min(_NODES[d][domain.has_time], most_nodes))
    cells = round(nodes / 3 * factorial(d) / _DEGREE**d) + 1
    if domain.fitted or domain.mesh:
        start = (domain.fitted or _unbent(domain.mesh)).refined_to(cells)
    else:
        side = 2 * round((cells / factorial(d)) ** (1 / d) / 2 + 0.1) or 1
        start = _unbent(box_mesh(_levels(field, axis, side, side) for axis in range(d)))
    times = even_times(domain, _PROBING_INSTANTS[d])[:, None] if domain.has_time else _NO_COLUMNS
    return _resolving(lambda places: _unknowns(field, places, times).swapaxes(0, 1), start, nodes)


def time_lattice(field: Field, space: Lattice) -> Lattice:
    """Make one whose nodes rise, or a mere point for a steady field.

    The field is followed at some nodes of space, since those crowd where it is steep.
    """
    domain, nodes = field.statement.domain, space.mesh.vertices
    if not domain.has_time:
        return _POINT
    least, most = _STEPS[domain.space_dimension]
    steps = len(instants(field, least, _STEPS_A_SWING, most)) // _DEGREE
    levels = _levels(field, -1, steps, most // (2 * _DEGREE))
    places, start = (nodes[:: 1 + len(nodes) // _PROBING_PLACES], None), _unbent(box_mesh([levels]))
    most_nodes = min(3 * _DEGREE * len(levels), 2 * most)
    return _resolving(lambda times: _unknowns(field, places, times[0]), start, most_nodes)


def instants(field: Field, least: int, per_swing: int, most: int) -> Floats:
    """Step evenly through time, `per_swing` times for each rise or fall of the solution."""
    domain, rng = field.statement.domain, np.random.default_rng(0)
    times = even_times(domain, max(_SWING_INSTANTS, most // 4))[:, None]
    unit = rng.random((_SWING_PLACES if domain.space_dimension else 1, domain.dimension))
    values = _unknowns(field, (domain.points(unit)[:, :-1], None), times)
    travelled, height = np.abs(np.diff(values, axis=0)).sum(axis=0), np.ptp(values, axis=0)
    swings = np.nan_to_num(travelled / np.maximum(height, 1e-300)).max()
    # A whole multiple of `least` keeps the instants round.
    return even_times(domain, 1 + min(least * max(1, ceil(swings * per_swing / least)), most))


def even_times(domain: Domain, count: int) -> Floats:
    return np.linspace(domain.bounds[-1, 0], domain.bounds[-1, 1], count)


def values_at(field: Field, places: Places) -> Floats:
    return field.derivatives(places[0], [], places[1])[()]


def crossed(places: Places, rest: Floats) -> Places:
    """Join the points (n, d) with each row (k, e) of further columns, into (k n, d + e)."""
    points, materials = places
    joined = np.hstack([np.tile(points, (len(rest), 1)), rest.repeat(len(points), axis=0)])
    return joined, None if materials is None else np.tile(materials, len(rest))


def _unknowns(field: Field, places: Places, times: Floats) -> Floats:
    return values_at(field, crossed(places, times)).reshape(len(times), len(places[0]), -1)


def _levels(field: Field, axis: int, steps: int, most_breaks: int) -> Floats:
    """Step evenly along a coordinate, and add the problem's breakpoints unless they are many."""
    (low, high), breaks = field.statement.domain.bounds[axis], breakpoints(field.problem)[axis]
    even = np.linspace(low, high, steps + 1)
    levels = np.union1d(even, breaks) if len(breaks) <= most_breaks else even
    return levels[np.append(np.diff(levels) > 1e-9 * (high - low), True)]


def _unbent(mesh: Any) -> Fitted:
    """Treat a mesh of straight cells as one that is fitted to no surface."""
    scale, none = 2 ** np.round(np.log2(np.ptp(mesh.vertices, axis=0))), np.empty((0, 3), np.int64)
    return Fitted(mesh, Levels([], scale), none[:, : mesh.dimension], none[:, 0], none)


def _resolving(function: Callable[[Places], Floats], shape: Fitted, nodes: int) -> Lattice:
    """Halve the cells on which the function, with values (n, k, unknowns), is interpolated worst.

    A mesh that has too many cells for so many `nodes` at the full degree gets a lower one.
    """
    cells, d = shape.mesh.cells, shape.mesh.dimension
    degree = int(np.clip((nodes * factorial(d) / len(cells)) ** (1 / d) + 1e-9, 1, _DEGREE))
    element, most_cells = Element(d, degree), nodes * factorial(d) // degree**d
    barycentric = np.vstack([element.orders / degree, element.probes])
    measured, misses, size = cells[:0], np.empty(0), None
    for _ in range(_ROUNDS):
        if (room := most_cells - len(shape.mesh.cells)) <= _SPARE * most_cells:
            break
        misses = np.append(misses, np.nan)[row_numbers(shape.mesh.cells, measured)]
        new, measured = np.flatnonzero(np.isnan(misses)), shape.mesh.cells
        values = np.nan_to_num(function(_placed(shape, barycentric, new)), posinf=0, neginf=0)
        if size is None:
            size = np.ptp(values, axis=(0, 1)) + 1e-7 * np.abs(values).max() + 1e-300
        values = (values / size).reshape(len(new), len(barycentric), -1)
        misses[new] = np.abs(element.shapes @ values[:, :-2] - values[:, -2:]).max(axis=(1, 2))
        marked = np.argsort(-misses, kind="stable")[: 1 + room // (6 * d)]  # neighbours follow
        marked = marked[misses[marked] > max(_ACCURACY, _MARKED * misses.max())]
        if not len(marked):
            break
        shape = shape.refined(marked)
    return Lattice(element, _numbered(shape, element), _placed(shape, element.probes))


def _placed(shape: Fitted, barycentric: Floats, which: Any = ...) -> Places:
    """Place the same points in each cell, or in some. Sorted corners make neighbours conform."""
    cells, labels = np.sort(shape.mesh.cells[which]), shape.mesh.labels
    points = shape.curved(cells).place(barycentric)
    materials = None if labels is None else labels[which].repeat(len(barycentric))
    return points.reshape(-1, shape.mesh.dimension), materials


def _numbered(shape: Fitted, element: Element) -> Mesh:
    """Cells that share a node give it the same sum of their vertices' random keys."""
    mesh = shape.mesh
    keys = np.random.default_rng(0).integers(2**60, size=len(mesh.vertices))
    keys = keys[np.sort(mesh.cells)] @ element.orders.T + mesh.cell_labels[:, None]
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    nodes = _placed(shape, element.orders / element.degree)[0][first]
    order = np.lexsort([first, *nodes.T])
    return Mesh(nodes[order], order.argsort()[numbers].reshape(keys.shape), labels=mesh.labels)
