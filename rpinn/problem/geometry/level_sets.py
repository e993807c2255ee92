"""From a test in SymPy to a tree over the signs of smooth levels, which needs no SymPy.

Each level must be smooth where it vanishes. So abs, min, max, products and angles are taken apart,
and a function of one coordinate becomes the planes at its roots.
"""

import json
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.mesh.levels import NEAR, THINNEST, Levels, plane, sign_change
from rpinn.mesh.skin import may_cross
from rpinn.mesh.trees import Tree, bounds, leaves, value
from rpinn.problem.geometry.space import Geometry, Space, scales
from rpinn.problem.language.evaluate import operation
from rpinn.problem.language.known import Group, Known
from rpinn.problem.language.syntax import ExpressionError
from rpinn.problem.language.variables import Where, real, without_abs

MAX_LEVELS = 400
TOO_MANY = f"the tests have over {MAX_LEVELS} surfaces. Use a mesh file."
_MOST_STEPS = 20_000
_PROBES = 4  # points at which two levels are compared


class TooThin(ExpressionError):
    """A test has a layer that no mesh can resolve."""


class LevelSets:
    """Gathers the levels of tests on a domain's box, after those that the domain has."""

    def __init__(self, domain: Space) -> None:
        self.domain, self.trees, d = domain, [*domain.geometry.levels.trees], domain.space_dimension
        self.space = list(map(real, domain.coordinates[:d]))
        self.box, self.extent = domain.bounds[:d], domain.extent[:d]
        # Whether a level was dropped that reaches zero but does not change its sign in the box.
        self.grazed = False
        self._probes = self.box[:, 0] + self.extent * np.random.default_rng(0).random((_PROBES, d))
        self._marks = [self._mark(level) for level in self.trees]
        self._steps = 0

    def is_fixed(self, test: sp.Expr) -> bool:
        """Tell whether a test depends on space alone, by a formula or by a mesh's groups."""
        is_formula = all(isinstance(field, Group) for field in test.atoms(Known))
        return is_formula and bool(test.free_symbols) and test.free_symbols <= set(self.space)

    def test(self, test: sp.Expr) -> Tree:
        """Return a tree that is 1 where `test` is positive, and else 0."""
        self.grazed, self._steps = False, 0
        return self._positive(test)

    def fixed_parts(self, test: sp.Expr) -> Iterator[sp.Expr]:
        """Yield the test; or of one that moves, its parts that do not."""
        if self.is_fixed(test):
            yield test
            return
        parts = [test]
        while parts:
            part = parts.pop()
            if isinstance(part, Group):
                yield part
            elif isinstance(part, Where) and set(part.args[1:]) == {0, 1}:
                yield from self.fixed_parts(part.args[0])
            elif part.is_Add or part.is_Mul or part.is_Pow:
                parts += part.args

    def cutting_boundary(self, tests: Iterable[sp.Expr]) -> list[Tree]:
        """Return the trees of the tests that the boundary must be cut along.

        A mesh file is not cut by one that only selects its facets, such as those of a round hole.
        """
        trees, domain = [], self.domain
        for test in filter(self.is_fixed, tests if domain.has_mesh else ()):
            known = len(self.trees)
            try:
                tree = self.test(test)
            except TooThin:  # as in `x <= 1e-8`, which allows for rounding
                tree = 1.0
            levels = Levels(self.trees, scales(self.extent)[0], domain.warp)
            used = (level for level in leaves(tree) if not isinstance(level, str))
            if any(domain.file is None or may_cross(domain.file, levels, n) for n in used):
                trees.append(tree)
            else:
                del self.trees[known:], self._marks[known:]
        return trees

    def geometry(self, tests: list[Tree]) -> Geometry:
        """Return the domain's shapes with these levels and tests, for a mesh to be fitted to."""
        levels = Levels(self.trees, scales(self.extent)[0])
        return replace(self.domain.geometry, levels=levels, tests=tests)

    def _positive(self, g: sp.Expr) -> Tree:
        self._steps += 1
        if self._steps > _MOST_STEPS:
            raise ExpressionError(TOO_MANY)
        if g.is_number:
            return float(bool(g.is_extended_real and g > 0))
        if _is_logic(g):
            return _where(self._logic(g), 1.0, 0.0)
        if len(g.free_symbols) == 1 and not g.has(Group):
            return self._planes(g)
        if branches := sorted(g.atoms(Where, Group), key=sp.default_sort_key):
            w = branches[-1]
            test, a, b = w.args if isinstance(w, Where) else (w, sp.S.One, sp.S.Zero)
            return _where(*map(self._positive, (test, g.xreplace({w: a}), g.xreplace({w: b}))))
        if g.is_Mul:
            first, rest = map(self._positive, g.as_two_terms())
            return _where(first, rest, negated(rest))
        if g.is_Pow and g.exp.is_Integer:
            self.grazed |= g.exp.is_even
            return 1.0 if g.exp.is_even else self._positive(g.base)
        if (angle := _angle(g)) is not None:
            return self._positive(angle)
        least, most = bounds(self._tree(g), *self.box.T)
        if least >= 0 or most <= 0:
            self.grazed |= least == 0 or most == 0
            return float(most > 0)
        return self._level([self._tree(e) for e in (g, *(g.diff(x) for x in self.space))])

    def _logic(self, e: sp.Expr) -> Tree:
        if e.is_number:
            return float(e)
        if isinstance(e, Group):
            return ["x", e.label]
        if isinstance(e, Where):
            return _where(self._positive(e.args[0]), *map(self._logic, e.args[1:]))
        if e.is_Pow:
            return ["^", *map(self._logic, e.args)]
        return ["+" if e.is_Add else "*", *sorted(map(self._logic, e.args), key=json.dumps)]

    def _planes(self, g: sp.Expr) -> Tree:
        (x,) = g.free_symbols
        axis, tree = self.space.index(x), self._tree(g)
        (low, high), extent = self.box[axis], self.extent[axis]
        slope = sp.S.Zero if g.has(Where) else g.diff(x)
        if slope.is_number and slope != 0:
            roots = np.array([float(-g.subs(x, 0) / slope)])
        else:
            roots = _roots(tree, axis, low, high)
            self.grazed |= bool(np.isin(0, bounds(tree, *self.box.T)))
        margins = np.minimum(roots - low, high - roots) / extent
        self.grazed |= bool((np.abs(margins) <= NEAR).any())
        ends = np.concatenate([[low], roots[margins > NEAR], [high]])
        if len(ends) > MAX_LEVELS:
            raise ExpressionError(TOO_MANY)
        if np.diff(ends).min() < THINNEST * extent:
            raise TooThin(f"it has a layer thinner than {THINNEST:g} of the domain.")
        signs = 1.0 * (value(tree, {axis: 0.6 * ends[:-1] + 0.4 * ends[1:]}) > 0)
        test: Tree = float(signs[0])
        for root, sign in zip(ends[1:-1].tolist(), signs[1:].tolist(), strict=True):
            test = _where(self._level(plane(axis, root, len(self.space))), sign, test)
        return test

    def _level(self, trees: list[Tree]) -> Tree:
        """Return the sign of a new level, or of the known one that is a multiple of it."""
        mark = self._mark(trees)
        known = np.reshape(self._marks, (-1, _PROBES))
        for sign in (1, -1):
            for number in np.flatnonzero(np.abs(known - sign * mark).max(axis=1) < 1e-4 * NEAR):
                return ["x", int(number)] if sign > 0 else negated(["x", int(number)])
        if len(self.trees) == MAX_LEVELS:
            raise ExpressionError(TOO_MANY)
        self.trees.append(trees)
        self._marks.append(mark)
        return ["x", len(self.trees) - 1]

    def _mark(self, trees: list[Tree]) -> Floats:
        """Return a level's distances from the probes, or its length where it is undefined."""
        distance = Levels([trees], self.extent).at(0, self._probes / self.extent)[0]
        return np.where(np.isfinite(distance), distance, len(json.dumps(trees)))

    def _tree(self, e: sp.Expr) -> Tree:
        if e.is_number:
            if not np.isfinite(number := float(e) if e.is_extended_real else np.nan):
                raise ExpressionError("a constant in it is too large, or is not a real number.")
            return number
        if e.is_Symbol:
            return ["x", self.space.index(e)]
        if isinstance(e, sp.Abs):
            return self._tree(without_abs(e))
        if isinstance(e, Where) and e.args[0] == e.args[1] == -e.args[2]:
            return ["^", ["^", self._tree(e.args[0]), 2.0], 0.5]  # abs, with tight bounds
        return [operation(e), *map(self._tree, e.args)]


