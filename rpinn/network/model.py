"""The network with its scaling, and its file.

SymPy and numba are imported where they are needed, since a prediction can do without them.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rpinn.base.arrays import Floats, Indices
from rpinn.base.errors import InputError
from rpinn.base.files import nested, read_arrays, unnested, write_arrays
from rpinn.mesh.simplex import rows_by_value
from rpinn.network.features import Feature, Level, Range, Singular, as_facts, from_facts, stacked
from rpinn.network.inputs import InputMap
from rpinn.network.splines import Spline, splines_in, tabulated
from rpinn.network.taylor import Axes, Taylor, propagate, with_lower_orders
from rpinn.problem.field import Field
from rpinn.problem.statement import Statement

if TYPE_CHECKING:
    from sympy import Expr

    from rpinn.problem.definition import Problem

_BLOCK = 384  # points evaluated at once, to stay in cache
_MAPPED = 16 * _BLOCK  # points whose inputs are made at once


@dataclass(frozen=True, eq=False)
class Scaling:
    """The network sees (x - centre)/half_width, (d,), and u = offset + size * output, (unknowns,).

    A learned parameter is guess + step * its entry of theta. Residuals, of all terms in order,
    are divided by `residual`.
    """

    centre: Floats
    half_width: Floats
    offset: Floats
    size: Floats
    guess: Floats
    step: Floats
    residual: Floats


@dataclass(frozen=True, eq=False)
class Piece:
    """One material's scales and features, and the first layer's row for each of its inputs."""

    scaling: Scaling
    features: tuple[Feature, ...]
    rows: Indices


@dataclass(frozen=True, eq=False)
class Model(Field):
    """A network of a problem's unknowns.

    sizes: the widths of all layers, inputs and outputs included.
    theta: for each layer W (in, out) and b (out,); then learned parameters, and unknown functions.
    pieces: one for each material, or none. They share the hidden layers, and each has outputs of
    its own. `scaling` is then that of the whole.
    windows: models of the same statement, each for the time up to its entry of `ends`; or none.
    The weights here are then the first window's.
    uncertainty: for each unknown function, a root R of its coefficients' covariance R R^T; or none.
    compiled: see `fast`. It is not saved.
    """

    statement: Statement
    sizes: tuple[int, ...]
    activation: str
    scaling: Scaling
    theta: Floats
    features: tuple[Feature, ...] = ()
    pieces: tuple[Piece, ...] = ()
    windows: tuple["Model", ...] = ()
    ends: tuple[float, ...] = ()
    compiled: bool = False
    uncertainty: tuple[Floats, ...] = ()

    @cached_property
    def problem(self) -> "Problem":
        from rpinn.problem.build import build_problem

        return build_problem(self.statement)

    def changed(self, problem: "Problem | None" = None, **fields: Any) -> "Model":
        """Do as `replace` does, but take this problem, or keep the one that is built already."""
        model = replace(self, **fields)
        if problem := problem or vars(self).get("problem"):
            vars(model)["problem"] = problem
        return model

    def with_theta(self, theta: Floats) -> "Model":
        return self.changed(theta=theta)

    def fast(self) -> "Model":
        """Return the same, evaluated by the fused kernel where it can be. Last bits may differ."""
        windows = tuple(window.fast() for window in self.windows)
        return self.changed(compiled=self.activation == "tanh", windows=windows)

    def layers(self, theta: Any) -> list[tuple[Any, Any]]:
        """Return views (W, b) into a numpy or torch theta."""
        layers, start = [], 0
        for inputs, outputs in pairwise(self.sizes):
            block = theta[start : (start := start + (inputs + 1) * outputs)].reshape(-1, outputs)
            layers.append((block[:-1], block[-1]))
        return layers

    @property
    def spline_start(self) -> int:
        """The entry of theta at which the unknown functions begin."""
        return count_weights(self.sizes) + len(self.scaling.step)

    def learned(self, theta: Floats) -> Floats:
        """Return the learned parameters' values."""
        entries = theta[count_weights(self.sizes) : self.spline_start]
        return self.scaling.guess + self.scaling.step * entries

    def splines(self, theta: Floats | None = None) -> dict[str, Spline]:
        """Return the unknown functions by name, at the model's own theta or at another."""
        theta = self.theta if theta is None else theta
        return splines_in(theta, self.spline_start, self.problem.functions)

    def parameters(self) -> dict[str, float]:
        """Return the value of every parameter that the problem file names."""
        problem = self.problem
        values = {p.symbol: p.value for p in problem.parameters}
        values |= zip((p.symbol for p in problem.learned), self.learned(self.theta), strict=True)
        return {name: float(value.subs(values)) for name, value in problem.constants.items()}

    def member(self, values: Mapping[str, float] | None = None) -> "Model":
        """Return the model of the forward problem, with the family's and learned parameters fixed.

        A family's parameter that is not among the values stands at the middle of its range.
        """
        problem, content = self.problem, self.statement.content
        if not (problem.family or problem.learned or problem.functions):
            return self
        chosen = {p.name: float((values or {}).get(p.name, p.value)) for p in problem.family}
        by_axis = dict(enumerate(chosen.values(), start=problem.domain.dimension))
        chosen |= zip((p.name for p in problem.learned), self.learned(self.theta), strict=True)
        parameters = content["parameters"] | {name: repr(float(v)) for name, v in chosen.items()}
        arrays = {k: a for k, a in self.statement.arrays.items() if not k.startswith("data.")}
        statement = Statement(content | {"parameters": parameters}, arrays)
        statement = tabulated(self.splines(), statement)
        vars(statement)["domain"] = self.statement.domain  # the same, and its mesh is dear
        kept = np.array([t.kind != "data" for t in problem.terms for _ in t.residuals])

        def fixed(part: Any, **more: Any) -> Any:
            none, residual = np.empty(0), part.scaling.residual[kept]
            scaling = replace(part.scaling, guess=none, step=none, residual=residual)
            features = tuple(
                Level(float(f.position(by_axis[f.axis]))) if isinstance(f, Range) else f
                for f in part.features
            )
            return replace(part, scaling=scaling, features=features, **more)

        pieces, theta = tuple(map(fixed, self.pieces)), self.theta[: count_weights(self.sizes)]
        return fixed(self, statement=statement, theta=theta, pieces=pieces, uncertainty=())

    def entries(self, material: int) -> Indices:
        """Return the entries of theta that make up the network of one material."""
        layers = [list(layer) for layer in self.layers(np.arange(len(self.theta)))]
        layers[0][0] = layers[0][0][self.pieces[material].rows]
        layers[-1] = [np.split(array, len(self.pieces), -1)[material] for array in layers[-1]]
        rest = np.arange(count_weights(self.sizes), len(self.theta))
        return np.concatenate([*(array.ravel() for layer in layers for array in layer), rest])

    def piece(self, material: int) -> "Model":
        """Return one material's smooth function, as a model with no pieces."""
        if not self.pieces:
            return self
        piece, theta = self.pieces[material], self.theta[self.entries(material)]
        sizes = len(piece.rows), *self.sizes[1:-1], len(self.scaling.size)
        plain = self.changed(sizes=sizes, theta=theta, pieces=(), windows=())
        return plain.changed(scaling=piece.scaling, features=piece.features)

    def split(self, points: Floats, material: Indices | None = None) -> list[tuple[int, Indices]]:
        """Return each material that holds some of the points, with the numbers of those."""
        return list(rows_by_value(self._materials(points, material)))

    def in_windows(self, points: Floats) -> list[tuple[int, Indices]]:
        """Return the same for the windows, of which the first and the last reach outward."""
        return list(rows_by_value(self._windows(points)))

    def parts(
        self, points: Floats, material: Indices | None = None
    ) -> Iterator[tuple["Model", Indices]]:
        """Yield each plain network that holds some of the points, with the numbers of those."""
        count = len(self.pieces) or 1
        labels = count * self._windows(points) + self._materials(points, material)
        for label, rows in rows_by_value(labels):
            yield (self.windows or (self,))[label // count].piece(label % count), rows

    def _windows(self, points: Floats) -> Indices:
        return np.searchsorted(self.ends[:-1], points[:, self.statement.domain.dimension - 1])

    def _materials(self, points: Floats, given: Indices | None) -> Indices:
        if self.pieces and given is None:
            return self.statement.domain.material_of(points)
        return np.broadcast_to(given if self.pieces and given is not None else 0, len(points))

    @property
    def inputs(self) -> InputMap:
        """What the first layer of a model with no pieces sees."""
        scaling = self.scaling
        return InputMap(self.statement.domain, scaling.centre, scaling.half_width, self.features)

    def derivatives(
        self, points: Floats, wanted: Iterable[Axes], material: Indices | None = None
    ) -> dict[Axes, Floats]:
        """Return derivatives (n, unknowns) in physical units: those wanted, and the lower ones.

        material: whose function each point takes; by default that of the material it is in.
        """
        channels = with_lower_orders(wanted)
        jets = np.empty((len(channels), len(points), len(self.scaling.size)))
        for part, rows in self.parts(points, material):
            for block in np.split(rows, range(_MAPPED, len(rows), _MAPPED)):
                jets[:, block] = part._derivatives(points[block], channels)
        return dict(zip(channels, jets, strict=True))

    def _derivatives(self, points: Floats, channels: list[Axes]) -> Floats:
        inputs, layers = self.inputs(points, channels), self.layers(self.theta)
        if self.compiled and len(channels[-1]) <= 4:
            from rpinn.network.sweeps import FusedPass

            jets = FusedPass(self.sizes, self.theta, channels, inputs).jets
            outputs = jets.reshape(len(points), len(channels), -1).swapaxes(0, 1)
        else:
            blocks = np.split(inputs, range(_BLOCK, len(points), _BLOCK), axis=1)
            passes = (propagate(layers, self.activation, channels, h, np) for h in blocks)
            outputs = np.hstack([sums[-1] for _, sums in passes])
        each = [Taylor(channels, dict(zip(channels, u.T, strict=True))) for u in outputs.T]
        unknowns = self.inputs.unknowns(each, self.inputs.direct(points, channels, np))
        jets = self.scaling.size * np.stack([list(u.terms.values()) for u in unknowns], axis=2)
        jets[0] += self.scaling.offset
        return jets

    def evaluate(
        self,
        expressions: Sequence["Expr"],
        points: Floats,
        normals: Floats | None = None,
        material: Indices | None = None,
    ) -> Floats:
        """Return the values (n, expressions) of expressions in the problem's symbols."""
        material = self._materials(points, material) if self.pieces else material
        return super().evaluate(self.as_learned(expressions), points, normals, material)

    def as_learned(self, expressions: Sequence["Expr"]) -> Sequence["Expr"]:
        """Put each unknown function as this model has it in place of its guess."""
        from rpinn.problem.language.known import known, rebound

        fields = {name: known(name, spline) for name, spline in self.splines().items()}
        return [rebound(each, fields) for each in expressions] if fields else expressions

    def standard_error(self, name: str, points: Floats) -> Floats:
        """Return the standard error (n,) of an unknown function at points of the domain."""
        splines = self.splines()
        if not isinstance(name, str) or name not in splines:
            raise InputError(
                f"{str(name)[:60]!r} is not an unknown function of this problem, which has "
                f"{', '.join(splines) or 'none'}. A learned constant's standard error is in "
                "`standard_errors` of the metrics."
            )
        if not self.uncertainty:
            raise InputError(
                f"this model holds no standard error of {name}: its network was too large for "
                "one, or its training failed. Solve again with a smaller network."
            )
        arguments = self.evaluate(splines[name].function.call.args, points)
        return splines[name].deviations(self.uncertainty[list(splines).index(name)], arguments)

    def scales(self, term: int) -> Floats:
        """Return what a term's residuals are divided by."""
        counts = [len(each.residuals) for each in self.problem.terms]
        return self.scaling.residual[sum(counts[:term]) :][: counts[term]]

    def relief(self, number: int, points: Floats, material: Indices | None = None) -> Floats:
        """Return factors (n, residuals) up to 1 that keep a term's residuals bounded.

        Near a singularity r^e, that of a residual of order k is r^(k - e).
        """
        term, variables = self.problem.terms[number], self.problem.variables
        factors = np.ones((len(points), len(term.residuals)))
        features = [f for part in self.pieces or (self,) for f in part.features]
        if term.kind == "data" or not any(isinstance(f, Singular) for f in features):
            return factors
        orders = np.array(list(map(variables.order, term.residuals)))
        for part, rows in self.parts(points, np.array(term.sides[0]) if term.sides else material):
            for _, f in stacked(part.features):
                if isinstance(f, Singular) and (powers := (orders - f.exponent).clip(0)).any():
                    near = f.distance(points[rows]).min(axis=0)[:, None] ** powers
                    factors[rows] = np.minimum(factors[rows], near)
        return factors

    def residual_weights(self, term: int, points: Floats) -> Floats:
        """Return the factors (n, residuals) that make a term's residuals those of training."""
        weights = self.relief(term, points)
        for part, rows in self.parts(points):
            weights[rows] /= part.changed(self.problem).scales(term)
        return weights

    def packed(self) -> tuple[dict[str, Floats], dict[str, Any]]:
        """Return the arrays, and the facts in JSON, from which `unpacked` makes the model again."""
        arrays, facts = self._packed_network()
        facts["problem"] = self.statement.content
        arrays |= {f"uncertainty.{number}": root for number, root in enumerate(self.uncertainty)}
        for number, window in enumerate(self.windows):
            its_arrays, its_facts = window._packed_network()
            arrays |= nested(f"window{number}", its_arrays)
            facts.setdefault("windows", []).append(its_facts | {"end": float(self.ends[number])})
        return arrays | nested("problem", self.statement.arrays), facts

    def _packed_network(self) -> tuple[dict[str, Floats], dict[str, Any]]:
        arrays = {"theta": self.theta} | nested("scaling", vars(self.scaling))
        facts: dict[str, Any] = {"sizes": self.sizes, "activation": self.activation}
        if self.features:
            facts["features"] = list(map(as_facts, self.features))
        for number, piece in enumerate(self.pieces):
            arrays |= nested(f"piece{number}", vars(piece.scaling))
            entry = {"features": list(map(as_facts, piece.features)), "rows": piece.rows.tolist()}
            facts.setdefault("pieces", []).append(entry)
        return arrays, facts

    def save(self, path: Path, arrays: Any = (), facts: Any = ()) -> None:
        """Write the model's file. Mappings of further arrays and facts go in beside its own."""
        its_arrays, its_facts = self.packed()
        write_arrays(path, "model", its_arrays | dict(arrays), its_facts | dict(facts))


def unpacked(arrays: Mapping[str, Floats], facts: Mapping[str, Any]) -> Model:
    """Return the model that `packed` gave. Damage raises LookupError, TypeError or ValueError."""
    statement = Statement(facts["problem"], unnested("problem", arrays))
    groups: dict[str, dict[str, Floats]] = {}
    for name, array in arrays.items():  # in one pass, since there may be thousands of windows
        group, _, rest = name.partition(".")
        groups.setdefault(group, {})[rest] = array
    entries, roots = dict(facts).get("windows", ()), groups.get("uncertainty", {})
    return replace(
        _network(statement, arrays, facts),
        windows=tuple(_network(statement, groups[f"window{n}"], e) for n, e in enumerate(entries)),
        ends=tuple(float(entry["end"]) for entry in entries),
        uncertainty=tuple(roots[str(number)] for number in range(len(roots))),
    )


def _network(statement: Statement, arrays: Mapping[str, Floats], facts: Mapping[str, Any]) -> Model:
    scaling, sizes, pieces = Scaling(**unnested("scaling", arrays)), tuple(facts["sizes"]), []
    for number, entry in enumerate(facts.get("pieces", ())):
        features, rows = tuple(map(from_facts, entry["features"])), np.array(entry["rows"], int)
        pieces.append(Piece(Scaling(**unnested(f"piece{number}", arrays)), features, rows))
    features, theta = tuple(map(from_facts, facts.get("features", ()))), arrays["theta"].ravel()
    model = Model(statement, sizes, facts["activation"], scaling, theta, features, tuple(pieces))
    if len(theta) < model.spline_start:
        raise ValueError("weights are missing")
    for number in range(len(pieces) or 1):
        model.piece(number)(statement.domain.lower[None])  # fails unless the shapes agree
    return model


def load_model(path: Path) -> Model:
    arrays, facts = read_arrays(path, "model")
    try:
        return unpacked(arrays, facts)
    except (LookupError, TypeError, ValueError):
        raise InputError(f"{path}: this model file is damaged. Copy or solve it again.") from None


def layer_sizes(statement: Statement, depth: int, width: int) -> tuple[int, ...]:
    domain = statement.domain
    return (domain.dimension + len(domain.periodic), *[width] * depth, len(statement.unknowns))


def count_weights(sizes: Sequence[int]) -> int:
    return sum((inputs + 1) * outputs for inputs, outputs in pairwise(sizes))


def new_model(
    statement: Statement,
    sizes: tuple[int, ...],
    activation: str,
    scaling: Scaling,
    rng: np.random.Generator,
) -> Model:
    """Draw Glorot weights. The first biases are random, or all first neurons would meet at 0."""
    theta = np.zeros(count_weights(sizes) + len(scaling.guess))
    model = Model(statement, sizes, activation, scaling, theta)
    layers = model.layers(theta)
    for weights, _ in layers:
        weights[:] = rng.normal(0, np.sqrt(2 / sum(weights.shape)), weights.shape)
    layers[0][1][:] = rng.uniform(-0.5, 0.5, sizes[1])
    return model
