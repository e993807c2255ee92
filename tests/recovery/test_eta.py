from itertools import product

import numpy as np
import pytest

from rpinn.mesh.build import box_mesh
from rpinn.mesh.simplex import Mesh
from rpinn.recovery.eta import cell_gradients, recovery_estimator

schemes = pytest.mark.parametrize("scheme", ["average", "l2", "zz"])


def irregular_cube(d, cells):
    mesh, rng = box_mesh([np.linspace(0, 1, cells + 1)] * d), np.random.default_rng(0)
    inner = (mesh.vertices > 0) & (mesh.vertices < 1)
    vertices = mesh.vertices + inner * rng.uniform(-0.12, 0.12, inner.shape) / cells
    return Mesh(vertices, rng.permuted(mesh.cells, axis=1))


def quadrature(d):
    """Barycentric nodes, and weights that sum to 1: Gauss's rule on a collapsed cube."""
    x, w = np.polynomial.legendre.leggauss(4)
    nodes, weights = [], []
    for chosen in product(range(4), repeat=d):
        left, weight, node = 1.0, 1.0, []
        for k in chosen:
            weight *= w[k] * left
            node.append(left * (x[k] + 1) / 2)
            left -= node[-1]
        nodes.append([left, *node])
        weights.append(weight)
    return np.array(nodes), np.array(weights) / sum(weights)


def wavy(points):
    return np.column_stack([np.sin(3 * points.sum(axis=1)), np.exp(points[:, 0] * points[:, -1])])


@schemes
@pytest.mark.parametrize("d", [1, 2, 3, 4])
def test_eta_vanishes_for_linear_functions(scheme, d):
    mesh, slopes = irregular_cube(d, 2), np.arange(1.0, 2 * d + 1).reshape(d, 2)
    eta, recovered = recovery_estimator(mesh, 5 + mesh.vertices @ slopes, scheme)
    assert eta.max() < 1e-12
    np.testing.assert_allclose(recovered, np.broadcast_to(slopes, recovered.shape), atol=1e-11)


@schemes
@pytest.mark.parametrize("d", [1, 2, 3, 4])
def test_eta_equals_its_integral(scheme, d):
    mesh, (nodes, weights) = irregular_cube(d, 3 if d < 4 else 2), quadrature(d)
    values = wavy(mesh.vertices)
    eta, recovered = recovery_estimator(mesh, values, scheme)
    for cell, volume, found in zip(mesh.cells, mesh.volumes, eta, strict=True):
        plane = np.linalg.solve(
            np.column_stack([np.ones(d + 1), mesh.vertices[cell]]), values[cell]
        )
        gap = np.tensordot(nodes, recovered[cell], 1) - plane[1:]
        assert found**2 == pytest.approx(volume * weights @ (gap**2).sum(axis=(1, 2)), rel=1e-10)


@schemes
@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_recovered_gradient_follows_its_definition(scheme, d):
    mesh, (nodes, weights) = irregular_cube(d, 3), quadrature(d)
    values = wavy(mesh.vertices)[:, :1]
    gradients = cell_gradients(mesh, values)[0].transpose(2, 0, 1)
    recovered = recovery_estimator(mesh, values, scheme)[1][:, :, 0]
    if scheme == "zz":
        nodes, weights = np.full((1, d + 1), 1 / (d + 1)), np.ones(1)
    for vertex, z in enumerate(mesh.vertices):
        members = [vertex]
        while True:
            patch = np.isin(mesh.cells, members).any(axis=1)
            offsets = (nodes @ mesh.corners[patch] - z).reshape(-1, d)
            basis = np.column_stack([np.ones(len(offsets)), offsets])
            gain = np.sum(np.linalg.pinv(basis)[0] ** 2)
            if scheme != "zz" or (np.linalg.matrix_rank(basis, 1e-9) > d and gain <= 2):
                break
            members = mesh.cells[patch]
        size = np.ones(patch.sum()) if scheme == "zz" else mesh.volumes[patch]
        root = np.sqrt(np.outer(size, weights)).reshape(-1, 1)
        basis = basis[:, :1] if scheme == "average" else basis
        samples = np.repeat(gradients[patch, :, 0], len(nodes), axis=0)
        fit = np.linalg.lstsq(root * basis, root * samples)[0]
        np.testing.assert_allclose(recovered[vertex], fit[0], rtol=1e-7, atol=1e-9)


@schemes
@pytest.mark.parametrize(("d", "sides"), [(1, [8, 32, 128]), (2, [6, 18, 54]), (3, [6, 10, 16])])
def test_the_effectivity_index_tends_to_one(scheme, d, sides):
    (nodes, weights), k, gaps = quadrature(d), np.array([3.0, 2.0, -1.0])[:d], []
    for cells in sides:
        mesh = box_mesh([np.linspace(0, 1, cells + 1)] * d)
        values = np.sin(mesh.vertices @ k)[:, None]
        exact = np.cos(nodes @ mesh.corners @ k)[:, :, None] * k
        squares = ((exact - cell_gradients(mesh, values)[0].T) ** 2).sum(axis=2)
        error = np.sqrt(mesh.volumes @ squares @ weights)
        gaps.append(abs(np.linalg.norm(recovery_estimator(mesh, values, scheme)[0]) / error - 1))
    assert gaps[-1] < 0.04
    assert gaps[-1] < 0.7 * gaps[0]


@pytest.mark.parametrize(("d", "side"), [(2, 12), (3, 6)])
def test_flat_boundary_patches_do_not_inflate_zz(d, side):
    mesh = irregular_cube(d, side)
    zz, l2 = (recovery_estimator(mesh, wavy(mesh.vertices), s)[0] for s in ("zz", "l2"))
    assert zz.max() < 2 * l2.max()


@pytest.mark.parametrize("scheme", ["l2", "zz"])
def test_a_stretched_mesh_recovers_as_its_unit_twin(scheme):
    mesh, stretch = irregular_cube(2, 4), np.array([1e-6, 1e3])
    values, stretched = wavy(mesh.vertices), mesh.moved(mesh.vertices * stretch)
    expected = recovery_estimator(mesh, values, scheme)[1]
    found = recovery_estimator(stretched, values, scheme)[1] * stretch[:, None]
    np.testing.assert_allclose(found, expected, atol=1e-8)


@schemes
@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_mesh_too_small_for_any_fit(scheme, d):
    mesh = box_mesh([np.array([0.0, 1.0])] * d)
    assert recovery_estimator(mesh, mesh.vertices[:, :1], scheme)[0].max() < 1e-12


@pytest.mark.parametrize("scheme", ["l2", "zz"])
def test_the_schemes_coincide_on_the_symmetric_patches_of_a_uniform_mesh(scheme):
    mesh = box_mesh([np.linspace(0, 1, 9)] * 2)
    inner = ((mesh.vertices > 0) & (mesh.vertices < 1)).all(axis=1)
    average, other = (
        recovery_estimator(mesh, wavy(mesh.vertices), name)[1] for name in ("average", scheme)
    )
    np.testing.assert_allclose(other[inner], average[inner], atol=1e-12)
    assert np.abs(other - average)[~inner].max() > 1e-2
