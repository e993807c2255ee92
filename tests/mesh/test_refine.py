import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from rpinn.mesh.build import box_mesh
from rpinn.mesh.locate import locate
from rpinn.mesh.refine import bisect, refine_to
from rpinn.mesh.simplex import measures, periodic_labels


def assert_fills_the_cube(mesh):
    """A hanging node would leave inner facets unmatched, and so add to the boundary."""
    assert mesh.volumes.min() > 0
    assert mesh.volumes.sum() == pytest.approx(1)
    assert measures(mesh.vertices[mesh.boundary[0]]).sum() == pytest.approx(2 * mesh.dimension)


@settings(derandomize=True, database=None, deadline=None, max_examples=5)
@given(seed=st.integers(0, 1000))
def test_bisection_conforms_and_halves_the_marked_cells(cube, seed):
    random, mesh = np.random.default_rng(seed), cube
    for _ in range(2):
        marked = random.integers(len(mesh.cells), size=3)
        finer = bisect(mesh, marked)
        assert_fills_the_cube(finer)
        assert_array_equal(finer.vertices[: len(mesh.vertices)], mesh.vertices)
        children = locate(finer, mesh.corners[marked].mean(axis=1))
        assert (finer.volumes[children] < 0.501 * mesh.volumes[marked]).all()
        mesh = finer


@settings(derandomize=True, database=None, deadline=None, max_examples=10)
@given(seed=st.integers(0, 1000), d=st.integers(2, 3))
def test_periodic_faces_stay_alike(seed, d):
    random, mesh = np.random.default_rng(seed), box_mesh([np.linspace(0, 1, 4)] * d)
    for _ in range(4):
        mesh = bisect(mesh, random.integers(len(mesh.cells), size=5), tuple(range(d)))
    assert_fills_the_cube(mesh)
    faces = np.sort(periodic_labels(mesh.vertices, tuple(range(d)))[mesh.boundary[0]], axis=1)
    assert (np.unique(faces, axis=0, return_counts=True)[1] == 2).all()


def test_nothing_marked_changes_nothing(cube):
    assert_array_equal(bisect(cube, np.empty(0, int)).cells, cube.cells)


def test_refinement_reaches_the_count(cube):
    finer = refine_to(cube, 3 * len(cube.cells))
    assert len(finer.cells) >= 3 * len(cube.cells)
    assert_fills_the_cube(finer)
