"""Groups of cells in the formats that have arrays with a number for each cell."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from rpinn.formats.mesh.contents import Contents

# The cell arrays in which formats and converters keep the numbers of groups.
_TAG_NAMES = ("gmsh:physical", "medit:ref", "cell_tags", "CellEntityIds", "netgen:index")
# An array with more values than this numbers the cells themselves.
_MAX_GROUPS = 1000


def group_by_arrays(
    contents: Contents, arrays: Mapping[str, Any], names: Callable[[int, int], Iterable[str]]
) -> None:
    """Group by a known array, or by the only one of integers; several give names like `side_3`."""
    tags = {
        name: values.ravel().astype(np.int64)
        for name, values in arrays.items()
        if values.size == contents.starts[-1] and _holds_tags(name, values)
    }
    chosen = [name for name in _TAG_NAMES if name in tags][:1] or list(tags)
    for name in chosen:
        contents.group_by(tags[name], names if len(chosen) == 1 else partial(_prefixed, name))


def _prefixed(array: str, tag: int, _: int) -> list[str]:
    return [f"{array}_{tag}"]


def _holds_tags(name: str, values: Any) -> bool:
    if values.dtype.kind == "f":
        # Some programs write all their arrays as floats.
        is_named = name in _TAG_NAMES or name.lower().startswith(("material", "region", "subdom"))
        return is_named and bool((np.abs(values) < 2**31).all()) and not (values % 1).any()
    if values.dtype.kind not in "iu" or name.startswith("vtk"):
        return False
    return name in _TAG_NAMES or len(np.unique(values)) <= _MAX_GROUPS
