"""A problem as the elements see it: which coordinate is time, and each equation as a balance."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
import sympy as sp
from scipy.optimize import linear_sum_assignment

from rpinn.base.arrays import Mask
from rpinn.correct.failure import NotUnique, Unavailable
from rpinn.correct.terms import Calculus, Slot, Terms, Test, slope_of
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
    """A problem with d coordinates of space. Its equations are numbered as their unknowns are.

    span: the ends of time, first the one at which the state is known; None if it is steady.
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
        if not self.span:
            return []
        terms = self.problem.conditions
        if self.d:
            return [r for t in terms if t.region and t.region.is_instant for r in t.residuals]
        outward = {self.problem.variables.normal(0): sp.sign(self.span[0] - self.span[1])}
        return [r.xreplace(outward) for term in terms for r in term.residuals]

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
        """The residuals of constraints and of conditions at a point. The first settle `learned`."""
        problem, jets = self.problem, self.problem.variables.jets

        def is_linear(constraint: sp.Expr) -> bool:
            bodies = [symbol.reduction.body for symbol in reductions_in(constraint)]
            return not any(jets(body.diff(symbol)) for body in bodies for symbol in jets(body))

        lasting = [c for c in problem.constraints if TIME in c.over or not problem.domain.has_time]
        scalar = sorted((c.components[0] for c in lasting if not self.is_modal), key=is_linear)
        for term in problem.conditions:
            region = term.region
            if self.d > 1 and region and not (region.has_normal or region.is_instant):
                at = tuple(zip(problem.domain.coordinates, region.corners[0, 0], strict=False))
                scalar += [reduced(term.place, Reduction("value", r, at)) for r in term.residuals]
        return tuple(scalar)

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
            orders = (len(s.axes) + 1 if s.rate and len(s.axes) > 1 else len(s.axes) for s in slots)
            return max(orders, default=0)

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
        """The balance of each unknown, multiplied by the measure of the coordinates."""
        return tuple(map(self._balance, self.pairing))

    @cached_property
    def orders(self) -> tuple[int, ...]:
        """Each unknown's order in time, and then 0 for each scalar."""
        slots = self.calculus.slots(*(equation.whole for equation in self.equations)).values()
        numbers = range(self.unknowns + len(self.calculus.scalars))
        return tuple(max((s.rate for s in slots if s.unknown == j), default=0) for j in numbers)

    @cached_property
    def diffusing(self) -> tuple[int, ...]:
        """The equations that have second derivatives in space."""
        return tuple(i for i, e in enumerate(self.equations) if self._derivatives(e.whole, 2))

    @cached_property
    def multipliers(self) -> tuple[int, ...]:
        """The unknowns that their equation lacks, as continuity lacks the pressure."""
        slots = [self.calculus.slots(equation.whole).values() for equation in self.equations]
        return tuple(i for i in range(self.unknowns) if all(s.unknown != i for s in slots[i]))

    @cached_property
    def is_impulse(self) -> Mask:
        """Which unknowns and scalars only enforce a constraint, and so have no past to follow."""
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

    @cached_property
    def has_kinks(self) -> bool:
        """Whether a flux switches within cells; or a steady source does, as where a contact ends.

        That edge may rest between a cell's side and its first point, unseen by either degree.
        """
        return (not self.span and self._tests_unknowns) or not self.is_smooth_in_cells

    @property
    def has_switches(self) -> bool:
        """Whether the unknowns work a switch in ordinary equations, as in dry friction."""
        return not self.d and self._tests_unknowns

    @cached_property
    def _tests_unknowns(self) -> bool:
        switches = sp.Tuple(*(equation.whole for equation in self.equations)).atoms(Where)
        return any(self.calculus.slots(switch.args[0]) for switch in switches)

    @cache  # noqa: B019  (a few systems are kept, by `system_of`)
    def interior(self, uses_network: bool) -> Terms:
        """Return the weak form's rows, each named by the test function that it multiplies.

        The network's flux is not integrated by parts. Its divergence nearly cancels the rest,
        so the quadrature meets a small residual in place of two large terms.
        """
        rows, held = dict[Test, sp.Expr](), self.calculus.held
        for i, equation in enumerate(self.equations):
            divergence = held(self._divergence(equation.flux)) if uses_network else 0
            rows[Test(i)] = equation.rest + divergence
            rows[Test(i, is_stored=True)] = equation.stored
            for axis, flux in enumerate(equation.flux):
                rows[Test(i, (axis,))] = -flux + (held(flux) if uses_network else 0)
        return Terms(self.calculus, {test: row for test, row in rows.items() if row != 0})

    def with_scalars(self, expression: sp.Expr) -> sp.Expr:
        """Return the expression with a symbol for each function of time that is `learned`."""
        functions = self.problem.functions if self.learned and self.span else ()
        return expression.xreplace({function.call: real(function.name) for function in functions})

    def _balance(self, row: int) -> Equation:
        """Return an equation split into what is stored, a flux and the rest."""
        problem, measure, written = self.problem, self.problem.measure, self.problem.balances[row]
        whole = measure * self.with_scalars(problem.equations.residuals[row])
        stored = measure * written.stored if self.span else sp.S.Zero
        rest = whole - problem.variables.derivative(stored, self.d) if stored != 0 else whole
        for symbol in self.calculus.slots(stored):  # their rates may have cancelled
            rate = problem.variables.derivative(symbol, self.d)
            if rate.is_Symbol and _vanishes(slope_of(rest, rate), *rest.args):
                rest = _zeroed(rest, [rate])
        if self.smoothness or not self.d:
            return Equation(whole, stored, (), rest)
        flux, is_exact = self._leading_flux(whole)
        given = tuple(measure * self.with_scalars(part) for part in written.flux)
        if len(given) == self.d and (not is_exact or any(map(self._moves, given))):
            left, second = rest - self._divergence(given), self._derivatives(whole, 2)
            if any(given) and all(_vanishes(slope_of(left, s), slope_of(rest, s)) for s in second):
                flux, is_exact = given, True
        rest -= self._divergence(flux)
        if is_exact:
            rest = _zeroed(rest, self._derivatives(rest, 2))
        # The flux's terms of lower order cancel too, once they are multiplied out.
        slopes, terms = self._derivatives(rest, 1), sp.Add.make_args(rest)
        expanded = sp.Add(*(sp.expand_mul(t, deep=False) if t.has(*slopes) else t for t in terms))
        return Equation(whole, stored, flux, min(rest, expanded, key=sp.count_ops))

    def _leading_flux(self, residual: sp.Expr) -> tuple[tuple[sp.Expr, ...], bool]:
        """Return A grad(u) for a residual A : grad(grad(u)) + ..., and whether that is exact.

        If A has derivatives, it is taken where they vanish, and the rest keeps second derivatives.
        """
        flux, is_exact = [sp.S.Zero] * self.d, True
        for symbol, slot in self._derivatives(residual, 2).items():
            factor = slope_of(residual, symbol)
            if slopes := self._derivatives(factor, 1):
                factor, is_exact = _zeroed(factor, slopes), False
            pairs = {slot.axes, slot.axes[::-1]}
            for a, b in sorted(pairs):
                flux[a] += factor / len(pairs) * self.calculus.symbol(slot._replace(axes=(b,)))
        return tuple(flux), is_exact

    def _derivatives(self, expression: sp.Expr, order: int) -> dict[sp.Symbol, Slot]:
        """Return the expression's derivatives in space of at least this order."""
        slots = self.calculus.slots(expression)
        return {symbol: slot for symbol, slot in slots.items() if len(slot.axes) >= order}

    def _divergence(self, flux: tuple[sp.Expr, ...]) -> sp.Expr:
        return sp.Add(*map(self.problem.variables.derivative, flux, range(self.d)))

    def _moves(self, expression: sp.Expr) -> bool:
        """Tell whether the expression has a `where` that the materials do not follow."""
        variables = self.problem.variables
        space = set(map(variables.coordinate, range(self.d)))
        tests = [where.args[0] for where in expression.atoms(Where)]
        return any(test.free_symbols & space or variables.jets(test) for test in tests)

    def normal_slopes(self, expression: sp.Expr, normal: list[sp.Expr]) -> dict[int, sp.Expr]:
        """Return the slope in each unknown's normal derivative, with `rate_scale` for d/dt."""
        slopes, higher = dict[int, sp.Expr](), self._derivatives(expression, 2)
        for symbol, slot in self.calculus.slots(expression).items():
            if len(slot.axes) == 1:
                slope = _zeroed(slope_of(expression, symbol), higher) * self.rate_scale**slot.rate
                slopes[slot.unknown] = slopes.get(slot.unknown, 0) + slope * normal[slot.axes[0]]
        return slopes

    @property
    def rate_scale(self) -> float:
        """The factor by which a rate of change is compared with a value: a short step's inverse."""
        return 100 / (self.span[1] - self.span[0]) if self.span else 1.0


