"""Line charts: of outputs, of what was learned, of training, and of the methods of a study."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.files import unnested
from rpinn.network.model import Model
from rpinn.view.figures.sheet import Scale, Sheet, pen
from rpinn.view.findings import Metrics, learned
from rpinn.view.outcomes import Group, known, label, setting_text, trained
from rpinn.view.tables.outputs import read_outputs
from rpinn.view.tables.sheets import read_csv

# Of these sets of figures, the first that any run has is the one drawn.
_MEASURES = (
    {"relative_l2": "relative L² error", "linf": "L∞ error"},
    {"estimated_relative_l2": "estimated relative L²", "estimated_linf": "estimated L∞"},
    {"loss": "loss"},
)
_MOST_CHARTS, _MOST_MEASURED, _MOST_DOTS = 12, 4, 5000
_MOST_SEEDS, _MOST_LINES, _MOST_BARS = 10, 16, 60
_BAND = pen(1) | {"alpha": 0.25, "linewidth": 0}


def draw_outputs(sheet: Sheet, model: Model, folder: Path) -> None:
    """Show a curve or a map of each output in the folder's outputs.csv."""
    family, curves = model.statement.ranges, read_outputs(folder, model.problem)
    for curve in [curve for curve in curves if len(curve.over) < 3][:_MOST_CHARTS]:
        along, is_known = curve.rows[:, 0], np.isfinite(curve.errors)
        chart = sheet.panel(ylabel=curve.name)
        if len(curve.over) == 2:
            across, up = map(np.unique, curve.rows.T)
            image = chart.contourf(across, up, curve.values.reshape(len(across), -1).T, 20)
            chart.scale = Scale(curve.name, image.norm, image.cmap)
        else:
            chart.plot(along, curve.values, **pen(1))
        if len(curve.over) == 1 and is_known.any():
            error = np.interp(along, along[is_known], curve.errors[is_known])
            chart.fill_between(along, curve.values - error, curve.values + error, **_BAND)
            chart.set_title(f"estimated error up to {error.max():.1e}", loc="right")
        for side, name in zip("xy", curve.over, strict=False):
            chart.set(**{f"{side}label": sheet.label(name)})
            if name in family and family[name].is_logarithmic:
                chart.logarithmic(side)


def draw_laws(sheet: Sheet, model: Model) -> None:
    """Show each learned function of one argument, over the values that the argument takes."""
    for law in (function for function in model.problem.functions if len(function.of) == 1):
        from rpinn.network.guesses import reached  # slow to import, and few problems need it

        points, arguments = reached(model, model.splines()[law.name])
        points, along = points[np.argsort(arguments[:, 0])], np.sort(arguments[:, 0])
        values = model.evaluate([law.call], points)[:, 0]
        chart = sheet.panel(xlabel=sheet.label(law.of[0]), ylabel=law.name)
        chart.plot(along, values, label="learned", **pen(1))
        if model.uncertainty:
            half, name = 2 * model.standard_error(law.name, points), "± 2 standard errors"
            chart.fill_between(along, values - half, values + half, label=name, **_BAND)


