"""The names that a problem file brings: parameters and definitions, in any order."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from typing import Any

import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.base.document import Document
from rpinn.problem.definition import Parameter
from rpinn.problem.expressions import Meaning, Switch, Value, check_range
from rpinn.problem.family import Range
from rpinn.problem.groups import group_indicators
from rpinn.problem.syntax import ExpressionError, parse
from rpinn.problem.variables import Variables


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


class Scope:
    """`content` and `arrays` are a statement's, or will be; `document` places messages."""

    def __init__(
        self,
        document: Document,
        content: dict[str, Any],
        variables: Variables,
        arrays: Mapping[str, Floats] | None = None,
    ) -> None:
        self.document, self.content = document, content
        self.moving: dict[str, Parameter] = {}
        self._values: dict[str, Value | Switch] = {}
        self._open: list[str] = []
        self._groups = group_indicators(arrays or {}, variables)
        names = [*content["parameters"], *content["define"]]
        # A mesh's names give way to all others: its author may not be the problem's.
        taken = {*names, *variables.coordinates, "pi"}
        names += [name for name in self._groups if name not in taken and not variables.jet(name)]
        self.meaning = Meaning(variables, self.value, names)

    def again(self, meaning: type[Meaning]) -> "Scope":
        """The same names, with their definitions read by another kind of Meaning."""
        scope = copy(self)
        scope._values = {n: v for n, v in self._values.items() if n not in self.content["define"]}
        scope.meaning = meaning(self.meaning.variables, scope.value, self.meaning.names)
        return scope

    def value(self, name: str) -> Value | Switch | None:
        if name not in self._values and name in self.meaning.names:
            if name in self._open:
                circle = " -> ".join([*self._open[self._open.index(name) :], name])
                raise ExpressionError(
                    f"'{name}' is defined by itself ({circle}). Break the circle."
                )
            self._open.append(name)
            self._values[name] = self._resolve(name)
            self._open.pop()
        return self._values.get(name)

    def number(self, text: Any, *keys: str | int) -> float:
        with blame(self.document, text, *keys):
            value = self.meaning.scalar(parse(str(text)))
            if not value.is_number:
                names = ", ".join(sorted(map(str, value.free_symbols)))
                remedy = "Give a number."
                if any(p.range and value.has(p.symbol) for p in self.moving.values()):
                    remedy += " A range may stand only in equations, conditions and outputs."
                raise ExpressionError(f"a constant is needed, but {names} varies. {remedy}")
            check_range(value)
        return float(value)

    def _resolve(self, name: str) -> Value | Switch:
        section = "define" if name in self.content["define"] else "parameters"
        if name not in self.content[section]:
            return Switch(self._groups[name])
        entry, keys = self.content[section][name], (section, name)
        if isinstance(entry, dict) and "range" in entry:
            return self._ranged(name, Range(*(self.number(v, *keys) for v in entry["range"])))
        if isinstance(entry, dict):
            return self._moving(name, {k: self.number(v, *keys, k) for k, v in entry.items()})
        with blame(self.document, entry, *keys):
            tree = parse(entry)
            if section == "define" and self.meaning.is_test(tree):
                return Switch(self.meaning.indicator(tree), tree)
            value = self.meaning.value(tree)
            if section == "parameters" and (
                isinstance(value, tuple) or {s.name for s in value.free_symbols} - set(self.moving)
            ):
                raise ExpressionError("a parameter must be one constant. Move it to `define`.")
            if section == "parameters":
                check_range(value)
        return value

    def _ranged(self, name: str, span: Range) -> sp.Expr:
        if not span.lower < span.upper:
            raise self.document.error(
                ("parameters", name),
                f"{name} runs from {span.lower:g} to {span.upper:g}. Put the smaller end first, "
                "or give one value.",
            )
        self.moving[name] = Parameter(name, span.at(0.5), range=span)
        return self.moving[name].symbol

    def _moving(self, name: str, entry: dict[str, float]) -> sp.Expr:
        if "guess" in entry:
            self.moving[name] = Parameter(name, entry["guess"], learned=True)
        elif entry["value"] * entry["continue_from"] > 0:
            self.moving[name] = Parameter(name, entry["value"], entry["continue_from"])
        else:
            raise self.document.error(
                ("parameters", name),
                f"{name} moves geometrically, so `value` and `continue_from` need one sign, "
                "and neither may be 0. Start from a small value instead.",
            )
        return self.moving[name].symbol
