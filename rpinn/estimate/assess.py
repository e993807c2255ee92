"""The stage that assesses a model without a reference solution."""

from rpinn.estimate.assessment import Assessment
from rpinn.network.model import Model
from rpinn.sample.points import PointSet
from rpinn.settings import Settings


def assess(model: Model, points: PointSet, settings: Settings) -> Assessment:
    """`points` are those on which the model was last trained."""
    return Assessment(reason="no error estimate is implemented")
