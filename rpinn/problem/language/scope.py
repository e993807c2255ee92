"""The names that a problem file brings: parameters, definitions, tables and outputs."""

from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from operator import getitem
from typing import Any

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.base.document import Document, Keys
from rpinn.base.files import unnested
from rpinn.mesh.locate import holders
from rpinn.mesh.simplex import Mesh
from rpinn.mesh.warp import Warp
from rpinn.problem.geometry.space import stored_file, stored_mesh
from rpinn.problem.language.complexes import J
from rpinn.problem.language.expressions import Switch, finite
from rpinn.problem.language.known import Function, Group, Learned, known
from rpinn.problem.language.syntax import ExpressionError, Node, parse, spelling
from rpinn.problem.language.tensors import Value
from rpinn.problem.language.variables import Variables, real
from rpinn.problem.outputs.reductions import Quantity, Reduced, Reducing
from rpinn.problem.statement import Range, part_names, ranges
from rpinn.problem.tables.lookup import DEGREES, Lookup, Table

SECTIONS = ("parameters", "define", "tables", "outputs")

Row = tuple[Keys, sp.Expr]
"""A real residual, with the keys of its text in the problem file."""


@dataclass(frozen=True)
class Parameter:
    """A parameter that moves: it is learned from `value`, or continued from `start` to `value`.

    Or it spans the `range` of a family, of which `value` is the middle.
    """

    name: str
    value: float
    start: float | None = None
    learned: bool = False
    range: Range | None = None

    @property
    def symbol(self) -> sp.Symbol:
        return real(self.name)


@contextmanager
def blame(document: Document, text: Any, *keys: str | int) -> Iterator[None]:
    """Turn a fault in an expression into a message with its file and line."""
    quoted = str(text) if len(str(text)) <= 70 else f"{str(text)[:67]}..."
    try:
        yield
    except ExpressionError as error:
        raise document.error(keys, f"in `{quoted}`, {error}") from None
    except OverflowError:
        raise document.error(keys, f"in `{quoted}`, a constant is too large. Check it.") from None
    except RecursionError:
        raise document.error(keys, f"`{quoted}` is nested too deep. Write it flatter.") from None


