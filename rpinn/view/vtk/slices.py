"""Where to look: meshes on the whole of a domain, on a plane, on a line or on its surface."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.mesh.build import box_mesh, extrude, vertex_labels
from rpinn.mesh.refine import refine_to
from rpinn.mesh.simplex import Mesh, edge_ends, edge_keys, facet_normals
from rpinn.problem.checks.probes import probes
from rpinn.problem.field import Field
from rpinn.problem.geometry.domain import TIME, Domain
from rpinn.view.vtk.lattice import Places, even_times, space_lattice, time_lattice

_CREASE = np.radians(35)  # a surface that bends more has an edge
_MARGIN = 0.04  # of a side: a line nearer to the boundary would show only the conditions
_SURVEY, _EDGE = 2048, 256  # points of the domain, and of each condition
_CANDIDATES = 6000  # vertices among which the steepest is sought
_BOX_CELLS, _PLANE_CELLS = 16, 80  # a side, where space has too many coordinates for a mesh
_STACKED_NODES, _STACKED_INSTANTS = 1500, 11  # of a plane times an interval of time


@dataclass(frozen=True, eq=False)
class Slice:
    """The part of a domain where some coordinates are `fixed`, with a mesh in the others."""

    domain: Domain
    fixed: dict[int, float]
    mesh: Mesh

    @classmethod
    def even(cls, domain: Domain, fixed: dict[int, float], cells: int) -> "Slice":
        """Make a grid of so many cells a side on the domain's box."""
        bounds = np.delete(domain.bounds, list(fixed), axis=0)
        return cls(domain, fixed, box_mesh(np.linspace(a, b, cells + 1) for a, b in bounds))

    @property
    def axes(self) -> list[int]:
        return [axis for axis in range(self.domain.dimension) if axis not in self.fixed]

    @property
    def names(self) -> list[str]:
        return [self.domain.coordinates[axis] for axis in self.axes]

    @property
    def bounds(self) -> Floats:
        return self.domain.bounds[self.axes]

    @cached_property
    def edges(self) -> Indices:
        return outline(self.mesh.vertices, self.mesh.cells)

    @cached_property
    def places(self) -> Places:
        """The vertices as points of the domain, and their materials."""
        points = np.empty((len(self.mesh.vertices), self.domain.dimension))
        points[:, self.axes] = self.mesh.vertices
        points[:, list(self.fixed)] = list(self.fixed.values())
        return points, vertex_labels(self.mesh)

    def titled(self, text: str = "") -> str:
        """Add the fixed coordinates to a text, or the first and the last of many."""
        names = self.domain.coordinates
        parts = [f"{names[axis]} = {x + 0:g}" for axis, x in sorted(self.fixed.items())]
        parts = parts if len(parts) <= 3 else [parts[0], "…", parts[-1]]
        return ", ".join(filter(None, [text, *parts]))

    def inside(self) -> "Slice":
        """Keep the cells that lie in the domain; if none does, those that reach furthest in."""
        corners = self.domain.contains(self.places[0])[self.mesh.cells].sum(axis=1)
        return self.of_cells(self.mesh.cells[corners == corners.max()])

    def section_of(self, mesh: Mesh) -> tuple[Mesh, Indices]:
        """Cut a mesh of the domain, and tell the cell from which each piece comes.

        A mesh with fewer coordinates than the domain is at the last instant already.
        """
        parents = np.arange(len(mesh.cells))
        for axis in sorted((axis for axis in self.fixed if axis < mesh.dimension), reverse=True):
            mesh, origins, _ = section(mesh, axis, self.fixed[axis])
            parents = parents[origins]
        return mesh, parents

    def of_cells(self, cells: Indices) -> "Slice":
        used, numbers = np.unique(cells, return_inverse=True)
        labels = None if (materials := self.places[1]) is None else materials[cells[:, 0]]
        mesh = Mesh(self.mesh.vertices[used], numbers.reshape(cells.shape), labels=labels)
        return replace(self, mesh=mesh)


def whole_domain(field: Field) -> Slice:
    """Mesh the domain with its time; or, if VTK's three axes cannot hold that, `whole_space`."""
    domain = field.statement.domain
    if not domain.has_time or domain.dimension > 3:
        return whole_space(field)
    if domain.dimension == 3:
        space, times = space_lattice(field, _STACKED_NODES), even_times(domain, _STACKED_INSTANTS)
    else:
        times = time_lattice(field, space := space_lattice(field)).mesh.vertices[:, 0]
    return Slice(domain, {}, extrude(space.flat(), times))


