"""Nastran bulk data in small, large and free fields. An element's property is its group."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rpinn.formats.mesh.contents import CORNERS, Contents, Labels, damaged, limit_cells, unread
from rpinn.formats.mesh.decks import Source, parse_float

# The elements of each shape, by the most nodes that they have.
_NAMES = {
    ("line", 2): "CBAR CBEAM CBEAM3 CBEND CONROD CROD CTUBE",
    ("triangle", 3): "CTRIA3 CTRIAR CPLSTN3 CPLSTS3 CTRAX3",
    ("triangle", 6): "CTRIA6 CTRIAX CPLSTN6 CPLSTS6 CTRAX6",
    ("quad", 4): "CQUAD4 CQUADR CSHEAR CQUADX4 CPLSTN4 CPLSTS4",
    ("quad", 8): "CQUAD8 CQUADX8 CPLSTN8 CPLSTS8",
    ("quad", 9): "CQUAD CQUAD9 CQUADX",
    ("tetra", 10): "CTETRA",
    ("pyramid", 13): "CPYRAM CPYRA",
    ("wedge", 15): "CPENTA",
    ("hexahedron", 20): "CHEXA",
}
_ELEMENTS = {name: kind for kind, names in _NAMES.items() for name in names.split()}
# Every element's name starts with C. So do these, which fill no region.
_HARMLESS = re.compile(
    r"C(ORD|ELAS|DAMP|MASS|ON[MVT]|BUSH|GAP|VISC|WELD|FAST|SEAM|HBDY|AERO|LOAD|SET|BARAO|REEP)"
)
# Other elements and nodes, superelements, modules, and entries that copy, move or delete.
_UNREAD = re.compile(
    r"[C=/]|E?GRID|SE(BULK|LOC|MPLN|CONCT)|MD(BULK|LOC|M[IO]|ROT|TRAN)|RELOC|INSTNCE|RINGAX"
)
_BULK = re.compile(r"(?im)\n[ \t]*BEGIN[ \t]+BULK[ \t]*(?:\$.*)?$")
_MESH = re.compile(rf"(?im)^(GRID|{'|'.join(_ELEMENTS)})\*?[ \t,]+\d")


def read_nastran(path: Path, _: bytes) -> Contents:
    text = _bulk_data(_text(Source([path], [])))
    solids = sum(text.count(f"\n{name}") for name in ("CTETRA", "CPENTA", "CHEXA"))
    limit_cells(solids or text.count("\nCTRIA") + text.count("\nCQUAD"))
    labels, points, elements = [], [], defaultdict(list)
    for name, fields in _entries(text):
        try:
            if name in ("GRID", "GRDSET") and int(fields[1] or 0):
                system = f"the local coordinate system {fields[1]} of {name} {fields[0]}"
                raise unread(system, "Export the mesh in the basic system.")
            if name == "GRID":
                labels.append(int(fields[0]))
                points.append([parse_float(fields[axis] or "0") for axis in (2, 3, 4)])
            elif kind := _ELEMENTS.get(name.rstrip("_")):
                # A CONROD has no field for a property.
                row = _element([fields[0], "0", *fields[1:]] if name == "CONROD" else fields, *kind)
                elements[kind[0], len(row)].append(row)
            elif _UNREAD.match(name) and not _HARMLESS.match(name):
                raise unread(f"Nastran's `{name}`")
        except (ValueError, IndexError):
            entry = " ".join([name, *fields]).strip()[:80]
            raise damaged(f"the entry `{entry}` lacks a number, or has a misspelt one") from None
    contents, heads = Contents(), [np.empty((0, 2), np.int64)]
    nodes = contents.add_nodes(np.array(labels, np.int64), np.reshape(points, (-1, 3)))
    for (shape, _width), rows in elements.items():
        table = np.array(rows, np.int64)
        contents.add(shape, table[:, 2:], labels=nodes)
        heads.append(table[:, :2])
    numbers, properties = np.concatenate(heads).T
    Labels(numbers, 0)  # refuses a label that is repeated
    contents.group_by({"cell_tags": properties})
    return contents


def _element(fields: list[str], shape: str, most: int) -> list[int]:
    """Return an element's label, its property's and its nodes'. One that it leaves out is -1."""
    count = CORNERS[shape]
    row = [int(fields[0]), int(fields[1] or fields[0]), *(int(fields[2 + k]) for k in range(count))]
    further = [int(field or 0) or -1 for field in (fields + [""] * most)[2 + count : 2 + most]]
    if most == 9 and further[-1] < 0:
        further.pop()
    return row + further if max(further, default=0) > 0 else row


def _text(source: Source) -> str:
    """Return the text of a file, with that of its includes in their places."""

    def included(match: re.Match[str]) -> str:
        name = re.sub(r"\s*\n\s*", "", match[1])
        return _text(source.included(name, f"in {source.chain[-1].name}"))

    return re.sub(r"(?i)\n *INCLUDE\s+('[^']*'|\S+)", included, "\n" + source.text())


def _bulk_data(text: str) -> str:
    """Return what lies between BEGIN BULK and ENDDATA, either of which may be absent."""
    text, *below = re.split(r"(?i)\nENDDATA", text, maxsplit=1)
    *above, text = _BULK.split(text, maxsplit=1)
    if stray := _MESH.search("\n".join(above + below)):
        raise damaged(f"it has a {stray[1]} entry above BEGIN BULK or below ENDDATA")
    if section := re.search(r"(?i)\n[ \t]*BEGIN.{,60}", text := _BULK.sub("", text)):
        part = f"the superelement or module `{section[0].strip()}`"
        raise unread(part, "Export the mesh as plain bulk data, with no superelements.")
    return text


def _entries(text: str) -> Iterator[tuple[str, list[str]]]:
    """Yield the name and the fields of each entry, with those of its continuations.

    A continuation belongs to the line above it, unless its marker ends another line.
    """
    lines, following, ending_in = list(_lines(text)), {}, defaultdict(list)
    for number, (_, _, marker) in enumerate(lines):
        ending_in[marker].append(number)
    for number, (head, _, _) in enumerate(lines):
        if head[:1] in "+*":
            marker, above = head[1:].strip(), lines[number - 1][2]
            is_adjacent = marker in ("", above) or not (above or marker in ending_in)
            owners = [number - 1] if is_adjacent else ending_in[marker]
            if len(owners) != 1 or owners[0] in following:
                raise damaged(f"the continuation `{head}` belongs to no entry, or to several")
            following[owners[0]] = number
    for number, (head, fields, _) in enumerate(lines):
        if head[:1] not in "+*":
            while (number := following.get(number, -1)) >= 0:
                fields.extend(lines[number][1])
            yield head.rstrip("* "), fields


def _lines(text: str) -> Iterator[tuple[str, list[str], str]]:
    """Yield the first field of each line, its data, and the marker at its end, less the sign."""
    for typed in text.split("\n"):
        if not (line := typed.partition("$")[0].expandtabs().rstrip().upper()):
            continue
        head = (line.partition(",")[0] if "," in line else line[:8]).strip()
        count, width = (4, 16) if "*" in head else (8, 8)
        if "," in line:
            fields = [value.strip() for value in line.split(",")[1:]]
            # The tenth field marks a continuation, unless the line simply runs on.
            marker = fields.pop() if len(fields) == count + 1 and not fields[-1].isdigit() else ""
            fields += [""] * (count - len(fields))
        else:
            fields = [line[at : at + width].strip() for at in range(8, 72, width)]
            marker = line[72:80]
        yield head, fields, marker.strip().lstrip("+*").strip()
