"""Figures for the report, packed so that the page stays small."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from PIL import Image

# By the start of a figure's name, in the order in which they are shown.
_CAPTIONS = {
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
    "sweep": "The final error against the swept settings: medians and ranges over seeds.",
    "error": "The absolute error, on one scale. With no reference: its estimate, or the residual.",
    "sections": "Cross-sections through the solution.",
    "training": "The loss and the error along training. Grey lines mark the iterations.",
    "parameters": "The learned parameters along training, and the final value ± a standard error.",
    "points": "The collocation points at the end of training, or of each iteration.",
    "eta": "The recovery estimator. It marks where the network bends, and is not its error.",
    "mesh": "The mesh on which the estimator runs.",
    "sequences": "The six sequences from which background points can come.",
}
_SHRINK, _WIDEST, _QUALITY = 0.8, 1500, 78  # for a figure that must be made smaller


@dataclass(eq=False)
class Picture:
    """source: a data URL once the picture is embedded. width: on the page, in CSS pixels."""

    path: Path
    kind: str
    source: str = ""
    width: int = 0

    @property
    def caption(self) -> str:
        return _CAPTIONS[self.kind]


def pictures(folder: Path) -> list[Picture]:
    """List the figures of a run or a problem, in the order in which they are shown."""
    present = sorted(folder.glob("figures/*.png"))
    return [Picture(p, kind) for kind in _CAPTIONS for p in present if p.name.startswith(kind)]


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
        source = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
        if (room := room - len(source)) < 0:
            return len(wanted) - number
        picture.source = source
    return 0
