"""Gmsh's formats 2.2 and 4.1, ASCII and binary.

meshio's reader fails on files saved with `Mesh.SaveAll`, keeps only one physical group of an
entity, and takes some truncated files for whole ones.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type

from rpinn.base.arrays import Floats, Indices
from rpinn.formats.mesh.cells import Block, MeshError, block_of

# A Gmsh element type, the node tags of elements of that type, and their physical groups.
_Elements: TypeAlias = tuple[int, Indices, list[int]]

_FORMAT = re.compile(rb"\$MeshFormat\s+([\d.]+)\s+([01])\s+([48])\b")
_FIRST_ORDER = {15: 1, 1: 2, 2: 3, 3: 4, 4: 4, 5: 8, 6: 6, 7: 5}


def is_gmsh(content: bytes) -> bool:
    return b"$MeshFormat" in content[:10_000]


def read_gmsh(content: bytes) -> tuple[Floats, list[Block]]:
    """The nodes and the cells, grouped by physical name, or by number where there is no name."""
    header = _FORMAT.search(content)
    if not header:
        raise _damaged("MeshFormat")
    version, binary, size = header[1].decode(), header[2] == b"1", f"<u{header[3].decode()}"
    if version != "4.1" and not version.startswith("2"):
        raise MeshError(f"Gmsh format {version} is not supported. Save it as version 4.1 or 2.2.")
    if _section(content, "PartitionedEntities") is not None:
        raise MeshError("the mesh is partitioned. Save it from Gmsh without partitions.")

    section = "Entities"
    try:
        groups = _entities(_Numbers(content, section, binary), size) if version == "4.1" else {}
        section = "Nodes"
        numbers = _Numbers(content, section, binary)
        tags, points = _nodes_41(numbers, size) if version == "4.1" else _nodes_22(numbers)
        numbers.finish()
        section = "Elements"
        numbers = _Numbers(content, section, binary)
        elements = list(
            _elements_41(numbers, size, groups) if version == "4.1" else _elements_22(numbers)
        )
        numbers.finish()
    except (ValueError, KeyError, IndexError, OverflowError):
        raise _damaged(section) from None

    names, order = _names(content), np.argsort(tags)
    known = np.append(tags[order], np.inf)
    blocks = []
    for element_type, nodes, physical in elements:
        ranks = np.searchsorted(known, nodes)
        if len(unknown := nodes[known[ranks] != nodes]):
            raise MeshError(
                f"an element uses node {unknown[0]}, which $Nodes does not list. "
                "Export the mesh again."
            )
        block = block_of(gmsh_to_meshio_type[element_type], order[ranks])
        # The sign of a physical tag only records an orientation.
        labels = [names.get((block.dimension, abs(t)), str(abs(t))) for t in physical if t]
        blocks.append(Block(block.shape, block.corners, tuple(labels)))
    return points, blocks


def _damaged(section: str) -> MeshError:
    return MeshError(
        f"its ${section} section is missing, cut short or damaged. Export the mesh again."
    )


def _section(content: bytes, name: str) -> bytes | None:
    start = re.search(rb"\$" + name.encode() + rb"[ \t\r]*\n", content)
    if not start:
        return None
    end = content.find(f"$End{name}".encode(), start.end())
    if end < 0:
        raise _damaged(name)
    return content[start.end() : end]


class _Numbers:
    """The numbers of one section in turn, whether they are stored as text or as bytes."""

    def __init__(self, content: bytes, name: str, binary: bool) -> None:
        self.binary = binary
        self.body = _section(content, name) or b""
        self.values = np.empty(0) if binary else np.fromstring(self.body, sep=" ")
        self.position = 0

    def take(self, dtype: Any, count: int) -> Any:
        if count < 0:
            raise ValueError(count)
        if self.binary:
            taken = np.frombuffer(self.body, dtype, count, self.position)
            self.position += taken.nbytes
        else:
            taken = self.values[self.position : self.position + count].reshape(count)
            self.position += count
        return taken

    def integers(self, dtype: str, count: int) -> Indices:
        taken = self.take(dtype, count)
        if not (np.abs(taken) < 2**53).all() or (taken % 1).any():
            raise ValueError(taken)
        return taken.astype(np.int64)

    def few(self, dtype: str, count: int) -> list[int]:
        return self.integers(dtype, count).tolist()

    def rest(self) -> list[int]:
        left = len(self.body if self.binary else self.values) - self.position
        return self.few("<i4", left // 4 if self.binary else left)

    def count_line(self) -> int:
        """The count that opens a section of format 2.2, which is text even in a binary file."""
        if not self.binary:
            return self.few("<i4", 1)[0]
        self.position = self.body.index(b"\n") + 1
        return int(self.body[: self.position])

    def finish(self) -> None:
        """Numbers left over mean that a count was wrong."""
        if self.body[self.position :].strip() if self.binary else self.position != len(self.values):
            raise ValueError(self.position)


def _names(content: bytes) -> dict[tuple[int, int], str]:
    """Physical names by dimension and tag."""
    body = _section(content, "PhysicalNames") or b""
    try:
        text = body.decode()
    except UnicodeDecodeError:
        text = body.decode("cp1252", errors="replace")
    rows = re.findall(r'^[ \t]*(\d)[ \t]+(\d{1,12})[ \t]+"?([^"\r\n]*)', text, re.MULTILINE)
    return {(int(d), int(tag)): name.strip() for d, tag, name in rows if name.strip()}


def _node_count(element_type: int) -> int:
    digits = re.sub(r"\D", "", gmsh_to_meshio_type[element_type])
    return int(digits) if digits else _FIRST_ORDER[element_type]


def _entities(numbers: _Numbers, size: str) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each entity, by its dimension and tag."""
    groups = {}
    for dimension, count in enumerate(numbers.few(size, 4) if numbers.body else []):
        for _ in range(count):
            (tag,) = numbers.few("<i4", 1)
            numbers.take("<f8", 6 if dimension else 3)  # its bounding box
            groups[dimension, tag] = numbers.few("<i4", numbers.few(size, 1)[0])
            if dimension:
                numbers.take("<i4", numbers.few(size, 1)[0])  # the entities that bound it
    return groups


