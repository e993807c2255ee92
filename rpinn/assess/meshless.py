"""The network's error where no mesh will do, by random features on the linearised problem.

The error e is sought as a sum of sines whose frequencies are drawn at random. Only their amplitudes
are fitted, so F'(network) e = F(network) is a problem of linear least squares. That says nothing
of a network that is far off, so its residuals are also checked on points that training never saw.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy.linalg import qr, solve_triangular

from rpinn.assess.assessment import Assessment
from rpinn.base import work
from rpinn.base.arrays import Floats
from rpinn.correct.corrected import Spliced
from rpinn.correct.failure import Failure, NotUnique
from rpinn.correct.moments import Moments
from rpinn.correct.waves import Waves, combined
from rpinn.network.model import Model
from rpinn.problem.breakpoints import breakpoints
from rpinn.problem.checks.probes import probes
from rpinn.problem.definition import Problem, Term
from rpinn.problem.geometry.domain import TIME
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.variables import real, slope
from rpinn.problem.outputs.quadrature import rule
from rpinn.problem.outputs.reductions import reductions_in
from rpinn.sample.sequences import unit_points

_COLUMNS, _ROUGH_COLUMNS = (900, 2000), (450,)
_ROWS = 2.5  # for each column: of the equations, and again of all conditions
_KEPT_BACK = 6  # each sixth row only tests the fit
_AT_BREAKPOINTS, _SAMPLE, _TIMES, _BLOCK = 600, 3000, 12, 4096
_SMOOTHING = 0.4  # an error's size over its scaled residual's, for each order of derivative
_RIDGE = 1e-9  # of a column's length
_MOST_GAIN = 3e5  # an error so much larger than its residual solves the homogeneous problem
_CLOSE, _ALIKE = 0.5, 2.0  # between half of the waves and all: their distance, and their sizes
_FRESH = 4000  # points at which a residual is checked
# Of the terms that should cancel, in the mean. A network that rounds off a jump in its data stays
# well below it, and a linearised estimate of the error cannot be trusted above it.
_LARGE = 0.05
_GROWTH = 30  # a solution may be this many times larger than its data suggest
_NOTE = "No mesh serves this problem, so the error is from random features, to about one digit."


class _Fit(NamedTuple):
    """The error, its integrals and largest value, and the errors of eigenvalues."""

    waves: Waves
    moments: Moments
    linf: float
    constants: dict[str, float]


def without_mesh(model: Model, rough: bool, notes: list[str]) -> Assessment:
    """Return the error of a model that is no family. Raise NotUnique or Failure if there is none.

    The fit by all sines must have about the size of that by the lower half of them.
    """
    for columns in _ROUGH_COLUMNS if rough else _COLUMNS:
        sines = _Sines(model, columns)
        triangle, tests = _factorised(sines, columns)
        counts = len(sines.phases) // 2, len(sines.phases)
        half, whole = (_fit(sines, triangle, tests, count) for count in counts)
        coarse, fine = (sines.sampled(fit.waves) / model.scaling.size for fit in (half, whole))
        distance = np.linalg.norm(fine - coarse) / (np.linalg.norm(fine) or 1)
        low, high = sorted(fit.moments.relative_l2 for fit in (half, whole))
        if rough or distance < _CLOSE or high < _ALIKE**0.25 * low:
            break
    if not rough and not high <= _ALIKE * low:
        raise Failure(f"two fits of the error disagree: its sizes are {low:.1e} and {high:.1e}")
    if not rough and (reason := residual_check(model)):
        raise Failure(reason)
    waves, moments, linf, errors = whole
    moments = replace(moments, unsure=0.5 if rough else float(np.clip(distance / 2, 0.03, 0.5)))
    is_sure = distance < (_CLOSE if rough else 1)  # near enough to correct the network by
    added = Spliced([replace(waves, values=-waves.values)]).arrays if is_sure else {}
    note = " ".join([*notes, _NOTE]) + ("" if is_sure else " That gives no corrected field.")
    return Assessment.of(moments, linf, arrays=added, note=note, parameter_errors=errors)


class _Sines:
    """The columns are: the eigenvalues; each sine, by material and unknown; and the residual.

    The frequencies rise, within a ball that holds somewhat fewer of the box's own modes.
    eigenvalues: the learned parameters, if constraints alone settle them, so that they have errors.
    sample: the points at which the error is measured.
    """

    def __init__(self, model: Model, columns: int) -> None:
        self.model, problem, domain = model, model.problem, model.problem.domain
        is_settled = not (problem.has_data or domain.has_time)
        self.eigenvalues = [parameter.symbol for parameter in problem.learned if is_settled]
        self.shape, d = (domain.material_count, len(problem.unknowns)), domain.dimension
        self.sample = domain.points(np.random.default_rng(1).random((_SAMPLE, d)))
        count, rng = max(columns // math.prod(self.shape), 16), np.random.default_rng(0)
        directions = rng.normal(size=(count, d))
        if d > 3:  # many functions of many coordinates are sums of functions of a few
            directions[::2] *= np.argsort(rng.random((len(directions[::2]), d))) < 3
        radius = 1.5 * (count * math.gamma(d / 2 + 1) / np.pi ** (d / 2)) ** (1 / d)
        lengths = radius * ((np.arange(count) + 0.5) / count) ** (1 / min(d, 2))
        directions *= (lengths / np.linalg.norm(directions, axis=1))[:, None]
        directions[:, domain.periodic] = np.pi * np.rint(directions[:, domain.periodic] / np.pi)
        self.frequencies = 2 * directions / domain.extent
        self.phases = rng.uniform(0, 2 * np.pi, count) - self.frequencies @ domain.bounds.mean(1)

    def waves(self, amplitudes: Floats) -> Waves:
        """Return the sum of the first sines, with the amplitudes (sines, materials, unknowns)."""
        domain, n = self.model.problem.domain, len(amplitudes)
        values = amplitudes.swapaxes(0, 1) * self.model.scaling.size
        waves = Waves(self.frequencies[:n], self.phases[:n], values, domain.bounds[-1])
        if self.shape[0] > 1 and (fitted := domain.fitted):
            return replace(waves, corners=fitted.mesh.corners, material=fitted.of_cells)
        return waves

    def sampled(self, waves: Waves) -> Floats:
        material = self.model.problem.domain.material_of(self.sample)
        return waves.derivatives(self.sample, [()], material)[()]

    def rows(
        self, residual: sp.Expr, points: Floats, normals: Floats | None, side: int | None = None
    ) -> Floats:
        """Return a residual's slopes in the columns, and its value, in one material or in all."""
        model, n, jets = self.model, len(points), self.model.problem.variables.jets(residual)
        material = model.problem.domain.material_of(points) if side is None else np.full(n, side)
        wanted = [*(slope(residual, symbol) for symbol in (*jets, *self.eigenvalues)), residual]
        values = model.evaluate(wanted, points, normals, material)
        slopes = list(zip(jets.values(), values.T, strict=False))
        in_sines = np.zeros((n, len(self.phases), *self.shape))
        for j, size in enumerate(model.scaling.size):
            factors = {jet.axes: size * column for jet, column in slopes if jet.unknown == j}
            block = combined(self.frequencies, self.phases, points, factors)
            in_sines[range(n), :, material, j] = block
        work.spend(2e-3 + 8e-8 * in_sines.size)
        in_eigenvalues = values[:, len(jets) : -1] * model.scaling.step[: len(self.eigenvalues)]
        return np.column_stack([in_eigenvalues, in_sines.reshape(n, -1), values[:, -1]])


