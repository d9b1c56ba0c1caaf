"""One block of rows through a tanh network's layers, with values and derivatives together.

A block's `store` is `[units, columns, rows]`, with the units of all the layers in turn. Column 0 is
the value, and the others are derivatives. The rows of a column make a whole number of lines (see
`lanes.py`), its `chunks`. Each of `pairs` is (a, b, c), in order of c: it adds `weights[pair]`
times the second derivative along columns a and b to column c.

`net` is a `jets.Net`.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from dynlearn.dynamics._kernels.jit import jit, jit_bare
from dynlearn.dynamics._kernels.lanes import LINE_BYTES, get, halves, joined, lane, put, where_less
from dynlearn.dynamics._kernels.product import as_lines, multiply, multiply_transposed


@jit_bare
def clamp(x: Any, low: float, high: float) -> Any:
    """NaN passes through."""
    x = where_less(high, x, high, x)
    return where_less(x, low, low, x)


@jit_bare
def tanh(x: Any, like: ndarray) -> Any:
    """A Padé approximant of tanh(x / 2ⁿ), doubled n times: exact to the rounding of `like`."""
    single = isinstance(lane(like, 0, 0), np.float32)
    flat = 10.0 if single else 20.0
    y = clamp(x, -flat, flat) * (0.5 if single else 0.125)
    s = y * y
    p = y * (1.0 + s * (5 / 39 + s * (2 / 715 + s * (1 / 135135))))
    q = 1.0 + s * (6 / 13 + s * (10 / 429 + s * (4 / 19305)))
    for _ in range(1 if single else 3):
        p, q = (p + p) * q, p * p + q * q
    return p / q


@jit_bare
def activate(
    lines: ndarray,
    first: int,
    count: int,
    columns: int,
    chunks: int,
    biases: ndarray,
    at: int,
    pairs: ndarray | None,
    weights: ndarray | None,
) -> None:
    """Apply tanh and the chain rule to `count` units from `first` on, whose biases start `at`."""
    span = columns * chunks
    for unit in range(0, count, 2):  # two at a time, so that their long chains overlap
        other = min(unit + 1, count - 1)
        for chunk in range(chunks):
            i, j = (first + unit) * span + chunk, (first + other) * span + chunk
            x = get(lines, i) + lane(biases, 0, at + unit)
            x, y = halves(tanh(joined(x, get(lines, j) + lane(biases, 0, at + other)), lines))
            put(lines, i, x)
            put(lines, j, y)
    for unit in range(first, first + count if columns > 1 else 0):
        for chunk in range(chunks):
            i = unit * span + chunk
            value = get(lines, i)
            if pairs is not None:
                for pair in range(len(pairs)):
                    a, b, c = _places(pairs, pair, i, chunks)
                    cross = get(weights, pair * chunks + chunk) * get(lines, a) * get(lines, b)
                    put(lines, c, get(lines, c) - 2.0 * value * cross)
            for column in range(1, columns):
                j = i + column * chunks
                put(lines, j, get(lines, j) * (1.0 - value * value))


@jit_bare
def _places(pairs: ndarray, pair: int, i: int, chunks: int) -> tuple[int, int, int]:
    """The lines of a pair's three columns, where line `i` is that of the value."""
    return i + pairs[pair, 0] * chunks, i + pairs[pair, 1] * chunks, i + pairs[pair, 2] * chunks


@jit_bare
def _deactivate(
    lines: ndarray, grad: ndarray, columns: int, chunks: int, pairs: ndarray, weights: ndarray
) -> None:
    """The adjoint of `activate`, written in its outputs so that nothing else need be kept."""
    for start in range(0, len(lines), columns * chunks):
        for i in range(start, start + chunks):
            value = get(lines, i)
            slope, bend = 1.0 - value * value, -2.0 * value
            total, pair = slope * get(grad, i), 0
            for column in range(1, columns):
                c = i + column * chunks
                above = get(grad, c)
                total = total + bend * above * get(lines, c)
                while pair < len(pairs) and pairs[pair, 2] == column:
                    a, b, _ = _places(pairs, pair, i, chunks)
                    share = get(weights, pair * chunks + i - start) * above
                    total = total - 2.0 * share * get(lines, a) * get(lines, b)
                    put(grad, a, get(grad, a) + bend * share * get(lines, b))
                    put(grad, b, get(grad, b) + bend * share * get(lines, a))
                    pair += 1
                put(grad, c, above * slope)
            put(grad, i, total)


