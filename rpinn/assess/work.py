"""The cost of an assessment, counted from its sizes so that it repeats. No clock is read."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

# CPU seconds of the benchmark machine: for a call, and for each unit of its size.
_PRICES = {
    "network": (2e-4, 1.2e-9),  # points x derivatives x weights
    "grading": (2e-3, 3e-6),  # cells
    "residual": (2e-4, 6e-9),  # quadrature points x times x basis functions x unknowns
    "assembly": (1e-3, 1.5e-7),  # entries of the cells' matrices
    "factors": (3e-4, 7e-8),  # entries of L and U
    "solve": (3e-5, 2e-9),  # entries of L and U, or of the matrix in each Krylov step
}


@dataclass
class Tally:
    seconds: float = 0.0


_TALLY: ContextVar[Tally] = ContextVar("tally")


@contextmanager
def tallied() -> Iterator[Tally]:
    token = _TALLY.set(tally := Tally())
    try:
        yield tally
    finally:
        _TALLY.reset(token)


def count(operation: str, size: float) -> None:
    call, unit = _PRICES[operation]
    _TALLY.get(Tally()).seconds += call + unit * float(size)
