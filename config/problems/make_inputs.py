"""Write the meshes and the measurements of the examples: python config/problems/make_inputs.py"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path

import meshio
import numpy as np
from scipy.spatial import Delaunay, KDTree

from rpinn.base.arrays import Floats, Mask
from rpinn.mesh.build import box_mesh
from rpinn.mesh.simplex import Mesh

HERE = Path(__file__).parent


def polyline(corners: Sequence[tuple[float, float]], spacing: float) -> Floats:
    """Evenly spaced points along straight sides, with both ends."""
    sides = [
        np.linspace(start, end, round(np.linalg.norm(end - start) / spacing), endpoint=False)
        for start, end in pairwise(np.array(corners, float))
    ]
    return np.concatenate([*sides, [corners[-1]]])


def circle(centre: tuple[float, float], radius: float, segments: int) -> Floats:
    """Points on a circle, the last being the first again."""
    angles = 2 * np.pi * (np.arange(segments + 1) % segments) / segments
    return centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])


def inside(points: Floats, segments: Floats) -> Mask:
    """Whether a ray from each point crosses the segments (k, 2, 2) an odd number of times."""
    a, b = segments[:, 0] - points[:, None], segments[:, 1] - points[:, None]
    straddles = (a[..., 1] > 0) != (b[..., 1] > 0)
    to_the_right = (a[..., 0] * b[..., 1] > a[..., 1] * b[..., 0]) == (b[..., 1] > 0)
    return (straddles & to_the_right).sum(axis=1) % 2 == 1


def graded_size(segments: Floats, spacing: float) -> Callable[[Floats], Floats]:
    """The wanted edge length: that of the boundary nearby, growing inwards up to `spacing`."""
    middles = KDTree(segments.mean(axis=1))
    lengths = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)

    def size(points: Floats) -> Floats:
        distances, nearest = middles.query(points)
        return np.minimum(lengths[nearest] + 0.7 * distances, spacing)

    return size


def triangulate(curves: dict[str, list[Floats]], spacing: float) -> Mesh:
    """Delaunay refinement of the region that the named curves enclose, with smoothing."""
    named = {
        name: np.concatenate([np.stack([line[:-1], line[1:]], axis=1) for line in lines])
        for name, lines in curves.items()
    }
    segments = np.concatenate(list(named.values()))
    rim = segments[:, 0]
    size = graded_size(segments, spacing)

    def delaunay(points: Floats) -> Mesh:
        cells = Delaunay(points).simplices
        # Only a triangle with every corner on the rim can lie outside.
        kept = cells.max(axis=1) >= len(rim)
        kept[~kept] = inside(points[cells[~kept]].mean(axis=1), segments)
        return Mesh(points, cells[kept])

    def smoothed(mesh: Mesh) -> Mesh:
        """Each inner vertex moved to the centre of mass of its cells."""
        moments, masses = np.zeros_like(mesh.vertices), np.zeros((len(mesh.vertices), 1))
        for corner in mesh.cells.T:
            np.add.at(moments, corner, mesh.volumes[:, None] * mesh.corners.mean(axis=1))
            np.add.at(masses, corner, mesh.volumes[:, None])
        return delaunay(np.concatenate([rim, (moments / masses)[len(rim) :]]))

    mesh = delaunay(rim)
    for _ in range(15):
        points = mesh.vertices
        centres = mesh.corners.mean(axis=1)[np.argsort(-mesh.volumes, kind="stable")]
        for centre, wanted in zip(centres, size(centres), strict=True):
            if np.linalg.norm(points - centre, axis=1).min() > 0.65 * wanted:
                points = np.concatenate([points, [centre]])
        mesh = smoothed(smoothed(delaunay(points)))

    tree = KDTree(rim)
    parts = {name: np.sort(tree.query(ends)[1], axis=1) for name, ends in named.items()}
    wanted_facets = {tuple(facet) for facets in parts.values() for facet in facets}
    if wanted_facets != {tuple(facet) for facet in mesh.boundary[0]}:
        raise RuntimeError("The triangles do not follow the curves. Use a smaller spacing.")
    return Mesh(mesh.vertices, mesh.cells, parts)


def write_gmsh(path: Path, mesh: Mesh) -> None:
    d, shapes = mesh.dimension, {1: "line", 2: "triangle", 3: "tetra"}
    blocks = {name: (shapes[d - 1], facets, d - 1) for name, facets in mesh.parts.items()}
    for name, cells in (mesh.groups or {"domain": slice(None)}).items():
        blocks[name] = (shapes[d], mesh.cells[cells], d)
    tags = [np.full(len(cells), tag) for tag, (_, cells, _) in enumerate(blocks.values(), 1)]
    stored = meshio.Mesh(
        np.pad(mesh.vertices, ((0, 0), (0, 3 - d))),
        [(shape, cells) for shape, cells, _ in blocks.values()],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={name: [tag, blocks[name][2]] for tag, name in enumerate(blocks, 1)},
    )
    path.parent.mkdir(exist_ok=True)
    meshio.write(path, stored, file_format="gmsh22", binary=False, float_fmt=".16g")


def annulus() -> Mesh:
    return triangulate({"inner": [circle((0, 0), 0.5, 64)], "outer": [circle((0, 0), 1, 96)]}, 0.08)


def l_shape() -> Mesh:
    notch = polyline([(0, -1), (0, 0), (1, 0)], 0.1)
    outer = polyline([(1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)], 0.1)
    return triangulate({"notch": [notch], "outer": [outer]}, 0.1)


def plate() -> Mesh:
    corners = [(0, 0.06), (0, 0), (0.1, 0), (0.1, 0.06), (0, 0.06)]
    sides = zip(["left", "bottom", "right", "top"], pairwise(corners), strict=True)
    curves = {name: [polyline(ends, 0.005)] for name, ends in sides}
    return triangulate(curves | {"hole": [circle((0.05, 0.03), 0.012, 48)]}, 0.005)


def four_holes() -> Mesh:
    square = polyline([(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5), (-0.5, -0.5)], 0.04)
    circles = [circle((x, y), 0.1, 128) for x in (-0.3, 0.3) for y in (-0.3, 0.3)]
    return triangulate({"square": [square], "circles": circles}, 0.04)


def spreader() -> Mesh:
    side = np.linspace(0, 0.02, 5)
    mesh = box_mesh([side, side, np.array([0, 0.002, 0.004, 0.006])])
    facets, heights = mesh.boundary[0], mesh.corners[:, :, 2].mean(axis=1)
    levels = {"sink": 0, "top": 0.006}
    parts = {
        name: facets[(mesh.vertices[facets, 2] == z).all(axis=1)] for name, z in levels.items()
    }
    groups = {"ceramic": np.flatnonzero(heights < 0.002), "copper": np.flatnonzero(heights > 0.002)}
    return Mesh(mesh.vertices, mesh.cells, parts, groups)


def write_wall(weather: Path, reference: Path) -> None:
    """A day's air temperature, and the temperature of layered_wall.yaml in closed form.

    Each harmonic's (T, k T_x) crosses a depth s of a layer by the matrix
    [[cosh(m s), sinh(m s)/(k m)], [k m sinh(m s), cosh(m s)]], with m^2 = i omega capacity/k.
    """
    harmonics = {0: 2, 1: 5 * np.exp(-2j * np.pi * 15 / 24), 2: 1.5 * np.exp(-4j * np.pi * 13 / 24)}

    def carried(state: Floats, x: float, omega: float) -> Floats:
        for start, end, k, capacity in ((0, 0.2, 0.8, 1.5e6), (0.2, 0.28, 0.04, 8e4)):
            m, s = np.sqrt(1j * omega * capacity / k), np.clip(x, start, end) - start
            cosh, depth = np.cosh(m * s), np.sinh(m * s) / m if omega else s
            state = np.array([[cosh, depth / k], [k * m**2 * depth, cosh]]) @ state
        return state

    times, places = np.linspace(0, 86400, 289), np.linspace(0, 0.28, 29)
    air, wall = 0 * times, np.full((len(places), len(times)), 20.0)
    for n, amplitude in harmonics.items():
        omega, inside = 2 * np.pi * n / 86400, np.array([1, 8])
        scale = (amplitude - 20 * (n == 0)) / (carried(inside, 0.28, omega) @ [1, 1 / 25])
        wave, profile = np.exp(1j * omega * times), [carried(inside, x, omega)[0] for x in places]
        air += (amplitude * wave).real
        wall += np.outer(scale * np.array(profile), wave).real
    style = {"fmt": "%.10g", "delimiter": ",", "comments": ""}
    np.savetxt(weather, np.column_stack([times, air]), header="t,T_air", **style)
    rows = [
        (x, t, T)
        for x, row in zip(places, wall, strict=True)
        for t, T in zip(times[::12], row[::12], strict=True)
    ]
    np.savetxt(reference, rows, header="x,t,T", **style)


def write_measurements(path: Path, diffusivity: float = 0.1, count: int = 200) -> None:
    """Two decaying modes of u_t = k u_xx, with noise of 1% of the root mean square of u."""
    random = np.random.default_rng(0)
    x, t = random.random((2, count)).round(6)
    decay = diffusivity * np.pi**2 * t
    u = np.exp(-decay) * np.sin(np.pi * x) + 0.5 * np.exp(-9 * decay) * np.sin(3 * np.pi * x)
    u += 0.01 * np.sqrt(np.mean(u**2)) * random.standard_normal(count)
    np.savetxt(path, np.column_stack([x, t, u]), "%.6f", ",", header="x,t,u", comments="")


if __name__ == "__main__":
    for make in (annulus, l_shape, plate, four_holes, spreader):
        write_gmsh(HERE / "meshes" / f"{make.__name__}.msh", make())
    write_measurements(HERE / "diffusivity.csv")
    write_wall(HERE / "weather.csv", HERE / "layered_wall.csv")
