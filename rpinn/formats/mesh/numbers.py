"""Long runs of numbers in the text of a mesh file, parsed at the speed of C."""

import re
import warnings
from typing import Any

import numpy as np

from rpinn.base.arrays import Indices
from rpinn.formats.mesh.cells import MeshError

# Stands for a line break among the numbers. It is exact as a float, and no node or label has it.
_BREAK = -987654321012


def parse_numbers(text: str, kind: type, place: str) -> Any:
    """The integers or floats between blanks. `place` starts a message."""
    if text.isspace():
        return np.empty(0, kind)
    with warnings.catch_warnings():
        # Before 2.3, NumPy only warns, and returns what it has read so far.
        warnings.simplefilter("error", DeprecationWarning)
        try:
            return np.fromstring(text, kind, sep=" ")
        except (ValueError, DeprecationWarning):
            pass
    words = text.split()
    values: Any = np.empty(len(words), kind)
    for index, word in enumerate(words):
        try:
            values[index] = parse_float(word) if kind is float else int(word)
        except (ValueError, OverflowError):
            raise MeshError(
                f"{place}, {word[:30]!r} is not a {'' if kind is float else 'whole '}number. "
                "Correct it, or export the mesh again."
            ) from None
    return values


def parse_float(word: str) -> float:
    """A number, also in Fortran's spellings `1.5D-3` and `1.5-3`."""
    try:
        return float(word)
    except ValueError:
        return float(re.sub(r"[dD]|(?<=[\d.])(?=[-+])", "e", word))


def parse_lines(text: str, kind: type, place: str) -> tuple[Any, Indices, Indices]:
    """All the numbers, where each line that has some starts among them, and how many it has."""
    marked = parse_numbers((text + "\n").replace("\n", f" {_BREAK} "), kind, place)
    breaks = marked == _BREAK
    counts = np.diff(np.flatnonzero(breaks), prepend=-1) - 1
    counts = counts[counts > 0]
    return marked[~breaks], np.cumsum(counts) - counts, counts


def rows_at(values: Any, starts: Indices, width: int) -> Any:
    """(len(starts), width): the values from each start on."""
    return values[starts[:, None] + np.arange(width)]
