"""The error's flux through a boundary on which values are given.

The elements' own gradient is poor there, and its integral is no better. The flux that balances the
weak form is far more accurate. What it adds is kept as a tilt of each cell on that boundary.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpinn.assess.error.boundary import Side, side_form
from rpinn.assess.error.forms import Form
from rpinn.assess.error.linearise import Linearisation
from rpinn.base.arrays import Floats, Indices

_ON_THE_FACET = 1e-8  # a basis function that stays below this on a facet does not belong to it


@dataclass(frozen=True, eq=False)
class Reactions:
    """`sides` are all of a mesh's, in the order of their forms."""

    system: Linearisation
    sides: Sequence[Side]

    @property
    def cells(self) -> Indices:
        """That of each facet with a given value."""
        return np.concatenate([side.halves[0].cells for side in self._held.values()])

    def __bool__(self) -> bool:
        return bool(self._held)

    def tilts(self, forms: Sequence[Form], rates: Sequence[Floats], times: Floats) -> Floats:
        """(times, facets, d, unknowns). The forms are the interior's, and then the sides'."""
        system, held = self.system, self._held
        free = {1 + n: side_form(system, side, times, penalised=False) for n, side in held.items()}
        left = np.sum([free.get(n, form).residual(rates) for n, form in enumerate(forms)], axis=0)
        patches = [side.halves[0].patch for side in held.values()]
        belongs = [np.abs(patch.shapes[0]).max(axis=1) > _ON_THE_FACET for patch in patches]
        areas = sum(
            np.bincount(p.dofs.ravel(), (own * p.weights.sum(1)[:, None]).ravel(), p.size)
            for p, own in zip(patches, belongs, strict=True)
        )
        density, found = left[: system.unknowns] / np.where(areas, areas, 1)[:, None], []
        for side, form, own in zip(held.values(), free.values(), belongs, strict=True):
            missing = -np.einsum("inkt,nk->nti", density[:, form.patch.dofs], own)
            diffusion = system.normal_diffusion(form.values, side.normals[:, :, None]).mean(axis=1)
            slopes = (np.linalg.pinv(diffusion) @ missing[..., None])[..., 0]
            found.append(np.einsum("ntj,nd->tndj", slopes, side.normals.mean(axis=1)))
        return np.concatenate(found, axis=1)

    @property
    def _held(self) -> dict[int, Side]:
        return {
            number: side
            for number, side in enumerate(self.sides)
            if len(side.halves) == 1 and side.normals.any() and not side.is_flux.all()
        }
