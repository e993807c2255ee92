"""A problem as the elements see it: which coordinate is time, and each equation as a balance."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
import sympy as sp
from scipy.optimize import linear_sum_assignment

from rpinn.base.arrays import Mask
from rpinn.correct.failure import NotUnique, Unavailable
from rpinn.correct.terms import Calculus, Terms, slope_of
from rpinn.network.taylor import Axes
from rpinn.problem.definition import Problem, Term
from rpinn.problem.geometry.domain import TIME
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.variables import Where, real
from rpinn.problem.outputs.reductions import Reduction, reduced, reductions_in


@dataclass(frozen=True)
class Equation:
    """d(stored)/dt + div(flux) + rest = 0. Only `stored` and `flux` may jump.

    whole: the same written out, as the network meets it.
    """

    whole: sp.Expr
    stored: sp.Expr
    flux: tuple[sp.Expr, ...]
    rest: sp.Expr


@dataclass(frozen=True, eq=False)
class System:
    """d: the coordinates of space. span: time, from where the state is known; None if steady.

    is_modal: the learned parameter is held fixed, and the constraints are left out.
    is_measured: what is learned comes from data, which also stand in for missing conditions.
    is_regularised: its diffusion was added, and so needs no conditions of its own.
    """

    problem: Problem
    d: int
    span: tuple[float, float] | None
    is_modal: bool = False
    is_measured: bool = False
    is_regularised: bool = False

    @property
    def unknowns(self) -> int:
        return len(self.problem.unknowns)

    @cached_property
    def lateral(self) -> tuple[Term, ...]:
        """The conditions on the boundary of space."""
        terms = [t for t in self.problem.conditions if t.region and self.d]
        if self.d > self.problem.domain.space_dimension:
            return tuple(terms)
        return tuple(t for t in terms if t.region and t.region.has_normal)

    @cached_property
    def initial(self) -> list[sp.Expr]:
        """The residuals of the conditions at the start."""
        terms = [
            t for t in self.problem.conditions if (t.region and t.region.is_instant) or not self.d
        ]
        if not self.span:
            return []
        outward = {self.problem.variables.normal(0): sp.sign(self.span[0] - self.span[1])}
        return [r.xreplace({} if self.d else outward) for term in terms for r in term.residuals]

    @cached_property
    def learned(self) -> tuple[sp.Symbol, ...]:
        """The parameters and functions of time that constraints settle."""
        problem = self.problem
        if self.is_measured or self.is_modal:
            return ()
        if self.span:
            return tuple(real(function.name) for function in problem.functions)
        return tuple(parameter.symbol for parameter in problem.learned)

    @cached_property
    def constraints(self) -> tuple[sp.Expr, ...]:
        """Their residuals, and those of conditions at a point. The first are for `learned`."""
        problem, jets = self.problem, self.problem.variables.jets

        def is_linear(constraint: sp.Expr) -> bool:
            bodies = [symbol.reduction.body for symbol in reductions_in(constraint)]
            return not any(jets(body.diff(symbol)) for body in bodies for symbol in jets(body))

        lasting = [c for c in problem.constraints if TIME in c.over or not problem.domain.has_time]
        found = sorted((c.components[0] for c in lasting if not self.is_modal), key=is_linear)
        for term in problem.conditions if self.d > 1 else ():
            if term.region and not (term.region.has_normal or term.region.is_instant):
                at = tuple(zip(problem.domain.coordinates, term.region.corners[0, 0], strict=False))
                found += [reduced(term.place, Reduction("value", r, at)) for r in term.residuals]
        return tuple(found)

    @cached_property
    def calculus(self) -> Calculus:
        """Each constraint is met by a learned scalar, or else by a Lagrange multiplier."""
        spare = range(len(self.learned), len(self.constraints))
        scalars = (*self.learned, *(real(f"multiplier {number}") for number in spare))
        return Calculus(self.problem.variables, self.d, scalars)

    @cached_property
    def smoothness(self) -> int:
        """The order of Hermite's elements, where a line needs those; 0 for Lagrange's."""

        def highest(terms: Iterable[Term]) -> int:
            slots = self.calculus.slots(*(r for term in terms for r in term.residuals)).values()
            return max((len(s.axes) + (s.rate and len(s.axes) > 1) for s in slots), default=0)

        order, on_walls = highest([self.problem.equations]), highest(self.lateral)
        if self.d == 1 and (order > 2 or on_walls > 1 or (order < 2 and not self.span)):
            return max(order, on_walls + 1)
        return 0

    @cached_property
    def pairing(self) -> tuple[int, ...]:
        """Each unknown's equation: the one with its rate, or else with its highest derivative."""
        claims = np.eye(self.unknowns) / 100
        for i, residual in enumerate(self.problem.equations.residuals):
            for j, axes in self.problem.variables.jets(residual).values():
                claim = 100 * (self.d in axes) + 3 ** len(axes) - len(set(axes)) / 4
                claims[j, i] = max(claims[j, i], claim + (i == j) / 100)
        return tuple(linear_sum_assignment(claims, maximize=True)[1].tolist())

    @cached_property
    def equations(self) -> tuple[Equation, ...]:
        """One for each unknown, times the measure of the coordinates."""
        return tuple(map(self._balance, self.pairing))

    @cached_property
    def orders(self) -> tuple[int, ...]:
        """Each unknown's order in time, and then 0 for each scalar."""
        slots = self.calculus.slots(*(equation.whole for equation in self.equations)).values()
        count = self.unknowns + len(self.calculus.scalars)
        return tuple(
            max((s.rate for s in slots if s.unknown == j), default=0) for j in range(count)
        )

    @cached_property
    def diffusing(self) -> tuple[int, ...]:
        """The equations that have second derivatives in space."""
        slots = [self.calculus.slots(equation.whole).values() for equation in self.equations]
        return tuple(i for i, own in enumerate(slots) if any(len(s.axes) > 1 for s in own))

    @cached_property
    def multipliers(self) -> tuple[int, ...]:
        """The unknowns that their own equation lacks, as continuity lacks the pressure."""
        slots = [self.calculus.slots(equation.whole).values() for equation in self.equations]
        return tuple(i for i, own in enumerate(slots) if all(s.unknown != i for s in own))

    @cached_property
    def is_impulse(self) -> Mask:
        """Which unknowns and scalars only enforce a constraint, and so follow every jolt."""
        numbers = np.arange(len(self.orders))
        return np.isin(numbers, self.multipliers) | (numbers >= self.unknowns)

    @property
    def has_waves(self) -> bool:
        """Whether there is inertia, so that errors travel on and do not die away."""
        return self.d > 0 and max(self.orders) > 1

    @cached_property
    def may_steepen(self) -> bool:
        """Whether diffusion along a line depends on the unknowns, and so can make sharp fronts."""
        slots = self.calculus.slots
        curvatures = (
            slope_of(equation.whole, symbol)
            for equation in self.equations
            for symbol, slot in slots(equation.whole).items()
            if len(slot.axes) == 2
        )
        return self.d == 1 and not self.has_waves and any(map(slots, curvatures))

    @property
    def stores(self) -> bool:
        return any(equation.stored != 0 for equation in self.equations)

    @cached_property
    def may_jump(self) -> Mask:
        """Which unknowns and scalars jump in time, so that what is stored does not."""
        stored = [e.stored for e in self.equations if e.stored.has(self.calculus.time)]
        jumping = [s.unknown for s in self.calculus.slots(*stored).values() if not s.rate]
        return np.isin(np.arange(len(self.orders)), jumping)

    @property
    def is_elliptic(self) -> bool:
        """Whether every equation diffuses, and no multiplier makes a saddle point."""
        return len(self.diffusing) == len(self.orders)

    @property
    def can_use_network(self) -> bool:
        return self.is_smooth_in_cells and not (self.is_modal or self.is_regularised)

    @cached_property
    def is_smooth_in_cells(self) -> bool:
        """Whether no flux and nothing stored jumps within a material."""
        return not any(e.stored != 0 or any(map(self._moves, e.flux)) for e in self.equations)

    @cache  # noqa: B019  (a few systems are kept, by `system_of`)
    def interior(self, uses_network: bool) -> Terms:
        """The rows (equation, axes, is stored): each multiplies that derivative of a test function.

        The network's own flux is not integrated by parts. Its divergence nearly cancels the rest,
        so the quadrature meets a small residual in place of two large terms.
        """
        rows, held = dict[tuple[int, Axes, bool], sp.Expr](), self.calculus.held
        for i, equation in enumerate(self.equations):
            own = held(self._divergence(equation.flux)) if uses_network else 0
            rows[i, (), False], rows[i, (), True] = equation.rest + own, equation.stored
            for axis, flux in enumerate(equation.flux):
                rows[i, (axis,), False] = -flux + (held(flux) if uses_network else 0)
        return Terms(self.calculus, {key: row for key, row in rows.items() if row != 0}, {})

    def with_scalars(self, expression: sp.Expr) -> sp.Expr:
        """The expression with a symbol for each function of time that a constraint settles."""
        functions = self.problem.functions if self.learned and self.span else ()
        return expression.xreplace({function.call: real(function.name) for function in functions})

    def _balance(self, row: int) -> Equation:
        problem, calculus = self.problem, self.calculus
        measure, written = problem.measure, problem.balances[row]
        whole = measure * self.with_scalars(problem.equations.residuals[row])
        stored = measure * written.stored if self.span else sp.S.Zero
        rest = whole - problem.variables.derivative(stored, self.d) if stored != 0 else whole
        rest = self._without(rest, [s for s, slot in calculus.slots(stored).items()], self.d)
        if self.smoothness or not self.d:
            return Equation(whole, stored, (), rest)
        second = [s for s, slot in calculus.slots(whole).items() if len(slot.axes) > 1]
        flux, is_exact = self._leading_flux(whole)
        given = tuple(measure * self.with_scalars(part) for part in written.flux)
        if len(given) == self.d and (not is_exact or any(map(self._moves, given))):
            left = rest - self._divergence(given)
            if any(given) and all(_vanishes(slope_of(left, s), slope_of(rest, s)) for s in second):
                flux, is_exact = given, True
        rest -= self._divergence(flux)
        if is_exact:
            higher = [s for s, slot in calculus.slots(rest).items() if len(slot.axes) > 1]
            rest = rest.xreplace(dict.fromkeys(higher, sp.S.Zero))
        # The flux's terms of lower order cancel too, once they are multiplied out.
        slopes = [symbol for symbol, slot in calculus.slots(rest).items() if slot.axes]
        opened = (
            sp.expand_mul(t, deep=False) if t.has(*slopes) else t for t in sp.Add.make_args(rest)
        )
        return Equation(whole, stored, flux, min(rest, sp.Add(*opened), key=sp.count_ops))

    def _without(self, rest: sp.Expr, stored: list[sp.Symbol], axis: int) -> sp.Expr:
        """The rest less the rates of what is stored, where those have cancelled."""
        for rate in (self.problem.variables.derivative(symbol, axis) for symbol in stored):
            if rate.is_Symbol and _vanishes(slope_of(rest, rate), *rest.args):
                rest = rest.xreplace({rate: sp.S.Zero})
        return rest

    def _leading_flux(self, residual: sp.Expr) -> tuple[tuple[sp.Expr, ...], bool]:
        """A grad(u) for a residual A : grad(grad(u)) + ..., and whether A is free of derivatives.

        If it is not, it is taken where they vanish, and second derivatives remain in the rest.
        """
        calculus, flux, is_exact = self.calculus, [sp.S.Zero] * self.d, True
        for symbol, slot in calculus.slots(residual).items():
            if len(slot.axes) < 2:
                continue
            factor = slope_of(residual, symbol)
            if slopes := [s for s, own in calculus.slots(factor).items() if own.axes]:
                factor, is_exact = factor.xreplace(dict.fromkeys(slopes, sp.S.Zero)), False
            pairs = {slot.axes, slot.axes[::-1]}
            for a, b in sorted(pairs):
                flux[a] += factor / len(pairs) * calculus.symbol(slot._replace(axes=(b,)))
        return tuple(flux), is_exact

    def _divergence(self, flux: tuple[sp.Expr, ...]) -> sp.Expr:
        return sp.Add(*map(self.problem.variables.derivative, flux, range(self.d)))

    def _moves(self, expression: sp.Expr) -> bool:
        """Whether it has a `where` that the materials do not follow."""
        variables = self.problem.variables
        space = set(map(variables.coordinate, range(self.d)))
        tests = [where.args[0] for where in expression.atoms(Where)]
        return any(test.free_symbols & space or variables.jets(test) for test in tests)

    def along(self, expression: sp.Expr, normal: list[sp.Expr]) -> dict[int, sp.Expr]:
        """An expression's slope in each unknown's normal derivative, at a usual rate of change."""
        found: dict[int, sp.Expr] = {}
        slots = self.calculus.slots(expression)
        flat = {symbol: sp.S.Zero for symbol, slot in slots.items() if len(slot.axes) > 1}
        for symbol, slot in slots.items():
            if len(slot.axes) == 1:
                slope = slope_of(expression, symbol).xreplace(flat) * self.pace**slot.rate
                found[slot.unknown] = found.get(slot.unknown, 0) + slope * normal[slot.axes[0]]
        return found

    @property
    def pace(self) -> float:
        """The factor by which a rate of change is compared with a value: a short step's inverse."""
        return 100 / (self.span[1] - self.span[0]) if self.span else 1.0


