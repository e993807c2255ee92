"""The files of a deck that includes others.

A `chain` holds the main file, a file that it includes, one that this includes, and so on.
"""

import re
from contextlib import suppress
from pathlib import Path

from rpinn.formats.mesh.contents import MAX_BYTES, MeshError
from rpinn.formats.text import read_text

MAX_DEPTH = 10
MAX_FILES = 1000


def read_last(chain: list[Path], sizes: list[int]) -> str:
    """Return the text of the chain's last file, and add its size to those read so far."""
    if len(chain) > 1 + MAX_DEPTH:
        raise MeshError(
            f"'{chain[-1].name}' includes itself, or includes are nested over {MAX_DEPTH} deep. "
            "Put the mesh in one file."
        )
    sizes.append(len(text := read_text(chain[-1], MAX_BYTES)))
    if sum(sizes) > MAX_BYTES or len(sizes) > MAX_FILES:
        raise MeshError(
            f"with its includes, the deck has over {MAX_BYTES / 1e6:g} MB or over "
            f"{MAX_FILES:,} files. Use a coarser mesh, in fewer files."
        )
    return text


def find_included(name: str, chain: list[Path], place: str) -> Path:
    """Return a file beside the main one or the last one, whose name was written on any system."""
    name = name.strip().strip("\"'").replace("\\", "/")
    candidates = [chain[0].parent / name, chain[-1].parent / name]
    # A deck that was moved keeps the full paths of the machine that wrote it.
    if re.match(r"/|[A-Za-z]:/", name):
        candidates.append(chain[0].parent / name.rpartition("/")[2])
    for path in candidates:
        with suppress(OSError):
            if path.is_file():
                return path
            alike = [p for p in path.parent.iterdir() if p.name.lower() == path.name.lower()]
            if len(alike) == 1 and alike[0].is_file():
                return alike[0]
    raise MeshError(f"{place}, the included file {name!r} is not found. Put it beside the deck.")
