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
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from rpinn.base.arrays import Floats, Indices

TILE = 32
RESIDUALS, GRADIENT, PULLBACK, JACOBIAN = range(4)
OPERATIONS = (
    *("Add", "Mul", "Where", "Pow", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("atan2", "sinh", "cosh", "tanh", "sech", "asinh", "acosh", "atanh", "erf", "erfc", "Abs"),
    "sign",
)

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}
# Parts allocate nothing and Python never calls them, so they skip reference counts and wrappers.
_part = njit(**_OPTIONS, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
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


def _register_block(rows: int, lanes: tuple[int, ...]) -> Any:
    """A `rows` x sum(lanes) block of c += a b, summed in vector registers.

    For matrices this small, BLAS spends as long on packing them as on multiplying.
    """

    def build(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, c = (
            target.make_array(kind)(target, builder, value).data
            for kind, value in zip(signature.args[:3], arguments, strict=False)
        )
        i, j, n, depth, a_row, a_step, b_step, keep = arguments[3:]
        vectors = [ir.VectorType(ir.DoubleType(), width) for width in lanes]

        def at(data: Any, row: Any, stride: Any, part: int) -> Any:
            column = builder.add(j, j.type(sum(lanes[:part])))
            address = builder.gep(data, [builder.add(builder.mul(row, stride), column)])
            return builder.bitcast(address, vectors[part].as_pointer())

        lines = [builder.add(i, i.type(r)) for r in range(rows)]
        cells = [(line, part) for line in lines for part in range(len(lanes))]
        sums = [cgutils.alloca_once_value(builder, vectors[part](None)) for _, part in cells]
        with builder.if_then(keep):
            for (line, part), total in zip(cells, sums, strict=True):
                builder.store(builder.load(at(c, line, n, part), align=8), total)
        with cgutils.for_range(builder, depth) as loop:
            right = [builder.load(at(b, loop.index, b_step, p), align=8) for p in range(len(lanes))]
            for (line, part), total in zip(cells, sums, strict=True):
                place = builder.add(builder.mul(line, a_row), builder.mul(loop.index, a_step))
                scalar, zero = builder.load(builder.gep(a, [place])), ir.IntType(32)(0)
                one = builder.insert_element(vectors[part](None), scalar, zero)
                left = builder.shuffle_vector(one, one, ir.VectorType(zero.type, lanes[part])(None))
                product = builder.fmul(left, right[part], flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        for (line, part), total in zip(cells, sums, strict=True):
            builder.store(builder.load(total), at(c, line, n, part), align=8)
        return target.get_dummy_value()

    @intrinsic
    def block(
        context: Any, a: Any, b: Any, c: Any, i: Any, j: Any, n: Any, depth: Any,
        a_row: Any, a_step: Any, b_step: Any, keep: Any,
    ) -> Any:  # fmt: skip
        return types.void(a, b, c, *[types.int64] * 7, types.boolean), build

    return block


_4x12, _4x8, _4x4, _4x1 = (_register_block(4, lanes) for lanes in ((4, 4, 4), (8,), (4,), (1,)))
_1x4, _1x1 = _register_block(1, (4,)), _register_block(1, (1,))


@_part
def _multiply(
    a: Floats, b: Floats, c: Floats, m: int, n: int, depth: int,
    a_row: int, a_step: int, b_step: int, keep: bool,
) -> None:  # fmt: skip
    """c[i n + j] = sum of a[i a_row + k a_step] b[k b_step + j], k < depth; plus c if `keep`."""
    j = 0
    while j < n:
        left = n - j
        width = 12 if left >= 12 and left != 16 else 8 if left >= 8 else 4 if left >= 4 else 1
        for i in range(0, m - 3, 4):
            if width == 12:
                _4x12(a, b, c, i, j, n, depth, a_row, a_step, b_step, keep)
            elif width == 8:
                _4x8(a, b, c, i, j, n, depth, a_row, a_step, b_step, keep)
            elif width == 4:
                _4x4(a, b, c, i, j, n, depth, a_row, a_step, b_step, keep)
            else:
                _4x1(a, b, c, i, j, n, depth, a_row, a_step, b_step, keep)
        for i in range(m - m % 4, m):
            for column in range(j, j + width - 3, 4):
                _1x4(a, b, c, i, column, n, depth, a_row, a_step, b_step, keep)
            if width == 1:
                _1x1(a, b, c, i, j, n, depth, a_row, a_step, b_step, keep)
        j += width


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


@njit(**_OPTIONS)
def _aligned(rows: int, size: int) -> Floats:
    """Rows that begin on cache lines, an odd number apart, so that they share no cache sets."""
    stride = ((size + 7) // 8 | 1) * 8
    space = np.empty(rows * stride + 8)
    skip = -(np.int64(space.ctypes.data) // 8) % 8
    return space[skip : skip + rows * stride].reshape((rows, stride))


@_part
def _forward(
    theta: Floats, biases: Floats, sizes: Indices, starts: Indices, channels: int,
    pairs: Indices, w: Floats, h: Floats, z: Floats,
) -> None:  # fmt: skip
    for layer in range(len(z)):
        m, n = sizes[layer], sizes[layer + 1]
        _multiply(h[layer], theta[starts[layer] :], z[layer], channels * TILE, n, m, m, 1, n, False)
        _add(biases[layer, : TILE * n], z[layer])
        if layer + 1 < len(z):
            _activate(z[layer], h[layer + 1], TILE * n, channels, pairs, w)


@_part
def _backward(
    transposed: Floats, sizes: Indices, starts: Indices, channels: int, pairs: Indices, w: Floats,
    h: Floats, z: Floats, back: Floats, ones: Floats, count: int, stride: int, out: Floats,
) -> None:  # fmt: skip
    """From the outputs' cotangent in back[0] to the slopes h^T dz in the weights.

    Point p's go to row p x stride of `out`; with a stride of 0 they are all added to one row.
    """
    dz, g, rows = back[0], back[1], channels * TILE
    for layer in range(len(z) - 1, -1, -1):
        m, n, at = sizes[layer], sizes[layer + 1], starts[layer]
        if stride:
            for p in range(count):
                row, own = out[p * stride, at:], dz[p * n :]
                below = h[layer, p * m :]
                _multiply(below, own, row, m, n, channels, 1, TILE * m, TILE * n, False)
                _copy(own[:n], row[m * n :])
        else:
            _multiply(h[layer], dz, out[0, at:], m, n, rows, 1, m, n, True)
            _multiply(ones, dz, out[0, at + m * n :], 1, n, TILE, 0, 0, n, True)
        if layer > 0:
            _multiply(dz, transposed[at:], g, rows, m, n, n, 1, m, False)
            _activate_backward(z[layer - 1], h[layer], g, dz, TILE * m, channels, pairs, w)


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
    layers, widest, variables = len(sizes) - 1, sizes.max(), outputs.shape[1] - 1
    channels = inputs.shape[1] // (TILE * sizes[0])
    starts = np.zeros(layers + 1, np.int64)
    transposed, biases = np.empty(len(theta)), _aligned(layers, TILE * widest)
    for layer in range(layers):
        m, n, at = sizes[layer], sizes[layer + 1], starts[layer]
        starts[layer + 1] = at + (m + 1) * n
        for j in range(n):
            for i in range(m):
                transposed[at + j * m + i] = theta[at + i * n + j]
            for p in range(TILE):
                biases[layer, p * n + j] = theta[at + m * n + j]
    registers = np.empty((variables + coefficients.shape[1] // TILE + len(instructions), TILE))
    fixed, learned = registers.reshape(-1)[variables * TILE :], starts[layers] - len(slots)
    for k in range(len(slots), variables):
        for p in range(TILE):
            registers[k, p] = theta[learned + k]
    size = channels * TILE * widest
    h, z, back = _aligned(layers, size), _aligned(layers, size), _aligned(2, size)
    dz, seed, ones = back[0], np.zeros(TILE), np.ones(1)
    unknowns, equations = sizes[-1], len(outputs)

    for tile in range(len(inputs)):
        first = tile * TILE
        count = min(TILE, len(factor) - first)
        _copy(inputs[tile], h[0])
        _forward(theta, biases, sizes, starts, channels, pairs, pair_weights, h, z)
        for k in range(len(slots)):
            for p in range(TILE):
                registers[k, p] = z[-1, (slots[k, 0] * TILE + p) * unknowns + slots[k, 1]]
        _copy(coefficients[tile], fixed)
        _run_tape(instructions, registers)
        for e in range(equations):
            for p in range(count):
                residuals[first + p, e] = factor[first + p] * registers[outputs[e, 0], p]
        if mode == RESIDUALS:
            continue

        # J^T v takes all residuals back in one pass; J takes a pass for each.
        by_point = mode == JACOBIAN
        for e in range(equations):
            row, stride = (first * equations + e, equations) if by_point else (0, 0)
            if by_point or e == 0:
                for k in range(channels * TILE * unknowns):
                    dz[k] = 0.0
            for p in range(count):
                v = residuals[first + p, e] if mode == GRADIENT else 1.0
                seed[p] = factor[first + p] * (cotangent[first + p, e] if mode == PULLBACK else v)
            for k in range(variables):
                for p in range(count):
                    slope = seed[p] * registers[outputs[e, 1 + k], p]
                    if k < len(slots):
                        dz[(slots[k, 0] * TILE + p) * unknowns + slots[k, 1]] += slope
                    elif by_point:
                        out[row + p * stride, learned + k] = slope
                    else:
                        out[0, learned + k] += slope
            if by_point or e == equations - 1:
                _backward(
                    transposed, sizes, starts, channels, pairs, pair_weights, h, z, back, ones,
                    count, stride, out[row:],
                )  # fmt: skip
