"""The page, and its part for each problem. It needs no other file and no network."""

import io
import logging
import platform
from base64 import b64encode
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import metadata, resources
from itertools import chain, zip_longest
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup
from PIL import Image

from rpinn.base.errors import explain
from rpinn.base.files import write_text
from rpinn.evaluate.answer import Answer
from rpinn.view import findings
from rpinn.view.figures.sheet import PALETTE
from rpinn.view.names import CAPTIONS
from rpinn.view.page import wording
from rpinn.view.page.scene import scene
from rpinn.view.tables.sheets import Table

_SHRINK, _WIDEST, _QUALITY = 0.8, 1500, 78  # for a figure that must be made smaller
PAGE_BYTES, _SCENE_BYTES = 5_400_000, 3_800_000  # for pictures and scenes; of that, for scenes
_LEAST_SCENE = 500_000  # so the later problems of a large study get still pictures
_AIM = 0.8  # of a scene's room, since the size of its mesh is known only roughly beforehand
_PACKAGES = "rpinn numpy scipy sympy numba torch meshio pyvista matplotlib snakemake"
_SCRIPTS = ("charts", "network", "lattice", "solid", "controls", "viewer")
_OF_THE_ANSWER = ("modes", "functions", "laws", "fit")  # figures that stand at the top
_IN_PLACE_OF_A_SCENE = ("solution", "fields", "outputs")


@dataclass(eq=False)
class Picture:
    """source: a data URL once the picture is embedded. width: on the page, in CSS pixels."""

    path: Path
    kind: str
    caption: str
    source: str = ""
    width: int = 0


def pictures(folder: Path) -> list[Picture]:
    """List the figures of a run or a problem, in the order in which they are shown."""
    found = ((p, kind) for kind in CAPTIONS for p in sorted(folder.glob(f"figures/{kind}.png")))
    return [Picture(path, kind, CAPTIONS[kind]) for path, kind in found]


def embed(wanted: Sequence[Picture], room: int) -> int:
    """Give a source to each in turn, within `room` characters; return how many are left out.

    They stay as they are if all fit so, and else become WebP of about a fifth of the size.
    """
    shrink = 4 / 3 * sum(picture.path.stat().st_size for picture in wanted) > room
    for number, picture in enumerate(wanted):
        content, kind = picture.path.read_bytes(), "png"
        with Image.open(io.BytesIO(content)) as image:
            picture.width = round(105 * image.width / image.info.get("dpi", [150])[0])
            if shrink:
                factor, smaller = min(_SHRINK, _WIDEST / image.width), io.BytesIO()
                size = round(factor * image.width), round(factor * image.height)
                resized = image.resize(size, Image.Resampling.HAMMING)
                resized.save(smaller, kind := "webp", quality=_QUALITY, method=2)
                content = smaller.getvalue()
        source = f"data:image/{kind};base64,{b64encode(content).decode()}"
        if (room := room - len(source)) < 0:
            return len(wanted) - number
        picture.source = source
    return 0


@dataclass
class Section:
    """A problem, with the figures of some runs by their titles, and the answer of the first.

    folder: that run's, with its outputs.csv. pictures: those that compare the runs.
    """

    name: str
    galleries: dict[str, list[Picture]] = field(default_factory=dict)
    answer: Answer | None = None
    metrics: findings.Metrics = field(default_factory=dict)
    folder: Path = Path()
    verdict: str = ""
    table: Table | None = None
    pictures: list[Picture] = field(default_factory=list)
    scene: str = ""
    stills: list[Picture] = field(default_factory=list)

    def show_answer(self, room: int) -> None:
        """It moves if it fits in `room` characters. Else the first gallery's figures show it."""
        if self.answer and room >= _LEAST_SCENE:
            try:
                data = scene(self.answer, self.metrics, self.folder, int(_AIM * room))
                text = jinja2.utils.htmlsafe_json_dumps(data, allow_nan=False, default=_packed)
                self.scene = text if len(text) <= room else ""
            except Exception as error:  # a picture's failure must not cost the report
                notice = f"The report has still pictures of {self.name}: {explain(error)}"
                logging.getLogger("rpinn").warning(notice)
        kinds = _OF_THE_ANSWER + _IN_PLACE_OF_A_SCENE * (not self.scene)
        gallery = next(iter(self.galleries.values()), [])
        self.stills = [picture for picture in gallery if picture.kind in kinds]
        gallery[:] = [picture for picture in gallery if picture.kind not in kinds]


def write_page(path: Path, name: str, sections: Sequence[Section], **more: Any) -> None:
    """`more` is what the template says of the runs. Without `study`, it shows one answer."""
    room = _SCENE_BYTES
    for number, section in enumerate(sections):
        section.show_answer(min(room, max(room // (len(sections) - number), _LEAST_SCENE)))
        room -= len(section.scene)
    # Each problem gets its first gallery before any gets a second, in case room runs out.
    galleries = chain(*zip_longest(*(s.galleries.values() for s in sections), fillvalue=[]))
    wanted = chain(*(s.stills for s in sections), *(s.pictures for s in sections), *galleries)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"formula": wording.formula, "prose": wording.prose}
    html = environment.from_string(_asset("report.html.j2")).render(
        name=name,
        sections=sections,
        pictures_left_out=embed(list(wanted), PAGE_BYTES - _SCENE_BYTES + room),
        findings=findings,
        statement_lines=wording.statement_lines,
        versions=_versions(),
        style=Markup(_asset("report.css")),
        script=Markup("\n".join(_asset(f"{script}.js") for script in _SCRIPTS)),
        palette=_packed(PALETTE(np.arange(256), bytes=True)),
        **more,
    )
    write_text(path, html)


def _packed(array: Any) -> Any:
    return b64encode(array.tobytes()).decode() if array.ndim else array.item()


def _asset(name: str) -> str:
    return resources.files("rpinn.view.page").joinpath(name).read_text(encoding="utf-8")


def _versions() -> dict[str, str]:
    machine = f"{platform.system()} {platform.machine()}"
    versions = {"Python": f"{platform.python_version()} on {machine}"}
    for package in _PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
