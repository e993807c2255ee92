"""poisson_peak by scikit-fem, with quartic triangles on a mesh that adapts."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import skfem
from skfem.models.poisson import laplace

from rpinn.base.arrays import Floats

_SECONDS = 3.0  # past these, no finer mesh is tried


def _exact(x: Floats, a: float) -> Floats:
    return np.exp(-a * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))


def _source(x: Floats, a: float) -> Floats:
    return (4 * a - 4 * a**2 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)) * _exact(x, a)


def _solve(mesh: Any, a: float) -> tuple[Any, Floats]:
    basis = skfem.Basis(mesh, skfem.ElementTriP4(), intorder=10)
    load = skfem.LinearForm(lambda v, w: _source(w.x, a) * v).assemble(basis)
    return basis, skfem.solve(*skfem.condense(laplace.assemble(basis), load, D=basis.get_dofs()))


def _rough_cells(basis: Any, a: float) -> Any:
    """Those where h^2 times the part of the source that no quadratic fits is largest."""
    x, weights = basis.X, np.sqrt(basis.W)
    quadratics = np.array([x[0] ** i * x[1] ** j for i in range(3) for j in range(3 - i)])
    span = np.linalg.qr((quadratics * weights).T)[0]
    source = _source(basis.global_coordinates(), a) * weights
    size = np.linalg.norm(source - source @ span @ span.T, axis=1) * basis.dx.sum(axis=1) ** 1.5
    return np.flatnonzero(size > size.max() / 64)


def curve(a: float = 1000.0) -> Iterator[tuple[float, float]]:
    """For the peak exp(-a r^2): CPU seconds, with all coarser meshes, and the relative L2 error."""
    mesh, spent = skfem.MeshTri().refined(3), 0.0
    while True:
        begun = time.process_time()
        basis, u = _solve(mesh, a)
        finer = mesh.refined(_rough_cells(basis, a))
        spent += time.process_time() - begun
        scoring = skfem.Basis(mesh, basis.elem, intorder=14)
        exact = _exact(scoring.global_coordinates(), a)
        error = scoring.interpolate(u) - exact
        yield spent, float(np.sqrt((error**2 * scoring.dx).sum() / (exact**2 * scoring.dx).sum()))
        if spent > _SECONDS:
            return
        mesh = finer
