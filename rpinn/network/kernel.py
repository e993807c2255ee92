"""The fused kernel: a tile of points goes forward, through the residual and back, within cache.

A layer's values are (channel, point, neuron), so each layer is one small matrix product and each
elementwise formula one long loop. Everything that numba compiles stays in this file, since its
disk cache notices changes to this file alone.

With a = tanh z, s = 1 - a^2, s' = -2as and s'' = s(6a^2 - 2), a channel c is h_c = s z_c, and a
second-order channel adds s' w z_i z_j for each of its `pairs` (c, i, j) with weight w.
"""

import math
from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic

from rpinn.arrays import Floats, Indices

TILE = 32
RESIDUALS, GRADIENT, PULLBACK, JACOBIAN = range(4)
OPERATIONS = (
    *("Add", "Mul", "Where", "Pow", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("atan2", "sinh", "cosh", "tanh", "sech", "asinh", "acosh", "atanh", "erf", "erfc", "Abs"),
    "sign",
)

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}
_part = njit(**_OPTIONS, _nrt=False)  # parts allocate nothing, so they skip reference counts
_ROUNDER = 1.5 * 2.0**52  # adding this leaves the nearest integer in a double's low bits
_TAYLOR = tuple(1 / math.factorial(k) for k in range(13, 0, -1))


