"""The names of the result files that only some problems get. They are known before any job."""

from rpinn.problem.definition import Problem

PARAVIEW_SCRIPT, OUTPUTS = "open_in_paraview.py", "outputs.csv"
_FIGURES = {
    "figures": "solution fields outputs functions laws fit modes error eta points sections "
    "training parameters",
    "compare": "convergence final sweep_* error points sections mesh sequences",
}


def further_files(rule: str, problem: Problem) -> list[str]:
    """List glob patterns of what a job may write into its folder, besides its fixed files."""
    if rule in _FIGURES:
        return [*(f"figures/{name}.png" for name in _FIGURES[rule].split()), "figures/renderer.txt"]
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
