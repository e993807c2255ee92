"""The one place where users' files are opened, and their text is decoded."""

from pathlib import Path

import chardet

from rpinn.base.errors import InputError

MAX_BYTES = 200_000_000

_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def read_text(path: Path, limit: int = MAX_BYTES) -> str:
    """Return the text of a file of at most `limit` bytes, with line feeds as line endings."""
    text = decoded(read_bytes(path, limit).rstrip(b"\x1a"))  # DOS programs end with Ctrl-Z
    if text is None or "\0" in text:  # zeros may stand where rows were lost
        raise InputError(
            f"{path}: this is a binary or damaged file, or it has control characters. "
            "Save it as plain UTF-8 text."
        )
    if text.endswith("\ufffd"):  # which the decoder gives for a part of a character
        raise InputError(f"{path}: the file is cut short within a character. Copy it again.")
    # Joined files hold byte-order marks in the middle.
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def decoded(content: bytes) -> str | None:
    """Return the text in these bytes, or None if they are binary."""
    verdict = chardet.detect(content, max_bytes=MAX_BYTES, include_encodings=_ENCODINGS)
    return verdict["encoding"] and content.decode(verdict["encoding"], "replace")


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    """Return the content of a file of at most `limit` bytes."""
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder. Give the path of a file.") from None
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: there is no such file. Check its name and folder.") from None
    except OSError as error:
        raise InputError(
            f"{path}: the file cannot be read ({error.strerror}). Check its name and permissions."
        ) from None
    if len(content) > limit:
        raise InputError(
            f"{path}: the file is larger than the limit of {limit / 1e6:g} MB for its kind. "
            "Check that it is the right file, or make it smaller."
        )
    return content
