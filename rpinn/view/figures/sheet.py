"""What all figures share: their style, colours, layout and files. No window is ever opened."""

import io
import logging
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator
from PIL import Image

from rpinn.base.arrays import Floats
from rpinn.base.errors import InputError
from rpinn.base.files import atomic, write_text
from rpinn.base.settings import Plots
from rpinn.view.figures.render import RenderError, Scene, paint, render

# Light throughout, so that a field with one narrow peak is not nearly all dark, and light and
# shade show a solid's form. It is Brewer's RdYlBu without its dark blue end.
PALETTE = ListedColormap(colormaps["RdYlBu_r"](np.linspace(0.12, 1, 256)))
_WIDEST = 1e8  # the ratio of an array's values that a logarithmic scale shows
# Okabe and Ito's colours, which most colour-blind readers can tell apart.
_COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_WIDTH, _LETTER = 8.5, 0.066  # inches: of the panels in a row at most, and of a letter
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "legend.frameon": False,
    "grid.color": "#e4e4e4",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-3, 5),
    "axes.titlesize": 9,
    "axes.titley": 1.0,  # saves measuring every label to place the title
    "text.parse_math": False,
}

Box = tuple[float, float, float, float]  # left, top, width and height, in inches


@dataclass(frozen=True, eq=False)
class Scale:
    label: str
    norm: Normalize
    palette: Colormap

    @classmethod
    def linear(cls, label: str, arrays: Sequence[Floats]) -> "Scale":
        values = np.concatenate(arrays)
        values = values[np.isfinite(values)]
        low, high = (values.min(), values.max()) if len(values) else (0, 0)
        margin = 0 if high - low > 1e-11 * abs(high) else abs(high) / 10 or 1
        return cls(label, Normalize(low - margin, high + margin), PALETTE)

    @classmethod
    def logarithmic(cls, label: str, arrays: Sequence[Floats], palette: str = "magma") -> "Scale":
        """Span from the largest value down to below the bulk of the smallest array."""
        positive = [a[np.isfinite(a) & (a > 0)] for a in arrays]
        positive = [a for a in positive if len(a)] or [np.ones(1)]
        high = max(a.max() for a in positive)
        low = min(max(a.min(), np.quantile(a, 0.25) / 8, a.max() / _WIDEST) for a in positive)
        return cls(label, LogNorm(min(low, high / 10), high), colormaps[palette])

    def colours(self, values: Floats) -> Floats:
        """Give RGBA (..., 4). A value that is not finite is white."""
        clipped = np.clip(values, self.norm.vmin, self.norm.vmax)
        colours = self.palette(self.norm(clipped.ravel())).reshape(*values.shape, 4)
        return np.where(np.isfinite(values)[..., None], colours, 1.0)


class Panel(Axes):
    """Axes of a fixed size, which may hold a `scene` that is coloured by a `scale`.

    A panel that `shares_y` with the one before it does not label that axis again.
    """

    inches: tuple[float, float]
    scene: Scene | None = None
    scale: Scale | None = None
    shares_y, margin = False, 0.9

    def logarithmic(self, side: str) -> None:
        """Make the axis "x" or "y" logarithmic, unless it shows nothing positive."""
        if getattr(self.dataLim, f"{side}max") > 0:
            getattr(self, f"set_{side}scale")("log", nonpositive="mask")


