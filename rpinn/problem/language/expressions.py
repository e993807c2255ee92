"""What a tree of syntax means: a SymPy expression, or a vector or a matrix of them."""

import math
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np
import sympy as sp

from rpinn.problem.language import advice, tensors
from rpinn.problem.language.complexes import J, linearly, split
from rpinn.problem.language.coordinates import Frame
from rpinn.problem.language.elementary import FUNCTIONS, OF_ANY_SIZE, OF_REALS, OF_TENSORS
from rpinn.problem.language.jumps import comparison, stepwise
from rpinn.problem.language.syntax import ExpressionError, Node, spelled
from rpinn.problem.language.tensors import Value, components, each
from rpinn.problem.language.variables import Dirac, Variables, Where, symbols_in, without_abs

MAX_EXPONENT = 1000
MAX_ORDER = 6
MAX_TERMS = 50_000
REDUCTIONS = ("integral", "mean", "maximum", "minimum", "value")
EXACT = Node("name", "exact")
_TOO_LONG = f"written out, it has over {MAX_TERMS:,} terms. Simplify it."
_TOO_LARGE = "a constant in it is too large, or is not a real number."
# A constant may pass a double's range on the way, as in sinh(x/eps)/sinh(1/eps).
_HUGE = sp.Float(10) ** 10**12

_CALCULUS = ("grad", "div", "laplace", "dn", "curl")
_PRODUCTS = ("dot", "inner", "outer", "cross")
# The number of arguments of each function; None for two or more.
_ARGUMENTS: dict[str, int | None] = {
    **dict.fromkeys((*FUNCTIONS, *OF_TENSORS, *_CALCULUS, "sign", "floor", "delta", "jump"), 1),
    **dict.fromkeys((*_PRODUCTS, "atan2", "mod"), 2),
    **dict.fromkeys(("min", "max", "diff")),
    "where": 3,
}
# Names that files often give to their own constants, where delta(1 - x) means a product.
_GIVE_WAY = ("delta", "norm", "trace", "det", "floor", "re", "im", "arg", "jump")


@dataclass(frozen=True)
class Switch:
    """A named test: a definition, which has a `tree`, or a mesh's group of cells."""

    indicator: sp.Expr
    tree: Node | None = None


