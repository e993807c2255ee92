"""Points at which to look a problem over, and its residuals' slopes there."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.problem.definition import Problem
from rpinn.problem.geometry.domain import Domain, Region
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.variables import MEASURED, Jet, slope

State: TypeAlias = dict[sp.Symbol, Any]  # the value of each symbol, at some points


def describe(domain: Domain, point: Floats) -> str:
    return ", ".join(f"{c} = {v:.6g}" for c, v in zip(domain.coordinates, point, strict=False))


def probes(
    problem: Problem, region: Region | None, count: int = 2000, to_ends: bool = True
) -> tuple[Floats, Floats | None]:
    """Return points of a region or of the domain, with the family's columns, and their normals.

    With `to_ends`, some lie at the ends of each coordinate and range, where random ones never fall.
    """
    domain = problem.domain
    unit = np.random.default_rng(0).random((count, domain.dimension + len(problem.family)))
    unit = (1.2 * unit - 0.1).clip(1e-9, 1 - 1e-9) if to_ends else unit
    box = unit[:, : domain.dimension]
    points, normals = region.points(box) if region else (domain.points(box), None)
    return problem.with_family(points, unit[:, domain.dimension :]), normals


def any_state(
    problem: Problem,
    expressions: Iterable[sp.Expr],
    points: Floats,
    normals: Floats | None = None,
    seed: int = 0,
) -> State:
    """Return the state at these points, with arbitrary positive unknowns and derivatives."""
    rng, jets = np.random.default_rng(seed), problem.variables.jets(*expressions)
    state = {symbol: rng.uniform(0.2, 0.8, len(points)) for symbol in (*jets, MEASURED)}
    return state | problem.known_values(points, normals)


def slopes(problem: Problem, residual: sp.Expr, state: State) -> dict[Jet, Floats]:
    """Return the residual's slope by each unknown, and each derivative of one, that it holds."""
    jets = problem.variables.jets(residual)
    values = evaluate([slope(residual, symbol) for symbol in jets], state)
    return dict(zip(jets.values(), values, strict=True))


def jacobian(problem: Problem, residuals: list[sp.Expr], state: State) -> Floats:
    """Return the slopes of several (points, residuals, jets). What is not finite counts as 0."""
    jets = problem.variables.jets(*residuals)
    entries = evaluate([slope(residual, jet) for residual in residuals for jet in jets], state)
    matrices = np.transpose(entries).reshape(-1, len(residuals), len(jets))
    return np.where(np.isfinite(matrices), matrices, 0)


def rank(matrices: Floats) -> Any:
    """Return the rank of each matrix, whatever the units of its rows and columns."""
    for axis in (-1, -2):
        matrices = matrices / np.abs(matrices).max(axis=axis, keepdims=True).clip(1e-300)
    return np.linalg.matrix_rank(matrices, 1e-9)
