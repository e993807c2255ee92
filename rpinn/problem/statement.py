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
from rpinn.base.files import unnested
from rpinn.mesh.simplex import Mesh
from rpinn.problem.domain import Domain


@dataclass(frozen=True, eq=False)
class Statement:
    """content: the problem file's keys in one spelling, with `domain` as its bounding box.

    arrays: `mesh.vertices`, `mesh.cells`, `part.<name>`, and `data.<column>`, where they exist.
    """

    content: dict[str, Any]
    arrays: dict[str, Floats]

    @property
    def unknowns(self) -> tuple[str, ...]:
        return tuple(self.content["unknowns"])

    @cached_property
    def domain(self) -> Domain:
        coordinates = tuple(self.content["domain"])
        mesh = None
        if "mesh.cells" in self.arrays:
            parts = dict(sorted(unnested("part", self.arrays).items()))
            mesh = Mesh(self.arrays["mesh.vertices"], self.arrays["mesh.cells"], parts)
        periodic = tuple(map(coordinates.index, self.content["periodic"]))
        bounds = np.array(list(self.content["domain"].values()), float)
        return Domain(coordinates, bounds, mesh, periodic)

    @cached_property
    def digest(self) -> str:
        """Changes when the problem does, and not with comments, layout or file names."""
        digest = hashlib.sha256(json.dumps(self.content).encode())
        for name, array in sorted(self.arrays.items()):
            digest.update(f"{name}{array.shape}".encode() + array.tobytes())
        return digest.hexdigest()
