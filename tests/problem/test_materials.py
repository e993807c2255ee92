"""Regions, and what is continuous between them, against solutions in closed form."""

from functools import reduce
from math import pi

import meshio
import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose

from rpinn.base.errors import InputError
from rpinn.base.settings import Points
from rpinn.mesh.build import box_mesh
from rpinn.problem.build import build_problem
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.variables import real
from rpinn.problem.statement import Statement
from rpinn.sample.conditions import condition_points

pytestmark = pytest.mark.usefixtures("ill_posed")

SQUARE = "{x: [-1, 1], y: [-1, 1]}"
x, y = real("x"), real("y")


@pytest.fixture
def conduction(read):
    def conduction(k, domain=SQUARE, more="conditions: {boundary: u = 0}"):
        text = f"domain: {domain}\ndefine:\n  k: {k}\nequations: div(k*grad(u)) = 0\n{more}"
        return read(text).problem

    return conduction


@pytest.fixture
def blocks(tmp_path):
    """A mesh file of the box [0, 2] x [0, 1]^(d - 1), with the groups steel (x < 1) and glass."""

    def blocks(d):
        mesh = box_mesh([np.linspace(0, 2, 7), *[np.linspace(0, 1, 4)] * (d - 1)])
        facets = mesh.boundary[0][mesh.boundary[1][:, 1] < -0.5]
        tags = [np.full(len(facets), 3), 1 + (mesh.corners.mean(axis=1)[:, 0] > 1)]
        kinds = ["line", "triangle", "tetra"][d - 2 : d]
        meshio.Mesh(
            np.pad(mesh.vertices, [(0, 0), (0, 3 - d)]),
            list(zip(kinds, (facets, mesh.cells), strict=True)),
            cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
            field_data={"steel": [1, d], "glass": [2, d], "hot floor": [3, d - 1]},
        ).write(tmp_path / "blocks.msh", "gmsh22", binary=False)
        return "{mesh: blocks.msh}"

    return blocks


def interfaces(problem):
    return [term for term in problem.terms if term.kind == "interfaces"]


def volumes(problem):
    return [piece.quadrature()[1].sum() for piece in problem.domain.pieces]


def jumps(problem, solution):
    """The largest jump of each residual of the interfaces. solution(material): its unknowns."""
    variables, found = problem.variables, []
    for term in interfaces(problem):
        points, normals = term.region.points(np.random.default_rng(0).random((20, 3)))
        sides = []
        for side in term.sides:
            jets = {
                symbol: reduce(sp.diff, map(variables.coordinate, axes), solution(side)[unknown])
                for symbol, (unknown, axes) in variables.jets(*term.residuals).items()
            }
            known = problem.known_values(points, normals, material=np.full(20, side))
            sides.append(np.array(evaluate([r.xreplace(jets) for r in term.residuals], known)))
        found.append(np.abs(sides[0] - sides[1]).max(axis=1))
    return np.array(found)


def test_a_fibre_in_a_uniform_gradient(conduction):
    problem = conduction("where(x^2 + y^2 < 0.25, 9, 1)")
    fibre = problem.domain.material_of(np.zeros((1, 2)))[0]
    outside = x * (1 - 0.2 / (x**2 + y**2))
    assert jumps(problem, lambda m: [0.2 * x if m == fibre else outside]).max() < 1e-13
    assert_allclose(jumps(problem, lambda m: [x]), [[0, 8]], rtol=0.05)
    (term,) = interfaces(problem)
    points, normals = term.region.points(np.random.default_rng(0).random((50, 1)))
    for side, step in zip(term.sides, (-1e-7, 1e-7), strict=True):
        assert (problem.domain.material_of(points + step * normals) == side).all()
    assert volumes(problem)[fibre] == pytest.approx(pi / 4, rel=1e-10)
    sets = condition_points(problem, Points(), np.random.default_rng(0))
    assert_allclose(np.hypot(*sets[-1].points.T), 0.5)
    assert set(sets[-1].term) == {problem.terms.index(term)} and len(sets[-1].points) > 100


