"""A study's `sweep`: the combinations of settings that it stands for."""

import itertools
import math
import re
from typing import Any, NamedTuple

from rpinn.base.document import Document, Keys, dotted
from rpinn.base.settings import Layer, resolve_settings
from rpinn.sample.methods import METHODS


class Choice(NamedTuple):
    """One value of one swept setting. A variant is a tuple of them."""

    name: str
    label: str
    layer: Layer


def read_sweep(document: Document, limit: int) -> list[tuple[Choice, ...]]:
    """A mapping stands for all combinations of its values, and a list for those of each item."""
    sweep = document.content.get("sweep") or {}
    grids: dict[Keys, Any] = {("sweep",): sweep}
    if isinstance(sweep, list):
        grids = {("sweep", number): grid for number, grid in enumerate(sweep)}
    variants: list[tuple[Choice, ...]] = []
    for keys, grid in grids.items():
        if not isinstance(grid, dict):
            message = "`sweep` takes entries such as `mesh.cells: [10, 50]`, or a list of such."
            raise document.error(keys, message)
        axes = [_axis(document, *entry) for entry in dotted(grid, keys) if entry[2] != {}]
        if len(variants) + math.prod(map(len, axes)) > limit:
            raise document.error(keys, f"this makes over {limit:,} combinations. Sweep less.")
        if sum(1 + max(len(choice.label.encode()) for choice in axis) for axis in axes) > 256:
            raise document.error(keys, "this is too long for a folder's name. Sweep less.")
        for choice in itertools.chain(*axes):
            resolve_settings(choice.layer)  # even one that no method of the study reads
        variants += itertools.product(*axes)
    return variants


def for_method(variants: list[tuple[Choice, ...]], method: str) -> dict[str, list[Choice]]:
    """The different combinations, by their folder, once other methods' own settings are dropped."""
    foreign = {group for other in METHODS.values() for group in other.reads}
    foreign -= {"mesh", "estimator", *METHODS[method].reads}  # every run has an estimator.vtu
    kept: dict[frozenset[str], list[Choice]] = {}
    for variant in variants:
        choices = [choice for choice in variant if choice.name.partition(".")[0] not in foreign]
        kept.setdefault(frozenset(choice.label for choice in choices), choices)
    unswept = "base" if len(kept) > 1 else ""
    return {"+".join(c.label for c in choices) or unswept: choices for choices in kept.values()}


def _axis(document: Document, name: str, keys: Keys, values: Any) -> list[Choice]:
    if values == []:
        raise document.error(keys, f"{name} has no values to sweep. List at least one.")
    choices = []
    for value in values if isinstance(values, list) else [values]:
        text = re.sub(r"[^\w.-]+", "_", "null" if value is None else str(value).lower())
        choices.append(Choice(name, f"{name}={text.strip('_')}", ({name: value}, document, keys)))
    return choices
