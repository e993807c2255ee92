"""What integral, mean, maximum, minimum and value mean. `quantities` computes them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.problem.geometry.domain import TIME
from rpinn.problem.language.complexes import J, split
from rpinn.problem.language.expressions import REDUCTIONS, Meaning
from rpinn.problem.language.syntax import ExpressionError, Node, spelled
from rpinn.problem.language.tensors import Value, components, each
from rpinn.problem.language.variables import Dirac, Variables, Where, real
from rpinn.problem.statement import Range, part_names

EXTREMES = ("maximum", "minimum")
_TIME = Node("name", TIME)


@dataclass(frozen=True)
class Reduction:
    """An integral, a mean, a maximum, a minimum or a value of `body`, as `kind` says.

    at: for a value, the coordinates and parameters that it fixes, with their values.
    place: for the others, a part of the boundary as a condition would name it, or None.
    within: with no place, the indicator of the part of the domain that counts.
    span: the first and the last time, if it acts over time and not over space.
    """

    kind: str
    body: sp.Expr
    at: tuple[tuple[str, float], ...] = ()
    place: Node | None = None
    within: sp.Expr = sp.S.One
    span: tuple[float, float] | None = None

    def contours(self, variables: Variables) -> list[sp.Expr]:
        """Return the functions of the solution at whose zeros an integrand in space jumps."""
        if self.kind not in ("integral", "mean") or self.span:
            return []
        steps = [w for w in self.body.atoms(Where) if all(part.is_number for part in w.args[1:])]
        return sorted({w.args[0] for w in steps if variables.jets(w)}, key=sp.default_sort_key)


class Reduced(sp.Dummy):
    """The symbol that stands for a reduction's result."""

    reduction: Reduction

    def varies_with(self, variables: Variables, family: Iterable[str]) -> set[str]:
        """Return what the body varies with, less what the reduction fixes or runs over."""
        over = [TIME] if self.reduction.span else [x.name for x in variables.position]
        gone = dict(self.reduction.at) or over
        return _varies_with(self.reduction.body, variables, family) - set(gone)

    def _sympystr(self, printer: object) -> str:
        return str(self.name)


def reduced(name: str, reduction: Reduction) -> Reduced:
    symbol = Reduced(name, real=True)
    symbol.reduction = reduction
    return symbol


def reductions_in(*expressions: sp.Expr) -> list[Reduced]:
    """Return the outermost reductions, in a fixed order."""
    return sorted(sp.Tuple(*expressions).atoms(Reduced), key=sp.default_sort_key)


def _varies_with(expression: sp.Expr, variables: Variables, family: Iterable[str]) -> set[str]:
    """Return the coordinates, and the parameters of the `family`, that an expression depends on."""
    names = {*variables.coordinates, *family}
    if variables.jets(expression):
        return names
    symbols = expression.free_symbols.union(variables.position * variables.has_normal(expression))
    inner = (symbol.varies_with(variables, names) for symbol in reductions_in(expression))
    return names.intersection(symbol.name for symbol in symbols).union(*inner)


