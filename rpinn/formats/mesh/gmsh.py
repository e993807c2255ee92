"""Gmsh's formats 2.2 and 4.1, ASCII and binary.

meshio's reader fails on files saved with `Mesh.SaveAll`, keeps only one physical group of an
entity, and takes some truncated files for whole ones.
"""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type

from rpinn.base.arrays import Floats, Indices
from rpinn.formats.mesh.contents import CORNERS, Contents, Labels, MeshError, reading, unread
from rpinn.formats.mesh.decks import parse_numbers, whole
from rpinn.formats.text import decoded
from rpinn.mesh.simplex import rows_by_value

# meshio lacks the pyramids of higher order, and the cells that have no inner nodes.
_TYPES = gmsh_to_meshio_type | {20: "triangle9", 22: "triangle12", 24: "triangle15"}
_TYPES |= {39: "quad12", 40: "quad16", 41: "quad20", 137: "tetra16", 32: "tetra22", 33: "tetra28"}
_TYPES |= {99: "hexahedron32", 100: "hexahedron44", 101: "hexahedron56"}
_TYPES |= {111: "wedge24", 112: "wedge33", 113: "wedge42"}

log = logging.getLogger(__name__)


def read_gmsh(path: Path, content: bytes) -> Contents:
    """Return the cells, grouped by physical name, or by number where there is no name."""
    with reading("its $MeshFormat section"):
        header: Any = re.search(rb"\$MeshFormat\s+([\d.]+)\s+([01])\s+([48])\b", content)
        version = "1" if content.startswith(b"$NOD") else header[1].decode()
    if version != "4.1" and not version.startswith("2"):
        raise MeshError(f"Gmsh format {version} is not supported. Save it as version 4.1 or 2.2.")
    if b"$PartitionedEntities" in content:
        raise MeshError("the mesh is partitioned. Save it from Gmsh without partitions.")
    contents, file = Contents(), _File(content, header[2] == b"1", f"<u{header[3].decode()}")
    is_parametric = b"$ParametricNodes" in content
    with file.section("ParametricNodes" if is_parametric else "Nodes", float):
        nodes = _nodes_41(file) if version == "4.1" else _nodes_22(file, is_parametric)
    (_elements_41 if version == "4.1" else _elements_22)(file, contents, contents.add_nodes(*nodes))
    if file.names and not contents.groups:
        log.warning(
            "%s: no cell carries the file's physical names, because format 2.2 loses them when it "
            "is saved with Mesh.SaveAll. To use them, save without Mesh.SaveAll, or in format 4.1.",
            path,
        )
    return contents


class _File:
    """Gives the numbers of a section in turn, whether they are stored as text or as bytes.

    `size` is the binary type of counts and labels in format 4.1.
    """

    def __init__(self, content: bytes, is_binary: bool, size: str) -> None:
        self.content, self.is_binary, self.size = content, is_binary, size
        with reading("its $PhysicalNames section"):
            text: Any = decoded(self.body("PhysicalNames"))
            rows = re.findall(r'(?m)^[ \t]*(\d)[ \t]+(\d{1,12})[ \t]+"?([^"\r\n]*)', text)
        self.names = {(int(d), int(tag)): name.strip() for d, tag, name in rows if name.strip()}

    def group(self, tag: int, dimension: int) -> list[str]:
        """Return the name of a physical tag, whose sign only records an orientation."""
        return [self.names.get((dimension, abs(tag)), str(abs(tag)))] if tag else []

    def body(self, name: str) -> bytes:
        if not (start := re.search(rb"\$%b[ \t\r]*\n" % name.encode(), self.content)):
            return b""
        return self.content[start.end() : self.content.index(f"$End{name}".encode(), start.end())]

    @contextmanager
    def section(self, name: str, kind: type) -> Iterator[None]:
        with reading(f"its ${name} section"):
            body, self.position = self.body(name), 0
            text = "" if self.is_binary else body.decode("latin-1")
            self.data: Any = body if self.is_binary else parse_numbers(text, kind, f"in ${name}")
            yield
            rest = self.data[self.position :]
            if len(rest.strip() if self.is_binary else rest):
                raise ValueError("numbers are left over, so a count was wrong")

    def take(self, dtype: Any, count: int) -> Any:
        if self.is_binary:
            taken = np.frombuffer(self.data, dtype, count, self.position)
        else:
            taken = self.data[self.position : self.position + count]
        if len(taken) != count:
            raise ValueError(count)
        self.position += taken.nbytes if self.is_binary else count
        return taken

    def integers(self, dtype: str, count: int) -> list[int]:
        return whole(self.take(dtype, count)).tolist()

    def count(self, is_line: bool = False) -> int:
        """Return a count. One that opens a section of format 2.2 is a line of text in any file."""
        if not (is_line and self.is_binary):
            return self.integers(self.size, 1)[0]
        self.position = self.data.index(b"\n") + 1
        return int(self.data[: self.position])


