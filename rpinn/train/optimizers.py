"""The optimisers, by name.

An optimiser is a generator: given the objective, theta and its memory, it yields the new theta
and loss after each step, and ends when it finds no way down. All that it carries from step to
step is in `memory`, so a run may stop after any step and go on with the same bits.
"""

from collections.abc import Callable, Iterator
from typing import TypeAlias

from rpinn.base.arrays import Floats
from rpinn.base.settings import Training
from rpinn.train.adam import adam
from rpinn.train.gauss_newton import gauss_newton
from rpinn.train.lbfgs import lbfgs
from rpinn.train.objective import Objective

Optimizer: TypeAlias = Callable[
    [Objective, Floats, dict[str, Floats], Training], Iterator[tuple[Floats, float]]
]

OPTIMIZERS: dict[str, Optimizer] = {"gauss_newton": gauss_newton, "lbfgs": lbfgs, "adam": adam}
