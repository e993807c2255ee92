"""Mesh files of the formats that meshio reads, without its printing, exiting and hanging."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import meshio
import numpy as np

# `meshio.read` prints and calls sys.exit on a damaged file; the readers behind it raise.
from meshio._helpers import reader_map

from rpinn.base.arrays import Floats, Indices
from rpinn.formats.mesh.cells import Block, MeshError, block_of

# The cell data in which formats and converters keep the numbers of groups.
_TAG_NAMES = ("gmsh:physical", "medit:ref", "cell_tags", "CellEntityIds", "netgen:index")
# Readers that wait for ever at the end of a truncated file, and whether they expect text.
_WAITING = {"ansys": False, "mdpa": False, "ply": False, "off": True, "tecplot": True}
_UNREADABLE_CELLS = (
    "some cells are pixels, voxels, strips, or quadratic wedges or pyramids, which cannot be read "
    "from this format. Convert them to triangles or tetrahedra (in ParaView: Tetrahedralize)."
)


def read_with_meshio(path: Path, content: bytes) -> tuple[Floats, list[Block], dict[str, Indices]]:
    """The nodes, the cells with their groups, and the named sets of nodes."""
    name = _format_of(path)
    printed = io.StringIO()
    try:
        with redirect_stdout(printed), redirect_stderr(printed), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _refuse_misread(path, name, content)
            mesh = _read(path, name)
        points = np.asarray(mesh.points, float)
        blocks = list(_blocks(mesh))
        node_sets = {key: np.asarray(nodes, np.int64) for key, nodes in mesh.point_sets.items()}
    except MeshError:
        raise
    except ImportError as error:
        raise MeshError(
            f"reading the {name} format needs a further package: pip install {error.name}."
        ) from None
    except (Exception, SystemExit) as error:  # the readers raise whatever their parsing meets
        if isinstance(error, KeyError) and error.args[0] in ("pixel", "wedge15", "pyramid13"):
            raise MeshError(_UNREADABLE_CELLS) from None
        detail = " ".join(str(error).split())[:200]
        kind = "Gmsh or ANSYS" if name == "ansys" else name
        raise MeshError(
            f"this is not a readable {kind} file, or it is cut short or damaged"
            f"{f' ({detail})' if detail else ''}. Export the mesh again, best as Gmsh .msh or .vtu."
        ) from None
    if "cannot handle" in " ".join(printed.getvalue().split()):
        raise MeshError(_UNREADABLE_CELLS)
    return points, blocks, node_sets


def _format_of(path: Path) -> str:
    for ending, names in meshio.extension_to_filetypes.items():
        # The reader of WKT takes exponential time over a damaged file.
        if path.name.lower().endswith(ending) and names[0] in reader_map.keys() - {"wkt"}:
            return names[0]
    raise MeshError(
        f"'{path.suffix}' is not a mesh format that rpinn reads. Mesh the geometry, "
        "for instance in Gmsh, and save it as .msh, .vtu, .vtk or .xdmf."
    )


def _refuse_misread(path: Path, name: str, content: bytes) -> None:
    """Stop at files of which meshio would return only a piece, or on which it would hang."""
    if name == "vtu" and content.count(b"<Piece ") > 1:
        raise MeshError("the file has several pieces. Merge them into one, and save it again.")
    if name == "stl" and b"facet normal" in content and b"endsolid" not in content[-1000:]:
        raise EOFError("it ends too soon")
    if name == "tetgen" and not all(
        re.search(rb"(?m)^[ \t]*\d", path.with_suffix(ending).read_bytes())
        for ending in (".node", ".ele")
    ):
        raise EOFError("it ends too soon")


def _read(path: Path, name: str) -> Any:
    if name not in _WAITING:
        return reader_map[name](str(path))
    with io.BufferedReader(_FiniteFile(path)) as file:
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


def _blocks(mesh: Any) -> Iterator[Block]:
    """Every cell without a group, and again for each group that it is in."""
    sets = {key: value for key, value in mesh.cell_sets.items() if not key.startswith("gmsh:")}
    tags = _tags(mesh)
    for index, cells in enumerate(mesh.cells):
        if not len(cells):
            continue
        block = block_of(cells.type, cells.data)
        yield block
        for name, members in sets.items():
            if index < len(members) and members[index] is not None and len(members[index]):
                chosen = np.asarray(members[index], np.int64)
                yield Block(block.shape, block.corners[chosen], (name,))
        if tags is not None:
            own = np.ravel(tags[index])
            for tag in np.unique(own[own != 0]).tolist():
                names = _names(mesh, int(tag), block.dimension)
                yield Block(block.shape, block.corners[own == tag], names)


def _tags(mesh: Any) -> list[Indices] | None:
    """The group number of each cell: a known array, or else the only array of integers."""
    known = [mesh.cell_data[name] for name in _TAG_NAMES if name in mesh.cell_data]
    integers = [
        arrays
        for arrays in mesh.cell_data.values()
        if all(array.dtype.kind in "iu" and array.size == len(array) for array in arrays)
    ]
    return known[0] if known else integers[0] if len(integers) == 1 else None


def _names(mesh: Any, tag: int, dimension: int) -> tuple[str, ...]:
    med_families = getattr(mesh, "cell_tags", {})
    names = [name for name, key in mesh.field_data.items() if np.array_equal(key, [tag, dimension])]
    return tuple(names or med_families.get(tag) or [str(tag)])
