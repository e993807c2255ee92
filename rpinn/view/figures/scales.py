"""Scales of colour."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize

from rpinn.base.arrays import Floats

# Light throughout, so that a field with one narrow peak is not nearly all dark, and light and
# shade show a solid's form. It is Brewer's RdYlBu without its dark blue end.
PALETTE = ListedColormap(colormaps["RdYlBu_r"](np.linspace(0.12, 1, 256)))
_WIDEST = 1e8  # the ratio of an array's values that a logarithmic scale shows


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
