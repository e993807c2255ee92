"""The stage that estimates a network's error, with no reference solution."""

import logging
from dataclasses import replace

import numpy as np

from rpinn.assess.assessment import Assessment
from rpinn.base import work
from rpinn.base.arrays import Floats
from rpinn.base.files import nested, unnested
from rpinn.base.settings import BUDGET, Settings
from rpinn.base.threads import workers
from rpinn.correct.correction import Goal
from rpinn.correct.failure import Failure, NotUnique, Unavailable
from rpinn.correct.moments import pooled
from rpinn.correct.stage import refined
from rpinn.network.model import Model

log = logging.getLogger("rpinn")

# For a full and for a rough estimate: its own error over the network's, and its most work.
_LIMITS = {False: (0.03, 15.0), True: (0.3, 6.0)}
_SHARE = 0.2  # of the budget
_ROUNDING = 1e-13
_INNER_MEMBERS, _ROUGH_MEMBERS, _MOST_CORNERS = 6, 3, 8
_ALIKE = 0.15  # of the worst member's error: if its check moves it more, all members are checked
_RESOLVED = 0.5  # of the network's error: the most that a correction may leave, to be of use
_MEASURED = (
    "This is the distance from the solution of the equations with the learned values as they are. "
    "It leaves out their own errors, which come from the data. Where the conditions leave the "
    "solution open, the network's values are taken as right."
)
_UNRESOLVED = (
    "The finite elements that could be afforded do not resolve the network's error, so their own "
    "error is added to it, and the corrected field may be no better than the network."
)


def assess(model: Model, settings: Settings, rough: bool = False) -> Assessment:
    """Return the network's error, as its distance from a coarsely corrected field.

    A `rough` estimate is good to about a third, and is not confirmed by a further refinement.
    """
    if not settings.error_estimate.enabled:
        return Assessment(reason="error_estimate.enabled is false")
    accuracy, most = _LIMITS[rough]
    allowed = min(most, _SHARE * (settings.budget or BUDGET))
    goal, model = Goal(_ROUNDING, allowed, np.inf, accuracy, not rough), model.fast()
    with workers(), np.errstate(all="ignore"), work.tallied() as tally:
        try:
            result = _of_family(model, goal) if model.problem.family else _of_one(model, {}, goal)
        except Unavailable as limit:
            result = Assessment(reason=str(limit))
        except Exception as failure:  # a trained network is worth more than its estimate
            log.debug("The error estimate failed.", exc_info=True)
            reason = str(failure)
            if not isinstance(failure, Failure):
                reason = f"the finite-element solve failed ({type(failure).__name__}: {failure})"
            remedy = "Raise `budget`" if settings.automatic else "Train longer or on more points"
            remedy += ", and check that the problem has a solution"
            doubt = f"The network is unchecked and may be wrong: {reason}. {remedy}."
            result = Assessment(reason=reason, warnings=(doubt,))
    return replace(result, work=tally.seconds)


def _of_one(model: Model, member: dict[str, float], goal: Goal) -> Assessment:
    """Return the errors on one forward problem, or raise Unavailable or Failure with the reason."""
    notes = [_MEASURED] * model.problem.has_data
    try:
        correction = refined(model, goal, tuple(member.values()))
    except Unavailable as limit:
        if isinstance(limit, NotUnique) and not model.problem.has_data:
            raise
        log.debug("No finite elements, since %s.", limit)
        from rpinn.assess.meshless import without_mesh  # slow to import

        return without_mesh(model.member(member) if member else model, not goal.is_checked, notes)
    moments, given = correction.moments, model.parameters()
    assert moments and correction.network_linf is not None
    if not correction.error < max(_RESOLVED * correction.network_error, 10 * goal.tolerance):
        moments = replace(moments, error=moments.error + np.square(correction.rms))
        notes.append(_UNRESOLVED)
    return Assessment.of(
        moments,
        correction.network_linf,
        arrays=unnested("field", correction.arrays),
        uses_network=correction.uses_network,
        corrected_error=correction.error,
        note=" ".join(notes) or None,
        parameter_errors={name: given[name] - v for name, v in correction.parameters.items()},
        unbounded=correction.unbounded,
    )


def _of_family(model: Model, goal: Goal) -> Assessment:
    """Members inside the ranges stand for the whole, and the worst is likely at a corner.

    Each gets a rough estimate. The worst is then estimated again more finely, and if that moves
    it, so are all.
    """
    spans = {p.name: p.range for p in model.problem.family if p.range}
    inner, corners = _members(len(spans), not goal.is_checked)
    members = [
        {name: float(spans[name].at(share)) for name, share in zip(spans, unit, strict=True)}
        for unit in (*inner, *corners)
    ]

    def assessed(member: dict[str, float], goal: Goal) -> Assessment:
        return _of_one(model, member, replace(goal, budget=work.spent() + goal.budget / 2))

    rough = replace(goal, share=max(goal.share, 0.3), is_checked=False)
    results = [assessed(member, rough) for member in members]
    if goal.is_checked:
        worst = int(np.argmax([result.by_variation or 0.0 for result in results]))
        first, results[worst] = results[worst], assessed(members[worst], goal)
        if not np.isclose(first.linf or 0.0, results[worst].linf or 0.0, rtol=_ALIKE, atol=0):
            for n in (n for n in range(len(members)) if n != worst):
                results[n] = assessed(members[n], goal)
    unsure = min(result.moments.unsure for result in results if result.moments)
    moments = [replace(result.moments, unsure=unsure) for result in results if result.moments]
    arrays, facts = dict[str, Floats](), []
    for number, (member, result) in enumerate(zip(members, results, strict=True)):
        arrays |= nested(f"member{number}", result.arrays)
        facts.append({"values": member, "facts": result.facts})
    return Assessment.of(
        pooled(moments[: len(inner)]),
        max(result.linf or 0.0 for result in results),
        arrays=arrays,
        worst_relative_l2=max(each.relative_l2 for each in moments),
        note=f"The figures are from {len(members)} members of the family.",
        member_facts=tuple(facts),
    )


def _members(count: int, rough: bool) -> tuple[Floats, Floats]:
    """Return points of the unit cube: a Latin hypercube, and corners in opposite pairs."""
    rng = np.random.default_rng(0)
    inner = (_ROUGH_MEMBERS if rough else _INNER_MEMBERS) + 2 * (count - 1)
    steps = np.column_stack([rng.permutation(inner) for _ in range(count)])
    numbers = np.append(0, 1 + rng.permutation(2 ** (count - 1) - 1))
    half = (numbers[: 1 if rough else _MOST_CORNERS // 2, None] >> np.arange(count)) & 1
    return (steps + 0.5) / inner, np.vstack([half, 1 - half]).astype(float)
