"""Open the run in this folder in ParaView: its error field, its estimator's mesh and its points.

    paraview --script=open_in_paraview.py
    pvbatch open_in_paraview.py picture.png

The second saves a screenshot; with no display, put `xvfb-run -a -s -noreset` before it.
The animation controls step through the iterations. This runs in ParaView's Python, without rpinn.
"""

import inspect
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from paraview import simple

KINDS = ["0", "background", "1", "adaptive", "2", "condition", "3", "data"]
COLOURS, BLACK = [0.6, 0.6, 0.6, 0.84, 0.37, 0, 0, 0.45, 0.7, 0, 0.62, 0.45], [0, 0, 0]


def main(folder: Path, screenshots: list[str]) -> None:
    metrics = json.loads((folder / "metrics.json").read_bytes())
    with (folder / "iter_0" / "model.safetensors").open("rb") as file:
        header = json.loads(file.read(int.from_bytes(file.read(8), "little")))
    coordinates = list(json.loads(header["__metadata__"]["rpinn"])["facts"]["problem"]["domain"])
    sources = {
        name: simple.PVDReader(registrationName=name, FileName=str(folder / f"{name}.pvd"))
        for name in ("solution", "estimator", "points")
        if "<DataSet" in (folder / f"{name}.pvd").read_text(encoding="utf-8")
    }
    simple.GetAnimationScene().UpdateAnimationUsingDataTimeSteps()
    sources["solution"].UpdatePipeline(time := metrics["iteration"])
    bounds = np.reshape(sources["solution"].GetDataInformation().GetBounds(), (3, 2))
    layout, place = simple.CreateLayout("rpinn"), 0
    for number, (name, source) in enumerate(sources.items()):
        if remaining := len(sources) - number - 1:
            place = layout.SplitHorizontal(place, 1 / (remaining + 1))
        layout.AssignView(place, view := simple.CreateView("RenderView"))
        view.ViewTime = time
        frame(view, show(name, source, view, bounds), bounds, coordinates)
        place += 1
    simple.GetAnimationScene().AnimationTime = time
    simple.RenderAllViews()
    for path in screenshots:
        layout.SetSize(*(size := (620 * len(sources), 640)))
        simple.SaveScreenshot(path, layout, ImageResolution=size)


def show(name: str, source: Any, view: Any, bounds: Any) -> Any:
    """Colour by the error (true, else estimated, else the residual), by eta, or by kind."""
    array = ("CELLS", "eta") if name == "estimator" else ("POINTS", "kind")
    if name == "solution":
        names = source.PointData.keys()
        errors = [n for n in names if n.endswith("_error") and "_standard_" not in n]
        error = min(errors, key=lambda n: n.endswith("_estimated_error"), default="residual")
        array = "POINTS", f"abs({error})"
        source = simple.Calculator(registrationName="error", Input=source)
        source.Function, source.ResultArrayName = f'abs("{error}")', array[1]
    if np.ptp(bounds, axis=1).all() and name != "points":
        source = simple.Clip(Input=source, Invert=0, Crinkleclip=name == "estimator")
        source.ClipType.Origin, source.ClipType.Normal = bounds.mean(axis=1).tolist(), [0, 1, 0]
    source.UpdatePipeline(view.ViewTime)
    display = simple.Show(source, view, Ambient=0.8, Diffuse=0.2, PointSize=3, EdgeColor=[0.25] * 3)
    display.LineWidth = 1 if np.ptp(bounds[1]) else 12
    display.Representation = "Surface With Edges" if name == "estimator" else "Surface"
    simple.ColorBy(display, array)
    display.SetScalarBarVisibility(view, True)
    colours, bar = display.LookupTable, simple.GetScalarBar(display.LookupTable, view)
    bar.TitleColor, bar.LabelColor, bar.ComponentTitle, bar.ScalarBarLength = BLACK, BLACK, "", 0.75
    bar.AutoOrient, bar.Orientation, bar.WindowLocation = 0, "Horizontal", "Lower Center"
    if name == "points":
        colours.InterpretValuesAsCategories = 1
        colours.Annotations, colours.IndexedColors = KINDS, COLOURS
        return display
    data = source.CellData if name == "estimator" else source.PointData
    largest = max(data[array[1]].GetRange()[1], 1e-300)
    colours.ApplyPreset(f"{'Viridis' if name == 'estimator' else 'Inferno'} (matplotlib)", True)
    colours.RescaleTransferFunction(1e-4 * largest, largest)
    colours.MapControlPointsToLogSpace()
    colours.UseLogScale, colours.AutomaticRescaleRangeMode = 1, "Never"
    bar.UseCustomLabels, bar.AddRangeLabels, bar.AutomaticLabelFormat = 1, 0, 0
    bar.LabelFormat, bar.LabelFontSize = "%.0e", 13
    bar.CustomLabels = (10 ** (np.floor(np.log10(largest)) - np.arange(4))).tolist()
    return display


def frame(view: Any, display: Any, bounds: Any, coordinates: list[str]) -> None:
    """Metres and seconds differ by any factor, so a box far from a cube is stretched to one."""
    sides, grid = np.ptp(bounds, axis=1), view.AxesGrid
    is_slender = sides.max() > 5 * sides[sides > 0].min()
    stretch = sides.max() / np.where(is_slender & (sides > 0), sides, sides.max())
    display.Scale = grid.DataScale = stretch.tolist()
    view.UseColorPaletteForBackground, view.Background = 0, [1, 1, 1]
    view.OrientationAxesVisibility, grid.Visibility, grid.GridColor = 0, 1, BLACK
    for axis, name in zip("XYZ", [*coordinates, "", ""], strict=False):
        properties = {"Title": f" {name} ", "TitleColor": BLACK, "LabelColor": BLACK}
        simple.SetProperties(grid, **{axis + key: value for key, value in properties.items()})
    simple.Render(view)  # the first render moves the camera, so let it be over
    centre, diagonal = stretch * bounds.mean(axis=1), np.linalg.norm(stretch * sides)
    towards, up = ([1, -2.5, 1.2], [0, 0, 1]) if sides.all() else ([0, 0, 3], [0, 1, 0])
    view.InteractionMode, view.CameraParallelProjection = "3D" if sides.all() else "2D", 1
    view.CameraFocalPoint = view.CenterOfRotation = centre.tolist()
    view.CameraPosition = (centre + diagonal * np.array(towards)).tolist()
    view.CameraViewUp, view.CameraParallelScale = up, 0.62 * diagonal


if __name__ in ("__main__", "__vtkconsole__"):
    # ParaView's window does not always define __file__.
    here = Path(globals().get("__file__") or inspect.getfile(main)).resolve().parent
    main(here, [word for word in sys.argv[1:] if word.lower().endswith(".png")])
