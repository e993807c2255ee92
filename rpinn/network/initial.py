"""New weights: the first model of a solve, which suits the problem and may be widened."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.base.settings import Settings
from rpinn.network.features import Feature, Level, Product, Range
from rpinn.network.guesses import with_functions
from rpinn.network.inputs import InputMap
from rpinn.network.linearisation import Linearisation
from rpinn.network.materials import material_scalings
from rpinn.network.model import Model, Piece, count_weights, new_model
from rpinn.network.scaling import automatic_scaling, unit_scaling
from rpinn.network.singular.corners import corners
from rpinn.network.singular.surfaces import fronts, holes
from rpinn.network.singular.walls import Walls
from rpinn.network.waves import along_characteristics, separate_directions, waves
from rpinn.problem.definition import Problem
from rpinn.problem.language.evaluate import evaluate

_ALL_PAIRS = 4  # coordinates, beyond which only their squares are inputs
_POOL = 50_000
_OTHERS = 8  # a neuron is as steep as the nearest of this many other draws is close
_SLOPE = 1.3  # where the forcing is even
_FRONT = 2.0  # times as steep, since a neuron along a front leaves no residual
_MEMBER, _FAINT = 0.5, 0.1  # the first weights on a family's parameter, and on other features
_QUIET = 0.01  # the factor on the last layer, so that the network starts near a constant
_HUGE = 1e100


def first_model(
    problem: Problem, depth: int, width: int, settings: Settings, rng: np.random.Generator
) -> Model:
    """Return a model with random weights; without `training.scaling`, the paper's plain one."""
    is_scaled, domain = settings.training.scaling, problem.domain
    if is_scaled and problem.materials:
        scaling, scalings = material_scalings(problem)
    else:
        scaling = automatic_scaling(problem) if is_scaled else unit_scaling(problem)
        scalings = [scaling] * domain.material_count
    spans = enumerate(problem.statement.ranges.values(), domain.dimension)
    family = [Range(axis, *span, span.at(0.5), span.is_logarithmic) for axis, span in spans]
    features: list[tuple[Feature, ...]] = [tuple(family)] * len(scalings)
    if is_scaled:
        walls = Walls.of(linear := Linearisation(problem, scaling))
        singular = zip(corners(walls), holes(walls), fronts(walls), strict=True)
        features = [
            (*_products(problem), *family, *waves(linear, material), *at_corners, *poles, *layers)
            for material, (at_corners, poles, layers) in enumerate(singular)
        ]
    maps = [InputMap(domain, scaling.centre, scaling.half_width, each) for each in features]
    # Materials share the first layer's rows, but for a constant input: a bias of their own.
    shared = max(inputs.width for inputs in maps)
    pieces = tuple(
        Piece(scalings[m], (*features[m], Level(1.0)), np.r_[: maps[m].width, shared + m])
        for m in range(len(maps) if problem.materials else 0)
    )
    outputs = len(scalings) * len(problem.unknowns) + len(maps[0].targets)
    sizes = shared + len(pieces), *[width] * depth, outputs
    model = new_model(problem.statement, sizes, settings.network.activation, scaling, rng)
    model = model.changed(problem, features=() if pieces else features[0], pieces=pieces)
    model = with_functions(model)
    if is_scaled:
        # From Glorot weights, training can settle on one of two narrow sources and miss the other.
        unit = rng.random((_POOL, domain.dimension)), rng.random((len(family), _POOL)).T
        pool = problem.points(np.hstack(unit))[0]
        forcing = _forcing(model, pool, settings.training.continuation)
        (weights, biases), *_, (last, _) = model.layers(model.theta)
        weights[:], biases[:] = first_neurons(model, pool, forcing, width, rng)
        last *= _QUIET
        separate_directions(model, model.theta)
    return model


def _products(problem: Problem) -> list[Product]:
    """Return the products of the coordinates that are not periodic; of many, only the squares."""
    d = problem.domain.dimension
    is_periodic = np.isin(np.arange(d), problem.domain.periodic)
    columns = (np.arange(d) + np.cumsum(is_periodic))[~is_periodic].tolist()
    pairs = combinations_with_replacement(columns, 2)
    return [Product(i, j) for i, j in pairs if i == j or d <= _ALL_PAIRS]


