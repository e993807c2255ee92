"""A study's `sweep`: the combinations of settings that it stands for."""

import itertools
import math
import re
from dataclasses import dataclass
from functools import reduce
from typing import Any

from rpinn.base.document import Document, Keys, dotted
from rpinn.base.settings import Layer, Settings, resolve_settings
from rpinn.sample.methods import METHODS

UNSWEPT = "base"  # the folder of the empty combination, where there are others beside it


@dataclass(frozen=True)
class Variant:
    """One combination: a layer for each of its settings."""

    layers: tuple[Layer, ...] = ()

    @property
    def labels(self) -> list[str]:
        return [_label(*item) for entries, _, _ in self.layers for item in entries.items()]

    def values(self, settings: Settings) -> dict[str, Any]:
        """The swept settings as validated, by dotted key."""
        keys = [key for entries, _, _ in self.layers for key in entries]
        plain = settings.model_dump(mode="json") if keys else {}
        return {key: reduce(dict.__getitem__, key.split("."), plain) for key in keys}


def read_sweep(document: Document, limit: int) -> list[Variant]:
    """A mapping stands for all combinations of its values, and a list for those of each item."""
    sweep = document.content.get("sweep")
    if not sweep:
        return [Variant()]
    grids: dict[Keys, Any] = {("sweep",): sweep}
    if isinstance(sweep, list):
        grids = {("sweep", number): grid for number, grid in enumerate(sweep)}
    variants: list[Variant] = []
    for keys, grid in grids.items():
        if not isinstance(grid, dict):
            message = "`sweep` takes entries such as `mesh.cells: [10, 50]`, or a list of such."
            raise document.error(keys, message)
        axes = [_axis(document, *entry) for entry in dotted(grid, keys)]
        if len(variants) + math.prod(map(len, axes)) > limit:
            raise document.error(keys, f"this makes over {limit:,} combinations. Sweep less.")
        variants += map(Variant, itertools.product(*axes))
        if any(len("+".join(variant.labels).encode()) > 255 for variant in variants):
            raise document.error(keys, "this is too long for a folder's name. Sweep less.")
    for layer in (layer for variant in variants for layer in variant.layers):
        resolve_settings(layer)  # even one that no method of the study reads
    return variants


def for_method(variants: list[Variant], method: str) -> dict[str, Variant]:
    """The different combinations, by their folder, once other methods' own settings are dropped."""
    foreign = {group for other in METHODS.values() for group in other.reads}
    foreign -= {"mesh", "estimator", *METHODS[method].reads}  # every run has an estimator.vtu
    kept: dict[frozenset[str], Variant] = {}
    for variant in variants:
        own = [layer for layer in variant.layers if min(layer[0]).partition(".")[0] not in foreign]
        kept.setdefault(frozenset(Variant(tuple(own)).labels), Variant(tuple(own)))
    unswept = UNSWEPT if len(kept) > 1 else ""
    return {"+".join(variant.labels) or unswept: variant for variant in kept.values()}


def _axis(document: Document, name: str, keys: Keys, values: Any) -> list[Layer]:
    values = values if isinstance(values, list) else [values]
    if not values:
        raise document.error(keys, f"{name} has no values to sweep. List at least one.")
    return [({name: value}, document, keys) for value in values]


def _label(name: str, value: Any) -> str:
    text = "null" if value is None else str(value).lower()
    return name + "=" + re.sub(r"[^\w.-]+", "_", text).strip("_")