def _factorised(sines: _Sines, columns: int) -> tuple[Floats, Floats]:
    """Return R of the QR factors of the least-squares problem, and the rows that are kept back."""
    model, problem = sines.model, sines.model.problem
    rows = np.vstack([*_of_terms(sines, columns), *_of_constraints(sines)])
    if not np.isfinite(rows).all():
        raise Failure("the network's residual is not finite everywhere")
    is_test = np.arange(len(rows)) % _KEPT_BACK == 0
    triangle = _triangle(rows[~is_test])
    # Random loads tell about the largest RMS of any error whose residual has a norm of 1.
    loads = np.random.default_rng(0).normal(size=(len(triangle) - 1, 4))
    responses = solve_triangular(triangle[:-1, :-1], loads)[len(sines.eigenvalues) :]
    errors = [sines.sampled(sines.waves(each.reshape(-1, *sines.shape))) for each in responses.T]
    if np.sqrt(np.mean((errors / model.scaling.size) ** 2)) > _MOST_GAIN:
        if not problem.has_data:
            raise NotUnique("a function that is not zero leaves all residuals as they are")
        measured = np.vstack([term.points for term in problem.terms if term.points is not None])
        sizes = zip(map(real, problem.unknowns), model.scaling.size.tolist(), strict=True)
        held = np.vstack([sines.rows(u / size, measured, None) for u, size in sizes])
        held[:, -1] = 0  # the error vanishes where the data decide
        triangle = _triangle(np.vstack([triangle, held / np.sqrt(len(measured))]))
    return triangle, rows[is_test]


