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
from rpinn.network.model import Model, Piece, Scaling, count_weights, new_model
from rpinn.network.scaling import automatic_scaling, unit_scaling
from rpinn.network.singular.corners import corners
from rpinn.network.singular.surfaces import fronts, holes
from rpinn.network.singular.walls import Walls
from rpinn.network.waves import along_characteristics, separate_directions, waves
from rpinn.problem.definition import Problem
from rpinn.problem.language.evaluate import evaluate

_ALL_PAIRS = 4  # coordinates, beyond which only their squares are inputs
_POOL, _FEWEST = 50_000, 100
_MOST_ROWS = 40  # of the first layer, beyond which materials share them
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
    pieces = _pieces(scalings, maps) if problem.materials else ()
    inputs = int(pieces[-1].rows[-1]) + 1 if pieces else maps[0].width
    sizes = inputs, *[width] * depth, len(scalings) * len(problem.unknowns) + len(maps[0].targets)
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


def _pieces(scalings: list[Scaling], maps: list[InputMap]) -> tuple[Piece, ...]:
    """Return the piece of each material, with its rows of the first layer's weights.

    Each has a constant input, and so a first bias, of its own. They share the other rows unless the
    materials are few.
    """
    widths, pieces = [inputs.width for inputs in maps], []
    starts = np.cumsum([0, *widths]) * (sum(widths) <= _MOST_ROWS)
    for m, (scaling, inputs) in enumerate(zip(scalings, maps, strict=True)):
        rows = np.append(starts[m] + np.arange(inputs.width), max(starts[-1], *widths) + m)
        pieces.append(Piece(scaling, (*inputs.features, Level(1.0)), rows))
    return tuple(pieces)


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
    plain, first_row = np.empty((len(pool), model.inputs.plain)), np.zeros(len(pool))
    for m, rows in model.split(pool):
        plain[rows] = replace(model.piece(m).inputs, features=())(pool[rows], [()])[0]
        first_row[rows] = model.pieces[m].rows[0] if model.pieces else 0
    if not model.pieces:
        return _neurons(model, plain, chance, count, rng)
    weights = _FAINT * rng.normal(size=(model.sizes[0], count))
    for first in sorted({piece.rows[0] for piece in model.pieces}):
        sharing = [m for m, piece in enumerate(model.pieces) if piece.rows[0] == first]
        widest = model.piece(max(sharing, key=lambda m: len(model.pieces[m].rows)))
        points, chances = plain[first_row == first], chance[first_row == first]
        if len(points) < _FEWEST:
            points, chances = rng.uniform(-1, 1, (_FEWEST, len(plain.T))), np.ones(_FEWEST)
        block, biases = _neurons(widest, points, chances, count, rng)
        weights[first : first + len(block) - 1] = block[:-1]
        weights[[model.pieces[m].rows[-1] for m in sharing]] += biases
    return weights, np.zeros(count)


def _neurons(
    model: Model, plain: Floats, chance: Floats, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return `first_neurons` for one material, from the pool's scaled coordinates (n, inputs)."""
    inputs = model.inputs
    centres, reach = _centres(plain, chance / chance.sum() if chance.any() else None, count, rng)
    usual = np.median(_centres(plain, None, 64, rng)[1])
    # High derivatives of steep neurons swamp the loss.
    slopes = _SLOPE / max(1, model.problem.order - 1) * usual / reach
    weights = rng.normal(size=(inputs.width, count))
    flat, others = weights[: inputs.plain], weights[inputs.plain :]
    if (tilted := along_characteristics(model, centres, flat)) is not None:
        flat[:], slopes = tilted, _FRONT * slopes
    flat *= slopes / np.linalg.norm(flat, axis=0)
    gains = [_MEMBER if isinstance(f, Range) else _FAINT for f in inputs.features]
    others *= np.repeat(gains, [feature.width for feature in inputs.features])[:, None]
    biases = -np.sum(centres.T * flat, axis=0)

    # The products come first among the features.
    pairs = [feature for feature in inputs.features if isinstance(feature, Product)]
    others[: len(pairs)] = 0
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
