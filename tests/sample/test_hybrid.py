import numpy as np
import pytest

from rpinn.base.settings import Points
from rpinn.mesh.build import box_mesh
from rpinn.sample import hybrid
from rpinn.sample.conditions import condition_counts, condition_points
from rpinn.sample.weights import volume_weights

PLATE = """
domain: {x: [0, 1], y: [0, 1]}
equations: laplace(u) = 0
conditions: {x = 0: u = 1, boundary: u = 0}
"""


@pytest.mark.parametrize("share", [0, 0.25, 1])
def test_eta_and_the_residual_each_place_their_share(ask, box, share):
    mesh = box_mesh([np.linspace(0, 2, 9), np.linspace(-1, 0, 5)])
    eta = 1.0 * (mesh.corners.mean(axis=1)[:, 0] < 0.5)
    settings = {"hybrid": {"eta_share": share}, "points": {"adaptive": 200, "pool": 5000}}
    points = hybrid.place(ask(box, lambda p: 1.0 * (p[:, 0] > 1.5), mesh, eta, **settings)).adaptive
    assert len(points) == 200
    assert (np.sum(points[:, 0] < 0.5), np.sum(points[:, 0] > 1.5)) == (
        200 * share,
        200 * (1 - share),
    )


def test_volume_weights_make_clustered_points_a_quadrature():
    rng = np.random.default_rng(0)
    points = np.concatenate([rng.random((3000, 2)), rng.normal(0.5, 0.03, (3000, 2))])
    peak = np.exp(-200 * ((points - 0.5) ** 2).sum(axis=1))
    assert peak.mean() > 20 * np.pi / 200
    assert np.mean(volume_weights(points) * peak) == pytest.approx(np.pi / 200, rel=0.15)


def test_half_of_the_points_are_shared_equally_and_half_by_measure(read):
    counts = condition_counts(read(PLATE).problem, 400)
    assert counts.sum() == 400 and counts.min() == pytest.approx(200 / 2 + 200 / 4, abs=2)


def test_condition_points_go_to_the_misfit_and_weigh_less_there(read):
    def misfit(points):
        return 1.0 * (points.points[:, 0] < 0.1)

    problem, rng = read(PLATE).problem, np.random.default_rng(0)
    drawn = condition_points(problem, Points(conditions=1000), rng, misfit)
    sides = max(drawn, key=lambda points: len(points.points))
    assert misfit(sides).mean() == pytest.approx(1 / 2 + 0.2 / 3 / 2, abs=0.02)
    assert np.mean(sides.weight * misfit(sides)) == pytest.approx(0.2 / 3, abs=0.005)
