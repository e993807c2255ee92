"""The names that a problem file brings: parameters and definitions, in any order."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import sympy as sp

from rpinn.base.document import Document
from rpinn.problem.definition import Parameter
from rpinn.problem.expressions import Meaning, Value, check_range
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
    """`content` has `parameters` and `define` in canonical form; `document` places messages."""

    def __init__(self, document: Document, content: dict[str, Any], variables: Variables) -> None:
        self.document, self.content = document, content
        self.moving: dict[str, Parameter] = {}
        self._values: dict[str, Value] = {}
        self._open: list[str] = []
        self.meaning = Meaning(variables, self.value, [*content["parameters"], *content["define"]])

    def value(self, name: str) -> Value | None:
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
                raise ExpressionError(f"a constant is needed, but {names} varies. Give a number.")
            check_range(value)
        return float(value)

    def _resolve(self, name: str) -> Value:
        section = "define" if name in self.content["define"] else "parameters"
        entry, keys = self.content[section][name], (section, name)
        if isinstance(entry, dict):
            return self._moving(name, {k: self.number(v, *keys, k) for k, v in entry.items()})
        with blame(self.document, entry, *keys):
            value = self.meaning.value(parse(entry))
            if section == "parameters" and (
                isinstance(value, tuple) or {s.name for s in value.free_symbols} - set(self.moving)
            ):
                raise ExpressionError("a parameter must be one constant. Move it to `define`.")
            if section == "parameters":
                check_range(value)
        return value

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
