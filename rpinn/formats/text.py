"""The one place where users' text files are decoded."""

import codecs
from pathlib import Path

from rpinn.base.errors import InputError

MAX_BYTES = 200_000_000

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# For the bytes that are not UTF-8, so that one pasted character does not garble all the others.
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: Path, limit: int = MAX_BYTES) -> str:
    """The text of a file of at most `limit` bytes, with every line ending as a line feed."""
    content = read_bytes(path, limit)
    if content.startswith(_WORKBOOKS):
        raise InputError(
            f"{path}: this is a workbook or an archive, not text. "
            "Save it as plain text (a table as CSV)."
        )
    try:
        text = _decode(content)
    except UnicodeDecodeError:
        raise InputError(
            f"{path}: the text is cut short or damaged. Save it again as UTF-8."
        ) from None
    if "\0" in text:
        raise InputError(f"{path}: this is a binary or damaged file. Save it as plain UTF-8 text.")
    # Joined files hold byte-order marks in the middle, and DOS programs end with Ctrl-Z.
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Give the path of a file.")
        with path.open("rb") as file:
            # A pipe reports no size, so the length is checked again after reading.
            too_large = path.stat().st_size > limit
            content = b"" if too_large else file.read(limit + 1)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: there is no such file. Check its name and folder.") from None
    except OSError as error:
        raise InputError(
            f"{path}: the file cannot be read ({error.strerror}). Check its name and permissions."
        ) from None
    if too_large or len(content) > limit:
        raise InputError(
            f"{path}: the file is larger than the limit of {limit / 1e6:g} MB for its kind. "
            "Check that it is the right file, or make it smaller."
        )
    return content


def _decode(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding)
    # Without a mark, UTF-16 shows as a zero in every other byte of digits and Latin letters.
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return content.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits and Latin letters, so a wrong guess cannot change a number.
        return content.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_1252)
