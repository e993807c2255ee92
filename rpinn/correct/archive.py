"""The steps of a march, as they are stored: in parts, each of which has one mesh."""

from dataclasses import dataclass, field

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.correct import sizes
from rpinn.correct.corrected import Corrected, Spliced
from rpinn.correct.correction import Ending
from rpinn.correct.discrete import Discrete
from rpinn.correct.failure import Exhausted
from rpinn.correct.piecewise import Piecewise, of_time
from rpinn.correct.radau import radau_nodes
from rpinn.correct.subject import Subject
from rpinn.correct.thinning import rms, thinned_part

_PART = 8e6  # bytes after which a part is closed, so that it can be thinned within the cache
_AMPLE = 5e7  # bytes that are kept as they are
_SHARE = 0.15  # of the tolerance: the RMS by which later parts may change, in space and in time


@dataclass(eq=False)
class Archive:
    """tolerance: that of the answer, which may be far above the march's own.

    levels: the ends of the open part's steps. room: the bytes of the closed parts.
    loss: the largest RMS change that thinning has made in a part, over its unknown's scale.
    """

    subject: Subject
    tolerance: float
    levels: list[float]
    parts: list[Piecewise] = field(default_factory=list)
    scalars: list[Piecewise] = field(default_factory=list)
    room: int = 0
    loss: float = 0.0
    _steps: list[Floats] = field(default_factory=list)

    def add(self, discrete: Discrete, values: Floats, end: float, scales: Floats) -> None:
        """Keep the values (1 + stages, size) of a step. May raise Exhausted."""
        self._steps.append(values)
        self.levels.append(end)
        if len(self._steps) * values.nbytes > _PART:
            self.close(discrete, scales)

    def close(self, discrete: Discrete, scales: Floats) -> None:
        """End the open part, whose steps are on these elements."""
        if not self._steps:
            return
        steps, levels = np.array(self._steps), np.array(self.levels)
        nodes, self._steps, self.levels = radau_nodes(steps.shape[1] - 1), [], self.levels[-1:]
        part = discrete.field(steps, levels, nodes)
        if self.room > _AMPLE:
            span = np.ptp(self.subject.system.span or 0)
            part, change = thinned_part(part, _SHARE * self.tolerance * scales, span, rms)
            self.loss = max(self.loss, np.max(change / scales))
        self.parts.append(part)
        self.scalars.append(of_time(levels, nodes, steps[..., discrete.scalars].copy()))
        self.room += part.values.nbytes
        if self.room > sizes.STORED:
            raise Exhausted(Ending.MEMORY)

    def field(self) -> Corrected:
        parts, scalars = (
            Spliced(sorted(kept, key=lambda part: part.levels.min()))
            for kept in (self.parts, self.scalars)
        )
        functions = scalars if self.subject.system.learned else None
        return Corrected(self.subject.model, parts, self.subject.uses_network, {}, functions)