def _nodes_41(numbers: _Numbers, size: str) -> tuple[Indices, Floats]:
    tags, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    for _ in range(numbers.few(size, 4)[0]):
        dimension, _, parametric = numbers.few("<i4", 3)
        (count,) = numbers.few(size, 1)
        width = 3 + dimension * parametric
        tags.append(numbers.integers(size, count))
        points.append(numbers.take("<f8", count * width).reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements_41(
    numbers: _Numbers, size: str, groups: dict[tuple[int, int], list[int]]
) -> Iterator[_Elements]:
    for _ in range(numbers.few(size, 4)[0]):
        dimension, entity, element_type = numbers.few("<i4", 3)
        (count,) = numbers.few(size, 1)
        width = 1 + _node_count(element_type)
        rows = numbers.integers(size, count * width).reshape(count, width)
        yield element_type, rows[:, 1:], groups.get((dimension, entity), [])


def _nodes_22(numbers: _Numbers) -> tuple[Indices, Floats]:
    count = numbers.count_line()
    if numbers.binary:
        rows = numbers.take([("tag", "<i4"), ("point", "<f8", 3)], count)
        return rows["tag"], rows["point"]
    rows = numbers.take("<f8", 4 * count).reshape(count, 4)
    return rows[:, 0], rows[:, 1:]


def _elements_22(numbers: _Numbers) -> Iterator[_Elements]:
    remaining = numbers.count_line()
    # Rows differ in length, and plain lists are the quickest way to walk them.
    values, at = numbers.rest(), 0
    widths: dict[int, int] = {}
    rows: dict[tuple[int, int], list[list[int]]] = defaultdict(list)
    while remaining > 0:
        first, second, tag_count = values[at : at + 3]
        # Binary: type, count and tag count, then rows of number, tags, nodes.
        # ASCII: rows of number, type, tag count, tags, nodes.
        element_type, count = (first, second) if numbers.binary else (second, 1)
        if count < 1 or tag_count < 0:
            raise ValueError(count)
        if element_type not in widths:
            widths[element_type] = _node_count(element_type)
        at += 3
        for _ in range(count):
            start = at + numbers.binary + tag_count
            at = start + widths[element_type]
            if at > len(values):
                raise ValueError(at)
            physical = values[start - tag_count] if tag_count else 0
            rows[element_type, physical].append(values[start:at])
        remaining -= count
    if at != len(values):
        raise ValueError(at)
    for (element_type, physical), nodes in rows.items():
        yield element_type, np.array(nodes), [physical]
