"""Polynomials and quadratures on the reference simplex, in any dimension and of any degree."""

from functools import cache
from itertools import product
from math import factorial, prod

import numpy as np
from scipy.special import roots_jacobi

from rpinn.base.arrays import Floats, Indices
from rpinn.network.taylor import Axes


@cache
def multi_indices(d: int, degree: int) -> Indices:
    """Return all rows of d + 1 whole numbers that add up to the degree: one for each node."""
    tails = [tail for tail in product(range(degree + 1), repeat=d) if sum(tail) <= degree]
    return np.array([(degree - sum(tail), *tail) for tail in tails], np.int64)


def reference_corners(d: int) -> Floats:
    """Return the corners (d + 1, d) of the reference simplex: the origin, then the unit vectors."""
    return np.vstack([np.zeros(d), np.eye(d)])


@cache
def nodes_of(d: int, degree: int) -> Floats:
    """Return nodes (k, d) that are Gauss-Lobatto's along each edge, for stable interpolation.

    A node is a weighted mean of its projections onto the faces, which are nodes of one dimension
    less. They are symmetric, so neighbouring cells agree on those that they share.
    """

    def lobatto(n: int) -> Floats:
        inner = (roots_jacobi(n - 1, 1, 1)[0] + 1) / 2 if n > 1 else []
        return np.array([0, *inner, 1]) if n else np.array([0.5])

    @cache
    def node(index: tuple[int, ...]) -> Floats:
        if len(index) == 1:
            return np.ones(1)
        weights = lobatto(sum(index))[sum(index) - np.array(index)]
        faces = [np.insert(node(index[:i] + index[i + 1 :]), i, 0) for i in range(len(index))]
        return weights @ faces / weights.sum()

    return np.array([node(tuple(index))[1:] for index in multi_indices(d, degree).tolist()])


def barycentric(points: Floats) -> Floats:
    """Return the barycentric coordinates (..., d + 1) of reference points (..., d)."""
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


def bernstein(points: Floats, degree: int) -> Floats:
    """Return Bernstein's polynomials (p! / a!) lambda^a (..., k) at reference points (..., d)."""
    indices, weights = multi_indices(points.shape[-1], degree), barycentric(points).T
    powers = np.ones((degree + 1, *weights.shape))
    for n in range(degree):
        powers[n + 1] = powers[n] * weights
    monomials = powers[indices[:, 0], 0]
    for corner in range(1, len(weights)):
        monomials *= powers[indices[:, corner], corner]
    return monomials.T * _multinomials(points.shape[-1], degree)


@cache
def _multinomials(d: int, degree: int) -> Floats:
    rows = multi_indices(d, degree).tolist()
    return np.array([factorial(degree) / prod(map(factorial, row)) for row in rows])


@cache
def _derivative_matrix(d: int, degree: int, axes: Axes) -> Floats:
    """Return the matrix from a polynomial's Bernstein coefficients to those of its derivative."""
    if not axes:
        return np.eye(len(multi_indices(d, degree)))
    before = degree - len(axes) + 1
    place = {tuple(row): k for k, row in enumerate(multi_indices(d, before).tolist())}
    lower, unit = multi_indices(d, before - 1), np.eye(d + 1, dtype=np.int64)
    matrix = np.zeros((len(lower), len(place)))
    for corner, sign in ((axes[-1] + 1, 1), (0, -1)):
        columns = [place[tuple(row)] for row in (lower + unit[corner]).tolist()]
        matrix[np.arange(len(lower)), columns] = sign * before
    return matrix @ _derivative_matrix(d, degree, axes[:-1])


def shapes(coefficients: Floats, degree: int, points: Floats, axes: Axes = ()) -> Floats:
    """Return a derivative (..., m) of m polynomials with these Bernstein coefficients (k, m)."""
    if len(axes) > degree:
        return np.zeros((*points.shape[:-1], coefficients.shape[1]))
    matrix = _derivative_matrix(points.shape[-1], degree, axes) @ coefficients
    table = bernstein(points, degree - len(axes)).reshape(-1, len(matrix))
    return (table @ matrix).reshape(*points.shape[:-1], matrix.shape[1])


def lagrange(nodes: Floats, degree: int, points: Floats, axes: Axes = ()) -> Floats:
    """Return a derivative (..., k) of the polynomials that are 1 at one node and 0 at the rest."""
    return shapes(cardinal(nodes, degree), degree, points, axes)


def cardinal(nodes: Floats, degree: int) -> Floats:
    """Return the Bernstein coefficients (k, k) of the Lagrange polynomials on these nodes."""
    return _cardinal(nodes.tobytes(), nodes.shape, degree)


@cache
def _cardinal(nodes: bytes, shape: tuple[int, int], degree: int) -> Floats:
    return np.linalg.inv(bernstein(np.frombuffer(nodes).reshape(shape), degree))


@cache
def quadrature(d: int, count: int) -> tuple[Floats, Floats]:
    """Return count^d points (q, d) and positive weights that add up to 1: Stroud's product rule.

    It is exact to the degree 2 count - 1.
    """
    points, weights = np.empty((1, 0)), np.ones(1)
    for k in range(d):
        roots, factors = roots_jacobi(count, k, 0)
        heights = np.repeat((roots + 1) / 2, len(points))[:, None]
        points = np.hstack([np.tile(points, (count, 1)) * (1 - heights), heights])
        weights = np.outer(factors, weights).ravel()
    return points, weights / weights.sum()


def highest_terms(nodes: Floats, degree: int) -> Floats:
    """Return the matrix (k, m) from values at the nodes to the part that no lower degree can hold.

    That part's coefficients are orthonormal, so their squares add up to its mean square.
    """
    points, weights = quadrature(nodes.shape[1], degree + 1)
    root = np.sqrt(weights)[:, None]
    lower = np.linalg.qr(root * bernstein(points, degree - 1))[0]
    values = root * lagrange(nodes, degree, points)
    _, singular, vectors = np.linalg.svd(values - lower @ (lower.T @ values), full_matrices=False)
    count = len(nodes) - lower.shape[1]
    return vectors[:count].T * singular[:count]
