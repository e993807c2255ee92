"""outputs.csv: the outputs that vary with time or over a family."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from rpinn.base.arrays import Floats, spaced
from rpinn.evaluate.answer import Answer
from rpinn.problem.definition import Problem
from rpinn.problem.field import Field
from rpinn.problem.geometry.domain import TIME
from rpinn.problem.outputs.quadrature import rule
from rpinn.problem.outputs.quantities import tabulate
from rpinn.problem.outputs.reductions import EXTREMES, Quantity, reductions_in
from rpinn.view.names import OUTPUTS
from rpinn.view.tables.sheets import read_csv, write_csv
from rpinn.view.vtk.lattice import instants

_ERROR = "_estimated_error"
_STEPS, _STEPS_A_SWING = (10, 40, 200), 20  # of time: the least counts to choose from
_SIDES = {0: 1, 1: 21, 2: 9}  # designs along each range, by the number of ranges
_SCATTERED = 48  # designs for each range, where there are more
_ROWS = 150, 20_000  # that a table may always have, and at most
_POINTS, _ERROR_POINTS = 500_000, 75_000  # to spend on an output, and on its error
_MOST_POINTS, _ROUNDING = 5_000_000, 1e-7  # if a coarse rule loses more than this share
_SEARCH_POINTS = 2000  # as which the search for an extreme counts
_LEAST_ERROR_ROWS = 5


@dataclass(frozen=True, eq=False)
class Curve:
    """rows (n, len(over)): all designs at each instant. errors are NaN where not known."""

    name: str
    over: tuple[str, ...]
    rows: Floats
    values: Floats
    errors: Floats


def write_outputs(folder: Path, answer: Answer) -> None:
    """Outputs that vary with the same things share their rows. With none, there is no file."""
    field, groups = answer.field(), dict[tuple[str, ...], list[Quantity]]()
    for quantity in (varying := _varying(field.problem)):
        groups.setdefault(quantity.over, []).append(quantity)
    if not groups:
        return
    table, pairs = [], answer.rivals()
    allowed = max(answer.estimate.relative_l2 or 0, _ROUNDING)
    for over, group in groups.items():
        costs = [_cost(field.problem, quantity) for quantity in group]
        rows = _rows(field, over, int(np.clip(_POINTS // max(costs), *_ROWS)))
        named = dict(zip(over, rows.T, strict=True))
        for quantity, cost in zip(group, costs, strict=True):
            values, lost = _values(field, quantity, rows, cost, allowed)
            errors = lost + _errors(pairs, quantity, rows, _ERROR_POINTS // cost)
            for label, value, error in zip(quantity.labels, values.T, errors.T, strict=True):
                named |= {label: value, label + _ERROR: error}
        for cells in np.column_stack(list(named.values())).tolist():
            table.append({name: x for name, x in zip(named, cells, strict=True) if x == x})
    axes = [name for name in field.statement.columns if any(name in over for over in groups)]
    labels = [label for quantity in varying for label in quantity.labels]
    suffixes = ("", _ERROR) if pairs else ("",)
    write_csv(folder / OUTPUTS, [*axes, *(label + s for label in labels for s in suffixes)], table)


def read_outputs(folder: Path, problem: Problem) -> list[Curve]:
    if not _varying(problem) or not (folder / OUTPUTS).is_file():
        return []
    table, curves = read_csv(folder / OUTPUTS), []
    axes = [name for name in problem.statement.columns if name in table[0]]
    for quantity in _varying(problem):
        rows = [row for row in table if tuple(name for name in axes if row[name]) == quantity.over]
        for label in quantity.labels:
            names = [*quantity.over, label, label + _ERROR]
            cells = np.array([[row.get(name) or "nan" for name in names] for row in rows], float)
            curves.append(Curve(label, quantity.over, cells[:, :-2], cells[:, -2], cells[:, -1]))
    return curves


def _varying(problem: Problem) -> list[Quantity]:
    return [output for output in problem.outputs.values() if output.over and not output.is_field]


def _cost(problem: Problem, quantity: Quantity) -> int:
    """Count the points at which the field is evaluated for one row."""
    symbols = reductions_in(*quantity.components)
    for symbol in symbols:
        symbols += reductions_in(symbol.reduction.body)
    spread = [symbol.reduction for symbol in symbols if symbol.reduction.kind != "value"]
    searches = sum(reduction.kind in EXTREMES for reduction in spread)
    return 1 + searches * _SEARCH_POINTS + sum(len(rule(problem, r).points) for r in spread)


def _rows(field: Field, over: Sequence[str], most: int) -> Floats:
    """Choose a grid of designs, or scattered ones in over two ranges; each at even instants."""
    spans = [span for name, span in field.statement.ranges.items() if name in over]
    if len(spans) in _SIDES:
        side = np.linspace(0, 1, _SIDES[len(spans)])
        unit = np.array(list(product(side, repeat=len(spans))))
    else:
        from scipy.stats import qmc

        # Closer together near the ends, where a polynomial would otherwise swing.
        unit = qmc.Halton(len(spans), rng=0).random(_SCATTERED * len(spans))
        unit = np.sin(np.pi / 2 * unit) ** 2
    rows = designs = np.array([[s.at(x) for s, x in zip(spans, row, strict=True)] for row in unit])
    if TIME in over:
        steps = max(_STEPS[0], most // len(unit))
        least = max(count for count in _STEPS if count <= steps)
        times = instants(field, least, _STEPS_A_SWING, steps - steps % least)
        rows = np.column_stack([times.repeat(len(unit)), np.tile(designs, (len(times), 1))])
    return np.char.mod("%.14g", rows).astype(float)  # 0.3, and not 0.30000000000000004


def _values(
    field: Field, quantity: Quantity, rows: Floats, cost: int, allowed: float
) -> tuple[Floats, Floats | float]:
    """Give the values (rows, components), and what their quadrature loses.

    A coarse rule serves for many rows if, at a few, it loses less than the `allowed` share; or if
    the full rule would take too long.
    """
    if cost * len(rows) > _POINTS:
        some = spaced(range(len(rows)), _LEAST_ERROR_ROWS)
        coarse = tabulate(field, quantity, rows, rough=True)
        lost = np.abs(coarse[some] - tabulate(field, quantity, rows[some])).max(axis=0)
        if lost.max() <= allowed * np.abs(coarse).max() or cost * len(rows) > _MOST_POINTS:
            return coarse, lost
    return tabulate(field, quantity, rows), 0.0


def _errors(
    pairs: Sequence[tuple[Field, Field]], quantity: Quantity, rows: Floats, count: int
) -> Floats:
    """Give the output's change from a field to its rival, at about `count` places; else NaN.

    In a family it is the largest among the designs that were assessed.
    """
    has_time = TIME in quantity.over
    times, instant = np.unique(rows[:, 0] * has_time, return_inverse=True)
    some = spaced(range(len(times)), max(count // max(len(pairs), 1), _LEAST_ERROR_ROWS))
    at = times[some, None][:, : int(has_time)]
    errors = np.full((len(times), len(quantity.labels)), np.nan)
    for field, rival in pairs:
        output = field.problem.outputs[quantity.name]
        change = tabulate(field, output, at) - tabulate(rival, output, at)
        errors[some] = np.fmax(errors[some], np.abs(change))
    return errors[instant]
