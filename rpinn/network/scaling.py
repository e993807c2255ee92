"""Scales for coordinates, unknowns and residuals, from the problem's own data and coefficients.

No solution is at hand, so each residual is probed: at points of its region, every jet is given a
random value of the size that a smooth function of a trial amplitude would have.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.network.linearisation import in_material
from rpinn.network.model import Model, Scaling
from rpinn.problem.checks.probes import probes as points_of
from rpinn.problem.definition import Problem, Term
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.variables import Jet, slope
from rpinn.problem.outputs.quadrature import ROUGH, rule
from rpinn.problem.outputs.reductions import reductions_in

_MANY, _FEW = 8192, 512  # points of a probe
_LEAST, _MOST = 1e-30, 1e30  # amplitudes
_LARGEST = 1e150  # of a response, whose square must not overflow
_WAVENUMBER = 2.0  # a smooth function on [-1, 1] grows by about this with each derivative
_NEGLIGIBLE = 1e-12  # of an unknown's level: what varies less is rounding, not data


def unit_scaling(problem: Problem) -> Scaling:
    """Return the scaling of a network that works in physical units."""
    d, n = problem.domain.dimension, len(problem.unknowns)
    guess = np.array([parameter.value for parameter in problem.learned], float)
    step, residual = np.ones_like(guess), np.ones(len(problem.residuals))
    return Scaling(np.zeros(d), np.ones(d), np.zeros(n), np.ones(n), guess, step, residual)


def automatic_scaling(problem: Problem, known: tuple[Floats, Floats] | None = None) -> Scaling:
    """Return the scales that make a problem's unknowns and residuals of order one.

    An unknown's offset is the middle of the values that conditions and data prescribe. Its size
    is the largest of their half range and of the amplitudes that balance each source or flux.
    known: an offset and a size from elsewhere, which replace those of the forced unknowns.
    """
    everywhere = probes_of(problem, problem.terms, _MANY)
    probes = [probe for probe in everywhere if not probe.term.sides]
    probes += probes_of(problem, pointwise_constraints(problem))
    offset, size = np.zeros((2, len(problem.unknowns)))
    for j in range(len(size)):
        outright = np.hstack([[], *(p.prescribed(j) for p in probes if len(p.jets) == 1)])
        # Where no value is given outright, a Robin condition's ambient value serves.
        values = outright if len(outright) else np.concatenate([p.prescribed(j) for p in probes])
        if len(values):
            offset[j], size[j] = (values.max() + values.min()) / 2, np.ptp(values) / 2
        size[j] *= size[j] > _NEGLIGIBLE * abs(offset[j])
        # A law in T^4 has a second, negative root. Training finds the positive one from near it.
        if not len(outright):
            trial = np.maximum(size, _forced(probes, offset))
            offset[j] = max(offset[j], *(p.radiating_level(j, offset, trial) for p in probes))
    is_free, size = size == 0, np.maximum(size, _forced(probes, offset))
    if known is not None:
        offset, size = known[0], np.where(size > 0, known[1], 0)
    # An unknown that nothing forces balances the other unknowns. A pressure, which has the highest
    # derivative of no equation, must balance each equation; and it drives weakly forced unknowns.
    equations = [probe for probe in probes if probe.term.kind == "equations"]
    pressures = set(np.flatnonzero(size == 0).tolist()).difference(*map(_leading, equations))
    is_weak = is_free & (size > 0) & bool(pressures)
    for _ in size:
        for j in np.flatnonzero(is_weak | (size <= _NEGLIGIBLE**2 * size.max())).tolist():
            driven = filter(None, (probe.balance(j, offset, size) for probe in probes))
            size[j] = max(size[j], (max if j in pressures else min)(driven, default=0))
    size = np.where(size > 0, size, np.where(offset != 0, np.abs(offset), 1))

    domain, guess = problem.domain, unit_scaling(problem).guess
    residual = np.array([probe.response(offset, size) for probe in everywhere])
    step = np.where(guess != 0, np.abs(guess), 1)
    return Scaling(domain.bounds.mean(1), domain.extent / 2, offset, size, guess, step, residual)


def _forced(probes: list["Probe"], offset: Floats) -> Floats:
    """Return each unknown's largest amplitude that balances a source or a flux.

    These are taken to drive the unknowns that have the residual's highest derivative.
    """
    size = np.zeros(len(offset))
    for probe in probes:
        for j in _leading(probe):
            size[j] = max(size[j], probe.balance(j, offset, 0 * size))
    return size


def _leading(probe: "Probe") -> set[int]:
    """Return the unknowns that have the residual's highest derivative."""
    highest = max(len(jet.axes) for jet in probe.jets.values())
    return {jet.unknown for jet in probe.jets.values() if len(jet.axes) == highest}