class Sheet(Figure):
    """A figure that grows with its panels. Margins are fixed, since measuring them is slow."""

    def __init__(self, dpi: int, units: Mapping[str, str]) -> None:
        super().__init__(dpi=dpi)
        self.units, self.rows = units, [list[Panel]()]

    def label(self, name: str) -> str:
        return f"{name} ({self.units[name]})" if name in self.units else name

    def panel(self, title: str = "", inches: Any = (3.0, 2.1), **properties: Any) -> Any:
        """Add a panel to the last row."""
        lines, letters = title.replace(" = ", "\xa0=\xa0").split("\n"), (inches[0] + 0.2) / _LETTER
        title = "\n".join(textwrap.fill(line, int(letters)) for line in lines)
        panel: Any = self.add_axes((0, 0, 1, 1), axes_class=Panel, title=title, **properties)
        panel.inches = tuple(inches)
        self.rows[-1].append(panel)
        return panel

    def end_row(self) -> None:
        self.rows.append([])

    def finish(self, images: Mapping[Any, Any] = {}) -> "Sheet":
        """Lay it out. matplotlib paints the scenes of those panels that have no image."""
        boxes, width, height = self._boxes()
        pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in boxes)
        if len(legend := {label: handle for each in pairs for handle, label in each}) > 1:
            width, entry = max(width, 4.5), 0.6 + _LETTER * max(map(len, legend))
            columns = max(1, int(width / entry))
            self.legend(legend.values(), legend, loc="lower center", ncols=columns)
            height += 0.1 + 0.2 * np.ceil(len(legend) / columns)
        self.set_size_inches(width, height)
        for axes, (left, top, wide, tall) in boxes.items():
            bottom = 1 - (top + tall) / height
            axes.set_position((left / width, bottom, wide / width, tall / height))
            for axis in (axes.xaxis, axes.yaxis):
                if axis.get_scale() == "log":
                    _label_powers(axis)
            if scene := getattr(axes, "scene", None):
                style = {"aspect": "auto", "interpolation": "nearest", "transform": axes.transAxes}
                image = images[axes] if axes in images else paint(scene)
                axes.imshow(image, extent=(0, 1, 0, 1), **style)
        return self

    def _boxes(self) -> tuple[dict[Any, Box], float, float]:
        """Place the rows below each other, wrapping long ones, and give the size of the whole."""
        boxes, height = dict[Any, Box](), 0.0
        for whole in filter(None, self.rows):
            lines = np.ceil(len(whole) / (_WIDTH // whole[-1].inches[0]))
            for row in np.array_split(np.array(whole), lines):
                top = height + 0.35 + 0.15 * max(panel.get_title().count("\n") for panel in row)
                boxes |= self._row(list(row), top)
                height = top + max(panel.inches[1] for panel in row) + 0.48
        # A colour bar has its labels on its right.
        ends = (x + w + (0.25 if type(a) is Panel else 0.85) for a, (x, _, w, _) in boxes.items())
        return boxes, max(ends), height

    def _row(self, row: list[Panel], top: float) -> Iterator[tuple[Any, Box]]:
        """Place panels side by side. A colour bar ends each run of them that shares a scale."""
        left = 0.0
        for before, panel, after in zip([None, *row], row, [*row[1:], None], strict=False):
            if before and before.shares_y and panel.shares_y:
                panel.tick_params(labelleft=False)
                panel.set_ylabel("")
                panel.margin = 0.38
            yield panel, (left + panel.margin, top, *panel.inches)
            left += panel.margin + panel.inches[0]
            if (scale := panel.scale) and not (after and after.scale is scale):
                colours = ScalarMappable(scale.norm, scale.palette)
                bar = self.add_axes((0, 0, 1, 1))
                self.colorbar(colours, bar, label=self.label(scale.label))
                yield bar, (left + 0.12, top, 0.11, panel.inches[1])
                left += 0.85

    def _repr_png_(self) -> bytes:
        """Give the picture as PNG, for a notebook too. savefig takes three times as long."""
        with styled():
            (canvas := FigureCanvasAgg(self)).draw()
        image, content = Image.fromarray(np.asarray(canvas.buffer_rgba())), io.BytesIO()
        image.convert("RGB").save(content, "png", dpi=(self.dpi, self.dpi), compress_level=1)
        return content.getvalue()


def styled() -> AbstractContextManager[None]:
    """Within it, a user's matplotlibrc has no say."""
    return matplotlib.style.context(["default", _STYLE])


@contextmanager
def drawing(
    folder: Path, plots: Plots, units: Mapping[str, str], can_wait: bool = False
) -> Iterator[dict[str, Sheet]]:
    """Yield sheets by any name, and save each that got a panel as <name>.png.

    They are rendered together, because pyvista is slow to start. For that reason `auto` takes it
    only if the caller `can_wait`.
    """
    with styled():
        yield (sheets := defaultdict[str, Sheet](lambda: Sheet(plots.dpi, units)))
        panels = [panel for sheet in sheets.values() for row in sheet.rows for panel in row]
        scenes = {panel: panel.scene for panel in panels if panel.scene}
        images, note = {}, "The figures were drawn by matplotlib."
        if scenes and (plots.renderer == "pyvista" or (plots.renderer == "auto" and can_wait)):
            try:
                images = dict(zip(scenes, render(list(scenes.values())), strict=True))
                note = "The figures were rendered by pyvista."
            except RenderError as cause:
                if plots.renderer == "pyvista":
                    raise InputError(f"{cause} Or set plots.renderer to auto.") from None
                logging.getLogger("rpinn").warning(note := f"{note[:-1]}: {cause}")
        for name in [name for name, sheet in sheets.items() if sheet.axes]:
            with atomic(folder / f"{name}.png") as scratch:
                scratch.write_bytes(sheets.pop(name).finish(images)._repr_png_())
    write_text(folder / "renderer.txt", note + "\n")


def pen(number: int) -> dict[str, Any]:
    """Give a colour, with another dash each time that the colours run out."""
    turn, place = divmod(number, len(_COLOURS))
    return {"color": _COLOURS[place], "linestyle": ("-", "--", "-.", ":")[turn % 4]}


def _label_powers(axis: Any) -> None:
    """Tick a logarithmic axis in plain text: typesetting formulas would take most of the time."""

    def written(value: float, _position: int | None) -> str:
        digits, exponent = f"{value:.3e}".split("e")
        power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
        return power if float(digits) == 1 else f"{float(digits):g}×{power}"

    low, high = axis.get_view_interval()
    axis.minorticks_off()
    if high < 100 * low:  # which may hold only one power of ten
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 5 * low else MaxNLocator(3))
    axis.set_major_formatter(written)
