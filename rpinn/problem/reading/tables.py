"""From rows to a statement's arrays: a problem file's `tables`, its `data` and its `reference`."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from math import prod
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.base.errors import InputError, suggestion
from rpinn.base.files import nested
from rpinn.formats.tables import MAX_ROWS, Table, read_table
from rpinn.formats.units import UnitError, convert
from rpinn.mesh.simplex import row_labels
from rpinn.problem.language.scope import SECTIONS, Scope
from rpinn.problem.language.syntax import normalise
from rpinn.problem.language.variables import Variables
from rpinn.problem.reading.schema import Schema
from rpinn.problem.statement import Statement

# Abscissae this close, for their span, are one: 0.3 and 0.30000000000000004.
_ROUNDING = 1e-14
_SI = ("m", "s", "rad")
_CUSTOMARY = ("um", "mm", "cm", "km", "ms", "min", "h", "day", "year")
_FAR = 9  # a column may reach this many times further than the domain, or less far, unsuspected


def read_tables(
    schema: Schema, content: dict[str, Any], variables: Variables, arrays: dict[str, Floats]
) -> list[Table]:
    """Add the tables to a statement's arrays, and return the rows that they came from."""
    names = [*variables.coordinates, *(n for key in SECTIONS[:3] for n in content.get(key, ()))]
    sources, stated, entries = [], content.get("units", {}), schema.mapping("tables", "").items()
    for name, (written, entry) in zip(content.get("tables", ()), entries, strict=False):
        keys, of = ("tables", written), content["tables"][name]["of"]
        for argument in (a for a in of if not (variables.jet(a) or a in names)):
            advice = suggestion(argument, [*variables.coordinates, *variables.unknowns])
            message = f"'{argument}' is not a coordinate or an unknown. {advice}"
            raise schema.error((*keys, "of"), message)
        if (column := schema.text(entry.get("column", name), *keys, "column")) in of:
            raise schema.error(keys, f"'{column}' is in `of`. Name another `column` of values.")
        titles = {argument: argument for argument in of} | {name: column}
        units = {titles[key]: unit for key, unit in stated.items() if key in titles}
        sources.append(rows := _read_rows(schema, (*keys, "file"), entry, of, [column], units))
        if column not in rows.columns:
            raise schema.error(
                keys,
                f"{rows.source} has no column '{column}'. Name one so, or say which holds the "
                f"values of {name}, as in `column: conductivity`.",
            )
        arrays |= nested(f"table.{name}", _arranged(rows, of, column))
    return sources


def _arranged(rows: Table, of: list[str], column: str) -> dict[str, Floats]:
    """Return a grid if the rows fill one. Their order does not matter, and gaps are left out."""
    kept = np.flatnonzero(~np.isnan(rows.columns[column]))
    points, values = rows.points(of)[kept], rows.columns[column][kept]
    for name, abscissae in zip(of, points.T, strict=True):
        if not len(kept) or not np.ptp(abscissae):
            raise InputError(
                f"{rows.source}: '{column}' must be given at two values of {name} at least. Add "
                f"rows, or take {name} out of `of`."
            )
    axes, ranks = zip(*map(_distinct, points.T), strict=True)
    _, first, same = np.unique(row_labels(np.column_stack(ranks)), True, True)
    # Programs that export a mesh's nodes repeat those that cells share.
    repeated = (first[same] != np.arange(len(kept))) & (len(of) == 1)
    for row in np.flatnonzero(repeated | (values != values[first[same]]))[:1]:
        point = ", ".join(f"{name} = {x:.10g}" for name, x in zip(of, points[row], strict=True))
        raise rows.error(
            kept[row],
            f"{point} is repeated from {rows.counter} {rows.lines[kept[first[same[row]]]]}. Keep "
            "one of the two rows, or add to `of` what tells them apart. For a jump, use `where`.",
        )
    if prod(shape := tuple(map(len, axes))) == len(first):
        grid = {f"axis{number}": axis for number, axis in enumerate(axes)}
        return grid | {"values": values[first].reshape(shape)}
    unit = (points - points.mean(axis=0)) / np.ptp(points, axis=0)
    if np.linalg.eigvalsh(unit.T @ unit / len(unit))[0] < 1e-10:
        raise InputError(
            f"{rows.source}: the rows lie on one line or plane, so they do not give '{column}' as "
            f"a function of {', '.join(of)}. Add rows, or take a name out of `of`."
        )
    return {"points": points[first], "values": values[first]}


