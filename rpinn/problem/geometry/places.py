"""Where a condition holds: from the text of a place to a region of the domain."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import pairwise, permutations

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats, Mask
from rpinn.base.errors import suggestion
from rpinn.mesh.build import box_mesh
from rpinn.mesh.locate import holders
from rpinn.mesh.simplex import barycentric_gradients
from rpinn.problem.geometry.domain import TIME, Domain, Region
from rpinn.problem.geometry.level_sets import LevelSets, is_slanted, planes_across
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.expressions import Meaning, Switch
from rpinn.problem.language.syntax import ExpressionError, Node, parse, spelling

WHOLE_BOUNDARY = "boundary"

_COMPARISON = "[<=>≤≥]"
# Mesh files round their coordinates, sometimes to single precision.
_TOLERANCE = 1e-6
# On a curve or a slanted line, each vertex is rounded in its own way, perhaps to six digits.
_TOLERANCE_OF_CURVES = 1e-4
# In a model of format 1 or 2, a box has no mesh for a curved test. It gets so many cells a side.
_CELLS_FOR_CURVES = {2: 1000, 3: 100}


class Places:
    """Resolves the places of one problem, which must all be given first.

    boundary: the facets to choose from, if they are not those of the domain's boundary.
    """

    def __init__(
        self, domain: Domain, meaning: Meaning, places: list[str], boundary: Region | None = None
    ) -> None:
        self.domain, self.meaning = domain, meaning
        is_plain = domain.is_box and domain.has_mesh and domain.fitted is None
        self.boundary = boundary or (self._faces(places) if is_plain else domain.boundary)
        self.covered = np.zeros(len(self.boundary.corners), bool)

    def region(self, place: str) -> Region:
        """Return a place's region. `boundary` is what other places leave, so ask for it last."""
        if isinstance(chosen := self._resolved(place), Region):
            return chosen
        if not chosen.any():
            raise ExpressionError(
                f"it matches no part of the boundary. {self._what_exists()} A support or a held "
                "surface inside the domain belongs under `interfaces`."
            )
        self.covered |= chosen
        return self.boundary[chosen]

    def chosen(self, place: str) -> Mask:
        """Tell which facets a place selects. An instant or a point selects none."""
        chosen = self._resolved(place)
        return np.zeros_like(self.covered) if isinstance(chosen, Region) else chosen

    def is_rest(self, place: str) -> bool:
        return place.lower() == WHOLE_BOUNDARY

    def uncovered(self) -> Region | None:
        return None if self.covered.all() else self.boundary[~self.covered]

    def _resolved(self, place: str) -> Region | Mask:
        if self.is_rest(place):
            return ~self.covered
        if (part := self._part(place)) is not None:
            return part
        if len(listed := items(place)) > 1:
            self._check_commas(listed)
        elif re.search(_COMPARISON, place) and (fixed := self._fixed(parse(place))):
            return self._instant(fixed) or self._point(fixed) or self._item(place)
        return np.any(list(map(self._item, listed)), axis=0)

    def _check_commas(self, listed: list[str]) -> None:
        """Refuse commas between tests if they could be those of decimals, or of a point."""
        tests = [item for item in listed if re.search(_COMPARISON, item)]
        has_number = any(i[:1].isdigit() and self._part(i) is None for i in {*listed} - {*tests})
        fixed = [self._fixed(parse(test)) for test in tests if tests == listed]
        if (tests and has_number) or (all(fixed) and len(set().union(*fixed)) > 1):
            raise ExpressionError(
                "a comma could mean several things. Join places with `or`, join the coordinates of "
                "one point with `and`, and write decimals with a point."
            )

    def _item(self, text: str) -> Mask:
        """Select by a test, or by names, which need not be identifiers: `top wall or 3`."""
        if (part := self._part(text)) is not None:
            return part
        if re.search(rf"{_COMPARISON}|\b(and|not)\b", text):
            return self._select(parse(text))
        return np.any([self._named(name.strip()) for name in re.split(r"\bor\b", text)], axis=0)

    def _part(self, name: str) -> Mask | None:
        """Select a named part, if there is one. Letter case counts only if it tells parts apart."""
        alike = [part for part in self.domain.parts if part.lower() == name.lower()]
        alike = alike or [part for part in self.domain.parts if spelling(part) == name]
        if not (name in alike or len(alike) == 1):
            return None
        return self.domain.in_part(name if name in alike else alike[0], self.boundary)

    def _named(self, name: str) -> Mask:
        """Select a part; or the facets that pass a definition's test, or lie in a group."""
        if (part := self._part(name)) is not None:
            return part
        if isinstance(test := self.meaning.named(name), Switch):
            if test.tree:
                return self._select(test.tree)
            return self._test(">", test.indicator, sp.S.Zero)
        domain, hint = self.domain, suggestion(name, [WHOLE_BOUNDARY, *self.domain.parts])
        faces = map("`{} = {:g}`".format, domain.coordinates, domain.lower)
        raise ExpressionError(
            f"'{name}' is not a part of the boundary. {hint} A face or a test serves too, "
            f"such as {' or '.join(faces)}. {self._what_exists()}"
        )

    def _what_exists(self) -> str:
        parts = f" The named parts are: {names}." if (names := ", ".join(self.domain.parts)) else ""
        return f"In this domain {self.domain.spans}; `boundary` is what other places leave.{parts}"

    def _fixed(self, tree: Node) -> dict[int, float]:
        """Return the coordinates that `x = 1 and 2 = y` fixes; none for any other kind of place."""
        fixed = {}
        for test in tree.children if tree.kind == "and" else (tree,):
            for name, other in permutations(test.children) if test.text == ("=", "=") else ():
                is_coordinate = name.kind == "name" and name.text in self.domain.coordinates
                if is_coordinate and (value := self.meaning.scalar(other)).is_number:
                    fixed[self.domain.coordinates.index(name.text)] = float(value)
                    break
            else:
                return {}
        return fixed

    def _instant(self, fixed: dict[int, float]) -> Region | None:
        """Return all of space at the start or the end, if time alone is fixed."""
        domain = self.domain
        if not domain.has_time or list(fixed) != [domain.dimension - 1]:
            return None
        time = fixed[domain.dimension - 1]
        end = domain.bounds[-1, np.abs(domain.bounds[-1] - time).argmin()]
        if abs(time - end) > _TOLERANCE * domain.extent[-1]:
            raise ExpressionError(f"it is neither the start nor the end. {self._what_exists()}")
        return replace(domain.whole, times=(end, end))

    def _point(self, fixed: dict[int, float]) -> Region | None:
        """Return one point of space, as is needed to pin a pressure, if all of space is fixed."""
        domain = self.domain
        if domain.space_dimension < 2 or sorted(fixed) != list(range(domain.space_dimension)):
            return None
        point = np.array([[fixed.get(axis, low) for axis, low in enumerate(domain.lower)]])
        if not domain.contains(point, _TOLERANCE)[0]:
            raise ExpressionError(f"this point is outside the domain. {self._what_exists()}")
        corners = point[:, None, : domain.space_dimension]
        return Region(domain, corners, np.zeros_like(corners[:, 0]), domain.times)

    def _select(self, node: Node) -> Mask:
        match node.kind:
            case "not":
                return ~self._select(node.children[0])
            case "and":
                return np.logical_and.reduce(list(map(self._select, node.children)))
            case "or":
                return np.logical_or.reduce(list(map(self._select, node.children)))
            case "compare":
                sides = list(map(self.meaning.scalar, node.children))
                return np.logical_and.reduce(list(map(self._test, node.text[1:], sides, sides[1:])))
            case "name" if self.is_rest(node.text):
                return np.ones_like(self.covered)
        return self._named(str(node.text))

    def _test(self, operator: str, left: sp.Expr, right: sp.Expr) -> Mask:
        """Select facets: by all their corners for an equality, and else by their centres."""
        domain, space = self.domain, self.meaning.variables.position
        if not (left - right).free_symbols <= set(space) or not space:
            raise ExpressionError(
                f"a place may test only coordinates of space, or be `{TIME} = start`. "
                "For a condition that changes with time, use where(...) in its equation."
            )

        def at(points: Floats) -> Floats:
            return evaluate([left - right], dict(zip(space, points.T, strict=True)))[0].T

        # The whole boundary of a disc gives zero, so the scale must come from its inside too.
        everywhere = domain.mesh.vertices if domain.mesh else self.boundary.corners
        if domain.is_shaped and not domain.has_mesh:
            everywhere = domain.whole.centres
        corners, at_centres = self._uncut, at(self.boundary.centres)
        scale = max(np.abs(v[np.isfinite(v)]).max(initial=0) for v in (at_centres, at(everywhere)))
        slack, gaps = scale * _TOLERANCE, np.abs(at(corners)).max(axis=1)
        if domain.file is None:
            equal = (gaps <= slack) & (np.abs(at_centres) <= slack)
        elif len((left - right).free_symbols) == 1:
            equal = gaps <= slack
        else:
            # A facet stands for the curve if its corners are on it, and its normal leads away.
            middles, sizes = corners.mean(axis=1), np.ptp(corners, axis=1).max(1, keepdims=True)
            at_middles, step = at(middles), sizes * self.boundary.normals
            rise = np.fmax(*(np.abs(at(middles + s) - at_middles) for s in (step, -step)))
            equal = (gaps <= scale * _TOLERANCE_OF_CURVES) & (gaps < 0.1 * rise)
            at_centres = np.where(equal, at_middles, at_centres)
        if operator == "=":
            return equal
        excess = at_centres if operator[0] == ">" else -at_centres
        # Beside a cut, a facet may be too small for its centre to be clear of the tolerance.
        slack = np.where(equal, slack, 0) if domain.fitted else slack
        return equal | (excess >= -slack) if operator.endswith("=") else excess > slack

    @cached_property
    def _uncut(self) -> Floats:
        """The facets' corners; on the boundary of a mesh file, those of its own that hold them."""
        file, fitted, walls = self.domain.file, self.domain.fitted, self.boundary.walls
        if file is None or fitted is None or walls is None or (fitted.sides[walls, 1] >= 0).any():
            return self.boundary.corners
        centres = fitted.straight.vertices[fitted.walls[walls]].mean(axis=1)
        corners = file.vertices[file.cells[holders(file, centres)]]
        inward = barycentric_gradients(corners)
        slopes = (inward @ fitted.normals[walls, :, None])[..., 0] / np.linalg.norm(inward, axis=2)
        is_in_facet = np.arange(file.dimension + 1) != slopes.argmin(axis=1)[:, None]
        return corners[is_in_facet].reshape(self.boundary.corners.shape)

    def _faces(self, places: list[str]) -> Region:
        """Return a plain box's faces, less periodic ones, cut wherever a place may begin or end."""
        domain, d = self.domain, self.domain.space_dimension
        sets, lines = LevelSets(domain), []
        with suppress(ExpressionError):  # refused, if the file is being read
            sets.cutting_boundary(inequalities(places, self.meaning))
        cells = _CELLS_FOR_CURVES[d] if any(map(is_slanted, sets.trees)) else 1
        for axis, (low, high) in enumerate(domain.bounds[:d]):
            cuts = np.array(planes_across(sets.trees, axis))
            cuts = cuts[np.minimum(cuts - low, high - cuts) > _TOLERANCE * (high - low)]
            lines.append(np.union1d(cuts, np.linspace(low, high, cells + 1)))
        corners, normals = [np.empty((0, d, d))], [np.empty((0, d))]
        for axis in sorted(set(range(d)) - set(domain.periodic)):
            face = box_mesh(lines[:axis] + lines[axis + 1 :]).corners
            for sign, level_of_face in zip((-1, 1), domain.bounds[axis], strict=True):
                corners.append(np.insert(face, axis, level_of_face, axis=2))
                normals.append(np.tile(sign * np.eye(d)[axis], (len(face), 1)))
        return Region(domain, np.concatenate(corners), np.concatenate(normals), domain.times)


def inequalities(places: list[str], meaning: Meaning) -> Iterator[sp.Expr]:
    """Yield the difference of the sides of each inequality. A place may end where that is zero."""

    def walk(node: Node) -> Iterator[sp.Expr]:
        if node.kind == "compare":
            sides = list(map(meaning.scalar, node.children))
            pairs = zip(node.text[1:], sides, sides[1:], strict=False)
            yield from (left - right for operator, left, right in pairs if operator != "=")
        elif node.kind == "name" and isinstance(test := meaning.named(node.text), Switch):
            yield from walk(test.tree) if test.tree else ()
        else:
            for child in node.children:
                yield from walk(child)

    for item in (item for place in places for item in items(place)):
        with suppress(ExpressionError):  # `Places` refuses it
            yield from walk(parse(item))


def items(place: str) -> list[str]:
    """Return what stands between the commas that are outside brackets."""
    depths = np.cumsum([(letter in "([") - (letter in ")]") for letter in place])
    ends = [i for i, letter in enumerate(place) if letter == "," and not depths[i]]
    return [place[a + 1 : b].strip() for a, b in pairwise([-1, *ends, len(place)])]
