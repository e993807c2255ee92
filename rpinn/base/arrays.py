"""Names for the kinds of array that the package passes around, and a way to thin one."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[Any]


def spaced(items: Sequence[Any], most: int) -> list[Any]:
    """Keep at most so many, evenly spread, with the first and the last."""
    return [items[round(i)] for i in np.linspace(0, len(items) - 1, min(most, len(items)))]
