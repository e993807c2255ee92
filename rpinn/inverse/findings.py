"""How well the data determine what was learned: standard errors, the noise, and warnings."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats, Mask
from rpinn.inverse.evidence import Linear, likeliest, mean_square_error
from rpinn.inverse.inference import Inference
from rpinn.inverse.sensitivity import sensitivity, sizes_of
from rpinn.network.guesses import at_guesses, reached
from rpinn.network.model import Model, count_weights
from rpinn.problem.checks.probes import probes
from rpinn.train.objective import Objective
from rpinn.train.state import TrainingState

_VAGUE = 0.5  # a parameter is not determined if it could be off by this share of its size
_KEPT = 1e-4  # of the largest deviation, in the root of a covariance
# The data say little of a function where its standard error is above these shares of its prior
# deviation and of its size; and so much of its place is worth a warning.
_UNSEEN, _UNSURE, _WIDESPREAD = 0.5, 0.1, 0.05
_NOISIER, _SHRUNK = 1.2, 0.03
_AVERAGING = 25  # the work of the average over priors, in evaluations of the evidence
_UNSETTLED = (
    "The fit to the data has not settled: more training would change what was learned. "
    "Raise `budget`, or the counts of steps if they are set."
)
_COLLAPSED = (
    "Training has taken {} to almost zero, where an equation holds for any solution, so nothing "
    "that was learned can be trusted. Either the data fix them only up to a factor: then give one "
    "value, or a flux. Or the guess is far too large: then lower it."
)
_UNDETERMINED = (
    "The data do not determine {}: values far from what was learned fit them as well. Measure "
    "where there is an effect, or give a value; of the factors in a product, give all but one."
)
_UNRESOLVED = (
    "The modes near the guess were too fine for the search among them, so another eigenvalue may "
    "be nearer to it than the one found. Solve with other guesses too."
)


class _Spread(NamedTuple):
    """covariance: of the learned entries of theta, the parameters' first.

    is_known: whether the data determine each parameter. draws: as `Sensitivity.draws` gives them.
    roots: of the covariance of each unknown function's coefficients.
    """

    covariance: Floats
    is_known: Mask
    draws: Floats
    roots: tuple[Floats, ...] = ()


def concluded(
    model: Model, objective: Objective, inference: Inference | None, state: TrainingState
) -> Model:
    """Return the model with its uncertainty, and add what the fit shows to the state's findings."""
    findings: dict[str, Any] = {"warnings": [_UNRESOLVED] * state.fit.is_mode_in_doubt}
    if inference:
        spread = _inferred(model, objective, inference, state, findings)
    else:
        spread = _of_constants(model, objective)
    model = model.changed(uncertainty=spread.roots) if spread else model
    if gone := _collapsed(model):
        spread, findings["warnings"] = None, [_COLLAPSED.format(" and ".join(gone))]
    errors: dict[str, float | None] = {}
    if spread:
        for k, parameter in enumerate(model.problem.learned):
            error = float(model.scaling.step[k] * np.sqrt(abs(spread.covariance[k, k])))
            errors[parameter.name] = error if spread.is_known[k] else None
    if vague := [name for name in errors if errors[name] is None]:
        findings["warnings"].append(_UNDETERMINED.format(" and ".join(vague)))
    findings |= {"is_fitted": state.fit.is_settled and not gone, "standard_errors": errors}
    state.findings = state.findings | findings
    state.fit.draws = spread.draws if spread and spread.is_known.all() else None
    return model


def _inferred(
    model: Model,
    objective: Objective,
    inference: Inference,
    state: TrainingState,
    findings: dict[str, Any],
) -> _Spread | None:
    """Return the spread under the likeliest noise. With functions it is that of the posterior."""
    if not (linearised := inference.linear(objective, state)):
        return None
    (trained, paths), linear = linearised, likeliest(linearised[0])[0]
    inference.judge(trained, state.fit)
    findings["warnings"] += [] if state.fit.is_settled else [_UNSETTLED]
    # A fit through every datum shows nothing of a noise that is not given.
    spare = [response.free - len(linear.widths) for response in linear.responses]
    if not model.problem.functions and (np.less(spare, 0.5) & ~linear.given).any():
        return None
    names, is_exact = [term.place for term in inference.terms.values()], inference.is_exact(linear)
    findings["noise"] = dict(zip(names, (linear.noise * ~is_exact).tolist(), strict=True))
    findings["warnings"] += [
        f"The measurements of {name} scatter by {noise:.3g} about the fit, and their `noise` is "
        f"{stated:.3g}. The standard errors use the larger figure. Check the noise, the equations "
        "and the conditions."
        for name, stated, noise in zip(names, inference.given, linear.noise, strict=True)
        if noise > _NOISIER * stated > 0
    ]
    variances = list((inference.unit(state.fit) * linear.noise / trained.noise) ** 2)
    if not model.problem.functions:
        return _of_constants(model, objective, () if is_exact.all() else variances)
    squares, roots = mean_square_error(linear), []  # what training has left undone counts too
    state.work += _AVERAGING * linear.work
    for block in linear.blocks:
        values, vectors = np.linalg.eigh(squares[block, block])
        kept = values > _KEPT**2 * values[-1]
        roots.append(np.ascontiguousarray(vectors[:, kept] * np.sqrt(values[kept])))
    findings["warnings"] += _unseen(model, linear, roots)
    is_known = squares.diagonal()[: len(linear.widths)] < (_VAGUE * sizes_of(model)) ** 2
    return _Spread(squares, is_known, paths.draws(squares, variances), tuple(roots))


