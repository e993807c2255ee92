"""Solve for the error on finer and finer meshes, until two in a row agree."""

import logging
from dataclasses import replace

import numpy as np

from rpinn.assess.error.elements import Space
from rpinn.assess.error.failure import Untrusted
from rpinn.assess.error.linearise import linearise
from rpinn.assess.error.meshes import Mesher, Meshes
from rpinn.assess.error.reach import check_form, check_well_posed
from rpinn.assess.error.solve import Solution, solve_in_time, solve_stationary
from rpinn.network.model import Model

log = logging.getLogger("rpinn")

# The L2 distance between two meshes' errors, over the norm of the finer one's. Above the first
# figure another mesh is tried, if the effort allows; above the second there is no estimate.
_CLOSE, _AGREED = 1 / 3, 1 / 2
_UNSURE, _ROUGHLY_UNSURE = 0.03, 0.5  # the least share of the error that is taken as unknown
_ROUNDING = 1e-12  # relative errors that are noise, on which no two meshes agree


def estimate_error(model: Model, rough: bool = False) -> Solution:
    """Raises OutOfReach or Untrusted, with the reason."""
    check_form(model.problem)
    system = linearise(model)
    check_well_posed(system)
    mesher = Mesher(system, rough)
    meshes = mesher.first()
    fine = _solve(mesher, meshes)
    if rough:
        return _unsure(fine, _ROUGHLY_UNSURE)
    for _ in range(mesher.effort.meshes - 1):
        coarse, meshes = fine, mesher.finer(meshes, fine.field)
        fine = _solve(mesher, meshes)
        sizes = coarse.moments.relative_l2, fine.moments.relative_l2
        if sizes[1] < _ROUNDING > sizes[0] or not fine.moments.error_squared:
            return _unsure(fine, _UNSURE)
        distance = _distance(mesher, meshes, coarse, fine)
        log.debug("The errors on the last two meshes differ by %.2g of their size.", distance)
        if distance <= _CLOSE:
            break
    if distance <= _AGREED:
        return _unsure(fine, max(distance / 2, _UNSURE))
    raise Untrusted(
        f"two meshes disagree: their errors, of relative sizes {sizes[0]:.1e} and "
        f"{sizes[1]:.1e}, differ by {distance:.0%}"
    )


def _unsure(solution: Solution, share: float) -> Solution:
    if not np.isfinite(solution.moments.error_squared):
        raise Untrusted("the error is unbounded")
    return replace(solution, moments=replace(solution.moments, unsure=share))


def _solve(mesher: Mesher, meshes: Meshes) -> Solution:
    system, effort = mesher.system, mesher.effort
    space = Space.on(meshes.space, effort.degree, system.problem.domain.periodic)
    if system.span and meshes.time:
        levels = np.sort(meshes.time.vertices[:, 0])[
            :: 1 if system.span[0] < system.span[1] else -1
        ]
        found = solve_in_time(system, space, effort.order, levels, effort.stages)
    else:
        found = solve_stationary(system, space, effort.order)
    sizes = len(meshes.space.cells), effort.degree, len(found.field.values)
    log.debug("%d cells of degree %d, %d steps: error %.3e.", *sizes, found.moments.relative_l2)
    return found


def _distance(mesher: Mesher, meshes: Meshes, coarse: Solution, fine: Solution) -> float:
    """||fine - coarse|| / ||fine||, from a few places in each cell and a time in each step."""
    places, volumes = mesher.sample(meshes.space, 3)
    times, lengths = (
        mesher.sample(meshes.time, 1) if meshes.time else (np.zeros((1, 1)), np.ones(1))
    )
    first, second = (solution.field.on_grid(places, times[:, 0]) for solution in (coarse, fine))
    apart, size = np.einsum("aptk,p,t->a", np.square([second - first, second]), volumes, lengths)
    return float(np.sqrt(apart / size))