def _vanishes(difference: sp.Expr, *parts: sp.Expr) -> bool:
    """Whether it is rounding beside the parts from which it came, at random values."""
    rng, symbols = np.random.default_rng(0), sp.Tuple(difference, *parts).free_symbols
    sizes = 10 ** rng.uniform(-3, 3, (len(symbols), 64))
    values = dict(zip(sorted(symbols, key=str), sizes, strict=True))
    left, *others = np.abs(evaluate([difference, *parts], values))
    return not np.any(left > 1e-9 * np.sum(others, axis=0))


@lru_cache(8)
def system_of(problem: Problem, is_modal: bool, is_measured: bool) -> System:
    """Raises Unavailable, with the reason, if the elements do not serve the problem."""
    d, span = _space_and_time(problem, is_measured)
    if d > 3:
        raise Unavailable("the problem has more than three coordinates of space")
    system = System(problem, d, span, is_modal, is_measured)
    slots = system.calculus.slots(*problem.equations.residuals).values()
    if d > 1 and any(len(slot.axes) > 2 for slot in slots):
        raise Unavailable("a derivative in two or three dimensions is of the third order or more")
    if len(system.learned) > len(system.constraints):
        raise Unavailable("what is learned has no constraint that holds at all times")
    if not is_measured and len(system.learned) < len(problem.learned) * (not is_modal):
        raise Unavailable("a constant is learned from the whole span of time")
    if not is_measured and any(f.of != (TIME,) for f in problem.functions):
        raise Unavailable("a function of space is learned without measurements")
    if any(slot.axes for slot in system.calculus.slots(*system.initial).values()):
        raise Unavailable("an initial condition has a derivative in space")
    if d and not span and not system.smoothness and not system.diffusing:
        raise Unavailable("the problem is steady and has no second derivative")
    if system.smoothness and not is_measured:
        _check_count(system)
    if d > 1 and not span and not _keeps_its_type(system):
        raise Unavailable("the problem is steady but not elliptic")
    return system


