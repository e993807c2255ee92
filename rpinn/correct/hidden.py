"""Narrow features of sources and conditions that lie between the points of a quadrature.

Two solves agree in missing what neither has sampled. So each formula is also bounded over each cell
and step by interval arithmetic, which misses nothing. Where the bound exceeds the samples, branch
and bound either finds a point that proves it, or rules that out.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import sympy as sp

from rpinn.base import work
from rpinn.base.arrays import Floats, Indices
from rpinn.correct.cells import Cells
from rpinn.correct.patches import Patch, interior, on_faces
from rpinn.correct.polynomials import barycentric, quadrature
from rpinn.correct.root import root_of
from rpinn.correct.subject import Subject
from rpinn.correct.system import System
from rpinn.correct.tiling import Tiling
from rpinn.mesh.trees import Tree, bounds, value
from rpinn.problem.language.evaluate import operation
from rpinn.problem.language.known import Known
from rpinn.problem.language.variables import Where

_POINTS = 4  # along each direction of a cell: fewer than any solve takes
_UNSEEN = 6.0  # a feature is hidden if it is so many times what the samples show of it
_MOST_BOXES, _MOST_SPLITS = 2000, 60
_MOST_CELLS = 30_000
_RIM = 1e-4  # of a box: a pole so near counts as on it, as that of 1/sin(x) at a rounded pi does
_NARROW = ("exp", "tanh", "sech", "erf", "erfc", "atan")


@lru_cache(64)
def _formulas(system: System, expressions: tuple[sp.Expr, ...], is_timed: bool) -> list[sp.Expr]:
    """Return the expressions' known functions that can have a narrow feature; of time, or not."""
    problem, whole = system.problem, sp.Tuple(*expressions)
    coordinates = set(map(problem.variables.coordinate, range(problem.domain.dimension)))
    allowed = coordinates | {parameter.symbol for parameter in problem.parameters}
    calls = [call for call in whole.atoms(sp.Function) if type(call).__name__ in _NARROW]
    quotients = [power for power in whole.atoms(sp.Pow) if power.exp.is_negative]
    return [
        formula
        for formula in sorted([*calls, *whole.atoms(Where), *quotients], key=sp.default_sort_key)
        if formula.free_symbols & coordinates and formula.free_symbols <= allowed
        if not formula.has(Known, sp.atan2)
        if (system.calculus.time in formula.free_symbols) == is_timed
    ]


class Lookout:
    """Watches the formulas on a tiling for features that hold over a `share` of their integral.

    inside: the residuals that hold in the cells. Those on the walls are added.
    """

    def __init__(
        self, subject: Subject, tiling: Tiling, share: float, inside: list[sp.Expr], is_timed: bool
    ) -> None:
        system, root, geometry = subject.system, root_of(subject.system), Cells(tiling.mesh)
        formulas = _formulas(system, tuple(inside), is_timed)
        places = [(formula, patch) for formula in formulas for patch in interior(geometry, _POINTS)]
        for number, kind in enumerate(root.kinds):
            if (chosen := root.numbers[tiling.kinds] == number).any():
                for formula in _formulas(system, kind.conditions, is_timed):
                    cells, faces = (array[chosen, 0] for array in tiling.beside)
                    rule = quadrature(system.d - 1, _POINTS)
                    places.append((formula, on_faces(geometry, cells, faces, rule)))
        names, values = system.problem.domain.coordinates, (*subject.parameter_values.items(),)
        self._watched = [(f, _tree(f, names, values), patch, patch.points) for f, patch in places]
        self._share = share

    def missed(self, times: Floats, span: tuple[float, float]) -> tuple[Indices, bool]:
        """Return the cells that hide a feature, and whether one lies between a step's instants."""
        cells, is_brief = [np.empty(0, np.int64)], False
        samples, integrals = [], defaultdict[tuple[sp.Expr, bool], float](float)
        for formula, tree, patch, points in self._watched:
            samples.append(_sampled(tree, points, times))
            mean = np.nan_to_num(np.abs(samples[-1])).mean(axis=0)
            integrals[formula, patch.faces is None] += np.sum(mean * patch.weights)
        for (formula, tree, patch, _), seen in zip(self._watched, samples, strict=True):
            least, most = seen.min(axis=(0, 2)), seen.max(axis=(0, 2))
            integral = integrals[formula, patch.faces is None]
            slight = self._share * integral / patch.weights.sum(axis=1)
            # The boxes around a face reach off its wall, where a formula may well be different.
            play = (1e-12 if patch.faces is None else 0.25) * np.abs(most) + 1e-300
            margin = np.maximum(_UNSEEN * (most - least), slight) + play
            work.spend(3e-4 + 2e-8 * seen.size)
            for rows, points in _proofs(tree, patch, span, least - margin, most + margin):
                there = _sampled(tree, points[:, None, :-1], times)[..., 0]
                excess = np.maximum(there - most[rows], least[rows] - there)
                shows_at_an_instant = (excess > margin[rows] / 4).any(axis=0)
                cells.append(patch.cells[rows[shows_at_an_instant]])
                is_brief |= not shows_at_an_instant.all()
        return np.unique(np.concatenate(cells)), is_brief


