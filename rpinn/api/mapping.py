"""A problem given in Python, as the document that a file would have made."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rpinn.base.document import Document, Keys
from rpinn.base.errors import InputError
from rpinn.formats.documents import MAX_DEPTH, MAX_VALUES

_SOURCE = Path("rpinn.solve")


def document_of(problem: Mapping[str, Any]) -> Document:
    """Files that it names are relative to the current folder."""
    count = 0

    def plain(value: Any, keys: Keys) -> Any:
        nonlocal count
        count += 1
        if len(keys) > MAX_DEPTH or count > MAX_VALUES:
            raise InputError(
                f"{_SOURCE}: the problem is nested over {MAX_DEPTH} deep, or has over "
                f"{MAX_VALUES:,} values. Arrays belong in `tables` and `data`."
            )
        if _takes_columns(keys) and hasattr(value, "items"):  # a data frame, too
            return {
                str(key): plain(own, (*keys, key)) if key in ("file", "noise", "cole_hopf") else own
                for key, own in value.items()
            }
        if isinstance(value, Mapping):
            return {str(key): plain(own, (*keys, str(key))) for key, own in value.items()}
        if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
            return [plain(own, (*keys, number)) for number, own in enumerate(value)]
        if isinstance(value, np.generic | np.ndarray):
            return value.item()
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    return Document(_SOURCE, plain(problem, ()))


def _takes_columns(keys: Keys) -> bool:
    is_table = len(keys) == 3 and (keys[0], keys[2]) == ("tables", "file")
    return is_table or keys in (("data",), ("data", "file"), ("reference",))
