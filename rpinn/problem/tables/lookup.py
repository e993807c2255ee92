"""A table as a known field: a function of coordinates or of unknowns."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rpinn.base.arrays import Floats, Mask
from rpinn.problem.language.known import Known
from rpinn.problem.tables.gridded import Gridded

if TYPE_CHECKING:
    from rpinn.problem.tables.scattered import Scattered

DEGREES = {"cubic": 3, "linear": 1}
# A table of coordinates may fall short by this share of its span, as when pi is written 3.14.
_MARGIN = 1e-3


@dataclass(frozen=True, eq=False)
class Lookup:
    """A table's `arrays` are its `values`, and a grid's `axis0`, `axis1`, ... or its `points`.

    `held` tells whether each argument is solved for. Past its range, the end values then hold.
    """

    arrays: Mapping[str, Floats]
    degree: int
    held: tuple[bool, ...]

    @cached_property
    def interpolant(self) -> "Gridded | Scattered":
        arrays = self.arrays
        if "points" in arrays:
            from rpinn.problem.tables.scattered import Scattered  # scipy.spatial is slow to import

            return Scattered(arrays["points"], arrays["values"], self.degree)
        axes = tuple(arrays[f"axis{number}"] for number in range(len(self.held)))
        return Gridded(axes, arrays["values"], self.degree)

    @cached_property
    def spans(self) -> Floats:
        """The least and the greatest value (arguments, 2) of each argument in the rows."""
        if (points := self.arrays.get("points")) is None:
            return self.interpolant.bounds
        return np.column_stack([points.min(axis=0), points.max(axis=0)])

    @cached_property
    def features(self) -> list[Floats]:
        """For each argument, its values at kinks and narrow features. Scattered rows list none."""
        if not isinstance(grid := self.interpolant, Gridded):
            return [np.empty(0)] * len(self.held)
        return list(map(grid.notable_rows, range(len(grid.axes))))

    def beyond(self, points: Floats) -> Mask:
        """Tell which arguments (n, arguments) are past the table's range by more than rounding."""
        lower, upper = self._limits(_MARGIN)
        return (points < lower) | (points > upper)

    def __call__(self, orders: tuple[int, ...], *columns: Floats) -> Floats:
        points = np.column_stack(columns)
        inside = points.clip(*self._limits(_MARGIN * ~np.array(self.held)))
        is_flat = (np.abs(inside - points) > 0)[:, np.flatnonzero(orders)].any(axis=1)
        return np.where(is_flat, 0, self.interpolant(orders, inside))

    def _limits(self, margin: Any) -> tuple[Floats, Floats]:
        lower, upper = self.interpolant.bounds.T
        return lower - margin * (upper - lower), upper + margin * (upper - lower)


class Table(Known):
    @property
    def lookup(self) -> Lookup:
        assert isinstance(self.field, Lookup)
        return self.field