@cache
def _node_count(kind: int) -> int:
    if kind not in _TYPES:
        raise unread(f"cells of Gmsh's type {kind}")
    return CORNERS.get(_TYPES[kind]) or int(re.sub(r"\D", "", _TYPES[kind]))


def _elements_41(file: _File, contents: Contents, labels: Labels) -> None:
    """Add the elements, each in the physical groups of its entity."""
    physical = {}
    with file.section("Entities", float):
        for dimension, count in enumerate(file.integers(file.size, 4) if len(file.data) else []):
            for _ in range(count):
                (entity,) = file.integers("<i4", 1)
                file.take("<f8", 6 if dimension else 3)  # its bounding box
                physical[dimension, entity] = file.integers("<i4", file.count())
                file.take("<i4", file.count() if dimension else 0)  # the entities that bound it
    with file.section("Elements", int):
        for _ in range(file.integers(file.size, 4)[0]):
            dimension, entity, kind = file.integers("<i4", 3)
            count, width = file.count(), 1 + _node_count(kind)
            rows = file.take(file.size, count * width).reshape(count, width)
            tags = physical.get((dimension, entity), [])
            groups = [name for tag in tags for name in file.group(tag, dimension)]
            contents.add(_TYPES[kind], rows[:, 1:], *groups, labels=labels)


def _nodes_41(file: _File) -> tuple[Indices, Floats]:
    labels, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    for _ in range(file.integers(file.size, 4)[0]):
        dimension, _, is_parametric = file.integers("<i4", 3)
        count, width = file.count(), 3 + dimension * is_parametric
        labels.append(whole(file.take(file.size, count)))
        points.append(file.take("<f8", count * width).reshape(count, width)[:, :3])
    return np.concatenate(labels), np.concatenate(points)


def _nodes_22(file: _File, is_parametric: bool) -> tuple[Indices, Floats]:
    """Read rows of a label and a point, perhaps with an entity and the parameters on it."""
    count = file.count(is_line=True)
    if is_parametric:
        labels, points = [], []
        for _ in range(count):
            labels.append(file.take("<i4", 1)[0])
            points.append(file.take("<f8", 3))
            file.take("<f8", {0: 0, 1: 1, 2: 2, 3: 0}[file.take("<i4", 2)[0]])
        return whole(np.array(labels)), np.reshape(points, (count, 3))
    if file.is_binary:
        rows = file.take([("label", "<i4"), ("point", "<f8", 3)], count)
        return rows["label"], rows["point"]
    rows = file.take("<f8", 4 * count).reshape(count, 4)
    return whole(rows[:, 0]), rows[:, 1:]


def _elements_22(file: _File, contents: Contents, labels: Labels) -> None:
    """Add the elements, whose first tag is their physical group.

    Text has rows of label, type, tag count, tags and nodes.
    Binary has records of type, row count and tag count, then rows of label, tags and nodes.
    """
    with file.section("Elements", int):
        total, is_binary = file.count(is_line=True), file.is_binary
        values = file.take("<i4", (len(file.data) - file.position) // (4 if is_binary else 1))
        numbers, at, elements = values.astype(np.int64).data, 0, list[int]()
        while at < len(numbers):
            kind, count = (numbers[at], numbers[at + 1]) if is_binary else (numbers[at + 1], 1)
            tag_count, first = numbers[at + 2], at + 3 + is_binary
            width = is_binary + tag_count + _node_count(kind)
            at += 3 + count * width
            if count < 1 or tag_count < 0 or at > len(numbers):
                raise ValueError(count)
            for start in range(first, at, width):
                elements += kind, numbers[start] if tag_count else 0, start + tag_count
        kinds, tags, starts = np.array(elements, np.int64).reshape(total, 3).T
    for kind, rows in rows_by_value(kinds):
        nodes = values[starts[rows, None] + np.arange(_node_count(kind))]
        contents.add(_TYPES[kind], nodes, labels=labels)
    contents.group_by({"gmsh:physical": tags[np.argsort(kinds, kind="stable")]}, file.group)
