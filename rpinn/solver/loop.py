"""The R-PINN loop: the order of the stages, and what each reads.

    mesh -> pretrain -> [ estimate -> sample -> retrain ] x M -> correct
                        each model -> assess

`rpinn.solve` follows it to compute, and the workflow follows it to plan its jobs.
"""

from collections.abc import Callable
from typing import TypeVar

from rpinn.solver.run import Run

Result = TypeVar("Result")


def follow(
    run: Run, stage: Callable[[str, int, dict[str, Result], Result | None], Result]
) -> tuple[Result, list[dict[str, Result]]]:
    """Return the mesh, and for each iteration its results by role.

    `stage` is given a stage's name, its iteration, and the results that it needs by role. Last
    comes its result of the iteration before, which serves again if no training came between.
    """
    mesh = stage("mesh", 0, {}, None)
    meshed = {"mesh": mesh} if run.uses_eta and run.places_in_training else {}
    trained = stage("pretrain", 0, meshed, None)
    assessed = stage("assess", 0, {"trained": trained}, None)
    iterations, estimate = [{"trained": trained, "assessed": assessed}], None
    for k in range(1, run.settings.iterations + 1):
        last = {"trained": trained}
        estimate = stage("estimate", k, last | {"mesh": mesh}, estimate)
        sample = stage("sample", k, last | ({"estimate": estimate} if run.uses_eta else {}), None)
        judged = {"assessed": assessed} if run.settings.tolerance else {}
        trained = stage("retrain", k, last | meshed | judged | {"sample": sample}, None)
        assessed = stage("assess", k, {"trained": trained}, assessed)
        iterations.append({"trained": trained, "assessed": assessed, "estimate": estimate})
    if run.settings.answer == "corrected":
        last = {"trained": trained}
        iterations[-1]["corrected"] = stage("correct", run.settings.iterations, last, None)
    return mesh, iterations
