"""Find a problem's regions as it is read, refuse those that cannot be, and keep their mesh."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache

import numpy as np
import sympy as sp

from rpinn.base.errors import InputError
from rpinn.base.files import nested
from rpinn.mesh.levels import NEAR
from rpinn.mesh.trees import Tree, leaves, value
from rpinn.problem.geometry.domain import TIME, Domain
from rpinn.problem.geometry.level_sets import LevelSets, is_slanted
from rpinn.problem.geometry.materials import marked, switch
from rpinn.problem.geometry.places import inequalities, items
from rpinn.problem.geometry.space import Geometry
from rpinn.problem.language.scope import Row, Scope
from rpinn.problem.language.syntax import ExpressionError, parse
from rpinn.problem.language.variables import Where
from rpinn.problem.statement import Statement

_INSTANT = re.compile(rf"\s*{TIME}\s*=")


def with_regions(
    statement: Statement, scope: Scope, equations: list[sp.Expr], given: Mapping[str, list[Row]]
) -> Statement:
    """Return the statement with a mesh that follows its shapes, materials and places, if needed.

    equations: their residuals and fluxes. The boundary follows the jumps of the `given` conditions
    too, if it can.
    """
    if not statement.domain.space_dimension:
        return statement
    walls = [row for place, rows in given.items() if not _INSTANT.match(place) for _, row in rows]
    if jumps := _jumps(walls, scope, LevelSets(statement.domain)):
        with suppress(InputError):
            return _Regions(statement, scope, equations).following(jumps)
    return _Regions(statement, scope, equations).following([])


def _jumps(expressions: Iterable[sp.Expr], scope: Scope, sets: LevelSets) -> list[sp.Expr]:
    """Return the fixed tests at which the expressions jump."""
    met, switches = {w.args[0] for e in expressions for w in e.atoms(Where)}, scope.switches
    met &= switches | {-test for test in switches}  # sign(g) tests -g too
    return sorted({p for test in met for p in sets.fixed_parts(test)}, key=sp.default_sort_key)


class _Regions:
    """The tests of the equations, each as a tree and in one way that it was written.

    expressions: those of the equations, with a `switch` in place of each test.
    """

    def __init__(self, statement: Statement, scope: Scope, expressions: list[sp.Expr]) -> None:
        self.statement, self.scope, self.domain = statement, scope, statement.domain
        self.sets, self.trees, self.written = LevelSets(self.domain), list[Tree](), list[sp.Expr]()
        symbols = {test: self._switch(test) for test in _jumps(expressions, scope, self.sets)}
        self.expressions = [marked(expression, symbols.get) for expression in expressions]

    def _switch(self, test: sp.Expr) -> sp.Symbol | None:
        """Add a test and return its symbol, unless it only guards a formula at some points."""
        try:
            tree = self.sets.test(test)
        except ExpressionError as error:
            raise self._refusal(test, f"cannot be followed: {error}") from None
        comparisons = {w.args[0] for w in test.atoms(Where) if w.args[1:] == (0, 1)}
        if any(-level in comparisons for level in comparisons):  # an equality
            return None
        if not leaves(tree):
            if (holds := bool(value(tree, {}) > 0)) and self.sets.grazed:
                return None
            raise self._no_point(test, holds)
        if tree not in self.trees:
            self.trees.append(tree)
            self.written.append(test)
        return switch(self.trees.index(tree))

    def following(self, jumps: list[sp.Expr]) -> Statement:
        """Return the statement with its geometry. The boundary follows these further tests too."""
        domain, content = self.domain, self.statement.content
        tests = [*inequalities(list(content["conditions"]), self.scope), *jumps]
        try:
            places = self.sets.cutting_boundary(tests)
        except ExpressionError as error:
            message = f"a place cannot be followed: {error}"
            raise self.scope.document.error(["conditions"], message) from None
        # With no mesh, the faces of a plain box can still be cut across its axes.
        levels = (self.sets.trees[level] for level in leaves(["+", *places]))
        is_cut = bool(places) and (bool(domain.file) or any(map(is_slanted, levels)))
        needs_mesh = is_cut or domain.is_shaped or domain.warp
        if not (needs_mesh or self.trees):
            return self.statement
        geometry = self._geometry(places)
        entry, arrays = geometry.stored()
        arrays |= nested("file", domain.file.arrays) if domain.file else {}
        content = content | {"geometry": entry | {"box": domain.file is None}}
        statement = Statement(content, self.statement.arrays | arrays)
        self._check_shapes(statement.domain)
        self._check_tests(statement.domain, geometry)
        return statement if needs_mesh or geometry.count > 1 else self.statement

    def _geometry(self, places: list[Tree]) -> Geometry:
        from rpinn.problem.geometry.fitting import Kinds, meshed, scattered  # slow to import

        @cache
        def equations(truths: tuple[bool, ...]) -> tuple[sp.Expr, ...]:
            values = {switch(number): sp.Integer(int(truth)) for number, truth in enumerate(truths)}
            return tuple(expression.xreplace(values) for expression in self.expressions)

        domain, geometry = self.domain, self.sets.geometry(self.trees)
        try:
            if domain.has_mesh:
                return meshed(domain, geometry, Kinds(equations), places)
            return scattered(domain, geometry, Kinds(equations))
        except ExpressionError as error:
            section = ["equations" if self.trees else "conditions"]
            keys = self._keys_of_shape(None) if domain.is_shaped else section
            raise self.scope.document.error(keys, str(error)) from None

    def _check_shapes(self, domain: Domain) -> None:
        for name in domain.geometry.shapes:
            if not domain.in_part(name, domain.boundary).any():
                raise self.scope.document.error(
                    self._keys_of_shape(name),
                    f"the shape {name} cuts nothing from the domain, so it has no boundary. "
                    f"Check its numbers and their units, or remove it. Here {domain.spans}.",
                )

    def _check_tests(self, domain: Domain, geometry: Geometry) -> None:
        """Refuse a test that does not both hold and fail among the places where it is asked."""
        truths, levels = np.unique(geometry.truths, axis=0), geometry.levels
        asked, numbers = np.zeros_like(truths), {switch(n): n for n in range(len(self.trees))}

        @cache
        def walk(node: sp.Expr, cases: tuple[int, ...]) -> None:
            if isinstance(node, Where) and (number := numbers.get(node.args[0])) is not None:
                asked[cases, number] = True
                walk(node.args[1], tuple(case for case in cases if truths[case, number]))
                walk(node.args[2], tuple(case for case in cases if not truths[case, number]))
            elif cases:
                for argument in node.args:
                    walk(argument, cases)

        def is_guard(key: int | str) -> bool:
            """A last `where` may well repeat the boundary, or all of a mesh's groups."""
            if isinstance(key, str):
                return True
            points = domain.fitted.vertices if domain.fitted else domain.boundary.centres
            return bool((np.abs(levels.at(key, points / levels.scale)[0]) <= NEAR).any())

        for expression in self.expressions:
            walk(expression, tuple(range(len(truths))))
        for number, (tree, test) in enumerate(zip(self.trees, self.written, strict=True)):
            holds, is_asked = truths[:, number], asked[:, number]
            if is_asked.any() and not holds[is_asked].any():
                raise self._no_point(test, False, is_hidden=bool(holds.any()))
            if holds.all() and not any(map(is_guard, leaves(tree))):
                raise self._no_point(test, True)

    def _no_point(self, test: sp.Expr, holds: bool, is_hidden: bool = False) -> InputError:
        if is_hidden:
            fault = "holds only where an outer where(...) has chosen already. Put it first."
        else:
            fault = f"{'fails' if holds else 'holds'} nowhere in the domain. Check its numbers and "
            fault += f"their units, or remove it. Here {self.domain.spans}."
            fault += "" if holds else " For a load at a point or on a line, write P*delta(x - a)."
        return self._refusal(test, f"makes a region that no point falls in: it {fault}")

    def _keys_of_shape(self, name: str | None) -> list[str]:
        content = self.statement.content
        keys = [k for k in ("within", "without") if k in content and name in (None, *content[k])]
        return ["domain", keys[0], *([name] if name else [])]

    def _refusal(self, test: sp.Expr, fault: str) -> InputError:
        """Quote the test as it was written, at the line of its definition or equation."""
        content, meaning = self.statement.content, self.scope
        texts = [(("define", name), text) for name, text in content["define"].items()]
        texts += [(("equations", n), text) for n, text in enumerate(content["equations"])]
        for keys, text in texts:
            firsts = [items(text[call.end() :])[0] for call in re.finditer(r"\bwhere\s*\(", text)]
            for written in firsts + [text] * (keys[0] == "define"):
                if meaning.is_test(tree := parse(written)) and meaning.indicator(tree).has(test):
                    return self.scope.document.error(keys, f"the test `{written}` {fault}")
        return self.scope.document.error(["equations"], f"the test `{test} > 0` {fault}")
