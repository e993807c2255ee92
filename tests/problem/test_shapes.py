"""A box cut by shapes: measures against closed forms, true points and normals, and refusals."""

from math import gamma, pi

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rpinn.base.errors import InputError
from rpinn.base.files import read_arrays, write_arrays
from rpinn.mesh.curved import gauss_rule
from rpinn.mesh.simplex import barycentric_gradients, signed_volumes
from rpinn.problem.build import build_problem
from rpinn.problem.geometry.domain import domain_mesh
from rpinn.problem.language.variables import real
from rpinn.problem.outputs.quadrature import following
from rpinn.problem.statement import Statement
from rpinn.sample.recad import scatter
from rpinn.sample.sequences import domain_points

pytestmark = pytest.mark.usefixtures("ill_posed")

SQUARE = "x: [-1, 1], y: [-1, 1]"
CUBE = f"{SQUARE}, z: [-1, 1]"
RING = f"{SQUARE}, within: {{rim: x^2 + y^2 < 1}}, without: {{hole: (x - 0.3)^2 + y^2 < 0.04}}"
FILLET = "x > 0.5 and y > 0.5 and (x - 0.5)^2 + (y - 0.5)^2 > 0.25"
TOUCHING = "(x - 0.3)^2 + (y - 0.1)^2 < 0.09 or (x + 0.3)^2 + (y - 0.1)^2 < 0.09"
# The box, what is kept of it or taken away, the volume, and the area of the shape's boundary.
SHAPES = {
    "two intervals": ("x: [0, 1]", "without", "(x - 0.5)^2 < 0.01", 0.8, 2),
    "notch": (SQUARE, "without", "x > 0 and y < 0", 3, 2),
    "tiny hole": (SQUARE, "without", "(x - 0.31)^2 + y^2 < 1e-10", 4 - pi * 1e-10, 2e-5 * pi),
    "bump": (SQUARE, "without", "exp(-1e6*((x-0.3)^2 + y^2)) > exp(-1)", 4 - pi / 1e6, pi / 500),
    "fillet": (SQUARE, "without", FILLET, 3.75 + pi / 16, pi / 4),
    "touching": (SQUARE, "without", TOUCHING, 4 - 0.18 * pi, 1.2 * pi),
    "diamond": (SQUARE, "within", "abs(x) + abs(y - 0.03) < 0.9", 1.62, 3.6 * 2**0.5),
    "sector": (SQUARE, "within", "x^2 + y^2 < 0.64 and -2 < atan2(y, x) < 2.5", 1.44, 5.2),
    "microns": (
        "x: [0, 9e-5], y: [0, 1e-5]",
        "without",
        "x^2 + y^2 < 4e-12",
        9e-10 - pi / 1e12,
        pi / 1e6,
    ),
    "ball": (CUBE, "within", "x^2 + y^2 + z^2 < 1", 4 * pi / 3, 4 * pi),
    "blind hole": (CUBE, "without", "x^2 + y^2 < 0.25 and z > 0", 8 - pi / 4, 1.25 * pi),
}


@pytest.fixture
def shaped(read):
    def shaped(domain, *places, more=""):
        conditions = "".join(f"\n  {place}: u = 0" for place in places or ["boundary"])
        text = f"domain: {{{domain}}}\nequations: laplace(u) = 1\nconditions:{conditions}\n{more}"
        return read(text).problem

    return shaped


def measure(region):
    return region.quadrature()[1].sum()


@pytest.mark.parametrize(("box", "key", "test", "volume", "area"), SHAPES.values(), ids=SHAPES)
def test_measures_and_the_divergence_theorem(shaped, box, key, test, volume, area):
    problem = shaped(f"{box}, {key}: {{cut: '{test}'}}", "cut")
    domain, cut = problem.domain, problem.conditions[0].region
    points, weights, _ = domain.whole.quadrature()
    assert_allclose([weights.sum(), measure(cut)], [volume, area], rtol=1e-8)
    slope, flow = 1 / domain.extent, 0
    for region in filter(None, (cut, problem.free_boundary)):
        on, areas, normals = region.quadrature()
        flow += areas @ (np.exp(on @ slope) * normals[:, 0])
    assert flow == pytest.approx(slope[0] * weights @ np.exp(points @ slope), rel=1e-7)
    assert len(domain.mesh.cells) < 2000 and (signed_volumes(domain.mesh.corners) > 0).all()


