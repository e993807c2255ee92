"""The stage that estimates a network's error, with no reference solution."""

import logging
from dataclasses import replace

import numpy as np

from rpinn.assess.assessment import Assessment
from rpinn.base.settings import BUDGET, Settings
from rpinn.base.threads import workers
from rpinn.base.work import tallied
from rpinn.correct.correction import Goal
from rpinn.correct.failure import Failure, Unavailable
from rpinn.network.model import Model

log = logging.getLogger("rpinn")

# For a full and for a rough estimate: its own error over the network's, and its most work.
_LIMITS = {False: (0.03, 15.0), True: (0.3, 6.0)}
_SHARE = 0.2  # of the budget
_ROUNDING = 1e-13


def assess(model: Model, settings: Settings, rough: bool = False) -> Assessment:
    """Return the network's error, as its distance from a coarsely corrected field.

    A `rough` estimate is good to about a third, and is not confirmed by a further refinement.
    """
    if not settings.error_estimate.enabled:
        return Assessment(reason="error_estimate.enabled is false")
    from rpinn.assess.members import estimated  # slow to import

    accuracy, most = _LIMITS[rough]
    allowed = min(most, _SHARE * (settings.budget or BUDGET))
    with workers(), np.errstate(all="ignore"), tallied() as tally:
        try:
            result = estimated(model.fast(), Goal(_ROUNDING, allowed, np.inf, accuracy, not rough))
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
