"""One Gauss-Newton step on equations of high order, by the fused kernel and by the torch engine."""

from functools import partial

import torch
from common import header, processor, read, row
from speed import least_seconds

from rpinn.api.python import document_of
from rpinn.base.threads import workers
from rpinn.sample.methods import METHODS
from rpinn.solver import sizes
from rpinn.solver.work import Work
from rpinn.train.gauss_newton import gauss_newton
from rpinn.train.loss import Loss

_STRIP, _WAVE = {"x": [0, 6.25], "t": [0, 1]}, {"t = 0": "u = cos(x)*(1 + sin(x))"}
PROBLEMS = {
    "KdV": {"equations": "u_t + u*u_x + u_xxx/10 = 0", "periodic": ["x"], "conditions": _WAVE},
    "Kuramoto-Sivashinsky": {
        "equations": "u_t + u*u_x + u_xx/10 + u_xxxx/100 = 0",
        "periodic": ["x"],
        "conditions": _WAVE,
    },
    "a beam": {
        "equations": "u_tt + u_xxxx = sin(5*t)",
        "conditions": {"t = 0": ["u = 0", "u_t = 0"], "boundary": ["u = 0", "u_xx = 0"]},
    },
    "a plate": {
        "domain": {"x": [0, 1], "y": [0, 1]},
        "equations": "laplace(laplace(u)) = 1",
        "conditions": {"boundary": ["u = 0", "dn(u) = 0"]},
    },
}


def speedup(name: str, width: int) -> str:
    """From the state after the default pretraining, on its points."""
    file, run = read(document_of({"domain": _STRIP} | PROBLEMS[name]), {"network.width": width})
    work = Work(file.problem.statement, run)
    model, state = work.pretrain(mesh := work.mesh())
    settings, steps = run.settings, []
    for engine in ("fused", "torch"):
        training = settings.training.model_copy(update={"engine": engine})
        own = settings.model_copy(update={"training": training})
        objective = Loss(model, mesh, METHODS[run.method], own, 0, 1).objective(state)
        step = partial(gauss_newton, objective, model.theta, settings=training)
        steps.append(lambda step=step: next(step(dict(state.memory))))
    fused, by_torch = least_seconds(*steps)
    times = f"{1e3 * fused:.0f}", f"{1e3 * by_torch:.0f}"
    return row(name, f"4 x {width}", *times, f"{by_torch / fused:.1f}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(f"One thread of {processor()}.\n")
    print(header("Equation", "Network", "Fused, ms", "torch, ms", "Ratio"))
    with workers(1):
        for name in PROBLEMS:
            for width in (sizes.WIDTH, 16):
                print(speedup(name, width), flush=True)