def residual_scales(
    problem: Problem, terms: Iterable[Term], scaling: Scaling, material: int | None = None
) -> Floats:
    """Return the response of these terms' residuals to changes of the scaling's sizes."""
    probes = probes_of(problem, terms, material=material)
    return np.array([probe.response(scaling.offset, scaling.size) for probe in probes])


def respanned(model: Model, problem: Problem) -> Model:
    """Return the same weights for the same terms on another interval of time, with new scales."""
    old, domain = model.scaling, problem.domain
    factors = residual_scales(problem, problem.terms, old) / old.residual

    def moved(scaling: Scaling) -> Scaling:
        centre = np.append(scaling.centre[:-1], domain.bounds[-1].mean())
        width = np.append(scaling.half_width[:-1], domain.extent[-1] / 2)
        residual = factors * scaling.residual
        return replace(scaling, centre=centre, half_width=width, residual=residual)

    pieces = tuple(replace(piece, scaling=moved(piece.scaling)) for piece in model.pieces)
    return model.changed(problem, statement=problem.statement, scaling=moved(old), pieces=pieces)


def pointwise_constraints(problem: Problem) -> list[Term]:
    """Return a term for each constraint, with its integrands taken as constant, to find scales by.

    One that gives an unknown's level outright, as mean(T) = 300 does, counts as a condition.
    """
    normals = dict.fromkeys(map(problem.variables.normal, problem.variables.space), sp.S.One)
    terms = []
    for constraint in problem.constraints:
        reductions = {s: s.reduction for s in reductions_in(*constraint.components)}
        constant = {
            symbol: float(rule(problem, r, ROUGH).weights.sum()) * r.body.xreplace(normals)
            for symbol, r in reductions.items()
        }
        # In a difference of two values the constants would cancel.
        residual = constraint.components[0].xreplace(constant)
        residual = residual if problem.variables.jets(residual) else sp.Add(*constant.values())
        is_level = not problem.learned and [r.body.is_Symbol for r in reductions.values()] == [True]
        terms.append(Term("conditions" if is_level else "equations", constraint.name, (residual,)))
    return terms


def probes_of(
    problem: Problem, terms: Iterable[Term], count: int = _FEW, material: int | None = None
) -> list["Probe"]:
    """Return a probe for each residual of the terms, with one material's coefficients or all."""
    rng, probes = np.random.default_rng(1), []
    inside = None if material is None else problem.domain.pieces[material]
    for term in terms:
        points, normals = term.points, None
        if points is None:
            n = count // 16 if term.sides else count
            points, normals = points_of(problem, term.region or inside, n, to_ends=False)
        materials = None if material is None else np.full(len(points), material)
        known = problem.known_values(points, normals, term.measured, material=materials)
        for residual in in_material(problem, term.residuals, material):
            jets = problem.variables.jets(residual)
            noise = {symbol: rng.uniform(-1, 1, len(points)) for symbol in jets}
            probes.append(Probe(term, residual, known, jets, noise, problem.domain.extent / 2))
    return probes


