"""The sampling methods, by name."""

from rpinn.sample import fi, hybrid, recad, residual
from rpinn.sample.method import Method, Placement, Request


def _uniform(request: Request) -> Placement:
    return Placement(request.uniform(request.settings.points.adaptive))


DEFAULT_METHOD = "hybrid"
METHODS = {
    "hybrid": Method(hybrid.place, ("hybrid", "mesh", "estimator"), refined_cells=hybrid.cells),
    "rpinn": Method(recad.place, ("recad", "mesh", "estimator")),
    "fi": Method(fi.place, ("fi",), accumulates=True),
    "rba": Method(None, ("rba",), attends=True),
    "rar": Method(residual.rar, accumulates=True),
    "rar_d": Method(residual.rar_d, accumulates=True),
    "rad": Method(residual.rad, ("rad",)),
    "uniform": Method(_uniform),
}
