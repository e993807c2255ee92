"""Whether a table covers the places where it is used, and the values that a solution takes."""

from collections.abc import Iterable, Iterator

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.problem.checks.probes import probes
from rpinn.problem.definition import Problem
from rpinn.problem.field import Field
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.variables import Where
from rpinn.problem.tables.lookup import Table

# A cubic through noisy rows that nearly coincide may swing far beyond their range.
_SWING = 0.5  # of that range


def cover_faults(
    problem: Problem, expressions: Iterable[sp.Expr], points: Floats, normals: Floats | None
) -> Iterator[tuple[str, str]]:
    """Yield the name of each table that does not serve at these points, and a message."""
    for table, taken in dict.fromkeys(_uses(sp.Tuple(*expressions))):
        known, lookup = problem.known_values(points, normals), table.lookup
        # What depends on the solution is not known yet: take the table's own start for it.
        starts = zip(table.args, lookup.held, lookup.spans[:, 0], strict=True)
        given = [sp.Float(start) if held else argument for argument, held, start in starts]
        taken = taken if taken.free_symbols <= set(known) else sp.S.One
        values = np.column_stack(evaluate([taken, *given], known))
        at = values[values[:, 0] > 0, 1:]
        if len(at) and (fault := _fault(table, _of(problem, table), at)):
            yield table.label, f"{table.label} {fault}."


def _fault(table: Table, of: list[str], at: Floats) -> str | None:
    lookup = table.lookup
    if max(table.orders, default=0) > lookup.degree:
        remedy = "Use `interpolation: cubic`" if lookup.degree == 1 else "Use a formula"
        return f"is differentiated more often than its interpolation allows. {remedy}"
    for axis in np.flatnonzero(lookup.beyond(at).any(axis=0)):
        return (
            f"covers {_span(of[axis], lookup.spans[axis])}, but is used for "
            f"{_span(of[axis], at[:, axis])}. Add rows, or give `units` if the column is in others"
        )
    if not (any(lookup.held) or (near := lookup.is_near_rows(at)).all()):
        point = ", ".join(f"{c} = {x:.4g}" for c, x in zip(of, at[near.argmin()], strict=True))
        return f"is used at {point}, which its rows do not cover. Add rows there"
    rows, values = lookup.values, lookup((0,) * len(of), *at.T)
    if max(values.max() - rows.max(), rows.min() - values.min()) > _SWING * np.ptp(rows) > 0:
        return (
            f"has {_span('rows', rows)}, but a cubic through them gives {_span('values', values)}. "
            "If they are noisy, smooth them or use `interpolation: linear`"
        )
    return None


def left_ranges(field: Field) -> Iterator[str]:
    """Yield a warning for each table of an unknown whose range the solution leaves."""
    problem, reached = field.problem, dict[str, tuple[Table, list[Floats]]]()
    for term in (problem.equations, *problem.conditions):
        for table, taken in dict.fromkeys(_uses(sp.Tuple(*term.residuals))):
            if any(table.lookup.held):
                values = field.evaluate([taken, *table.args], *probes(problem, term.region))
                reached.setdefault(table.label, (table, []))[1].append(values[values[:, 0] > 0, 1:])
    for name, (table, parts) in reached.items():
        at, lookup, of = np.concatenate(parts), table.lookup, _of(problem, table)
        for axis in np.flatnonzero(lookup.beyond(at).any(axis=0) & np.array(lookup.held)):
            yield (
                f"The solution has {_span(of[axis], at[:, axis])}, beyond the range of the table "
                f"{name} ({_span(of[axis], lookup.spans[axis])}). Its end values were held there. "
                "Add rows, or check the units."
            )


def _uses(node: sp.Basic, taken: sp.Expr = sp.S.One) -> Iterator[tuple[Table, sp.Expr]]:
    """Yield each table in an expression, and the indicator of the branches that lead to it."""
    if isinstance(node, Table):
        yield node, taken
    indicators = [sp.S.One] * len(node.args)
    if isinstance(node, Where):
        indicators[1:] = Where(node.args[0], 1, 0), Where(node.args[0], 0, 1)
    for argument, indicator in zip(node.args, indicators, strict=True):
        yield from _uses(argument, taken * indicator) if argument.has(Table) else ()


def _of(problem: Problem, table: Table) -> list[str]:
    return list(problem.statement.content["tables"][table.label]["of"])


def _span(name: str, values: Floats) -> str:
    return f"{name} from {values.min():.5g} to {values.max():.5g}"