@pytest.mark.parametrize(("box", "holes", "most"), [(SQUARE, 4, 300), (CUBE, 2, 1000)])
def test_cells_are_few_and_sound_among_holes_at_random(shaped, box, holes, most):
    d, rng = box.count(":"), np.random.default_rng(0)
    signs = np.array([[1, 1, 1], [-1, -1, -1], [1, -1, 1], [-1, 1, 1]])[:holes, :d]
    centres, radii = rng.uniform(0.45, 0.55, signs.shape) * signs, rng.uniform(0.2, 0.35, holes)
    tests = [
        " + ".join(f"({x} - ({c}))^2" for x, c in zip("xyz", centre, strict=False)) + f" < {r**2}"
        for centre, r in zip(centres, radii, strict=True)
    ]
    domain = shaped(f"{box}, without: {{holes: {' or '.join(tests)}}}").domain
    mesh, rule = domain.mesh, gauss_rule(d, 6, True)
    weights = domain.whole.curved.quadrature(rule)[1]
    volume = 2**d - pi ** (d / 2) / gamma(d / 2 + 1) * (radii**d).sum()
    assert measure(domain.whole) == pytest.approx(volume, rel=1e-8) and len(mesh.cells) < most
    assert (weights / np.outer(mesh.volumes, rule.shares)).min() > 0.1
    inward = barycentric_gradients(mesh.corners)
    inward /= np.linalg.norm(inward, axis=2, keepdims=True)
    assert (-inward @ inward.swapaxes(1, 2)).max() < np.cos(np.radians(10))


def test_points_lie_on_the_true_surface_with_true_normals(shaped):
    problem = shaped(f"{RING}, t: [0, 2]", "hole", "rim and y > 0.5", "t = 0", "boundary")
    hole, cap, start, rest = (term.region for term in problem.conditions)
    unit = np.random.default_rng(0).random((4000, 3))
    points, normals = hole.points(unit[:, :2])
    assert_allclose(points[:, :2], [0.3, 0] - 0.2 * normals, atol=1e-14)
    assert_allclose(hole.project(points * [1.01, 0.99, 1] - [0.003, 0, 0])[0], points, atol=3e-3)
    moved, normals = rest.project(0.97 * rest.points(unit[:, :2])[0])
    assert_allclose(moved[:, :2], normals, atol=1e-14)
    assert_allclose([measure(cap), measure(rest)], [2 * pi / 3, 4 * pi / 3], rtol=1e-9)
    for inside in (problem.domain.points(unit), start.points(unit[:, :2])[0]):
        assert problem.domain.contains(inside, slack=0).all()
        assert np.mean(inside[:, 0] < 0) == pytest.approx(0.5 / 0.96, abs=0.02)
    edge = np.array([[0.5 + 1e-8, 0, 1], [0.5 - 1e-8, 0, 1], [0.6, 0.8, 1], [0.6, 0.8001, 1]])
    assert problem.domain.contains(edge).tolist() == [True, False, True, False]


def test_refinement_converges_on_the_true_shape(shaped):
    problem = shaped(RING, "hole", "rim")
    fitted, errors = problem.domain.fitted, []
    for _ in range(3):
        for _ in range(2):
            fitted = fitted.refined(fitted.sides[:, 0])
        hole = fitted.mesh.vertices[fitted.walls[fitted.on == 1]]
        assert_allclose(np.linalg.norm(hole - [0.3, 0], axis=2), 0.2, rtol=1e-9)
        assert (signed_volumes(fitted.mesh.corners) > 0).all()
        errors.append(abs(fitted.mesh.volumes.sum() - 0.96 * pi))
    assert errors[2] < errors[0] / 8


@pytest.mark.parametrize("sequence", ["sobol", "grid", "random"])
def test_no_point_is_placed_in_a_hole(shaped, sequence):
    domain, rng = shaped(RING).domain, np.random.default_rng(0)
    mesh = domain_mesh(domain, 2)
    adaptive = scatter(mesh, np.full(len(mesh.cells), 20), rng, domain)
    points = np.concatenate([domain_points(domain, sequence, 999, rng), adaptive])
    assert len(points) == 999 + 20 * len(mesh.cells)
    assert np.hypot(points[:, 0] - 0.3, points[:, 1]).min() > 0.2


