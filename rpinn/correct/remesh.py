"""The mesh of a march: fine just where the solution now has terms of the highest degree."""

import numpy as np

from rpinn.base import work
from rpinn.base.arrays import Floats
from rpinn.correct.cells import holding
from rpinn.correct.discrete import Discrete
from rpinn.correct.forms import Rates
from rpinn.correct.tiling import Tiling

_MARGIN = 3.0  # by which a new mesh is better than it need be, so that it lasts some steps
_SPARSE, _WORTH = 0.55, 0.8  # of the cells: so few must seem to do, and prove to, for a new mesh
_FEW = (1, 60, 300, 1000)  # by dimension: so few cells are not worth making fewer


def squares_in_space(discrete: Discrete, rates: Rates, limits: Floats) -> Floats:
    """Return each cell's share of the squared error over a step, in units of the limits."""
    volumes, squares = discrete.tiling.flat.volumes, discrete.misfits(rates) @ limits**-2
    for j, (space, part) in enumerate(discrete.unknowns):
        if j not in discrete.system.multipliers:
            tails = space.local(rates[0][:, part]) @ space.element.tail / limits[j]
            squares += volumes * np.square(tails).sum(axis=2).mean(axis=0)
    work.spend(2e-4 + 1e-8 * rates[0].size)
    return squares / volumes.sum()


def wanted_levels(discrete: Discrete, squares: Floats) -> Floats:
    """Return the bisections that spread the error evenly, with a rim into which a front can move.

    They are negative where a cell could be larger.
    """
    tiling, d = discrete.tiling, discrete.system.d
    levels = np.log2(squares * _MARGIN**2 * len(tiling) + 1e-300) / (2 * discrete.degree / d + 1)
    levels = levels.clip(-2 * d, 2 * d if d < 3 else d)
    highest = np.full(tiling.labels.max() + 1, -np.inf)
    np.maximum.at(highest, tiling.labels, levels[:, None])
    return np.ceil(np.maximum(levels, highest[tiling.labels].max(axis=1) - (d - 0.5) / 2))


def may_coarsen(tiling: Tiling, levels: Floats, coarsest: Tiling) -> bool:
    is_large = len(tiling) > max(_FEW[tiling.flat.dimension], 1.5 * len(coarsest))
    return is_large and bool(np.mean(2 ** levels.clip(max=0)) < _SPARSE)


def coarsened(old: Tiling, levels: Floats, coarsest: Tiling) -> Tiling | None:
    """Return a tiling made anew from the coarsest, with larger cells where levels are negative.

    It is None if that saves too little.
    """
    tiling, centres = coarsest, old.flat.corners.mean(axis=1)
    wanted = old.flat.volumes / 2 ** levels.clip(max=0)
    while len(centres):
        hosts = holding(tiling.flat, centres)
        work.spend((1e-3 + 2e-6 * len(centres)) * (old.flat.dimension - 0.9))
        is_large = tiling.flat.volumes[hosts] > 1.4 * wanted
        if is_large.any():
            tiling = tiling.bisected(np.unique(hosts[is_large]))[0]
        centres, wanted = centres[is_large], wanted[is_large]
    return tiling if len(tiling) < _WORTH * len(old) else None
