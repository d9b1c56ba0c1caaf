"""Compiled passes that take states through a network in blocks that fit the cache.

A row is one site of one state. `index[site]` lists the coordinates that the site reads; a dense
network has one site, which reads them all. `inputs` and `outputs` hold a shift and a factor for
each unit of the first and last layer. `layers.py` describes the other arguments.
"""

import numpy as np
from numpy import ndarray

from dynlearn.models.layers import backward_block, forward_block
from dynlearn.numerics.jit import jit


@jit
def locate(first: int, rows: int, members: int, sites: int) -> tuple[ndarray, ndarray]:
    """The member and the site of each row in the block that begins at row `first`."""
    count = min(rows, members * sites - first)
    member, site = np.empty(count, np.uint32), np.empty(count, np.uint32)
    m, s = divmod(first, sites)
    for r in range(count):
        member[r], site[r] = m, s
        m, s = (m + 1, 0) if s + 1 == sites else (m, s + 1)
    return member, site


@jit
def gather(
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
    by_panels: bool,
    index: ndarray,
    inputs: ndarray,
    outputs: ndarray,
    pairs: ndarray,
    stores: ndarray,
) -> None:
    """Write `out[member, column, site·outputs]`. One store is reused; one a block is kept."""
    columns, rows, n_out = stores.shape[2], stores.shape[3], sizes[-1]
    ones = np.ones((len(pairs), rows), stores.dtype)
    for first in range(0, len(z) * len(index), rows):
        store = stores[first // rows % len(stores)]
        member, site = locate(first, rows, len(z), len(index))
        gather(z, index, inputs, member, site, store)
        forward_block(theta, sizes, by_panels, pairs, ones, store)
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
def _add_by_owner(
    sizes: ndarray, store: ndarray, grad: ndarray, first: int, count: int, share: int, out: ndarray
) -> None:
    """The block holds `count` rows from `first` on, and each owner has `share` of them."""
    sums, ones = np.empty(count, store.dtype), np.ones(store.shape[1:], store.dtype)
    weight = start = 0
    for layer in range(1, len(sizes)):
        n_in, n_out = sizes[layer - 1], sizes[layer]
        for entry in range(n_out * (n_in + 1)):
            is_bias = entry >= n_out * n_in
            above = grad[start + n_in + (entry - n_out * n_in if is_bias else entry // n_in)]
            below = ones if is_bias else store[start + entry % n_in]
            target = out[weight, first : first + count] if share == 1 else sums
            if share > 1:
                sums[:] = 0
            for column in range(1 if is_bias else store.shape[1]):
                for r in range(count):
                    target[r] += above[column, r] * below[column, r]
            for r in range(count if share > 1 else 0):
                out[weight, (first + r) // share] += sums[r]
            weight += 1
        start += n_in


@jit
def backward(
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
    by_owner: ndarray | None = None,
) -> None:
    """The adjoint of `forward`: add to `z_grad` and `theta_grad`.

    Or, unless it is empty, to `by_owner[weight, owner]`, in which each run of members that share
    an owner has a gradient of its own.
    """
    columns, rows, n_out = stores.shape[2], stores.shape[3], sizes[-1]
    ones = np.ones((len(pairs), rows), stores.dtype)
    grad = np.empty_like(stores[0])
    for block in range(len(stores)):
        member, site = locate(block * rows, rows, len(z_grad), len(index))
        for unit in range(n_out):
            for column in range(columns):
                line = grad[len(grad) - n_out + unit, column]
                for r in range(len(member)):
                    line[r] = out_grad[member[r], column, site[r] * n_out + unit] * outputs[1, unit]
                line[len(member) :] = 0
        backward_block(theta, sizes, by_panels, pairs, ones, stores[block], grad, theta_grad)
        if by_owner is not None and by_owner.size:
            share = len(z_grad) * len(index) // by_owner.shape[1]
            _add_by_owner(sizes, stores[block], grad, block * rows, len(member), share, by_owner)
        for unit in range(index.shape[1]):
            for column in range(z_grad.shape[1]):
                line = grad[unit, column]
                for r in range(len(member)):
                    z_grad[member[r], column, index[site[r], unit]] += line[r] * inputs[1, unit]
