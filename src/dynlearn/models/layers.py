"""One block of rows through a tanh network's layers, with values and derivatives together.

A block's `store` has one line for each unit of each layer, holding `[columns, rows]`. Column 0 is
the value, and the others are derivatives. Each of `pairs` is (a, b, c), in order of c: it adds
`weights[pair]` times the second derivative along columns a and b to column c.

`theta` is each layer's weights, then its biases. `by_panels` is `product.panels_beat_blas()`.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from dynlearn.models.product import multiply, multiply_transposed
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
def _activate(
    layer: ndarray, bias: ndarray, pairs: ndarray, weights: ndarray, scratch: ndarray
) -> None:
    columns, rows = layer.shape[1:]
    one, two = layer.dtype.type(1), layer.dtype.type(2)
    slope, cross = scratch[0], scratch[1]
    for unit in range(len(layer)):  # in a pass of their own, the units' long chains overlap
        shift = bias[unit]
        for r in range(rows):
            layer[unit, 0, r] = _tanh(layer[unit, 0, r] + shift)
    for unit in range(len(layer) if columns > 1 else 0):
        for r in range(rows):
            slope[r] = one - layer[unit, 0, r] * layer[unit, 0, r]
        for pair in range(len(pairs)):
            a, b, column = pairs[pair, 0], pairs[pair, 1], pairs[pair, 2]
            for r in range(rows):
                cross[r] = weights[pair, r] * layer[unit, a, r] * layer[unit, b, r]
            for r in range(rows):
                layer[unit, column, r] -= two * layer[unit, 0, r] * cross[r]
        for column in range(1, columns):
            for r in range(rows):
                layer[unit, column, r] *= slope[r]


@jit
def _deactivate(
    layer: ndarray, grad: ndarray, pairs: ndarray, weights: ndarray, scratch: ndarray
) -> None:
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
        pair = 0
        for column in range(1, columns):
            for r in range(rows):
                total[r] += bend[r] * grad[unit, column, r] * layer[unit, column, r]
            while pair < len(pairs) and pairs[pair, 2] == column:
                a, b = pairs[pair, 0], pairs[pair, 1]
                for r in range(rows):
                    share[r] = weights[pair, r] * grad[unit, column, r]
                for r in range(rows):
                    total[r] -= two * share[r] * layer[unit, a, r] * layer[unit, b, r]
                for r in range(rows):
                    grad[unit, a, r] += bend[r] * share[r] * layer[unit, b, r]
                for r in range(rows):
                    grad[unit, b, r] += bend[r] * share[r] * layer[unit, a, r]
                pair += 1
            for r in range(rows):
                grad[unit, column, r] *= slope[r]
        for r in range(rows):
            grad[unit, 0, r] = total[r]


@jit
def forward_block(
    theta: ndarray,
    sizes: ndarray,
    by_panels: bool,
    pairs: ndarray,
    weights: ndarray,
    store: ndarray,
) -> None:
    """Fill a block's store from its first layer. The last layer's bias is left to the caller."""
    lines, scratch = store.reshape(len(store), -1), np.empty((2, store.shape[2]), store.dtype)
    at = start = 0
    for layer in range(1, len(sizes)):
        n_in, n_out = sizes[layer - 1], sizes[layer]
        weight = theta[at : at + n_out * n_in].reshape(n_out, n_in)
        at, start = at + n_out * (n_in + 1), start + n_in
        multiply(weight, lines[start - n_in : start], lines[start : start + n_out], by_panels)
        if layer < len(sizes) - 1:
            _activate(store[start : start + n_out], theta[at - n_out : at], pairs, weights, scratch)


@jit
def backward_block(
    theta: ndarray,
    sizes: ndarray,
    by_panels: bool,
    pairs: ndarray,
    weights: ndarray,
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
            product = multiply_transposed(above, lines[end - n_in : end], by_panels).reshape(-1)
            layer_grad = theta_grad[at:]
            for i in range(len(product)):
                layer_grad[i] += product[i]
            for unit in range(n_out):
                total = store.dtype.type(0)
                for r in range(store.shape[2]):
                    total += above[unit, r]
                layer_grad[n_out * n_in + unit] += total
        weight = theta[at : at + n_out * n_in].reshape(n_out, n_in)
        multiply(weight.T, above, grads[end - n_in : end], by_panels)
        if layer > 1:
            _deactivate(store[end - n_in : end], grad[end - n_in : end], pairs, weights, scratch)
