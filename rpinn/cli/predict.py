"""`rpinn predict`: a model's answer, or expressions of them, at the points of a table."""

import csv
import logging
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rpinn.evaluate.answer import load_answer
from rpinn.formats.tables import read_table

log = logging.getLogger("rpinn")


def predict(model: Path, points: Path, corrected: bool | None, expression: Sequence[str]) -> None:
    """Print the coordinates, the unknowns, the outputs that are fields, and each expression.

    corrected: None for the model's answer, False for its network, True for its corrected field.
    """
    field = load_answer(model).field(corrected)
    statement, names = field.statement, field.statement.columns
    table = read_table(points, names, units=statement.units)
    places = table.points(names)
    astray = ("outside the domain", ~statement.domain.is_near(places))
    for where, outside in (astray, *statement.strangers(places)):
        if outside.any():
            log.warning(
                "%s: %d of %d points lie %s, the first on line %d. "
                "The solution does not hold there.",
                *(points, outside.sum(), len(places), where, table.lines[outside.argmax()]),
            )
    headings, columns = [*names, *statement.unknowns], [places, field(places)]
    if expression or statement.outputs:
        from rpinn.problem.checks.outputs import asked  # SymPy, which a prediction can do without
        from rpinn.problem.outputs.quantities import values

        outputs = field.problem.outputs.values()
        quantities = [one for one in outputs if one.is_field and one.name not in expression]
        for quantity in quantities + [asked(field.problem, e, "--expression") for e in expression]:
            # A spreadsheet would run `-k*u_x` as a formula, and shows `(-k*u_x)` as it is.
            headings += [f"({label})" if label[0] in "+-" else label for label in quantity.labels]
            columns.append(values(field, quantity, places))
    csv.writer(sys.stdout, lineterminator="\n").writerow(headings)
    rows = np.column_stack(columns)
    sys.stdout.writelines(",".join(map(repr, row.tolist())) + "\n" for row in rows)
