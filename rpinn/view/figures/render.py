"""Pictures of coloured triangles, by matplotlib or by pyvista.

pyvista runs in a process of its own: without OpenGL libraries VTK does not raise but crashes, and
no test short of rendering tells.
"""

import faulthandler
import multiprocessing
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.transforms import Affine2D
from PIL import Image

from rpinn.base.arrays import Floats

_NO_OPENGL = (
    "pyvista cannot render here, for want of OpenGL. On Debian or Ubuntu, `apt-get install libegl1 "
    "libgl1-mesa-dri` provides it. So does `apt-get install libosmesa6`, with "
    "VTK_DEFAULT_OPENGL_WINDOW=vtkOSOpenGLRenderWindow in the environment."
)
_REINSTALL = "`pip install --upgrade pyvista vtk` installs a pair that match."
_TIMEOUT = 600  # seconds


class Scene(NamedTuple):
    """corners (m, 3, 3): across and up in the unit square, and nearness, from -1 to 1.

    colours (m, 3, 4): of the corners, from 0 to 1. size: the width and height in pixels.
    """

    corners: Floats
    colours: Floats
    size: tuple[int, int]


class RenderError(Exception):
    """Says why this machine gave no picture, and the remedy."""


def paint(scene: Scene) -> Floats:
    """Make an RGBA image by matplotlib, which paints the nearer triangles over the farther."""
    painter = RendererAgg(*scene.size, 72)
    order = np.argsort(scene.corners[..., 2].sum(axis=1), kind="stable")
    triangles, to_pixels = scene.corners[order, :, :2], Affine2D().scale(*scene.size)
    painter.draw_gouraud_triangles(painter.new_gc(), triangles, scene.colours[order], to_pixels)
    return np.array(painter.buffer_rgba())


def render(scenes: Sequence[Scene]) -> list[Floats]:
    """Make RGB images by pyvista. The child's last message is those, or else what to blame."""
    # Forking is safe only on Linux, where it spares pyvista a second import of matplotlib.
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    (messages, pipe), last = context.Pipe(duplex=False), "pyvista's process did not start."
    with pipe:
        (child := context.Process(target=_render_all, args=[scenes, pipe])).start()
    try:
        with messages, suppress(EOFError):
            while isinstance(last, str):
                if not messages.poll(_TIMEOUT):
                    raise RenderError(f"pyvista did not finish in {_TIMEOUT} s. Lower plots.dpi.")
                last = messages.recv()
            return last
        child.join()
        killed = "pyvista was killed, perhaps for lack of memory. Lower plots.dpi."
        raise RenderError(killed if child.exitcode == -signal.SIGKILL else last)
    finally:
        child.kill()
        child.join()


def _render_all(scenes: Sequence[Scene], pipe: Connection) -> None:
    import resource

    # A crash is expected, so it leaves neither a core file nor an alarming message.
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    faulthandler.disable()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    os.environ["LP_NUM_THREADS"] = "0"  # or Mesa starts a thread on every core of a shared machine
    try:
        pipe.send(f"pyvista crashed as it was imported. {_REINSTALL}")
        import pyvista.plotting

        pipe.send(_NO_OPENGL)
        plotter = _open_window(pyvista)
        pipe.send("pyvista found OpenGL, but crashed while it drew.")
        pipe.send([_screenshot(pyvista, plotter, scene) for scene in scenes])
    except Exception as error:
        is_opengl = any(word in str(error) for word in ("GL", "OSMesa"))
        pipe.send(f"pyvista failed with {error!r}. {_NO_OPENGL if is_opengl else _REINSTALL}")


def _open_window(pyvista: Any) -> Any:
    plotter = pyvista.Plotter(off_screen=True, lighting="none", window_size=[8, 8])
    plotter.disable_anti_aliasing()
    plotter.set_background("white")
    plotter.enable_parallel_projection()
    if not np.all(plotter.screenshot(return_img=True)):
        raise RuntimeError("the OpenGL window stays black")
    return plotter


def _screenshot(pyvista: Any, plotter: Any, scene: Scene) -> Floats:
    """Render at twice the size, which smooths the edges."""
    width, height = scene.size
    points = scene.corners.reshape(-1, 3) * [width / height, 1, 1]
    content = pyvista.PolyData.from_regular_faces(points, np.arange(len(points)).reshape(-1, 3))
    colours = np.uint8(255 * scene.colours[..., :3].reshape(-1, 3) + 0.5)
    plotter.add_mesh(content, scalars=colours, rgb=True, lighting=False, name="replaces the last")
    plotter.window_size, centre = [2 * width, 2 * height], (width / height / 2, 0.5)
    plotter.camera_position = [(*centre, 3), (*centre, 0), (0, 1, 0)]
    plotter.camera.parallel_scale, plotter.camera.clipping_range = 0.5, (1, 5)
    plotter.render()
    image = plotter.screenshot(return_img=True)
    if image.shape[:2] != (2 * height, 2 * width) or not image.any():
        raise RuntimeError("the OpenGL picture is blank, or not of the size that was asked for")
    return np.asarray(Image.fromarray(image).reduce(2))
