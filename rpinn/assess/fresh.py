"""The residuals of a network on points that training never saw."""

from collections.abc import Iterator

import numpy as np

from rpinn.base import work
from rpinn.base.arrays import Floats
from rpinn.network.model import Model
from rpinn.problem.checks.probes import probes
from rpinn.problem.definition import Term
from rpinn.problem.language.variables import slope

_POINTS = 4000
# Of the terms that should cancel, in the mean. A network that rounds off a jump in its data stays
# well below it, and a linearised estimate of the error cannot be trusted above it.
_LARGE = 0.05
_GROWTH = 30  # a solution may be this many times larger than its data suggest


def residual_check(model: Model) -> str | None:
    """Return why the network is no solution, if a residual is large or is not finite."""
    spread = np.nan_to_num(model(probes(model.problem, None, _POINTS)[0]).std(axis=0))
    sizes = spread.clip(model.scaling.size, _GROWTH * model.scaling.size)
    for term in (term for term in model.problem.terms if term.kind != "data"):
        shares = np.array(list(_shares(model, term, sizes)))
        what = {
            "equations": "the equations",
            "conditions": f"the condition at `{term.place}`",
            "interfaces": f"the conditions between {term.place}",
        }[term.kind]
        if not (share := shares.max()) <= _LARGE:
            fault = f"stays at {share:.0%} of its terms" if np.isfinite(share) else "is not finite"
            return f"the residual of {what} {fault}, so the network is no solution"
    return None


def _shares(model: Model, term: Term, sizes: Floats) -> Iterator[float]:
    """Yield for each residual r the mean of |r| over the mean of sum_j |dr/du_j| (|u_j| + U_j).

    u_j are the unknowns and derivatives in r, and U_j their usual sizes, from the unknowns'
    `sizes`. An unknown itself counts by U_j alone, which neither an offset nor a blow-up inflates.
    """
    problem = model.problem
    sides = [None if side is None else np.full(_POINTS, side) for side in term.sides or (None,)]
    points, normals = probes(problem, term.region, _POINTS, to_ends=False)
    work.spend(1e-3 + 8e-10 * _POINTS * (len(model.theta) + 1000))
    for residual in term.residuals:
        jets = problem.variables.jets(residual)
        usual = [sizes[j] / problem.domain.extent[list(a)].prod() for j, a in jets.values()]
        wanted = [residual, *jets, *(slope(residual, symbol) for symbol in jets)]
        near, *far = (model.evaluate(wanted, points, normals, side) for side in sides)
        values, slopes = np.split(np.nan_to_num(np.abs(near[:, 1:])), 2, axis=1)
        terms = (slopes * (values * [bool(jet.axes) for jet in jets.values()] + usual)).sum(axis=1)
        yield np.abs(near[:, 0] - sum(side[:, 0] for side in far)).mean() / (terms.mean() or 1)
