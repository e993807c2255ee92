"""The number of members at which one solve of a family overtakes finite elements for each."""

from time import process_time

import finite_elements
import numpy as np
from common import header, processor, row

import rpinn

_RANGE, _MEMBERS, _SIDE = (100.0, 1000.0), 5, 100
_PEAKS = {
    "domain": {"x": [0, 1], "y": [0, 1]},
    "parameters": {"a": {"range": list(_RANGE)}},
    "equations": ["-laplace(u) = exact"],
    "conditions": {"boundary": "u = exact"},
    "exact": "exp(-a*((x - 0.5)^2 + (y - 0.5)^2))",
}


def compare(tolerance: float) -> str:
    """Finite elements solve each member to the error that the network has on it."""
    begun = process_time()
    solution = rpinn.solve(_PEAKS, settings={"tolerance": tolerance}, threads=1, progress=False)
    once, errors, ours, theirs = process_time() - begun, [], [], []
    grid = (np.indices((_SIDE, _SIDE)).reshape(2, -1).T + 0.5) / _SIDE
    for a in np.linspace(*_RANGE, _MEMBERS):
        begun = process_time()
        u = solution(np.column_stack([grid, np.full(len(grid), a)]))[:, 0]
        ours.append(process_time() - begun)
        exact = np.exp(-a * ((grid - 0.5) ** 2).sum(axis=1))
        errors.append(np.linalg.norm(u - exact) / np.linalg.norm(exact))
        theirs.append(next(t for t, error in finite_elements.curve(a) if error <= errors[-1]))
    each, other = np.mean(ours), np.mean(theirs)
    times = f"{once:.1f}", f"{each:.3f}", f"{other:.3f}", f"{once / (other - each):.0f}"
    return row(tolerance, f"{max(errors):.1e}", *times)


if __name__ == "__main__":
    costs = "The solve, s", "A member, s", "A member by scikit-fem, s", "Members to overtake"
    print(f"One thread of {processor()}.\n\n{header('Tolerance', 'Worst member', *costs)}")
    print(compare(1e-5))
