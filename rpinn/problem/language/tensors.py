"""Vectors and matrices, as numpy arrays of SymPy expressions, and their algebra."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import sympy as sp

from rpinn.problem.language.complexes import squared_modulus
from rpinn.problem.language.syntax import ExpressionError
from rpinn.problem.language.variables import without_abs

Value: TypeAlias = Any
"""An expression, or an array (n,) or (n, n) of them."""

_MOST_ROWS = 4  # of a determinant, whose terms grow as n!


def each(function: Callable[..., sp.Expr], *values: Value) -> Value:
    """Apply a function to each component. A single value serves for all of them."""
    if not any(isinstance(value, np.ndarray) for value in values):
        return function(*values)
    arrays = np.broadcast_arrays(*(np.asarray(value, object) for value in values))
    results = list(map(function, *(array.flat for array in arrays)))
    return np.array(results, object).reshape(arrays[0].shape)


def components(value: Value) -> list[sp.Expr]:
    """Return the components, row by row."""
    return list(np.ravel(value))


def described(value: Value) -> str:
    match np.shape(value):
        case (size,):
            return f"a vector of {size} component{'s' * (size > 1)}"
        case (rows, columns):
            return f"a {rows} x {columns} matrix"
    return "a single value"


def scalar(value: Value) -> sp.Expr:
    if np.size(value) != 1:
        remedy = "dot or div" if np.ndim(value) == 1 else "dot, inner or trace"
        raise ExpressionError(
            f"{described(value)} stands where a single value should. Use {remedy}, norm, or a "
            f"component such as {'v[0]' if np.ndim(value) == 1 else 'A[0, 1]'}."
        )
    return components(value)[0]


def stacked(items: list[Value]) -> Value:
    """Make a vector of values, or a matrix of rows."""
    if all(np.size(item) == 1 for item in items) and (items[1:] or np.ndim(items[0]) == 0):
        return np.array(list(map(scalar, items)), object)
    if any(np.shape(item) != (len(items),) for item in items):
        raise ExpressionError("a matrix must be square, with a list a row: [[a, b], [c, d]].")
    return np.array(items, object)


def product(a: Value, b: Value) -> Value:
    if np.size(a) > 1 and np.size(b) > 1:
        raise ExpressionError(
            f"it multiplies {described(a)} by {described(b)}. Write dot(a, b) for their product, "
            "inner(a, b) for the sum over all components, or outer(a, b)."
        )
    a, b = sorted((a, b), key=lambda value: (np.size(value), np.ndim(value)))
    return each(sp.Mul, scalar(a), b)


class Algebra:
    """Products of vectors, which have a component for each of the `dimension` coordinates of space.

    There may be more `directions`: about an axis, a matrix also has the hoop direction, on which
    nothing depends. What lacks those components is padded with zeros. The `handedness` of the
    directions is 1 or -1.
    """

    dimension: int
    directions: tuple[str, ...]
    handedness: int

    def padded(self, value: Value, size: int = 0) -> Value:
        size = size or len(self.directions)
        if not np.ndim(value) or not self.dimension <= len(value) < size:
            return value
        return each(sp.S, np.pad(value, (0, size - len(value))))

    def trimmed(self, value: Value) -> Value:
        """Drop the further directions from a vector that has nothing along them."""
        is_plain = np.ndim(value) == 1 and all(part == 0 for part in value[self.dimension :])
        return value[: self.dimension] if is_plain else value

    def spatial(self, value: Value, name: str) -> Value:
        """Return a vector or a matrix over all the directions, for the function with this name."""
        if len(value := self.padded(np.atleast_1d(value))) != len(self.directions):
            size = f"{self.dimension} components" if self.dimension else "one size"
            raise ExpressionError(
                f"{name} takes vectors of {size}, such as grad(u) or "
                "[a, b], or matrices with such rows."
            )
        return value

    def alike(self, values: list[Value], verb: str) -> list[Value]:
        """Bring the values to one shape. 0 is also the zero vector and the zero matrix."""
        others = [value for value in values if np.ndim(value) or value not in (0, 0.0)]
        if len(set(map(np.shape, others))) < 2:
            return values
        if all(np.size(value) == 1 for value in values):
            return list(map(scalar, values))
        for other in others:
            if np.shape(self.padded(other)) != np.shape(self.padded(others[0])):
                raise ExpressionError(
                    f"it {verb} {described(others[0])} and {described(other)}, which is of another "
                    "size. Use dot or div; or beside a matrix, write a*identity for a value a."
                )
        return list(map(self.padded, values))

    def dot(self, a: Value, b: Value) -> Value:
        if self._are_states(a, b):
            return np.dot(a, b)
        return self.trimmed(np.dot(self.spatial(a, "dot"), self.spatial(b, "dot")))

    def _are_states(self, a: Value, b: Value) -> bool:
        """Tell whether both have one size beyond that of space, as the states of a system do."""
        return bool(np.ndim(a) and np.ndim(b)) and len(a) == len(b) > len(self.directions)

    def inner(self, a: Value, b: Value) -> sp.Expr:
        return sp.Add(*components(each(sp.Mul, *self.alike([a, b], "pairs"))))

    def outer(self, a: Value, b: Value) -> Value:
        if 2 in (np.ndim(a), np.ndim(b)):
            raise ExpressionError("outer takes two vectors. For matrices, use dot or inner.")
        if self._are_states(a, b):
            return np.outer(a, b)
        return np.outer(self.spatial(a, "outer"), self.spatial(b, "outer"))

    def cross(self, a: Value, b: Value) -> Value:
        return self.axial(np.outer(self.in_three(b, "cross"), self.in_three(a, "cross")))

    def in_three(self, value: Value, name: str) -> Value:
        """Return a vector of three components. In a plane, a single value is one across it."""
        if self.dimension == 2 and not np.ndim(value):
            return np.array([sp.S.Zero, sp.S.Zero, value], object)
        if np.shape(value := self.padded(value, 3)) != (3,):
            raise ExpressionError(f"{name} takes vectors of 2 or 3 components, such as [u, v, w].")
        return value

    def axial(self, a: Value) -> Value:
        """Return the vector e_ijk a_kj. In a plane, it is a single value or lies in the plane."""
        v = self.handedness * (a - a.T)[(2, 0, 1), (1, 2, 0)]
        if self.dimension == 2 and v[0] == v[1] == 0:
            return v[2]
        return v[:2] if self.dimension == 2 and v[2] == 0 else v


def norm(value: Value) -> sp.Expr:
    return without_abs(sp.sqrt(sp.Add(*map(squared_modulus, components(value)))))


def _cofactor(a: Value, row: int, column: int) -> sp.Expr:
    return (-1) ** (row + column) * _determinant(np.delete(np.delete(a, row, 0), column, 1))


def _determinant(a: Value) -> sp.Expr:
    """Expand by the first row. SymPy's own would multiply out the entries too."""
    if len(a) > _MOST_ROWS:
        raise ExpressionError(f"det and inverse take matrices of up to {_MOST_ROWS} rows.")
    return sp.Add(*(a[0, j] * _cofactor(a, 0, j) for j in range(len(a)))) if len(a) else sp.S.One


