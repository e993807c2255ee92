"""The units and spans of unknown functions: at first from the scales, and then from the network."""

from dataclasses import replace

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.network.chained import slope_in_call
from rpinn.network.model import Model, count_weights
from rpinn.network.scaling import mean_magnitude, probes_of
from rpinn.network.splines import COUNTS, Spline
from rpinn.problem.checks.probes import probes
from rpinn.problem.definition import Problem
from rpinn.problem.language.known import Function, Learned

_MARGIN = 0.1  # of the values that an argument takes, by which its span reaches beyond them


def with_functions(model: Model) -> Model:
    """Return the model with each unknown function as its guess, at the end of theta.

    A function's unit is the size of its guess or, if more, what moves a residual by its scale.
    """
    problem, parts = model.problem, [model.theta]

    def probed(term: int, expressions: tuple[sp.Expr, ...]) -> list[Floats]:
        each = probes_of(problem, [replace(problem.terms[term], residuals=expressions)], 8192)
        return [probe.at(model.scaling.offset, model.scaling.size) for probe in each]

    for function in problem.functions:
        terms, call = _terms_with(problem, function), function.call
        spans = _spanning(problem, function, np.hstack([probed(t, call.args) for t in terms]).T)
        slopes = tuple(slope_in_call(r, call) for r in problem.terms[terms[0]].residuals)
        gain = max(list(map(mean_magnitude, probed(terms[0], slopes))) / model.scales(terms[0]))
        unit, count = max(abs(function.guess), 1 / gain if gain else 0) or 1.0, COUNTS[len(spans)]
        parts.append(Spline(function, 0, count, unit, spans, np.zeros(count ** len(spans))).numbers)
    return model.with_theta(np.concatenate(parts))


def at_guesses(model: Model) -> Model:
    """Return the same network, with all that is learned put back to its guess."""
    theta = model.theta.copy()
    theta[count_weights(model.sizes) : model.spline_start] = 0
    for spline in model.splines().values():
        theta[spline.entries] = 0
    return model.with_theta(theta)


def with_new_spans(model: Model) -> Floats:
    """Return theta, with spans that suit the values which each function's arguments now take."""
    theta = model.theta.copy()
    for spline in model.splines().values():
        spans = _spanning(model.problem, spline.function, reached(model, spline)[1])
        if (0.6 * _MARGIN * np.ptp(spans, axis=1) < np.abs(spans - spline.spans).T).any():
            theta[spline.start : spline.entries.stop] = spline.over(spans).numbers
    return theta


def reached(model: Model, spline: Spline) -> tuple[Floats, Floats]:
    """Return points of the places where a function is used, and its arguments (n, k) there."""
    problem, function = model.problem, spline.function
    places = [probes(problem, problem.terms[n].region) for n in _terms_with(problem, function)]
    arguments = [model.evaluate(function.call.args, *place) for place in places]
    return np.vstack([points for points, _ in places]), np.vstack(arguments)


def _terms_with(problem: Problem, function: Function) -> list[int]:
    calls = (sp.Tuple(*term.residuals).atoms(Learned) for term in problem.terms)
    return [n for n, each in enumerate(calls) if function.name in {call.label for call in each}]


def _spanning(problem: Problem, function: Function, arguments: Floats) -> Floats:
    """Return spans (k, 2) that hold these values (n, k). A coordinate's is that of the domain."""
    arguments = np.nan_to_num(arguments, posinf=0, neginf=0)
    lower, upper = arguments.min(axis=0), arguments.max(axis=0)
    width = np.maximum(upper - lower, 1e-9 * np.abs(upper))
    margin = _MARGIN * np.where(width > 0, width, 1)
    spans = zip(function.call.args, np.column_stack([lower - margin, upper + margin]), strict=True)
    bounds = dict(zip(problem.domain.coordinates, problem.domain.bounds, strict=True))
    return np.array([bounds.get(str(argument), span) for argument, span in spans])