def whole_space(field: Field) -> Slice:
    """Mesh space at the last instant; or, of over three coordinates, the first three."""
    domain = field.statement.domain
    end = {domain.dimension - 1: float(domain.bounds[-1, 1])} if domain.has_time else {}
    if domain.has_mesh:
        return Slice(domain, end, space_lattice(field).flat())
    others = dict(list(enumerate(surveyed_line(field)[0]))[3:])
    return Slice.even(domain, others | end, _BOX_CELLS).inside()


def views(field: Field) -> tuple[Floats, int, list[Slice], Slice | None]:
    """Choose the steepest place and axis, the planes that show the field, and a solid's surface.

    The last plane serves where only one is shown, and a solid has only that one: its largest.
    """
    domain, d = field.statement.domain, field.statement.domain.space_dimension
    whole = whole_space(field) if d > 1 else whole_domain(field)
    points = whole.places[0][:: 1 + len(whole.mesh.vertices) // _CANDIDATES]
    focus, steepest = steepest_line(field, points) if domain.has_mesh else surveyed_line(field)
    if d == 2 and domain.has_time:
        return focus, steepest, [replace(whole, fixed={2: t}) for t in even_times(domain, 3)], None
    if d < 3:
        return focus, steepest, [whole], None
    # A cut near an end would show little more than the surface.
    inner = np.where(np.abs(domain.to_unit(focus) - 0.5) > 0.35, domain.bounds.mean(axis=1), focus)
    planes = [whole.fixed | {a: inner[a]} for a in sorted(range(3), key=lambda a: a != steepest)]
    if not domain.has_mesh:
        cuts = [Slice.even(domain, fixed, _PLANE_CELLS).inside() for fixed in planes]
        return focus, steepest, cuts, None
    cuts = [replace(whole, fixed=fixed) for fixed in planes]
    cuts = [replace(cut, mesh=cut.section_of(whole.mesh)[0]) for cut in cuts]
    cut = max(reversed(cuts), key=lambda one: np.float32(one.mesh.volumes.sum()))
    cut = replace(cut, mesh=refine_to(cut.mesh, _PLANE_CELLS**2))
    return focus, steepest, [cut], whole.of_cells(skin(whole.mesh))


def skin(mesh: Mesh) -> Indices:
    """Give the triangles (m, 3) that bound a solid, each turning anticlockwise from outside."""
    facets, outward = mesh.boundary
    is_turned = np.sum(facet_normals(mesh.vertices[facets]) * outward, axis=1) < 0
    return np.where(is_turned[:, None], facets[:, ::-1], facets)


def outline(vertices: Floats, triangles: Indices) -> Indices:
    """Give the edges (e, 2) at which triangles end, or in space meet at an angle."""
    keys, edges = np.unique(edge_keys(triangles), return_inverse=True)
    normals = facet_normals(vertices[triangles]) if vertices.shape[1] == 3 else np.eye(3)[[2]]
    np.add.at(sums := np.zeros((len(keys), 3)), edges.reshape(-1, 3), normals[:, None])
    return edge_ends(keys[np.linalg.norm(sums, axis=1) < 2 * np.cos(_CREASE / 2)])


def section(mesh: Mesh, axis: int, level: float) -> tuple[Mesh, Indices, Callable[..., Floats]]:
    """Cut a mesh at one value of a coordinate, and drop that coordinate.

    It gives the cut, the cell from which each piece comes, and the interpolation of vertex data.
    A simplex with p corners below and q above is cut in the product of a (p - 1)-simplex and a
    (q - 1)-simplex. Each staircase through the p x q crossing edges is one simplex of that.
    """
    vertices, cells, d = mesh.vertices, np.sort(mesh.cells, axis=1), mesh.dimension
    height = vertices[:, axis] - level
    height[np.abs(height) < 1e-12 * np.ptp(height)] = 0
    # Vertices on the cut count for the side that would otherwise be empty.
    above = height > 0 if height.max() > 0 else height >= 0
    cells = np.take_along_axis(cells, np.argsort(above[cells], axis=1, kind="stable"), axis=1)
    below, pieces = d + 1 - above[cells].sum(axis=1), []
    for p in range(1, d + 1):
        owners = np.flatnonzero(below == p)
        for downward in combinations(range(d - 1), p - 1):
            rows = np.cumsum([0, *(step in downward for step in range(d - 1))])
            columns = p + np.arange(d) - rows
            pieces.append((owners, cells[owners][:, rows], cells[owners][:, columns]))
    parents, low, high = map(np.concatenate, zip(*pieces, strict=True))

    # An edge that ends on the cut stands for that vertex, and pieces that collapse are dropped.
    low, high = np.where(height[high] == 0, high, low), np.where(height[low] == 0, low, high)
    keys = low * len(vertices) + high
    is_proper = np.diff(np.sort(keys, axis=1), axis=1).all(axis=1)
    keys, numbers = np.unique(keys[is_proper], return_inverse=True)
    (low, high), parents = np.divmod(keys, len(vertices)), parents[is_proper]
    way = height[low] / np.where(low == high, 1, height[low] - height[high])

    def at_cut(array: Floats) -> Floats:
        return array[low] + (way * (array[high] - array[low]).T).T

    labels = None if mesh.labels is None else mesh.labels[parents]
    cut = Mesh(np.delete(at_cut(vertices), axis, axis=1), numbers.reshape(-1, d), labels=labels)
    return cut, parents, at_cut


def survey(field: Field) -> Floats:
    """Draw points of the domain and then of its conditions, but none in a singular corner."""
    problem = field.problem
    regions = [(None, _SURVEY), *((term.region, _EDGE) for term in problem.conditions)]
    return np.vstack([probes(problem, region, n, to_ends=False)[0] for region, n in regions])


def surveyed_line(field: Field, axes: int = 3, when: float = 1.0) -> tuple[Floats, int]:
    """Find the `steepest_line` among random points, at a share `when` of the span of time."""
    domain = field.statement.domain
    d, points = domain.space_dimension, survey(field)[:, : domain.dimension]
    is_inner = np.abs(domain.to_unit(points)[:, 0] - 0.5) < 0.5 - _MARGIN
    points[:, d:] = domain.bounds[d:] @ [1 - when, when]
    return steepest_line(field, points[is_inner | ~is_inner.any()], axes)


def steepest_line(field: Field, candidates: Floats, most_axes: int = 3) -> tuple[Floats, int]:
    """Find the candidate at which a derivative in space is largest, and that derivative's axis.

    Such a line crosses a shock, and runs through the top of a round peak.
    """
    domain = field.statement.domain
    axes = range(np.clip(domain.space_dimension, 1, most_axes))
    jets = field.derivatives(candidates, [(axis,) for axis in axes])
    # An unknown that is constant but for rounding counts as flat.
    size = np.ptp(np.nan_to_num(jets[()]), axis=0) + 1e-6 * np.nanmax(np.abs(jets[()])) + 1e-300
    slopes = [np.abs(jets[(a,)] / size).max(axis=1) * domain.extent[a] for a in axes]
    unit = domain.to_unit(candidates)
    clear = (unit > _MARGIN) & ((unit < 1 - _MARGIN) | (np.array(domain.coordinates) == TIME))
    slopes = [slopes[a] * np.delete(clear, a, axis=1).all(axis=1) for a in axes]
    axis, row = np.unravel_index(np.nan_to_num(slopes).argmax(), np.shape(slopes))
    focus = candidates[row]
    if domain.space_dimension >= 3:  # a plane across the line should cut the summit, not the flank
        line = Slice.even(domain, {a: x for a, x in enumerate(focus) if a != axis}, 200).places[0]
        values = field(line := np.vstack([focus, line[domain.contains(line)]])) / size
        focus = line[np.abs(values - np.median(values, axis=0)).max(axis=1).argmax()]
    grain = 10 ** np.floor(np.log10(domain.extent / 100))  # for a title that can be read
    steps = np.eye(domain.space_dimension, domain.dimension)
    near = np.round(focus / grain) + np.vstack([0 * focus, steps, -steps])
    near = np.clip(near * grain, *domain.bounds.T)
    return np.vstack([near[domain.contains(near)], focus])[0], int(axis)
