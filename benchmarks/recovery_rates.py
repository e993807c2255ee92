"""The three recovery schemes on meshes where they can differ: python benchmarks/recovery_rates.py

For a smooth function, the L2 error of the recovered gradient, its order in the mesh size, and
the ratio of eta to the interpolant's true error. It takes a few seconds.
"""

from collections.abc import Callable

import numpy as np
from common import header, row
from scipy.spatial import Delaunay

from rpinn.base.arrays import Floats
from rpinn.mesh.build import box_mesh
from rpinn.mesh.simplex import Mesh
from rpinn.recovery.eta import cell_gradients, recovery_estimator

SIDES = (16, 32, 64, 128)
SCHEMES = ("average", "l2", "zz")
WAVE = np.array([3.0, 2.0])
# Barycentric nodes and weights of a rule of degree three on a triangle.
NODES = np.vstack([np.eye(3), (1 - np.eye(3)) / 2, np.full(3, 1 / 3)])
WEIGHTS = np.array([3, 3, 3, 8, 8, 8, 27]) / 60


def uniform(side: int) -> Mesh:
    return box_mesh([np.linspace(0, 1, side + 1)] * 2)


def graded(side: int) -> Mesh:
    """Its cells grow smoothly, twentyfold from one side to the other."""
    return box_mesh([np.expm1(3 * np.linspace(0, 1, side + 1)) / np.expm1(3)] * 2)


def alternating(side: int) -> Mesh:
    """Neighbouring cells differ twofold, as at the edge of a refined patch."""
    ends = np.cumsum([0, *[1, 2] * (side // 2)])
    return box_mesh([ends / ends[-1]] * 2)


def unstructured(side: int) -> Mesh:
    """The Delaunay triangles of a grid whose points have moved by up to 0.35 of a cell."""
    vertices = uniform(side).vertices
    shift = np.random.default_rng(0).uniform(-0.35, 0.35, vertices.shape) / side
    vertices = vertices + shift * ((vertices > 0) & (vertices < 1))
    return Mesh(vertices, Delaunay(vertices).simplices.astype(np.int64))


def errors(mesh: Mesh, scheme: str) -> tuple[float, float]:
    """||G - grad u||, and ||eta|| / ||grad u_I - grad u||, for u = sin(3x + 2y)."""
    values = np.sin(mesh.vertices @ WAVE)[:, None]
    exact = np.cos(NODES @ mesh.corners @ WAVE)[:, :, None] * WAVE
    eta, recovered = recovery_estimator(mesh, values, scheme)

    def distance(gradient: Floats) -> float:
        return float(np.sqrt(mesh.volumes @ ((gradient - exact) ** 2).sum(axis=2) @ WEIGHTS))

    raw = distance(cell_gradients(mesh, values)[0].T)
    return distance(NODES @ recovered[mesh.cells, :, 0]), float(np.linalg.norm(eta)) / raw


def measured(family: Callable[[int], Mesh]) -> str:
    meshes, cells = list(map(family, SIDES)), []
    for scheme in SCHEMES:
        error, ratio = np.array([errors(mesh, scheme) for mesh in meshes]).T
        order = -np.polyfit(np.log(SIDES), np.log(error), 1)[0]
        cells.append(f"{error[-1]:.1e}, {order:.2f}, {ratio[-1]:.3f}")
    return row(family.__name__, *cells)


if __name__ == "__main__":
    print(header("Error, order, ratio", *(f"`{scheme}`" for scheme in SCHEMES)))
    print(*map(measured, (uniform, graded, alternating, unstructured)), sep="\n")
