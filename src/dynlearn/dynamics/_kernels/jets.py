"""A network's values and derivatives (its *jet*) at many states, in blocks that fit the cache.

A row is one site of one state; a dense network has one site. States `z` are `[members, 1 + k, d]`,
as for `Field.jvp`, and `stores` holds the blocks that `layers.py` describes.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from dynlearn.dynamics._kernels.jit import jit
from dynlearn.dynamics._kernels.lanes import LINE_BYTES
from dynlearn.dynamics._kernels.layers import curvature, run_layers, run_layers_backward
from dynlearn.dynamics._kernels.product import CACHE_LINE, WIDEST, aligned, panels_beat_blas
from dynlearn.dynamics.formula import Layers

NO_PAIRS = np.empty((0, 3), np.int64)


@lru_cache(maxsize=256)
def _lines_per_block(lines: int, lanes: int, width: int, columns: int, keep: bool) -> int:
    """Blocks fit the cache when the network is narrow, and feed BLAS when it is wide."""
    narrow = width <= WIDEST
    most = min(max(64, (256 if narrow else 4 * width) // columns) // lanes, lines)

    def drawbacks(chunks: int) -> tuple[bool, bool]:
        # Units a whole number of KiB apart evict one another, and padding is wasted work.
        evicts = narrow and not keep and columns * chunks * LINE_BYTES % 1024 == 0
        return evicts, -lines % chunks > lines // 32

    return min(range(most, (most - 1) // 2, -1), key=drawbacks)


class Net(NamedTuple):
    """A tanh network, as the kernels read it."""

    theta: ndarray  # each layer's weights, then its biases
    sizes: ndarray  # of the layers
    by_panels: bool  # `panels_beat_blas()`
    index: ndarray  # type: ignore[assignment]  # [sites, inputs]: the coordinates that a site reads
    inputs: ndarray  # [2, first layer]: a shift and a factor for each unit
    outputs: ndarray  # [2, last layer]: the same
    pairs: ndarray = NO_PAIRS  # the second derivatives that are wanted

    @classmethod
    def of(cls, layers: Layers, dtype: np.dtype) -> "Net":
        """A formula's network, in this precision."""
        parts = [part for x in layers.matrices for part in (x[1:].T.ravel(), x[0])]
        scaling = np.split(layers.scaling.T, [layers.reads.shape[1]], 1)
        inputs, outputs = (np.array(x, dtype, order="C") for x in scaling)
        theta, index = np.concatenate(parts, dtype=dtype), layers.reads.astype(np.uint32)
        return cls(theta, layers.sizes, panels_beat_blas(), index, inputs, outputs)

    def stores(self, members: int, columns: int, keep: bool = False) -> ndarray:
        """Room for one block or, to `keep` them for a backward pass, for all of them."""
        dtype, lanes = self.theta.dtype, LINE_BYTES // self.theta.itemsize
        lines, sizes = max(-(-members * len(self.index) // lanes), 1), self.sizes.tolist()
        chunks = _lines_per_block(lines, lanes, sizes[1], columns, keep)
        shape = (-(-lines // chunks) if keep else 1, sum(sizes), columns, chunks * lanes)
        # NumPy asks for huge pages, which spares a wide network's step most of its page faults.
        memory = np.empty(math.prod(shape) * dtype.itemsize + CACHE_LINE, np.uint8)
        return np.ndarray(shape, dtype, memory, offset=-memory.ctypes.data % CACHE_LINE)

    def jvp(self, z: ndarray, out: ndarray) -> None:
        """The network's `Kernel`. Any rates in `out` beyond its own are zero."""
        sites, outputs = len(self.index), self.outputs.shape[1]
        out[..., sites * outputs :] = 0
        if sites > 1 and outputs == 1 and z.shape[1] > 2:
            by_gradient(self, z, out, self.stores(len(z), 1))
        else:
            forward(self, z, out, self.stores(len(z), z.shape[1]))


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
def _scatter(net: Net, grad: ndarray, member: ndarray, site: ndarray, z_grad: ndarray) -> None:
    """The adjoint of `gather`."""
    index = net.index
    for unit in range(index.shape[1]):
        for column in range(z_grad.shape[1]):
            line, factor = grad[unit, column], net.inputs[1, unit]
            for r in range(len(member)):
                z_grad[member[r], column, index[site[r], unit]] += line[r] * factor


@jit
def _write(net: Net, store: ndarray, member: ndarray, site: ndarray, out: ndarray) -> None:
    """Bring each column of the last layer to physical units."""
    n_out = net.sizes[-1]
    for unit in range(n_out):
        factor, bias = net.outputs[1, unit], net.theta[unit - n_out]
        for column in range(store.shape[1]):
            line = store[unit - n_out, column]
            shift = out.dtype.type(0) if column else net.outputs[0, unit] + factor * bias
            for r in range(len(member)):
                out[member[r], column, site[r] * n_out + unit] = line[r] * factor + shift


@jit
def forward(net: Net, z: ndarray, out: ndarray, stores: ndarray) -> None:
    """Write `out[member, column, site·outputs]`. One store is reused; one a block is kept."""
    rows, sites = stores.shape[3], len(net.index)
    ones = np.ones((len(net.pairs), rows), stores.dtype)
    for first in range(0, len(z) * sites, rows):
        store = stores[first // rows % len(stores)]
        member, site = locate(first, rows, len(z), sites)
        gather(z, net.index, net.inputs, member, site, store)
        run_layers(net, net.pairs, ones, store)
        _write(net, store, member, site, out)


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
    net: Net,
    z_grad: ndarray,
    out_grad: ndarray,
    stores: ndarray,
    theta_grad: ndarray,
    by_owner: ndarray,
) -> None:
    """The adjoint of `forward`: add to `z_grad`, and to each of the last two that is not empty.

    In `by_owner[weight, owner]`, each run of members that share an owner has its own gradient.
    """
    rows, sites, n_out = stores.shape[3], len(net.index), net.sizes[-1]
    ones, grad = np.ones((len(net.pairs), rows), stores.dtype), aligned(stores.shape[1:], stores)
    for block in range(len(stores)):
        store = stores[block]
        member, site = locate(block * rows, rows, len(z_grad), sites)
        for unit in range(n_out):
            for column in range(stores.shape[2]):
                line, factor = grad[unit - n_out, column], net.outputs[1, unit]
                for r in range(len(member)):
                    line[r] = out_grad[member[r], column, site[r] * n_out + unit] * factor
                line[len(member) :] = 0
        run_layers_backward(net, net.pairs, ones, store, grad, theta_grad)
        if by_owner.size:
            share = len(z_grad) * sites // by_owner.shape[1]
            _add_by_owner(net.sizes, store, grad, block * rows, len(member), share, by_owner)
        _scatter(net, grad, member, site, z_grad)


@jit
def by_gradient(net: Net, z: ndarray, out: ndarray, stores: ndarray) -> None:
    """`forward` for one output a site, from the gradient that one backward pass gives.

    Its cost hardly grows with the tangents. Without any, it writes the *bands*: the derivatives in
    the network's own inputs, and then those of `net.pairs`. The store has a single column.
    """
    store, rows, index, pairs = stores[0], stores.shape[3], net.index, net.pairs
    grad, second = aligned(store.shape, store), np.empty((len(pairs), rows), store.dtype)
    width = index.shape[1]
    tangents = aligned((len(store) if len(pairs) else width, width, rows), store)
    tangents[:width] = 0
    for unit in range(width):
        tangents[unit, unit] = net.inputs[1, unit]
    for first in range(0, len(z) * len(index), rows):
        member, site = locate(first, rows, len(z), len(index))
        gather(z, index, net.inputs, member, site, store)
        run_layers(net, pairs[:0], second, store)
        _write(net, store, member, site, out)
        grad[-1] = net.outputs[1, 0]
        run_layers_backward(net, pairs[:0], second, store, grad, net.theta[:0])
        if len(pairs):
            curvature(net, store, grad, tangents, second)
        for r in range(len(member)):
            m, s = member[r], site[r]
            for unit in range(width):
                slope, source = grad[unit, 0, r] * net.inputs[1, unit], index[s, unit]
                if z.shape[1] == 1:
                    out[m, 1 + unit, s] = slope
                elif unit == 0:
                    for column in range(1, z.shape[1]):
                        out[m, column, s] = slope * z[m, column, source]
                else:
                    for column in range(1, z.shape[1]):
                        out[m, column, s] += slope * z[m, column, source]
            for pair in range(len(pairs)):
                out[m, pairs[pair, 2], s] = second[pair, r]


@jit
def bands_backward(
    net: Net, z: ndarray, z_grad: ndarray, out_grad: ndarray, stores: ndarray, theta_grad: ndarray
) -> None:
    """The adjoint of the bands of `by_gradient`.

    The sum of out_grad·out over a site's derivatives is itself one derivative of the network,
    which the store's last column carries.
    """
    store, rows, pairs, factor = stores[0], stores.shape[3], net.pairs, net.outputs[1, 0]
    grad, weights = aligned(store.shape, store), np.zeros((len(pairs), rows), store.dtype)
    summed = pairs.copy()
    summed[:, 2] = store.shape[1] - 1
    for first in range(0, len(z) * len(net.index), rows):
        member, site = locate(first, rows, len(z), len(net.index))
        gather(z, net.index, net.inputs, member, site, store)
        grad[-1] = 0
        for r in range(len(member)):
            m, s = member[r], site[r]
            grad[-1, 0, r], grad[-1, -1, r] = out_grad[m, 0, s] * factor, factor
            for unit in range(net.sizes[0]):
                store[unit, -1, r] = out_grad[m, 1 + unit, s] * net.inputs[1, unit]
            for pair in range(len(pairs)):
                weights[pair, r] = out_grad[m, pairs[pair, 2], s]
        run_layers(net, summed, weights, store)
        run_layers_backward(net, summed, weights, store, grad, theta_grad)
        _scatter(net, grad, member, site, z_grad)