REGIONS = {
    "where(abs(x) < 0.5 and abs(y) < 0.25, 2, 1)": [0.5, 3.5],
    "where(x < 0, where(y < 0, 1, 2), 3)": [1, 1, 2],
    "where(0.3 < x < 0.300001, 2, 1)": [2e-6, 1.4 - 2e-6, 2.6],
    "where(0 < x + y/2 < 1e-5, 2, 1)": [2e-5, 2 - 2e-5, 2],
    "2 + sign(x*y)": [1, 1, 1, 1],
    "where((abs(x) - 0.5)^2 + y^2 < 0.04, 2, 1)": [0.04 * pi, 0.04 * pi, 4 - 0.08 * pi],
    "where(x^2 + y^2 < 0.25, 1, where(x^2 + y^2 < 0.255, 5, 2))": [
        pi / 200,
        pi / 4,
        4 - 0.255 * pi,
    ],
    "where(x^2 + y^2 < 1, 2, 1)": [1 - pi / 4] * 4 + [pi],
}


@pytest.mark.parametrize(("k", "expected"), REGIONS.items(), ids=REGIONS)
def test_a_material_is_a_connected_piece_of_like_equations(conduction, k, expected):
    problem = conduction(k)
    assert_allclose(sorted(volumes(problem)), expected, rtol=1e-8)
    unit = np.random.default_rng(0).random((300, 2))
    for material in range(problem.materials.count):
        assert (
            problem.domain.material_of(problem.materials.points(material, unit)) == material
        ).all()


def test_a_condition_sees_its_own_side(conduction):
    """y = 0 is an interface on the left, and on the right the lower edge of the upper material."""
    domain = "{x: [-1, 1], y: [-1, 1], without: {notch: x > 0 and y < 0}}"
    problem = conduction("where(y > 0, 7, 1)", domain, "conditions: {notch and y = 0: k*u = 0}")
    (term,) = problem.conditions
    known = problem.known_values(*term.region.points(np.linspace(0.01, 0.99, 9)[:, None]))
    assert (evaluate(term.residuals, known | {real("u"): 1.0})[0] == 7).all()


def test_a_test_that_a_material_ignores_still_holds_in_its_conditions(conduction):
    conditions = "conditions:\n  x = 1: u = where(y < 0, 4, 5)"
    problem = conduction("where(x < 0, where(y < 0, 1, 2), 3)", more=conditions)
    known = problem.known_values(np.array([[1, -0.5], [1, 0.5]])) | {real("u"): 0.0}
    assert evaluate(problem.conditions[0].residuals, known)[0].tolist() == [-4, -5]


one = sp.S.One
# Unknowns, equations, and a solution's branches below and above x = 0.5 or y = 0.5.
JOINED = {
    "source": ("u", ["u_xx = where(x < 0.5, 2, 0)"], [x**2], [x - 0.25], 2),
    "pulse": ("u", ["u_t = u_xx + where(x < 0.5 and t < 1, 2, 0)"], [x**2], [x - 0.25], 2),
    "no flux form": ("u", ["where(x < 0.5, 3, 1)*u_xx = 0"], [x], [x], 2),
    "thermal strain": ("u", ["diff(u_x - where(x < 0.5, 1, 0), x) = 0"], [x], [one / 2], 2),
    "carried": ("u", ["u_t + diff(where(x < 0.5, 2, 1)*u, x) = 0"], [one], [2 * one], 1),
    "mixed": (
        "u, q",
        ["q = where(x < 0.5, 2, 1)*u_x", "q_x = 0"],
        [x, 2 * one],
        [2 * x - 0.5, 2 * one],
        2,
    ),
    "beam": (
        "u",
        ["diff(where(x < 0.5, 2, 1)*u_xx, x, 2) = 0"],
        [(x - 0.5) ** 2 + (x - 0.5) ** 3],
        [2 * (x - 0.5) ** 2 + 2 * (x - 0.5) ** 3],
        4,
    ),
    "two fluids": (
        "u, v, p",
        [
            "div(where(y < 0.5, 2, 1)*grad(u)) = p_x",
            "div(where(y < 0.5, 2, 1)*grad(v)) = p_y",
            "u_x + v_y = 0",
        ],
        [-x + y, y, 2 * one],
        [-x + 2 * y - 0.5, y, one],
        5,
    ),
}


@pytest.mark.parametrize(
    ("unknowns", "equations", "below", "above", "count"), JOINED.values(), ids=JOINED
)
def test_what_is_continuous(read, unknowns, equations, below, above, count):
    text = str(equations)
    domain = "x: [0, 1]" + ", y: [0, 1]" * ("y <" in text) + ", t: [0, 2]" * ("u_t" in text)
    problem = read(f"domain: {{{domain}}}\nunknowns: {unknowns}\nequations: {text}").problem
    assert_allclose(jumps(problem, [below, above].__getitem__), np.zeros((1, count)), atol=1e-13)


