"""The parts of a grid's network that act on each wave or each point alone.

A few lines of points go through all the layers at once, so that their units never leave the cache.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from dynlearn.dynamics._kernels.jit import jit, jit_bare
from dynlearn.dynamics._kernels.lanes import (
    LINE_BYTES,
    filled,
    get,
    get_like,
    halves,
    joined,
    lane,
    put,
)
from dynlearn.dynamics._kernels.layers import clamp
from dynlearn.dynamics._kernels.product import aligned, multiply_lines

SPAN = 4  # lines of points in a block


class Layers(NamedTuple):
    """The weights of a `GridNetwork`, padded with zeros to one shape for all its layers.

    A unit has three sums (a, b, c), and gives a·b and tanh c. Units go in pairs, whose six sums
    fill the registers.
    """

    inner: ndarray  # [depth, pairs, 1 + inputs, 6]: biases first; a, a, b, b, c and c
    outer: ndarray  # [depth, outputs, 4·pairs]: of each pair's two products and two tanh units
    marks: ndarray  # [walls, points]
    limit: float  # of the filtered fields
    gate: float  # bounds one factor of each product, unless it is zero


@jit
def spread_filters(amplitudes: ndarray, filters: ndarray, z: ndarray) -> None:
    """Fill `z`, `[members, 1 + filters, fields, modes]`, with the fields and the filtered ones.

    Args:
        amplitudes: `[fields, members, modes]`.
        filters: `[filters, fields, modes]`.
        z: See above.
    """
    for member in range(len(z)):
        for field in range(len(amplitudes)):
            own = amplitudes[field, member]
            for k in range(len(own)):
                z[member, 0, field, k] = own[k]
            for i in range(len(filters)):
                for k in range(len(own)):
                    z[member, 1 + i, field, k] = filters[i, field, k] * own[k]


@jit
def sum_filters(z: ndarray, filters: ndarray, amplitudes: ndarray) -> None:
    """The transpose of `spread_filters`, which fills the `amplitudes`."""
    for member in range(len(z)):
        for field in range(len(amplitudes)):
            own = amplitudes[field, member]
            for k in range(len(own)):
                own[k] = z[member, 0, field, k]
            for i in range(len(filters)):
                for k in range(len(own)):
                    own[k] += filters[i, field, k] * z[member, 1 + i, field, k]


@jit_bare
def _load(rows: ndarray, start: int, count: int, block: ndarray, first: int) -> None:
    """Copy `count` columns of `[rows, points]` from `start` on, to a block's rows from `first`."""
    for i in range(len(rows)):
        for p in range(count):
            put(block[(first + i) * SPAN], p, lane(rows[i], start, p))


@jit_bare
def _tanh(x: Any, like: ndarray) -> Any:
    """From a Padé approximant u/v of exp(2x / 2ⁿ), squared n times.

    It takes fewer operations than `layers.tanh`. Its error is as small beside 1, though not beside
    a tiny x.
    """
    single = isinstance(lane(like, 0, 0), np.float32)
    flat, k = (10.0, 1 / 2) if single else (20.0, 1 / 8)
    y = clamp(x, -flat, flat)
    s, k2 = y * y, k * k
    odd = k + s * (k * k2 * 5 / 39 + s * (k * k2**2 * 2 / 715 + s * (k * k2**3 / 135135)))
    even = 1.0 + s * (k2 * 6 / 13 + s * (k2**2 * 10 / 429 + s * (k2**3 * 4 / 19305)))
    u, v = even + y * odd, even - y * odd
    for _ in range(1 if single else 3):
        u, v = u * u, v * v
    return (u - v) / (u + v)


