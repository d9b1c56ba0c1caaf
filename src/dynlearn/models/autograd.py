"""The compiled passes as operations that PyTorch can differentiate once."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from dynlearn.dynamics._kernels import jets
from dynlearn.dynamics._kernels.jets import Net
from dynlearn.dynamics._kernels.jit import array


class Sensitivities:
    """While `rows` is set, backward passes add each row's own gradient to `rows[weight, row]`."""

    rows: np.ndarray | None = None


class Jet(torch.autograd.Function):
    """`Network.jet`. `arguments` are the fields of a `Net` after theta, then its stores."""

    @staticmethod
    def forward(
        ctx: Any,
        z: Tensor,
        theta: Tensor,
        arguments: tuple[Any, ...],
        wanted: Sensitivities | None = None,
    ) -> Tensor:
        net, stores = Net(array(theta), *arguments[:-1]), arguments[-1]
        out = z.new_empty(len(z), stores.shape[2], len(net.index) * int(net.sizes[-1]))
        jets.forward(net, array(z), out.numpy(), stores)
        # As a saved tensor, the large store is freed as soon as its backward pass is done.
        ctx.save_for_backward(theta, torch.from_numpy(stores))
        ctx.shape, ctx.constants, ctx.wanted = z.shape, arguments[:-1], wanted
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, out_grad: Tensor) -> tuple[Tensor, Tensor, None, None]:
        theta, stores = ctx.saved_tensors
        z_grad, theta_grad = theta.new_zeros(ctx.shape), torch.zeros_like(theta)
        net = Net(array(theta), *ctx.constants)
        summed, rows = theta_grad.numpy(), ctx.wanted and ctx.wanted.rows
        if rows is not None and len(z_grad) * len(net.index) % rows.shape[1]:
            raise RuntimeError("The residuals' rows are not those that the network was called at.")
        targets = (summed, summed[:0, None]) if rows is None else (summed[:0], rows)
        jets.backward(net, z_grad.numpy(), array(out_grad), stores.numpy(), *targets)
        return z_grad, theta_grad, None, None


class Bands(torch.autograd.Function):
    """A stencil's `Jet` along its own inputs. The backward pass recomputes what it needs."""

    @staticmethod
    def forward(
        ctx: Any,
        z: Tensor,
        theta: Tensor,
        constants: tuple[Any, ...],
        stores: Callable[[int], np.ndarray],
    ) -> Tensor:
        inputs, pairs = constants[0][0], len(constants[-1])
        out = z.new_empty(len(z), 1 + inputs + pairs, z.shape[2])
        jets.by_gradient(Net(array(theta), *constants), array(z), out.numpy(), stores(1))
        ctx.save_for_backward(z, theta)
        ctx.constants, ctx.stores, ctx.columns = constants, stores, 2 + inputs * (pairs > 0)
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, out_grad: Tensor) -> tuple[Tensor, Tensor, None, None]:
        z, theta = ctx.saved_tensors
        z_grad, theta_grad = z.new_zeros(z.shape), torch.zeros_like(theta)
        arrays = array(z), z_grad.numpy(), array(out_grad), ctx.stores(ctx.columns)
        jets.bands_backward(Net(array(theta), *ctx.constants), *arrays, theta_grad.numpy())
        return z_grad, theta_grad, None, None
