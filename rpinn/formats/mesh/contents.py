"""What a reader finds in a mesh file, in one form for every format."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.base.errors import InputError
from rpinn.mesh.simplex import rows_by_value

MAX_CELLS = 2_000_000
SINGLE_PRECISION = 3e-7  # relative, with some room

CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "polygon": 3}  # a polygon's least
CORNERS |= {"tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
# The faces of each solid in Abaqus's order, all turning the same way as seen from outside.
FACES = {
    "tetra": [[0, 2, 1], [0, 1, 3], [1, 2, 3], [2, 0, 3]],
    "pyramid": [[0, 3, 2, 1], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    "wedge": [[0, 2, 1], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "hexahedron": [[0, 3, 2, 1], [4, 5, 6, 7]]
    + [[i, (i + 1) % 4, (i + 1) % 4 + 4, i + 4] for i in range(4)],
}
_SYNONYMS = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}

# The cell arrays in which formats and converters keep the numbers of groups.
_TAG_ARRAYS = ("gmsh:physical", "medit:ref", "cell_tags", "CellEntityIds", "netgen:index")
_MAX_GROUPS = 1000  # an array with more values numbers the cells themselves
_PLAIN = "Correct it if it is misspelt, or export just the mesh, with plain plane or solid cells."

Naming = Callable[[int, int], Iterable[str]]  # gives the groups of a tag in a dimension


class MeshError(Exception):
    """What is wrong with a mesh and the remedy, for a caller that knows the file's name."""


class Block(NamedTuple):
    """Cells of one shape: their `nodes` (m, k), corners first, and their `numbers` (m,).

    A further node that a cell leaves out is -1.
    """

    shape: str
    nodes: Indices
    numbers: Indices

    @property
    def dimension(self) -> int:
        return 3 if self.shape in FACES else min(CORNERS[self.shape] - 1, 2)

    @property
    def corners(self) -> Indices:
        return self.nodes if self.shape == "polygon" else self.nodes[:, : CORNERS[self.shape]]

    @property
    def has_further_nodes(self) -> bool:
        """Whether nodes beside the corners may bend it. Those of a line, along x, cannot."""
        return self.nodes.shape[1] > self.corners.shape[1] > 2

    @property
    def sides(self) -> list[list[int]]:
        """The corners of each face of a solid, each edge of a polygon or each end of a line."""
        k = self.corners.shape[1]
        return FACES.get(self.shape) or [[i, (i + 1) % k][: self.dimension] for i in range(k)]

    def take(self, rows: Indices) -> "Block":
        return Block(self.shape, self.nodes[rows], self.numbers[rows])


class Labels:
    """The numbers that a file gives to a run of elements or nodes, which rpinn counts from `first`.

    Only a node may be listed twice, if its `points` agree.
    """

    def __init__(self, labels: Indices, first: int, points: Floats | None = None) -> None:
        order = np.argsort(labels, kind="stable")
        self.rising, self.numbers = labels[order], first + order
        for at in np.flatnonzero(np.diff(self.rising) == 0):
            if points is None or not np.array_equal(*points[order[at : at + 2]]):
                raise repeated(f"{'element' if points is None else 'node'} {self.rising[at]}")

    def find(self, labels: Indices) -> Indices:
        """Return rpinn's number for each label, or -1 if nothing has it."""
        if not len(self.rising):
            return np.full(labels.shape, -1)
        at = np.searchsorted(self.rising, labels, side="right") - 1
        return np.where(self.rising[at] == labels, self.numbers[at], -1)


