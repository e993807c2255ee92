import numpy as np
import pytest
from scipy.stats import kstest

from rpinn.sample.methods import METHODS
from rpinn.sample.residual import choose

POINTS = {"background": 500, "adaptive": 2000, "pool": 100_000}


def ramp(points):
    return 7 * points[:, 0]


def follows(points, distribution):
    return kstest(points[:, 0] / 2, distribution).pvalue > 0.01


def test_rar_takes_the_largest_residuals_of_its_pool(ask, box):
    pools = []
    request = ask(box, lambda pool: pools.append(pool) or ramp(pool), points=POINTS)
    chosen = METHODS["rar"].place(request).adaptive
    assert [len(pool) for pool in pools] == [100_000]
    np.testing.assert_array_equal(np.sort(chosen[:, 0]), np.sort(pools[0][:, 0])[-2000:])


def test_rar_d_draws_by_the_squared_residual(ask, box):
    assert follows(METHODS["rar_d"].place(ask(box, ramp, points=POINTS)).adaptive, lambda s: s**3)


@pytest.mark.parametrize(("k", "c"), [(1, 1), (2, 0.5), (1, 0), (0, 0)])
def test_rad_draws_by_a_power_of_the_residual_over_its_mean_plus_an_offset(ask, box, k, c):
    rad = {"power": k, "offset": c, "replace": "adaptive"}
    placement = METHODS["rad"].place(ask(box, ramp, points=POINTS, rad=rad))
    assert placement.background is None
    assert follows(placement.adaptive, lambda s: (s ** (k + 1) + c * s) / (1 + c))


def test_rad_can_replace_the_background_too(ask, box):
    rad = {"power": 1, "offset": 0, "replace": "all"}
    placement = METHODS["rad"].place(ask(box, ramp, points=POINTS, rad=rad))
    assert (len(placement.background), len(placement.adaptive)) == (500, 2000)
    assert follows(placement.background, lambda s: s**2)


def test_uniform_ignores_the_residual(ask, box):
    assert follows(METHODS["uniform"].place(ask(box, points=POINTS)).adaptive, lambda s: s)


def test_the_methods_that_accumulate():
    assert {name for name, method in METHODS.items() if method.accumulates} == {
        "fi",
        "rar",
        "rar_d",
    }


@pytest.mark.parametrize("method", ["rar", "rar_d", "rad", "uniform", "fi"])
@pytest.mark.parametrize("count", [0, 1, 300])
@pytest.mark.parametrize("size", [0, 1e-200, 1e100])
def test_distinct_points_in_the_domain_whatever_the_residual(ask, frame, method, count, size):
    def residual(points):
        return size * (points[:, 0] > 2.9)

    own = {"fi": {"stop_probability": 0}, "points": {"adaptive": count, "pool": 100}}
    points = METHODS[method].place(ask(frame, residual, **own)).adaptive
    assert points.shape == np.unique(points, axis=0).shape == (count, 2)
    assert frame.contains(points).all()


def test_the_first_choice_is_in_proportion_to_the_weights():
    rng, weights = np.random.default_rng(0), np.array([1.0, 0, 6, 3])
    firsts = [choose(weights, 2, rng)[0] for _ in range(3000)]
    assert np.bincount(firsts) / 3000 == pytest.approx(weights / 10, abs=0.025)
