"""Solve for the error on finer and finer meshes, until two in a row agree."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rpinn.assess import work
from rpinn.assess.error.discrete import Discrete
from rpinn.assess.error.failure import Untrusted
from rpinn.assess.error.linearise import linearise
from rpinn.assess.error.meshes import Mesher, Meshes
from rpinn.assess.error.reach import check_well_posed
from rpinn.assess.error.shocks import error_across_shocks
from rpinn.assess.error.solve import Solution, solve_in_time, solve_stationary
from rpinn.assess.error.subject import Subject
from rpinn.network.model import Model

log = logging.getLogger("rpinn")

# The L2 distance between two meshes' errors, over the norm of the finer one's, that is enough
# once so many seconds are spent. Above the last figure there is no estimate.
_ENOUGH = ((0.0, 0.03), (0.08, 0.05), (1.2, 0.2), (2.5, 1 / 3), (6.0, 1 / 2))
_MOST_WORK = 12.0  # seconds, after which no further mesh is begun
_UNSURE, _ROUGHLY_UNSURE = 0.03, 0.5  # the least share of the error that is taken as unknown
_ROUNDING = 1e-12  # relative errors that are noise, on which no two meshes agree
# An error this large need not be known in detail, if two meshes agree on its size this well.
_LARGE, _ALIKE = 0.01, 1.5
_MOST_FAILURES = 2  # a mesh may be too coarse for Newton's method to find a solution


def estimate_error(model: Model | Subject, rough: bool = False) -> Solution:
    """Raises OutOfReach or Untrusted, with the reason."""
    system = linearise(model if isinstance(model, Subject) else Subject(model))
    check_well_posed(system)
    if shocked := error_across_shocks(system, rough):
        return shocked
    mesher, begun = Mesher(system), work.spent()
    coarse, distance = None, np.inf
    for meshes, fine in _ladder(mesher, 1 if rough and system.d else _MOST_FAILURES):
        if rough and system.d:  # with no space, a full estimate is cheap
            return _unsure(fine, _ROUGHLY_UNSURE)
        if coarse:
            low, high = sorted(own.relative_l2 for own in (coarse, fine))
            if high < _ROUNDING:
                return _unsure(fine, _ROUGHLY_UNSURE)
            distance, spent = _distance(mesher, meshes, coarse, fine), work.spent() - begun
            log.debug("The errors on the last two meshes differ by %.2g of their size.", distance)
            is_large = low > _LARGE and high < _ALIKE * low
            if any(spent >= seconds and distance <= enough for seconds, enough in _ENOUGH):
                break
            if spent > _MOST_WORK or (is_large and spent > _ENOUGH[-2][0]):
                break
        coarse = fine
    if not np.isfinite(distance):
        raise Untrusted("only one mesh gives an error, which therefore cannot be checked")
    if distance <= _ENOUGH[-1][1] or is_large:
        return _unsure(fine, float(np.clip(distance / 2, _UNSURE, _ROUGHLY_UNSURE)))
    raise Untrusted(
        f"two meshes disagree: their errors, of relative sizes {low:.1e} and {high:.1e}, "
        f"differ by {distance:.0%}"
    )


def _ladder(mesher: Mesher, failures: int) -> Iterator[tuple[Meshes, Solution]]:
    meshes, found = mesher.first(), None
    for number in range(mesher.effort.meshes):
        if number:
            meshes = mesher.finer(meshes, found.field if found else None)
        try:
            found = _solve(mesher, meshes)
        except Untrusted:
            if not (failures := failures - 1):
                raise
        else:
            yield meshes, found
        if meshes.degree > mesher.effort.degree:
            return


def _unsure(solution: Solution, share: float) -> Solution:
    return replace(solution, moments=replace(solution.moments, unsure=share))


def _solve(mesher: Mesher, meshes: Meshes) -> Solution:
    system, effort = mesher.system, mesher.effort
    discrete = Discrete(system, meshes.space, meshes.degree, effort.order)
    if system.span and meshes.time:
        levels = np.sort(meshes.time.mesh.vertices[:, 0])
        forward = system.span[0] < system.span[1]
        found = solve_in_time(discrete, levels if forward else levels[::-1], effort.stages)
    else:
        found = solve_stationary(discrete)
    if not np.isfinite(found.moments.error_squared):
        raise Untrusted("the error is unbounded")
    sizes = len(meshes.space.mesh.cells), meshes.degree, len(found.field.values)
    log.debug("%d cells of degree %d, %d steps: error %.3e.", *sizes, found.relative_l2)
    return found


def _distance(mesher: Mesher, meshes: Meshes, coarse: Solution, fine: Solution) -> float:
    """||fine - coarse|| / ||fine||, from a few places in each cell and times in each step.

    The unknowns count by their variation, so that one of large values does not hide the others.
    """
    if coarse.is_partial or fine.is_partial:
        return 1.0
    space, time = meshes.space.mesh, meshes.time and meshes.time.mesh
    places, volumes = mesher.sample(space, 1 if len(space.cells) > 1000 else 3)
    times, lengths = mesher.sample(time, 2) if time else (np.zeros((1, 1)), np.ones(1))
    first, second = (solution.field.on_grid(places, times[:, 0]) for solution in (coarse, fine))
    apart, size = np.square([second - first, second]).transpose(0, 3, 1, 2) @ lengths @ volumes
    by_variation = 1 / _unsure(fine, _UNSURE).moments.variation
    return max(float(np.sqrt(w @ apart / (w @ size))) for w in (np.ones(len(size)), by_variation))
