import numpy as np
import pytest

from rpinn.mesh.build import box_mesh
from rpinn.mesh.simplex import Mesh


@pytest.fixture(scope="module", params=[1, 2, 3, 4], ids="{}D".format)
def cube(request):
    """The unit cube, with its inner vertices moved and its cells in either orientation."""
    d, random = request.param, np.random.default_rng(0)
    mesh = box_mesh([np.linspace(0, 1, 4 if d < 4 else 3)] * d)
    inner = (mesh.vertices > 0) & (mesh.vertices < 1)
    vertices = mesh.vertices + inner * random.uniform(-0.04, 0.04, inner.shape)
    return Mesh(vertices, random.permuted(mesh.cells, axis=1))
