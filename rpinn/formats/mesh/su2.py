"""SU2's text format, whose markers name the parts of the boundary."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from rpinn.formats.mesh.contents import CORNERS, Contents, MeshError, reading, repeated, unread
from rpinn.formats.mesh.numbers import Lines, parse_lines
from rpinn.formats.mesh.vtk import SHAPES
from rpinn.formats.text import read_text
from rpinn.mesh.simplex import rows_by_value

_KNOWN = re.compile(
    r"N(ZONE|DIME|MARK|POIN|ELEM|PERIODIC)|MARKER_(TAG|ELEMS)|IZONE|(PERIODIC|FFD|BSPLINE|AO[AS])_.*"
)


def read_su2(path: Path, _: bytes) -> Contents:
    """Read the lines `KEY= value`, each with the rows below it."""
    contents, sections, marker, markers = Contents(), dict[str, tuple[str, str]](), "", 0
    for above, below in pairwise((re.sub(r"%.*", "", read_text(path)) + "\n").split("=")):
        key, (value, _newline, body) = above.rpartition("\n")[2].strip(), below.partition("\n")
        if not _KNOWN.fullmatch(key):
            raise unread(f"SU2's `{key[:40]}`")
        if key == "NZONE" and value.strip() != "1":
            raise MeshError("the file has several zones. Save each zone in a file of its own.")
        if key in ("NPOIN", "NELEM") and key in sections:
            raise repeated(key)
        sections[key] = value, body.rpartition("\n")[0]
        if key == "MARKER_TAG":
            marker = value.strip().strip("\"'")
        elif key in ("NELEM", "MARKER_ELEMS"):
            markers += key != "NELEM"
            with reading(f"its {key} section"):
                lines = _rows(key, *sections[key], int)
                for kind, rows in rows_by_value(lines.values[lines.starts]):
                    width = min(1 + CORNERS[SHAPES[kind]], lines.counts[rows].min())
                    groups = [] if key == "NELEM" else [marker]
                    contents.add(SHAPES[kind], lines.table(width, rows)[:, 1:], *groups)
    with reading("its NDIME, NPOIN or NMARK section"):
        d, lines = int(sections["NDIME"][0]), _rows("NPOIN", *sections["NPOIN"], float)
        if not 0 < d <= min(3, lines.counts.min()) or markers < int(sections.get("NMARK", "0")[0]):
            raise ValueError(d)
    table = lines.table(d + 1)
    for node in np.flatnonzero((lines.counts == d + 1) & (table[:, d] != np.arange(len(table)))):
        raise MeshError(
            f"the row of node {node} under NPOIN ends with another number. Cells name nodes by "
            f"their order, so list them in order from 0, with {d} coordinates each."
        )
    contents.points = table[:, :d]
    return contents


def _rows(key: str, count: str, body: str, kind: type) -> Lines:
    lines = parse_lines(body, kind, f"under {key}")
    if len(lines.counts) != int(count.split()[0]):
        raise ValueError(count)
    return lines
