"""Nastran bulk data in small, large and free fields. An element's property is its group."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from rpinn.formats.mesh.cells import Block, Contents, MeshError, corner_count, ranks_of
from rpinn.formats.mesh.groups import by_tag
from rpinn.formats.mesh.includes import Includes, not_found
from rpinn.formats.mesh.numbers import parse_float
from rpinn.formats.mesh.size import limit_cells

_SHAPES = {
    **dict.fromkeys(["CBAR", "CBEAM", "CBEAM3", "CROD", "CTUBE"], "line"),
    **dict.fromkeys(["CTRIA3", "CTRIA6", "CTRIAR", "CTRIAX", "CPLSTN3", "CPLSTN6"], "triangle"),
    **dict.fromkeys(["CPLSTS3", "CPLSTS6", "CTRAX3", "CTRAX6"], "triangle"),
    **dict.fromkeys(["CQUAD", "CQUAD4", "CQUAD8", "CQUAD9", "CQUADR", "CSHEAR"], "quad"),
    **dict.fromkeys(["CQUADX", "CQUADX4", "CQUADX8", "CPLSTN4", "CPLSTN8"], "quad"),
    **dict.fromkeys(["CPLSTS4", "CPLSTS8"], "quad"),
    "CTETRA": "tetra",
    **dict.fromkeys(["CPYRAM", "CPYRA"], "pyramid"),
    "CPENTA": "wedge",
    "CHEXA": "hexahedron",
}
_UNREAD = re.compile(r"C(TRI|QUAD|TETR|PENT|HEX|IHEX)|BEGIN +S|=")
_INCLUDE = re.compile(r"^ *INCLUDE\s+('[^']*'|\S+)", re.IGNORECASE | re.MULTILINE)


def read_nastran(path: Path) -> Contents:
    text = _text(Includes(path), path)
    if start := re.search(r"BEGIN +BULK.*|begin +bulk.*", text):
        text = text[start.end() :]
    solids = sum(text.count(f"\n{name}") for name in ("CTETRA", "CPENTA", "CHEXA"))
    limit_cells(solids or text.count("\nCTRIA") + text.count("\nCQUAD"))
    labels, points = [], []
    elements: dict[str, list[list[int]]] = defaultdict(list)
    for name, fields in _cards(text):
        try:
            if name in ("GRID", "GRDSET") and int(fields[1] or 0):
                raise MeshError(
                    f"{name} {fields[0]} is in the local coordinate system {fields[1]}, which "
                    "rpinn does not read. Export the mesh in the basic system."
                )
            if name == "GRID":
                labels.append(_integer(fields[0]))
                points.append([parse_float(fields[axis] or "0") for axis in (2, 3, 4)])
            elif shape := _SHAPES.get(name.rstrip("_")):
                nodes = [_integer(fields[2 + corner]) for corner in range(corner_count(shape))]
                elements[shape].append([_integer(fields[1] or "0"), *nodes])
            elif _UNREAD.match(name):
                raise MeshError(
                    f"rpinn does not read Nastran's `{name}`. Export the mesh as plain bulk data "
                    "of CTRIA3, CQUAD4, CTETRA, CPENTA or CHEXA."
                )
        except MeshError:
            raise
        except (ValueError, IndexError):
            raise MeshError(
                f"the entry `{' '.join([name, *fields]).strip()[:80]}` lacks a number, or has one "
                "that cannot be read. Correct it, or export the mesh again."
            ) from None
    tables = {shape: np.array(rows, np.int64) for shape, rows in elements.items()}
    blocks = [Block(shape, rows[:, 1:]) for shape, rows in tables.items()]
    blocks = [replace(b, corners=ranks_of(b.corners, np.array(labels))) for b in blocks]
    properties = [rows[:, 0] for rows in tables.values()]
    return Contents(np.array(points), list(by_tag(blocks, properties)))


def _integer(field: str) -> int:
    if len(field) > 16:
        raise ValueError(field)
    return int(field)


def _text(includes: Includes, path: Path) -> str:
    def included(match: re.Match[str]) -> str:
        name = re.sub(r"\s*\n\s*", "", match[1]).strip("'")
        if not (found := includes.find(name)):
            raise not_found(f"in {path.name}", name)
        return _text(includes, found)

    text = includes.enter(path)
    if "NCLUDE" in text or "nclude" in text:
        text = _INCLUDE.sub(included, text)
    includes.leave()
    return text


def _cards(text: str) -> Iterator[tuple[str, list[str]]]:
    """The name and the fields of each entry, with its continuations."""
    name, fields = "", list[str]()
    for line in text.split("\n"):
        line = line.partition("$")[0].expandtabs().rstrip()
        if not line:
            continue
        is_free = "," in line
        head = (line.partition(",")[0] if is_free else line[:8]).strip().upper()
        count, width = (4, 16) if "*" in head else (8, 8)
        if is_free:
            own = [value.strip() for value in line.split(",")[1:]]
            # The tenth field marks a continuation, unless the line simply runs on.
            if len(own) == count + 1 and not own[-1].isdigit():
                own.pop()
            own += [""] * (count - len(own))
        else:
            own = [line[at : at + width].strip() for at in range(8, 72, width)]
        if not head or head[0] in "+*":
            fields += own
            continue
        yield name, fields
        name, fields = head.rstrip("* "), own
        if name.startswith("ENDDATA"):
            return
    yield name, fields
