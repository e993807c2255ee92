"""The degrees of the elements and the steps, and how many cells the memory holds."""

from math import comb, inf, log10

from rpinn.correct.system import System

MEMORY = 3.2e9  # bytes for a solve, so that a job stays within 4 GB
STORED = MEMORY / 4  # for the steps of a march; the one before, and a saved copy, need room too
_FIRST_DOFS = 60_000  # a given mesh that would have more gets a lower degree
# In 3D the factors of n dofs take about 265 n^(4/3) bytes, so these fill half of the memory.
_FACTORED = 120_000
_FEW = 25_000  # dofs in 3D, up to which one elimination is faster than two iterative solves
_FOR_WAVES = 2  # further degrees in a plane, which keep a phase for longer
# The tuples go by the dimension of space. A pair (a, b) gives the degree a + b * digits wanted.
_HIGHEST = (0, 12, 9, 5)
_STEADY = ((0, 0), (4, 0.5), (2.6, 0.5), (2.4, 0.25))
_TRANSIENT = ((0, 0), (3.5, 0.7), (3.2, 0.7), (1.6, 0.3))
_STAGES, _MOST_STAGES = (4, 2.2, 2, 2), (10, 7, 5, 4)  # the stages at no digits, and at most
_PER_DIGIT, _FEWER = 0.55, 0.7  # stages for each digit, and less for a nonlinear problem


def highest_degree(system: System) -> int:
    return _HIGHEST[system.d] + system.smoothness


def steady_degree(system: System, cells: int, tolerance: float) -> int:
    """Return the degree of a steady solve's first level."""
    first, growth = _STEADY[system.d]
    wanted = round(first - growth * log10(tolerance)) + system.smoothness
    return _affordable(system, cells, min(wanted, highest_degree(system)))


def transient_degree(system: System, cells: int, tolerance: float, least: int, more: int) -> int:
    """Return a march's degree. `least` holds on any mesh, lest two marches share their error."""
    first, growth = _TRANSIENT[system.d]
    wanted = round(first - growth * log10(tolerance)) + system.smoothness
    highest = highest_degree(system) + (_FOR_WAVES if system.has_waves and system.d == 2 else 0)
    return max(_affordable(system, 4 * cells, min(wanted + more, highest)), min(least, highest))


def stages(system: System, tolerance: float, more: int) -> int:
    """Return a march's stages: fewer where each needs new factors for Newton's method."""
    first, d = _STAGES[system.d], system.d
    if d > 1 and not system.interior(False).is_linear:
        first, more = first - _FEWER, min(more, 0)
    wanted = round(first - _PER_DIGIT * log10(tolerance))
    return max(4 if d < 2 else 3, min(wanted, _MOST_STAGES[d])) + more


def _affordable(system: System, cells: int, degree: int) -> int:
    """Return the degree, lowered for a mesh that is fine already, down to the least that serves."""
    least = 2 * system.smoothness + 2 if system.smoothness else 3 if system.multipliers else 2
    per_cell = system.unknowns / (1, 1, 2, 6)[system.d]
    while degree > least and cells * per_cell * degree**system.d > _FIRST_DOFS:
        degree -= 1
    return max(degree, least) if system.d else 0


def entries(system: System, degree: int) -> int:
    """Return the number of entries in a cell's matrix, with which the work of a solve grows."""
    return (system.unknowns * comb(degree + system.d, degree)) ** 2


def most_cells(system: System, degree: int, matrices: int = 1) -> float:
    """Return how many cells fit into the memory, with so many matrices at once."""
    # Bytes for an entry of the cells' matrices, with their copies, and with any factors in a plane.
    room = 48 if system.d < 3 else 60 if system.is_modal or not system.is_elliptic else 30
    most = MEMORY / (room * matrices * entries(system, degree) + 4000)
    if system.d < 3 or system.is_elliptic:
        return most
    return min(most, _FACTORED * matrices**-0.75 / (system.unknowns * degree**3 / 6))


def most_direct(system: System) -> float:
    """Return the number of dofs up to which elimination serves better than a Krylov method."""
    if system.d < 3 or not system.is_elliptic:
        return inf
    return _FACTORED if system.is_modal else _FEW  # a search for modes solves many times
