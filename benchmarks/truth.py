"""Errors against the known solution of a problem file.

That is the table NAME.truth.csv beside the file, or else the file's own `exact` or `reference`.
NAME.truth.json may give true `outputs`, `parameters` and `modes`, each by name, and under `digits`
the relative uncertainty of each.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.evaluate.scoring import comparable
from rpinn.problem.field import Field
from rpinn.problem.reference import Reference, Tabulated, Truth


def columns_beside(path: Path) -> dict[str, Floats]:
    if not (file := path.with_suffix(".truth.csv")).exists():
        return {}
    table = np.genfromtxt(file, delimiter=",", names=True)
    return {name: table[name] for name in table.dtype.names or ()}


def truth_of(path: Path, field: Field, reference: Reference | None) -> Truth | None:
    known = Tabulated(field.problem, columns) if (columns := columns_beside(path)) else reference
    return known.truth(field.parameters()) if known else None


def by_variation(values: Floats, truth: Truth) -> float:
    """The worst unknown's RMS error over its standard deviation."""
    ratios = []
    for found, exact in zip(values.T, truth.values.T, strict=True):
        if (known := np.isfinite(exact)).any():
            weights = truth.weights[known] / truth.weights[known].sum()
            variance = weights @ (exact[known] - weights @ exact[known]) ** 2
            ratios.append(np.sqrt(weights @ (found - exact)[known] ** 2 / (variance or 1)))
    return float(np.max(ratios))


def field_error(path: Path, field: Field, reference: Reference | None) -> float | None:
    truth = truth_of(path, field, reference)
    return truth and by_variation(comparable(field, truth), truth)


def output_error(path: Path, metrics: Mapping[str, Any]) -> float | None:
    """The worst relative error of a number, less its truth's own uncertainty."""
    if not (file := path.with_suffix(".truth.json")).exists():
        return None
    known, errors = json.loads(file.read_text(encoding="utf-8")), [0.0]
    for kind in ("outputs", "parameters", "modes"):
        for name, exact in known.get(kind, {}).items():
            found = np.array(metrics[kind].get(name), float)
            if found.shape != np.shape(exact):
                return np.inf
            error = np.max(np.abs(found - exact) / np.where(exact, np.abs(exact), 1))
            errors.append(error - known.get("digits", {}).get(name, 0))
    return float(np.max(errors))
