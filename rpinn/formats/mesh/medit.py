"""Medit's .mesh and .meshb, and FreeFEM's .msh: tables whose rows end with a reference."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from meshio.medit._medit_internal import medit_codes

from rpinn.formats.mesh.contents import CORNERS, Contents, MeshError, reading, repeated, unread
from rpinn.formats.mesh.decks import parse_numbers, whole
from rpinn.formats.text import read_text

# Each keyword's table, with the old spellings.
_SHAPES = {"Vertices": "nodes", "Edges": "line", "Triangles": "triangle", "Quadrilaterals": "quad"}
_SHAPES |= {"Tetrahedra": "tetra", "Pyramids": "pyramid", "Hexahedra": "hexahedron"}
_SHAPES |= {"Tetraedra": "tetra", "Hexaedra": "hexahedron"}
_SHAPES |= {"Prisms": "wedge", "Pentahedra": "wedge"}
# Keywords that only annotate the nodes and the cells.
_HARMLESS = re.compile(
    r"MeshVersion\w+|Dimension|End|Corners|Ridges|BoundingBox|AngleOfCornerBound|Geometry|Time"
    r"|Identifier|Comments|Iterations|\w+(OnGeometric|SupportOf|OnSupport|Communicator)\w+"
    r"|(Required|Normal|Tangent|SubDomain|Periodic|Parallel|Fault_|[DI]Ref|(HO|[DI])?SolAt)\w+"
)
_END = 54  # the code of the keyword End
# The coordinates, the cells and the facets of a plane mesh, of a solid and of a surface in space.
_FREEFEM = [(2, "triangle", "line"), (3, "tetra", "triangle"), (3, "triangle", "line")]


def read_medit(path: Path, _: bytes) -> Contents:
    """Read keywords, each followed by a count and by that many rows."""
    if (text := read_text(path)).startswith("MFEM"):
        raise MeshError("this is MFEM's format, which rpinn does not read. Save it as .vtk.")
    pieces = re.split(r"([A-Za-z]{2}\w*)", re.sub(r'#.*|"[^"]*"', "", text))
    with reading("its Dimension section"):
        d, tables = int(pieces[pieces.index("Dimension") + 1]), []
    for keyword, body in zip(pieces[1::2], pieces[2::2], strict=True):
        if (shape := _shape(keyword)) and body.strip() != "0":
            with reading(f"its {keyword} section"):
                values = parse_numbers(body, float if shape == "nodes" else int, f"in {keyword}")
                # Writers differ in how many nodes they give to a keyword.
                rows = values[1:].reshape(int(values[0]), -1)
                if rows.shape[1] <= CORNERS.get(shape, d):
                    raise ValueError(keyword)
            tables.append((shape, rows))
    return _contents(tables)


def read_binary_medit(_: Path, content: bytes) -> Contents:
    """Read sections of a keyword's code, the place of the next section, a count and the rows."""
    order = "<" if content[:1] == b"\x01" else ">"

    def take(kind: str, at: int) -> int:
        return int(np.frombuffer(content, order + kind, 1, at)[0])

    version, at, d, tables = take("i4", 4), 8, 0, []
    real, integer = "f4" if version == 1 else "f8", "i8" if version == 4 else "i4"
    pointer = "i8" if version >= 3 else "i4"
    while at and (code := take("i4", at)) != _END:
        following, start = take(pointer, at + 4), at + 4 + int(pointer[1])
        keyword, _count, layout = medit_codes.get(code, (f"keyword {code}", "", ""))
        if keyword == "GmfDimension":
            d = take("i4", start)
        elif shape := _shape(keyword.removeprefix("Gmf")):
            width, kind = (d, real) if shape == "nodes" else (len(layout) - 1, integer)
            row = np.dtype([("values", order + kind, (width,)), ("reference", order + integer)])
            rows = np.frombuffer(content, row, take(integer, start), start + int(integer[1]))
            tables.append((shape, np.column_stack([rows["values"], rows["reference"]])))
        if following and following <= at:
            raise ValueError(following)
        at = following
    return _contents(tables)


def read_freefem(path: Path, _: bytes) -> Contents:
    """Read three counts, and then the nodes, the cells and the facets."""
    values = parse_numbers(read_text(path), float, "in the mesh")
    for d, cell, facet in _FREEFEM:
        k = CORNERS[cell]
        if (ends := np.cumsum(whole(values[:3]) * [d + 1, k + 1, k]))[-1] == len(values[3:]):
            points, cells, facets = np.split(values[3:], ends[:2])
            tables = [(cell, cells.reshape(-1, k + 1)), (facet, facets.reshape(-1, k))]
            return _contents([("nodes", points.reshape(-1, d + 1)), *tables])
    raise MeshError("the rows of this FreeFEM mesh do not fit its counts. Export it again.")


def _shape(keyword: str) -> str | None:
    """Return "nodes", or the shape of a keyword's cells, or None if it may be passed over."""
    shape = _SHAPES.get(re.sub(r"[PQ]\d$", "", keyword))
    if not (shape or _HARMLESS.fullmatch(keyword)):
        raise unread(f"Medit's `{keyword[:40]}`")
    return shape


def _contents(tables: list[tuple[str, Any]]) -> Contents:
    vertices = [rows for shape, rows in tables if shape == "nodes"]
    if len(vertices) > 1:
        raise repeated("`Vertices`")
    contents, references = Contents(vertices[0][:, :-1]), [np.empty(0, np.int64)]
    for shape, rows in tables:
        if shape != "nodes":
            contents.add(shape, whole(rows[:, :-1]) - 1)
            references.append(whole(rows[:, -1]))
    contents.group_by({"medit:ref": np.concatenate(references)})
    return contents
