"""The parts of a grid's network that act on each wave or each point alone.

A few lines of points go through all the layers at once, so that their units never leave the cache.
"""

from typing import NamedTuple

from numpy import ndarray

from dynlearn.dynamics._kernels.jit import jit, jit_bare
from dynlearn.dynamics._kernels.lanes import LINE_BYTES, get, halves, joined, lane, put
from dynlearn.dynamics._kernels.layers import clamp, tanh
from dynlearn.dynamics._kernels.product import aligned, multiply_lines

SPAN = 4  # lines of points in a block


class Layers(NamedTuple):
    """The weights of a `GridNetwork`, padded with zeros to one shape for all its layers."""

    inner: ndarray  # [depth, 3·width, inputs]
    biases: ndarray  # [depth, 3·width]
    outer: ndarray  # [depth, outputs, 2·width]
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
def _activate(units: ndarray, biases: ndarray, gate: float) -> None:
    """Replace the rows (a, b, c) by (a, a·b, tanh c), after adding their `biases`."""
    width = len(biases) // 3
    for unit in range(width):
        bias_a, bias_b, bias_c = biases[unit], biases[width + unit], biases[2 * width + unit]
        for a in range(unit * SPAN, (unit + 1) * SPAN, 2):  # two lines, whose chains overlap
            b, c = a + width * SPAN, a + 2 * width * SPAN
            factor = joined(get(units, b), get(units, b + 1)) + bias_b
            if gate:
                factor = gate * tanh(factor * (1 / gate), units)
            product = (joined(get(units, a), get(units, a + 1)) + bias_a) * factor
            bent = tanh(joined(get(units, c), get(units, c + 1)) + bias_c, units)
            put(units, b, halves(product)[0])
            put(units, b + 1, halves(product)[1])
            put(units, c, halves(bent)[0])
            put(units, c + 1, halves(bent)[1])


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
    (_, height, most), width = net.inner.shape, net.outer.shape[2] // 2
    shared = own + len(net.marks)
    read = shared + values.shape[1]
    inputs, units = aligned((most * SPAN, lanes), x), aligned((height * SPAN, lanes), x)
    outputs = aligned((out.shape[1] * SPAN, lanes), x)
    for line in range(len(inputs)):
        put(inputs, line, 0.0)
    activated, passed = units[width * SPAN :], inputs[read * SPAN :]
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
                inner = (net.inner, i * height * most, most, 1, False)
                multiply_lines(inner, height, most if i else read, inputs, units, 0, SPAN, False)
                _activate(units, net.biases[i], net.gate)
                outer = (net.outer, i * net.outer[0].size, 2 * width, 1, False)
                target = outputs if i == last - 1 else passed
                adds, rows = 0 < i < last - 1, len(target) // SPAN
                multiply_lines(outer, rows, 2 * width, activated, target, 0, SPAN, adds)
            for row in range(out.shape[1]):
                ours = out[member, row, start:]
                for p in range(count):
                    put(ours, p, lane(outputs, row * SPAN, p))
