"""Solutions that fit their equations and still get a warning."""

from dataclasses import dataclass

import numpy as np
import pytest

from rpinn.problem.build import build_problem
from rpinn.problem.checks.audit import doubts, faults
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.statement import Statement


@dataclass
class Uniform:
    """T has one value everywhere."""

    problem: object
    temperature: float

    def evaluate(self, expressions, points, normals=None):
        jets = self.problem.variables.jets(*expressions)
        values = {symbol: 0.0 if jet.axes else self.temperature for symbol, jet in jets.items()}
        return np.column_stack(evaluate(expressions, values | self.problem.known_values(points)))


@pytest.mark.parametrize(
    ("temperature", "warnings"),
    [
        (350, []),
        (450, ["beyond the range of the table k (T from 300 to 400)"]),
        (-350, ["beyond the range", "fourth power of T in `boundary` is negative"]),
    ],
)
def test_a_table_that_is_left_and_a_negative_temperature(temperature, warnings):
    content = {
        "domain": {"x": [0, 1]},
        "unknowns": ["T"],
        "parameters": {},
        "define": {},
        "tables": {"k": {"of": ["T"], "interpolation": "linear"}},
        "equations": ["div(k*grad(T)) = 0"],
        "conditions": {"boundary": ["-k*dn(T) = 5e-8*(T^4 - 350^4)"]},
        "periodic": [],
    }
    arrays = {"table.k.axis0": np.array([300.0, 400]), "table.k.values": np.array([1.0, 2])}
    problem = build_problem(Statement(content, arrays))
    found = doubts(field := Uniform(problem, temperature)) + faults(field, 1, 1e-3)
    assert all(part in text for part, text in zip(warnings, found, strict=True))
    held = Uniform(problem, temperature).evaluate([problem.scope.named("k")], np.zeros((1, 1)))
    assert held[0, 0] == pytest.approx(np.interp(temperature, [300, 400], [1, 2]))
