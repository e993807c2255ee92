"""Which tests a domain's mesh must follow besides those of its materials, and such a mesh."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import sympy as sp

from rpinn.mesh.levels import Levels
from rpinn.mesh.skin import may_cross
from rpinn.mesh.trees import Tree, leaves
from rpinn.problem.geometry.domain import Domain
from rpinn.problem.geometry.level_sets import LevelSets, TooThin
from rpinn.problem.geometry.shapes import Geometry, scales
from rpinn.problem.language.known import Group
from rpinn.problem.language.variables import Where, real


def level_sets(domain: Domain) -> LevelSets:
    """Return the domain's levels, to which more can be added."""
    d, known = domain.space_dimension, domain.geometry.levels.trees
    return LevelSets(list(map(real, domain.coordinates[:d])), domain.bounds[:d], known)


def with_tests(domain: Domain, sets: LevelSets, tests: list[Tree]) -> Geometry:
    """Return the domain's shapes with these levels and tests, for a mesh to be fitted to."""
    levels = Levels(sets.trees, scales(sets.extent)[0])
    return replace(domain.geometry, levels=levels, tests=tests)


def following(domain: Domain, tests: Iterable[sp.Expr], on_boundary: bool = False) -> Domain:
    """Return the domain with a mesh that follows these tests too, so that integrals stay exact.

    on_boundary: only the boundary need follow them. The new domain has no interfaces.
    """
    if not (tests := list(tests)) or not domain.space_dimension or not domain.has_mesh:
        return domain
    sets, known = level_sets(domain), domain.geometry.tests
    parts = [part for test in tests for part in fixed_parts(test, sets)]
    trees = cutting_boundary(domain, parts, sets) if on_boundary else list(map(sets.test, parts))
    if not (trees := [tree for tree in trees if tree not in known and leaves(tree)]):
        return domain
    from rpinn.problem.geometry.fitting import Kinds, fitted_mesh  # SciPy is slow to import

    places, others = (trees, []) if on_boundary else ([], trees)
    fitted = fitted_mesh(domain, with_tests(domain, sets, known + others), Kinds(), places)[0]
    materials = domain.material_of(fitted.curved(fitted.straight.cells).centres)
    return replace(domain, geometry=with_tests(domain, sets, known).on(fitted, materials))


def fixed_parts(test: sp.Expr, sets: LevelSets) -> Iterator[sp.Expr]:
    """Yield the test; or of one that moves, its parts that do not."""
    if sets.is_fixed(test):
        yield test
        return
    parts = [test]
    while parts:
        part = parts.pop()
        if isinstance(part, Group):
            yield part
        elif isinstance(part, Where) and set(part.args[1:]) == {0, 1}:
            yield from fixed_parts(part.args[0], sets)
        elif part.is_Add or part.is_Mul or part.is_Pow:
            parts += part.args


def cutting_boundary(domain: Domain, tests: Iterable[sp.Expr], sets: LevelSets) -> list[Tree]:
    """Return the trees of the tests that the boundary must be cut along.

    A mesh file is not cut by one that only selects its facets, such as those of a round hole.
    """
    trees = []
    for test in filter(sets.is_fixed, tests if domain.has_mesh else ()):
        known = len(sets.trees)
        try:
            tree = sets.test(test)
        except TooThin:  # as in `x <= 1e-8`, which allows for rounding
            tree = 1.0
        levels, file = Levels(sets.trees, scales(sets.extent)[0], domain.warp), domain.file
        used = (level for level in leaves(tree) if not isinstance(level, str))
        if any(file is None or may_cross(file, levels, level) for level in used):
            trees.append(tree)
        else:
            sets.forget(known)
    return trees
