"""Compiled passes through a tanh network that carry values and derivatives together.

Rows go through all the layers in blocks that fit the cache. A block's `store` has one line for
each unit of each layer, holding `[columns, rows]`: column 0 is the value, the next `k` are
tangents, and the rest are second derivatives along `pairs` of those tangents.

A row is one site of one state. `index[site]` lists the coordinates that the site reads; a dense
network has one site, which reads them all. `theta` is each layer's weights, then its biases.
`inputs` and `outputs` hold a shift and a factor for each unit of the first and last layer.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from dynlearn.models.product import multiply
from dynlearn.numerics.jit import jit


@jit
def _tanh(x: Any) -> Any:
    """A Padé approximant of tanh(x / 2ⁿ), doubled n times: exact to rounding, and vectorised."""
    real = type(x)
    doublings, flat = (1, real(10)) if isinstance(x, np.float32) else (3, real(20))
    x = flat if x > flat else -flat if x < -flat else x
    y = x * real(1 / (1 << doublings))
    s = y * y
    p = y * (real(1) + s * (real(5 / 39) + s * (real(2 / 715) + s * real(1 / 135135))))
    q = real(1) + s * (real(6 / 13) + s * (real(10 / 429) + s * real(4 / 19305)))
    for _ in range(doublings):
        p, q = (p + p) * q, p * p + q * q
    return p / q


@jit
def _activate(layer: ndarray, bias: ndarray, k: int, pairs: ndarray, scratch: ndarray) -> None:
    rows = layer.shape[2]
    one, two = layer.dtype.type(1), layer.dtype.type(2)
    slope, cross = scratch[0], scratch[1]
    for unit in range(len(layer)):  # in a pass of their own, the units' long chains overlap
        shift = bias[unit]
        for r in range(rows):
            layer[unit, 0, r] = _tanh(layer[unit, 0, r] + shift)
    for unit in range(len(layer) if k else 0):
        for r in range(rows):
            slope[r] = one - layer[unit, 0, r] * layer[unit, 0, r]
        for pair in range(len(pairs)):
            a, b, column = 1 + pairs[pair, 0], 1 + pairs[pair, 1], 1 + k + pair
            for r in range(rows):
                cross[r] = two * layer[unit, 0, r] * layer[unit, a, r] * layer[unit, b, r]
            for r in range(rows):
                layer[unit, column, r] = slope[r] * (layer[unit, column, r] - cross[r])
        for column in range(1, 1 + k):
            for r in range(rows):
                layer[unit, column, r] *= slope[r]


@jit
def _deactivate(layer: ndarray, grad: ndarray, k: int, pairs: ndarray, scratch: ndarray) -> None:
    """The adjoint of `_activate`, written in its outputs so that nothing else need be kept."""
    columns, rows = layer.shape[1:]
    one, two = layer.dtype.type(1), layer.dtype.type(2)
    slope, bend, total, share = scratch[0], scratch[1], scratch[2], scratch[3]
    for unit in range(len(layer)):
        if columns == 1:
            for r in range(rows):
                grad[unit, 0, r] *= one - layer[unit, 0, r] * layer[unit, 0, r]
            continue
        for r in range(rows):
            slope[r] = one - layer[unit, 0, r] * layer[unit, 0, r]
        for r in range(rows):
            bend[r] = -two * layer[unit, 0, r]
        for r in range(rows):
            total[r] = slope[r] * grad[unit, 0, r]
        for column in range(1, columns):
            for r in range(rows):
                total[r] += bend[r] * grad[unit, column, r] * layer[unit, column, r]
            if column > k:
                a, b = 1 + pairs[column - 1 - k, 0], 1 + pairs[column - 1 - k, 1]
                for r in range(rows):
                    total[r] -= two * grad[unit, column, r] * layer[unit, a, r] * layer[unit, b, r]
                for r in range(rows):
                    share[r] = bend[r] * grad[unit, column, r]
                for r in range(rows):
                    grad[unit, a, r] += share[r] * layer[unit, b, r]
                for r in range(rows):
                    grad[unit, b, r] += share[r] * layer[unit, a, r]
            for r in range(rows):
                grad[unit, column, r] *= slope[r]
        for r in range(rows):
            grad[unit, 0, r] = total[r]


@jit
def _forward(theta: ndarray, sizes: ndarray, k: int, pairs: ndarray, store: ndarray) -> None:
    """Fill a block's store from its first layer. The last layer's bias is left to the caller."""
    lines, scratch = store.reshape(len(store), -1), np.empty((2, store.shape[2]), store.dtype)
    at = start = 0
    for layer in range(1, len(sizes)):
        n_in, n_out = sizes[layer - 1], sizes[layer]
        weight = theta[at : at + n_out * n_in].reshape(n_out, n_in)
        at, start = at + n_out * (n_in + 1), start + n_in
        multiply(weight, lines[start - n_in : start], lines[start : start + n_out])
        if layer < len(sizes) - 1:
            _activate(store[start : start + n_out], theta[at - n_out : at], k, pairs, scratch)


@jit
def _backward(
    theta: ndarray,
    sizes: ndarray,
    k: int,
    pairs: ndarray,
    store: ndarray,
    grad: ndarray,
    theta_grad: ndarray,
) -> None:
    """Fill `grad` from its last layer, and add to `theta_grad` unless that is empty."""
    lines, grads = store.reshape(len(store), -1), grad.reshape(len(grad), -1)
    scratch = np.empty((4, store.shape[2]), store.dtype)
    at, end = len(theta), len(store)
    for layer in range(len(sizes) - 1, 0, -1):
        n_in, n_out = sizes[layer - 1], sizes[layer]
        at, end = at - n_out * (n_in + 1), end - n_out
        above = grads[end : end + n_out]
        if len(theta_grad):
            product = np.dot(above, lines[end - n_in : end].T).reshape(-1)
            layer_grad = theta_grad[at:]
            for i in range(len(product)):
                layer_grad[i] += product[i]
            for unit in range(n_out):
                total = store.dtype.type(0)
                for r in range(store.shape[2]):
                    total += above[unit, r]
                layer_grad[n_out * n_in + unit] += total
        weight = theta[at : at + n_out * n_in].reshape(n_out, n_in)
        multiply(weight.T, above, grads[end - n_in : end])
        if layer > 1:
            _deactivate(store[end - n_in : end], grad[end - n_in : end], k, pairs, scratch)


@jit
def _locate(first: int, rows: int, members: int, sites: int) -> tuple[ndarray, ndarray]:
    """The member and the site of each row in the block that begins at row `first`."""
    count = min(rows, members * sites - first)
    member, site = np.empty(count, np.uint32), np.empty(count, np.uint32)
    m, s = divmod(first, sites)
    for r in range(count):
        member[r], site[r] = m, s
        m, s = (m + 1, 0) if s + 1 == sites else (m, s + 1)
    return member, site


@jit
def _gather(
    z: ndarray, index: ndarray, inputs: ndarray, member: ndarray, site: ndarray, store: ndarray
) -> None:
    """Fill the first layer. If `z` brings no tangents, they are the network's own inputs."""
    for unit in range(index.shape[1]):
        factor = inputs[1, unit]
        for column in range(store.shape[1]):
            line, filled = store[unit, column], 0
            if column < z.shape[1]:
                shift, filled = inputs[0, unit] if column == 0 else z.dtype.type(0), len(member)
                for r in range(filled):
                    line[r] = (z[member[r], column, index[site[r], unit]] - shift) * factor
            line[filled:] = factor if z.shape[1] == 1 and column == 1 + unit else 0