def _triangle(rows: Floats) -> Floats:
    """Return R of the rows, with a ridge that keeps it regular."""
    ridge = np.diag(_RIDGE * np.linalg.norm(rows, axis=0) + 1e-300)
    work.spend(1e-10 * (len(rows) + rows.shape[1]) * rows.shape[1] ** 2)
    return qr(np.vstack([rows, ridge]), True, mode="r", check_finite=False)[0][: rows.shape[1]]


def _fit(sines: _Sines, triangle: Floats, tests: Floats, count: int) -> _Fit:
    """Fit so many sines. What they leave of the residual counts as much as what they meet."""
    model, domain, first = sines.model, sines.model.problem.domain, len(sines.eigenvalues)
    used = first + count * math.prod(sines.shape)
    solution = solve_triangular(triangle[:used, :used], triangle[:used, -1])
    waves = sines.waves(solution[first:].reshape(count, *sines.shape))
    met, whole = np.linalg.norm([tests[:, :used] @ solution, tests[:, -1]], axis=1)
    errors, factor = sines.sampled(waves).T, max(1.0, whole / met) if met else 1.0
    weights = np.full(_SAMPLE, domain.fill * domain.extent.prod() / _SAMPLE)
    moments = Moments.of(errors, model(sines.sample).T, weights, model.scaling.size)
    steps = zip(sines.eigenvalues, solution[:first] * model.scaling.step[:first], strict=True)
    constants = {symbol.name: float(step) for symbol, step in steps}
    linf = float(factor * np.abs(errors).max())
    return _Fit(waves, replace(moments, error=factor**2 * moments.error), linf, constants)


def _of_terms(sines: _Sines, columns: int) -> Iterator[Floats]:
    """Yield the rows of each equation and condition, weighted to tell the error that they cause."""
    problem = sines.model.problem
    for number, term in enumerate(problem.terms):
        if term.kind == "data":
            continue
        points, normals, shares = _places(problem, term, _ROWS * columns / len(problem.unknowns))
        weights = sines.model.residual_weights(number, points) * np.sqrt(shares)[:, None]
        for residual, weight in zip(term.residuals, weights.T, strict=True):
            order = problem.variables.order(residual)
            near, *far = (sines.rows(residual, points, normals, m) for m in term.sides or [None])
            yield _SMOOTHING**order * weight[:, None] * (near - sum(far))


