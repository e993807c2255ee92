"""The rows that an entry of a problem names: those of a file, or arrays given in Python."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.errors import InputError
from rpinn.formats.tables import MAX_ROWS, Table, read_table
from rpinn.formats.units import UnitError, convert
from rpinn.problem.language.syntax import normalise
from rpinn.problem.reading.schema import Schema

_SI = ("m", "s", "rad")
_CUSTOMARY = ("um", "mm", "cm", "km", "ms", "min", "h", "day", "year")
_FAR = 9  # a column may reach this many times further than the domain, or less far, unsuspected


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


def read_rows(
    schema: Schema,
    keys: Sequence[str],
    options: Mapping[str, Any],
    required: Sequence[str],
    optional: Sequence[str],
    units: Mapping[str, str] | None,
) -> Table:
    """Read the `file` of these options. Optional columns may be absent, or have gaps."""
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
