"""The simplex mesh and its geometry."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from math import factorial
from pathlib import Path

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.base.files import read_arrays, write_arrays


@dataclass(frozen=True, eq=False)
class Mesh:
    """A conforming mesh of d-simplices in d dimensions, in either orientation.

    vertices: (n, d). cells: (m, d + 1) vertex numbers.
    parts: each named part of the boundary, as (k, d) vertex numbers of its facets.
    groups: each named group of cells, as their numbers.
    """

    vertices: Floats
    cells: Indices
    parts: dict[str, Indices] = field(default_factory=dict)
    groups: dict[str, Indices] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return self.vertices.shape[1]

    @property
    def corners(self) -> Floats:
        """(m, d + 1, d)"""
        return self.vertices[self.cells]

    @cached_property
    def volumes(self) -> Floats:
        return measures(self.corners)

    @cached_property
    def boundary(self) -> tuple[Indices, Floats]:
        """The facets that only one cell has, (k, d) and sorted, and their outward unit normals."""
        d = self.dimension
        if d == 0:
            return np.empty((0, 0), np.int64), np.empty((0, 0))
        # The j-th facet of a cell leaves out its corner d - j.
        facets = np.sort(self.cells[:, list(combinations(range(d + 1), d))], axis=2).reshape(-1, d)
        labels = row_labels(facets)
        alone = np.flatnonzero(np.bincount(labels)[labels] == 1)
        cell, j = np.divmod(alone, d + 1)
        inward = barycentric_gradients(self.vertices[self.cells[cell]])[np.arange(len(j)), d - j]
        return facets[alone], -inward / np.linalg.norm(inward, axis=1, keepdims=True)

    def moved(self, vertices: Floats) -> "Mesh":
        return Mesh(vertices, self.cells, self.parts, self.groups)

    def save(self, path: Path) -> None:
        write_arrays(path, "mesh", {"vertices": self.vertices, "cells": self.cells}, {})


def load_mesh(path: Path) -> Mesh:
    arrays = read_arrays(path, "mesh")[0]
    return Mesh(arrays["vertices"], arrays["cells"])


def row_labels(rows: Indices) -> Indices:
    """Number the distinct rows from 0, so that equal rows get equal labels."""
    order = np.lexsort(rows.T[::-1])
    labels = np.empty(len(rows), np.int64)
    steps = np.diff(rows[order], axis=0, prepend=rows[order[:1]]).any(axis=1)
    labels[order] = np.cumsum(steps)
    return labels


def measures(corners: Floats) -> Floats:
    """Length, area or volume of k-simplices (m, k + 1, d), with k <= d. A point measures 1."""
    edges = corners[:, 1:] - corners[:, :1]
    k, d = edges.shape[1:]
    if k == d:
        return np.abs(np.linalg.det(edges)) / factorial(k)
    return np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1)))) / factorial(k)


def barycentric_gradients(corners: Floats) -> Floats:
    """The gradient of each corner's hat function on each simplex: (m, d + 1, d)."""
    others = np.linalg.inv(corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    return np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1)


def points_in(corners: Floats, unit: Floats) -> Floats:
    """Map each point of the unit cube (m, k) into its k-simplex, keeping the density uniform."""
    points = corners[:, 0].copy()
    k = unit.shape[1]
    reach = np.ones(len(unit))
    for i in range(k):
        reach = reach * unit[:, i] ** (1 / (k - i))
        points += reach[:, None] * (corners[:, i + 1] - corners[:, i])
    return points