@dataclass(frozen=True)
class Quantity:
    """An output, a constraint's residual, or any other expression that a user asks for.

    components: row by row, for a value of this `shape`; if it is complex, the real parts and then
    the imaginary ones. over: the coordinates and ranges that it varies with.
    """

    name: str
    components: tuple[sp.Expr, ...]
    over: tuple[str, ...]
    is_field: bool
    suffixes: tuple[str, ...]
    shape: tuple[int, ...] = ()
    is_complex: bool = False
    part_of: str | None = None

    @property
    def key(self) -> str:
        """Its name in the file: that of the complex output, for one of its parts."""
        return self.part_of or self.name

    def arranged(self, values: Floats) -> np.ndarray:
        """Turn values (..., components) into (..., *shape), which are complex if it is."""
        a, *b = np.split(values, 1 + self.is_complex, axis=-1)
        return (a + 1j * b[0] if b else a).reshape(values.shape[:-1] + self.shape)

    def parts(self) -> list["Quantity"]:
        """Return itself if it is real, and else its real and its imaginary part."""
        if not self.is_complex:
            return [self]
        half = len(self.components) // 2
        suffixes = tuple(suffix.removeprefix("_re") for suffix in self.suffixes[:half])
        real_one = replace(self, suffixes=suffixes, is_complex=False, part_of=self.name)
        return [
            replace(real_one, name=name, components=self.components[start : start + half])
            for name, start in zip(part_names(self.name), (0, half), strict=True)
        ]

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each component."""
        return tuple(self.name + suffix for suffix in self.suffixes)


class Reducing(Meaning):
    """A Meaning that knows the five functions. `family` names the parameters with a range."""

    family: tuple[str, ...] = ()

    def quantity(self, name: str, value: Value) -> Quantity:
        parts, variables, shape = components(value), self.variables, np.shape(value)
        _check_plain(*parts)
        varying = _varies_with(sp.Tuple(*parts), variables, self.family)
        over = tuple(key for key in (*variables.coordinates, *self.family) if key in varying)
        is_field = any(x.name in over for x in variables.position)
        size, names = max(shape, default=0), self.frame.directions
        is_spatial = len(variables.space) <= size <= len(names)
        along = names[:size] if is_spatial else list(map(str, range(1, size + 1)))
        suffixes = [f"_{''.join(i)}" if i else "" for i in product(along, repeat=len(shape))]
        re, im = zip(*map(split, parts), strict=True)
        if is_complex := any(part != 0 for part in im):
            suffixes = [part + suffix for part in part_names("") for suffix in suffixes]
        expressions = re + im if is_complex else re
        return Quantity(name, expressions, over, is_field, tuple(suffixes), shape, is_complex)

    def _value(self, node: Node) -> Value:
        is_reduction = node.kind == "call" and node.text in REDUCTIONS
        return self._reduced(node) if is_reduction else super()._value(node)

    def _reduced(self, call: Node) -> Value:
        kind, (first, *others) = call.text, call.children
        self.operators.add(kind)
        if kind in EXTREMES and others and not any(map(self._may_be_place, others)):
            raise ExpressionError(f"{kind} acts over space. For one of two values, use {kind[:3]}.")
        levels = [level for node in others for level in _conjoined(node)]
        if kind == "value":
            stages = [Reduction(kind, sp.S.One, self._at(levels))]
        else:
            fixed = [level for level in levels if self._fixes(level, (TIME, *self.family))]
            timed = [level for level in levels if _bounds_time(level)]
            rest = [place for node in others if (place := _without(node, fixed + timed))]
            is_in_time = timed or not self.variables.space
            in_space = Reduction(kind, sp.S.One, place=_joined("or", rest))
            stages = [in_space] if rest or not is_in_time else []
            if is_in_time:
                stages.append(Reduction(kind, sp.S.One, span=self._span(timed, fixed)))
            stages += [Reduction("value", sp.S.One, self._at(fixed))] if fixed else []

        def applied(body: sp.Expr, name: str) -> sp.Expr:
            if (parts := split(body))[1] != 0:
                return applied(parts[0], f"re({name})") + J * applied(parts[1], f"im({name})")
            body = parts[0]
            for stage in stages:
                body = reduced(name, self._placed(replace(stage, body=body)))
            return body

        value = self.value(first)
        _check_plain(*components(value))
        if kind in EXTREMES and np.size(value) > 1:
            raise ExpressionError(f"{kind} takes one value. For a length, write norm(v).")
        if kind in EXTREMES and components(value)[0].has(J):
            raise ExpressionError(f"complex values have no {kind}. Take abs(...) or re(...) first.")
        return each(partial(applied, name=spelled(call)), value)

    def derivative(self, expression: sp.Expr, axis: int) -> sp.Expr:
        total, name = super().derivative(expression, axis), self.variables.coordinates[axis]
        for symbol in reductions_in(expression):
            if name in symbol.varies_with(self.variables, ()):
                if (outer := symbol.reduction).kind in EXTREMES:
                    raise ExpressionError(f"a {outer.kind} cannot be differentiated.")
                inner = replace(outer, body=self.derivative(outer.body, axis))
                total += expression.diff(symbol) * reduced(f"diff({symbol.name}, {name})", inner)
        return total

    def _may_be_place(self, node: Node) -> bool:
        """Tell whether an argument may be a place. A number may name a part of a mesh."""
        if node.kind == "name" and not (node.text in self.names or self.variables.jet(node.text)):
            return True
        is_part = node.kind == "number" and node.text.isdigit() and node.text != "0"
        return is_part or self.is_test(node)

    def _fixes(self, node: Node, names: Iterable[str]) -> bool:
        left = node.children[0] if node.text == ("=", "=") else None
        return left is not None and left.kind == "name" and left.text in names

    def _at(self, levels: list[Node]) -> tuple[tuple[str, float], ...]:
        names, at = (*self.variables.coordinates, *self.family), {}
        for level in levels:
            number = self.scalar(level.children[1]) if self._fixes(level, names) else real("none")
            if not number.is_number or level.children[0].text in at:
                break
            at[level.children[0].text] = float(number)
        if not at or len(at) < len(levels):
            raise ExpressionError(
                f"a point gives some of {', '.join(names)} one constant each, as in "
                f"value({self.variables.unknowns[0]}, {names[0]} = 0.5)."
            )
        return tuple(at.items())

    def _span(self, tests: list[Node], fixed: list[Node]) -> tuple[float, float]:
        """Return the ends of the time in which these tests hold."""
        if TIME not in self.variables.coordinates:
            raise ExpressionError(f"this domain has no time {TIME}.")
        if any(self._fixes(level, [TIME]) for level in fixed):
            raise ExpressionError("it acts over time. For one instant, write value(..., t = ...).")
        first, last = whole = self.content["domain"][TIME]
        for test in tests:
            for sign, a, b in zip(test.text[1:], test.children, test.children[1:], strict=False):
                end = self.scalar(b if a == _TIME else a)
                if _TIME not in (a, b) or not end.is_number:
                    raise ExpressionError("a span of time has constant ends, as in 0 < t < 60.")
                if not Range(*whole).holds(float(end)):
                    raise ExpressionError(
                        f"t = {float(end):g} is outside [{whole[0]:g}, {whole[1]:g}]."
                    )
                if sign.startswith("<") == (a == _TIME):
                    last = min(last, float(end))
                else:
                    first = max(first, float(end))
        if first >= last:
            raise ExpressionError("its span of time is empty. Write it as in 0 < t < 60.")
        return first, last

    def _placed(self, reduction: Reduction) -> Reduction:
        """A test with no `=` selects a part of the domain, unless the body needs a normal."""
        place, has_normal = reduction.place, self.variables.has_normal(reduction.body)
        if place and not self.variables.space:
            raise ExpressionError("this domain has no space. Give a span of time, as in t > 1.")
        if has_normal and place is None and reduction.kind != "value":
            raise ExpressionError(
                "dn and the normal exist only on the boundary. Name a part of it, as in "
                f"{reduction.kind}(dn({self.variables.unknowns[0]}), boundary)."
            )
        if place is None or has_normal or not self._is_solid(place):
            return reduction
        return replace(reduction, place=None, within=self.fixed_indicator(place))

    def _is_solid(self, node: Node) -> bool:
        if node.kind == "compare":
            return "=" not in node.text[1:]
        if node.kind == "name":
            tree = getattr(self.named(node.text), "tree", None)
            return self._is_solid(tree) if tree else self.is_test(node)
        return self.is_test(node) and all(map(self._is_solid, node.children))


def _check_plain(*expressions: sp.Expr) -> None:
    if any(expression.has(Dirac) for expression in expressions):
        raise ExpressionError("delta(...) may stand only in `equations`. Here, use value(...).")


def _bounds_time(node: Node) -> bool:
    return node.kind == "compare" and _TIME in node.children and "=" not in node.text[1:]


def _conjoined(node: Node) -> tuple[Node, ...]:
    return node.children if node.kind == "and" else (node,)


def _without(node: Node, levels: list[Node]) -> Node | None:
    return _joined("and", [test for test in _conjoined(node) if test not in levels])


def _joined(kind: str, nodes: list[Node]) -> Node | None:
    if len(nodes) < 2:
        return nodes[0] if nodes else None
    return Node(kind, (kind,) * len(nodes), tuple(nodes))