def is_slanted(level: list[Tree]) -> bool:
    """Tell whether a level is anything but a plane across an axis."""
    return sum(slope != 0 for slope in level[1:]) > 1


def planes_across(levels: list[list[Tree]], axis: int) -> list[float]:
    """Return the places of those levels that are planes across this axis."""
    planes = [level[0] for level in levels if not is_slanted(level) and level[1 + axis] == 1]
    return [-float(value(g, {axis: 0.0})) for g in planes]


def negated(test: Tree) -> Tree:
    return _where(test, 0.0, 1.0)


def _where(test: Tree, a: Tree, b: Tree) -> Tree:
    if not isinstance(test, list):
        return a if test > 0 else b
    if test[0] == "where" and test[2:] in ([1.0, 0.0], [0.0, 1.0]):
        return _where(test[1], *((a, b) if test[2] else (b, a)))
    return a if a == b else ["where", test, a, b]


def _is_logic(e: sp.Expr) -> bool:
    """Tell whether it is sums and products of tests, and so changes only by jumps."""
    if isinstance(e, Where):
        return all(map(_is_logic, e.args[1:]))
    is_arithmetic = e.is_Add or e.is_Mul or e.is_Pow
    return e.is_number or isinstance(e, Group) or (is_arithmetic and all(map(_is_logic, e.args)))


