"""Known fields: functions that numpy computes, and that SymPy differentiates.

An unknown function, a field or a law that is learned, is one of them too.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, TypeAlias

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats

Field: TypeAlias = Callable[..., Floats]
"""field(orders, *arguments): the derivative of those orders, at (n,) values of each argument."""


class Known(sp.Function):
    """A derivative of the field called `label`. `orders` is empty for the field itself."""

    is_real = True
    label: ClassVar[str]
    orders: ClassVar[tuple[int, ...]]
    field: ClassVar[Field]
    of_orders: ClassVar[Callable[[tuple[int, ...]], "type[Known]"]]

    @classmethod
    def eval(cls, *arguments: sp.Expr) -> sp.Expr | None:
        if all(argument.is_number for argument in arguments):
            return sp.Float(float(cls.compute(*map(float, arguments))))
        return None

    @classmethod
    def compute(cls, *arguments: Any) -> Floats:
        """Return the values, in the shape that the arguments broadcast to."""
        arrays = np.broadcast_arrays(*(np.asarray(argument, float) for argument in arguments))
        values = cls.field(cls.orders or (0,) * len(arrays), *map(np.ravel, arrays))
        return np.reshape(values, arrays[0].shape)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        orders = list(self.orders or (0,) * len(self.args))
        orders[argindex - 1] += 1
        return type(self).of_orders(tuple(orders))(*self.args)

    def _sympystr(self, printer: Any) -> str:
        names = list(map(printer.doprint, self.args))
        along = "".join(name * order for name, order in zip(names, self.orders, strict=False))
        return f"{self.label}{along and '_'}{along}({', '.join(names)})"


def known(name: str, field: Field, kind: type[Known] = Known) -> type[Known]:
    """Return a function f whose instances, such as f(x, y), differentiate to any order."""

    @cache
    def of_orders(orders: tuple[int, ...]) -> type[Known]:
        members = {"label": name, "orders": orders}
        methods = {"field": staticmethod(field), "of_orders": staticmethod(of_orders)}
        # SymPy orders terms by the names of their classes, and so fixes the order of rounding.
        return type(f"known {name} {orders}", (kind,), members | methods)

    return of_orders(())


def rebound(expression: sp.Expr, fields: Mapping[str, type[Known]]) -> sp.Expr:
    """Return the expression with another field for each of these labels, in its derivatives too."""
    return expression.replace(
        lambda node: isinstance(node, Known) and node.label in fields,
        lambda node: fields[node.label].of_orders(node.orders)(*node.args),
    )


class Group(Known):
    """A function of space that is 1 in the cells of `mesh.groups[label]`, and 0 elsewhere."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


class Learned(Known):
    """It computes as its guess, until `known.rebound` gives it a model's own field."""


@dataclass(frozen=True)
class Function:
    """`call` stands for it in expressions; `call.args` are the values of the names in `of`."""

    name: str
    guess: float
    of: tuple[str, ...]
    call: Learned
