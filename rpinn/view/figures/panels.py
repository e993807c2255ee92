"""Panels that show fields, cells and points: on a line, on a plane, or on a solid's surface."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from rpinn.base.arrays import Floats, Indices
from rpinn.mesh.simplex import Mesh, unit_vectors
from rpinn.sample.points import KINDS
from rpinn.view.figures.render import Scene
from rpinn.view.figures.sheet import Scale, Sheet, pen
from rpinn.view.vtk.slices import Slice

_KIND_COLOURS = ("#b4b4b4", "#D55E00", "#0072B2", "#009E73")
_SIDE, _SOLID, _EDGE = 2.1, np.array([2.7, 2.3]), 0.004  # inches: a square; a solid; its edges
# The rows point across, up, and toward the viewer. The third coordinate stands upright.
_VIEW = np.array([[0.848, 0.53, 0], [-0.241, 0.385, 0.891], [0.472, -0.756, 0.454]])
_LAMP, _SHADOW = np.array([-0.3, 0.6, 0.74]), 0.35


class Solid(NamedTuple):
    """points (n, 3), with their values (n,); and triangles (m, 3) and edges (e, 2) among them."""

    points: Floats
    values: Floats
    triangles: Indices
    edges: Indices

    @classmethod
    def of(cls, where: Slice, values: Floats) -> "Solid":
        return cls(where.places[0][:, :3], values, where.mesh.cells, where.edges)

    def cut_away(self, face: "Solid", axis: int) -> "Solid":
        """Keep what lies behind a section across this axis, and close it with that."""
        points, level = self.points.copy(), face.points[0, axis]
        is_gone = (points[:, axis] - level) * _VIEW[2, axis] > 0
        points[is_gone, axis] = level
        triangles, edges = (
            np.vstack([outer[~is_gone[outer].all(axis=1)], inner + len(points)])
            for outer, inner in ((self.triangles, face.triangles), (self.edges, face.edges))
        )
        values = np.append(self.values, face.values)
        return Solid(np.vstack([points, face.points]), values, triangles, edges)


def draw_field(sheet: Sheet, where: Slice, title: str, values: Floats, scale: Scale) -> None:
    """Show values at the vertices as a curve, a map or a solid."""
    if len(where.axes) == 3:
        draw_solid(sheet, where.names, title, Solid.of(where, values), scale)
    else:
        _fill(_frame(sheet, where, title), where, where.mesh, values[where.mesh.cells], scale)


def draw_cells(
    sheet: Sheet, where: Slice, title: str, mesh: Mesh, values: Any = None, scale: Any = None
) -> None:
    """Show another mesh on the same line or plane, and perhaps a value on each of its cells."""
    panel = _frame(sheet, where, title)
    if scale:
        _fill(panel, where, mesh, values[:, None].repeat(mesh.dimension + 1, axis=1), scale)
    if mesh.dimension == 2 and len(mesh.cells):
        _segments(panel, mesh.vertices[mesh.facets[0]], linewidth=0.2, alpha=0.25 if scale else 0.8)


def draw_points(sheet: Sheet, where: Slice, title: str, points: Floats, kinds: Indices) -> None:
    """Project points onto a plane; or onto a line, as a histogram."""
    panel, points = _frame(sheet, where, title), points[:, where.axes]
    groups = {kind: points[kinds == kind] for kind in np.unique(kinds)}
    if len(where.axes) == 1:
        bins = np.histogram_bin_edges(where.bounds[0], np.clip(len(points) // 5, 10, 60))
        style = {"color": [_KIND_COLOURS[k] for k in groups], "histtype": "stepfilled"}
        panel.hist([group[:, 0] for group in groups.values()], bins, stacked=True, **style)
        panel.set_ylabel(f"points in each of {len(bins) - 1} bins")
    for kind, group in groups.items():
        panel.plot([], [], "o", color=_KIND_COLOURS[kind], label=KINDS[kind])
        if len(where.axes) == 2:
            diameter = np.clip(70 / np.sqrt(len(points)), 0.8, 3)
            panel.plot(*group.T, "o", color=_KIND_COLOURS[kind], markersize=diameter, mew=0)


def draw_solid(sheet: Sheet, names: list[str], title: str, solid: Solid, scale: Scale) -> None:
    """Show its lit surface and its edges from one side, and the directions of the coordinates."""
    seen = solid.points @ _VIEW.T
    low, high = seen[solid.triangles].min(axis=(0, 1)), seen[solid.triangles].max(axis=(0, 1))
    seen = (seen - (low + high) / 2) * 0.9 * (_SOLID / (high - low)[:2]).min()  # inches
    corners, colours = seen[solid.triangles], scale.colours(solid.values)[solid.triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = np.abs(unit_vectors(normals + 1e-30) @ _LAMP)  # a cut leaves some with no area
    colours[..., :3] *= 1 - _SHADOW * (1 - facing[:, None, None])

    # Each edge is a strip of two black triangles, a little before the surface.
    ends = seen[solid.edges]
    along = ends[:, 1] - ends[:, 0]
    ends[..., 2] += np.linalg.norm(along, axis=1, keepdims=True).clip(0.01, 0.05)
    aside = _EDGE * unit_vectors(np.cross(along, [0, 0, 1]) + 1e-30)[:, None]
    strips = np.hstack([ends - aside, ends + aside])[:, [0, 1, 2, 1, 2, 3]].reshape(-1, 3, 3)
    corners = np.vstack([corners, strips])
    colours = np.vstack([colours, np.broadcast_to([0, 0, 0, 1], (len(strips), 3, 4))])

    panel = sheet.panel(title, _SOLID, xlim=(0, 1), ylim=(0, 1))
    panel.set_axis_off()
    depth, panel.margin = 2 * np.abs(corners[..., 2]).max(), 0.38
    _set_scene(panel, corners / [*_SOLID, depth] + [0.5, 0.5, 0], colours, scale)
    origin = np.array([-0.06, 0.02])
    for name, arm in zip(names, 0.22 * _VIEW[:2].T / _SOLID, strict=False):
        panel.plot(*np.transpose([origin, origin + arm]), color="#555555", lw=0.6, clip_on=False)
        panel.text(*(origin + 1.4 * arm), name, ha="center", va="center", fontsize=7)


def _frame(sheet: Sheet, where: Slice, title: str) -> Any:
    """Add the axes of a line or a plane. Space keeps its proportions, unless it is too slender."""
    labels, bounds = list(map(sheet.label, where.names)), where.bounds
    if len(labels) == 1:
        return sheet.panel(title, (1.2 * _SIDE, 0.9 * _SIDE), xlabel=labels[0], xlim=bounds[0])
    width, height = np.ptp(bounds, axis=1)
    is_space = where.axes[1] < where.domain.space_dimension
    aspect = np.clip(width / height, 1 / 4, 4) if is_space else 1
    inches = _SIDE * np.array([aspect, 1]) * min(aspect**-0.5, 1.3 / max(aspect, 1))
    panel = sheet.panel(title, inches, xlabel=labels[0], ylabel=labels[1])
    panel.set(xlim=bounds[0], ylim=bounds[1])
    panel.grid(False)
    panel.shares_y = True
    for axis, ticks in ((panel.xaxis, 2 * inches[0]), (panel.yaxis, 3 * inches[1])):
        axis.set_major_locator(MaxNLocator(int(np.clip(ticks, 1, 4)), steps=[1, 2, 5, 10]))
        axis.set_major_formatter(lambda value, _: f"{value:g}".replace("-", "−"))
    _segments(panel, where.mesh.vertices[where.edges], linewidth=0.5)
    return panel


def _fill(panel: Any, where: Slice, mesh: Mesh, values: Floats, scale: Scale) -> None:
    """Show values (cells, corners) in a frame."""
    if mesh.dimension == 1:
        places = mesh.corners[..., 0]
        # Where two cells meet, the left one's value comes first.
        order = np.lexsort([places.mean(axis=1).repeat(2), places.ravel()])
        panel.plot(places.ravel()[order], values.ravel()[order], **pen(1))
        panel.set_yscale("log" if isinstance(scale.norm, LogNorm) else "linear")
        panel.set(ylim=scale.norm.inverse([-0.05, 1.05]), ylabel=panel.figure.label(scale.label))
    elif len(mesh.cells):
        corners = (mesh.corners - where.bounds[:, 0]) / np.ptp(where.bounds, axis=1)
        _set_scene(panel, np.pad(corners, ((0, 0), (0, 0), (0, 1))), scale.colours(values), scale)


def _set_scene(panel: Any, corners: Floats, colours: Floats, scale: Scale) -> None:
    width, height = (round(side * panel.figure.dpi) for side in panel.inches)
    panel.scene, panel.scale = Scene(corners, colours, (width, height)), scale


def _segments(panel: Any, segments: Floats, **style: Any) -> None:
    """Draw segments (k, 2, 2) as one line with gaps, which is far quicker than a collection."""
    path = np.pad(segments, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    panel.add_artist(Line2D(*path.T, color="black", **style))
