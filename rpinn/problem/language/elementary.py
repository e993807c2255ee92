"""The tables of the language's functions that need no more than their arguments.

Each is written with those `_OF_SYMPY`, exp, atan2 and floor, which are all that an evaluator must
know beside sums, products, powers and `Where`. So a function added here needs no other change.
"""

import math
from collections.abc import Callable
from functools import partial, reduce

import sympy as sp

from rpinn.problem.language.complexes import J, argument, modulus, split
from rpinn.problem.language.tensors import OF_MATRICES, Value, each, norm, of_matrix
from rpinn.problem.language.variables import Dirac, Where, exp

_INVERTIBLE = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_OF_SYMPY = (*_INVERTIBLE, *(f"a{name}" for name in _INVERTIBLE), "sech", "log", "erf", "erfc")


def _numbers_last(values: tuple[sp.Expr, ...]) -> list[sp.Expr]:
    """A tie goes to the last, so that sqrt(max(0, u)) has a finite slope at u = 0."""
    return sorted(values, key=lambda value: bool(value.is_number))


# These take a constant that is beyond a double's range.
OF_ANY_SIZE = ("log", "ln", "log10", "sqrt", "abs")
FUNCTIONS: dict[str, Callable[[sp.Expr], sp.Expr]] = {
    **{name: getattr(sp, name) for name in _OF_SYMPY},
    **{f"arc{name}": getattr(sp, f"a{name}") for name in _INVERTIBLE},
    "ln": sp.log,
    "log10": lambda a: sp.log(a) / math.log(10),
    "sqrt": sp.sqrt,
    "abs": modulus,
    "exp": exp,
    "sec": lambda a: 1 / sp.cos(a),
    "csc": lambda a: 1 / sp.sin(a),
    "cot": lambda a: sp.cos(a) / sp.sin(a),
    "csch": lambda a: 1 / sp.sinh(a),
    "coth": lambda a: 1 / sp.tanh(a),
    "arg": argument,
}
# These take only real values.
OF_REALS: dict[str, Callable[..., sp.Expr]] = {
    "min": lambda *values: reduce(lambda a, b: Where(b - a, a, b), _numbers_last(values)),
    "max": lambda *values: reduce(lambda a, b: Where(a - b, a, b), _numbers_last(values)),
    "atan2": sp.atan2,
    "sign": lambda a: Where(a, 1, Where(-a, -1, 0)),
    "delta": Dirac,
}
# These take vectors and matrices too.
OF_TENSORS: dict[str, Callable[[Value], Value]] = {
    **{name: partial(of_matrix, name) for name in OF_MATRICES},
    "norm": norm,
    "re": partial(each, lambda z: split(z)[0]),
    "im": partial(each, lambda z: split(z)[1]),
    "conj": partial(each, lambda z: z.xreplace({J: -J})),
}
