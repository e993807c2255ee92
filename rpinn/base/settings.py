"""The validated settings of one run. config/README.md explains each of them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from rpinn.base.document import Document, Keys, dotted, flattened
from rpinn.base.errors import suggestion


def _no_boolean(value: Any) -> Any:
    if value is True:
        raise ValueError("it takes a number, not `true`")
    return value


def _lower_case(value: Any) -> Any:
    is_text = type(value) is str
    return value.lower().replace("-", "_").replace("l_bfgs", "lbfgs") if is_text else value


TOLERANCE = 1e-6

_WORD = BeforeValidator(_lower_case)
PointSequence = Literal["grid", "random", "latin_hypercube", "halton", "hammersley", "sobol"]
Count = Annotated[int, BeforeValidator(_no_boolean), Field(ge=0, le=10_000_000)]
Size = Annotated[Count, Field(ge=1)]
Real = Annotated[float, BeforeValidator(_no_boolean), Field(ge=0, allow_inf_nan=False)]
Positive = Annotated[Real, Field(gt=0)]
Fraction = Annotated[Positive, Field(lt=1)]


class _Group(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Network(_Group):
    depth: Size = Field(5, le=64)
    width: Size = Field(16, le=4096)
    activation: Annotated[Literal["tanh", "sin", "sigmoid", "silu", "softplus"], _WORD] = "tanh"


class Weights(_Group):
    equations: Positive | None = None
    conditions: Positive | None = None
    data: Positive | None = None


class Training(_Group):
    optimizer: Annotated[Literal["gauss_newton", "lbfgs", "adam"], _WORD] = "gauss_newton"
    pretrain_steps: Count | None = None
    steps: Count | None = None
    redraw_every: Count | None = None
    scaling: bool = True
    volume_weights: bool = True
    continuation: bool = True
    stop_early: bool = True
    weights: Weights = Weights()
    learning_rate: Positive = 1e-3
    memory: Size = Field(50, le=1000)
    engine: Annotated[Literal["auto", "fused", "torch"], _WORD] = "auto"
    device: str = Field("cpu", pattern=r"^[a-z]+(:\d+)?$")


class Points(_Group):
    background: Size = 2000
    adaptive: Count = 2000
    conditions: Size | None = None
    sequence: Annotated[PointSequence, _WORD] = "sobol"
    pool: Size = 100_000


class Mesh(_Group):
    cells: Size | None = None


class Estimator(_Group):
    recovery: Annotated[Literal["average", "l2", "zz"], _WORD] = "average"


class Recad(_Group):
    epsilon: Fraction = 0.02


class Hybrid(_Group):
    eta_share: Real = Field(0.5, le=1)
    refine: bool = True


class Fi(_Group):
    threshold: Positive = 0.1
    elite_share: Fraction = 0.1
    samples: Size = Field(300, ge=20)
    stop_probability: Real = Field(0.0, lt=1)


class Rba(_Group):
    decay: Fraction = 0.999
    rate: Positive = 0.001


class Rad(_Group):
    power: Real = 1.0
    offset: Real = 1.0
    replace: Annotated[Literal["adaptive", "all"], _WORD] = "adaptive"


class ErrorEstimate(_Group):
    enabled: bool = True


class Plots(_Group):
    renderer: Annotated[Literal["auto", "pyvista", "matplotlib"], _WORD] = "auto"
    dpi: Size = Field(150, ge=30, le=1200)
    sections: tuple[dict[str, float], ...] = ()


class Settings(_Group):
    """automatic: no setting, but those of `AUTOMATIC` that the solver chooses as it goes."""

    iterations: Count = Field(4, le=1000)
    tolerance: Positive | None = TOLERANCE
    budget: Positive | None = None
    answer: Annotated[Literal["corrected", "network"] | None, _WORD] = None
    time_limit: Positive | None = None
    network: Network = Network()
    training: Training = Training()
    points: Points = Points()
    mesh: Mesh = Mesh()
    estimator: Estimator = Estimator()
    recad: Recad = Recad()
    hybrid: Hybrid = Hybrid()
    fi: Fi = Fi()
    rba: Rba = Rba()
    rad: Rad = Rad()
    error_estimate: ErrorEstimate = ErrorEstimate()
    plots: Plots = Plots()
    automatic: tuple[str, ...] = ()


# With a tolerance and Gauss-Newton, the effort is automatic unless a count of steps is set.
# Each of the others is then automatic too, unless it is set.
_COUNTS = ("pretrain_steps", "steps", "redraw_every")
AUTOMATIC = (
    *("training.steps", "network.depth", "network.width"),
    *("points.background", "points.adaptive", "points.conditions", "points.pool"),
)
BUDGET = 300.0  # of an automatic effort

# What `null` means for pretrain_steps, steps and redraw_every: about the same time in each row.
_SCHEDULES = {
    "gauss_newton": (120, 40, 2),
    "lbfgs": (8000, 3000, 500),
    "adam": (10_000, 4000, 500),
}

# Some settings, with the document and the keys within it at which they stand.
Layer = tuple[Mapping[str, Any], Document, Sequence[str | int]]

_NAMES = list(flattened(Settings().model_dump(exclude={"automatic"})))
_GROUPS = {name.rpartition(".")[0] for name in _NAMES}  # "" is that of the top


def resolve_settings(*layers: Layer) -> Settings:
    """The defaults, overridden by each layer in turn. Keys may be nested or dotted."""
    merged, origins = dict[str, Any](), {}
    for name, value, document, keys in assignments(*layers):
        *groups, last = name.split(".")
        group = merged
        for inner in groups:
            group = group.setdefault(inner, {})
        group[last], origins[name] = value, (document, keys)
    try:
        return _completed(Settings.model_validate(merged), set(origins))
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"]))
        name = next(n for n in origins if f"{place}.".startswith(f"{n}."))
        reason = fault["msg"].removeprefix("Value error, ").replace("Input", "it")
        message = f"{name} cannot be {str(fault['input'])[:60]!r}: {reason}."
        raise origins[name][0].error(origins[name][1], message) from None


def assignments(*layers: Layer) -> Iterator[tuple[str, Any, Document, Keys]]:
    """Each setting that the layers give, in order: its dotted name, its value, and its place."""
    for entries, document, at in layers:
        is_mapping = isinstance(entries, Mapping)
        for name, keys, value in dotted(entries, (*at,)) if is_mapping else [("", (*at,), entries)]:
            if name in _NAMES:
                yield name, value, document, keys
            elif name not in _GROUPS:
                misplaced = [n for n in _NAMES if n.split(".")[-1] == name.split(".")[-1]]
                advice = suggestion(name, [*_NAMES, *sorted(_GROUPS - {""})])
                advice = f"Did you mean '{misplaced[0]}'?" if misplaced else advice
                raise document.error(keys, f"'{name}' is not a setting. {advice}")
            elif value not in (None, {}):
                inner = ", ".join(n.removeprefix(f"{name}.") for n in _NAMES if n.startswith(name))
                raise document.error(keys, f"{name or 'settings'} takes entries for: {inner}.")


def _completed(settings: Settings, given: set[str]) -> Settings:
    """Settle what depends on other settings. `given` are the names of those that were set."""
    training, update = settings.training, dict[str, Any]()
    schedule = zip(_COUNTS, _SCHEDULES[training.optimizer], strict=True)
    unset = {name: steps for name, steps in schedule if getattr(training, name) is None}
    if not settings.error_estimate.enabled and "tolerance" not in given:
        update["tolerance"] = None
    elif settings.tolerance and training.optimizer == "gauss_newton" and len(unset) == len(_COUNTS):
        given = given - {"training.steps"}
        if settings.points.conditions is None:
            given = given - {"points.conditions"}
        update["automatic"] = tuple(name for name in AUTOMATIC if name not in given)
        update["budget"] = settings.budget or BUDGET
    update["training"] = training.model_copy(update=unset)
    return settings.model_copy(update={"automatic": ()} | update)
