"""Points of a family reach its hard members."""

import numpy as np

from rpinn.base.settings import resolve_settings
from rpinn.network.initial import first_model
from rpinn.sample.methods import METHODS
from rpinn.sample.points import ADAPTIVE, BACKGROUND
from rpinn.sample.sampler import Sampler


def test_adaptive_points_go_to_the_members_with_a_large_residual(read):
    file = read("""
        domain: {x: [0, 1]}
        parameters: {a: {range: [0.001, 1]}, b: {range: [-1, 1]}}
        equations: [a*u_xx = b]
        conditions: {boundary: u = 0}
    """)
    settings = resolve_settings(({"points.pool": 6000}, file.document, ()))
    rng = np.random.default_rng(0)
    model = first_model(file.problem, 1, 2, settings, rng)
    sampler = Sampler(model, METHODS["rad"], settings, rng, lambda p: 1 / p.points[:, 1], None)
    points = sampler.next(sampler.first(), between_iterations=True).points
    background, adaptive = (points.points[points.kind == k] for k in (BACKGROUND, ADAPTIVE))
    assert ((points.points[:, 1:] >= [0.001, -1]) & (points.points[:, 1:] <= 1)).all()
    np.testing.assert_allclose(np.median(background[:, 1:], axis=0), [0.001**0.5, 0], atol=2e-3)
    assert np.mean(adaptive[:, 1] < 0.01) > 1.3 * np.mean(background[:, 1] < 0.01)
