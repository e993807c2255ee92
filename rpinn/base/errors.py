"""The two ways in which rpinn fails on purpose."""

import difflib
import errno
from collections.abc import Iterable


class InputError(ValueError):
    """Input that cannot be used. The message names the file, the place and the remedy."""


class SolveError(RuntimeError):
    """A solve that could not produce a usable network."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message: the nearest of the known words, or else all of them."""
    words = list(known)
    by_lower_case = {name.lower(): name for name in words}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Choose from: {', '.join(words)}."


def explain(error: BaseException) -> str:
    if isinstance(error, InputError | SolveError):
        return str(error)
    if isinstance(error, MemoryError):
        return "the memory ran out. Use a smaller network, fewer points or fewer jobs at once."
    if not isinstance(error, OSError) or not error.strerror:
        return f"{type(error).__name__}: {error}"
    place = f"{error.filename}: " if error.filename else ""
    if error.errno in (errno.ENOSPC, errno.EDQUOT) and "disk is full" not in error.strerror:
        return f"{place}the disk is full. Free some space and run the same command again."
    return place + error.strerror
