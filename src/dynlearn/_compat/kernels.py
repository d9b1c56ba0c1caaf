"""The released kernels, which took a network as separate arrays, and stores of any length."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray

from dynlearn.dynamics._kernels import jets, layers
from dynlearn.dynamics._kernels.jets import Net
from dynlearn.dynamics._kernels.jit import Kernel


def _padded(block: ndarray) -> ndarray:
    """With rows that fill whole lines."""
    widths = [(0, 0)] * (block.ndim - 1) + [(0, -block.shape[-1] % 32)]
    return np.ascontiguousarray(np.pad(block, widths))


def _merged(stores: ndarray) -> ndarray:
    """All the blocks as one."""
    return _padded(np.concatenate(list(stores), -1))[None]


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
    merged = _merged(stores)
    jets.forward(Net(theta, sizes, by_panels, index, inputs, outputs, pairs), z, out, merged)
    stores[:] = np.split(merged[0, ..., : len(stores) * stores.shape[3]], len(stores), -1)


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
    net = Net(theta, sizes, by_panels, index, inputs, outputs, pairs)
    owners = theta[:0, None] if by_owner is None else by_owner
    jets.backward(net, z_grad, out_grad, _merged(stores), theta_grad, owners)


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
    net = Net(theta, sizes, by_panels, index, inputs, outputs, pairs)
    kernel = jets.by_gradient if out.shape[1] > 1 else jets.forward
    kernel(net, z, out, net.stores(len(z), 1))


push = bands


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
    net = Net(theta, sizes, by_panels, index, inputs, outputs, pairs)
    jets.bands_backward(net, z, z_grad, out_grad, net.stores(len(z), stores.shape[2]), theta_grad)


def _layers_only(theta: ndarray, sizes: ndarray, by_panels: bool) -> Net:
    unused = np.empty((0, 0), theta.dtype)
    return Net(theta, sizes, by_panels, unused.astype(np.uint32), unused, unused)


def forward_block(
    theta: ndarray,
    sizes: ndarray,
    by_panels: bool,
    pairs: ndarray,
    weights: ndarray,
    store: ndarray,
) -> None:
    padded = _padded(store)
    layers.run_layers(_layers_only(theta, sizes, by_panels), pairs, _padded(weights), padded)
    store[:] = padded[..., : store.shape[2]]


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
    net, padded = _layers_only(theta, sizes, by_panels), _padded(grad)
    layers.run_layers_backward(net, pairs, _padded(weights), _padded(store), padded, theta_grad)
    grad[:] = padded[..., : grad.shape[2]]


def network_kernel(self: Any, dtype: torch.dtype) -> Kernel:
    return Net.of(self.formula().layers, torch.empty(0, dtype=dtype).numpy().dtype).jvp


def embed(
    z: ndarray, out: ndarray, plain: ndarray, circular: ndarray, rates: ndarray, gains: ndarray
) -> None:
    phases, turns = rates * z[:, :1, circular], gains * z[:, 1:, circular]
    sines = np.concatenate([np.sin(phases), turns * np.cos(phases)], 1)
    cosines = np.concatenate([np.cos(phases), -turns * np.sin(phases)], 1)
    out[:] = np.concatenate([z[..., plain], sines, cosines], 2)


def push_quadratic(
    z: ndarray, out: ndarray, shift: ndarray, factor: ndarray, form: ndarray
) -> None:
    x = np.pad(2 * factor * z[..., : len(shift)], ((0, 0), (0, 0), (1, 0)))
    x[:, 0, 0], x[:, 0, 1:] = 1, (z[:, 0, : len(shift)] - shift) * factor
    halves = (x[:, 0] @ form).reshape(len(z), len(form), -1)
    out[..., : halves.shape[2]] = x @ halves
