"""Residuals with tables of an unknown and with unknown functions, against finite differences."""

import numpy as np
import pytest

from rpinn.base.settings import Settings
from rpinn.network.initial import first_model

PROBLEM = """
domain: {x: [0, 2], y: [0, 1]}
unknowns: [u, v]
parameters:
  c: {guess: 2}
  a: {guess: 1, of: [x, y]}
  k: {guess: 3, of: [u, a]}
tables:
  h: {file: h.csv, of: [v]}
equations:
  - div(where(x < 1, k, a)*grad(u)) = c*h
  - diff(h*v_x, x) = a^2*u
conditions: {boundary: [u = x, v = y]}
data: probes.csv
"""


@pytest.mark.parametrize("name", ["fused", "torch"])
def test_residuals_and_slopes_agree_with_the_model_and_with_differences(read, engine_of, name):
    table = "v,h\n-2,1\n0,2\n1,4\n3,5\n"
    problem = read(PROBLEM, h_csv=table, probes_csv="x,y,u\n0.5,0.5,1\n1.5,0.5,1\n").problem
    rng, settings = np.random.default_rng(0), Settings()
    model = first_model(problem, 2, 5, settings, rng)
    moving = np.ones(len(model.theta))
    for spline in model.splines().values():
        moving[spline.frame] = 0
    theta, way = model.theta + 0.05 * moving * rng.normal(size=(2, len(moving)))
    way -= model.theta
    model, engine = model.with_theta(theta), engine_of(model, name)
    for number, term in enumerate(problem.terms):
        unit = rng.random((2 if term.kind == "data" else 40, 2))
        points, normals = term.region.points(unit) if term.region else (unit * [2, 1], None)
        known = problem.known_values(points, normals, term.measured)
        batch = engine.batch(number, points, known, np.ones(len(points)))
        if not number:
            expected = model.evaluate(term.residuals, points) * model.residual_weights(0, points)
            expected /= model.relief(0, points)
            np.testing.assert_allclose(batch.residuals(theta), expected, atol=1e-10)
        batch.jacobian(theta, 0, jacobian := np.full((*batch.shape, len(theta)), np.nan))
        change = (batch.residuals(theta + 1e-5 * way) - batch.residuals(theta - 1e-5 * way)) / 2e-5
        np.testing.assert_allclose(jacobian @ way, change, rtol=1e-5, atol=1e-7)
        v = rng.normal(size=batch.shape)
        pulled = np.tensordot(v, jacobian, 2)
        np.testing.assert_allclose(batch.pullback(theta, v)[1], pulled, atol=1e-9)
        assert not jacobian[..., moving == 0].any()