def draw_fit(sheet: Sheet, model: Model, noises: Mapping[str, float | None]) -> None:
    """Show each measured unknown: the solution against the measurements, and what is left."""
    data, problem = unnested("data", model.statement.arrays), model.problem
    names = problem.domain.coordinates
    along = names[-1] if problem.domain.has_time else names[0]
    measured = [name for name in problem.unknowns if np.isfinite(data.get(name, np.nan)).any()]
    for unknown in measured[:_MOST_MEASURED]:
        rows, name = np.flatnonzero(np.isfinite(data[unknown])), sheet.label(unknown)
        rows = rows[:: 1 + len(rows) // _MOST_DOTS]
        points = np.column_stack([data[coordinate][rows] for coordinate in names])
        given, solved = data[unknown][rows], model(points)[:, problem.unknowns.index(unknown)]
        dots = {"s": np.clip(2000 / len(rows), 2, 16), "color": pen(1)["color"], "linewidth": 0}
        chart = sheet.panel(xlabel=f"measured {name}", ylabel=f"solved {name}")
        chart.axline((given[0], given[0]), slope=1, color="black", linewidth=0.6)
        chart.scatter(given, solved, **dots)
        chart = sheet.panel(xlabel=sheet.label(along), ylabel=f"measured less solved {name}")
        chart.axhline(0, color="black", linewidth=0.6)
        chart.scatter(data[along][rows], given - solved, **dots)
        title = f"RMS {np.sqrt(np.mean((given - solved) ** 2)):.2g}"
        if noise := noises.get(unknown):
            chart.axhspan(-2 * noise, 2 * noise, color="#f0f0f0", zorder=0)
            title += f", noise {noise:.2g}"
        chart.set_title(title, loc="right")


def draw_training(sheet: Sheet, folder: Path, metrics: Metrics) -> None:
    """Show the network's loss and error; and at their end, the error of a corrected answer."""
    history, iterations = _history(folder), list(trained(metrics).values())
    loss = sheet.panel(xlabel="step", ylabel="loss")
    loss.plot(history["steps"], history["loss"], color="black", linewidth=1)
    marks = {"network's estimated error": (iterations, "estimated_relative_l2", "o")}
    if metrics["answer"] == "corrected":
        marks["corrected answer's estimated error"] = [metrics], "estimated_relative_l2", "s"
        marks["corrected answer's true error"] = [metrics], "relative_l2", "x"
    else:
        marks["true error if corrected"] = iterations, "corrected_relative_l2", "s"
    scored = np.isfinite(history["relative_l2"])
    if scored.any() or known([*iterations, metrics], "estimated_relative_l2"):
        chart = sheet.panel(xlabel="step", ylabel="relative L² error", xlim=loss.get_xlim())
        curve = history["steps"][scored], history["relative_l2"][scored]
        chart.plot(*curve, label="network's true error" * bool(scored.any()), **pen(0))
        for number, (name, (entries, key, marker)) in enumerate(marks.items(), 1):
            if pairs := [(entry["steps"], entry[key]) for entry in entries if entry[key]]:
                style = {"color": pen(number)["color"], "fillstyle": "none", "label": name}
                chart.plot(*np.transpose(pairs), marker, **style)
    for chart in sheet.rows[0]:
        chart.logarithmic("y")
        for iteration in iterations[:-1]:
            chart.axvline(iteration["steps"], color="#999999", linewidth=0.6, dashes=(4, 3))


def draw_parameters(sheet: Sheet, folder: Path, metrics: Metrics) -> None:
    history = _history(folder)
    for name, text in learned(metrics).items():
        values, final = history[f"parameter_{name}"], metrics["parameters"][name]
        chart = sheet.panel(f"{name} = {text}", xlabel="step", ylabel=name)
        chart.plot(history["steps"], values, **pen(1))
        if final is not None and (error := metrics["standard_errors"][name]):
            chart.axhspan(final - error, final + error, color=pen(0)["color"], alpha=0.4)
        if len(values) and 0 < 30 * values.min() < values.max():
            chart.logarithmic("y")


def draw_convergence(sheet: Sheet, groups: Sequence[Group]) -> None:
    """Show the error against steps and against time; or the loss, where there is no reference."""
    histories = [[_history(o.run.folder) for o in group.finished[:_MOST_SEEDS]] for group in groups]
    scored = any(np.isfinite(seeds[0]["relative_l2"]).any() for seeds in histories)
    key, name = ("relative_l2", "network's relative L² error") if scored else ("loss", "loss")
    for cost, cost_name in (("steps", "step"), ("seconds", "CPU seconds of training")):
        chart = sheet.panel(xlabel=cost_name, ylabel=name)
        for number, (group, seeds) in enumerate(zip(groups, histories, strict=True)):
            for seed, history in enumerate(seeds):
                rows = np.isfinite(history[key])
                style = {"linewidth": 0.7, "alpha": 0.5} if seed else {"label": group.label}
                chart.plot(history[cost][rows], history[key][rows], **style, **pen(number))
        chart.logarithmic("y")


def draw_finals(sheets: Mapping[str, Sheet], groups: Sequence[Group]) -> None:
    """Show the medians and ranges of the final errors: of all groups, and along each sweep."""
    finals = [metrics for group in groups for metrics in group.final()]
    measures = next((m for m in _MEASURES if known(finals, next(iter(m)))), _MEASURES[-1])
    for measure, name in measures.items() if len(bars := groups[:_MOST_BARS]) > 1 else ():
        chart = sheets["final"].panel("", (3, 0.24 * len(bars)), xlabel=name)
        middle, spread = _spreads(bars, measure)
        chart.errorbar(middle, range(len(bars)), xerr=spread, fmt="o", ms=4, capsize=2)
        chart.set_yticks(range(len(bars)), labels := [group.label for group in bars])
        chart.set_ylim(len(bars) - 0.5, -0.5)
        chart.shares_y, chart.margin = True, 0.3 + 0.066 * max(map(len, labels))
        chart.logarithmic("x")
    for key in dict.fromkeys(key for group in groups for key in group.run.variant):
        _draw_sweep(sheets[f"sweep_{key}"], key, groups, measures)


def _draw_sweep(sheet: Sheet, key: str, groups: Sequence[Group], measures: dict[str, str]) -> None:
    """Show a line for each method, and for each value of at most one other swept setting."""
    swept = [group for group in groups if key in group.run.variant and len(group.run.variant) <= 2]
    if all(type(group.run.variant[key]) in (int, float) for group in swept):
        swept.sort(key=lambda group: group.run.variant[key])
    values = {group: setting_text(group.run.variant[key]) for group in swept}
    ticks, lines = list(dict.fromkeys(values.values())), defaultdict(list)
    for group in swept:
        lines[label(group.run, without=key)].append(group)
    for measure, name in measures.items() if len(lines) < len(swept) else ():
        chart = sheet.panel(xlabel=key, ylabel=name)
        for number, (title, line) in enumerate(list(lines.items())[:_MOST_LINES]):
            shift = 0.2 * ((number + 0.5) / len(lines) - 0.5)  # so that no range hides another
            places = [ticks.index(values[group]) + shift for group in line]
            style = {"marker": "o", "markersize": 4, "capsize": 2, "elinewidth": 0.7}
            chart.errorbar(places, *_spreads(line, measure), label=title, **style, **pen(number))
        stride = 1 + len(ticks) // 9
        chart.set_xticks(range(0, len(ticks), stride), ticks[::stride])
        chart.logarithmic("y")


def _spreads(groups: Sequence[Group], measure: str) -> tuple[Any, Any]:
    """Give the medians (n,), and the distances (2, n) down and up to the extremes."""
    values = [known(group.final(), measure) or [np.nan] for group in groups]
    least, middle, most = np.transpose([np.percentile(v, [0, 50, 100]) for v in values])
    return middle, np.array([middle - least, most - middle])


def _history(folder: Path) -> dict[str, Floats]:
    """Read the columns of history.csv, with NaN in the gaps."""
    rows = read_csv(folder / "history.csv")
    return {name: np.array([float(row[name] or "nan") for row in rows]) for name in rows[0]}
