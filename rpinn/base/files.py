"""Atomic writing, and the one container format in which arrays are stored."""

import errno
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from rpinn.base.arrays import Floats
from rpinn.base.errors import InputError

FORMAT_VERSION = 2


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` only on success."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.stem}.{os.getpid()}.part{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise OSError(
                error.errno,
                f"{path}: the disk is full. Free some space and run the same command again.",
            ) from None
        raise
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def write_arrays(path: Path, kind: str, arrays: Mapping[str, Floats], facts: Any) -> None:
    """Store arrays, and `facts` as JSON, in a safetensors file marked with its kind and version."""
    # One metadata entry only: safetensors orders several at random, and equal content must
    # give equal bytes.
    content = {"kind": kind, "format_version": FORMAT_VERSION, "facts": facts}
    header = json.dumps(content, default=np.generic.item)
    tensors = {name: np.array(array, order="C") for name, array in arrays.items()}
    with atomic(path) as scratch:
        scratch.write_bytes(safetensors.numpy.save(tensors, {"rpinn": header}))


def read_arrays(path: Path, kind: str) -> tuple[dict[str, Floats], Any]:
    """The arrays and the facts that `write_arrays` stored."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Give the path of an rpinn {kind} file.")
    try:
        with safetensors.safe_open(path, "np") as stored:
            header = json.loads((stored.metadata() or {})["rpinn"])
            found, version, facts = header["kind"], int(header["format_version"]), header["facts"]
            arrays = {name: stored.get_tensor(name) for name in sorted(stored.keys())}
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{path}: this is not an rpinn {kind} file, or it is truncated or damaged. "
            "Copy it again, or delete it and run the command that made it."
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: its format version is {version}, newer than the {FORMAT_VERSION} that "
            "this rpinn reads. Upgrade rpinn."
        )
    if found != kind:
        raise InputError(f"{path}: this is a {found} file. Give the path of a {kind} file.")
    return arrays, facts


def nested(prefix: str, arrays: Mapping[str, Floats]) -> dict[str, Floats]:
    """The arrays under names `prefix.name`, so that several groups can share a file."""
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def unnested(prefix: str, arrays: Mapping[str, Floats]) -> dict[str, Floats]:
    """The group that `nested` put under `prefix`."""
    start = f"{prefix}."
    return {k.removeprefix(start): array for k, array in arrays.items() if k.startswith(start)}
