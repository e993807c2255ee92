"""What suits a network to waves: Fourier inputs, and neurons along the characteristics."""

import math
from functools import cache, reduce
from typing import TypeAlias

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.network.features import Wave
from rpinn.network.linearisation import Linearisation, in_material
from rpinn.network.model import Model
from rpinn.problem.definition import Problem

MOST_WAVES = 8
_FINE = 1.9  # wavelengths across the domain, from which a wave gets inputs
_DIRECTIONS = 8  # of a steady equation's own waves in a plane
_MOST_SUMS = 200

_Spectrum: TypeAlias = set[tuple[float, ...]]  # wavenumbers, in wavelengths across the domain


def waves(linear: Linearisation, material: int) -> list[Wave]:
    """Return the sines in sources and conditions, and the waves that a linear equation makes.

    A sine in the start gets the frequencies with which the equation moves it.
    """
    problem, domain = linear.problem, linear.problem.domain
    time, candidates = np.eye(domain.dimension)[-1], []
    for term in (term for term in problem.terms if not term.sides):
        spectrum = _spectrum(problem, sp.Tuple(*in_material(problem, term.residuals, material)))
        is_start = term.region and term.region.is_instant and domain.space_dimension
        for cycles in map(np.array, sorted(spectrum, key=lambda k: (math.hypot(*k), k))):
            moves = is_start and cycles.any()
            moved = _natural(linear, material, cycles * (1 - time), time) if moves else []
            candidates += moved or [cycles]
    angles = np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    if domain.dimension == 1 or domain.dimension == domain.space_dimension == 2:
        for direction in directions if domain.dimension == 2 else [time]:
            candidates += _natural(linear, material, 0 * time, direction)

    chosen: list[Floats] = []
    for k in candidates:
        around = k[list(domain.periodic)]
        is_new = all(min(np.abs(k - c).max(), np.abs(k + c).max()) > 1e-3 for c in chosen)
        if is_new and np.abs(k).max() >= _FINE and np.allclose(around, around.round(), 0, 1e-9):
            chosen.append(k)
    origin = domain.lower.tolist()
    return [Wave(origin, (2 * np.pi * k / domain.extent).tolist()) for k in chosen[:MOST_WAVES]]


def _spectrum(problem: Problem, expression: sp.Basic) -> _Spectrum:
    """Return the wavenumbers of an expression's sines and cosines. In a product they add."""
    domain = problem.domain
    coordinates = list(map(problem.variables.coordinate, range(domain.dimension)))

    def sums(left: _Spectrum, right: _Spectrum) -> _Spectrum:
        if len(left) * len(right) > _MOST_SUMS:
            return left | right
        return {tuple(np.add(a, b).tolist()) for a in left for b in right}

    @cache
    def walk(node: sp.Expr) -> _Spectrum:
        if not node.has(sp.sin, sp.cos):
            return {(0.0,) * domain.dimension}
        if isinstance(node, sp.sin | sp.cos):
            slopes = [node.args[0].diff(coordinate) for coordinate in coordinates]
            if all(slope.is_number for slope in slopes):
                cycles = np.array(slopes, float) * domain.extent / (2 * np.pi)
                return {tuple(cycles.tolist()), tuple((-cycles).tolist())}
        if node.is_Mul:
            return reduce(sums, map(walk, node.args))
        if node.is_Pow and node.exp in (2, 3):
            return reduce(sums, [walk(node.base)] * int(node.exp))
        return set().union(*map(walk, node.args))

    return walk(expression)


def _natural(
    linear: Linearisation, material: int, cycles: Floats, direction: Floats
) -> list[Floats]:
    """Return cycles + s direction for each s at which such a wave solves linear equations.

    The coefficients are those at the domain's middle. Waves that die within a period do not count.
    """
    if not linear.is_linear(0, material):
        return []
    domain = linear.problem.domain
    slopes = linear.at(0, domain.bounds.mean(axis=1)[None], None, material)[1][0]
    factors = 2j * np.pi * np.column_stack([cycles, direction]) / domain.extent[:, None]
    roots = linear.roots(slopes, factors)
    roots = roots[(np.abs(roots) < 1e4) & (np.abs(roots.imag) < np.abs(roots.real) / 2)]
    return [cycles + root * direction for root in np.sort(roots.real)]


def along_characteristics(model: Model, centres: Floats, drawn: Floats) -> Floats | None:
    """Tilt the drawn directions (coordinates, n) in time, to be normal to a characteristic.

    A neuron with such a direction solves the equations. The directions and centres (n, coordinates)
    are scaled. The result is None unless the equations are linear, hyperbolic and have no source.
    """
    problem, domain, scaling = model.problem, model.problem.domain, model.scaling
    is_plain = not (domain.periodic or problem.materials or problem.learned or problem.functions)
    linear = Linearisation(problem, scaling)
    if not (is_plain and domain.has_time and domain.space_dimension and linear.is_linear(0, 0)):
        return None
    sources, slopes = linear.at(0, scaling.centre + centres * scaling.half_width)
    slopes *= [len(jet.axes) == problem.order for jet in linear.jets(0).values()]
    tilted, time = drawn.copy(), np.eye(domain.dimension)[-1]
    for number, k in enumerate(tilted.T):
        factors = np.column_stack([k * (1 - time), time]) / scaling.half_width[:, None]
        roots = linear.roots(slopes[number], factors)
        is_real = len(roots) and np.isfinite(roots).all() and np.allclose(roots, roots.real)
        if sources.any() or not is_real:
            return None
        k[-1] = np.sort(np.sign(k[0]) * roots.real)[number % len(roots)] * np.sign(k[0])
    return tilted


def separate_directions(model: Model, theta: Floats, kept: int = 0) -> None:
    """On a line, cut the weights between the neurons of waves that go opposite ways.

    The network is then f(x - ct) + g(x + ct). The first `kept` neurons of each layer stay.
    """
    is_line = model.problem.domain.space_dimension == 1
    if is_line and along_characteristics(model, np.zeros((1, 2)), np.ones((2, 1))) is not None:
        for weights, _ in model.layers(theta)[1:-1]:
            source, target = np.indices(weights.shape)[:, :, kept:]
            weights[:, kept:] *= np.sqrt(2) * (source % 2 == target % 2)
