"""Live progress of training, and the log messages that share its terminal."""

import logging
import shutil
import sys
import time
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rpinn.base.settings import Settings
    from rpinn.train.state import TrainingState

_CLEAR_LINE = "\r\x1b[K"
_SECONDS_LIVE, _SECONDS_LOGGED = 0.2, 15


class Console(logging.Handler):
    """Writes to stderr. If `live` and on a terminal, a passing line is replaced by the next."""

    def __init__(self, label: str = "", live: bool = True) -> None:
        super().__init__()
        self.label, self.live = label, live and sys.stderr.isatty()

    def emit(self, record: logging.LogRecord) -> None:
        kind = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        self._write(f"{kind}{self.label}{record.getMessage()}\n")

    def passing(self, text: str) -> None:
        width = shutil.get_terminal_size().columns - 1
        self._write(text[:width] if self.live else f"{self.label}{text}\n")

    def _write(self, text: str) -> None:
        with suppress(OSError):  # a closed pipe must not end hours of training
            print(_CLEAR_LINE * self.live + text, end="", file=sys.stderr, flush=True)


class Progress:
    """An `on_step` callback for one training stage. The time left covers the later ones too."""

    def __init__(self, console: Console, settings: "Settings") -> None:
        self.console, self.settings = console, settings
        self.first: tuple[float, int] | None = None
        self.due = 0.0

    def __call__(self, state: "TrainingState", budget: int) -> None:
        now = time.monotonic()
        if self.first is None:  # the first step may have compiled the kernel
            self.first, self.due = (
                (now, state.step),
                now + (_SECONDS_LIVE if self.console.live else 2),
            )
        if now < self.due:
            return
        self.due = now + (_SECONDS_LIVE if self.console.live else _SECONDS_LOGGED)
        last = self.settings.iterations
        later = max(0, last - state.iteration) * (self.settings.training.steps or 0)
        pace = (now - self.first[0]) / (state.step - self.first[1])
        self.console.passing(
            f"iteration {state.iteration}/{last}, step {state.step}/{budget}, "
            f"loss {state.loss:.2e}, about {duration(pace * (budget - state.step + later))} left"
        )


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
