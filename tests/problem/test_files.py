"""Problems as their authors would write them, each with a solution from a textbook."""

from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import sympy as sp

from rpinn.problem.build import build_problem
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.reading.read import read_problem

pytestmark = pytest.mark.usefixtures("ill_posed")

HERE = Path(__file__).parent
EXAMPLES = sorted((HERE.parents[1] / "config" / "problems").glob("*.yaml"))


def assert_exact_solution_fits(file):
    """Each residual vanishes, beside the sum of what its jets contribute."""
    problem, variables = file.problem, file.problem.variables
    unit = np.random.default_rng(0).random((50, problem.domain.dimension))
    for term in (problem.equations, *problem.conditions):
        where = term.region.points(unit) if term.region else (problem.domain.points(unit),)
        known, sizes = problem.known_values(*where), {}
        for symbol, jet in variables.jets(*term.residuals).items():
            solution = file.reference.solution[problem.unknowns[jet.unknown]]
            known[symbol] = evaluate([reduce(variables.derivative, jet.axes, solution)], known)[0]
            inside = evaluate([solution], problem.known_values(problem.domain.points(unit)))[0]
            typical = np.abs(inside).max() / problem.domain.extent[list(jet.axes)].prod()
            sizes[symbol] = typical + np.abs(known[symbol])
        for residual in term.residuals:
            value, *slopes = evaluate([residual, *map(residual.diff, sizes)], known)
            scale = np.sum(np.abs(slopes) * list(sizes.values()), axis=0)
            assert np.all(np.abs(value) <= 1e-9 * scale), (term.place, residual)


@pytest.mark.parametrize("path", sorted((HERE / "files").glob("*.yaml")), ids=lambda p: p.stem)
def test_a_file_means_what_its_author_meant(path):
    file = read_problem(path)
    assert file.problem.free_boundary is None
    assert_exact_solution_fits(file)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_reads_and_its_statement_alone_rebuilds_it(path):
    file = read_problem(path)
    assert file.problem.free_boundary is None
    rebuilt = build_problem(file.problem.statement)
    assert [sp.srepr(t.residuals) for t in rebuilt.terms] == [
        sp.srepr(t.residuals) for t in file.problem.terms
    ]


def test_the_digest_follows_the_problem_and_not_its_layout(read):
    def digest(text):
        return read("domain: {x: [0, 1]}\n" + text).problem.statement.digest

    plain = digest("equations: [u_xx = 1]")
    assert digest("# a note\nequations:\n  - u_xx  = 1\nexact: x^2/2") == plain
    assert digest("equations: [u_xx = 2]") != plain


def test_a_stored_model_whose_constraint_says_exact_still_opens(read):
    text = "domain: {x: [0, 1]}\nequations: u_xx = 1\nconstraints: [mean(u) = 0]"
    statement = read(text).problem.statement
    statement.content["constraints"] = ["mean(u) = exact"]
    assert str(build_problem(statement).constraints[0].components) == "(mean(u),)"
