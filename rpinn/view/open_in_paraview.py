"""Open the run in this folder in ParaView: its error field, its estimator's mesh and its points.

    paraview --script=open_in_paraview.py
    pvbatch open_in_paraview.py picture.png     # a screenshot; with no display, under xvfb-run -a

The animation controls step through the iterations. This runs in ParaView's Python, without rpinn.
"""

import inspect
import sys
from pathlib import Path
from typing import Any

from paraview import simple

KINDS = {"background": (0.6, 0.6, 0.6), "adaptive": (0.84, 0.37, 0.0)}
KINDS |= {"condition": (0.0, 0.45, 0.7), "data": (0.0, 0.62, 0.45)}
PANEL = (620, 560)


def main(folder: Path, screenshot: str | None) -> None:
    sources = {
        name: simple.PVDReader(registrationName=name, FileName=str(folder / f"{name}.pvd"))
        for name in ("solution", "estimator", "points")
        if "<DataSet" in (folder / f"{name}.pvd").read_text(encoding="utf-8")
    }
    scene = simple.GetAnimationScene()
    scene.UpdateAnimationUsingDataTimeSteps()
    last = simple.GetTimeKeeper().TimestepValues
    time = last if isinstance(last, float) else max(last, default=0)
    for source in sources.values():
        source.UpdatePipeline(time)
    bounds = sources["solution"].GetDataInformation().GetBounds()
    sides = [upper - lower for lower, upper in zip(bounds[::2], bounds[1::2], strict=True)]

    layout, place = simple.CreateLayout("rpinn"), 0
    for number, (name, source) in enumerate(sources.items()):
        view = simple.CreateView("RenderView")
        view.ViewTime = time
        if remaining := len(sources) - number - 1:
            place = layout.SplitHorizontal(place, 1 / (remaining + 1))
        layout.AssignView(place, view)
        place += 1
        show(name, source, view, sides)
    scene.AnimationTime = time
    if screenshot:
        size = (PANEL[0] * len(sources), PANEL[1])
        layout.SetSize(*size)
        simple.SaveScreenshot(screenshot, layout, ImageResolution=size)
    else:
        simple.RenderAllViews()


def show(name: str, source: Any, view: Any, sides: list[float]) -> None:
    solid = min(sides) > 0
    shown = source
    if solid and name != "points":
        shown = simple.Clip(registrationName=f"{name}, cut open", Input=source, Crinkleclip=1)
        bounds = source.GetDataInformation().GetBounds()
        shown.ClipType.Origin = [(bounds[i] + bounds[i + 1]) / 2 for i in (0, 2, 4)]
        shown.ClipType.Normal = [0, 1, 0]
        shown.Invert = 0
    display = simple.Show(shown, view)
    # Metres and seconds differ by any factor, so a box far from a cube is stretched to one.
    if max(sides) > 5 * min(side for side in sides if side):
        display.Scale = [max(sides) / side if side else 1 for side in sides]
        view.AxesGrid.DataScale = display.Scale
    {"solution": colour_error, "estimator": colour_eta, "points": colour_kinds}[name](
        source, display
    )
    display.Ambient, display.Diffuse, display.LineWidth = 1, 0, 1 if sides[1] else 8
    display.SetScalarBarVisibility(view, True)
    bar = simple.GetScalarBar(display.LookupTable, view)
    bar.TitleColor = bar.LabelColor = [0, 0, 0]
    bar.ComponentTitle = ""
    bar.WindowLocation = "Upper Right Corner"

    view.UseColorPaletteForBackground, view.Background = 0, [1, 1, 1]
    view.OrientationAxesVisibility, view.AxesGrid.Visibility = 0, 1
    for label in (f"{axis}{part}Color" for axis in "XYZ" for part in ("Title", "Label")):
        setattr(view.AxesGrid, label, [0, 0, 0])
    view.AxesGrid.GridColor = [0, 0, 0]
    view.InteractionMode, view.CameraParallelProjection = "3D" if solid else "2D", 1
    view.CameraFocalPoint = [0, 0, 0]
    view.CameraPosition = [1, -2.5, 1.2] if solid else [0, 0, 1]
    view.CameraViewUp = [0, 0, 1] if solid else [0, 1, 0]
    simple.Render(view)  # the first render resets the camera
    view.ResetCamera()
    view.CameraParallelScale *= 1.2


def colour_error(source: Any, display: Any) -> None:
    """The true error; else the estimated one; else the residual."""
    names = source.PointData.keys()
    errors = [name for name in names if name.endswith("_error")]
    name = min(errors, key=lambda n: n.endswith("_estimated_error"), default="residual")
    simple.ColorBy(display, ("POINTS", name))
    largest = max(map(abs, source.PointData[name].GetRange())) or 1
    display.LookupTable.RescaleTransferFunction(-largest, largest)


def colour_eta(source: Any, display: Any) -> None:
    simple.ColorBy(display, ("CELLS", "eta"))
    display.SetRepresentationType("Surface With Edges")
    display.EdgeColor = [0.25, 0.25, 0.25]
    largest, colours = source.CellData["eta"].GetRange()[1] or 1, display.LookupTable
    colours.ApplyPreset("Viridis (matplotlib)", True)
    colours.RescaleTransferFunction(1e-4 * largest, largest)
    colours.MapControlPointsToLogSpace()
    colours.UseLogScale, colours.AutomaticRescaleRangeMode = 1, "Never"


def colour_kinds(source: Any, display: Any) -> None:
    simple.ColorBy(display, ("POINTS", "kind"))
    display.PointSize, colours = 3, display.LookupTable
    colours.InterpretValuesAsCategories = 1
    colours.Annotations = [text for kind, name in enumerate(KINDS) for text in (str(kind), name)]
    colours.IndexedColors = [part for colour in KINDS.values() for part in colour]


if __name__ in ("__main__", "__vtkconsole__"):
    # ParaView's window does not always define __file__.
    here = Path(globals().get("__file__") or inspect.getfile(main)).resolve().parent
    pictures = [word for word in sys.argv[1:] if word.lower().endswith(".png")]
    main(here, pictures[0] if pictures else None)
