"""The simplex mesh and its geometry."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import combinations
from math import factorial
from pathlib import Path

import numpy as np

from rpinn.base.arrays import Floats, Indices, Mask
from rpinn.base.files import read_arrays, write_arrays


@dataclass(frozen=True, eq=False)
class Mesh:
    """A conforming mesh of d-simplices in d dimensions, in either orientation.

    vertices: (n, d). cells: (m, d + 1) vertex numbers.
    parts: each named part of the boundary, as (k, d) vertex numbers of its facets.
    groups: each named group of cells, as their numbers. labels: (m,) each cell's material.
    """

    vertices: Floats
    cells: Indices
    parts: dict[str, Indices] = field(default_factory=dict)
    groups: dict[str, Indices] = field(default_factory=dict)
    labels: Indices | None = None

    @property
    def dimension(self) -> int:
        return self.vertices.shape[1]

    @property
    def corners(self) -> Floats:
        """The points (m, d + 1, d) of each cell's vertices."""
        return self.vertices[self.cells]

    @property
    def cell_labels(self) -> Indices:
        """The labels, or zeros where there are none."""
        return np.zeros(len(self.cells), np.int64) if self.labels is None else self.labels

    @cached_property
    def volumes(self) -> Floats:
        return measures(self.corners)

    @cached_property
    def facets(self) -> tuple[Indices, Indices]:
        """Each facet (f, d), sorted, and the two cells (f, 2) that have it; -1 for none."""
        return facets_of(self.cells)

    @cached_property
    def boundary(self) -> tuple[Indices, Floats]:
        """The facets that only one cell has, (k, d) and sorted, and their outward unit normals."""
        d = self.dimension
        if d == 0:
            return np.empty((0, 0), np.int64), np.empty((0, 0))
        facets, owners = self.facets
        alone = owners[:, 1] < 0
        return facets[alone], self.normals(facets[alone], owners[alone, 0])

    def normals(self, facets: Indices, cells: Indices) -> Floats:
        """Return the unit normals of facets, out of a cell that has each."""
        inward = barycentric_gradients(self.vertices[self.cells[cells]])
        return unit_vectors(-inward[np.arange(len(cells)), self.opposite(facets, cells)])

    def opposite(self, facets: Indices, cells: Indices) -> Indices:
        """Return which corner of each cell is not on the facet that is given with it."""
        return (self.cells[cells, :, None] != facets[:, None]).all(axis=2).argmax(axis=1)

    def moved(self, vertices: Floats) -> "Mesh":
        return replace(self, vertices=vertices)

    def toward(self, vertices: Floats) -> "Mesh":
        """Move the vertices to these places, but stop one short rather than fold a cell."""
        shift = vertices - self.vertices
        cells = self.cells[shift[self.cells].any(axis=(1, 2))]
        volumes = signed_volumes(self.vertices[cells])
        while (folds := signed_volumes((self.vertices + shift)[cells]) / volumes < 0.01).any():
            shift[cells[folds]] *= 0.7
        return self.moved(self.vertices + shift)

    @property
    def arrays(self) -> dict[str, Floats]:
        labels = {} if self.labels is None else {"labels": self.labels}
        return {"vertices": self.vertices, "cells": self.cells} | labels

    def save(self, path: Path) -> None:
        write_arrays(path, "mesh", self.arrays, {})


def load_mesh(path: Path) -> Mesh:
    arrays = read_arrays(path, "mesh")[0]
    return Mesh(arrays["vertices"], arrays["cells"], labels=arrays.get("labels"))