@dataclass(frozen=True, eq=False)
class Probe:
    """One residual at points of its region. `noise` is in [-1, 1], for each jet and point."""

    term: Term
    residual: sp.Expr
    known: dict[sp.Symbol, Floats]
    jets: dict[sp.Symbol, Jet]
    noise: dict[sp.Symbol, Floats]
    half_width: Floats

    def _unit_of(self, jet: Jet) -> float:
        return float(1 / self.half_width[list(jet.axes)].prod())

    def _symbol_of(self, unknown: int) -> sp.Symbol | None:
        return next((s for s, jet in self.jets.items() if jet == Jet(unknown, ())), None)

    def at(self, offset: Floats, size: Floats, expression: sp.Expr | None = None) -> Floats:
        """Return the residual, or an expression in its jets, for unknowns of these sizes."""
        values = dict(self.known)
        for symbol, jet in self.jets.items():
            amplitude = size[jet.unknown] * self._unit_of(jet) * _WAVENUMBER ** len(jet.axes)
            change = amplitude * self.noise[symbol]
            values[symbol] = 2 * change if jet.axes else offset[jet.unknown] + change
        return evaluate([self.residual if expression is None else expression], values)[0]

    @np.errstate(all="ignore")
    def prescribed(self, unknown: int) -> Floats:
        """Return the values at which a constant unknown meets the condition, by Newton's method."""
        value, unknowns = self._symbol_of(unknown), {jet.unknown for jet in self.jets.values()}
        if self.term.kind == "equations" or value is None or unknowns != {unknown}:
            return np.empty(0)
        flat = self.residual.xreplace(dict.fromkeys(set(self.jets) - {value}, sp.S.Zero))
        u, rate = np.ones_like(self.noise[value]), flat.diff(value)
        for _ in range(100 if rate.has(value) else 2):
            u -= (step := np.divide(*evaluate([flat, rate], self.known | {value: u})))
        return u[np.isfinite(u) & (np.abs(step) <= 1e-6 * np.maximum(np.abs(u), 1))]

    def radiating_level(self, unknown: int, offset: Floats, size: Floats) -> float:
        """Return the level at which a fourth power of the unknown carries off all else here.

        The power's base is positive there. Without such a power, the level is minus infinity.
        """
        u = self._symbol_of(unknown)
        bases = [p.base for p in self.residual.atoms(sp.Pow) if p.exp == 4]
        bases = [base for base in bases if base.free_symbols == {u} and base.diff(u).is_number]
        if not bases:
            return -np.inf
        cold, up = offset.copy(), np.eye(len(offset))[unknown]
        cold[unknown] = max(float(-base.subs(u, 0) / base.diff(u)) for base in bases)
        load = mean_magnitude(rest := self.at(cold, 0 * size))
        load += mean_magnitude(self.at(cold, size) - rest)
        return cold[unknown] + _amplitude(lambda a: self.at(cold + a * up, 0 * up) - rest, load, 16)

    def balance(self, unknown: int, offset: Floats, others: Floats) -> float:
        """Return the amplitude of one unknown whose effect equals the residual without it; or 0.

        Mean magnitudes are compared, since a narrow source acts through its integral.
        """
        if all(jet.unknown != unknown for jet in self.jets.values()):
            return 0.0
        is_it = np.arange(len(others)) == unknown
        load = mean_magnitude(rest := self.at(offset, others * ~is_it))
        size = _amplitude(lambda a: self.at(offset, np.where(is_it, a, others)) - rest, load, 7)
        return size if size > _NEGLIGIBLE * abs(offset[unknown]) else 0.0

    @np.errstate(over="ignore")
    def response(self, offset: Floats, size: Floats) -> float:
        """Return the residual's scale: the norm over its jets of mean |dr/d jet| x their size."""
        changes = [
            mean_magnitude(self.at(offset, size, slope(self.residual, symbol)))
            * (size[jet.unknown] * self._unit_of(jet))
            for symbol, jet in self.jets.items()
        ]
        return float(np.linalg.norm(np.minimum(changes, _LARGEST))) or 1.0


@np.errstate(all="ignore")
def _amplitude(effect: Callable[[float], Floats], load: float, halvings: int) -> float:
    """Return the amplitude whose effect has this mean magnitude, by bisection; 0 if none has."""
    low, high = _LEAST, _MOST
    if load == 0 or mean_magnitude(effect(high), np.inf) < load:
        return 0.0
    for _ in range(halvings):
        is_low = mean_magnitude(effect(middle := (low * high) ** 0.5), np.inf) < load
        low, high = (middle, high) if is_low else (low, middle)
    # One secant step makes the answer exact for a linear effect, whatever the units.
    return max(high * load / mean_magnitude(effect(high), np.inf), low)


def mean_magnitude(values: Floats, default: float = 0.0) -> float:
    finite = values[np.isfinite(values)]
    return float(np.abs(finite).mean()) if len(finite) else default