def _zeroed(expression: sp.Expr, symbols: Iterable[sp.Symbol]) -> sp.Expr:
    return expression.xreplace(dict.fromkeys(symbols, sp.S.Zero))


def _vanishes(difference: sp.Expr, *parts: sp.Expr) -> bool:
    """Tell whether a difference is only rounding beside its parts, at random values."""
    rng, symbols = np.random.default_rng(0), sp.Tuple(difference, *parts).free_symbols
    sizes = 10 ** rng.uniform(-3, 3, (len(symbols), 64))
    values = dict(zip(sorted(symbols, key=str), sizes, strict=True))
    left, *others = np.abs(evaluate([difference, *parts], values))
    return not np.any(left > 1e-9 * np.sum(others, axis=0))


@lru_cache(8)
def system_of(problem: Problem, is_modal: bool, is_measured: bool) -> System:
    """Return the problem's system. Raises Unavailable if the elements do not serve it."""
    d, span = _space_and_time(problem, is_measured)
    if d > 3:
        raise Unavailable("the problem has more than three coordinates of space")
    system = System(problem, d, span, is_modal, is_measured)
    slots = system.calculus.slots(*problem.equations.residuals).values()
    if d > 1 and any(len(slot.axes) > 2 for slot in slots):
        raise Unavailable("a derivative in two or three dimensions is of the third order or more")
    if system.smoothness and (problem.source.has_moving_jump or problem.point_loads):
        raise Unavailable("Hermite's elements hold no jump that moves, and no load on an axis")
    tests = [where.args[0] for where in sp.Tuple(*problem.equations.residuals).atoms(Where)]
    if not system.smoothness and any(
        len(s.axes) > 1 for s in system.calculus.slots(*tests).values()
    ):
        raise Unavailable("a min, a max or a where tests a second derivative")
    if len(system.learned) > len(system.constraints):
        raise Unavailable("what is learned has no constraint that holds at all times")
    if not (is_measured or is_modal) and len(system.learned) < len(problem.learned):
        raise Unavailable("a constant is learned from the whole span of time")
    if not is_measured and any(f.of != (TIME,) for f in problem.functions):
        raise Unavailable("a function of space is learned without measurements")
    if any(slot.axes for slot in system.calculus.slots(*system.initial).values()):
        raise Unavailable("an initial condition has a derivative in space")
    if d and not span and not system.smoothness and not system.diffusing:
        raise Unavailable("the problem is steady and has no second derivative")
    if system.smoothness and not is_measured:
        _check_count(system)
    if d > 1 and not span and not _is_elliptic(system):
        raise Unavailable("the problem is steady but not elliptic")
    return system


