"""Entries that a user wrote, with their lines, so that a message can name the place."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from rpinn.base.errors import InputError

Keys: TypeAlias = tuple[str | int, ...]


@dataclass(frozen=True)
class Document:
    """The content of a YAML file, and the line of each entry by the keys that lead to it."""

    path: Path
    content: dict[str, Any]
    lines: dict[Keys, int] = field(default_factory=dict)

    def where(self, *keys: str | int) -> str:
        """The file, and the line of the longest prefix of `keys` that it has."""
        for length in range(len(keys), 0, -1):
            if keys[:length] in self.lines:
                return f"{self.path}, line {self.lines[keys[:length]]}"
        return str(self.path)

    def error(self, keys: Sequence[str | int], message: str) -> InputError:
        return InputError(f"{self.where(*keys)}: {message}")


def dotted(entries: Mapping[str, Any], keys: Keys) -> Iterator[tuple[str, Keys, Any]]:
    """Each setting among nested entries: its dotted name, its keys in the document, its value."""
    for key, value in entries.items():
        if isinstance(value, Mapping) and value:
            yield from ((f"{key}.{n}", at, v) for n, at, v in dotted(value, (*keys, key)))
        else:
            yield str(key), (*keys, key), value


def flattened(entries: Mapping[str, Any]) -> dict[str, Any]:
    """Put nested entries under dotted keys. An empty mapping leaves none."""
    return {name: value for name, _, value in dotted(entries, ()) if value != {}}
