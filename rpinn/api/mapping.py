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
_OPTIONS = ("file", "noise", "cole_hopf")  # beside which all entries are columns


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
            return {str(k): plain(v, (*keys, k)) if k in _OPTIONS else v for k, v in value.items()}
        if isinstance(value, Mapping):
            return {str(key): plain(entry, (*keys, str(key))) for key, entry in value.items()}
        if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
            return [plain(entry, (*keys, number)) for number, entry in enumerate(value)]
        if isinstance(value, np.generic | np.ndarray):
            return value.item()
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    return Document(_SOURCE, plain(problem, ()))


def _takes_columns(keys: Keys) -> bool:
    is_table = len(keys) == 3 and (keys[0], keys[2]) == ("tables", "file")
    return is_table or keys in (("data",), ("data", "file"), ("reference",))
