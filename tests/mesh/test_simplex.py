from math import factorial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from rpinn.formats.mesh.simplices import check_mesh
from rpinn.mesh.build import extrude
from rpinn.mesh.simplex import barycentric_gradients, measures, points_in, row_labels


def test_cells_fill_the_cube_and_meet_face_to_face(cube):
    check_mesh(cube)
    assert cube.volumes.sum() == pytest.approx(1)
    assert measures(cube.vertices[cube.boundary[0]]).sum() == pytest.approx(2 * cube.dimension)


def test_extrusion_conforms_whatever_the_order_of_corners(cube):
    prism = extrude(cube, np.array([0, 0.5, 2]))
    assert prism.volumes.sum() == pytest.approx(2)
    assert measures(prism.vertices[prism.boundary[0]]).sum() == pytest.approx(
        4 * cube.dimension + 2
    )


def test_normals_obey_the_divergence_theorem(cube):
    """The boundary integral of x_i n_j is the volume if i = j, and else zero."""
    d = cube.dimension
    mesh = cube.moved(cube.vertices @ np.random.default_rng(1).normal(size=(d, d)) + 3)
    facets, normals = mesh.boundary
    corners = mesh.vertices[facets]
    integral = np.einsum("f,fi,fj->ij", measures(corners), corners.mean(axis=1), normals)
    assert_allclose(integral, mesh.volumes.sum() * np.eye(d), atol=1e-10)


def test_hat_functions_reproduce_a_linear_function(cube):
    slope = np.arange(1.0, cube.dimension + 1)
    gradients = np.einsum("mi,mid->md", cube.corners @ slope, barycentric_gradients(cube.corners))
    assert_allclose(gradients - slope, 0, atol=1e-12)


@pytest.mark.parametrize("d", [1, 2, 3, 4])
def test_points_in_a_simplex_are_uniform(d):
    """Each barycentric coordinate of a uniform point follows Beta(1, d)."""
    corners = np.broadcast_to(np.eye(d + 1), (4000, d + 1, d + 1))
    points = points_in(corners, np.random.default_rng(2).random((4000, d)))
    assert measures(corners[:1])[0] == pytest.approx(np.sqrt(d + 1) / factorial(d))
    assert_allclose(points.sum(axis=1), 1)
    for coordinate in points.T:
        assert stats.kstest(coordinate, stats.beta(1, d).cdf).pvalue > 1e-3


@settings(derandomize=True, database=None, deadline=None, max_examples=30)
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 2)), min_size=1))
def test_equal_rows_get_equal_labels(rows):
    assert row_labels(np.array(rows)).tolist() == [sorted(set(rows)).index(row) for row in rows]
