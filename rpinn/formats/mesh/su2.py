"""SU2's text format, whose markers name the parts of the boundary."""

import re
from collections.abc import Iterator
from itertools import pairwise

from rpinn.formats.mesh.cells import Block, Contents, MeshError, corner_count, cut_short
from rpinn.formats.mesh.groups import rows_by_value
from rpinn.formats.mesh.numbers import parse_lines, rows_at
from rpinn.formats.mesh.size import limit_blocks
from rpinn.formats.mesh.vtk import SHAPES


def read_su2(text: str) -> Contents:
    blocks: list[Block] = []
    dimension, markers, marker, nodes = 0, 0, "", None
    for key, value, body in _sections(text):
        if key == "MARKER_TAG":
            marker = value.strip("\"'")
        if key not in ("NZONE", "NDIME", "NMARK", "NPOIN", "NELEM", "MARKER_ELEMS"):
            continue
        if not (number := re.match(r"\d{1,12}", value)):
            raise cut_short(key)
        count = int(number[0])
        if key == "NZONE" and count > 1:
            raise MeshError("the file has several zones. Save each zone in a file of its own.")
        if key == "NDIME":
            dimension = count
        elif key == "NMARK":
            markers = count
        elif key == "NPOIN":
            nodes = count, body
        elif key != "NZONE":
            blocks += _cells(key, count, body, () if key == "NELEM" else (marker,))
            markers -= key == "MARKER_ELEMS"
    limit_blocks(blocks)
    if nodes is None or dimension not in (1, 2, 3):
        raise cut_short("NDIME or NPOIN")
    if markers > 0:
        raise cut_short("NMARK")
    values, starts, counts = parse_lines(nodes[1], float, "under NPOIN")
    if len(counts) != nodes[0] or (counts < dimension).any():
        raise cut_short("NPOIN")
    return Contents(rows_at(values, starts, dimension), blocks)


def _sections(text: str) -> Iterator[tuple[str, str, str]]:
    """The key and value of each line `KEY= value`, and the lines below it."""
    pieces = ((re.sub(r"%.*", "", text) if "%" in text else text) + "\n").split("=")
    for above, below in pairwise(pieces):
        value, _, body = below.partition("\n")
        yield above.rpartition("\n")[2].strip(), value.strip(), body.rpartition("\n")[0]


def _cells(key: str, count: int, body: str, groups: tuple[str, ...]) -> Iterator[Block]:
    values, starts, counts = parse_lines(body, int, f"under {key}")
    if len(counts) != count:
        raise cut_short(key)
    for kind, rows in rows_by_value(values[starts]):
        if kind not in SHAPES or (counts[rows] <= corner_count(SHAPES[kind])).any():
            raise cut_short(key)
        corners = rows_at(values, starts[rows] + 1, corner_count(SHAPES[kind]))
        yield Block(SHAPES[kind], corners, groups)
