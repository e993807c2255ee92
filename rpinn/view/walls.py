"""The facets that bound a domain and its materials, for walls.js."""

import numpy as np

from rpinn.problem.domain import Domain
from rpinn.view.tapes import packed


def walls(domain: Domain) -> dict[str, str] | None:
    """In the unit box. None for a whole box of one material."""
    if domain.mesh is None:
        return None
    d = domain.space_dimension
    corners = domain.mesh.vertices[domain.mesh.boundary[0]]
    codes = np.ones(len(corners))
    unit = ((corners - domain.lower[:d]) / domain.extent[:d]).astype(np.float32)
    vertices, facets = np.unique(unit.reshape(-1, d), axis=0, return_inverse=True)
    return {
        "vertices": packed(vertices, "<f4"),
        "facets": packed(facets, "<i4"),
        "codes": packed(codes, "<i4"),
    }
