"""Charts of what a solve was for: its outputs, what it learned, and its fit to measurements."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.files import unnested
from rpinn.network.model import Model
from rpinn.network.splines import splines_of, standard_error
from rpinn.problem.family import ranges
from rpinn.problem.language.functions import Function
from rpinn.view.figures.canvas import chart_pairs, charts, label_powers, pen
from rpinn.view.findings import with_unit
from rpinn.view.tables.outputs import Curve, read_outputs

_MOST_CHARTS, _MOST_UNKNOWNS, _MOST_DOTS = 12, 4, 5000


def draw_charts(folder: Path, model: Model, noises: Mapping[str, float | None], dpi: int) -> None:
    """Those that the problem calls for, into figures/ of a folder that has its outputs.csv."""
    curves = [curve for curve in read_outputs(folder, model.problem) if len(curve.over) < 3]
    if curves:
        _draw_outputs(folder / "figures" / "outputs.png", curves[:_MOST_CHARTS], model, dpi)
    if laws := [function for function in model.problem.functions if len(function.of) == 1]:
        _draw_laws(folder / "figures" / "laws.png", laws, model, dpi)
    _draw_fit(folder / "figures" / "fit.png", model, noises, dpi)


def _draw_outputs(path: Path, curves: Sequence[Curve], model: Model, dpi: int) -> None:
    """A curve or a map of each."""
    family, units = ranges(model.statement.content), model.statement.content.get("units", {})
    with chart_pairs(path, dpi, len(curves)) as axes:
        for chart, curve in zip(axes, curves, strict=True):
            (_draw_curve if len(curve.over) == 1 else _draw_map)(chart, curve)
            for side, name in zip("xy", curve.over, strict=False):
                chart.set(**{f"{side}label": with_unit(name, units)})
                if name in family and family[name].is_logarithmic and family[name].lower > 0:
                    chart.set(**{f"{side}scale": "log"})
                    label_powers(getattr(chart, f"{side}axis"))


def _draw_laws(path: Path, laws: Sequence[Function], model: Model, dpi: int) -> None:
    """Each learned function of one argument, over the values that the argument takes."""
    from rpinn.network.guesses import reached  # slow to import, and few problems need it

    splines, labels = splines_of(model, model.theta), ["learned", "± 2 standard errors"]
    with chart_pairs(path, dpi, len(laws), labels) as axes:
        for chart, law in zip(axes, laws, strict=True):
            points, arguments = reached(model, splines[law.name])
            along, values = arguments[:, 0], model.evaluate([law.call], points)[:, 0]
            order = np.argsort(along)
            chart.plot(along[order], values[order], label=labels[0], **pen(1))
            units = model.statement.content.get("units", {})
            chart.set(xlabel=with_unit(law.of[0], units), ylabel=law.name)
            if model.uncertainty:
                spread = standard_error(model, law.name, points)
                _band(chart, along[order], values[order], 2 * spread[order], label=labels[1])


def _draw_fit(path: Path, model: Model, noises: Mapping[str, float | None], dpi: int) -> None:
    """For each measured unknown: the solution against the measurements, and what is left."""
    data, problem = unnested("data", model.statement.arrays), model.problem
    measured = [u for u in problem.unknowns if np.isfinite(data.get(u, np.nan)).any()]
    if not (measured := measured[:_MOST_UNKNOWNS]):
        return
    names, units = problem.domain.coordinates, model.statement.content.get("units", {})
    along = names[-1] if problem.domain.has_time else names[0]
    with charts(path, dpi, len(measured), 2) as axes:
        for unknown, (fit, left) in zip(measured, axes, strict=True):
            rows = np.flatnonzero(np.isfinite(data[unknown]))
            rows = rows[:: 1 + len(rows) // _MOST_DOTS]
            points = np.column_stack([data[name][rows] for name in names])
            given, found = data[unknown][rows], model(points)[:, problem.unknowns.index(unknown)]
            dots = {"s": np.clip(2000 / len(rows), 2, 16), "color": pen(1)["color"], "lw": 0}
            fit.axline((given[0], given[0]), slope=1, color="black", linewidth=0.6)
            fit.scatter(given, found, **dots)
            label = with_unit(unknown, units)
            fit.set(xlabel=f"measured {label}", ylabel=f"solved {label}")
            left.axhline(0, color="black", linewidth=0.6)
            left.scatter(data[along][rows], given - found, **dots)
            title = f"RMS {np.sqrt(np.mean((given - found) ** 2)):.2g}"
            if noise := noises.get(unknown):
                left.axhspan(-2 * noise, 2 * noise, color="#f0f0f0", zorder=0)
                title += f", noise {noise:.2g}"
            left.set(xlabel=with_unit(along, units), ylabel=f"measured less solved {label}")
            left.set_title(title, loc="right")


def _draw_curve(chart: Any, curve: Curve) -> None:
    along, known = curve.rows[:, 0], np.isfinite(curve.errors)
    chart.plot(along, curve.values, **pen(1))
    chart.set(ylabel=curve.name)
    if known.any():
        error = np.interp(along, along[known], curve.errors[known])
        _band(chart, along, curve.values, error)
        chart.set_title(f"estimated error up to {error.max():.1e}", loc="right")


def _band(chart: Any, along: Floats, values: Floats, half: Floats, label: str = "") -> None:
    style = {"color": pen(1)["color"], "alpha": 0.25, "linewidth": 0, "label": label}
    chart.fill_between(along, values - half, values + half, **style)


def _draw_map(chart: Any, curve: Curve) -> None:
    across, up = (np.unique(column) for column in curve.rows.T)
    image = chart.contourf(across, up, curve.values.reshape(len(across), len(up)).T, 20)
    chart.figure.colorbar(image, ax=chart, pad=0.03, fraction=0.14, anchor=(0, 0.5), aspect=25)
    chart.set(title=curve.name)