def _forcing(model: Model, points: Floats, is_continued: bool) -> Floats:
    """Return the magnitude of the equations' scaled residuals, for a network that gives zero."""
    problem, residuals = model.problem, model.problem.equations.residuals
    starts = {p.name: p.start for p in problem.parameters if is_continued and p.start is not None}
    values = problem.known_values(points, parameters=starts)
    for symbol, jet in problem.variables.jets(*residuals).items():
        values[symbol] = 0.0 if jet.axes else model.scaling.offset[jet.unknown]
    scaled = np.column_stack(evaluate(residuals, values)).clip(-_HUGE, _HUGE) / model.scales(0)
    return np.linalg.norm(np.nan_to_num(scaled, nan=_HUGE).clip(-_HUGE, _HUGE), axis=1)


def first_neurons(
    model: Model, pool: Floats, chance: Floats, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return weights (sizes[0], count) and biases for the first layer: round and flat in turn.

    The neurons are centred on draws from the pool of points, in proportion to `chance` (n,), and
    are as steep as such draws cluster.
    """
    inputs = model.piece(0).inputs
    plain = np.empty((len(pool), inputs.plain))
    for part, rows in model.parts(pool):
        plain[rows] = replace(part.inputs, features=())(pool[rows], [()])[0]
    centres, reach = _centres(plain, chance / chance.sum() if chance.any() else None, count, rng)
    usual = np.median(_centres(plain, None, 64, rng)[1])
    # High derivatives of steep neurons swamp the loss.
    slopes = _SLOPE / max(1, model.problem.order - 1) * usual / reach
    weights = rng.normal(size=(model.sizes[0], count))
    flat, others = weights[: inputs.plain], weights[inputs.plain :]
    if (tilted := along_characteristics(model, centres, flat)) is not None:
        flat[:], slopes = tilted, _FRONT * slopes
    flat *= slopes / np.linalg.norm(flat, axis=0)
    biases = -np.sum(centres.T * flat, axis=0)

    # In every material the products come first among the features, and then a family's parameters.
    pairs = [feature for feature in inputs.features if isinstance(feature, Product)]
    gains = [0.0] * len(pairs) + [_MEMBER] * len(model.problem.family)
    others *= np.pad(gains, (0, len(others) - len(gains)), constant_values=_FAINT)[:, None]
    if pairs and tilted is None:
        # 1/2 - bend |z - c|^2; a periodic coordinate's cosine and sine have |z| = 1.
        bend, centre = (slopes[::2] / 2) ** 2 * min(1, 3 / inputs.plain), centres[::2].T
        flat[:, ::2] = 2 * bend * centre
        others[: len(pairs), ::2] = -np.outer([p.first == p.second for p in pairs], bend)
        biases[::2] = 0.5 - bend * (np.sum(centre**2, axis=0) + len(inputs.domain.periodic))
    return weights, biases


def _centres(
    points: Floats, chance: Floats | None, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw from the points (n, inputs), and tell how far each typically is from its neighbours."""
    centres = points[rng.choice(len(points), count, p=chance)]
    others = points[rng.choice(len(points), (count, 15, _OTHERS), p=chance)]
    distances = np.linalg.norm(others - centres[:, None, None], axis=3)
    return centres, np.maximum(np.median(distances.min(axis=2), axis=1), 1e-3)


def padded(model: Model, width: int) -> Model:
    """Return the same function, with hidden layers filled up by neurons with zero weights."""
    sizes = (model.sizes[0], *[width] * (len(model.sizes) - 2), model.sizes[-1])
    learned = model.theta[count_weights(model.sizes) :]
    wide = model.changed(sizes=sizes, theta=np.append(np.zeros(count_weights(sizes)), learned))
    layers = zip(model.layers(model.theta), wide.layers(wide.theta), strict=True)
    for (old, old_bias), (weights, bias) in layers:
        weights[: len(old), : len(old_bias)], bias[: len(old_bias)] = old, old_bias
    return wide


def widened(
    model: Model, width: int, pool: Floats, chance: Floats, rng: np.random.Generator
) -> Model:
    """Return the same function: new neurons have weights into them, but none on to an old one.

    Those of the first layer are aimed at draws from the pool of points, in proportion to `chance`.
    """
    wide, kept = padded(model, width), model.sizes[1]
    (weights, bias), *hidden, _ = wide.layers(wide.theta)
    weights[:, kept:], bias[kept:] = first_neurons(model, pool, chance, width - kept, rng)
    for weights, _ in hidden:
        weights[:, kept:] = rng.normal(0, width**-0.5, (width, width - kept))
    separate_directions(wide, wide.theta, kept)
    return wide