@jit_bare
def _pair_of_units(
    weights: ndarray, count: int, inputs: ndarray, line: int, gate: float
) -> tuple[Any, Any]:
    """Their products and their tanh, at one `line` of the first `count` rows of a block."""
    zero = filled(inputs, 0)
    a, b = zero + lane(weights, 0, 0), zero + lane(weights, 0, 1)
    c, d = zero + lane(weights, 0, 2), zero + lane(weights, 0, 3)
    e, f = zero + lane(weights, 0, 4), zero + lane(weights, 0, 5)
    for row in range(count):
        x, at = get(inputs, row * SPAN + line), 6 * row + 6
        a, b = a + x * lane(weights, 0, at), b + x * lane(weights, 0, at + 1)
        c, d = c + x * lane(weights, 0, at + 2), d + x * lane(weights, 0, at + 3)
        e, f = e + x * lane(weights, 0, at + 4), f + x * lane(weights, 0, at + 5)
    factors = joined(c, d)
    if gate:
        factors = gate * _tanh(factors * (1 / gate), inputs)
    return joined(a, b) * factors, _tanh(joined(e, f), inputs)


@jit_bare
def _activate(inner: ndarray, count: int, inputs: ndarray, gate: float, units: ndarray) -> None:
    """Fill a block's `units` from the first `count` rows of its `inputs`."""
    for pair in range(len(inner)):
        for line in range(SPAN):
            products, bent = _pair_of_units(inner[pair], count, inputs, line, gate)
            at = 4 * pair * SPAN + line
            put(units, at, halves(products)[0])
            put(units, at + SPAN, halves(products)[1])
            put(units, at + 2 * SPAN, halves(bent)[0])
            put(units, at + 3 * SPAN, halves(bent)[1])


@jit_bare
def _combine(outer: ndarray, units: ndarray, out: ndarray, add: bool) -> None:
    """Write or `add` outer·units to a block. Rows beyond a multiple of four go one by one."""
    rows, count = len(out) // SPAN, outer.shape[1]
    multiply_lines((outer, 0, count, 1, True), rows - rows % 4, count, units, out, 0, SPAN, add)
    zero = joined(filled(out, 0), filled(out, 0))
    for row in range(rows - rows % 4, rows):
        left, right = zero, zero
        if add:
            left, right = get_like(out, row * SPAN, zero), get_like(out, row * SPAN + 2, zero)
        for i in range(count):
            weight = lane(outer, 0, row * count + i)
            left = left + weight * get_like(units, i * SPAN, zero)
            right = right + weight * get_like(units, i * SPAN + 2, zero)
        put(out, row * SPAN, left)
        put(out, row * SPAN + 2, right)


@jit
def run_points(
    net: Layers, first: int, last: int, x: ndarray, values: ndarray, handed: ndarray, out: ndarray
) -> None:
    """Apply the layers from `first` up to `last` at every point.

    Args:
        net: The weights.
        first: See above.
        last: See above.
        x: The filtered fields, `[members, channels, points]`.
        values: Inputs that all the points of a member share, `[members, any]`.
        handed: What earlier layers have handed on, as `x`. Layer 0 does not read it.
        out: Gets the outputs of the last of these layers, as `x`, which it may be.
    """
    (members, own, points), lanes = x.shape, LINE_BYTES // x.itemsize
    most, height = net.inner.shape[2] - 1, net.outer.shape[2]
    shared = own + len(net.marks)
    read = shared + values.shape[1]
    inputs, units = aligned((most * SPAN, lanes), x), aligned((height * SPAN, lanes), x)
    outputs = aligned((out.shape[1] * SPAN, lanes), x)
    for line in range(len(inputs)):
        put(inputs, line, 0.0)
    passed = inputs[read * SPAN :]
    for member in range(members):
        for line in range(shared * SPAN, read * SPAN):
            put(inputs, line, values[member, line // SPAN - shared])
        for start in range(0, points, SPAN * lanes):
            count = min(SPAN * lanes, points - start)
            _load(x[member], start, count, inputs, 0)
            for line in range(own * SPAN):
                put(inputs, line, clamp(get(inputs, line), -net.limit, net.limit))
            _load(net.marks, start, count, inputs, own)
            if first:
                _load(handed[member], start, count, inputs, read)
            for i in range(first, last):
                _activate(net.inner[i], most if i else read, inputs, net.gate, units)
                _combine(
                    net.outer[i], units, outputs if i == last - 1 else passed, 0 < i < last - 1
                )
            for row in range(out.shape[1]):
                ours = out[member, row, start:]
                for p in range(count):
                    put(ours, p, lane(outputs, row * SPAN, p))