class Meaning:
    """Gives trees their meaning. `content` is a statement's, and `names` are those that it defines.

    A Meaning keeps the `operators` that it has met, and the `switches`: the indicators of the tests
    of `where`, and each floor(...). `tests` has the former by their text.
    """

    def __init__(self, variables: Variables, names: list[str], content: dict[str, Any]) -> None:
        self.variables, self.names, self.content = variables, names, content
        self.frame = Frame(variables, content.get("coordinates", "cartesian"), self._along)
        self.switches: set[sp.Expr] = set()
        self.tests: dict[str, sp.Expr] = {}
        self.operators: set[str] = set()

    def named(self, name: str) -> Value | Switch | None:
        """Return the value of one of the `names`, and None for any other."""
        raise NotImplementedError

    def value(self, node: Node) -> Value:
        return each(_tamed, self._value(node))

    def single(self, node: Node) -> sp.Expr:
        """Return a single value, which may be complex."""
        return tensors.scalar(self.value(node))

    def scalar(self, node: Node) -> sp.Expr:
        """Return a single real value."""
        if (value := self.single(node)).has(J):
            raise ExpressionError(
                f"{spelled(node)} is complex, where only a real value serves: complex values have "
                "no order. Use re(...), im(...) or abs(...) of it."
            )
        if value.has(Dirac):
            raise ExpressionError("delta(...) may only be a factor of a term of an equation.")
        return value

    def residuals(self, equation: Node, takes_exact: bool = True) -> list[sp.Expr]:
        """Return the real components of its left side less its right, unless that is `exact`."""
        if equation.text != ("=", "="):
            raise ExpressionError("an equation needs exactly one '=', as in `u = 0`.")
        left, right = equation.children
        is_exact = takes_exact and right == EXACT
        rows = components(self.value(left if is_exact else Node("sum", ("+", "-"), (left, right))))
        if any(row.has(J) for row in rows) and "complex" not in self.content:
            names = ", ".join(self.variables.unknowns)
            raise ExpressionError(f"it is complex, but no unknown is. Add `complex: [{names}]`.")
        return [part for row in rows for part in (split(row) if row.has(J) else (row,))]

    def derivative(self, expression: sp.Expr, axis: int) -> sp.Expr:
        """Return the total derivative of a single real value along a coordinate."""
        if _size(expression)[1] > MAX_TERMS:  # SymPy would take minutes to find that out
            raise ExpressionError(_TOO_LONG)
        return self._limited(_tamed(self.variables.derivative(expression, axis)))

    def is_test(self, node: Node) -> bool:
        if node.kind == "name":
            return isinstance(self.named(node.text), Switch)
        return node.kind in ("compare", "not", "and", "or")

    def indicator(self, node: Node) -> sp.Expr:
        """Return what is 1 where a test holds, and 0 elsewhere."""
        match node.kind:
            case "name" if isinstance(named := self.named(node.text), Switch):
                return named.indicator
            case "name":
                self._name(node.text)  # says so, if the name is not defined
            case "not":
                return 1 - self.indicator(node.children[0])
            case "and":
                return _tamed(sp.Mul(*map(self.indicator, node.children)))
            case "or":
                return _tamed(Where(sp.Add(*map(self.indicator, node.children)), 1, 0))
            case "compare":
                sides = list(map(self.scalar, node.children))
                return _tamed(sp.Mul(*map(comparison, node.text[1:], sides, sides[1:])))
        raise ExpressionError("a value stands where there must be a test, such as x < 0.5.")

    def fixed_indicator(self, node: Node) -> sp.Expr:
        """Return the indicator of a part of space that never moves."""
        indicator = self.indicator(node)
        if others := indicator.free_symbols - set(self.variables.position):
            raise ExpressionError(
                f"a shape must stay fixed, but {min(map(str, others))} varies. It may test only "
                "coordinates of space, against numbers and parameters that have one value."
            )
        return indicator

    def region(self, node: Node) -> sp.Expr:
        """Return the indicator of a fixed part of space, whose edge must part materials."""
        if (indicator := self.fixed_indicator(node)).is_number:
            raise ExpressionError("a region must test a coordinate of space, as x < 0.5 does.")
        self.switches.add(indicator)
        return indicator

    def _value(self, node: Node) -> Value:
        match node.kind:
            case "number":
                text = node.text.removesuffix("j")
                whole = text.isdigit() and len(text) < 16
                number = sp.Integer(int(text)) if whole else sp.Float(float(text))
                return number if text == node.text else number * J
            case "name":
                return self._name(node.text)
            case "call":
                return self._call(node.text, node.children)
            case "vector":
                return tensors.stacked(list(map(self.value, node.children)))
            case "index":
                return self._component(*node.children)
            case "sum":
                signs = [sp.Integer(-1 if sign == "-" else 1) for sign in node.text]
                terms = map(tensors.product, signs, map(self.value, node.children))
                return each(sp.Add, *self.frame.alike(list(terms), "adds"))
            case "product":
                factors = [
                    self.value(child) if sign == "*" else _reciprocal(self.single(child))
                    for sign, child in zip(node.text, node.children, strict=True)
                ]
                return reduce(tensors.product, factors)
            case "^":
                return _power(*map(self.single, node.children))
        raise ExpressionError("a comparison stands where a value should. Use where(test, a, b).")

    def _component(self, node: Node, *indices: Node) -> Value:
        value, names = self.value(node), self.frame.directions
        if any(index.text in names for index in indices):
            value = self.frame.padded(value)
        numbers = [names.index(i.text) if i.text in names else self.scalar(i) for i in indices]
        if len(numbers) > np.ndim(value):
            raise ExpressionError(
                f"{spelled(node)} is {tensors.described(value)}, so it does not take "
                f"{len(numbers)} index(es). Write v[0] for a vector, and A[0, 1] for a matrix."
            )
        if any(number not in range(len(value)) for number in numbers):
            raise ExpressionError(
                f"an index of {spelled(node)} is a whole number from 0 to {len(value) - 1}, or the "
                f"name of a direction: {', '.join(names)}."
            )
        return value[tuple(map(int, numbers))]

    def _name(self, name: str) -> Value:
        variables, frame = self.variables, self.frame
        if name in variables.coordinates:
            return variables.coordinate(variables.coordinates.index(name))
        if jet := variables.jet(name):
            return self._limited(variables.symbol(jet))
        if isinstance(value := self.named(name), Switch):
            raise ExpressionError(f"{name} is a test, not a value. Write where({name}, a, b).")
        if value is not None:
            return value
        if name in ("pi", "π"):
            return sp.Float(math.pi)
        if name in ("normal", "identity") and variables.space:
            return frame.normal if name == "normal" else np.array(sp.eye(len(frame.directions)))
        stem, _, suffix = name.rpartition("_")
        axes = variables.axes(suffix)
        value = self._name(stem) if axes and self.named(stem) is not None else sp.S.Zero
        # With a constant k, the name k_x is a parameter that was forgotten, and not 0.
        if axes and (np.ndim(value) or self.varies(value)):
            return reduce(self._along, axes, value)
        if stem == "n" and axes and len(axes) == 1 and axes[0] in variables.space:
            return frame.normal[axes[0]]
        remedy = advice.for_name(name, variables.coordinates, variables.unknowns, self.names)
        raise ExpressionError(f"'{name}' is not defined. {remedy}")

    def varies(self, value: sp.Expr) -> bool:
        """Whether a single value depends on more than parameters."""
        return any(symbol.name not in self.names for symbol in value.free_symbols - {J})

    def _call(self, name: str, nodes: tuple[Node, ...]) -> Value:
        self._check_call(name, len(nodes))
        self.operators.add(name)
        values = map(self.value, nodes)
        if name == "where":
            self.switches.add(test := self.indicator(nodes[0]))
            self.tests.setdefault(spelled(nodes[0]), test)
            branches = self.frame.alike(list(map(self.value, nodes[1:])), "chooses between")
            return each(partial(Where, test), *branches)
        if name == "diff":
            return reduce(self._along, self._axes(nodes[1:]), next(values))
        if name in (*_CALCULUS, *_PRODUCTS):
            return getattr(self.frame, name)(*values)
        if name in OF_TENSORS:
            return OF_TENSORS[name](*values)
        if name == "jump":
            return each(partial(linearly, self.jump), *values)
        if name in FUNCTIONS:
            argument = self.single(*nodes) if name in OF_ANY_SIZE else finite(self.single(*nodes))
            return without_abs(FUNCTIONS[name](argument))
        first, *others = map(self.scalar, nodes)
        if name == "sign":
            self.switches.add(first)
        if name in OF_REALS:
            return OF_REALS[name](first, *others)
        argument = finite(first * _reciprocal(*others) if name == "mod" else first)
        whole = stepwise(argument, self.content.get("domain", {}), self.switches)
        return first - others[0] * whole if name == "mod" else whole

    def jump(self, expression: sp.Expr) -> sp.Expr:
        raise ExpressionError("jump(...) may stand only in the conditions under `interfaces`.")

    def _check_call(self, name: str, count: int) -> None:
        is_taken = name in (*self.variables.unknowns, *self.variables.coordinates, *self.names)
        if is_taken and (name not in _ARGUMENTS or name in _GIVE_WAY):
            rename = f" To use the function {name}, rename yours." if name in _GIVE_WAY else ""
            raise ExpressionError(
                f"'{name}' is not a function. Write {name} alone, or {name}*(...) for a "
                f"product. A condition's place stands before its colon: `x = 0: u = 1`.{rename}"
            )
        if name not in _ARGUMENTS:
            remedy = advice.for_function(
                name, self.variables.coordinates, [*_ARGUMENTS, *REDUCTIONS]
            )
            raise ExpressionError(f"'{name}' is not a known function. {remedy}")
        if count != (_ARGUMENTS[name] or max(count, 2)):
            wanted = _ARGUMENTS[name] or "at least 2"
            raise ExpressionError(f"{name} takes {wanted} argument(s), and got {count}.")
        if name in _CALCULUS and not self.variables.space:
            raise ExpressionError(f"{name} acts over space, and this domain has none.")

    def _axes(self, nodes: tuple[Node, ...]) -> list[int]:
        """Read the arguments of diff after the first: coordinates, each perhaps with a count."""
        axes: list[int] = []
        for node in nodes:
            if node.kind == "name" and node.text in self.variables.coordinates:
                axes.append(self.variables.coordinates.index(node.text))
            elif axes and node.text in [str(order) for order in range(1, MAX_ORDER + 1)]:
                axes += axes[-1:] * (int(node.text) - 1)
            else:
                raise ExpressionError(
                    f"diff takes coordinates ({', '.join(self.variables.coordinates)}) after its "
                    f"first argument, each perhaps with an order up to {MAX_ORDER}: diff(u, x, 2)."
                )
        return axes

    def _along(self, value: Value, axis: int) -> Value:
        return each(partial(linearly, lambda part: self.derivative(part, axis)), value)

    def _limited(self, expression: sp.Expr) -> sp.Expr:
        if self.variables.order(expression) > MAX_ORDER:
            raise ExpressionError(f"derivatives go up to order {MAX_ORDER}. Write it as a system.")
        return expression


