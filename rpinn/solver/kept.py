"""Models and assessments that a state keeps under a name, so that a checkpoint has them."""

from rpinn.assess.assessment import Assessment, restored
from rpinn.base.arrays import Floats
from rpinn.base.files import nested, unnested
from rpinn.network.model import Model, unpacked
from rpinn.train.state import TrainingState


def keep(state: TrainingState, name: str, thing: Model | Assessment | None) -> None:
    """None takes away what was kept under this name."""
    state.kept = {key: a for key, a in state.kept.items() if not key.startswith(f"{name}.")}
    state.effort.pop(name, None)
    arrays: dict[str, Floats] = {}
    if isinstance(thing, Model):
        arrays, state.effort[name] = thing.packed()
    elif thing is not None:
        arrays, state.effort[name] = thing.arrays, thing.facts
    state.kept |= nested(name, arrays)


def kept_model(state: TrainingState, name: str) -> Model | None:
    facts = state.effort.get(name)
    return unpacked(unnested(name, state.kept), facts) if facts else None


def kept_assessment(state: TrainingState, name: str) -> Assessment | None:
    facts = state.effort.get(name)
    return restored(unnested(name, state.kept), facts) if facts else None
