"""The result files that only some problems get. Their names are known before any job."""

from pathlib import Path

from rpinn.problem.definition import Problem

PARAVIEW_SCRIPT, OUTPUTS = "open_in_paraview.py", "outputs.csv"
# By a pattern of the figure's name, in the order in which the report shows them.
CAPTIONS = {
    "solution": "The answer and its error. If the reference is a table, the error includes that of "
    "interpolating it.",
    "modes": "The modes, each at its own scale.",
    "fields": "The outputs that are fields.",
    "outputs": "The outputs that vary with time or over the family, as in outputs.csv.",
    "functions": "Each learned field and its standard error, and where the measurements are.",
    "laws": "Each learned function of one argument, over the values that the argument takes.",
    "fit": "The solution against the measurements, and the residuals. Grey is twice the noise.",
    "convergence": "The network's error along training. Faint lines are further seeds.",
    "final": "The final errors: medians and ranges over seeds.",
    "sweep_*": "The final error against the swept settings: medians and ranges over seeds.",
    "error": "The absolute error, on one scale. With no reference: its estimate, or the residual.",
    "sections": "Cross-sections through the solution.",
    "training": "The loss and the error along training. Grey lines mark the iterations.",
    "parameters": "The learned parameters along training, and the final value ± a standard error.",
    "points": "The collocation points at the end of training, or of each iteration.",
    "eta": "The recovery estimator. It marks where the network bends, and is not its error.",
    "mesh": "The mesh on which the estimator runs.",
    "sequences": "The six sequences from which background points can come.",
}
FIGURE_FILES = [*(f"figures/{name}.png" for name in CAPTIONS), "figures/renderer.txt"]
_OF_NO_RUN = ("convergence", "final", "sweep_*", "mesh", "sequences")


def further_files(rule: str, problem: Problem) -> list[str]:
    """List glob patterns of what a job may write into its folder, besides its fixed files."""
    if rule in ("figures", "compare"):
        return [f for f in FIGURE_FILES if rule == "compare" or Path(f).stem not in _OF_NO_RUN]
    has_curves = any(output.over and not output.is_field for output in problem.outputs.values())
    names = [PARAVIEW_SCRIPT, *[OUTPUTS] * has_curves]
    for collection, stem in series_names(problem).values():
        names += [collection, f"{stem}_[0-9]*.vtu"]
    return names if rule == "finish" else []


def series_names(problem: Problem) -> dict[str | None, tuple[str, str]]:
    """Name each ParaView series and its frames, by the column along which it runs, if any."""
    domain, names = problem.domain, dict[str | None, tuple[str, str]]()
    for name in problem.statement.ranges:
        names[name] = f"family_{name}.pvd", f"family/{name}"
    if domain.has_time and domain.space_dimension > 1:
        names[domain.coordinates[-1]] = "time.pvd", "time/solution"
    return names | ({None: ("modes.pvd", "modes/mode")} if problem.modes else {})