def _inverse(a: Value) -> Value:
    if (determinant := _determinant(a)).is_zero:
        raise ExpressionError("it inverts a matrix whose determinant is 0. Check its entries.")
    rows = range(len(a))
    return np.array([[_cofactor(a, j, i) / determinant for j in rows] for i in rows], object)


def _mises(a: Value) -> sp.Expr:
    """Return sqrt(3/2 s:s), with s the deviator. Missing rows are zero, as in plane stress."""
    if len(a) > 3:
        raise ExpressionError("mises takes a matrix of up to 3 rows.")
    a = each(sp.S, np.pad(a, (0, 3 - len(a))))
    pairs = ((0, 1), (1, 2), (2, 0))
    squares = [squared_modulus(a[i, i] - a[j, j]) / 2 for i, j in pairs]
    squares += [3 * squared_modulus((a[i, j] + a[j, i]) / 2) for i, j in pairs]
    return without_abs(sp.sqrt(sp.Add(*squares)))


OF_MATRICES: dict[str, Callable[[Value], Value]] = {
    "sym": lambda a: (a + a.T) / 2,
    "transpose": np.transpose,
    "trace": np.trace,
    "det": _determinant,
    "inverse": _inverse,
    "mises": _mises,
}


def of_matrix(name: str, a: Value) -> Value:
    if np.ndim(a) != 2 and np.size(a) > 1:
        raise ExpressionError(f"{name} takes a matrix, as grad([u, v]) is, and got {described(a)}.")
    return OF_MATRICES[name](np.atleast_2d(a))
