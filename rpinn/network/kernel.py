"""The fused kernel: a tile of points goes forward, through the residual and back, within cache.

A layer's values are (channel, point, neuron), so each layer is one small matrix product and each
elementwise formula one long loop. Everything that numba compiles stays in this file, since its
disk cache notices changes to this file alone.

With a = f(z) = tanh z and s = 1 - a^2, a channel c is h_c = s z_c, plus w f^(k)(z) z_i z_j ... for
each of its `products` (c, k, i, j, ...) of k channels, with weight w. The derivatives f'' to f^(5)
are s times -2a, 6a^2 - 2, 16a - 24a^3 and 16 - 120a^2 + 120a^4.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from rpinn.base.arrays import Floats, Indices
from rpinn.base.caches import cached_njit

TILE = 32
RESIDUALS, GRADIENT, PULLBACK, JACOBIAN = range(4)
OPERATIONS = (
    *("Add", "Mul", "Where", "Pow", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("atan2", "sinh", "cosh", "tanh", "sech", "asinh", "acosh", "atanh", "erf", "erfc", "Abs"),
    *("sign", "floor"),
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


def _column_block(parts: int, lanes: int) -> Any:
    """The parts x lanes columns of c += a b from j on, summed four rows at a time in registers.

    For matrices this small, BLAS spends as long on packing them as on multiplying. A row or a
    vector that would pass the edge of c is moved back within it, and repeats its neighbour's sums.
    """

    def build(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, c = (
            target.make_array(kind)(target, builder, value).data
            for kind, value in zip(signature.args[:3], arguments, strict=False)
        )
        j, m, n, depth, a_row, a_step, b_step, keep = arguments[3:]
        vector, integer, zero = ir.VectorType(ir.DoubleType(), lanes), j.type, ir.IntType(32)(0)

        def within(start: Any, offset: int, end: Any, width: int) -> Any:
            wanted, last = builder.add(start, integer(offset)), builder.sub(end, integer(width))
            return builder.select(builder.icmp_signed("<", wanted, last), wanted, last)

        def at(data: Any, row: Any, stride: Any, part: int) -> Any:
            start = builder.gep(data, [builder.add(builder.mul(row, stride), j)])
            return builder.bitcast(builder.gep(start, [columns[part]]), vector.as_pointer())

        def multiply(lines: list[Any]) -> None:
            cells = [(line, part) for line in lines for part in range(parts)]
            sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in cells]
            with builder.if_then(keep):
                for (line, part), total in zip(cells, sums, strict=True):
                    builder.store(builder.load(at(c, line, n, part), align=8), total)
            with cgutils.for_range(builder, depth) as loop:
                right = [builder.load(at(b, loop.index, b_step, p), align=8) for p in range(parts)]
                for (line, part), total in zip(cells, sums, strict=True):
                    place = builder.add(builder.mul(line, a_row), builder.mul(loop.index, a_step))
                    scalar = builder.load(builder.gep(a, [place]))
                    one = builder.insert_element(vector(None), scalar, zero)
                    left = builder.shuffle_vector(one, one, ir.VectorType(zero.type, lanes)(None))
                    product = builder.fmul(left, right[part], flags=["contract"])
                    added = builder.fadd(builder.load(total), product, flags=["contract"])
                    builder.store(added, total)
            for (line, part), total in zip(cells, sums, strict=True):
                builder.store(builder.load(total), at(c, line, n, part), align=8)

        columns = [integer(part * lanes) for part in range(parts)]
        if parts > 1:
            columns[-1] = within(integer(0), (parts - 1) * lanes, builder.sub(n, j), lanes)
        whole = builder.and_(m, integer(-4))
        with cgutils.for_range_slice(builder, integer(0), whole, integer(4)) as (i, _):
            multiply([builder.add(i, integer(row)) for row in range(4)])
        with builder.if_then(builder.icmp_signed("<", whole, m)):
            multiply([within(whole, row, m, 1) for row in range(3)])
        return target.get_dummy_value()

    @intrinsic
    def block(
        context: Any, a: Any, b: Any, c: Any, j: Any, m: Any, n: Any, depth: Any,
        a_row: Any, a_step: Any, b_step: Any, keep: Any,
    ) -> Any:  # fmt: skip
        return types.void(a, b, c, *[types.int64] * 7, types.boolean), build

    return block


_twelve, _eight, _four, _one = (_column_block(*shape) for shape in ((3, 4), (2, 4), (1, 4), (1, 1)))


@_part
def _multiply(
    a: Floats, b: Floats, c: Floats, m: int, n: int, depth: int,
    a_row: int, a_step: int, b_step: int, keep: bool,
) -> None:  # fmt: skip
    """c[i n + j] = sum of a[i a_row + k a_step] b[k b_step + j], k < depth; plus c if `keep`."""
    j = 0
    while j < n:
        left = n - j
        # No block is left with under five columns, since it may overlap only itself.
        width = 1 if n < 4 else 4 if n == 4 else 8 if left <= 8 or 12 < left <= 16 else 12
        if width == 12:
            _twelve(a, b, c, j, m, n, depth, a_row, a_step, b_step, keep)
        elif width == 8:
            _eight(a, b, c, j, m, n, depth, a_row, a_step, b_step, keep)
        elif width == 4:
            _four(a, b, c, j, m, n, depth, a_row, a_step, b_step, keep)
        else:
            _one(a, b, c, j, m, n, depth, a_row, a_step, b_step, keep)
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
def _add_third(out: Floats, w: float, a: Floats, p: Floats, q: Floats, r: Floats) -> None:
    """out += w f^(3) p q r"""
    for n in range(len(a)):
        out[n] += w * (1 - a[n] * a[n]) * (6 * a[n] * a[n] - 2) * p[n] * q[n] * r[n]


@_part
def _add_fourth(
    out: Floats, w: float, a: Floats, p: Floats, q: Floats, r: Floats, t: Floats
) -> None:
    """out += w f^(4) p q r t"""
    for n in range(len(a)):
        slope = (1 - a[n] * a[n]) * a[n] * (16 - 24 * a[n] * a[n])
        out[n] += w * slope * p[n] * q[n] * r[n] * t[n]


@_part
def _activate(z: Floats, h: Floats, size: int, channels: int, products: Indices, w: Floats) -> None:
    a = h[:size]
    _tanh(z[:size], a)
    for c in range(1, channels):
        z_c, h_c = z[c * size :], h[c * size :]
        for n in range(size):
            h_c[n] = (1 - a[n] * a[n]) * z_c[n]
    for k in range(len(products)):
        row = products[k]
        h_c, z_i, z_j = h[row[0] * size :], z[row[2] * size :], z[row[3] * size :]
        if row[1] == 2:
            weight = -2 * w[k]
            for n in range(size):
                h_c[n] += weight * a[n] * (1 - a[n] * a[n]) * z_i[n] * z_j[n]
        elif row[1] == 3:
            _add_third(h_c, w[k], a, z_i, z_j, z[row[4] * size :])
        else:
            _add_fourth(h_c, w[k], a, z_i, z_j, z[row[4] * size :], z[row[5] * size :])


@_part
def _long_product_backward(
    z: Floats, a: Floats, g_c: Floats, dz: Floats, factors: Indices, w: float
) -> None:
    """For three or four factors. The slope in each is the same product with g_c in its place."""
    size, k = len(a), len(factors)
    p, q, r = z[factors[0] * size :], z[factors[1] * size :], z[factors[2] * size :]
    if k == 3:
        _add_fourth(dz, w, a, g_c, p, q, r)
    else:
        t = z[factors[3] * size :]
        for n in range(size):
            s = 1 - a[n] * a[n]
            dz[n] += w * s * (16 - 120 * a[n] * a[n] * s) * g_c[n] * p[n] * q[n] * r[n] * t[n]
    repeats = 0
    for f in range(k):
        repeats += 1
        if f + 1 < k and factors[f + 1] == factors[f]:
            continue
        dz_f = dz[factors[f] * size :]
        p, q = z[factors[(f + 1) % k] * size :], z[factors[(f + 2) % k] * size :]
        if k == 3:
            _add_third(dz_f, repeats * w, a, g_c, p, q)
        else:
            _add_fourth(dz_f, repeats * w, a, g_c, p, q, z[factors[(f + 3) % k] * size :])
        repeats = 0


@_part
def _activate_backward(
    z: Floats, a: Floats, g: Floats, dz: Floats, channels: int, products: Indices, w: Floats
) -> None:
    """From the cotangent g of h to dz, that of z."""
    size = len(a)
    for n in range(size):
        dz[n] = (1 - a[n] * a[n]) * g[n]
    for c in range(1, channels):
        z_c, g_c, dz_c = z[c * size :], g[c * size :], dz[c * size :]
        for n in range(size):
            scaled = (1 - a[n] * a[n]) * g_c[n]
            dz_c[n] = scaled
            dz[n] -= 2 * a[n] * z_c[n] * scaled
    for k in range(len(products)):
        row = products[k]
        c, i, j, weight = row[0] * size, row[2] * size, row[3] * size, w[k]
        # dz_c is still s g_c, since a channel's products come before those that it enters.
        sg, z_i, z_j, dz_i, dz_j = dz[c:], z[i:], z[j:], dz[i:], dz[j:]
        if row[1] > 2:
            _long_product_backward(z, a, g[c:], dz, row[2 : 2 + row[1]], weight)
        elif i == j:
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
    if operation == 23: return np.sign(a)
    # fmt: on
    return np.floor(a)


@_part
def _run_tape(instructions: Indices, registers: Floats, first: int) -> None:
    """The results go to the registers from `first` on."""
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
def _load_tile(rows: Floats, first: int, count: int, width: int, tile: Floats) -> None:
    """`count` points of `width` numbers from each row. The last point fills the tile."""
    for k in range(len(rows)):
        target = tile[k * TILE * width :]
        _copy(rows[k, first * width : (first + count) * width], target)
        for n in range(count * width, TILE * width):
            target[n] = target[n - width]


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
    products: Indices, w: Floats, h: Floats, z: Floats,
) -> None:  # fmt: skip
    for layer in range(len(z)):
        m, n = sizes[layer], sizes[layer + 1]
        _multiply(h[layer], theta[starts[layer] :], z[layer], channels * TILE, n, m, m, 1, n, False)
        _add(biases[layer, : TILE * n], z[layer])
        if layer + 1 < len(z):
            _activate(z[layer], h[layer + 1], TILE * n, channels, products, w)


@_part
def _backward(
    transposed: Floats, sizes: Indices, starts: Indices, channels: int, products: Indices,
    w: Floats, h: Floats, z: Floats, back: Floats, ones: Floats, count: int, stride: int,
    out: Floats,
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
            _activate_backward(z[layer - 1], h[layer, : TILE * m], g, dz, channels, products, w)


@cached_njit(**_OPTIONS)
def sweep(
    mode: int,
    start: int,
    stop: int,
    theta: Floats,
    sizes: Indices,
    products: Indices,
    product_weights: Floats,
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
    """Run the points from `start` to `stop`, of the n that `inputs` (channels, n x features) has.

    slots (k, 2): the channel and unknown of each of the tape's variables; learned parameters
    follow. coefficients: (count, n). factor, cotangent, residuals: (n, m).
    out: (1, theta) to which J^T v is added, or ((stop - start) x m, theta) for J.
    """
    layers, widest, variables = len(sizes) - 1, sizes.max(), outputs.shape[1] - 1
    channels, results = len(inputs), variables + len(coefficients)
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
    registers = np.empty((results + len(instructions), TILE))
    fixed, learned = registers.reshape(-1)[variables * TILE :], starts[layers] - len(slots)
    for k in range(len(slots), variables):
        for p in range(TILE):
            registers[k, p] = theta[learned + k]
    size = channels * TILE * widest
    h, z, back = _aligned(layers, size), _aligned(layers, size), _aligned(2, size)
    dz, seed, ones = back[0], np.zeros(TILE), np.ones(1)
    unknowns, equations = sizes[-1], len(outputs)

    if mode == RESIDUALS:  # the slopes come last on the tape
        needed = 0
        for e in range(equations):
            needed = max(needed, outputs[e, 0] + 1 - results)
        instructions = instructions[:needed]

    for first in range(start, stop, TILE):
        count = min(TILE, stop - first)
        _load_tile(inputs, first, count, sizes[0], h[0])
        _forward(theta, biases, sizes, starts, channels, products, product_weights, h, z)
        for k in range(len(slots)):
            for p in range(TILE):
                registers[k, p] = z[-1, (slots[k, 0] * TILE + p) * unknowns + slots[k, 1]]
        _load_tile(coefficients, first, count, 1, fixed)
        _run_tape(instructions, registers, results)
        for e in range(equations):
            for p in range(count):
                residuals[first + p, e] = factor[first + p, e] * registers[outputs[e, 0], p]
        if mode == RESIDUALS:
            continue

        # J^T v takes all residuals back in one pass; J takes a pass for each.
        by_point = mode == JACOBIAN
        for e in range(equations):
            row, stride = ((first - start) * equations + e, equations) if by_point else (0, 0)
            if by_point or e == 0:
                for k in range(channels * TILE * unknowns):
                    dz[k] = 0.0
            for p in range(count):
                v = residuals[first + p, e] if mode == GRADIENT else 1.0
                v = cotangent[first + p, e] if mode == PULLBACK else v
                seed[p] = factor[first + p, e] * v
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
                    transposed, sizes, starts, channels, products, product_weights, h, z, back,
                    ones, count, stride, out[row:],
                )  # fmt: skip
