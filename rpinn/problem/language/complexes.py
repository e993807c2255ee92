"""Complex values, as a + J b with a and b real.

J is a plain symbol and not SymPy's I, so that the root of a negative constant stays a fault.
"""

from collections.abc import Callable
from functools import reduce

import sympy as sp

from rpinn.problem.language.syntax import ExpressionError
from rpinn.problem.language.variables import Where, exp, symbols_in, without_abs

J = sp.Symbol("1j")

Pair = tuple[sp.Expr, sp.Expr]

# Each function of a + J b, in terms of simpler ones.
_RULES: dict[str, Callable[[sp.Expr, sp.Expr], sp.Expr]] = {
    "exp": lambda a, b: exp(a) * (sp.cos(b) + J * sp.sin(b)),
    "log": lambda a, b: sp.log(a**2 + b**2) / 2 + J * argument(a + J * b),
    "sin": lambda a, b: sp.sin(a) * sp.cosh(b) + J * sp.cos(a) * sp.sinh(b),
    "cos": lambda a, b: sp.cos(a) * sp.cosh(b) - J * sp.sin(a) * sp.sinh(b),
    "sinh": lambda a, b: sp.sinh(a) * sp.cos(b) + J * sp.cosh(a) * sp.sin(b),
    "cosh": lambda a, b: sp.cosh(a) * sp.cos(b) + J * sp.sinh(a) * sp.sin(b),
    "tan": lambda a, b: sp.sin(a + J * b) / sp.cos(a + J * b),
    "tanh": lambda a, b: sp.sinh(a + J * b) / sp.cosh(a + J * b),
    "sech": lambda a, b: 1 / sp.cosh(a + J * b),
}


def split(z: sp.Expr) -> Pair:
    """Return the real and the imaginary part. Roots and logarithms take their principal values."""
    if J not in symbols_in(z):
        return z, sp.S.Zero
    if z == J:
        return sp.S.Zero, sp.S.One
    parts = list(map(split, z.args))
    a, b = zip(*parts, strict=True)
    if z.is_Add:
        return sp.Add(*a), sp.Add(*b)
    if z.is_Mul:
        return reduce(_times, parts)
    if z.is_Pow:
        return _power(*parts[0], z.exp)
    if isinstance(z, Where):
        return Where(z.args[0], *a[1:]), Where(z.args[0], *b[1:])
    if (name := type(z).__name__) not in _RULES:
        raise ExpressionError(f"{name} takes real values. Use re(...), im(...) or abs(...) in it.")
    return split(_RULES[name](*parts[0]))


def linearly(function: Callable[[sp.Expr], sp.Expr], z: sp.Expr) -> sp.Expr:
    """Apply a linear function of real values to a value that may be complex."""
    a, b = split(z)
    return function(a) if b == 0 else function(a) + J * function(b)


def squared_modulus(z: sp.Expr) -> sp.Expr:
    return sp.Add(*(part**2 for part in split(z)))


def modulus(z: sp.Expr) -> sp.Expr:
    return without_abs(sp.sqrt(squared_modulus(z))) if z.has(J) else Where(z, z, -z)


def argument(z: sp.Expr) -> sp.Expr:
    a, b = split(z)
    return Where(-a, sp.pi.evalf(), 0) if b == 0 else sp.atan2(b, a)


def _times(z: Pair, w: Pair) -> Pair:
    return z[0] * w[0] - z[1] * w[1], z[0] * w[1] + z[1] * w[0]


def _power(a: sp.Expr, b: sp.Expr, p: sp.Expr) -> Pair:
    """Return the parts of (a + J b)^p. A small whole power is multiplied out."""
    if p.has(J):
        return split(_RULES["exp"](*split(p * _RULES["log"](a, b))))
    if not p.is_Integer or abs(p) > 8:
        radius, angle = without_abs((a**2 + b**2) ** (p / 2)), p * argument(a + J * b)
        return radius * sp.cos(angle), radius * sp.sin(angle)
    a, b = reduce(_times, [(a, b)] * abs(int(p)))
    return (a, b) if p > 0 else (a / (a**2 + b**2), -b / (a**2 + b**2))
