from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest

from rpinn.train.objective import Objective


@dataclass
class Plain:
    """A batch from a function for the residuals and one for their Jacobian."""

    function: Any
    slopes: Any
    shape: tuple

    def residuals(self, theta):
        with np.errstate(all="ignore"):
            return self.function(theta).reshape(self.shape)

    def pullback(self, theta, cotangent):
        r = self.residuals(theta)
        with np.errstate(all="ignore"):
            return r, (r if cotangent is None else cotangent).ravel() @ self.slopes(theta)

    def jacobian(self, theta, start, out):
        out[:, 0] = self.slopes(theta)[start : start + len(out)]


@pytest.fixture(scope="session")
def objective_of():
    return lambda function, slopes, rows: Objective([Plain(function, slopes, (rows, 1))])