@jit
def _chunks(store: ndarray) -> int:
    chunks, rest = divmod(store.shape[2] * store.itemsize, LINE_BYTES)
    if rest:
        raise ValueError("A store's rows must fill whole lines.")
    return chunks


@jit
def _layer(net: Any, layer: int) -> tuple[ndarray, int, slice, slice]:
    """A layer's weights, the place of its biases in theta, and the units below it and its own."""
    at = start = 0
    for i in range(1, layer + 1):
        at, start = at + net.sizes[i] * (net.sizes[i - 1] + 1), start + net.sizes[i - 1]
    n_in, n_out = net.sizes[layer - 1], net.sizes[layer]
    weight = net.theta[at - n_out * (n_in + 1) : at - n_out].reshape(n_out, n_in)
    return weight, at - n_out, slice(start - n_in, start), slice(start, start + n_out)


@jit
def run_layers(net: Any, pairs: ndarray, weights: ndarray, store: ndarray) -> None:
    """Fill a block's store from its first layer. The last layer's bias is left to the caller."""
    rows, lines, factors = store.reshape(len(store), -1), as_lines(store), as_lines(weights)
    columns, chunks = store.shape[1], _chunks(store)
    for layer in range(1, len(net.sizes)):
        weight, at, below, own = _layer(net, layer)
        multiply(weight, rows[below], rows[own], net.by_panels)
        if layer < len(net.sizes) - 1:
            activate(lines, own.start, len(weight), columns, chunks, net.theta, at, pairs, factors)


@jit
def run_layers_backward(
    net: Any, pairs: ndarray, weights: ndarray, store: ndarray, grad: ndarray, theta_grad: ndarray
) -> None:
    """Fill `grad` from its last layer, and add to `theta_grad` unless that is empty."""
    rows, grads = store.reshape(len(store), -1), grad.reshape(len(grad), -1)
    columns, chunks, factors = store.shape[1], _chunks(store), as_lines(weights)
    for layer in range(len(net.sizes) - 1, 0, -1):
        weight, at, below, own = _layer(net, layer)
        above = grads[own]
        if len(theta_grad):
            product = multiply_transposed(above, rows[below], net.by_panels).reshape(-1)
            layer_grad = theta_grad[at - len(product) :]
            for i in range(len(product)):
                layer_grad[i] += product[i]
            for unit in range(len(above)):
                total = store.dtype.type(0)
                for r in range(store.shape[2]):
                    total += above[unit, r]
                theta_grad[at + unit] += total
        multiply(weight.T, above, grads[below], net.by_panels)
        if layer > 1:
            lines, adjoints = as_lines(rows[below]), as_lines(grads[below])
            _deactivate(lines, adjoints, columns, chunks, pairs, factors)


@jit
def curvature(net: Any, store: ndarray, grad: ndarray, tangents: ndarray, out: ndarray) -> None:
    """Write the second derivatives `out[pair, row]` of a network with one output.

    Only tanh bends, so the Hessian is a sum over units of the products of their tangents. `store`
    and `grad` hold the values and their adjoints, and `tangents` those of the first layer.
    """
    rows, chunks, inputs = tangents.reshape(len(tangents), -1), _chunks(store), net.sizes[0]
    values, adjoints, lines, sums = as_lines(store), as_lines(grad), as_lines(rows), as_lines(out)
    pairs = net.pairs
    out[:] = 0
    for layer in range(1, len(net.sizes) - 1):
        weight, _, below, own = _layer(net, layer)
        multiply(weight, rows[below], rows[own], net.by_panels)
        for unit in range(own.start, own.stop):
            for chunk in range(chunks):
                value, i = get(values, unit * chunks + chunk), unit * inputs * chunks + chunk
                bend = -2.0 * value * get(adjoints, unit * chunks + chunk)
                for pair in range(len(pairs)):
                    a, b, _ = _places(pairs, pair, i - chunks, chunks)  # no column holds the value
                    j = pair * chunks + chunk
                    put(sums, j, get(sums, j) + bend * get(lines, a) * get(lines, b))
                for j in range(i, i + inputs * chunks, chunks):
                    put(lines, j, get(lines, j) * (1.0 - value * value))
