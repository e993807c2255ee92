"""Every method on every kind of domain, and inverse problems on both engines, in miniature."""

from pathlib import Path

import numpy as np
import pytest

import rpinn
from rpinn.sample.methods import METHODS

FILES = Path(__file__).parent / "files"
TINY = {
    "iterations": 1,
    "network": {"depth": 2, "width": 8, "activation": "tanh"},
    "training": {
        "optimizer": "gauss_newton",
        "pretrain_steps": 25,
        "steps": 10,
        "redraw_every": 20,
    },
    "points": {"background": 200, "adaptive": 40, "conditions": 150, "pool": 500},
    "mesh": {"cells": 4},
    "error_estimate": {"enabled": False},
}
CUBE = """
domain: {x: [0, 1], y: [0, 1], z: [0, 1]}
equations: laplace(u) = 2
conditions: {z = 1: dn(u) = 2, boundary: u = x*y + z^2}
exact: x*y + z^2
"""
CHAIN = """
domain: {t: [0, 100]}
unknowns: [A, B]
parameters: {k1: {guess: 0.1}, k2: {guess: 0.01}, A0: {guess: 2}, half_life: log(2)/k1}
equations: [A_t = -k1*A, B_t = k1*A - k2*B]
conditions: {t = 0: [A = A0, B = 0]}
data: data.csv
"""


def solve(path, method="uniform", **settings):
    return rpinn.solve(path, method=method, settings=TINY | settings, threads=1, progress=False)


@pytest.fixture(autouse=True)
def few_scoring_points(monkeypatch):
    monkeypatch.setattr("rpinn.problem.reference._SCORING_POINTS", 2**11)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["fin", "cooling_ring", "cube"])
def test_every_method_in_one_dimension_on_a_mesh_and_in_three(tmp_path, name, method):
    (tmp_path / "cube.yaml").write_text(CUBE)
    path = (tmp_path if name == "cube" else FILES) / f"{name}.yaml"
    assert solve(path, method).metrics["relative_l2"] < 1e-2


@pytest.mark.parametrize("name", ["decay_chain", "elasticity", "channel", "advection", "bratu"])
def test_systems_periods_and_continuation(name):
    assert solve(FILES / f"{name}.yaml").metrics["relative_l2"] < 1e-2


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_parameters_are_learned_from_measurements_with_gaps(tmp_path, engine):
    rows = ["t (s);A;B"]
    for k, t in enumerate(range(0, 101, 5)):
        a, b = np.exp(-0.05 * t), 5 / 3 * (np.exp(-0.02 * t) - np.exp(-0.05 * t))
        rows.append(f"{t};{'' if k % 3 else a};{'' if k % 2 else b}".replace(".", ","))
    (tmp_path / "data.csv").write_text("\n".join(rows))
    (tmp_path / "chain.yaml").write_text(CHAIN)
    metrics = solve(tmp_path / "chain.yaml", **{"training.engine": engine}).metrics
    expected = {"k1": 0.05, "k2": 0.02, "A0": 1, "half_life": np.log(2) / 0.05}
    assert (metrics["engine"], metrics["parameters"]) == (engine, pytest.approx(expected, rel=1e-2))