def _angle(g: sp.Expr) -> sp.Expr | None:
    """Rewrite a atan2(y, x) + b > 0 as a test of half planes, since the angle itself jumps."""
    b, rest = g.as_coeff_Add()
    a, angle = rest.as_coeff_Mul()
    if not isinstance(angle, sp.atan2):
        return None
    (y, x), limit = angle.args, float(-b / a)
    cosine, sine = (round(f(limit), 15) for f in (np.cos, np.sin))
    past = Where(y * float(cosine) - x * float(sine), 1, 0)
    exceeds = Where(y, past, 0) if limit >= 0 else Where(y, 1, past)
    exceeds = exceeds if abs(limit) < np.pi else sp.Integer(int(limit < 0))
    return exceeds if a > 0 else 1 - exceeds


def _roots(tree: Tree, axis: int, low: float, high: float) -> Floats:
    """Find where a function of one coordinate changes sign. Its bounds rule out all the rest."""
    margin = THINNEST * (high - low) / 3
    starts, width = np.array([low - margin]), high - low + 2.3 * margin
    while width > NEAR * (high - low) and len(starts) < 20_000:
        width /= 16
        starts = (starts[:, None] + width * np.arange(16)).ravel()
        least, most = bounds(tree, {axis: starts}, {axis: starts + 1.001 * width})
        starts = starts[(least <= 0) & (most > 0)]
    nodes = np.union1d(starts, starts + 1.001 * width)
    signs = value(tree, {axis: nodes}) > 0
    changes = np.flatnonzero(signs[1:] != signs[:-1])
    ends = nodes[changes, None], nodes[changes + 1, None]
    roots = sign_change(lambda x: value(tree, {axis: x[:, 0]}), *ends)[:, 0]
    return np.where(np.abs(roots) < 1e-17 * (high - low), 0, roots)
