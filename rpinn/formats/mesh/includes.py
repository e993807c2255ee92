"""The text of a deck that includes other files."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from rpinn.formats.mesh.cells import MeshError
from rpinn.formats.mesh.size import MAX_BYTES
from rpinn.formats.text import read_text

MAX_DEPTH = 10
MAX_FILES = 1000


@dataclass
class Includes:
    """Opens the files of one deck, within limits on their number and their total size."""

    main: Path
    characters: int = 0
    files: int = 0
    open_files: list[Path] = field(default_factory=list)

    def find(self, name: str) -> Path | None:
        """A file beside the one that names it or beside the main one, written on any system."""
        name = name.strip().strip("\"'").replace("\\", "/")
        for path in self._candidates(name):
            try:
                if path.is_file():
                    return path
                alike = [p for p in path.parent.iterdir() if p.name.lower() == path.name.lower()]
            except OSError:
                continue
            if len(alike) == 1 and alike[0].is_file():
                return alike[0]
        return None

    def _candidates(self, name: str) -> Iterator[Path]:
        for beside in (self.main, *self.open_files[-1:]):
            yield beside.parent / name
        # A deck that was moved keeps the full paths of the machine that wrote it.
        if re.match(r"/|[A-Za-z]:/", name):
            yield self.main.parent / name.rpartition("/")[2]

    def enter(self, path: Path) -> str:
        if len(self.open_files) > MAX_DEPTH:
            raise MeshError(
                f"'{path.name}' includes itself, or includes are nested over {MAX_DEPTH} deep. "
                "Put the mesh in one file."
            )
        text = read_text(path, MAX_BYTES)
        self.characters, self.files = self.characters + len(text), self.files + 1
        if self.characters > MAX_BYTES or self.files > MAX_FILES:
            raise MeshError(
                f"with its includes, the deck has over {MAX_BYTES / 1e6:g} MB or over "
                f"{MAX_FILES:,} files. Use a coarser mesh, in fewer files."
            )
        self.open_files.append(path)
        return text

    def leave(self) -> None:
        self.open_files.pop()


def not_found(place: str, name: str) -> MeshError:
    return MeshError(f"{place}, the included file {name!r} is not found. Put it beside the deck.")