class Contents:
    """The nodes (n, 1 to 3) of a file, its cells of all dimensions, and its named sets of both.

    Cells are numbered from 0 through all the blocks. Those of the highest `dimension` are the
    domain. A group of cells of the next lower one is a part of the boundary.
    """

    def __init__(self, points: Floats | None = None) -> None:
        self.points = np.empty((0, 3)) if points is None else np.asarray(points, float)
        self.blocks: list[Block] = []
        self.groups: dict[str, list[Indices]] = defaultdict(list)
        self.node_sets: dict[str, Indices] = {}
        self.dimension = 0
        self.starts = [0]  # the number of each block's first cell, and then that of all cells

    def add(
        self, cell_type: str, nodes: Indices, *groups: str, labels: Labels | None = None
    ) -> Indices:
        """Add cells of a type named as in meshio (`triangle6`), and return their numbers.

        The `nodes` count from 0, unless they are named by `labels`.
        """
        numbers = self.starts[-1] + np.arange(len(nodes))
        if not len(nodes):
            return numbers
        shape = re.sub(r"^vtk_lagrange_|\d+$", "", cell_type.lower())
        if (shape := _SYNONYMS.get(shape, shape)) not in CORNERS:
            raise unread(f"cells of type '{cell_type}'")
        if nodes.shape[1] < CORNERS[shape]:
            raise damaged(f"a {shape} has only {nodes.shape[1]} nodes")
        limit_cells(len(nodes))
        given = nodes.astype(np.int64)
        block = Block(shape, labels.find(given) if labels else given, numbers)
        is_unlisted = (block.nodes < 0) | (block.nodes >= len(self.points))
        is_unlisted[:, block.corners.shape[1] :] &= given[:, block.corners.shape[1] :] != -1
        for node in given[is_unlisted]:
            raise MeshError(f"a cell uses node {node}, which the file does not list. Add it.")
        self.blocks.append(block)
        self.starts.append(self.starts[-1] + len(nodes))
        self.dimension = max(self.dimension, block.dimension)
        for name in groups:
            self.groups[name].append(numbers)
        return numbers

    def add_nodes(self, labels: Indices, points: Floats) -> Labels:
        self.points = np.concatenate([self.points, points])
        return Labels(labels, len(self.points) - len(points), points)

    def add_sides(self, cells: Block, sides: Indices, name: str) -> None:
        """Add one side of each of these cells, counted from 0, to the group `name`."""
        for side, rows in rows_by_value(sides):
            corners = cells.nodes[rows][:, cells.sides[side]]
            self.add(("vertex", "line", "triangle", "quad")[corners.shape[1] - 1], corners, name)

    def group_by(self, arrays: dict[str, Any], names: Naming = lambda tag, _: [str(tag)]) -> None:
        """Group the cells by a known array of tags, or else by each array that could be one.

        Several give names like `side_3`. Zero is no group, except in a domain with other tags too.
        """
        dimensions = np.repeat([block.dimension for block in self.blocks], np.diff(self.starts))
        fitting = [key for key, a in arrays.items() if a.size == dimensions.size and _tags(key, a)]
        for key in (chosen := [key for key in _TAG_ARRAYS if key in fitting][:1] or fitting):
            for d in (self.dimension - 1, self.dimension):
                cells = np.flatnonzero(dimensions == d)
                for tag, rows in rows_by_value(arrays[key].ravel()[cells].astype(int)):
                    if tag or (d == self.dimension and len(rows) < len(cells)):
                        for name in [f"{key}_{tag}"] if chosen[1:] else names(tag, d):
                            self.groups[name].append(cells[rows])

    def select(self, cells: Indices) -> Iterator[tuple[int, Indices, Block]]:
        """Yield these cells by block: its index, their positions in `cells`, and the cells."""
        for index, rows in rows_by_value(np.searchsorted(self.starts, cells, side="right") - 1):
            yield index, rows, self.blocks[index].take(cells[rows] - self.starts[index])

    def joined(self, dimension: int) -> Iterator[Block]:
        """Yield the cells of this dimension, in one block for each shape and number of nodes."""
        alike = defaultdict(list)
        for block in self.blocks:
            if block.dimension == dimension:
                alike[block.shape, block.nodes.shape[1]].append((block.nodes, block.numbers))
        for (shape, _), blocks in alike.items():
            yield Block(shape, *map(np.concatenate, zip(*blocks, strict=True)))


def _tags(name: str, values: Any) -> bool:
    """Tell whether a cell array holds tags. Some programs write all their arrays as floats."""
    if values.dtype.kind == "f":
        is_named = name in _TAG_ARRAYS or name.lower().startswith(("material", "region", "subdom"))
        return is_named and bool((np.abs(values) < 2**31).all()) and not (values % 1).any()
    is_whole = values.dtype.kind in "iu" and not name.startswith("vtk")
    return is_whole and (name in _TAG_ARRAYS or len(np.unique(values)) <= _MAX_GROUPS)


def limit_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise MeshError(
            f"the mesh has over {MAX_CELLS:,} cells once it is split into simplices. "
            "Use a coarser one: it only has to follow the shape of the domain."
        )


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Refuse a file on which the parsing within fails, and name `what` was being read."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, LookupError, ArithmeticError, TypeError, OSError):
        raise damaged(f"{what} is incomplete, cut short or damaged") from None


def damaged(fault: str) -> MeshError:
    return MeshError(f"{fault}. Correct it, or export the mesh again.")


def repeated(what: str) -> MeshError:
    return MeshError(
        f"it has {what} twice, as if two meshes had been joined. Merge them in a mesh generator, "
        "and export the result."
    )


def unread(what: str, remedy: str = _PLAIN) -> MeshError:
    return MeshError(f"rpinn does not read {what}, which may change the geometry. {remedy}")


def near(corners: Floats) -> str:
    """Return the middle of a cell or a facet, for a message."""
    return f"near ({', '.join(f'{value:.6g}' for value in corners.mean(axis=0))})"
