"""Polynomials, quadratures, Radau's method and tilings, against what they must satisfy."""

from math import factorial, prod

import numpy as np
import pytest
from scipy.interpolate import pade

from rpinn.correct.newton import Newton
from rpinn.correct.polynomials import (
    barycentric,
    highest_terms,
    lagrange,
    multi_indices,
    nodes_of,
    quadrature,
)
from rpinn.correct.radau import differentiation, radau_nodes
from rpinn.correct.root import root_of
from rpinn.correct.system import system_of

ELEMENTS = [(1, 1), (1, 12), (2, 2), (2, 8), (3, 5)]


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_quadrature_integrates_all_monomials_of_its_degree(d, count):
    points, weights = quadrature(d, count)
    assert (weights > 0).all() and (barycentric(points) > 0).all()
    for powers in multi_indices(d, 2 * count - 1)[:, 1:].tolist():
        mean = factorial(d) * prod(map(factorial, powers)) / factorial(sum(powers) + d)
        assert weights @ (points**powers).prod(axis=1) == pytest.approx(mean, rel=1e-12)


@pytest.mark.parametrize(("d", "degree"), ELEMENTS)
def test_interpolation_keeps_a_polynomial_and_its_derivatives(d, degree):
    rng, nodes = np.random.default_rng(0), nodes_of(d, degree)
    slopes, points = rng.uniform(-0.5, 0.5, d), rng.dirichlet(np.ones(d + 1), 20)[:, 1:]
    for axes in [(), (0,), (d - 1, 0)]:
        factor = prod((degree - n) * slopes[axis] for n, axis in enumerate(axes))
        expected = factor * (1 + points @ slopes) ** (degree - len(axes))
        found = lagrange(nodes, degree, points, axes) @ (1 + nodes @ slopes) ** degree
        assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("d", "degree"), ELEMENTS)
def test_nodes_are_stable_and_agree_between_neighbours(d, degree):
    rng, nodes = np.random.default_rng(0), nodes_of(d, degree)
    points = rng.dirichlet(np.ones(d + 1), 500)[:, 1:]
    assert np.abs(lagrange(nodes, degree, points)).sum(axis=1).max() < 10
    turned = np.roll(barycentric(nodes), 1, axis=1)[:, 1:]
    assert np.abs(turned[:, None] - nodes).max(axis=2).min(axis=1).max() < 1e-14


def test_the_highest_terms_are_legendres_last():
    nodes = nodes_of(1, 6)
    values = np.polynomial.legendre.legval(2 * nodes[:, 0] - 1, [5, 4, 3, 2, 1, 7, 2])
    assert np.sum((values @ highest_terms(nodes, 6)) ** 2) == pytest.approx(2**2 / 13)


def test_radaus_tableau_of_two_stages():
    assert radau_nodes(2) == pytest.approx([0, 1 / 3, 1])
    assert np.linalg.inv(differentiation(2)) == pytest.approx(np.array([[5, -1], [9, 3]]) / 12)


@pytest.mark.parametrize("stages", [2, 3, 5])
def test_a_step_of_radau_is_the_pade_approximant_of_the_exponential(stages):
    above, below = pade([1 / factorial(n) for n in range(2 * stages)], stages)
    slope = differentiation(stages)
    for z in (0.5, -3, 4j, -1e6):
        step = np.linalg.solve(slope - z * np.eye(stages), slope.sum(axis=1))[-1]
        assert step == pytest.approx(above(z) / below(z), rel=1e-8)


def tiling_of(read, domain):
    text = f"{{domain: {domain}, equations: [laplace(u) = 1], conditions: {{boundary: u = 0}}}}"
    return root_of(system_of(read(text).problem, False, False)).tiling


@pytest.mark.parametrize(
    "domain",
    [
        "{x: [0, 2]}",
        "{x: [0, 2], y: [0, 1]}",
        "{x: [-1, 1], y: [-1, 1], without: {hole: x^2 + y^2 < 0.2}}",
        "{x: [0, 2], y: [0, 1], z: [0, 1]}",
    ],
)
def test_random_refinement_conforms_and_fills_each_root_cell(read, domain):
    rng, root = np.random.default_rng(0), tiling_of(read, domain)
    tiling = root
    for _ in range(3):
        levels = rng.integers(1, 4, len(tiling)) * (rng.random(len(tiling)) < 0.2)
        coarse, tiling = tiling, tiling.refined(levels)
        assert len(tiling) - len(coarse) >= (2**levels - 1).sum() > 0
    volumes = [np.bincount(own.origin, own.flat.volumes) for own in (root, tiling)]
    assert volumes[1] == pytest.approx(volumes[0], rel=1e-12)
    # A hanging vertex would leave facets inside with a cell on one side only.
    cells = np.sort(tiling.flat.cells)
    facets = np.vstack([np.delete(cells, k, axis=1) for k in range(cells.shape[1])])
    facets, counts = np.unique(facets, axis=0, return_counts=True)
    assert counts.max() == 2
    assert np.array_equal(facets[counts == 1], np.unique(np.sort(tiling.walls), axis=0))


def test_grading_toward_a_vertex_adds_few_cells_for_each_level(read):
    root = tiling_of(read, "{x: [0, 1], y: [0, 1]}")
    toward = 30 * (root.flat.vertices == 0).all(axis=1)
    graded = root.refined(np.zeros(len(root)), toward)
    assert graded.flat.volumes.min() == pytest.approx(root.flat.volumes.min() / 2**30)
    assert len(graded) < len(root) + 4 * 30


@pytest.mark.parametrize("start", [0.1, 2.0])
def test_an_old_inverse_that_overshoots_is_renewed_however_short_its_step(start):
    """Step after step of time, it would let the error grow to the tolerance of Newton's method."""
    newton = Newton(lambda x: x, lambda _: np.positive, np.linalg.norm, 10, solver=lambda r: 3 * r)
    assert newton.solve(np.array([start])) == 0