def _of_constants(
    model: Model, objective: Objective, variances: Sequence[float] = ()
) -> _Spread | None:
    """Return how far independent noise in the data moves the parameters.

    To first order a change e of the data's residuals moves theta by -(J^T J)^-1 J_data^T e.
    `variances` are those of the residuals in each batch of data; by default their mean squares.
    """
    count, weights = len(model.problem.learned), count_weights(model.sizes)
    free = [len(t.points) - count for t in model.problem.terms if t.points is not None]
    if not free or (not variances and min(free) <= 0):
        return None
    if not (paths := sensitivity(objective, model.theta, weights, weights + np.arange(count))):
        return None
    variances = variances or [r.misfit / n for r, n in zip(paths.responses, free, strict=True)]
    slopes = [response.rows[:, :-1] for response in paths.responses]
    noise = sum(variance * a.T @ a for variance, a in zip(variances, slopes, strict=True))
    values, vectors = np.linalg.eigh(paths.curvature)
    inverse = vectors / np.maximum(values, 1e-15 * values.max(initial=1e-80)) @ vectors.T
    covariance = inverse @ noise @ inverse
    # What a large change costs must stand out from the noise, and from the network's own residuals.
    rises = (_VAGUE * sizes_of(model)) ** 2 / inverse.diagonal()
    is_known = rises > min(variances) + _VAGUE * objective.loss_without_data(model.theta)
    return _Spread(covariance, is_known, paths.draws(covariance, variances))


def _collapsed(model: Model) -> list[str]:
    """Return the names of what has shrunk toward zero, and has taken a whole equation with it.

    Where a factor common to all terms is free, training lowers the residual by lowering that.
    """
    problem, guessed, names = model.problem, at_guesses(model), []
    points = probes(problem, None)[0]

    def have_shrunk(expressions: list[sp.Expr]) -> bool:
        now, before = (np.abs(m.evaluate(expressions, points)).mean(0) for m in (model, guessed))
        return bool(before.any() and (now < _SHRUNK * before)[before > 0].all())

    learned = [(p.name, p.symbol) for p in problem.learned]
    learned += [(function.name, function.call) for function in problem.functions]
    for residual in problem.equations.residuals:
        held = [(name, thing) for name, thing in learned if residual.has(thing)]
        if held and have_shrunk([residual.diff(jet) for jet in problem.variables.jets(residual)]):
            names += [name for name, thing in held if have_shrunk([thing])]
    return list(dict.fromkeys(names))


def _unseen(model: Model, linear: Linear, roots: list[Floats]) -> Iterator[str]:
    """Warn of each function that is hardly better known in places than without any data."""
    splines, domain = model.splines(), model.problem.domain
    for (name, spline), root, prior in zip(splines.items(), roots, linear.priors, strict=True):
        points, arguments = reached(model, spline)
        errors, size = spline.deviations(root, arguments), spline((), *arguments.T)
        size, amplitude = np.sqrt(np.mean(size**2)), np.exp(prior.logs[0]) * spline.unit
        if (share := np.mean(errors > max(_UNSEEN * amplitude, _UNSURE * size))) > _WIDESPREAD:
            unit = domain.to_unit(points)[errors.argmax()].round(3)  # probes stay a hair inside
            point = domain.lower + unit * domain.extent
            yield (
                f"The data say little of {name} over {share:.0%} of where it is used. At "
                f"{model.problem.variables.describe(point)} its standard error is "
                f"{errors.max():.3g}, and its usual size is {size:.3g}. Measure there too, or give "
                "its value there in a condition."
            )