@intrinsic
def _power_of_two(context: Any, rounded: Any) -> Any:
    """2^k, from the double k + _ROUNDER."""

    def build(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integer = target.get_value_type(types.int64)
        biased = builder.add(builder.bitcast(arguments[0], integer), integer(1023))
        return builder.bitcast(builder.shl(biased, integer(52)), arguments[0].type)

    return types.float64(types.float64), build


@_part
def _tanh(z: Floats, out: Floats) -> None:
    """tanh z = m/(m + 2) with m = expm1(2z), by a polynomial: libm's tanh does not vectorise."""
    for n in range(len(z)):
        x = 2 * z[n]
        x = 80.0 if x > 80.0 else x
        x = -80.0 if x < -80.0 else x
        rounded = x * 1.4426950408889634 + _ROUNDER
        k = rounded - _ROUNDER
        r = (x - k * 0.6931471803691238) - k * 1.9082149292705877e-10
        c, r2 = _TAYLOR, r * r
        # Two interleaved Horner chains halve the latency.
        even = (((((c[0] * r2 + c[2]) * r2 + c[4]) * r2 + c[6]) * r2 + c[8]) * r2 + c[10]) * r2
        odd = ((((c[1] * r2 + c[3]) * r2 + c[5]) * r2 + c[7]) * r2 + c[9]) * r2 + c[11]
        scale = _power_of_two(rounded)
        m = scale * (r + r * (even + r * odd)) + (scale - 1)
        out[n] = m / (m + 2)


@_part
def _activate(z: Floats, h: Floats, size: int, channels: int, pairs: Indices, w: Floats) -> None:
    a = h[:size]
    _tanh(z[:size], a)
    for c in range(1, channels):
        z_c, h_c = z[c * size :], h[c * size :]
        for n in range(size):
            h_c[n] = (1 - a[n] * a[n]) * z_c[n]
    for k in range(len(pairs)):
        h_c, z_i, z_j = h[pairs[k, 0] * size :], z[pairs[k, 1] * size :], z[pairs[k, 2] * size :]
        weight = -2 * w[k]
        for n in range(size):
            h_c[n] += weight * a[n] * (1 - a[n] * a[n]) * z_i[n] * z_j[n]


@_part
def _activate_backward(
    z: Floats, a: Floats, g: Floats, dz: Floats, size: int, channels: int, pairs: Indices, w: Floats
) -> None:
    """From the cotangent g of h to dz, that of z."""
    for n in range(size):
        dz[n] = (1 - a[n] * a[n]) * g[n]
    for c in range(1, channels):
        z_c, g_c, dz_c = z[c * size :], g[c * size :], dz[c * size :]
        for n in range(size):
            scaled = (1 - a[n] * a[n]) * g_c[n]
            dz_c[n] = scaled
            dz[n] -= 2 * a[n] * z_c[n] * scaled
    for k in range(len(pairs)):
        i, j, weight = pairs[k, 1] * size, pairs[k, 2] * size, w[k]
        sg, z_i, z_j, dz_i, dz_j = dz[pairs[k, 0] * size :], z[i:], z[j:], dz[i:], dz[j:]
        if i == j:
            for n in range(size):
                common = weight * sg[n] * z_i[n]
                dz[n] += (6 * a[n] * a[n] - 2) * common * z_i[n]
                dz_i[n] -= 4 * a[n] * common
        else:
            for n in range(size):
                common = weight * sg[n]
                dz[n] += (6 * a[n] * a[n] - 2) * common * z_i[n] * z_j[n]
                dz_i[n] -= 2 * a[n] * common * z_j[n]
                dz_j[n] -= 2 * a[n] * common * z_i[n]


@_part
def _elementary(operation: int, a: float, b: float) -> float:
    """OPERATIONS from "Pow" on."""
    # fmt: off
    if operation == 3: return a**b
    if operation == 4: return math.exp(a)
    if operation == 5: return math.log(a)
    if operation == 6: return math.sin(a)
    if operation == 7: return math.cos(a)
    if operation == 8: return math.tan(a)
    if operation == 9: return math.asin(a)
    if operation == 10: return math.acos(a)
    if operation == 11: return math.atan(a)
    if operation == 12: return math.atan2(a, b)
    if operation == 13: return math.sinh(a)
    if operation == 14: return math.cosh(a)
    if operation == 15: return math.tanh(a)
    if operation == 16: return 1 / math.cosh(a)
    if operation == 17: return math.asinh(a)
    if operation == 18: return math.acosh(a)
    if operation == 19: return math.atanh(a)
    if operation == 20: return math.erf(a)
    if operation == 21: return math.erfc(a)
    if operation == 22: return abs(a)
    # fmt: on
    return np.sign(a)


@_part
def _run_tape(instructions: Indices, registers: Floats) -> None:
    first = len(registers) - len(instructions)
    for k in range(len(instructions)):
        operation, out = instructions[k, 0], registers[first + k]
        a, b = registers[instructions[k, 1]], registers[instructions[k, 2]]
        if operation == 0:
            for p in range(TILE):
                out[p] = a[p] + b[p]
        elif operation == 1:
            for p in range(TILE):
                out[p] = a[p] * b[p]
        elif operation == 2:
            for p in range(TILE):
                out[p] = b[p] if a[p] > 0 else registers[instructions[k, 3], p]
        else:
            for p in range(TILE):
                out[p] = _elementary(operation, a[p], b[p])


@_part
def _copy(source: Floats, target: Floats) -> None:
    for n in range(len(source)):
        target[n] = source[n]


@_part
def _add(source: Floats, target: Floats) -> None:
    for n in range(len(source)):
        target[n] += source[n]


@_part
def _jacobian_row(h: Floats, dz: Floats, p: int, m: int, n: int, channels: int, row: Floats) -> None:
    """One point's slopes in a layer's m x n weights, sum over channels of h^T dz, and biases."""
    for k in range(m * n):
        row[k] = 0.0
    for c in range(channels):
        left, right = h[(c * TILE + p) * m :], dz[(c * TILE + p) * n :]
        for i in range(m):
            target, factor = row[i * n :], left[i]
            for j in range(n):
                target[j] += factor * right[j]
    _copy(dz[p * n : (p + 1) * n], row[m * n :])


@njit(**_OPTIONS, cache=True)
def sweep(
    mode: int,
    theta: Floats,
    sizes: Indices,
    pairs: Indices,
    pair_weights: Floats,
    slots: Indices,
    instructions: Indices,
    outputs: Indices,
    inputs: Floats,
    coefficients: Floats,
    factor: Floats,
    cotangent: Floats,
    residuals: Floats,
    out: Floats,
) -> None:
    """Run the tiles of `inputs` (tiles, channels x TILE x features), which hold n points.

    slots (k, 2): the channel and unknown of each of the tape's variables; learned parameters
    follow. coefficients: (tiles, count x TILE). factor: (n,). cotangent, residuals: (n, m).
    out: (1, theta) to which J^T v is added, or (n x m, theta) for J.
    """
    layers, unknowns = len(sizes) - 1, sizes[-1]
    channels = inputs.shape[1] // (TILE * sizes[0])
    rows, widest = channels * TILE, sizes.max()
    starts = np.zeros(layers + 1, np.int64)
    for layer in range(layers):
        starts[layer + 1] = starts[layer] + (sizes[layer] + 1) * sizes[layer + 1]
    variables = outputs.shape[1] - 1
    registers = np.empty((variables + coefficients.shape[1] // TILE + len(instructions), TILE))
    for k in range(len(slots), variables):
        for p in range(TILE):
            registers[k, p] = theta[starts[layers] + k - len(slots)]
    # The odd padding keeps the layers' values from competing for the same cache sets.
    h, z = np.empty((layers, rows * widest + 40)), np.empty((layers, rows * widest + 40))
    g, dz = np.empty(rows * widest), np.empty(rows * widest)
    product, seed = np.empty(widest * widest), np.zeros(TILE)

    for tile in range(len(inputs)):
        first = tile * TILE
        count = min(TILE, len(factor) - first)
        _copy(inputs[tile], h[0])
        for layer in range(layers):
            m, n, at = sizes[layer], sizes[layer + 1], starts[layer]
            weights, sums = theta[at : at + m * n].reshape((m, n)), z[layer, : rows * n]
            np.dot(h[layer, : rows * m].reshape((rows, m)), weights, sums.reshape((rows, n)))
            bias = theta[at + m * n : starts[layer + 1]]
            for p in range(TILE):
                for j in range(n):
                    sums[p * n + j] += bias[j]
            if layer + 1 < layers:
                _activate(sums, h[layer + 1], TILE * n, channels, pairs, pair_weights)

        for k in range(len(slots)):
            for p in range(TILE):
                registers[k, p] = z[-1, (slots[k, 0] * TILE + p) * unknowns + slots[k, 1]]
        _copy(coefficients[tile], registers[variables:].reshape(-1))
        _run_tape(instructions, registers)
        for e in range(len(outputs)):
            for p in range(count):
                residuals[first + p, e] = factor[first + p] * registers[outputs[e, 0], p]
        if mode == RESIDUALS:
            continue

        # J^T v takes all residuals back in one pass; J takes a pass for each.
        for e in range(len(outputs)):
            if mode == JACOBIAN or e == 0:
                dz[: rows * unknowns] = 0.0
            for p in range(count):
                v = residuals[first + p, e] if mode == GRADIENT else 1.0
                seed[p] = factor[first + p] * (cotangent[first + p, e] if mode == PULLBACK else v)
            for k in range(variables):
                slope = registers[outputs[e, 1 + k]]
                for p in range(count):
                    if k < len(slots):
                        dz[(slots[k, 0] * TILE + p) * unknowns + slots[k, 1]] += seed[p] * slope[p]
                    elif mode == JACOBIAN:
                        row = (first + p) * len(outputs) + e
                        out[row, starts[layers] + k - len(slots)] = seed[p] * slope[p]
                    else:
                        out[0, starts[layers] + k - len(slots)] += seed[p] * slope[p]
            if mode != JACOBIAN and e + 1 < len(outputs):
                continue
            for layer in range(layers - 1, -1, -1):
                m, n, at = sizes[layer], sizes[layer + 1], starts[layer]
                back = dz[: rows * n].reshape((rows, n))
                if mode == JACOBIAN:
                    for p in range(count):
                        row = (first + p) * len(outputs) + e
                        _jacobian_row(h[layer], dz, p, m, n, channels, out[row, at:])
                else:
                    below = h[layer, : rows * m].reshape((rows, m))
                    np.dot(below.T, back, product[: m * n].reshape((m, n)))
                    _add(product[: m * n], out[0, at:])
                    bias = out[0, at + m * n :]
                    for p in range(count):
                        for j in range(n):
                            bias[j] += dz[p * n + j]
                if layer > 0:
                    weights = theta[at : at + m * n].reshape((m, n))
                    np.dot(back, weights.T, g[: rows * m].reshape((rows, m)))
                    _activate_backward(
                        z[layer - 1], h[layer], g, dz, TILE * m, channels, pairs, pair_weights
                    )