def _places(problem: Problem, term: Term, rows: float) -> tuple[Floats, Floats | None, Floats]:
    """Return points, their normals, and the share of the term for which each stands."""
    domain, rng, count = problem.domain, np.random.default_rng(0), int(rows)
    if term.region:
        walls = sum(1 for other in problem.terms if other.region and other.region.dimension)
        count = max(count // walls, 200) if term.region.dimension else 2 * _KEPT_BACK
    unit, shares = unit_points("sobol", count, domain.dimension, rng), np.full(count, 1 / count)
    if term.region:
        return *term.region.points(unit), shares
    cuts = list(map(np.union1d, breakpoints(problem), domain.bounds))
    if max(map(len, cuts)) == 2:
        return domain.points(unit), None, shares
    # As many further points fall between any two breakpoints, so a narrow source gets some.
    near, more = np.empty((_AT_BREAKPOINTS, len(cuts))), np.ones(_AT_BREAKPOINTS) / _AT_BREAKPOINTS
    for axis, ends in enumerate(cuts):
        intervals = rng.uniform(0, len(ends) - 1, _AT_BREAKPOINTS)
        near[:, axis] = np.interp(intervals, range(len(ends)), ends)
        more *= np.diff(ends)[intervals.astype(int)] / np.diff(ends).mean()
    inside = domain.contains(near)
    return np.vstack([domain.points(unit), near[inside]]), None, np.append(shares, more[inside]) / 2


def _of_constraints(sines: _Sines) -> Iterator[Floats]:
    """Yield a constraint's row at each of some times; twice, since one may be kept back."""
    problem, domain = sines.model.problem, sines.model.problem.domain
    times = np.linspace(*domain.times, _TIMES)[:, None] if domain.times else np.empty((1, 0))
    imposed = (c.components[0] for c in problem.constraints if TIME in c.over or not domain.times)
    for constraint, time in product(imposed, times):
        integrals = dict.fromkeys(reductions_in(constraint), np.zeros(1))
        for symbol in integrals:
            places, weights, normals = rule(problem, symbol.reduction)
            points = np.hstack([places, np.tile(time, (len(places), 1))])
            for block in np.array_split(np.arange(len(points)), 1 + len(points) // _BLOCK):
                there = points[block], None if normals is None else normals[block]
                rows = sines.rows(symbol.reduction.body, *there)
                integrals[symbol] = integrals[symbol] + weights[block] @ rows
        known = problem.known_values(points[:1], parameters=sines.model.parameters())
        known |= {symbol: integral[-1:] for symbol, integral in integrals.items()}
        *slopes, value = evaluate([*(slope(constraint, s) for s in integrals), constraint], known)
        row = np.append((np.ravel(slopes) @ list(integrals.values()))[:-1], value)
        yield np.tile(row / np.abs(row[:-1]).max() / np.sqrt(len(times)), (2, 1))


def residual_check(model: Model) -> str | None:
    """Return why the network is no solution, if a residual is large or is not finite."""
    spread = np.nan_to_num(model(probes(model.problem, None, _FRESH)[0]).std(axis=0))
    sizes = spread.clip(model.scaling.size, _GROWTH * model.scaling.size)
    for term in (term for term in model.problem.terms if term.kind != "data"):
        shares = np.array(list(_shares(model, term, sizes)))
        what = {
            "equations": "the equations",
            "conditions": f"the condition at `{term.place}`",
            "interfaces": f"the conditions between {term.place}",
        }[term.kind]
        if not (share := shares.max()) <= _LARGE:
            fault = f"stays at {share:.0%} of its terms" if np.isfinite(share) else "is not finite"
            return f"the residual of {what} {fault}, so the network is no solution"
    return None


def _shares(model: Model, term: Term, sizes: Floats) -> Iterator[float]:
    """Yield for each residual r the mean of |r| over the mean of sum_j |dr/du_j| (|u_j| + U_j).

    u_j are the unknowns and derivatives in r, and U_j their usual sizes, from the unknowns'
    `sizes`. An unknown itself counts by U_j alone, which neither an offset nor a blow-up inflates.
    """
    problem = model.problem
    sides = [None if side is None else np.full(_FRESH, side) for side in term.sides or (None,)]
    points, normals = probes(problem, term.region, _FRESH, to_ends=False)
    work.spend(1e-3 + 8e-10 * _FRESH * (len(model.theta) + 1000))
    for residual in term.residuals:
        jets = problem.variables.jets(residual)
        usual = [sizes[j] / problem.domain.extent[list(a)].prod() for j, a in jets.values()]
        wanted = [residual, *jets, *(slope(residual, symbol) for symbol in jets)]
        near, *far = (model.evaluate(wanted, points, normals, side) for side in sides)
        values, slopes = np.split(np.nan_to_num(np.abs(near[:, 1:])), 2, axis=1)
        terms = (slopes * (values * [bool(jet.axes) for jet in jets.values()] + usual)).sum(axis=1)
        yield np.abs(near[:, 0] - sum(side[:, 0] for side in far)).mean() / (terms.mean() or 1)
