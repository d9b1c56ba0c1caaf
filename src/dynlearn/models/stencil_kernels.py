"""Cheaper passes for a network with one output a site: one backward pass gives its gradient.

The arguments are those of `kernels.py`, and one store is reused for every block.
"""

import numpy as np
from numpy import ndarray

from dynlearn.models.kernels import gather, locate
from dynlearn.models.layers import backward_block, forward_block
from dynlearn.models.product import multiply
from dynlearn.numerics.jit import jit


@jit
def _gradient(
    theta: ndarray, sizes: ndarray, by_panels: bool, factor: float, store: ndarray, grad: ndarray
) -> None:
    """Fill `store`, and `grad` with the output's derivative in each unit's input."""
    pairs, weights = np.empty((0, 3), np.int64), np.empty((0, 0), store.dtype)
    forward_block(theta, sizes, by_panels, pairs, weights, store)
    grad[-1, 0, :] = factor
    backward_block(theta, sizes, by_panels, pairs, weights, store, grad, theta[:0])


@jit
def push(
    z: ndarray,
    out: ndarray,
    theta: ndarray,
    sizes: ndarray,
    by_panels: bool,
    index: ndarray,
    inputs: ndarray,
    outputs: ndarray,
    pairs: ndarray,
    stores: ndarray,
) -> None:
    """`kernels.forward`, at a cost that hardly grows with the number of tangents."""
    store, rows = stores[0], stores.shape[3]
    grad = np.empty_like(store)
    for first in range(0, len(z) * len(index), rows):
        member, site = locate(first, rows, len(z), len(index))
        gather(z, index, inputs, member, site, store)
        # A stencil scales all its inputs alike.
        _gradient(theta, sizes, by_panels, outputs[1, 0] * inputs[1, 0], store, grad)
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


@jit
def _curvature(
    theta: ndarray,
    sizes: ndarray,
    by_panels: bool,
    pairs: ndarray,
    store: ndarray,
    grad: ndarray,
    tangents: ndarray,
    out: ndarray,
) -> None:
    """Only tanh bends, so the Hessian is a sum over units of the products of their tangents."""
    rows, lines = store.shape[2], tangents.reshape(len(tangents), -1)
    one, two = store.dtype.type(1), store.dtype.type(2)
    bend = np.empty(rows, store.dtype)
    out[:] = 0
    at = start = 0
    for layer in range(1, len(sizes) - 1):
        n_in, n_out = sizes[layer - 1], sizes[layer]
        weight = theta[at : at + n_out * n_in].reshape(n_out, n_in)
        at, start = at + n_out * (n_in + 1), start + n_in
        multiply(weight, lines[start - n_in : start], lines[start : start + n_out], by_panels)
        for unit in range(start, start + n_out):
            for r in range(rows):
                bend[r] = -two * store[unit, 0, r] * grad[unit, 0, r]
            for pair in range(len(pairs)):
                a, b = pairs[pair, 0] - 1, pairs[pair, 1] - 1
                for r in range(rows):
                    out[pair, r] += bend[r] * tangents[unit, a, r] * tangents[unit, b, r]
            for column in range(sizes[0]):
                for r in range(rows):
                    tangents[unit, column, r] *= one - store[unit, 0, r] * store[unit, 0, r]


@jit
def bands(
    z: ndarray,
    out: ndarray,
    theta: ndarray,
    sizes: ndarray,
    by_panels: bool,
    index: ndarray,
    inputs: ndarray,
    outputs: ndarray,
    pairs: ndarray,
    stores: ndarray,
) -> None:
    """`kernels.forward` along the network's own inputs, with no column for each pair."""
    store, rows, width = stores[0], stores.shape[3], sizes[0]
    grad, second = np.empty_like(store), np.empty((len(pairs), rows), store.dtype)
    tangents = np.zeros((len(store) if len(pairs) else width, width, rows), store.dtype)
    for unit in range(width):
        tangents[unit, unit] = inputs[1, unit]
    for first in range(0, len(z) * len(index), rows):
        member, site = locate(first, rows, len(z), len(index))
        gather(z, index, inputs, member, site, store)
        _gradient(theta, sizes, by_panels, outputs[1, 0], store, grad)
        if len(pairs):
            _curvature(theta, sizes, by_panels, pairs, store, grad, tangents, second)
        for r in range(len(member)):
            m, s = member[r], site[r]
            out[m, 0, s] = (store[-1, 0, r] + theta[-1]) * outputs[1, 0] + outputs[0, 0]
            for unit in range(width):
                out[m, 1 + unit, s] = grad[unit, 0, r] * inputs[1, unit]
            for pair in range(len(pairs)):
                out[m, pairs[pair, 2], s] = second[pair, r]


@jit
def bands_backward(
    z: ndarray,
    z_grad: ndarray,
    out_grad: ndarray,
    theta: ndarray,
    sizes: ndarray,
    by_panels: bool,
    index: ndarray,
    inputs: ndarray,
    outputs: ndarray,
    pairs: ndarray,
    stores: ndarray,
    theta_grad: ndarray,
) -> None:
    """The adjoint of `bands`. The sum of out_grad·out over a site's derivatives is itself one
    derivative of the network, which the store's last column carries."""
    store, rows, width = stores[0], stores.shape[3], sizes[0]
    grad, weights = np.empty_like(store), np.zeros((len(pairs), rows), store.dtype)
    summed = pairs.copy()
    summed[:, 2] = store.shape[1] - 1
    for first in range(0, len(z) * len(index), rows):
        member, site = locate(first, rows, len(z), len(index))
        gather(z, index, inputs, member, site, store)
        grad[-1] = 0
        for r in range(len(member)):
            m, s = member[r], site[r]
            grad[-1, 0, r], grad[-1, -1, r] = out_grad[m, 0, s] * outputs[1, 0], outputs[1, 0]
            for unit in range(width):
                store[unit, -1, r] = out_grad[m, 1 + unit, s] * inputs[1, unit]
            for pair in range(len(pairs)):
                weights[pair, r] = out_grad[m, pairs[pair, 2], s]
        forward_block(theta, sizes, by_panels, summed, weights, store)
        backward_block(theta, sizes, by_panels, summed, weights, store, grad, theta_grad)
        for unit in range(width):
            for r in range(len(member)):
                z_grad[member[r], 0, index[site[r], unit]] += grad[unit, 0, r] * inputs[1, unit]