def test_a_stored_statement_needs_no_meshing(shaped, tmp_path, monkeypatch):
    problem = shaped(RING, "hole", "rim")
    write_arrays(tmp_path / "s", "problem", problem.statement.arrays, problem.statement.content)
    monkeypatch.delattr("rpinn.problem.geometry.fitting.fit")
    again = build_problem(Statement(*read_arrays(tmp_path / "s", "problem")[::-1]))
    assert again.statement.digest == problem.statement.digest
    assert measure(again.conditions[0].region) == measure(problem.conditions[0].region)


def test_an_integral_follows_a_test_of_its_own(shaped):
    points, weights, _ = following(shaped(RING).domain, [real("y") - 0.5]).whole.quadrature()
    assert weights[points[:, 1] > 0.5].sum() == pytest.approx(pi / 3 - 3**0.5 / 4, rel=1e-9)


def test_a_periodic_box_with_a_hole_across_its_faces(shaped):
    holes = f"{SQUARE}, without: {{holes: (abs(x) - 1)^2 + y^2 < 0.25}}"
    problem = shaped(holes, "holes", "boundary", more="periodic: [x]")
    assert_allclose([measure(term.region) for term in problem.conditions], [pi, 4], rtol=1e-9)


def test_a_ball_of_ten_dimensions(shaped):
    box = ", ".join(f"x{i}: [-1, 1]" for i in range(10))
    r2 = " + ".join(f"x{i}^2" for i in range(10))
    problem = shaped(f"{box}, within: {{sphere: {r2} < 1}}", "sphere")
    domain, sphere, rng = problem.domain, problem.conditions[0].region, np.random.default_rng(0)
    points, weights, _ = domain.whole.quadrature()
    volume = pi**5 / gamma(6)
    assert problem.free_boundary is None and domain.fill == pytest.approx(volume / 2**10)
    assert weights @ points[:, 0] ** 2 == pytest.approx(volume / 12, rel=2e-3)
    assert measure(sphere) == pytest.approx(10 * volume)
    assert_allclose(*sphere.points(rng.random((100, 9))), atol=1e-7)
    radii = np.linalg.norm(domain_points(domain, "sobol", 2000, rng), axis=1)
    assert radii.max() < 1 and np.mean(radii**10) == pytest.approx(0.5, abs=0.02)


def test_faces_of_five_dimensions(shaped):
    box = ", ".join(f"x{i}: [0, {i + 1}]" for i in range(5))
    problem = shaped(box, "x1 = 2 and x0 < 0.25", "boundary")
    part, rest = (term.region for term in problem.conditions)
    assert_allclose([measure(part), measure(rest)], [15, 548 - 15], rtol=1e-3)
    points, normals = part.points(np.random.default_rng(0).random((50, 4)))
    assert (points[:, 1] == 2).all() and (points[:, 0] < 0.25).all() and (normals[:, 1] == 1).all()
    assert not len(domain_mesh(problem.domain).cells)


SPECKS = " or ".join(f"(x - {n}e-3)^2 + y^2 < 1e-8" for n in range(401))
REFUSALS = {
    "leave nothing": "within: {a: x > 0.5, b: x < 0.2}",
    "far cuts nothing": "without: {far: (x - 5)^2 + y^2 < 1}",
    "inner cuts nothing": "without: {outer: x^2 + y^2 < 0.5, inner: x^2 + y^2 < 0.1}",
    "near x = 0.3, y = .* too small": "without: {speck: (x - 0.3)^2 + y^2 < 1e-18}",
    "thinner than 1e-07": "without: {crack: abs(x - 0.3) < 1e-8}",
    "must stay fixed": "t: [0, 1], without: {a: x < t}",
    "must be a test": "without: {a: x + y}",
    "tests with names": "within: x^2 + y^2 < 1",
    "cannot be a shape's name": "within: {boundary: x < 0}",
    "taken by another": "within: {a: x < 0}, without: {a: y < 0}",
    "over 400 surfaces": "without: {a: sin(1000*x) > 0}",
    "400 surfaces. Use": f"without: {{a: {SPECKS}}}",
}


@pytest.mark.parametrize(("cause", "shapes"), REFUSALS.items(), ids=REFUSALS)
def test_refusals(shaped, cause, shapes):
    with pytest.raises(InputError, match=rf"problem.yaml, line 1: .*{cause}"):
        shaped(f"{SQUARE}, {shapes}")


def test_a_hole_across_one_periodic_face_is_refused(shaped):
    with pytest.raises(InputError, match="x is periodic, but the shapes leave its two faces"):
        shaped(f"{SQUARE}, without: {{a: (x - 1)^2 + y^2 < 0.1}}", more="periodic: [x]")
