"""The limit on a mesh's size, which readers apply as soon as they know enough."""

from collections.abc import Sequence

import numpy as np

from rpinn.formats.mesh.cells import Block, MeshError

MAX_BYTES = 200_000_000
MAX_CELLS = 2_000_000


def limit_cells(count: int, most: int = MAX_CELLS) -> None:
    if count > most:
        raise MeshError(
            f"the mesh has over {most:,} cells once it is split into simplices. "
            "Use a coarser one: it only has to follow the shape of the domain."
        )


def limit_blocks(blocks: Sequence[Block], most: int = MAX_CELLS) -> None:
    """Refuse cells that would split into too many simplices, without splitting them."""
    d = max((block.dimension for block in blocks if block.corners.size), default=0)
    solids = [block for block in blocks if block.dimension == d]
    if sum(block.corners.size for block in solids) <= most:
        return
    keys, pieces = [], []
    for block in solids:
        distinct = 1 + np.count_nonzero(np.diff(np.sort(block.corners, axis=1)), axis=1)
        pieces.append(np.maximum(distinct - d, 0) + (block.shape == "hexahedron") * (distinct == 8))
        # A cell may be listed again for each group. A sum of hashes ignores its nodes' order.
        mixed = block.corners * 0x2545F4914F6CDD1D
        keys.append(((mixed ^ (mixed >> 29)) * 0x5851F42D4C957F2D).sum(axis=1))
    key, count = np.concatenate(keys), np.concatenate(pieces)
    total = 0
    for size in np.flatnonzero(np.bincount(count)).tolist():
        total += size * (1 + int(np.count_nonzero(np.diff(np.sort(key[count == size])))))
    limit_cells(total, most)
