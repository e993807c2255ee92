"""Whether a user's points lie where a problem holds, allowing for how they were rounded."""

from collections.abc import Iterator

from rpinn.base.arrays import Floats, Mask
from rpinn.problem.family import ranges
from rpinn.problem.geometry.domain import Domain
from rpinn.problem.statement import Statement

# A point on a curved boundary lies outside the mesh's straight facets by a part of a cell.
_SLACK = 0.25


def lie_inside(domain: Domain, points: Floats) -> Mask:
    """Tell which points lie in the domain. The columns of a family are ignored."""
    return domain.contains(points[:, : domain.dimension], _SLACK)


def strangers(statement: Statement, points: Floats) -> Iterator[tuple[str, Mask]]:
    """Yield, for each range of the family that some points leave, those words and those points."""
    columns = points.T[statement.domain.dimension :]
    for (name, span), column in zip(ranges(statement.content).items(), columns, strict=True):
        if (outside := ~span.holds(column)).any():
            yield f"outside the range of {name}, [{span.lower:g}, {span.upper:g}]", outside
