"""A problem in canonical form: all that training depends on, and nothing else.

It needs no file and no SymPy, so a model file can carry it and a prediction stays quick.
"""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.problem.geometry.domain import Domain
from rpinn.problem.geometry.shapes import Geometry, stored_file, stored_geometry


@dataclass(frozen=True, eq=False)
class Statement:
    """content: the problem file's keys in one spelling, with `domain` as its bounding box.

    arrays: `mesh.vertices`, `mesh.cells`, `part.<name>`, and `data.<column>`, where they exist.
    Shapes and materials add `geometry` to the content, and their fitted mesh to the arrays.
    A mesh file's own cells are then `file.vertices` and `file.cells`. If some are curved,
    `file.bent` and `file.shifts` are their warp, and `mesh.vertices` are those before it.
    """

    content: dict[str, Any]
    arrays: dict[str, Floats]

    @property
    def unknowns(self) -> tuple[str, ...]:
        return tuple(self.content["unknowns"])

    @cached_property
    def domain(self) -> Domain:
        coordinates = tuple(self.content["domain"])
        arrays, entry = self.arrays, self.content.get("geometry")
        is_file = "mesh.cells" in arrays and not (entry and entry["box"])
        file, warp = stored_file(arrays) if is_file else (None, None)
        geometry = stored_geometry(entry, arrays, warp) if entry else Geometry()
        periodic = tuple(map(coordinates.index, self.content["periodic"]))
        bounds = np.array(list(self.content["domain"].values()), float)
        return Domain(coordinates, bounds, file, periodic, geometry, warp)

    @cached_property
    def digest(self) -> str:
        """A hash that changes with the problem, and not with its layout, file names or outputs."""
        content = {key: entry for key, entry in self.content.items() if key != "outputs"}
        digest = hashlib.sha256(json.dumps(content).encode())
        for name, array in sorted(self.arrays.items()):
            digest.update(f"{name}{array.shape}".encode() + array.tobytes())
        return digest.hexdigest()
