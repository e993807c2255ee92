"""Narrow features of a problem's own formulas, which a mesh could miss as the network may have.

A peak or a front is some f(g), such as exp(-g), tanh(g) or 1/g. However narrow f is, g is smooth,
and so its top or its zero can be searched for.
"""

from typing import NamedTuple

import numpy as np
import sympy as sp

from rpinn.assess.error.subject import Subject
from rpinn.assess.error.terms import evaluated
from rpinn.base.arrays import Floats
from rpinn.problem.definition import Term
from rpinn.problem.known import Known
from rpinn.problem.variables import Where

_CANDIDATES, _OF_A_TABLE, _ROUNDS, _SHRINK = 256, 16_384, 7, 3.0
_MOST_FORMULAS, _MOST_SWITCHES, _TIMES, _BISECTIONS = 48, 400, 50_000, 36
_OFFSETS = 2.0 ** -np.arange(18, 4, -1)  # of the domain's width; a wider feature is not narrow
_CHANGE = 0.3
_CENTRED = {"sech", "tanh", "erf", "erfc", "atan", "arctan"}


class Spot(NamedTuple):
    """Each (coordinates,). A width is infinite where the feature is not narrow."""

    centre: Floats
    widths: Floats


def spots(subject: Subject) -> list[Spot]:
    found: list[Spot] = []
    for term in subject.problem.terms:
        for formula in _formulas(subject, term):
            if (aim := _aim(formula)) is not None and len(found) < _MOST_FORMULAS:
                found.append(_within(term, _spot(subject, formula, aim)))
    return [spot for spot in found if np.isfinite(spot.widths).any()]


def _within(term: Term, spot: Spot) -> Spot:
    """Moved to a condition's place, along the axes in which it is not narrow."""
    if term.region is None or not np.isfinite(spot.widths).any():
        return spot
    unit = np.random.default_rng(0).random((_OF_A_TABLE, len(spot.centre)))
    points = term.region.points(unit)[0]
    nearest = points[np.argmin((((points - spot.centre) / spot.widths) ** 2).sum(axis=1))]
    return spot._replace(centre=np.where(np.isfinite(spot.widths), spot.centre, nearest))


def switching_times(subject: Subject) -> Floats:
    """Those at which a `where` of time alone changes its branch."""
    problem = subject.problem
    time = problem.variables.coordinate(problem.domain.dimension - 1)
    switches = {w for term in problem.terms for r in term.residuals for w in r.atoms(Where)}
    alone = {time, *(parameter.symbol for parameter in problem.parameters)}
    tests = {w.args[0] for w in switches if w.args[0].has(time) and w.args[0].free_symbols <= alone}
    times = np.unique([t for test in tests for t in _changes(subject, test, time)])
    return times if len(times) <= _MOST_SWITCHES else times[:0]


def _changes(subject: Subject, test: sp.Expr, time: sp.Symbol) -> Floats:
    domain = subject.problem.domain
    known = {s: v for s, v in subject.known(domain.lower[None]).items() if s != time}

    def holds(times: Floats) -> Floats:
        return evaluated({0: test}, known | {time: times})[0] > 0

    times = domain.lower[-1] + domain.extent[-1] * np.linspace(0, 1, _TIMES)
    before = np.flatnonzero(np.diff(holds(times)))
    low, high = times[before], times[before + 1]
    for _ in range(_BISECTIONS if len(before) else 0):
        same = holds(middle := (low + high) / 2) == holds(low)
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high


def _formulas(subject: Subject, term: Term) -> list[sp.Expr]:
    """The functions and powers in the residuals that vary with the coordinates alone."""
    problem = subject.problem
    coordinates = {problem.variables.coordinate(a) for a in range(problem.domain.dimension)}
    allowed = coordinates | {parameter.symbol for parameter in problem.parameters}
    atoms = {a for r in term.residuals for a in r.atoms(sp.Function, sp.Pow)}
    chosen = (a for a in atoms if a.free_symbols <= allowed and a.free_symbols & coordinates)
    return sorted(chosen, key=sp.default_sort_key)


def _aim(formula: sp.Expr) -> sp.Expr | None:
    """What is largest at the formula's feature."""
    name = type(formula).__name__
    if isinstance(formula, Known):
        return None if formula.orders else formula**2
    if name == "exp":
        return formula.args[0]
    if name in _CENTRED or (formula.is_Pow and formula.exp.is_negative):
        return -(formula.args[0] ** 2)
    return None


def _spot(subject: Subject, formula: sp.Expr, aim: sp.Expr) -> Spot:
    domain, rng = subject.problem.domain, np.random.default_rng(0)
    d, is_table = domain.dimension, isinstance(formula, Known)

    def at(expression: sp.Expr, unit: Floats) -> Floats:
        points = domain.lower + unit.clip(0, 1) * domain.extent
        known = subject.known(points, material=np.zeros(len(points), np.int64))
        return np.nan_to_num(evaluated({0: expression}, known | {sp.Dummy(): unit[:, 0]})[0])

    unit = rng.random((_OF_A_TABLE if is_table else _CANDIDATES, d))
    usual, reach = np.median(at(formula, unit)), 2 * len(unit) ** (-1 / d)
    pace = max(1, d - 2)  # a search among more coordinates must close in more slowly
    for _ in range(pace * _ROUNDS):
        best = unit[np.argmax(at(aim, unit))].clip(0, 1)
        unit = np.vstack([best, best + reach * rng.uniform(-1, 1, (_CANDIDATES, d))])
        reach /= _SHRINK ** (1 / pace)
    moves = np.multiply.outer(np.multiply.outer(_OFFSETS, [-1, 1]), np.eye(d))
    near = at(formula, np.vstack([best, best + moves.reshape(-1, d)]))
    changes = np.abs(near[1:] - near[0]).reshape(moves.shape[:3]).max(axis=1)
    is_changed = changes > _CHANGE * max(abs(near[0] - usual), np.abs(near).max())
    widths = np.where(is_changed.any(axis=0), _OFFSETS[is_changed.argmax(axis=0)], np.inf)
    return Spot(domain.lower + best * domain.extent, widths * domain.extent)
