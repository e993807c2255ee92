"""What a reader finds in a mesh file, in one form for every format."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.mesh.simplex import rows_by_value

MAX_BYTES = 200_000_000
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
    def sides(self) -> list[list[int]]:
        """The corners of each face of a solid, each edge of a polygon or each end of a line."""
        k = self.corners.shape[1]
        return FACES.get(self.shape) or [[i, (i + 1) % k][: self.dimension] for i in range(k)]

    def take(self, rows: Indices) -> "Block":
        return Block(self.shape, self.nodes[rows], self.numbers[rows])


class Labels:
    """The numbers that a file gives to a run of nodes or cells, which rpinn counts from `first`."""

    def __init__(self, labels: Indices, first: int) -> None:
        order = np.argsort(labels, kind="stable")
        self.rising, self.numbers = labels[order], first + order
        self.repeats = np.flatnonzero(np.diff(self.rising) == 0)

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
        self.points = np.empty((0, 3)) if points is None else points
        self.blocks: list[Block] = []
        self.groups: dict[str, list[Indices]] = defaultdict(list)
        self.node_sets: dict[str, Indices] = {}
        self.dimension = 0
        self.starts = [0]  # the number of each block's first cell, and then that of all cells
        self._simplices = Counter[int]()  # how many the cells of each dimension will give
        self._resolved = 0  # the blocks from this one on still hold labels of nodes

    def add(self, cell_type: str, nodes: Indices, *groups: str) -> Indices:
        """Add cells of a type named as in meshio (`triangle6`), and return their numbers."""
        numbers = self.starts[-1] + np.arange(len(nodes))
        if not len(nodes):
            return numbers
        shape = re.sub(r"^vtk_lagrange_|\d+$", "", cell_type.lower())
        if (shape := _SYNONYMS.get(shape, shape)) not in CORNERS:
            raise MeshError(
                f"cells of type '{cell_type}' are not supported. "
                "Mesh the domain with triangles, quadrilaterals, tetrahedra or hexahedra."
            )
        if nodes.shape[1] < CORNERS[shape]:
            raise MeshError(f"a {shape} has only {nodes.shape[1]} nodes. Export the mesh again.")
        self.blocks.append(block := Block(shape, nodes.astype(np.int64), numbers))
        self.starts.append(self.starts[-1] + len(nodes))
        for name in groups:
            self.groups[name].append(numbers)
        if (d := block.dimension) >= self.dimension:
            distinct = 1 + np.count_nonzero(np.diff(np.sort(block.corners)), axis=1)
            self._simplices[d] += (distinct - d + ((distinct == 8) & (d == 3))).sum()
            self.dimension = d
            limit_cells(self._simplices[d])
        return numbers

    def add_nodes(self, labels: Indices, points: Floats) -> Labels:
        """Add the nodes that the cells since the last call have named by these labels."""
        nodes = Labels(labels, len(self.points))
        self.points = np.concatenate([self.points, points])
        earlier, later = (self.points[nodes.numbers[nodes.repeats + k]] for k in (0, 1))
        for label in nodes.rising[nodes.repeats[(earlier != later).any(axis=1)]]:
            raise repeated(f"node {label}")
        for block in self.blocks[self._resolved :]:
            numbers = nodes.find(block.nodes)
            for label in block.nodes[(numbers < 0) & (block.nodes != -1)]:
                raise MeshError(f"a cell uses node {label}, which the file does not list. Add it.")
            block.nodes[:] = numbers
        self._resolved = len(self.blocks)
        return nodes

    def add_sides(self, cells: Block, sides: Indices, name: str) -> None:
        """Add one side of each of these cells, counted from 0, to the group `name`."""
        for side, rows in rows_by_value(sides):
            corners = cells.nodes[rows][:, cells.sides[side]]
            self.add(("vertex", "line", "triangle", "quad")[corners.shape[1] - 1], corners, name)

    def group_by(
        self, tags: Indices, names: Callable[[int, int], Iterable[str]] = lambda tag, _: [str(tag)]
    ) -> None:
        """Put each cell into the groups `names(tag, dimension)`, given a tag for every cell.

        Zero is no group, except in a domain that has other tags too.
        """
        dimensions = np.repeat([block.dimension for block in self.blocks], np.diff(self.starts))
        for d in (self.dimension - 1, self.dimension):
            cells = np.flatnonzero(dimensions == d)
            for tag, rows in rows_by_value(tags[cells]):
                if tag or (d == self.dimension and len(rows) < len(cells)):
                    for name in names(tag, d):
                        self.groups[name].append(cells[rows])

    def select(self, cells: Indices) -> Iterator[tuple[int, Indices, Block]]:
        """Yield these cells by block: its index, their positions in `cells`, and the cells."""
        for index, rows in rows_by_value(np.searchsorted(self.starts, cells, side="right") - 1):
            yield index, rows, self.blocks[index].take(cells[rows] - self.starts[index])


def limit_cells(count: int) -> None:
    """Refuse too many cells. Readers call this as soon as they know a count."""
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
    except (ValueError, LookupError, ArithmeticError, TypeError, OSError):
        raise MeshError(f"{what} is incomplete, cut short or damaged. Export it again.") from None


def repeated(what: str) -> MeshError:
    return MeshError(
        f"it has {what} twice, as if two meshes had been joined. Merge them in a mesh generator, "
        "and export the result."
    )


def unread(what: str) -> MeshError:
    return MeshError(
        f"rpinn does not read {what}, which may change the geometry. Correct it if it is "
        "misspelt, or export just the mesh, with plain plane or solid cells."
    )


def near(corners: Floats) -> str:
    """Return the middle of a cell or a facet, for a message."""
    return f"near ({', '.join(f'{value:.6g}' for value in corners.mean(axis=0))})"
