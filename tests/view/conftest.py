"""Result folders made from untrained networks, of which some are corrected."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from rpinn.assess.assess import assess
from rpinn.assess.assessment import Assessment
from rpinn.base.document import Document
from rpinn.base.settings import resolve_settings
from rpinn.correct.correction import Goal
from rpinn.correct.stage import correct
from rpinn.evaluate.answer import Answer, load_answer
from rpinn.network.initial import first_model
from rpinn.network.model import count_weights, layer_sizes, new_model
from rpinn.network.scaling import unit_scaling
from rpinn.problem.reading.read import read_problem
from rpinn.sample.points import ADAPTIVE, BACKGROUND, PointSet, join
from rpinn.solver.run import Run
from rpinn.solver.work import Work
from rpinn.train.state import Ending, TrainingState
from rpinn.view.publish import publish_iteration, publish_run

MESHES = Path(__file__).parents[2] / "config" / "problems" / "meshes"
PROBLEMS = {
    "ode": "domain: {t: [0, 2]}\nequations: [u_t = -u]\nconditions: {t = 0: u = 1}\n"
    "exact: {u: exp(-t)}",
    "square": "domain: {x: [0, 1], y: [0, 2]}\nequations: [laplace(u) = 2]\n"
    "conditions: {boundary: u = exact}\nexact: {u: x^2 + y}",
    "ring": f"domain: {{mesh: '{MESHES / 'annulus.msh'}'}}\nequations: [laplace(u) = 1]\n"
    "conditions: {boundary: u = 0}",
    "inverse": "domain: {x: [0, 1]}\nunknowns: [u, v]\nparameters: {k: {guess: 2}}\n"
    "equations: [u_x = k*v, v_x = -u]\nconditions: {x = 0: [u = 0, v = 1]}\ndata: data.csv",
    "plate": "domain: {x: [0, 1], y: [0, 1], t: [1, 3]}\nequations: [u_t = laplace(u)]\n"
    "conditions: {t = 1: u = exact, boundary: u = exact}\nexact: {u: x^2 + 2*t}",
    "block": "domain: {x: [0, 1], y: [0, 1], z: [0, 2], t: [0, 4]}\nequations: [u_t = laplace(u)]\n"
    "conditions: {t = 0: u = exact, boundary: u = exact}\nexact: {u: z^2 + 2*t}",
}
# These need the inputs and pieces that a solve would give their networks.
FEATURED = {
    "insert": """
domain: {x: [0, 2], y: [0, 1], without: {hole: (x - 1.5)^2 + (y - 0.5)^2 < 0.04}}
parameters: {a: {range: [0.1, 10]}, b: {range: [1, 2]}}
define: {core: (x - 0.5)^2 + (y - 0.5)^2 < 0.09, k: "where(core, a, 1)"}
equations: [div(k*grad(u)) = b]
conditions: {boundary: u = x}
outputs: {flux: -k*grad(u), probe: "value(u, x = 0.4, y = 0.6)", rim: "integral(a, hole)"}
""",
    "wall": """
domain: {x: [0, 1], t: [0, 2]}
define: {k: "where(x < 0.3, 5, 1)"}
equations: ["u_t = diff(k*u_x, x)"]
conditions: {t = 0: u = 0, boundary: u = x*t^2}
outputs: {stored: integral(u)}
""",
    "designs": """
domain: {x: [0, 1], y: [0, 1], t: [1, 3]}
parameters: {k: {range: [1, 2]}}
tables: {c: {file: c.csv, of: [x]}}
equations: [u_t = k*laplace(u)]
conditions: {t = 1: u = 0, boundary: u = x*(t - 1)^2}
outputs: {heat: c*u, excess: "u - value(u, x = 0, y = 0)"}
""",
    "source": """
domain: {x: [0, 1], y: [0, 1]}
parameters: {f: {guess: 2, of: [x, y]}, g: {guess: 1, of: [x]}}
equations: [laplace(u) = f]
conditions: {boundary: u = g}
data: {file: probes.csv, noise: 0.1}
""",
    "three ranges": """
domain: {x: [0, 1]}
parameters: {a: {range: [1, 2]}, b: {range: [1, 2]}, c: {range: [1, 2]}}
equations: [u_xx = a*b*c]
conditions: {boundary: u = 0}
outputs: {load: integral(a*b*c*x)}
""",
    "brick": """
domain: {x: [0, 2], y: [0, 1], z: [0, 1], without: {notch: x > 1 and z > 0.5}}
unknowns: [u, v, w]
define: {strain: "sym(grad([u, v, w]))", stress: 2*strain + trace(strain)*identity}
equations: ["div(stress) = [0, 0, 1]"]
conditions: {boundary: [u = 0, v = 0, w = 0]}
outputs: {sigma: stress}
""",
    "ball": """