def resolved(subject: Subject, tiling: Tiling, share: float, inside: list[sp.Expr]) -> Tiling:
    """Refine the tiling until its quadrature sees all features that do not change in time."""
    while subject.system.d and len(tiling) < _MOST_CELLS:
        cells = Lookout(subject, tiling, share, inside, False).missed(np.zeros(1), (0, 0))[0]
        finer = tiling.refined(subject.system.d * np.isin(np.arange(len(tiling)), cells))
        if len(finer) == len(tiling):
            break
        tiling = finer
    return tiling


@lru_cache(256)
def _tree(
    formula: sp.Expr, coordinates: tuple[str, ...], values: tuple[tuple[sp.Symbol, float], ...]
) -> Tree:
    """Return the formula as a tree of the coordinates, with these values of its parameters."""
    if formula in dict(values):
        return dict(values)[formula]
    if formula.is_Symbol:
        return ["x", coordinates.index(formula.name)]
    if formula.is_number:
        return float(formula)
    if isinstance(formula, Where) and formula.args[0] == formula.args[1] == -formula.args[2]:
        return ["^", ["^", _tree(formula.args[0], coordinates, values), 2.0], 0.5]  # abs
    return [
        operation(formula),
        *(_tree(part, coordinates, values) for part in formula.args),
    ]


def _sampled(tree: Tree, points: Floats, times: Floats) -> Floats:
    """Return a formula's values (T, n, q) at these points (n, q, d) and times."""
    columns = [*np.moveaxis(points, -1, 0), times[:, None, None]]
    return np.broadcast_to(value(tree, columns), (len(times), *points.shape[:2]))


def _boxes(patch: Patch, span: tuple[float, float]) -> tuple[Floats, Floats]:
    """Return the lower and upper corners (n, d + 1) of boxes around the cells or faces, in time."""
    corners, rows = patch.geometry.mesh.corners[patch.cells], np.arange(len(patch.cells))
    if patch.faces is not None:
        corners[rows, patch.faces] = corners[rows, patch.faces - 1]
    low = np.column_stack([corners.min(axis=1), np.full(len(rows), min(span))])
    return low, np.column_stack([corners.max(axis=1), np.full(len(rows), max(span))])


def _proofs(
    tree: Tree, patch: Patch, span: tuple[float, float], least: Floats, most: Floats
) -> Iterator[tuple[Indices, Floats]]:
    """Yield rows of the patch, each with a point and time at which the formula leaves its limits.

    The boxes around the cells are halved in turn along each axis, while their bounds leave them.
    """
    geometry, (low, high) = patch.geometry, _boxes(patch, span)
    rim = _RIM * (high - low)
    ends = np.broadcast_arrays(*bounds(tree, (low - rim).T, (high + rim).T), least)
    rows = np.flatnonzero(np.isfinite(ends).all(axis=0))  # a pole shows itself
    low, high = (low + 1e-9 * (high - low))[rows], (high - 1e-9 * (high - low))[rows]
    axes = [axis for axis in range(low.shape[1]) if (high > low)[:, axis].any()]
    for split in range(_MOST_SPLITS * len(axes)):
        below, above = (np.broadcast_to(end, len(rows)) for end in bounds(tree, low.T, high.T))
        excess = np.maximum(least[rows] - below, above - most[rows])
        kept = np.argsort(-excess, kind="stable")[: min(_MOST_BOXES, np.sum(excess > 0))]
        if not len(kept):
            return
        rows, low, high = rows[kept], low[kept], high[kept]
        centres = (low + high) / 2
        values = value(tree, centres.T)
        weights = barycentric(geometry.reference(patch.cells[rows], centres[:, :-1]))
        depth = weights.min(axis=1)  # negative outside the cell
        is_proof = ((values < least[rows]) | (values > most[rows])) & (depth > -1e-9)
        if is_proof.any():
            yield rows[is_proof], centres[is_proof]
        reach = np.abs(geometry.reference(patch.cells[rows], low[:, :-1]) - weights[:, 1:])
        is_open = ~np.isin(rows, rows[is_proof]) & (depth >= -4 * reach.sum(axis=1) - 1e-9)
        rows, low, high, centres = (array[is_open] for array in (rows, low, high, centres))
        is_cut = np.arange(low.shape[1]) == axes[split % len(axes)]
        rows = np.tile(rows, 2)
        low = np.vstack([low, np.where(is_cut, centres, low)])
        high = np.vstack([np.where(is_cut, centres, high), high])
        work.spend(3e-4 + 3e-7 * len(rows))
