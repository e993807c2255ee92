"""Mesh files of the formats that meshio reads, without its printing, exiting and hanging."""

import io
import re
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import meshio
import numpy as np

# `meshio.read` prints and calls sys.exit on a damaged file; the readers behind it raise.
from meshio._helpers import reader_map

from rpinn.formats.mesh.arrays import group_by_arrays
from rpinn.formats.mesh.contents import Contents, MeshError, limit_cells, repeated, unread

# Readers that wait for ever at the end of a truncated file, and whether they expect text.
_WAITING = {"ansys": False, "mdpa": False, "ply": False, "off": True, "tecplot": True}
# What meshio would pass over, or take for something else, though it may hold or move cells.
_UNREAD = {
    "flac3d": rb"GRIDPOINT|ZONE",
    "mdpa": rb"Begin Geometries",
    "obj": rb"curv2?|surf|call",
    "permas": rb"\$(?:COOR[ \t]+\w+|INCLUDE|TRANSFORM|SUBSTRUCTURE)",
}
# Sections of which it reads only one.
_SINGLE = {"mdpa": rb"Begin Nodes", "permas": rb"\$COOR", "tecplot": rb"ZONE"}
# The rows of the nodes, whose labels it does not check. AVS's end at the first cell's type.
_NODES = {
    "avsucd": rb"\A(?:\s*#.*\n)*+\s*\d.*\n((?:(?!\s*\d+\s+\S+\s+[a-z]).*\n)*+)",
    "flac3d": rb"(?m)^G(\s.*\n)",
    "mdpa": rb"(?s)Begin Nodes(.*?)End Nodes",
    "permas": rb"\$COOR.*([^$]*)",
}
# In the formats that are slow to read: the declared number of cells, or what marks each cell.
_DECLARED = {
    "ply": rb"element face\s+(\d{1,12})",
    "off": rb"OFF\s+(?:#.*\s+)*+\d+\s+(\d{1,12})",
    "dolfin-xml": rb'<cells size="(\d{1,12})',
}
_MARKS = {"stl": b"endfacet", "obj": b"\nf "}


def read_with_meshio(path: Path, content: bytes) -> Contents:
    name, printed = _format_of(path), io.StringIO()
    try:
        _refuse_misread(path, name, content)
        with redirect_stdout(printed), redirect_stderr(printed):
            contents = _contents(_read(path, name))
    except MeshError:
        raise
    except ImportError as error:
        raise MeshError(f"the {name} format needs `pip install {error.name}`.") from None
    except (Exception, SystemExit) as error:  # the readers raise whatever their parsing meets
        detail = " ".join(str(error).split())[:200]
        kind = "Gmsh, FreeFEM or ANSYS" if name == "ansys" else name
        raise MeshError(
            f"this cannot be read as {kind}{f' ({detail})' if detail else ''}: it is cut short, "
            "or it uses a feature that rpinn does not read. Export the mesh as Gmsh .msh or .vtu."
        ) from None
    if "cannot handle" in " ".join(printed.getvalue().split()):
        raise unread(f"a type of cell in this {name} file")
    return contents


def _format_of(path: Path) -> str:
    for ending, names in (meshio.extension_to_filetypes | {".inp": ["avsucd"]}).items():
        # The reader of WKT takes exponential time over a damaged file.
        if path.name.lower().endswith(ending) and names[0] in reader_map.keys() - {"wkt"}:
            return names[0]
    raise MeshError(
        f"'{path.suffix}' is not a mesh format that rpinn reads. Mesh the geometry, "
        "for instance in Gmsh, and save it as .msh, .vtu, .vtk or .xdmf."
    )


def _refuse_misread(path: Path, name: str, content: bytes) -> None:
    """Stop at files of which meshio would return only a piece, or on which it would take long."""

    def keywords(patterns: dict[str, bytes]) -> list[bytes]:
        return (
            re.findall(rb"(?im)^[ \t]*(%b)\b" % patterns[name], content) if name in patterns else []
        )

    if name in _DECLARED and (declared := re.search(_DECLARED[name], content)):
        limit_cells(int(declared[1]))
    if name in _MARKS:
        limit_cells(content.count(_MARKS[name]))
    if name == "stl" and len(content) == 84 + 50 * (
        count := int.from_bytes(content[80:84], "little")
    ):
        limit_cells(count)
    for keyword in keywords(_UNREAD):
        raise unread(f"`{keyword.decode()}` in the {name} format")
    for keyword in keywords(_SINGLE)[1:]:
        raise repeated(f"`{keyword.decode()}`")
    rows = b"".join(re.findall(_NODES[name], content)) if name in _NODES else b""
    labels = np.array(re.findall(rb"(?m)^[ \t]*(\d+)", rows), np.int64)
    if name == "mdpa" and (labels != 1 + np.arange(len(labels))).any():
        raise MeshError("its nodes are not numbered 1, 2, 3, ... in order. Renumber them.")
    for label in np.sort(labels)[1:][np.diff(np.sort(labels)) == 0]:
        raise repeated(f"node {label}")
    if name == "stl" and b"facet normal" in content and b"endsolid" not in content[-1000:]:
        raise EOFError("it ends too soon")
    for ending in (".node", ".ele") if name == "tetgen" else ():
        if not re.search(rb"(?m)^[ \t]*\d", path.with_suffix(ending).read_bytes()):
            raise EOFError("it ends too soon")


def _read(path: Path, name: str) -> Any:
    with warnings.catch_warnings(action="ignore"), io.BufferedReader(_FiniteFile(path)) as file:
        if name not in _WAITING:
            return reader_map[name](str(path))
        return reader_map[name](io.TextIOWrapper(file, "utf-8-sig") if _WAITING[name] else file)


class _FiniteFile(io.FileIO):
    """A file that raises once a reader has asked many times for more at its end."""

    empty_reads = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self.empty_reads += not count
        if self.empty_reads > 100:
            raise EOFError("it ends too soon")
        return count


def _contents(mesh: Any) -> Contents:
    def names(tag: int, dimension: int) -> list[str]:
        named = [
            name for name, key in mesh.field_data.items() if np.array_equal(key, [tag, dimension])
        ]
        return named or getattr(mesh, "cell_tags", {}).get(tag) or [str(tag)]  # MED's families

    contents = Contents(np.asarray(mesh.points, float))
    contents.node_sets = {name: np.asarray(nodes, int) for name, nodes in mesh.point_sets.items()}
    numbers = [contents.add(block.type, block.data) for block in mesh.cells]
    for name, members in mesh.cell_sets.items():
        for cells, rows in zip(numbers, members, strict=False):
            if rows is not None and len(cells):
                contents.groups[name].append(cells[np.asarray(rows, int)])
    arrays = {
        name: np.concatenate(pieces, None) for name, pieces in mesh.cell_data.items() if pieces
    }
    group_by_arrays(contents, arrays, names)
    return contents
