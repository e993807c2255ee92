"""A problem's residuals and their slopes at points, about a state that is given or flat."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.network.model import Scaling
from rpinn.problem.definition import Problem
from rpinn.problem.evaluate import evaluate
from rpinn.problem.variables import Jet, Variables


@lru_cache(maxsize=256)
def _slopes(
    residuals: tuple[sp.Expr, ...], variables: Variables
) -> tuple[dict[sp.Symbol, Jet], list[sp.Expr], bool]:
    """The jets; each residual followed by its slopes in them; and whether all are linear."""
    jets = variables.jets(*residuals)
    slopes = [[residual.diff(symbol) for symbol in jets] for residual in residuals]
    expressions = [e for r, own in zip(residuals, slopes, strict=True) for e in (r, *own)]
    return jets, expressions, not variables.jets(*(slope for own in slopes for slope in own))


@dataclass(frozen=True, eq=False)
class Glass:
    """A problem, with the scales of its unknowns."""

    problem: Problem
    scaling: Scaling

    def jets(self, term: int) -> list[Jet]:
        return list(self._slopes(term)[0].values())

    def is_linear(self, term: int) -> bool:
        return self._slopes(term)[2]

    def _slopes(self, term: int) -> tuple[dict[sp.Symbol, Jet], list[sp.Expr], bool]:
        return _slopes(self.problem.terms[term].residuals, self.problem.variables)

    def linearised(
        self,
        term: int,
        points: Floats,
        normals: Floats | None,
        material: int,
        state: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """Residuals (m, n), and slopes (m, jets, n) in the jets of the scaled unknowns.

        state: those jets (jets, n); by default zero, so that each unknown is its offset.
        """
        problem, scaling = self.problem, self.scaling
        jets, expressions, _ = self._slopes(term)
        # At the very middle of a range, a mismatch may happen to vanish.
        member = {p.name: p.range.at(0.618) for p in problem.parameters if p.range}
        values = problem.known_values(points, normals, None, member, np.full(len(points), material))
        size = scaling.size[[jet.unknown for jet in jets.values()]]
        for k, (symbol, jet) in enumerate(jets.items()):
            offset = 0.0 if jet.axes else scaling.offset[jet.unknown]
            values[symbol] = offset + (0.0 if state is None else size[k] * state[k])
        found = np.reshape(evaluate(expressions, values), (-1, 1 + len(jets), len(points)))
        return found[:, 0], found[:, 1:] * size[:, None]
