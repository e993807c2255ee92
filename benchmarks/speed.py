"""The speed of a loss and gradient beside DeepXDE's, and the cost of the largest inputs."""

import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import pairwise

import numpy as np
from common import has_peer, header, path_of, processor, read, row

from rpinn.base.threads import workers
from rpinn.mesh.build import box_mesh
from rpinn.recovery.eta import recovery_estimator
from rpinn.sample.methods import METHODS
from rpinn.solver.work import Work
from rpinn.train.loss import Loss

_BOUNDARY = 200
_CHANNELS = 4  # u, u_x, u_y and the Laplacian


def least_seconds(*tasks: Callable[[], object], rounds: int = 7) -> list[float]:
    """The tasks take turns, so that a noisy machine treats them alike."""

    def seconds(task: Callable[[], object]) -> float:
        begun, calls = time.perf_counter(), 0
        while (spent := time.perf_counter() - begun) < 0.2:
            task()
            calls += 1
        return spent / calls

    return list(np.min([[seconds(task) for task in tasks] for _ in range(rounds)], axis=0))


def gradient_row(depth: int, width: int, points: int, threads: int) -> str:
    import peer_deepxde
    import torch

    torch.set_num_threads(threads)
    inside = points - _BOUNDARY
    file, run = read(
        path_of("poisson_peak"),
        {
            "network": {"depth": depth, "width": width},
            "training": {"optimizer": "lbfgs", "pretrain_steps": 0, "redraw_every": 0},
            "points": {"background": inside, "conditions": _BOUNDARY},
        },
    )
    settings = run.settings
    model, state = Work(file.problem.statement, replace(run, method="uniform")).pretrain()
    objective = Loss(model, None, METHODS["uniform"], settings, 0, 0).objective(state)
    square = np.random.default_rng(0).random((1500, 1500))
    ours, theirs, dgemm = least_seconds(
        lambda: objective.loss_and_gradient(model.theta),
        peer_deepxde.loss_and_gradient(depth, width, inside, _BOUNDARY),
        lambda: square @ square,
    )
    # A layer takes one product forward and two back, for each channel of each point.
    flops = 6 * sum(m * n for m, n in pairwise(model.sizes)) * (_CHANNELS * inside + _BOUNDARY)
    rate = threads * 2 * len(square) ** 3 / dgemm
    return row(
        f"{depth} x {width}",
        f"{points:,}",
        threads,
        f"{ours * 1e3:.1f}",
        f"{theirs * 1e3:.0f}",
        f"{theirs / ours:.1f}",
        f"{flops / ours / rate:.0%} of {rate / 1e9:.0f} GFLOP/s",
    )


def eta_seconds(scheme: str) -> float:
    mesh = box_mesh([np.linspace(0, 1, 709)] * 2)
    values = np.exp(-1000 * ((mesh.vertices - 0.5) ** 2).sum(axis=1, keepdims=True))
    begun = time.process_time()
    recovery_estimator(mesh, values, scheme)
    return time.process_time() - begun


def step_seconds(points: int) -> float:
    changes = {"points.background": points, "training.pretrain_steps": 1}
    file, run = read(path_of("poisson_peak"), changes)
    work = Work(file.problem.statement, run)
    return work.pretrain(work.mesh())[1].seconds


def _measured(task: Callable[..., float], argument: object) -> tuple[str, str]:
    with workers(1):
        seconds = task(argument)
    return f"{seconds:.1f}", f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f}"


def main() -> None:
    print(f"On {processor()}.\n")
    print(header("Task", "CPU seconds", "Peak memory of the process, GB"))
    tasks: list[tuple[str, Callable[..., float], object]] = [
        *(
            (f"eta_K on a million triangles, `{s}`", eta_seconds, s)
            for s in ("average", "l2", "zz")
        ),
        ("A Gauss-Newton step on 500,000 points", step_seconds, 500_000),
    ]
    for name, task, argument in tasks:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            print(row(name, *process.submit(_measured, task, argument).result()), flush=True)

    if not has_peer("deepxde"):
        return
    import peer_deepxde

    names = "rpinn, ms", f"DeepXDE {peer_deepxde.VERSION}, ms", "Ratio", "Share of dgemm"
    print("\n" + header("Network", "Points", "Threads", *names))
    for threads in (1, 2):
        with workers(threads):
            for case in ((7, 20, 4200), (5, 64, 2200), (7, 20, 50_000)):
                print(gradient_row(*case, threads), flush=True)


if __name__ == "__main__":
    main()
