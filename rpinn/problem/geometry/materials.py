"""Materials: the regions of space between which the equations jump.

In the terms, each test of the equations becomes a symbol that is 1 or 0 throughout a material. So
a material's coefficients extend smoothly beyond it, and either side of an interface can be asked.
"""

from collections.abc import Callable, Mapping
from functools import cache, cached_property

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.problem.geometry.domain import Domain
from rpinn.problem.geometry.level_sets import LevelSets
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.known import Group
from rpinn.problem.language.variables import Where, real


def switch(number: int) -> sp.Symbol:
    """Return the symbol that stands for the test with this number."""
    return real(f"test[{number}]")


def _mixed(number: int) -> sp.Symbol:
    """Return a symbol that is 1 in a material in which that test both holds and fails."""
    return real(f"mixed[{number}]")


def marked(expression: sp.Expr, mark: Callable[[sp.Expr], sp.Expr | None]) -> sp.Expr:
    """Return the expression with `mark(test)` in place of each test for which that is not None."""

    @cache
    def walk(node: sp.Expr) -> sp.Expr:
        if isinstance(node, Group):
            return node if (symbol := mark(node)) is None else symbol
        if isinstance(node, Where) and (symbol := mark(node.args[0])) is not None:
            return Where(symbol, *map(walk, node.args[1:]))
        arguments = tuple(map(walk, node.args))
        return node if arguments == node.args else node.func(*arguments)

    return walk(expression)


class Materials:
    """A domain's materials. `written` has the file's tests by their names, then by their texts."""

    def __init__(self, domain: Domain, written: Mapping[str, sp.Expr]) -> None:
        self.domain, self.written, self.count = domain, written, domain.material_count
        self._sets, self._number = LevelSets(domain), cache(self._find)
        truths, materials = domain.geometry.truths, domain.geometry.materials
        first = truths[np.unique(materials, return_index=True)[1]]
        mixed: Mask = (materials == np.arange(self.count)[:, None]) @ (truths != first[materials])
        self._table = {switch(number): 1.0 * column for number, column in enumerate(first.T)}
        self._table |= {_mixed(n): 1.0 * column for n, column in enumerate(mixed.T) if column.any()}

    def values(self, material: Indices | int) -> dict[sp.Symbol, Floats]:
        """Return the value of each symbol in these materials."""
        return {symbol: column[material] for symbol, column in self._table.items()}

    def indicators(self, material: int) -> dict[sp.Symbol, sp.Expr]:
        """Return the same for one material, for `xreplace`."""
        return {symbol: sp.Integer(int(v)) for symbol, v in self.values(material).items()}

    def marked(self, expression: sp.Expr, is_equation: bool = False) -> sp.Expr:
        """Return the expression with symbols for the tests that the equations have too."""

        def mark(test: sp.Expr) -> sp.Expr | None:
            if (number := self._number(test)) is None:
                return None
            is_plain = is_equation or _mixed(number) not in self._table
            return switch(number) if is_plain else Where(_mixed(number), test, switch(number))

        return marked(expression, mark)

    def holds(self, test: sp.Expr) -> Mask:
        """Tell the materials (count,) throughout which a test of space holds."""
        (values,) = evaluate([test], dict(zip(self._sets.space, self._probes.T, strict=False)))
        return (values > 0).all(axis=0)

    @cached_property
    def names(self) -> list[str]:
        """Each one's name: that of the narrowest test of the file that holds in it."""
        space = set(self._sets.space)
        fixed = {n: self.holds(t) for n, t in self.written.items() if t.free_symbols <= space}
        ranked = sorted(fixed, key=lambda name: (not name.isidentifier(), fixed[name].sum()))
        ranked = [name for name in ranked if not fixed[name].all()]
        rest = "the rest" if ranked else "region"
        names = [next((n for n in ranked if fixed[n][m]), rest) for m in range(self.count)]
        return [
            f"{name} #{names[:m].count(name) + 1}" if names.count(name) > 1 else name
            for m, name in enumerate(names)
        ]

    @cached_property
    def _probes(self) -> Floats:
        """Some points (count, 32, coordinates) of each material."""
        unit = np.random.default_rng(0).random((32, self.domain.dimension))
        return np.array([self.points(material, unit) for material in range(self.count)])

    @cached_property
    def shares(self) -> Floats:
        """Each material's share of the domain's volume."""
        measures = np.array([piece.measure for piece in self.domain.pieces])
        return measures / measures.sum()

    @cached_property
    def bounds(self) -> Floats:
        """Each material's bounding box (count, space, 2), from the corners of its cells."""
        return np.array([piece.bounds for piece in self.domain.pieces])

    def points(self, material: int, unit: Floats) -> Floats:
        """Map the unit cube (n, d) onto one material, at all times."""
        return self.domain.pieces[material].points(unit)[0]

    def _find(self, test: sp.Expr) -> int | None:
        """Return the number of a test among the geometry's, if it is one of them."""
        try:
            sets, tests = self._sets, self.domain.geometry.tests
            return tests.index(sets.test(test)) if sets.is_fixed(test) else None
        except ValueError:
            return None