domain: {a: [-1, 1], b: [-1, 1], c: [-1, 1], d: [-1, 1], within: {s: a^2 + b^2 + c^2 + d^2 < 1}}
equations: [laplace(u) = 2]
conditions: {boundary: u = exact}
exact: {u: a^2 + d}
""",
}


# These are corrected, so that their answers are right although their networks are not.
CORRECTED = {
    "rod": "domain: {x: [0, 1], t: [0, 2]}\nunits: {x: m, t: s, u: K}\nequations: [u_t = u_xx]\n"
    "conditions: {t = 0: u = exact, boundary: u = exact}\nexact: {u: x^2 + 2*t}\n"
    "outputs: {stored: integral(u)}",
    "disc": "domain: {x: [-1, 1], y: [-1, 1], within: {rim: x^2 + y^2 < 1}}\n"
    "equations: [laplace(u) = 4]\nconditions: {rim: u = 1 + x}\noutputs: {slope: u_x}",
    "string": "domain: {x: [0, 1]}\nparameters: {f: {modes: 3}}\n"
    "equations: [-u_xx = (pi*f)^2*u]\nconditions: {boundary: u = 0}",
}


def _publish(folder, name, settings):
    path = folder / f"{name}.yaml"
    path.write_text((PROBLEMS | FEATURED | CORRECTED)[name])
    (folder / "probes.csv").write_text("x,y,u\n0.2,0.3,0.1\n0.5,0.8,0.4\n0.9,0.5,0.7\n")
    (folder / "c.csv").write_text("x,c\n0,1\n0.3,2\n0.6,2.5\n1,1\n")
    (folder / "data.csv").write_text("x,u\n0.2,0.1\n0.5,0.4\n0.9,0.7\n")
    file, rng = read_problem(path), np.random.default_rng(0)
    problem, domain = file.problem, file.problem.domain
    given = {"iterations": 1, "mesh.cells": 4, "plots.dpi": 50, "plots.renderer": "matplotlib"}
    settings = resolve_settings((given | settings, Document(path, {}), ()))
    run = Run(name, path, "rpinn", 0, settings, folder / name)
    work = Work(problem.statement, run)
    mesh, sizes = work.mesh(), layer_sizes(problem.statement, 1, 4)
    estimate = None
    for k in range(settings.iterations + 1):
        model = new_model(problem.statement, sizes, "tanh", unit_scaling(problem), rng)
        if name == "string":
            model = first_model(problem, 1, 4, settings, rng)
        if name in FEATURED:
            model = first_model(problem, 1, 4, settings, rng)
            theta, count = model.theta.copy(), count_weights(model.sizes)
            theta[:count] = rng.normal(0, 0.5, count)
            splines = model.splines(theta).values()
            for spline in splines:
                theta[spline.entries] = np.linspace(0, 1, len(spline.coefficients))
            roots = tuple(np.full((len(spline.coefficients), 1), 0.1) for spline in splines)
            model = model.changed(theta=theta, uncertainty=roots)
        drawn = domain.points(rng.random((60, domain.dimension)))
        points = join(PointSet.of(drawn[:50], BACKGROUND), PointSet.of(drawn[50:], ADAPTIVE))
        steps = [10 * k + 1, 10 * k + 5, 10 * k + 10]
        history = [[s, s / 10, 1 / s, *model.learned(model.theta)] for s in steps]
        snapshots = {steps[0]: 0 * model.theta, steps[-1]: model.theta}
        state = TrainingState(model.theta, points, {}, history, snapshots, k, steps=steps[-1])
        state = replace(state, loss=1 / steps[-1], engine="fused", ending=Ending.STEPS)
        answer = Answer(model, Assessment(reason="too hard"))
        if name in ("square", "ring"):
            answer = Answer(model, assess(model, settings, True))
        if name in CORRECTED and k == settings.iterations:
            answer = replace(answer, correction=correct(model, Goal(1e-6)))
        publish_iteration(run.folder / f"iter_{k}", file, answer, state, estimate)
        estimate = work.estimate((model, state), mesh)
    publish_run(run, file, mesh)
    return run


@pytest.fixture(scope="session")
def published(tmp_path_factory):
    """The run of a problem by its name, made once. A test that changes its files takes a copy."""
    runs = {}

    def run_of(name, **settings):
        key = name, str(settings)
        if key not in runs:
            runs[key] = _publish(tmp_path_factory.mktemp("run"), name, settings)
        return runs[key]

    return run_of


@pytest.fixture(scope="session")
def answer_of(published):
    return cache(lambda name: load_answer(published(name).folder / "iter_1/model.safetensors"))
