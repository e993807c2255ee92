"""How wrong a model is, as far as its own problem can tell."""

from dataclasses import dataclass, field
from pathlib import Path

from rpinn.assess.error.field import Field
from rpinn.base.arrays import Floats
from rpinn.base.files import read_arrays, write_arrays


@dataclass(frozen=True, eq=False)
class Assessment:
    """The estimated errors of the network, or None with the `reason`; and warnings about it.

    arrays: those of the error's `Field`.
    """

    relative_l2: float | None = None
    linf: float | None = None
    reason: str | None = None
    warnings: tuple[str, ...] = ()
    arrays: dict[str, Floats] = field(default_factory=dict)

    def error(self, points: Floats) -> Floats | None:
        """The estimate (n, unknowns) of network less solution; None where there is none."""
        return Field(**self.arrays)(points) if self.arrays else None

    def save(self, path: Path) -> None:
        facts = {name: value for name, value in vars(self).items() if name != "arrays"}
        write_arrays(path, "assessment", self.arrays, facts)


def load_assessment(path: Path) -> Assessment:
    arrays, facts = read_arrays(path, "assessment")
    return Assessment(**facts | {"warnings": tuple(facts["warnings"])}, arrays=arrays)