class Scope(Reducing):
    """Finds the value of each name when it is first asked for, so that names may use each other.

    `content` and `arrays` are a statement's, or will be; `document` places messages.
    """

    def __init__(
        self,
        document: Document,
        content: dict[str, Any],
        variables: Variables,
        arrays: Mapping[str, Floats] | None = None,
    ) -> None:
        names = [name for key in (*SECTIONS[:3], "complex") for name in content.get(key, ())]
        super().__init__(variables, names, content)
        self.document, self.family = document, tuple(ranges(content))
        self.moving: dict[str, Parameter] = {}
        self.functions: dict[str, Function] = {}
        self._arrays, self._open, self._values = arrays or {}, list[str](), dict[str, Any]()
        if unnested("group", self._arrays):
            self._name_groups(stored_mesh(self._arrays), stored_file(self._arrays)[1])

    def _name_groups(self, mesh: Mesh, warp: Warp | None) -> None:
        """Make a test of each group. One that needs no respelling wins, and the file's names do."""

        def is_in(group: str, orders: tuple[int, ...], *columns: Floats) -> Floats:
            points = np.column_stack(columns)
            cells = holders(mesh, warp.inverse(points) if warp else points)
            return np.isin(cells, mesh.groups[group]).astype(float)

        variables = self.variables
        for group in sorted(mesh.groups, key=lambda name: (spelling(name) == name, name)):
            name, test = spelling(group), known(group, partial(is_in, group), Group)
            if name not in (*self.names, *variables.coordinates, "pi") and not variables.jet(name):
                self._values[name] = Switch(test(*variables.position))
        self.names += self._values

    def adopt(self, other: "Scope", but: Container[str] = ()) -> None:
        """Take over the names of another scope, with all their values `but` these."""
        self.names = list(other.names)
        self._values = {name: other.named(name) for name in self.names if name not in but}

    def with_outputs(self, outputs: Mapping[str, str]) -> "Scope":
        """Return a scope with these further names, whose values stay finite on an axis."""
        scope = Scope(self.document, self.content | {"outputs": outputs}, self.variables)
        scope.frame.guard(spans := self.content["domain"])
        scope.adopt(self, but=self.content["define"] if self.frame.poles(spans) else ())
        scope.resolve_names()  # before the name of an output can hide a built-in one
        scope.names, scope.operators = [*self.names, *outputs], self.operators
        return scope

    def resolve_names(self) -> None:
        """Find the value of every name now, and so refuse a fault even in one that is not used."""
        for name in self.names:
            self.named(name)

    def blame(self, *keys: str | int) -> AbstractContextManager[None]:
        """Turn a fault into a message that quotes the content's text under these keys."""
        return blame(self.document, self._entry(keys), *keys)

    def rows(self, meaning: Callable[[Node], Iterable[sp.Expr]], *keys: str) -> list[Row]:
        """Return the rows that `meaning` makes of each text in the list under these keys."""
        rows: list[Row] = []
        for number, text in enumerate(self._entry(keys)):
            with self.blame(*keys, number):
                rows += [((*keys, number), row) for row in meaning(parse(text))]
        return rows

    def number(self, text: Any, *keys: str | int) -> float:
        """Return the value of a text that must be a real constant."""
        with blame(self.document, text, *keys):
            if not (value := self.scalar(parse(str(text)))).is_number:
                names, remedy = ", ".join(sorted(map(str, value.free_symbols))), "Give a number."
                if any(p.range and value.has(p.symbol) for p in self.moving.values()):
                    remedy += " A range may stand only in equations, conditions and outputs."
                raise ExpressionError(f"a constant is needed, but {names} varies. {remedy}")
            return float(finite(value))

    def output(self, name: str, text: str) -> Quantity:
        return self.quantity(name, self.value(parse(text)))

    def outputs(self) -> dict[str, Quantity]:
        """Return the real outputs. A complex field or curve gives one for each of its parts."""
        outputs = {}
        for name, text in self.content["outputs"].items():
            with self.blame("outputs", name):
                if (quantity := self.output(name, text)).is_complex and not quantity.over:
                    raise ExpressionError(
                        "as a number it must be real. Take its re, im, abs or arg."
                    )
                for part in quantity.parts():
                    if part.name != name and part.name in self.content["outputs"]:
                        raise ExpressionError(f"a part would be called {part.name}. Rename it.")
                    outputs[part.name] = part
        return outputs

    def all_tests(self) -> dict[str, sp.Expr]:
        """Return the indicators of the tests that were read so far: by name, and then by text."""
        named = {n: v.indicator for n, v in self._values.items() if isinstance(v, Switch)}
        return named | self.tests

    def argument(self, name: str) -> sp.Expr:
        """Return the value of a name in the `of` of a table or of an unknown function."""
        if (value := self.scalar(Node("name", name))).has(Reduced):
            raise ExpressionError(f"{name} is an integral or its like. Name a coordinate instead.")
        return value

    def named(self, name: str) -> Value | Switch | None:
        # An output may share its name with the place that it is taken over.
        is_place = name in self._open[-1:] and name in self.content.get("outputs", ())
        if name in self.names and name not in self._values and not is_place:
            if name in self._open:
                loop = " -> ".join([*self._open[self._open.index(name) :], name])
                raise ExpressionError(f"'{name}' is defined by itself ({loop}). Break the circle.")
            self._open.append(name)
            self._values[name] = self._resolve(name)
            self._open.pop()
        return self._values.get(name)

    def _entry(self, keys: Keys) -> Any:
        return reduce(getitem, keys, self.content)  # type: ignore[arg-type]

    def _resolve(self, name: str) -> Value | Switch:
        if name in self.content.get("complex", ()):
            a, b = (self.scalar(Node("name", part)) for part in part_names(name))
            return a + J * b
        section = next(key for key in SECTIONS if name in self.content.get(key, ()))
        if isinstance(entry := self.content[section][name], dict):
            return self._function(section, name) if "of" in entry else self._moving(name, entry)
        with self.blame(section, name):
            tree = parse(entry)
            if section == "define" and self.is_test(tree):
                return Switch(self.indicator(tree), tree)
            value = self.value(tree)
            if section == "parameters" and (np.ndim(value) or self.varies(finite(value))):
                raise ExpressionError("a parameter must be one constant. Move it to `define`.")
        return value

    def _function(self, section: str, name: str) -> sp.Expr:
        """Return the call of a table, or of an unknown function."""
        entry = self.content[section][name]
        with blame(self.document, f"of: [{', '.join(entry['of'])}]", section, name, "of"):
            of = {argument: self.argument(argument) for argument in entry["of"]}
        if section == "parameters":
            guess = self.number(entry["guess"], section, name, "guess")
            call = known(name, partial(_constant, guess), Learned)(*of.values())
            self.functions[name] = Function(name, guess, tuple(of), call)
            return call
        learned = [parameter.symbol for parameter in self.moving.values() if parameter.learned]
        held = tuple(bool(self.variables.jets(a)) or a.has(Learned, *learned) for a in of.values())
        rows, degree = unnested(f"table.{name}", self._arrays), DEGREES[entry["interpolation"]]
        if "points" not in rows:
            return known(name, Lookup(rows, degree, held), Table)(*of.values())
        from rpinn.problem.tables.scattered import Scattered  # scipy.spatial is slow to import

        return known(name, Scattered(rows, degree, held), Table)(*of.values())

    def _moving(self, name: str, entry: dict[str, Any]) -> sp.Expr:
        """Return the symbol of a parameter that is learned, ranged or continued."""
        keys = ("parameters", name)
        if "guess" in entry:
            parameter = Parameter(name, self.number(entry["guess"], *keys, "guess"), learned=True)
        elif "range" in entry:
            span = Range(*self.interval(entry["range"], *keys))
            parameter = Parameter(name, span.at(0.5), range=span)
        else:
            value, start = (self.number(entry[k], *keys, k) for k in ("value", "continue_from"))
            if value * start <= 0:
                raise self.document.error(
                    keys,
                    f"{name} moves geometrically, so `value` and `continue_from` need one sign, "
                    "and neither may be 0. Start from a small value instead.",
                )
            parameter = Parameter(name, value, start)
        self.moving[name] = parameter
        return parameter.symbol

    def interval(self, ends: list[str], section: str, name: str) -> list[float]:
        """Return the two ends of a coordinate or of a range."""
        lower, upper = (self.number(end, section, name) for end in ends)
        if lower >= upper:
            message = f"{name} runs from {lower:g} to {upper:g}. Put the smaller end first."
            raise self.document.error((section, name), message)
        return [lower, upper]


def _constant(value: float, orders: tuple[int, ...], *columns: Floats) -> Floats:
    return np.full(len(columns[0]), 0.0 if any(orders) else value)