def _check_count(system: System) -> None:
    """On a line, there are as many conditions as the unknowns' orders add up to."""
    problem, slots = system.problem, system.calculus.slots(*system.problem.equations.residuals)
    orders = [
        max(len(s.axes) for s in slots.values() if s.unknown == j) for j in range(system.unknowns)
    ]
    given = sum(len(t.residuals) * len(t.region.corners) for t in system.lateral if t.region)
    given += (
        sum(orders) * (0 in problem.domain.periodic) + len(system.constraints) - len(system.learned)
    )
    if given < sum(orders) and not (problem.axis or system.is_modal):
        raise NotUnique(f"there are {given} conditions in space where {sum(orders)} are needed")


def _keeps_its_type(system: System) -> bool:
    """Whether det(xi A xi) keeps its sign over all directions xi, at nearly all points."""
    problem, rng, rows = system.problem, np.random.default_rng(0), system.diffusing
    directions = (
        np.vstack([np.eye(system.d), rng.normal(size=(30, system.d))]) / problem.domain.extent
    )
    points = problem.domain.points(rng.random((100, system.d)))
    normal = [problem.variables.normal(axis) for axis in range(system.d)]
    fluxes = [sp.Add(*map(sp.Mul, normal, system.equations[i].flux)) for i in rows]
    entries = [system.along(flux, normal).get(j, sp.S.Zero) for flux in fluxes for j in rows]
    slots = system.calculus.slots(*entries)
    known = {symbol: 1e-3 if slot.axes else 1.0 for symbol, slot in slots.items()}
    known |= problem.known_values(points) | dict(zip(normal, directions.T[..., None], strict=True))
    matrices = np.stack(evaluate(entries, known), axis=-1).reshape(
        len(directions), -1, len(rows), len(rows)
    )
    with np.errstate(all="ignore"):
        signs = np.sign(np.linalg.det(matrices))
    is_mixed = signs.min(axis=0) * signs.max(axis=0) <= 0
    return any(fluxes) and np.mean(
        is_mixed & (signs.any(axis=0) | (not slots))
    ) < 0.05 + 0.95 * bool(problem.materials)


def _space_and_time(problem: Problem, is_measured: bool) -> tuple[int, tuple[float, float] | None]:
    """A lone coordinate is time, whatever its name, if all its conditions are at one end."""
    domain = problem.domain
    regions = [term.region for term in problem.conditions if term.region]
    first, last = map(float, domain.bounds[-1])
    is_cycle = domain.dimension - 1 in domain.periodic
    if domain.has_time:
        known = {region.times[0] for region in regions if region.times and region.is_instant}
        if not known and (is_measured or (is_cycle and domain.space_dimension)):
            known = {first}
        elif is_cycle or known not in ({first}, {last}):
            if not domain.space_dimension:
                return 1, None
            raise Unavailable("stepping in time needs conditions at one end of time, and only one")
    else:
        known = {place for region in regions for place in region.corners.ravel()}
        given = sum(len(term.residuals) for term in problem.conditions)
        is_open = given < problem.order * len(problem.unknowns) and (
            is_measured or problem.measure != 1 or problem.constraints or problem.order == 2
        )
        is_bound = problem.materials or problem.learned or problem.constraints
        if domain.dimension > 1 or known not in ({first}, {last}) or is_open or is_bound:
            return domain.dimension, None
    return domain.dimension - 1, (first, last) if first in known else (last, first)