def facets_of(simplices: Indices) -> tuple[Indices, Indices]:
    """Return the sorted facets of some simplices, and the two that have each; -1 for none."""
    k = simplices.shape[1] - 1
    facets = np.sort(simplices[:, corners_of(k, k)], axis=2).reshape(-1, k)
    order = np.lexsort(facets.T[::-1])
    again = np.append(~np.diff(facets[order], axis=0).any(axis=1), False)
    first = np.flatnonzero(~np.roll(again, 1))
    first = first[np.argsort(order[first])]
    other = np.where(again[first], np.roll(order, -1)[first] // (k + 1), -1)
    return facets[order[first]], np.column_stack([order[first] // (k + 1), other])


def row_labels(rows: Indices) -> Indices:
    """Number the distinct rows from 0, so that equal rows get equal labels."""
    order = np.lexsort(rows.T[::-1])
    labels = np.empty(len(rows), np.int64)
    steps = np.diff(rows[order], axis=0, prepend=rows[order[:1]]).any(axis=1)
    labels[order] = np.cumsum(steps)
    return labels


def distinct_rows(rows: Indices) -> tuple[Indices, Indices]:
    """Return where each distinct row first stands, and each row's label, which indexes those."""
    labels = row_labels(rows)
    return np.unique(labels, return_index=True)[1], labels


def components(pairs: Indices, count: int) -> Indices:
    """Label `count` things alike where a chain of pairs (k, 2) links them, in their order."""
    from scipy import sparse  # slow to import

    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return sparse.csgraph.connected_components(links, directed=False)[1]


def are_proper(simplices: Indices) -> Mask:
    """Tell whether no vertex repeats, as one does at a cone's apex or on a collapsed edge."""
    return np.diff(np.sort(simplices)).min(axis=-1) > 0


def rows_by_value(values: Indices) -> Iterator[tuple[int, Indices]]:
    """Yield each distinct value, rising, with the positions that hold it."""
    order = np.argsort(values, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(values[order])) + 1):
        if len(rows):
            yield int(values[rows[0]]), rows


def periodic_labels(vertices: Floats, periodic: tuple[int, ...]) -> Indices:
    """Label a box's vertices so that, along these axes, the far face repeats the near one."""
    if not periodic:
        return np.arange(len(vertices))
    unit = (vertices - vertices.min(axis=0)) / np.ptp(vertices, axis=0)
    wrapped = np.rint(unit * 2**32).astype(np.int64)
    wrapped[:, list(periodic)] %= 2**32
    return row_labels(wrapped)


def row_numbers(rows: Indices, table: Indices) -> Indices:
    """Return where in the table each row is, or -1."""
    labels = row_labels(np.concatenate([table, rows]))
    numbers = np.full(len(labels), -1)
    numbers[labels[: len(table)]] = np.arange(len(table))
    return numbers[labels[len(table) :]]


@cache
def corners_of(k: int, count: int) -> Indices:
    """Return each choice of `count` among a k-simplex's corners, as a row."""
    return np.array(list(combinations(range(k + 1), count)), np.int64).reshape(-1, count)


def edge_keys(simplices: Indices) -> Indices:
    """Return one number (m, edges) for each edge of each simplex, whichever way it runs."""
    a, b = (simplices[:, ends] for ends in corners_of(simplices.shape[1] - 1, 2).T)
    return np.minimum(a, b) << 32 | np.maximum(a, b)


def edge_ends(keys: Indices) -> Indices:
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF])


def numbers_in(keys: Indices, table: Indices) -> Indices:
    """Return where in the sorted table each key is, or -1."""
    position = np.searchsorted(table, keys)
    return np.where(np.append(table, -1)[position] == keys, position, -1)


def determinants(matrices: Floats) -> Floats:
    """Expand the determinants of matrices (..., d, d): if small, LAPACK's overhead is all cost."""
    m = np.moveaxis(matrices, (-2, -1), (0, 1))
    if len(m) == 2:
        return m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
    if len(m) == 3:
        terms = (
            m[0, i] * (m[1, i - 2] * m[2, i - 1] - m[1, i - 1] * m[2, i - 2]) for i in range(3)
        )
        return sum(terms)  # type: ignore[return-value]
    return m[0, 0] if len(m) == 1 else np.linalg.det(matrices)


def signed_volumes(corners: Floats) -> Floats:
    return determinants(corners[:, 1:] - corners[:, :1]) / factorial(corners.shape[2])


def facet_normals(corners: Floats) -> Floats:
    """Return the unit normals of facets (k, d, d), to either side."""
    edges, d = corners[:, 1:] - corners[:, :1], corners.shape[2]
    normals = np.column_stack([(-1) ** i * determinants(np.delete(edges, i, 2)) for i in range(d)])
    return unit_vectors(normals)


def unit_vectors(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def measures(corners: Floats) -> Floats:
    """Return the length, area or volume of k-simplices (m, k + 1, d). A point measures 1."""
    edges = corners[:, 1:] - corners[:, :1]
    k, d = edges.shape[1:]
    if k == d:
        return np.abs(np.linalg.det(edges)) / factorial(k)
    return np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1)))) / factorial(k)


def barycentric_gradients(corners: Floats) -> Floats:
    """Return the gradient (m, d + 1, d) of each corner's hat function on each simplex."""
    others = np.linalg.inv(corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    return np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1)


def points_in(corners: Floats, unit: Floats) -> Floats:
    """Map each point of the unit cube (m, k) into its k-simplex, keeping the density uniform."""
    reach = np.cumprod(unit ** (1 / np.arange(unit.shape[1], 0, -1)), axis=1)
    return corners[:, 0] + np.einsum("mk,mkd->md", reach, np.diff(corners, axis=1))
