import numpy as np
import pytest
from scipy.special import ive

from rpinn.problem.reference import cole_hopf

SQUARE = "domain: {x: [0, 1], y: [0, 1]}\nequations: u_x = 1\n"

pytestmark = pytest.mark.usefixtures("ill_posed")


def test_cole_hopf_against_a_published_solution(shared_data):
    data = np.load(shared_data / "solutions" / "Burgers.npz")
    x, t = np.meshgrid(data["x"], data["t"], indexing="ij")
    found = cole_hopf(x.ravel(), t.ravel(), 0.01 / np.pi)
    np.testing.assert_allclose(found, data["usol"].ravel(), rtol=0, atol=1e-10)


@pytest.mark.parametrize("nu", [0.05, 1])
def test_cole_hopf_against_its_bessel_series(nu):
    x, t = np.random.default_rng(0).uniform([-1, 0], [1, 2], (200, 2)).T
    n = np.arange(1, 60)[:, None]
    terms = (-1) ** n * ive(n, 0.5 / (np.pi * nu)) * np.exp(-nu * (n * np.pi) ** 2 * t)
    phi = ive(0, 0.5 / (np.pi * nu)) + 2 * np.sum(terms * np.cos(n * np.pi * x), axis=0)
    expected = 4 * np.pi * nu * np.sum(n * terms * np.sin(n * np.pi * x), axis=0) / phi
    np.testing.assert_allclose(cole_hopf(x, t, nu), expected, rtol=0, atol=1e-11)


def test_cole_hopf_solves_the_equation_in_a_thin_shock():
    nu, h = 0.001 / np.pi, 1e-6
    x, t = (a.ravel() for a in np.meshgrid([-0.7, -1e-3, 2e-4, 5e-4, 0.01, 1], [0.01, 0.35, 1]))
    steps = [(0, 0), (h, 0), (-h, 0), (0, h), (0, -h)]
    u, right, left, later, earlier = (cole_hopf(x + dx, t + dt, nu) for dx, dt in steps)
    change, carried = (later - earlier) / (2 * h), u * (right - left) / (2 * h)
    diffused = nu * (right - 2 * u + left) / h**2
    assert np.abs(carried).max() > 100
    np.testing.assert_allclose(change + carried, diffused, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(cole_hopf(x, 0 * t + 1e-12, nu), -np.sin(np.pi * x), atol=1e-10)


def test_the_scoring_rule_for_burgers_resolves_the_shock_and_integrates(read):
    file = read("""
        domain: {x: [-1, 1], t: [0, 1]}
        parameters: {nu: {value: 0.001/pi, continue_from: 0.03}}
        equations: u_t + u*u_x = nu*u_xx
        reference: {cole_hopf: nu}
    """)
    points, weights, _ = file.reference.truth({})
    assert file.reference.viscosity == pytest.approx(0.001 / np.pi)
    assert np.sum(np.abs(points[:, 0]) < 1e-3) > 2000
    assert weights @ points**2 == pytest.approx([1 / 3, 1 / 3], rel=1e-2)


def test_the_scoring_rule_for_a_formula_integrates(read):
    truth = read(SQUARE + "conditions: {x = 1: u = 0}\nexact: x*y^2").reference.truth({})
    assert truth.weights @ truth.values[:, 0] == pytest.approx(1 / 6, rel=1e-3)
    assert truth.points[:, 0].max() == 1


def test_a_table_is_interpolated_on_an_interval(read):
    text = "domain: {x: [0, 1]}\nequations: u_x = 1\nreference: u.csv"
    reference = read(text, u_csv="x,u\n1,5\n0,1\n0.5,2").reference
    assert reference.values(np.array([[0.25], [0.75]]), {}).tolist() == [[1.5], [3.5]]


def test_a_table_is_interpolated_in_a_plane_unless_it_is_one_line(read):
    text, point = SQUARE + "reference: u.csv", np.array([[0.25, 0.5]])
    plane = read(text, u_csv="x,y,u\n0,0,0\n1,0,4\n0,1,2").reference
    assert plane.values(point, {}).item() == pytest.approx(2)
    line = read(text, u_csv="x,y,u\n0,0,0\n0.5,0.5,4\n1,1,2").reference
    assert np.isnan(line.values(point, {})).all()
