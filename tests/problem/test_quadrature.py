"""The rules of outputs and the search for extremes find what a random point would pass over."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.outputs.extremes import largest
from rpinn.problem.outputs.quadrature import rule
from rpinn.problem.outputs.reductions import reductions_in

SQUARE = "x: [0, 1], y: [0, 1]"
DISC = "x: [-1, 1], y: [-1, 1], within: {rim: x^2 + y^2 < 1}"
SPOT = "exp(-((x - 0.3)^2 + (y - 0.6)^2)/1e-8)"


@pytest.fixture
def posed(read):
    def posed(domain, output, source="1", more=""):
        """The problem, the output's reduction, and its source as a function of points."""
        problem = read(
            f"domain: {{{domain}}}\nequations: ['laplace(u) = {source}']\n{more}\n"
            f"conditions: {{boundary: u = 0}}\noutputs: {{a: '{output}', source: '{source}'}}"
        ).problem
        (symbol,) = reductions_in(*problem.outputs["a"].components)

        def height(points, *_):
            return evaluate(problem.outputs["source"].components, problem.known_values(points))[0]

        return problem, symbol.reduction, height

    return posed


@pytest.mark.parametrize(
    ("domain", "place", "size"),
    [
        (SQUARE, "", np.pi * 1e-8),
        (DISC, "", np.pi * 1e-8),
        ("x: [0, 1], y: [0, 0.6]", ", y = 0.6", np.pi**0.5 * 1e-4),
    ],
)
def test_a_narrow_source_is_integrated_and_its_top_is_found(posed, domain, place, size):
    problem, reduction, height = posed(domain, f"integral(u{place})", SPOT)
    points, weights, _ = rule(problem, reduction)
    assert weights @ height(points) == pytest.approx(size, rel=1e-5)
    assert_allclose(largest(problem, reduction, height, np.empty((1, 0)), 1), 1, rtol=1e-6)


def test_a_search_passes_from_one_facet_of_a_sphere_to_the_next(posed):
    ball = "x: [-1, 1], y: [-1, 1], z: [-1, 1], within: {rim: x^2 + y^2 + z^2 < 1}"
    problem, reduction, height = posed(ball, "maximum(u, rim)", "2*x + 3*y - 6*z")
    for share in (1, 2):
        assert_allclose(largest(problem, reduction, height, np.empty((1, 0)), share), 7, rtol=1e-10)


def test_a_line_follows_every_row_of_a_long_table(posed, tmp_path):
    x, q = np.linspace(0, 1, 3001), np.random.default_rng(0).random(3001)
    np.savetxt(tmp_path / "q.csv", np.column_stack([x, q]), header="x q")
    problem, reduction, height = posed(
        "x: [0, 1]",
        "integral(q)",
        "q",
        "tables: {q: {file: q.csv, of: [x], interpolation: linear}}",
    )
    points, weights, _ = rule(problem, reduction)
    assert weights @ height(points) == pytest.approx(np.trapezoid(q, x), rel=1e-12)


@pytest.mark.parametrize(
    ("output", "size"),
    [("integral(u)", 12 * np.pi), ("integral(u, boundary)", 20 * np.pi), ("mean(u)", 1)],
)
def test_the_weights_are_those_of_the_body_of_revolution(posed, output, size):
    problem, reduction, _ = posed("r: [0, 2], z: [0, 3]", output, more="coordinates: cylindrical")
    assert rule(problem, reduction).weights.sum() == pytest.approx(size)
