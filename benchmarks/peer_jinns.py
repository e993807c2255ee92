"""poisson_peak and burgers in jinns, on JAX in float64.

`jinns.solve` compiles anew at each call, and cannot stop by the clock. So the steps are taken here,
by its network, its loss and its optimisers, in a loop that is compiled once.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jinns
import numpy as np
import optax
from jinns.data._Batchs import PDEStatioBatch
from jinns.optimizers import scale_by_SSBroyden_family, vanilla_ngd
from jinns.solver._utils import _loss_evaluate_and_natural_gradient_step

from rpinn.base.arrays import Floats

jax.config.update("jax_enable_x64", True)

_POOL, _VISCOSITY, _FIRST_VISCOSITY = 50_000, 0.001 / np.pi, 0.03


class Plan(NamedTuple):
    """steps: between redraws. offset: RAD's c. continuation: its share of the time."""

    optimizer: str
    depth: int
    width: int
    steps: int
    points: int = 3000
    offset: float = 0.3
    continuation: float = 0.15


PLANS = {
    ("natural gradient", "poisson_peak"): Plan("natural gradient", 3, 20, 5),
    ("natural gradient", "burgers"): Plan("natural gradient", 4, 16, 5),
    ("SSBroyden", "poisson_peak"): Plan("SSBroyden", 3, 16, 500),
    ("SSBroyden", "burgers"): Plan("SSBroyden", 3, 16, 50, continuation=0.4),
}


def _along(axis: int, x: Any, u: Any, params: Any) -> tuple[Any, Any, Any]:
    """u and two derivatives, in forward mode, which is faster than `jinns.loss.laplacian_rev`."""

    def slope(y: Any) -> Any:
        return jax.jvp(lambda z: u(z, params), (y,), (jnp.eye(2)[axis],))

    (value, first), (_, second) = jax.jvp(slope, (x,), (jnp.eye(2)[axis],))
    return value, first, second


class _Poisson(jinns.loss.PDEStatio):
    def equation(self, x: Any, u: Any, params: Any) -> Any:
        r2 = jnp.sum((x - 0.5) ** 2)
        source = (4000 - 4e6 * r2) * jnp.exp(-1000 * r2)
        return (_along(0, x, u, params)[2] + _along(1, x, u, params)[2] + source) / 100


class _Burgers(jinns.loss.PDEStatio):
    """Time is the second coordinate."""

    def equation(self, x: Any, u: Any, params: Any) -> Any:
        here, u_x, u_xx = _along(0, x, u, params)
        return _along(1, x, u, params)[1] + here * u_x - params.eq_params.nu * u_xx


def _loss(problem: str, plan: Plan, seed: int) -> tuple[Any, Any]:
    """The conditions are built into the output."""
    sizes = [2, *[plan.width] * plan.depth, 1]
    layers = [part for pair in pairwise(sizes) for part in ((eqx.nn.Linear, *pair), (jnp.tanh,))]

    def output(x: Any, raw: Any, _: Any) -> Any:
        if problem == "burgers":
            return (1 - x[0] ** 2) * x[1] * raw - jnp.sin(jnp.pi * x[0])
        return jnp.prod(4 * x * (1 - x)) * raw

    u, weights = jinns.nn.PINN_MLP.create(
        key=jax.random.PRNGKey(seed),
        eqx_list=tuple(layers[:-1]),
        eq_type="PDEStatio",
        input_transform=lambda x, _: 3 * (x if problem == "burgers" else 2 * x - 1),
        output_transform=output,
    )
    params = jinns.parameters.Params(nn_params=weights, eq_params={"nu": jnp.array(_VISCOSITY)})
    with warnings.catch_warnings(action="ignore"):  # that there is no condition
        loss = jinns.loss.LossPDEStatio(
            u=u,
            dynamic_loss=_Burgers() if problem == "burgers" else _Poisson(),
            loss_weights=jinns.loss.LossWeightsPDEStatio(dyn_loss=1.0),
            params=params,
        )
    return loss, params


