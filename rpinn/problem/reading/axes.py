"""The `coordinates` of a problem file: whether the domain's names and spans fit their system."""

import math
from collections.abc import Iterable

from rpinn.base.document import Document
from rpinn.problem.definition import Problem
from rpinn.problem.geometry.domain import TIME
from rpinn.problem.geometry.places import WHOLE_BOUNDARY
from rpinn.problem.language.coordinates import GREEK, SYSTEMS

_OPERATORS = ("laplace", "div", "grad", "curl", "dn", "integral", "mean")
_CURVILINEAR = ("R", "rho", "ρ", "theta", "θ", "phi", "φ")
_TIMELIKE = ("time", "Time", "T", "tau", "τ")


def stated_system(document: Document) -> str:
    system = str(document.content.get("coordinates") or "cartesian").strip().lower()
    if system not in SYSTEMS:
        takes = "`coordinates` takes cartesian, cylindrical or spherical."
        advice = "For polar or axisymmetric, write cylindrical."
        raise document.error(["coordinates"], f"{takes} {advice}")
    return system


def curved_system(document: Document, coordinates: Iterable[str]) -> str | None:
    """Return the system of these coordinates, unless it is Cartesian."""
    system, names = stated_system(document), [GREEK.get(n, n) for n in coordinates if n != TIME]
    if system == "cartesian" or (system == "cylindrical" and names == ["z"]):
        return None
    needed = {"r", "theta"} if "phi" in names else {"r"}
    if not needed <= set(names) <= set(SYSTEMS[system]) or len(set(names)) < len(names):
        others = "theta and z" if system == "cylindrical" else "theta, or theta and phi"
        raise document.error(
            ["coordinates"],
            f"{system} coordinates are r, perhaps with {others}; but the domain has "
            f"{', '.join(names) or 'none of space'}. Rename them, as in `domain: {{r: [0, 1]}}`.",
        )
    return system


def fault_of_span(system: str | None, name: str, low: float, high: float) -> str | None:
    """Say what is wrong if a coordinate crosses the axis, or covers an angle twice."""
    role, slack = system and GREEK.get(name, name), 1e-6 * (high - low)
    if not 1e-50 < high - low < 1e50:
        return "is out of range. Change units"
    if role == "r" and low < -slack:
        return "crosses its own axis. A radius is never negative: take the half with r >= 0"
    if role == "theta" and system == "spherical" and (low < -slack or high > math.pi + slack):
        return "crosses its own axis. This angle is taken from the pole: keep it in [0, pi]"
    if role in ("theta", "phi") and high - low > 2 * math.pi + 1e3 * slack:
        return "turns more than once. Give angles in radians, as in [0, 2*pi]"
    return None


def check_unstated_system(document: Document, problem: Problem) -> None:
    """Refuse operators on coordinates whose names suggest another meaning than they would get."""
    _ = problem.outputs  # their operators count too
    used = [name for name in _OPERATORS if name in problem.scope.operators]
    if problem.modes and "mean" in used:  # that of its norm, which any weight serves
        used.remove("mean")
    has_rest = WHOLE_BOUNDARY in map(str.lower, problem.statement.content["conditions"])
    for name in problem.domain.coordinates:
        if used and (name == "r" or (name in _CURVILINEAR and used[0] in _OPERATORS[:2])):
            rename = "" if name == "r" else " (with the names r, theta, z or phi)"
            raise document.error(
                ("domain", name),
                f"what {used[0]}(...) means depends on whether {name} is a radius or an angle. Add "
                f"`coordinates: cylindrical` or `coordinates: spherical`{rename}; or `coordinates: "
                "cartesian`, if the file writes out the terms of its curvature itself.",
            )
        if name in _TIMELIKE and not problem.domain.has_time and (has_rest or set(used) - {"dn"}):
            raise document.error(
                ("domain", name),
                f"only `{TIME}` is time, so `boundary`, laplace and integrals would take {name} as "
                f"space. If it is time, call it {TIME}; if not, add `coordinates: cartesian`.",
            )
