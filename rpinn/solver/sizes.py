"""The network and the points of an automatic training. What the user has set stays as it is."""

from rpinn.base.settings import Settings
from rpinn.problem.definition import Problem
from rpinn.sample.method import Method
from rpinn.train.state import Descent

DEPTH, WIDTH = 4, 10  # at first
MOST_WEIGHTS = 6000  # beyond which a network grows no more, on a CPU
MOST_ON_A_DEVICE = 50_000  # J^T J and its factor then take 40 GB
# By the number of coordinates: the least points inside, and those on conditions for each of them.
_LEAST = {1: 100, 2: 700, 3: 1200, 4: 2000}
_ON_CONDITIONS = {1: 0.0, 2: 0.15, 3: 0.3, 4: 0.4}
_ON_EACH = 12  # the least points on each condition
_POOL = 8  # candidates for each adaptive point


def first_size(problem: Problem, settings: Settings) -> tuple[int, int]:
    """Return the depth and the width of the first network."""
    network, automatic = settings.network, settings.automatic
    # A family's designs differ in ways that depth holds far better than width.
    depth = DEPTH + DEPTH * bool(problem.family) - (problem.domain.dimension == 1)
    width = WIDTH + 2 * (len(problem.unknowns) // 2)
    return (
        depth if "network.depth" in automatic else network.depth,
        width if "network.width" in automatic else network.width,
    )


def sized(
    problem: Problem, settings: Settings, method: Method, weights: int, descent: Descent
) -> Settings:
    """Return the settings with as many points as `descent` asks for, for so many weights."""
    d = min(problem.domain.dimension + len(problem.family), max(_LEAST))
    rows = descent.rows_per_weight * weights
    inside = max(_LEAST[d], int(rows / len(problem.equations.residuals)))
    # Points that accumulate come only between iterations, so the background must do the work.
    shared = bool(method.place and not method.accumulates)
    places = sum(term.region is not None for term in problem.terms)
    interfaces = sum(term.kind == "interfaces" for term in problem.terms)
    on_places = _ON_CONDITIONS[d] * descent.on_conditions * inside * (1 + 0.3 * interfaces**0.5)
    counts = {
        "background": inside // (1 + shared),
        "adaptive": inside // 2,
        "conditions": max(int(on_places), (_ON_EACH if d > 1 else 2) * places, 1),
        "pool": _POOL * (inside // 2),
    }
    chosen = {name: n for name, n in counts.items() if f"points.{name}" in settings.automatic}
    return settings.model_copy(update={"points": settings.points.model_copy(update=chosen)})