@jit
def forward(
    z: ndarray,
    out: ndarray,
    theta: ndarray,
    sizes: ndarray,
    index: ndarray,
    inputs: ndarray,
    outputs: ndarray,
    pairs: ndarray,
    stores: ndarray,
) -> None:
    """Write `out[member, column, site·outputs]`. One store is reused; one a block is kept."""
    columns, rows, n_out = stores.shape[2], stores.shape[3], sizes[-1]
    for first in range(0, len(z) * len(index), rows):
        store = stores[first // rows % len(stores)]
        member, site = _locate(first, rows, len(z), len(index))
        _gather(z, index, inputs, member, site, store)
        _forward(theta, sizes, columns - 1 - len(pairs), pairs, store)
        for unit in range(n_out):
            factor = outputs[1, unit]
            for column in range(columns):
                line = store[len(store) - n_out + unit, column]
                shift = z.dtype.type(0)
                if column == 0:
                    shift = outputs[0, unit] + factor * theta[len(theta) - n_out + unit]
                for r in range(len(member)):
                    out[member[r], column, site[r] * n_out + unit] = line[r] * factor + shift


@jit
def backward(
    z_grad: ndarray,
    out_grad: ndarray,
    theta: ndarray,
    sizes: ndarray,
    index: ndarray,
    inputs: ndarray,
    outputs: ndarray,
    pairs: ndarray,
    stores: ndarray,
    theta_grad: ndarray,
) -> None:
    """The adjoint of `forward`: add to `z_grad` and `theta_grad`."""
    columns, rows, n_out = stores.shape[2], stores.shape[3], sizes[-1]
    grad = np.empty_like(stores[0])
    for block in range(len(stores)):
        member, site = _locate(block * rows, rows, len(z_grad), len(index))
        for unit in range(n_out):
            for column in range(columns):
                line = grad[len(grad) - n_out + unit, column]
                for r in range(len(member)):
                    line[r] = out_grad[member[r], column, site[r] * n_out + unit] * outputs[1, unit]
                line[len(member) :] = 0
        _backward(theta, sizes, columns - 1 - len(pairs), pairs, stores[block], grad, theta_grad)
        for unit in range(index.shape[1]):
            for column in range(z_grad.shape[1]):
                line = grad[unit, column]
                for r in range(len(member)):
                    z_grad[member[r], column, index[site[r], unit]] += line[r] * inputs[1, unit]


@jit
def push_by_gradient(
    z: ndarray,
    out: ndarray,
    theta: ndarray,
    sizes: ndarray,
    index: ndarray,
    inputs: ndarray,
    outputs: ndarray,
    pairs: ndarray,
    stores: ndarray,
) -> None:
    """`forward` for one output a site: one backward pass then serves any number of tangents."""
    store, rows = stores[0], stores.shape[3]
    grad = np.empty_like(store)
    for first in range(0, len(z) * len(index), rows):
        member, site = _locate(first, rows, len(z), len(index))
        _gather(z, index, inputs, member, site, store)
        _forward(theta, sizes, 0, pairs, store)
        grad[-1, 0, :] = outputs[1, 0] * inputs[1, 0]  # a stencil scales all its inputs alike
        _backward(theta, sizes, 0, pairs, store, grad, theta[:0])
        for r in range(len(member)):
            m, s = member[r], site[r]
            out[m, 0, s] = (store[-1, 0, r] + theta[-1]) * outputs[1, 0] + outputs[0, 0]
            for unit in range(index.shape[1]):
                slope, source = grad[unit, 0, r], index[s, unit]
                if unit == 0:
                    for column in range(1, z.shape[1]):
                        out[m, column, s] = slope * z[m, column, source]
                else:
                    for column in range(1, z.shape[1]):
                        out[m, column, s] += slope * z[m, column, source]
