"""SU2's text format, whose markers name the parts of the boundary."""

import re
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

import numpy as np

from rpinn.formats.mesh.contents import CORNERS, Contents, MeshError, repeated, unread
from rpinn.formats.mesh.decks import Lines, parse_lines
from rpinn.formats.mesh.vtk import SHAPES
from rpinn.formats.text import read_text
from rpinn.mesh.simplex import rows_by_value

_KNOWN = re.compile(
    r"N(ZONE|DIME|MARK|POIN|ELEM|PERIODIC)|MARKER_(TAG|ELEMS)|IZONE|(PERIODIC|FFD|BSPLINE|AO[AS])_.*"
)


def read_su2(path: Path, _: bytes) -> Contents:
    """Read the lines `KEY= value`, each with the rows below it."""
    sections: dict[str, list[tuple[str, str]]] = defaultdict(list)
    for above, below in pairwise((re.sub(r"%.*", "", read_text(path)) + "\n").split("=")):
        key, (value, _newline, body) = above.rpartition("\n")[2].strip(), below.partition("\n")
        sections[key].append((value.strip().strip("\"'"), body.rpartition("\n")[0]))
        if not _KNOWN.fullmatch(key):
            raise unread(f"SU2's `{key[:40]}`")
        if key == "NZONE" and value.strip() != "1":
            raise MeshError("the file has several zones. Save each zone in a file of its own.")
        if key in ("NPOIN", "NELEM") and sections[key][1:]:
            raise repeated(key)
    d, lines = int(sections["NDIME"][0][0]), _rows(*sections["NPOIN"][0], float, "NPOIN")
    markers = [[name] for name, _body in sections["MARKER_TAG"]]
    lacks_markers = any(len(markers) < int(count) for count, _body in sections["NMARK"])
    if lacks_markers or not 0 < d <= min(3, lines.counts.min()):
        raise MeshError("it is cut short, or does not fit its NDIME or NMARK. Export it again.")
    table = lines.table(d + 1)
    for node in np.flatnonzero((lines.counts == d + 1) & (table[:, d] != np.arange(len(table)))):
        raise MeshError(
            f"the row of node {node} under NPOIN ends with another number. Cells name nodes by "
            f"their order, so list them in order from 0, with {d} coordinates each."
        )
    contents, cells = Contents(table[:, :d]), sections["NELEM"] + sections["MARKER_ELEMS"]
    for section, groups in zip(cells, [[], *markers], strict=True):
        lines = _rows(*section, int, f"the marker {groups[0]}" if groups else "NELEM")
        for kind, rows in rows_by_value(lines.values[lines.starts]):
            width = min(1 + CORNERS[SHAPES[kind]], lines.counts[rows].min())
            contents.add(SHAPES[kind], lines.table(width, rows)[:, 1:], *groups)
    return contents


def _rows(count: str, body: str, kind: type, name: str) -> Lines:
    lines = parse_lines(body, kind, f"under {name}")
    if len(lines.counts) != int(count.split()[0]):
        raise MeshError(f"{name} does not have the {count} rows that it declares. Export it again.")
    return lines
