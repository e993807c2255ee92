"""Render flat scenes with pyvista, in a process of its own.

Without OpenGL libraries VTK does not raise but crashes, and no test short of rendering tells.
"""

import faulthandler
import gc
import multiprocessing
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats

# Each scene has `points` (n, 2) in the unit square and `size`, in pixels. Dots have a `colour`
# (n, 3) and a `diameter`. A surface has `cells` (m, 3), a `palette` (256, 4), `point_shade` or
# `cell_shade` in [0, 1], and the width of its `edges`.
Scene = dict[str, Any]

_OVERSAMPLING = 2
_TIMEOUT = 600  # seconds


def render(scenes: Sequence[Scene]) -> list[Floats] | None:
    """An RGB image of each scene, or None where this machine cannot render."""
    with tempfile.TemporaryDirectory(prefix="rpinn-") as name:
        folder = Path(name)
        for number, scene in enumerate(scenes):
            np.savez(folder / f"{number}.npz", **scene)
        if not _child_succeeds(folder):
            return None
        return [np.load(folder / f"{number}.npy") for number in range(len(scenes))]


def _child_succeeds(folder: Path) -> bool:
    if sys.platform != "linux":
        command = [sys.executable, "-P", __file__, str(folder)]
        try:
            return subprocess.run(command, capture_output=True, timeout=_TIMEOUT).returncode == 0
        except subprocess.TimeoutExpired:
            return False
    # Forking is safe here, and spares pyvista a second import of matplotlib.
    child = multiprocessing.get_context("fork").Process(target=_render_quietly, args=[folder])
    child.start()
    try:
        child.join(_TIMEOUT)
        return child.exitcode == 0
    finally:
        child.kill()
        child.join()


def _render_quietly(folder: Path) -> None:
    """A crash is expected, so it leaves neither a core file nor an alarming message."""
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    faulthandler.disable()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    os.environ["LP_NUM_THREADS"] = "0"  # or Mesa starts a thread on every core of a shared machine
    gc.freeze()  # a collection would copy all the parent's pages
    _render_folder(folder)


def _render_folder(folder: Path) -> None:
    import pyvista

    plotter = pyvista.Plotter(off_screen=True, lighting="none")
    plotter.disable_anti_aliasing()
    plotter.set_background("white")
    plotter.enable_parallel_projection()
    for path in sorted(folder.glob("*.npz")):
        scene = dict(np.load(path))
        width, height = (_OVERSAMPLING * scene["size"]).tolist()
        points = np.pad(scene["points"] * [width / height, 1], ((0, 0), (0, 1)))
        if "cells" in scene:
            content = pyvista.PolyData.from_regular_faces(points, scene["cells"])
            place = "point" if "point_shade" in scene else "cell"
            style = {
                "scalars": scene[f"{place}_shade"],
                "preference": place,
                "cmap": pyvista.LookupTable(values=scene["palette"], scalar_range=(0, 1)),
                "show_edges": bool(scene["edges"]),
                "edge_color": "black",
                "edge_opacity": float(scene["edges"]),
                "line_width": 1,
            }
        else:
            points[:, 2] = np.linspace(0, 0.1, len(points))  # later dots lie on top
            content = pyvista.PolyData(points)
            diameter = _OVERSAMPLING * float(scene["diameter"])
            style = {"scalars": scene["colour"], "rgb": True, "point_size": diameter}
            style["render_points_as_spheres"] = True
        actor = plotter.add_mesh(content, lighting=False, show_scalar_bar=False, **style)
        plotter.window_size = [width, height]
        centre = (width / height / 2, 0.5)
        plotter.camera_position = [(*centre, 2), (*centre, 0), (0, 1, 0)]
        plotter.camera.parallel_scale, plotter.camera.clipping_range = 0.5, (1, 3)
        plotter.render()
        image = np.asarray(plotter.screenshot(return_img=True), np.uint16)
        if image.shape[:2] != (height, width) or ("cells" in scene and not image.any()):
            sys.exit("The renderer gave no picture.")
        offsets = range(_OVERSAMPLING)
        total = sum(image[i::_OVERSAMPLING, j::_OVERSAMPLING] for i in offsets for j in offsets)
        np.save(path.with_suffix(".npy"), np.uint8(total // _OVERSAMPLING**2))
        plotter.remove_actor(actor, render=False)
    plotter.close()


if __name__ == "__main__":
    _render_folder(Path(sys.argv[1]))