def _check_count(system: System) -> None:
    """Check that a line has as many conditions as the unknowns' orders add up to."""
    problem = system.problem
    needed = sum(problem.variables.orders(problem.equations.residuals, [0]))
    given = sum(len(t.residuals) * len(t.region.corners) for t in system.lateral if t.region)
    given += len(system.constraints) - len(system.learned)
    if 0 in problem.domain.periodic:
        given += needed
    if given < needed and not (problem.axis or system.is_modal):
        raise NotUnique(f"there are {given} conditions in space where {needed} are needed")


def _is_elliptic(system: System) -> bool:
    """Tell whether det(xi A xi) keeps its sign over all directions xi, at nearly all points."""
    problem, rng, rows, d = system.problem, np.random.default_rng(0), system.diffusing, system.d
    directions = np.vstack([np.eye(d), rng.normal(size=(30, d))]) / problem.domain.extent
    points = problem.domain.points(rng.random((100, d)))
    normal = [problem.variables.normal(axis) for axis in range(d)]
    fluxes = [sp.Add(*map(sp.Mul, normal, system.equations[i].flux)) for i in rows]
    entries = [system.normal_slopes(f, normal).get(j, sp.S.Zero) for f in fluxes for j in rows]
    slots = system.calculus.slots(*entries)
    known = {symbol: 1e-3 if slot.axes else 1.0 for symbol, slot in slots.items()}
    known |= problem.known_values(points) | dict(zip(normal, directions.T[..., None], strict=True))
    matrices = np.stack(evaluate(entries, known), axis=-1)
    with np.errstate(all="ignore"):
        signs = np.sign(np.linalg.det(matrices.reshape(len(directions), -1, len(rows), len(rows))))
    is_mixed = signs.min(axis=0) * signs.max(axis=0) <= 0
    if problem.materials and not is_mixed.all():  # it may vanish in a material, but not turn
        is_mixed = signs.min(axis=0) * signs.max(axis=0) < 0
    elif slots:  # a nonlinear law may vanish at just the values that were tried
        is_mixed &= signs.any(axis=0)
    return any(fluxes) and np.mean(is_mixed) < 0.05


def _space_and_time(problem: Problem, is_measured: bool) -> tuple[int, tuple[float, float] | None]:
    """Return the number of coordinates of space, and the span of time if there is one.

    A lone coordinate is time, whatever its name, if all its conditions are at one end.
    """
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
