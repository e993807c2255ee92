"""What joins two materials: the continuity that the equations imply, and the file's conditions.

Each row of an interface is an expression whose value is the same from both sides. A condition that
treats the sides differently is one expression in the first material and another in the second.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import compress
from typing import NamedTuple

import numpy as np
import sympy as sp

from rpinn.base.arrays import Mask
from rpinn.problem.definition import Term
from rpinn.problem.geometry.domain import Region
from rpinn.problem.geometry.materials import Materials
from rpinn.problem.language.scope import Scope, blame
from rpinn.problem.language.syntax import ExpressionError, Node, parse, spelling
from rpinn.problem.language.variables import Dirac, Jet, Variables, Where
from rpinn.problem.outputs.reductions import Reduced


class Joint(NamedTuple):
    """A row of an interface, the number of the unknown that it is about, and where it holds."""

    unknown: int
    row: sp.Expr
    facets: Mask


class Contact(Scope):
    """Reads an entry of `interfaces`: the indicators of its two `sides`, and its `conditions`.

    jumps: by the symbol that stands for a jump(e) in the conditions, that e.
    """

    def __init__(self, scope: Scope, key: str) -> None:
        super().__init__(scope.document, scope.content, scope.variables)
        self.adopt(scope)
        self.key, self.jumps = key, dict[sp.Symbol, sp.Expr]()
        with blame(scope.document, key, "interfaces", key):
            if any(sign in key for sign in "<>≤≥") or {"not", "and", "or"} & set(key.split()):
                sides = parse(f"[{key}]").children
            else:  # Names may be spelt as a mesh's file has them.
                sides = tuple(Node("name", spelling(name)) for name in key.split(","))
            if len(sides) != 2 or not all(map(self.is_test, sides)):
                raise ExpressionError(
                    "an interface is named by two tests, or two groups of a mesh's cells: "
                    "`steel, copper: jump(T) = R*k*dn(T)`."
                )
            self.sides = list(map(scope.region, sides))
        self.conditions = self.rows(self._condition, "interfaces", key)

    def _condition(self, equation: Node) -> list[sp.Expr]:
        rows = self.residuals(equation, takes_exact=False)
        if sp.Tuple(*rows, *self.jumps.values()).has(Dirac, Reduced):
            raise ExpressionError("an interface takes no delta, and no integral or its like.")
        return rows

    def derivative(self, expression: sp.Expr, axis: int) -> sp.Expr:
        return super().derivative(self._plain(expression), axis)

    def jump(self, expression: sp.Expr) -> sp.Symbol:
        symbol = sp.Symbol(f"jump {len(self.jumps)}", real=True)
        self.jumps[symbol] = self._plain(expression)
        return symbol

    def _plain(self, expression: sp.Expr) -> sp.Expr:
        if expression.has(*self.jumps):
            raise ExpressionError("put derivatives inside jump(...), and no jump: jump(k*dn(T)).")
        return expression


class Interface:
    """The facets between the materials `sides`, with their rows.

    axes: those along which its normal has a component.
    implied, given: the rows of continuity that are left, and those of the file's conditions.
    """

    def __init__(
        self, materials: Materials, variables: Variables, equations: Term, sides: tuple[int, int]
    ) -> None:
        self.materials, self.variables, self.sides = materials, variables, sides
        self.region: Region = materials.domain.interfaces[sides]
        reach = np.abs(self.region.normals).max(axis=0)
        self.axes = tuple(np.flatnonzero((reach > 1e-12) | (not self.region.is_flat)).tolist())
        self.equations, self.everywhere = equations, np.ones(len(self.region.corners), bool)
        self.implied, self.given = list[Joint](), list[Joint]()

    def bounds(self, inside: Mask) -> bool:
        """Whether just one of its sides is among these materials."""
        return bool(inside[self.sides[0]] != inside[self.sides[1]])

    def count(self, *unknowns: int) -> np.ndarray:
        """Return how many conditions each facet has on these unknowns."""
        facets = (joint.facets for joint in self.given if joint.unknown in unknowns)
        return sum(facets, 0 * self.everywhere)

    def row(self, residual: sp.Expr, jumps: dict[sp.Symbol, sp.Expr], first: int) -> sp.Expr:
        """Return the row of a condition whose normal points out of the material `first`.

        sum a jump(e) + b = 0 says that sum a e - b, on this side, equals sum a e beyond.
        """
        residual, second = self._on_side(residual, first, first), sum(self.sides) - first
        factors = [residual.diff(symbol) for symbol in jumps]
        rest = residual.xreplace(dict.fromkeys(jumps, sp.S.Zero))
        is_linear = not any(factor.has(*jumps) for factor in factors)
        if self.variables.jets(*factors):
            factors, rest = [factor / factors[0] for factor in factors], rest / factors[0]
        if not is_linear or self.variables.jets(*factors) or rest.has(sp.zoo, sp.nan):
            raise ExpressionError("it must be linear in its jumps. Write, say, jump(T^4).")
        near, far = -rest, sp.S.Zero
        for factor, e in zip(factors, jumps.values(), strict=True):
            near += factor * self._on_side(e, first, first)
            far += factor * self._on_side(e, first, second)
        here, there = self.materials.values(first), self.materials.values(second)
        mark = next(symbol for symbol in here if here[symbol] != there[symbol])
        return Where(mark, near, far) if here[mark] else Where(mark, far, near)

    def release(self, subject: sp.Expr, is_jump: bool, first: int) -> tuple[int, set[sp.Symbol]]:
        """Remove the implied row whose highest derivatives are most like those of the subject.

        A condition with no jump replaces its opposite: a given value frees the flux, and a given
        flux frees the value. Returns the row's unknown, and the jets that a normal multiplies.
        """
        variables = self.variables
        flat = {variables.normal(i): sp.S.Zero for i in variables.space if i not in self.axes}
        subject = self._on_side(subject, first, first).xreplace(flat)
        wanted = set(variables.highest(subject))
        unknowns = {jet.unknown for jet in wanted}
        order = max((len(jet.axes) for jet in wanted), default=-1)
        if not is_jump:
            in_space = variables.orders(self.equations.residuals, variables.space)
            order = max((in_space[unknown] for unknown in unknowns), default=0) - 1 - order

        def likeness(joint: Joint) -> float:
            jets = set(variables.highest(joint.row.xreplace(flat)))
            shared = {jet.unknown for jet in jets if len(jet.axes) == order} & unknowns
            overlap = len(jets & wanted) / len(jets | wanted) if shared else 0
            return bool(shared) + (joint.unknown in shared) + 4 * overlap

        if not self.implied or not likeness(best := max(self.implied, key=likeness)):
            raise ExpressionError(
                "it replaces no continuity that is left. Give at most one condition on the jump of "
                "each unknown, as jump(T), and one on the jump of its flux, as jump(k*dn(T))."
            )
        self.implied.remove(best)
        turned = {s for s in variables.jets(subject) if variables.has_normal(subject.diff(s))}
        return best.unknown, turned if is_jump else set()

    def terms(self) -> Iterator[Term]:
        """Yield a term for each part of the interface that has its own set of rows."""
        joints = [joint for joint in self.implied + self.given if self.variables.jets(joint.row)]
        domain, corners = self.region.domain, self.region.corners
        for axis, x in enumerate(self.variables.position):
            is_seam = axis in domain.periodic and domain.on_face(corners, axis, 0).any()
            if is_seam and any(joint.row.has(x) for joint in self.implied + self.given):
                raise ExpressionError(
                    f"two materials meet on the periodic faces of {x}, and their flux depends on "
                    f"{x}. Shift the box, so that its faces pass through a material."
                )
        if joints:
            place = " | ".join(self.materials.names[side] for side in self.sides)
            _, residuals, holds = zip(*joints, strict=True)
            term = Term("interfaces", place, residuals, self.region, sides=self.sides)
            yield from partitioned(term, np.column_stack(holds))

    def _on_side(self, expression: sp.Expr, first: int, side: int) -> sp.Expr:
        """Give it the coefficients of the material `side`, and the normal out of `first`."""
        normals = map(self.variables.normal, self.variables.space)
        flipped = {} if first == self.sides[0] else {normal: -normal for normal in normals}
        return self.materials.marked(expression).xreplace(flipped | self.materials.indicators(side))


class Interfaces(list[Interface]):
    """All the interfaces of `equations` that have their fluxes, and their tests marked.

    present: by confined unknown, the materials in which it exists.
    """

    def __init__(
        self, scope: Scope, materials: Materials | None, equations: Term, only: dict[int, sp.Expr]
    ) -> None:
        self.scope, self.materials, self.present = scope, materials, dict[int, Mask]()
        if materials is None:
            return
        self.present = {unknown: materials.holds(test) for unknown, test in only.items()}
        marks = list(materials.values(0))
        implied = cache(lambda axes: list(_continuous(equations, scope.variables, marks, axes)))
        for sides in materials.domain.interfaces:
            self.append(interface := Interface(materials, scope.variables, equations, sides))
            absent = [j for j, inside in self.present.items() if not inside[list(sides)].all()]
            rows = (row for row in implied(interface.axes) if row[0] not in absent)
            interface.implied += [Joint(*row, interface.everywhere) for row in rows]

    def confined(self, residual: sp.Expr) -> list[int]:
        """Return the confined unknowns that a condition is about, by its highest derivatives."""
        jets = self.scope.variables.highest(residual)
        unknowns = [jet.unknown for jet in jets if jet.unknown in self.present]
        return unknowns if len(unknowns) == len(jets) or not any(jet.axes for jet in jets) else []

    def inside(self, residual: sp.Expr) -> Mask:
        """Return the materials in which a condition holds."""
        everywhere = np.ones(self.materials.count if self.materials else 1, bool)
        return np.all([everywhere, *(self.present[j] for j in self.confined(residual))], axis=0)

    def join(self, contact: Contact) -> None:
        """Put the contact's conditions in place of the continuity that they are about."""
        a, b = (self.materials.holds(t) if self.materials else np.empty(0) for t in contact.sides)
        touching = [
            (interface, first)
            for interface in self
            for first, second in (interface.sides, interface.sides[::-1])
            if a[first] and b[second] and not (a[second] and b[first])
        ]
        if not touching:
            raise self.scope.document.error(
                ("interfaces", contact.key),
                f"the regions `{contact.key}` do not touch, so there is no interface between them. "
                "Their tests must meet at one surface, as `y < 0.01` and `y > 0.01` do.",
            )
        for interface, first in touching:
            turned = set[sp.Symbol]()  # the unknowns of a jump such as that of dot([u, v], normal)
            for keys, residual in contact.conditions:
                jumps = {symbol: e for symbol, e in contact.jumps.items() if residual.has(symbol)}
                with self.scope.blame(*keys):
                    if not jumps and interface.bounds(self.inside(residual)):
                        unknown = self.confined(residual)[0]
                    else:
                        subject = next(filter(self.scope.variables.jets, jumps.values()), residual)
                        unknown, jets = interface.release(subject, bool(jumps), first)
                        turned |= jets
                    row = interface.row(residual, jumps, first)
                interface.given.append(Joint(unknown, row, interface.everywhere))
            if any(joint.row in turned for joint in interface.implied):
                raise self.scope.document.error(
                    ("interfaces", contact.key),
                    "this interface is curved or slanted, and a condition is on the jump of one "
                    "direction of a vector. Add one for each other direction.",
                )


