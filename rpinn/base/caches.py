"""Where compiled code and other libraries' caches go."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any


def find_cache_home() -> None:
    """Without a writable home, let numba, Snakemake and matplotlib use a temporary folder."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    with suppress(OSError):
        spare = Path(tempfile.gettempdir(), f"rpinn-cache-{os.getuid()}")
        if home == spare or not _is_writable(home):
            spare.mkdir(mode=0o700, exist_ok=True)
            # numba unpickles what it finds there, so nobody else may be able to write to it.
            is_own = spare.lstat().st_uid == os.getuid() and not spare.lstat().st_mode & 0o077
            home = spare if is_own else Path(tempfile.mkdtemp(prefix="rpinn-cache-"))
            os.environ["XDG_CACHE_HOME"] = str(home)
            os.environ.setdefault("MPLCONFIGDIR", str(home / "matplotlib"))


def _is_writable(folder: Path) -> bool:
    with suppress(OSError):
        if folder.is_absolute():
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return True
    return False


def cached_njit(**options: Any) -> Callable[[Any], Any]:
    """numba's `njit(cache=True)`, safe on a read-only disk and among different processors.

    numba numbers a function's machine code by an index that it updates without a lock, so two
    nodes that compile at once could each be handed the other's. Here each kind has its own files.
    """
    from llvmlite import binding
    from numba import config, njit
    from numba.core.codegen import get_host_cpu_features

    name = config.CPU_NAME or binding.get_host_cpu_name()
    processor = f"{name} {config.CPU_FEATURES or get_host_cpu_features()}"

    def decorate(function: Any) -> Any:
        function.__qualname__ += "_" + hashlib.sha256(processor.encode()).hexdigest()[:8]
        if not _is_writable(Path(function.__code__.co_filename).with_name("__pycache__")):
            find_cache_home()
        try:
            return njit(**options, cache=True)(function)
        except RuntimeError:  # nothing at all can be written, so each process compiles
            return njit(**options)(function)

    return decorate
