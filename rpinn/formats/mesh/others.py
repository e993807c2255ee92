"""Mesh files of the formats that meshio reads, without its printing, exiting and hanging."""

import io
import re
import warnings
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

import meshio
import numpy as np

# `meshio.read` prints and calls sys.exit on a damaged file; the readers behind it raise.
from meshio._helpers import reader_map

from rpinn.formats.mesh.contents import Contents, Labels, MeshError, unread

# Readers that wait for ever at the end of a truncated file, and whether they expect text.
_WAITING = {"ansys": False, "mdpa": False, "ply": False, "off": True, "tecplot": True}
# What meshio would pass over, or take for something else, though it may hold or move cells.
_UNREAD = {
    "flac3d": rb"GRIDPOINT|ZONE",
    "mdpa": rb"Begin Geometries",
    "obj": rb"curv2?|surf|call",
    "permas": rb"\$(?:COOR[ \t]+\w+|INCLUDE|TRANSFORM|SUBSTRUCTURE)",
}
# The rows of the nodes, whose labels it does not check. AVS's end at the first cell's type.
_NODES = {
    "avsucd": rb"\A(?:\s*#.*\n)*+\s*\d.*\n((?:(?!\s*\d+\s+\S+\s+[a-z]).*\n)*+)",
    "flac3d": rb"(?m)^G(\s.*\n)",
    "mdpa": rb"(?s)Begin Nodes(.*?)End Nodes",
    "permas": rb"\$COOR.*([^$]*)",
}


def read_with_meshio(path: Path, content: bytes) -> Contents:
    name, printed = _format_of(path), io.StringIO()
    _refuse_misread(path, name, content)
    try:
        with redirect_stderr(printed), warnings.catch_warnings(action="ignore"):
            mesh = _read(path, name)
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
    return _contents(mesh)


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
    """Stop at files of which meshio would return only a piece, or on which it would hang."""
    if name in _UNREAD and (word := re.search(rb"(?im)^[ \t]*(%b)\b" % _UNREAD[name], content)):
        raise unread(f"`{word[1].decode()}` in the {name} format")
    rows = b"".join(re.findall(_NODES[name], content)) if name in _NODES else b""
    labels = np.array(re.findall(rb"(?m)^[ \t]*(\d+)", rows), np.int64)
    if name == "mdpa" and (labels != 1 + np.arange(len(labels))).any():
        raise MeshError("its nodes are not numbered 1, 2, 3, ... in order. Renumber them.")
    Labels(labels, 0, np.arange(len(labels)))  # refuses a label that is repeated
    if name == "stl" and b"facet normal" in content and b"endsolid" not in content[-1000:]:
        raise ValueError("it ends too soon")
    for ending in (".node", ".ele") if name == "tetgen" else ():
        if not re.search(rb"(?m)^[ \t]*\d", path.with_suffix(ending).read_bytes()):
            raise ValueError("it ends too soon")


def _read(path: Path, name: str) -> Any:
    if name not in _WAITING:
        return reader_map[name](str(path))
    with io.BufferedReader(_Finite(path)) as file:
        return reader_map[name](io.TextIOWrapper(file, "utf-8-sig") if _WAITING[name] else file)


class _Finite(io.FileIO):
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
        named = [name for name, v in mesh.field_data.items() if np.array_equal(v, [tag, dimension])]
        return named or getattr(mesh, "cell_tags", {}).get(tag) or [str(tag)]  # MED's families

    contents = Contents(mesh.points)
    contents.node_sets = {name: np.asarray(nodes, int) for name, nodes in mesh.point_sets.items()}
    numbers = [contents.add(block.type, block.data) for block in mesh.cells]
    for name, members in mesh.cell_sets.items():
        for cells, rows in zip(numbers, members, strict=False):
            if rows is not None and len(cells):
                contents.groups[name].append(cells[np.asarray(rows, int)])
    arrays = {key: np.concatenate(blocks, None) for key, blocks in mesh.cell_data.items() if blocks}
    contents.group_by(arrays, names)
    return contents