def _natural_gradient(loss: Any, params: Any, steps: int) -> tuple[Any, Callable]:
    """The ridge rises when a step fails or has to be shortened, and falls otherwise."""
    search = optax.scale_by_backtracking_linesearch(max_backtracking_steps=15)
    optimizer = vanilla_ngd(gram_reg=jnp.array(1.0), linesearch=search)

    def step(batch: Any, _: int, carried: Any) -> Any:
        params, ridge = carried
        state = eqx.tree_at(lambda own: own.ridge_reg, optimizer.init(params), ridge)
        own = {"params": params, "last_non_nan_params": params, "state": state}
        moved, state = _loss_evaluate_and_natural_gradient_step(
            batch=batch, loss=loss, optimizer=optimizer, **own
        )[2:4]
        is_lower = loss.evaluate(moved, batch)[0] < loss.evaluate(params, batch)[0]
        is_long = is_lower & (optax.tree.get(state.tx_state, "learning_rate") > 0.3)
        ridge = jnp.clip(ridge * jnp.where(is_long, 0.5, 3.0), 1e-16, 1e4)
        return jax.lax.cond(is_lower, lambda: moved, lambda: params), ridge

    def run(params: Any, ridge: Any, batch: Any) -> Any:
        return jax.lax.fori_loop(0, steps, partial(step, batch), (params, ridge))

    return jnp.array(1e-2, float), jax.jit(run)


def _broyden(loss: Any, params: Any, steps: int) -> tuple[Any, Callable]:
    """A step that raises the loss or spoils the inverse Hessian is dropped for a new start."""
    optimizer = scale_by_SSBroyden_family()

    def step(batch: Any, _: int, carried: Any) -> Any:
        params, state = carried

        def value_of(own: Any) -> Any:
            return loss.evaluate(own, batch)[0]

        value, slope = jax.value_and_grad(value_of)(params)
        more = {
            "value": value,
            "grad_pt": slope,
            "value_fn": value_of,
            "grad_fn": jax.grad(value_of),
        }
        change, state = optimizer.update(slope, state, params, **more)
        return jax.lax.cond(
            jnp.isfinite(state.hk).all() & (state.linesearch_state.value <= value),
            lambda: (optax.apply_updates(params, change), state),
            lambda: (params, optimizer.init(params)),
        )

    def run(params: Any, state: Any, batch: Any) -> Any:
        return jax.lax.fori_loop(0, steps, partial(step, batch), (params, state))

    return optimizer.init(params), jax.jit(run)


def train(problem: str, seconds: float, seed: int, plan: Plan) -> Iterator[tuple[float, Callable]]:
    """Rounds of steps with RAD between them. Yields CPU seconds and the prediction.

    Compiling is not counted. Burgers' viscosity is continued as in burgers.yaml.
    """
    (loss, params), rng, spent = _loss(problem, plan, seed), np.random.default_rng(seed), 0.0
    method = _broyden if plan.optimizer == "SSBroyden" else _natural_gradient
    state, run = method(loss, params, plan.steps)
    lower = [-1 if problem == "burgers" else 0, 0]

    def batch_of(points: Floats) -> Any:
        return PDEStatioBatch(domain_batch=jnp.array(points), border_batch=None)

    @jax.jit
    def residuals(params: Any, batch: Any) -> Any:
        return jax.tree.leaves(loss.evaluate_per_sample(params, batch))[0]

    def one_round(params: Any, state: Any) -> Any:
        way = min(1, spent / seconds / plan.continuation)
        nu = _FIRST_VISCOSITY * (_VISCOSITY / _FIRST_VISCOSITY) ** way
        params = eqx.tree_at(lambda own: own.eq_params.nu, params, jnp.array(nu, float))
        pool = rng.uniform(lower, 1, (_POOL, 2))
        size = np.abs(residuals(params, batch_of(pool))).ravel()
        chance = size / size.mean() + plan.offset
        points = rng.choice(pool, plan.points, False, chance / chance.sum())
        return jax.block_until_ready(run(params, state, batch_of(points)))

    values = jax.jit(jax.vmap(loss.u, (0, None)))
    one_round(*one_round(params, state))
    while spent < seconds:
        begun = time.process_time()
        params, state = one_round(params, state)
        spent += time.process_time() - begun
        yield spent, lambda points, own=params: np.asarray(values(points, own))