def test_nothing_joins_layers_that_no_derivative_crosses(read):
    problem = read(f"domain: {SQUARE}\nequations: where(y < 0, 1, 2)*u_xx = 1").problem
    assert problem.materials.count == 2 and not interfaces(problem)


def test_periodic_layers_meet_across_the_faces(conduction):
    more = "periodic: [x]\nconditions: {boundary: u = 0}"
    (term,) = interfaces(conduction("where(x < 0, 1, 2)", more=more))
    points, weights, normals = term.region.quadrature()
    assert weights.sum() == pytest.approx(4)
    assert_allclose(normals[:, 0], np.where(points[:, 0] == -1, -1, 1))
    assert_allclose(sorted(volumes(conduction("where(abs(x) < 0.2, 1, 2)", more=more))), [0.8, 3.2])


@pytest.mark.parametrize("d", [2, 3])
def test_a_mesh_file_with_groups_and_a_round_inclusion(conduction, blocks, d):
    ball = "(x - 1.5)^2 + y^2" + " + (z - 0.5)^2" * (d == 3)
    more = "conditions: {hot_floor and steel: u = 1, hot floor: dn(u) = 0}"
    problem = conduction(f"where(steel, 45, where({ball} < 0.09, 3, 1))", blocks(d), more)
    half = 0.045 * pi if d == 2 else 0.018 * pi
    assert_allclose(sorted(volumes(problem)), [half, 1 - half, 1], rtol=1e-8)
    assert_allclose([term.region.quadrature()[1].sum() for term in problem.conditions], [1, 2])
    points = np.array([[0.99, 0, 0.5], [1.01, 0, 0.5], [1.5, 0.2999, 0.5], [1.5, 0.3001, 0.5]])
    k = problem.equations.residuals[0].diff(real("u_xx"))
    assert evaluate([k], problem.known_values(points[:, :d]))[0].tolist() == [45, 1, 3, 1]
    assert list(problem.domain.mesh.groups) == ["steel"]


def test_what_makes_no_region_leaves_the_statement_as_it_was(conduction, blocks):
    assert not any(name.startswith("group") for name in conduction("2", blocks(2)).statement.arrays)
    for guard in ("x^2 + y^2 > 0", "x <= 1", "not x = 0.3"):
        problem = conduction(f"where({guard}, 2, 1)")
        assert problem.materials is None and "geometry" not in problem.statement.content


def test_an_older_statement_stays_one_region(conduction):
    content = dict(conduction("where(x < 0, 1, 2)").statement.content)
    del content["geometry"]
    problem = build_problem(Statement(content, {}))
    assert problem.materials is None


def test_an_inclusion_in_five_dimensions(conduction):
    box = ", ".join(f"{name}: [-1, 1]" for name in "vwxyz")
    problem = conduction("where(v^2 + w^2 + x^2 + y^2 + z^2 < 0.01, 2, 1)", f"{{{box}}}")
    assert min(volumes(problem)) == pytest.approx(8 * pi**2 / 15 * 1e-5, rel=1e-4)
    assert interfaces(problem)[0].region.quadrature()[1].sum() == pytest.approx(8e-4 * pi**2 / 3)


REFUSALS = {
    "where(x > 5, 1, 2)": r"line 3: the test `x > 5` .* no point falls in: it holds nowhere",
    "where(x + y < 5, 1, 2)": r"line 3: the test `x \+ y < 5` .* fails nowhere",
    "where(x > 0.6 and x < 0.4, 1, 2)": r"line 3: .* holds nowhere",
    "where(x < 0.5, 1, where(x < 0.2, 2, 3))": r"line 3: the test `x < 0.2` .* Put it first",
    "where(sin(30*x)*sin(30*y) > 0, 1, 2)": "400 regions, and the limit is 200",
}


@pytest.mark.parametrize(("k", "cause"), REFUSALS.items(), ids=REFUSALS)
def test_refusals(conduction, k, cause):
    with pytest.raises(InputError, match=cause):
        conduction(k)


def test_a_plate_whose_stiffness_jumps_is_refused(read):
    with pytest.raises(InputError, match=r"line 2: .* system of the second order"):
        read(f"domain: {SQUARE}\nequations: laplace(where(x < 0, 1, 2)*laplace(u)) = 1")
