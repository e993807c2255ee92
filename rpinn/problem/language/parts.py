"""The names of a complex field's two real parts. They need no SymPy, so predictions stay quick."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def part_names(name: str) -> tuple[str, str]:
    return f"{name}_re", f"{name}_im"


def joined_names(content: Mapping[str, Any]) -> list[str]:
    """Return the unknowns of a statement's content, as the problem file lists them."""
    whole = {part: name for name in content.get("complex", ()) for part in part_names(name)}
    return list(dict.fromkeys(whole.get(name, name) for name in content["unknowns"]))


def joined(content: Mapping[str, Any], values: Any) -> Any:
    """Turn values (..., real unknowns), of numpy or torch, into those of `joined_names`."""
    names, real = joined_names(content), list(content["unknowns"])
    if names == real:
        return values
    first = [real.index(name if name in real else part_names(name)[0]) for name in names]
    has_second = np.array([name not in real for name in names])
    whole = values[..., first] + 0j
    whole[..., has_second] += 1j * values[..., (np.array(first)[has_second] + 1).tolist()]
    return whole
