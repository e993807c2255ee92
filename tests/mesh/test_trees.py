"""A formula's bounds hold all its values, so that no surface can hide in a cell."""

import numpy as np
import pytest

from rpinn.mesh.trees import bounds, value

X, Y = ["x", 0], ["x", 1]
NAMES = "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh log exp erf erfc sech"
TREES = [
    *([name, ["*", X, Y]] for name in NAMES.split()),
    *(["^", ["+", X, Y], power] for power in (2.0, 3.0, -1.0, -2.0, 0.5, -0.5)),
    ["^", 2.0, X],
    ["atan2", Y, X],
    ["where", X, Y, ["*", -2.0, X]],
]


@pytest.mark.parametrize("tree", TREES, ids=str)
def test_bounds_hold_all_values(tree):
    rng = np.random.default_rng(0)
    low, sides = rng.normal(size=(2, 300)), rng.exponential(0.5, (2, 300))
    least, most = bounds(tree, low, low + sides)
    values = value(tree, low[:, None] + sides[:, None] * rng.random((2, 50, 300)))
    assert np.isfinite(values).any() and (np.isfinite(least) & np.isfinite(most)).mean() > 0.3
    assert not ((values < least - 1e-12) | (values > most + 1e-12)).any()