def _distinct(abscissae: Floats) -> tuple[Floats, Indices]:
    """Return the distinct values in order, and the rank of each abscissa among them."""
    values, ranks = np.unique(abscissae, return_inverse=True)
    is_new = np.diff(values, prepend=-np.inf) > _ROUNDING * np.ptp(values)
    return values[is_new], (np.cumsum(is_new) - 1)[ranks]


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
    rows = _read_rows(schema, keys, options, statement.columns, unknowns, statement.units)
    measured = [name for name in unknowns if name in rows.columns]
    if all(np.isnan(rows.columns[name]).all() for name in measured):
        message = f"{rows.source} has no values of {', '.join(unknowns)}. Name a column so."
        raise schema.error(keys, message)
    check_reach(rows, content["domain"])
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


def check_reach(rows: Table, box: Mapping[str, Sequence[float]]) -> None:
    """Refuse a coordinate's column that misses the box as it is, and fits it once converted."""
    for name in (name for name in rows.units if name in box):
        unit, reach = rows.units[name], np.abs(rows.columns[name]).max()
        for other in _fitting(unit, reach / np.abs(box[name]).max()):
            raise InputError(
                f"{rows.source}: {name} is in {unit} and reaches {reach:g}, but the domain has "
                f"{name} from {box[name][0]:g} to {box[name][1]:g}. Say in which unit the "
                f"problem is written: `units: {{{name}: {other}}}` converts the column, and "
                f"`units: {{{name}: {unit}}}` takes it as it is."
            )


def _read_rows(
    schema: Schema,
    keys: Sequence[str],
    options: Mapping[str, Any],
    required: Sequence[str],
    optional: Sequence[str],
    units: Mapping[str, str] | None,
) -> Table:
    """Read the `file`, or the arrays in its place. Optional columns may be absent, or have gaps."""
    if not isinstance(entry := options.get("file"), dict):
        path, sheet = schema.path(entry, *keys), options.get("sheet")
        return read_table(path, required, optional, units, None if sheet is None else str(sheet))
    source = f"{schema.document.where(*keys)}, `{'.'.join(keys)}`"
    given, columns = {normalise(name): values for name, values in entry.items()}, {}
    for name in (*required, *optional):
        if name in given:
            columns[name] = _column(f"{source}, column '{name}'", given[name], name not in required)
        elif name in required:
            raise InputError(f"{source}: there is no column '{name}' in {list(given)}. Add it.")
    if len({column.shape for column in columns.values()}) > 1:
        shapes = ", ".join(f"{name} {column.shape}" for name, column in columns.items())
        raise InputError(f"{source}: the columns differ in shape: {shapes}. Fill each row.")
    columns = {name: column.ravel() for name, column in columns.items()}
    return Table(columns, np.arange(len(columns[required[0]])), {}, source, "row")


def _column(place: str, values: Any, may_have_gaps: bool) -> Floats:
    try:
        column = np.ma.filled(np.ma.asarray(values).astype(float, casting="same_kind"), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{place}: it must be an array of real numbers.") from None
    if not column.ndim or not 0 < column.size <= MAX_ROWS:
        raise InputError(f"{place}: it must be an array of 1 to {MAX_ROWS:,} numbers.")
    for row in np.flatnonzero(np.isinf(column) if may_have_gaps else ~np.isfinite(column))[:1]:
        raise InputError(f"{place}: row {row} is {column.flat[row]}. Fill it in, or delete it.")
    return np.asarray(column)


def _fitting(unit: str, ratio: float) -> Iterator[str]:
    """Yield the units in which a column that reaches `ratio` times as far as the domain fits it.

    Any rough fit speaks for SI. Another unit must fit closely, and be far from the column's, since
    a table of an hour may well serve for its first minute.
    """
    if ratio == 0 or 1 / _FAR < ratio < _FAR:
        return
    for other in (*_SI, *_CUSTOMARY):
        with suppress(UnitError):
            factor = convert(np.ones(1), unit, other)[0]
            fit = ratio * factor
            is_nearer = 0.3 < fit < ratio / _FAR or _FAR * ratio < fit < 3
            if is_nearer if other in _SI else 0.9 < fit < 1.1 and not 0.01 < factor < 100:
                yield other
