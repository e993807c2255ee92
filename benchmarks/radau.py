"""The default solve beside scipy's Radau, by the method of lines, on one thread.

Radau has differences of the eighth order, on a grid that is graded by hand toward Burgers' shock,
and the exact sparse Jacobian. Its grid and tolerance are chosen after its errors are seen, only its
quickest solve that meets the tolerance is counted, and it gives no estimate of its error. Errors
are RMS over the standard deviation, on the whole span.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from common import fastest, figure, header, path_of, processor, read, row, solve, warm_up
from scipy import sparse, special
from scipy.integrate import solve_ivp
from scipy.interpolate import make_interp_spline
from truth import by_variation

from rpinn.base.arrays import Floats
from rpinn.problem.reference import Truth

_STENCIL, _SCORED = 9, 2000
_NODES = [round(40 * 1.3**k) for k in range(12)]
_SLACKS = (100, 10, 1, 0.1, 0.01, 0.001)  # Radau's tolerance, over the error that is asked for
_SWING = 1.5  # the pendulum's greatest angle

Error = Callable[[], float]


def differences(x: Floats) -> list[sparse.csr_array]:
    """The first and second derivatives at the inner nodes, from the values at all nodes."""
    inner = np.arange(1, len(x) - 1)
    near = np.clip(inner - _STENCIL // 2, 0, len(x) - _STENCIL)[:, None] + np.arange(_STENCIL)
    step = (x[inner + 1] - x[inner - 1])[:, None]
    powers = ((x[near] - x[inner, None]) / step)[:, :, None] ** np.arange(_STENCIL)
    weights, starts = np.linalg.inv(powers), np.arange(len(inner) + 1) * _STENCIL
    parts = weights[:, 1] / step, 2 * weights[:, 2] / step**2
    return [sparse.csr_array((part.ravel(), near.ravel(), starts)) for part in parts]


def lines(
    x: Floats, start: Floats, ends: Callable, terms: Callable, nu: float, rtol: float, truth: Truth
) -> Error:
    """Solves u_t = nu u_xx + f. `terms` gives f and its derivatives by u and by u_x."""
    first, second = differences(x)
    slope, diffusion = first[:, 1:-1], nu * second[:, 1:-1]

    def whole(t: float, u: Floats) -> Floats:
        left, right = ends(t)
        return np.concatenate([[left], u, [right]])

    def rate(t: float, u: Floats) -> Floats:
        values = whole(t, u)
        return nu * (second @ values) + terms(u, first @ values)[0]

    def jacobian(t: float, u: Floats) -> sparse.csc_array:
        _, by_u, by_slope = terms(u, first @ whole(t, u))
        return (diffusion + sparse.diags_array(by_u) + slope * by_slope[:, None]).tocsc()

    found = solve_ivp(
        rate, (0, 1), start[1:-1], "Radau", dense_output=True, jac=jacobian, rtol=rtol, atol=rtol
    )

    def error() -> float:
        if not found.success:
            return np.inf
        places, times = truth.points.T
        basis = make_interp_spline(x, np.eye(len(x)), _STENCIL)(places)
        states = np.array([whole(t, u) for t, u in zip(times, found.sol(times).T, strict=True)])
        return by_variation((basis * states).sum(axis=1, keepdims=True), truth)

    return error


def burgers(nu: float, truth: Truth, rtol: float, nodes: int) -> Error:
    x = 2 * nu * np.sinh(np.linspace(-1, 1, nodes) * np.arcsinh(0.5 / nu))
    terms = lambda u, u_x: (-u * u_x, -u_x, -u)  # noqa: E731
    return lines(x, -np.sin(np.pi * x), lambda t: (0, 0), terms, nu, rtol, truth)


def moving_front(truth: Truth, rtol: float, nodes: int) -> Error:
    def exact(x: Floats, t: float) -> Floats:
        return special.expit(25 * t / 3 - np.sqrt(10 / 0.012) * (x + 0.2)) ** 2

    x = np.linspace(-1, 1, nodes)
    terms = lambda u, u_x: (10 * u * (1 - u), 10 - 20 * u, 0 * u)  # noqa: E731
    return lines(x, exact(x, 0), partial(exact, x[[0, -1]]), terms, 0.002, rtol, truth)


def pendulum(end: float, truth: Truth, rtol: float) -> Error:
    found = solve_ivp(
        lambda t, u: (u[1], -np.sin(u[0])),
        (0, end),
        (_SWING, 0),
        "Radau",
        dense_output=True,
        jac=lambda t, u: ((0, 1), (-np.cos(u[0]), 0)),
        rtol=rtol,
        atol=rtol,
    )
    return lambda: by_variation(found.sol(truth.points[:, 0])[:1].T, truth)


def compared(name: str, problem: object, truth: Truth, tolerance: float, peer: tuple) -> str:
    solution, seconds = solve(problem, {"tolerance": tolerance})
    error = by_variation(solution(truth.points), truth)
    other, reached, settings = fastest(*peer, tolerance)
    ours, theirs = (f"{seconds:.1f}", figure(error)), (f"{other:.2g}", figure(reached))
    chosen = ", ".join(f"{setting:g}" for setting in settings)
    return row(name, f"{tolerance:.0e}", *ours, *theirs, chosen, f"{seconds / other:.2g}")


def example_row(name: str, attempt: Callable[..., Error], tolerance: float) -> str:
    file = read(path_of(name), {})[0]
    assert file.reference
    known = file.reference.truth({own.name: own.value for own in file.problem.parameters})
    truth = Truth(*(part[:_SCORED] for part in known))  # the lattice's first points are even too
    ladders = [[(slack * tolerance, nodes) for nodes in _NODES] for slack in _SLACKS]
    return compared(
        f"`{name}`", path_of(name), truth, tolerance, (partial(attempt, truth), ladders)
    )


def pendulum_row(end: float, tolerance: float) -> str:
    """Its period is about 7, and Jacobi's elliptic functions give its truth."""
    problem = {
        "domain": {"t": [0, end]},
        "equations": ["u_tt + sin(u) = 0"],
        "conditions": {"t = 0": [f"u = {_SWING}", "u_t = 0"]},
    }
    t, k = np.linspace(0, end, _SCORED)[:, None], np.sin(_SWING / 2)
    _, cn, dn, _ = special.ellipj(t, k**2)
    truth = Truth(t, np.ones(_SCORED), 2 * np.arcsin(k * cn / dn))
    peer = partial(pendulum, end, truth), [[(slack * tolerance,) for slack in _SLACKS]]
    return compared(f"a pendulum, to t = {end}", problem, truth, tolerance, peer)


def main() -> None:
    warm_up()
    names = "rpinn, CPU s", "Error", "Radau, CPU s", "Error", "Its tolerance and nodes", "Ratio"
    print(f"One thread of {processor()}.\n\n{header('Problem', 'Tolerance', *names)}")
    for name, attempt in {
        "burgers_mild": partial(burgers, 0.01 / np.pi),
        "burgers": partial(burgers, 0.001 / np.pi),
        "moving_front": moving_front,
    }.items():
        print(example_row(name, attempt, 1e-6), flush=True)
    for end in (40, 400):
        print(pendulum_row(end, 1e-6), flush=True)


if __name__ == "__main__":
    main()
