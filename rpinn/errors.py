"""The two ways in which rpinn fails on purpose."""

import difflib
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
