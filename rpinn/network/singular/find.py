"""All the singular inputs of a problem."""

from rpinn.network.features import Singular
from rpinn.network.glass import Glass
from rpinn.network.model import Scaling
from rpinn.network.singular.corners import corners
from rpinn.network.singular.fronts import fronts
from rpinn.network.singular.holes import holes
from rpinn.network.singular.walls import Walls
from rpinn.problem.definition import Problem


def singular_features(problem: Problem, scaling: Scaling) -> list[list[Singular]]:
    """Those of each material, or of the one."""
    d, count = problem.domain.space_dimension, problem.materials.count if problem.materials else 1
    found: list[list[Singular]] = [[] for _ in range(count)]
    if not 1 <= d <= 3:
        return found
    glass, walls = Glass(problem, scaling), Walls.of(problem)
    for search in (corners, holes, fronts) if d > 1 and len(walls.terms) else (fronts,):
        for own, more in zip(found, search(glass, walls, count), strict=True):
            own += more
    return found
