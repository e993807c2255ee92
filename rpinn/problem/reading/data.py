"""Tables of the unknowns' values at points: measurements with their noise, and references."""

from typing import Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.problem.language.scope import Scope
from rpinn.problem.language.syntax import normalise
from rpinn.problem.reading.rows import read_rows
from rpinn.problem.reading.schema import Schema
from rpinn.problem.statement import Statement


def read_values(schema: Schema, key: str, scope: Scope, statement: Statement) -> dict[str, Floats]:
    """Return the columns of the table of `data` or `reference`. Its noise joins the content."""
    options, keys = schema.get(key), [key, "file"]
    content, unknowns, domain = statement.content, statement.unknowns, statement.domain
    if key == "data" and (family := list(statement.ranges)):
        fault = "measurements belong to one member of a family."
        raise schema.error([key], f"{fault} Give {family[0]} a value or a `guess`.")
    # The entry may be the file's name alone, or map the names of columns to arrays.
    has_columns = isinstance(options, dict) and options.keys() & set(domain.coordinates)
    if not isinstance(options, dict) or (has_columns and "file" not in options):
        options, keys = {"file": options}, [key]
    schema.only(options, ("file", "sheet", "noise" if key == "data" else "cole_hopf"), key)
    rows = read_rows(schema, keys, options, statement.columns, unknowns, statement.units)
    measured = [name for name in unknowns if name in rows.columns]
    if all(np.isnan(rows.columns[name]).all() for name in measured):
        message = f"{rows.source} has no values of {', '.join(unknowns)}. Name a column so."
        raise schema.error(keys, message)
    rows.check_reach(content["domain"])
    points = rows.points(domain.coordinates)
    if len(outside := np.flatnonzero(~domain.is_near(points))):
        raise rows.error(
            outside[0],
            f"the point {scope.variables.describe(points[outside[0]])} is outside the domain "
            f"({len(outside)} of {len(points)} rows are). Check the units, or remove these rows.",
        )
    for name, span in statement.ranges.items():
        for row in np.flatnonzero(~span.holds(rows.columns[name])).tolist():
            fault = f"{name} = {rows.columns[name][row]:g} is outside its range, {list(span)}."
            raise rows.error(row, f"{fault} Widen the range, or remove such rows.")
    if options.get("noise") is not None:
        content["noise"] = _noise(schema, scope, options["noise"], measured)
    return rows.columns


def _noise(schema: Schema, scope: Scope, entry: Any, measured: list[str]) -> dict[str, float]:
    keys, unknowns = ("data", "noise"), scope.variables.unknowns
    if not isinstance(entry, dict):
        entry = dict.fromkeys(measured, entry)
    entry = {normalise(name): value for name, value in entry.items()}
    schema.only(entry, unknowns, *keys)
    noise = {u: scope.number(schema.text(entry[u], *keys), *keys) for u in measured if u in entry}
    if not all(deviation > 0 for deviation in noise.values()):
        message = "`noise` is a standard deviation, above 0. Leave it out to have it estimated."
        raise schema.error(keys, message)
    return noise
