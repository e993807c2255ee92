"""What the equations imply to be continuous between two materials."""

from collections.abc import Callable, Iterator
from functools import partial

import sympy as sp

from rpinn.problem.definition import Term
from rpinn.problem.language.syntax import ExpressionError
from rpinn.problem.language.variables import Jet, Variables


def continuous(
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
