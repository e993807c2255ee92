"""The text of a mesh file: its long runs of numbers, parsed at the speed of C, and its includes."""

import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rpinn.base.arrays import Indices
from rpinn.formats.mesh.contents import MeshError, damaged
from rpinn.formats.text import MAX_BYTES, read_text

MAX_DEPTH, MAX_FILES = 10, 1000  # of includes

# Stands for a line break among the numbers. It is exact as a float, and no node or label has it.
_BREAK = -987654321012


class Lines(NamedTuple):
    """All the numbers of a text, where among them each line starts, and how many it has."""

    values: Any
    starts: Indices
    counts: Indices

    def table(self, width: int, rows: Indices | slice = slice(None)) -> Any:
        """Return the first `width` numbers of these lines, with zeros for those left out."""
        taken = self.values.take(self.starts[rows, None] + np.arange(width), mode="clip")
        return np.where(np.arange(width) < self.counts[rows, None], taken, 0)


class Source(NamedTuple):
    """A file of a deck. The `chain` leads to it from the main one; `sizes` has each file read."""

    chain: list[Path]
    sizes: list[int]

    def text(self) -> str:
        self.sizes.append(len(text := read_text(self.chain[-1])))
        if self.chain[1 + MAX_DEPTH :] or self.sizes[MAX_FILES:] or sum(self.sizes) > MAX_BYTES:
            raise MeshError(
                f"'{self.chain[-1].name}' includes itself, or the includes exceed {MAX_DEPTH} "
                f"levels, {MAX_FILES:,} files or {MAX_BYTES / 1e6:g} MB. Put the mesh in one file."
            )
        return text

    def included(self, name: str, place: str) -> "Source":
        """Find a file beside the main one or this one, whose name was written on any system."""
        name, folder = name.strip().strip("\"'").replace("\\", "/"), self.chain[0].parent
        # A deck that was moved keeps the full paths of the machine that wrote it.
        moved = re.sub(r"^([A-Za-z]:)?/(.*/)?", "", name)
        for path in (folder / name, self.chain[-1].parent / name, folder / moved):
            with suppress(OSError):
                alike = [p for p in path.parent.iterdir() if p.name.lower() == path.name.lower()]
                if path in alike or len(alike) == 1:
                    return Source([*self.chain, path if path in alike else alike[0]], self.sizes)
        raise MeshError(
            f"{place}, the included file {name!r} is not found. Put it beside the deck."
        )


def parse_lines(text: str, kind: type, place: str) -> Lines:
    """Return the numbers of the lines that have any."""
    marked = parse_numbers((text + "\n").replace("\n", f" {_BREAK} "), kind, place)
    counts = np.diff(np.flatnonzero(marked == _BREAK), prepend=-1) - 1
    counts = counts[counts > 0]
    return Lines(marked[marked != _BREAK], np.cumsum(counts) - counts, counts)


def parse_numbers(text: str, kind: type, place: str) -> Any:
    """Return the integers or floats between blanks. `place` starts a message."""
    # Before 2.3, NumPy only warns, and returns what it has read so far.
    with suppress(ValueError, DeprecationWarning), warnings.catch_warnings(action="error"):
        return np.fromstring(text.strip(), kind, sep=" ")
    values = []
    for word in text.split():
        try:
            values.append(parse_float(word) if kind is float else np.int64(word))
        except (ValueError, OverflowError):
            wanted = "a number" if kind is float else "a whole number"
            raise damaged(f"{place}, {word[:30]!r} is not {wanted}") from None
    return np.array(values, kind)


def parse_float(word: str) -> float:
    """Return a number, which may have Fortran's spellings `1.5D-3` and `1.5-3`."""
    try:
        return float(word)
    except ValueError:
        return float(re.sub(r"[dD]|(?<=[\d.])(?=[-+])", "e", word))


def whole(values: Any) -> Indices:
    """Return the values as integers, or raise ValueError if that would change them."""
    if values.dtype.kind == "f" and (not (np.abs(values) < 2**53).all() or (values % 1).any()):
        raise ValueError(values)
    return values.astype(np.int64, copy=False)
