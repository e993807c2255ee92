import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from rpinn.mesh.locate import locate
from rpinn.mesh.refine import bisect
from rpinn.mesh.simplex import Mesh


def by_brute_force(mesh, points):
    systems = np.insert(mesh.corners, 0, 1, axis=2)
    coordinates = np.insert(points, 0, 1, axis=1) @ np.linalg.inv(systems)
    holds = coordinates.min(axis=2) >= 0
    return np.where(holds.any(axis=0), holds.argmax(axis=0), -1)


@settings(derandomize=True, database=None, deadline=None, max_examples=6)
@given(seed=st.integers(0, 1000))
def test_graded_and_stretched_meshes_with_holes(cube, seed):
    random, d = np.random.default_rng(seed), cube.dimension
    scale = 10.0 ** random.integers(-2, 3, d)
    graded = cube
    for _ in range(3):
        graded = bisect(graded, np.flatnonzero((graded.cells == 0).any(axis=1)))
    kept = random.permutation(graded.cells)[: len(graded.cells) * 2 // 3]
    mesh = Mesh(graded.vertices * scale, kept)
    points = random.uniform(-0.1, 1.1, (200, d)) * scale
    assert_array_equal(locate(mesh, points), by_brute_force(mesh, points))


def test_vertices_are_inside(cube):
    cells = cube.cells[locate(cube, cube.vertices)]
    assert (cells == np.arange(len(cube.vertices))[:, None]).any(axis=1).all()


def test_no_points(cube):
    assert locate(cube, np.empty((0, cube.dimension))).shape == (0,)
