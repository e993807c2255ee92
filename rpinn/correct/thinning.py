"""Keep only the degrees and the digits of a field in time that its tolerance needs.

The march that is kept has checked the one before, and so is often far better than it need be.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from rpinn.base import work
from rpinn.base.arrays import Floats
from rpinn.base.files import nested, unnested
from rpinn.correct.corrected import Spliced
from rpinn.correct.correction import Correction
from rpinn.correct.elements import numbering
from rpinn.correct.piecewise import Piecewise
from rpinn.correct.polynomials import lagrange, multi_indices, nodes_of

Nodes: TypeAlias = Callable[[int, int], Floats]  # by dimension and degree
Candidates: TypeAlias = Iterator[tuple[Piecewise, Floats]]  # ever thinner, with their changes

_SHARE = 0.05  # of the tolerance: the most that a value may change by, in space and again in time
_NARROW = 2e-3  # of the domain or the span: in a narrower cell or step, slopes need all digits
_SMALL = 200_000  # bytes that are not worth thinning


def thinned(correction: Correction, tolerance: float) -> Correction:
    """Return the correction in less room. Its errors include the largest change."""
    arrays, error, moments = correction.arrays, correction.error, correction.moments
    if not moments or sum(array.nbytes for array in arrays.values()) < _SMALL:
        return correction
    scales = np.sqrt(moments.variation)

    def spliced(name: str, share: float, nodes: Nodes) -> tuple[dict[str, Floats], Floats]:
        old = Spliced.of(unnested(name, arrays)).on_meshes
        span = sum(np.ptp(part.levels) for part in old)
        new = [_thinned_part(part, share * scales, span, nodes) for part in old]
        changes = np.max([change for _, change in new], axis=0)
        return nested(name, Spliced([part for part, _ in new]).arrays), changes

    allowed = _SHARE * (tolerance - error if error < tolerance else error)
    field, changes = spliced("field", allowed, nodes_of)
    # On other nodes, so that the rival's distance from the field shows this loss too.
    rival = spliced("rival", max(allowed, error), _even_nodes)[0]
    functions = nested("functions", unnested("functions", arrays))
    linf = (correction.linf or 0.0) + float(changes.max())
    thin = replace(correction, linf=linf, arrays=functions | field | rival)
    return thin.with_error(moments.with_error(np.square(correction.rms) + changes**2))


def _thinned_part(
    part: Piecewise, limits: Floats, span: float, nodes: Nodes
) -> tuple[Piecewise, Floats]:
    """Return the part with the fewest stages, nodes and digits, and its change (unknowns,)."""
    if part.shapes is not None:
        return part, 0 * limits

    def last_good(part: Piecewise, candidates: Candidates) -> tuple[Piecewise, Floats]:
        change = 0 * limits
        for candidate, changes in candidates:
            work.spend(3e-4 + 8e-9 * changes.size)
            size = np.abs(changes).reshape(-1, len(limits)).max(axis=0)
            if (size > limits).any():
                break
            part, change = candidate, size
        return part, change

    part, first = last_good(part, _fewer_stages(part, nodes))
    part, second = last_good(part, _lower_degrees(part, nodes))
    part, third = last_good(part, _fewer_digits(part, span))
    return part, first + second + third


def _even_nodes(d: int, degree: int) -> Floats:
    return multi_indices(d, degree)[:, 1:] / degree


def _fewer_stages(part: Piecewise, placed: Nodes) -> Candidates:
    old, (steps, count, *shape) = part.stages[:, None], part.values.shape
    flat = part.values.reshape(steps, count, -1)
    for degree in range(count - 2, 1, -1):
        new = placed(1, degree)
        values = lagrange(old, count - 1, new) @ flat
        changes = (lagrange(new, degree, old) @ values - flat).reshape(part.values.shape)
        yield replace(part, stages=new[:, 0], values=values.reshape(steps, -1, *shape)), changes


def _lower_degrees(part: Piecewise, placed: Nodes) -> Candidates:
    """Yield the part in ever lower degrees, unless curved cells need the degree for their shape."""
    (_, d), old = part.nodes.shape, int(part.degree)
    if d not in (1, 2) or (part.bent is not None and len(part.bent)):
        return
    labels = part.dofs[:, multi_indices(d, old).argmax(axis=0)]
    shape = np.moveaxis(part.values, 3, 2).shape[:3]
    local = np.moveaxis(part.values, 3, 2).take(part.dofs, axis=3).reshape(-1, len(part.nodes))
    for degree in range(old - 1, 3, -1):
        nodes, dofs = placed(d, degree), numbering(labels, degree).astype(np.int32)
        lower = local @ lagrange(part.nodes, old, nodes).T
        changes = lower @ lagrange(nodes, degree, part.nodes).T - local
        values = lower.reshape(*shape, -1).take(np.unique(dofs, return_index=True)[1], axis=3)
        values = np.ascontiguousarray(np.moveaxis(values, 2, 3))
        candidate = replace(part, values=values, degree=np.array(degree), nodes=nodes, dofs=dofs)
        yield candidate, np.moveaxis(changes.reshape(*shape, -1), 2, 3)


def _fewer_digits(part: Piecewise, span: float) -> Candidates:
    """Yield the part in single precision, unless slopes in a narrow cell or step would suffer."""
    widths = np.ptp(part.geometry.mesh.corners, axis=1) / np.ptp(part.vertices, axis=0)
    shortest = np.abs(np.diff(part.levels)).min() / span * 100
    if min(widths.max(axis=1).min() if widths.size else 1, shortest) > _NARROW:
        single = part.values.astype(np.float32)
        yield replace(part, values=single), single - part.values
