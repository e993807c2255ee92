"""One line for the user about an exception."""

import errno

from rpinn.errors import InputError, SolveError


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
