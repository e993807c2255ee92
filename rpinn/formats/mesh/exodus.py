"""Exodus II, with its element blocks, side sets and node sets."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rpinn.base.arrays import Indices
from rpinn.formats.mesh.contents import Contents, MeshError, limit_cells

# Exodus knows a type by its first three letters.
_SHAPES = {"TRI": "triangle", "QUA": "quad", "TET": "tetra", "PYR": "pyramid", "WED": "wedge"}
_SHAPES |= {"HEX": "hexahedron", "SPH": "vertex", "CIR": "vertex"}
_SHAPES |= dict.fromkeys(["BAR", "BEA", "TRU", "EDG", "ROD", "LIN"], "line")
# A solid's sides come in the order of `FACES`, but for this many bases, which Exodus puts last.
_BASES = {"tetra": 1, "pyramid": 1, "wedge": 2, "hexahedron": 2}
_WANTED = ("coord", "connect", "eb_", "ns_", "ss_", "node_ns", "elem_ss", "side_ss")


def read_exodus(_: Path, content: bytes) -> Contents:
    arrays, types = _variables(content)
    axes = [arrays[name] for name in ("coordx", "coordy", "coordz") if name in arrays]
    contents = Contents(np.column_stack(axes or list(arrays["coord"])))
    contents.node_sets = {name: nodes for name, _key, nodes in _named(arrays, "ns", "node_ns")}
    side_sets = list(_named(arrays, "ss", "elem_ss"))
    blocks = [(name, types[key], nodes) for name, key, nodes in _named(arrays, "eb", "connect")]
    blocks = [block for block in blocks if len(block[2])]
    for _name, kind, nodes in blocks:
        shell = {2: "line", 3: "triangle", 6: "triangle"}.get(nodes.shape[1], "quad")
        contents.add(shell if kind[:3] == "SHE" else _SHAPES.get(kind[:3], kind), nodes)
    # Blocks and sets are numbered apart. A block of shells or bars is a part only if no set is.
    taken = {*contents.node_sets, *(name for name, *_rest in side_sets)}
    for (name, *_rest), block in zip(blocks, contents.blocks, strict=True):
        if block.dimension == contents.dimension or name not in taken:
            contents.groups[name].append(block.numbers)

    faces = [
        (name, blocks[index][1], block, arrays[key.replace("elem", "side")][rows] - 1)
        for name, key, cells in side_sets
        for index, rows, block in contents.select(cells)
    ]
    # A shell's first two sides are its faces. The standard numbers every triangle in space
    # so, but libMesh does not: its sides show it, as they stop at the third.
    used = {side for _name, kind, _block, sides in faces if kind[:3] == "TRI" for side in sides}
    are_shells = contents.points.shape[1] == 3 and (max(used, default=0) > 2 or used == {2})
    for name, kind, block, sides in faces:
        if block.dimension == 2 and ("SHE" in kind or (kind[:3] == "TRI" and are_shells)):
            sides = sides - 2
        order = np.roll(np.arange(len(block.sides)), -_BASES.get(block.shape, 0))
        contents.add_sides(block.take(sides >= 0), order[sides[sides >= 0]], name)
    return contents


def _variables(content: bytes) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the arrays of the netCDF file, and the element type of those that have one."""
    if content.startswith(b"CDF\x05"):
        try:
            from netCDF4 import Dataset
        except ImportError:
            raise MeshError("Exodus in the CDF-5 form needs `pip install netCDF4`.") from None
        file = Dataset("mesh", memory=content)
        file.set_auto_mask(False)
    elif content.startswith(b"CDF"):
        from scipy.io import netcdf_file

        file = netcdf_file(io.BytesIO(content), mmap=False)
    else:
        from h5py import File

        file = File(io.BytesIO(content))
    arrays, types = {}, {}
    with file:
        for name, variable in getattr(file, "variables", file).items():
            if name.startswith(_WANTED):
                limit_cells(variable.shape[0] if name.startswith("connect") else 0)
                arrays[name] = np.array(variable[:])
                kind = getattr(variable, "attrs", {}).get("elem_type")
                kind = getattr(variable, "elem_type", kind)
                types[name] = (kind.decode() if isinstance(kind, bytes) else str(kind)).upper()
    return arrays, types


def _named(arrays: dict[str, Any], kind: str, stem: str) -> Iterator[tuple[str, str, Indices]]:
    """Yield the name or number of each block or set, its array's key, and its entries from 0."""
    names, numbers = arrays.get(f"{kind}_names", []), arrays.get(f"{kind}_prop1", [])
    for index in sorted(int(k[len(stem) :]) for k in arrays if k.removeprefix(stem).isdigit()):
        name = names[index - 1].tobytes().split(b"\0")[0] if index <= len(names) else b""
        number, key = numbers[index - 1] if index <= len(numbers) else index, f"{stem}{index}"
        yield name.decode(errors="replace").strip() or str(number), key, arrays[key].astype(int) - 1