def partitioned(term: Term, holds: Mask) -> Iterator[Term]:
    """Split a term by which of its residuals hold where, as `holds` (facets, residuals) says."""
    assert term.region is not None
    for pattern in np.unique(holds[holds.any(axis=1)], axis=0):
        facets = (holds == pattern).all(axis=1)
        region = term.region if facets.all() else term.region[facets]
        residuals = tuple(dict.fromkeys(compress(term.residuals, pattern)))
        yield replace(term, residuals=residuals, region=region)


def _continuous(
    equations: Term, variables: Variables, marks: list[sp.Symbol], axes: tuple[int, ...]
) -> Iterator[tuple[int, sp.Expr]]:
    """Yield what must not jump across a normal along these axes, after the number of its unknown.

    For an unknown of order p, its normal derivatives below p - 1; and for each equation, n.F. So an
    unknown of the first order, such as a pressure, is bound only through the fluxes. In a beam the
    bending moment takes the place of the second derivative. The `marks` tell the materials apart.
    """

    def along_normal(component: Callable[[int], sp.Expr]) -> sp.Expr:
        return sp.Add(*(variables.normal(axis) * component(axis) for axis in axes))

    moments = [_moment(flux, variables, marks) for flux in equations.fluxes]
    bent = {jet.unknown for jet in variables.jets(*moments).values()}
    in_space, across = (variables.orders(equations.residuals, a) for a in (variables.space, axes))
    for unknown, order in enumerate(across):
        value = variables.symbol(Jet(unknown, ()))
        # One that only flows across the interface, and diffuses along it, keeps its value.
        for _ in range(max(order - 1 - (unknown in bent), order == 1 < in_space[unknown])):
            yield unknown, value
            value = along_normal(partial(variables.derivative, value))
    yield from enumerate(moments)
    yield from enumerate(along_normal(flux.__getitem__) for flux in equations.fluxes)


def _moment(flux: tuple[sp.Expr, ...], variables: Variables, marks: list[sp.Symbol]) -> sp.Expr:
    """Return EI u_xx, if the flux is its slope and EI differs between materials; else 0."""
    jets, order = variables.jets(*flux), max(variables.orders(flux, variables.space))
    highest = {s: jet for s, jet in jets.items() if jet.order(variables.space) == order > 1}
    if not any(part.diff(symbol).has(*marks) for part in flux for symbol in highest):
        return sp.S.Zero
    if len(flux) > 1 or order > 3:
        raise ExpressionError(
            "a coefficient jumps inside a derivative of the third order or more. That is solved "
            "only for a beam. Write it as a system of the second order."
        )
    lower = {s: variables.symbol(Jet(jet.unknown, jet.axes[1:])) for s, jet in highest.items()}
    return sp.Add(*(flux[0].diff(s) * below for s, below in lower.items() if order == 3))
