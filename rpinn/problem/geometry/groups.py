"""A mesh's named groups of cells, as tests."""

import re
from collections.abc import Mapping

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.base.files import unnested
from rpinn.mesh.locate import holders
from rpinn.mesh.simplex import Mesh
from rpinn.mesh.warp import Warp
from rpinn.problem.geometry.shapes import stored_file, stored_mesh
from rpinn.problem.language.known import Known, known
from rpinn.problem.language.syntax import normalise
from rpinn.problem.language.variables import Variables


class Group(Known):
    """A function of space that is 1 in the cells of `mesh.groups[label]`, and 0 elsewhere."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.Integer(0)


def spelling(group: str) -> str:
    """Return a group's name in an expression: `steel plate` is steel_plate, and `3` is group_3."""
    name = re.sub(r"\W", "_", normalise(group))
    return name if name.isidentifier() else f"group_{name}"


def group_indicators(arrays: Mapping[str, Floats], variables: Variables) -> dict[str, Group]:
    """Return a statement's groups by spelling. A name that needs no respelling wins."""
    if not unnested("group", arrays):
        return {}
    mesh, warp, space = stored_mesh(arrays), stored_file(arrays)[1], variables.position
    names = sorted(mesh.groups, key=lambda name: (spelling(name) == name, name))
    return {spelling(name): _indicator(mesh, warp, name)(*space) for name in names}


def _indicator(mesh: Mesh, warp: Warp | None, name: str) -> type[Known]:
    def field(orders: tuple[int, ...], *columns: Floats) -> Floats:
        points = np.column_stack(columns)
        cells = holders(mesh, warp.inverse(points) if warp else points)
        return np.isin(cells, mesh.groups[name]).astype(float)

    return known(name, field, Group)
