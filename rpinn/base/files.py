"""Atomic writing, and the one container format in which arrays are stored."""

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import safetensors
import safetensors.numpy

from rpinn.base.arrays import Floats
from rpinn.base.errors import InputError, is_disk_full

FORMAT_VERSION = 3
_FIRST_WITH_CHECKSUM = 3

# Is given a finished scratch file and the path that it is about to take, and may refuse by raising.
Guard: TypeAlias = Callable[[Path, Path], None]
_guards: list[Guard] = []


@contextmanager
def guarded(guard: Guard) -> Iterator[None]:
    """Show `guard` each file that this process writes meanwhile, on any thread."""
    _guards.append(guard)
    try:
        yield
    finally:
        _guards.remove(guard)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` only on success."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.stem}.{os.getpid()}.part{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        for guard in _guards:
            guard(scratch, path)
        scratch.replace(path)
    except OSError as error:
        if is_disk_full(error):
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        scratch.unlink(missing_ok=True)


def probe_disk(folder: Path) -> None:
    """Raise OSError unless the folder has room for a few logs."""
    with tempfile.TemporaryFile(dir=folder) as file:
        file.write(os.urandom(2**16))  # which no file system can compress


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def copy_file(source: Path, path: Path) -> None:
    with atomic(path) as scratch:
        shutil.copyfile(source, scratch)


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def write_arrays(path: Path, kind: str, arrays: Mapping[str, Floats], facts: Any) -> None:
    """Store arrays, and `facts` as JSON, in a safetensors file with its kind and a checksum."""
    tensors = {name: np.array(array, order="C") for name, array in arrays.items()}
    content = {"kind": kind, "format_version": FORMAT_VERSION, "facts": facts}
    content["checksum"] = _checksum(content, tensors)
    # One metadata entry only: safetensors orders several at random, and equal content must
    # give equal bytes.
    header = json.dumps(content, default=np.generic.item)
    with atomic(path) as scratch:
        scratch.write_bytes(safetensors.numpy.save(tensors, {"rpinn": header}))


def read_arrays(path: Path, kind: str) -> tuple[dict[str, Floats], Any]:
    """The arrays and the facts that `write_arrays` stored."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Give the path of an rpinn {kind} file.")
    remedy = "Copy it again, or delete it and run the command that made it."
    try:
        with safetensors.safe_open(path, "np") as stored:
            header = json.loads((stored.metadata() or {})["rpinn"])
            its_kind, facts = header["kind"], header["facts"]
            version = int(header["format_version"])
            arrays = {name: stored.get_tensor(name) for name in sorted(stored.keys())}
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError, RecursionError):
        raise InputError(
            f"{path}: this is not an rpinn {kind} file, or it is truncated or damaged. {remedy}"
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: its format version is {version}, newer than the {FORMAT_VERSION} that "
            "this rpinn reads. Upgrade rpinn."
        )
    checksum = header.pop("checksum", None)
    if (checksum or version >= _FIRST_WITH_CHECKSUM) and checksum != _checksum(header, arrays):
        raise InputError(f"{path}: this file is damaged: it does not match its checksum. {remedy}")
    if its_kind != kind:
        raise InputError(f"{path}: this is a {its_kind} file. Give the path of a {kind} file.")
    return arrays, facts


def _checksum(header: Mapping[str, Any], arrays: Mapping[str, Floats]) -> str:
    """SHA-256 of the header's JSON, and of each array's name, type, shape and bytes."""
    digest = hashlib.sha256(json.dumps(header, default=np.generic.item).encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.name} {array.shape}".encode())
        digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
    return digest.hexdigest()


def nested(prefix: str, arrays: Mapping[str, Floats]) -> dict[str, Floats]:
    """The arrays under names `prefix.name`, so that several groups can share a file."""
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def unnested(prefix: str, arrays: Mapping[str, Floats]) -> dict[str, Floats]:
    """The group that `nested` put under `prefix`."""
    start = f"{prefix}."
    return {k.removeprefix(start): array for k, array in arrays.items() if k.startswith(start)}
