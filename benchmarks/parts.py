"""Where a default solve spends its time, and how near the matrix products are to dgemm's rate."""

import cProfile
import pstats
import sys

import numpy as np
from common import header, path_of, processor, row, solve, timed, warm_up

from rpinn.base.threads import workers

# Each part, by the file and the name of the functions whose whole time it is.
_PARTS = {
    "Jacobian": [("objective.py", "jacobian_blocks")],
    "JᵀJ": [("dense.py", "add_square"), ("normal.py", "_apply_shear")],
    "Cholesky and corrections": [("gauss_newton.py", "_corrected_step")],
    "sampling": [("loss.py", "renew"), ("loss.py", "objective")],
    "η": [("loss.py", "eta_of")],
    "the network's error estimates": [("assess.py", "assess")],
    "the correction": [("stage.py", "correct")],
    "checks, outputs and scoring against the reference": [("metrics.py", "evaluate")],
}


def shares(name: str) -> list[float]:
    profile = cProfile.Profile()
    profile.runcall(solve, path_of(name), {})
    stats = pstats.Stats(profile)

    def seconds(file: str, function: str) -> float:
        own = (v[3] for (f, _, n), v in stats.stats.items() if n == function and f.endswith(file))
        return sum(own)

    totals = [sum(seconds(*place) for place in part) for part in _PARTS.values()]
    assert all(totals), "a function of _PARTS has been renamed"
    return [total / stats.total_tt for total in totals]


def rate(left: np.ndarray, right: np.ndarray, flops: float) -> float:
    return 20e-9 * flops / timed(lambda: [left @ right for _ in range(20)])[1]


if __name__ == "__main__":
    names = sys.argv[1:] or ["poisson_peak", "wave"]
    warm_up()
    print(f"One thread of {processor()}.\n\n{header('Part', *names)}")
    for part, *found in zip(_PARTS, *map(shares, names), strict=True):
        print(row(part, *(f"{share:.0%}" for share in found)))
    strip, square = np.random.default_rng(0).random((350, 400)), np.ones((1000, 1000))
    with workers(1):
        rates = rate(strip.T, strip, 350 * 400**2), rate(square, square, 2e9)
    print("\nJᵀJ of the first network runs at {:.0f} GFLOP/s, and dgemm at {:.0f}.".format(*rates))