def finite(expression: sp.Expr) -> sp.Expr:
    """Return the expression, or refuse it if a constant in it is beyond a double's range."""
    if not all(math.isfinite(float(number)) for number in expression.atoms(sp.Float)):
        raise ExpressionError(_TOO_LARGE)
    return expression


def _tamed(expression: sp.Expr) -> sp.Expr:
    """Fold a constant to a number at once, so that SymPy never works on a giant."""
    if _size(expression)[0] > MAX_TERMS:
        raise ExpressionError(_TOO_LONG)
    if J in symbols_in(expression):
        return linearly(_tamed, expression)
    constant = expression if expression.is_number else expression.as_coeff_Mul()[0]
    if not (constant.is_extended_real and abs(constant) < _HUGE):
        raise ExpressionError(_TOO_LARGE)
    if expression.is_number and not expression.is_Rational:
        return expression.evalf()
    if constant.is_Rational and max(abs(constant.p), constant.q) > 10**15:
        return constant.evalf() * (expression / constant)
    return expression


@lru_cache(2**16)
def _size(expression: sp.Expr) -> tuple[int, int]:
    """Return the number of its terms, and about that of its derivative's."""
    parts = list(map(_size, expression.args))
    size, slopes = 1 + sum(terms for terms, _ in parts), [slope for _, slope in parts if slope]
    copies = 0 if expression.is_Add else len(slopes)
    return size, expression.is_Symbol + sum(slopes) + copies * size


def _reciprocal(divisor: sp.Expr) -> sp.Expr:
    if divisor.is_zero:
        raise ExpressionError("it divides by zero. Check the parameters' values.")
    return 1 / divisor


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    if exponent.is_number and abs(exponent) > MAX_EXPONENT:
        raise ExpressionError(f"an exponent is too large: the limit is {MAX_EXPONENT}.")
    if exponent.is_Float and float(exponent).is_integer():
        exponent = sp.Integer(exponent)
    return without_abs(base**exponent)
