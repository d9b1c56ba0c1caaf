"""The released kernels, on stores whose rows fill no whole line, against PyTorch."""

from importlib import import_module

import numpy as np
import pytest
import torch
from dynlearn.numerics.space import Space

from dynlearn.models.embedded import Features
from tests.analysis.test_rollout import COMPILED, close, random

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def released(module):
    return import_module(f"dynlearn.models.{module}")


def arguments(network):
    theta, constants = network._pack(torch.float64)
    return theta.detach().numpy(), *constants, np.empty((0, 3), np.int64)


def test_forward_and_backward():
    model, z, seed = COMPILED["mlp"]().part.requires_grad_(), random(12, 2, 3), random(12, 2, 3) + 1
    net, stores = arguments(model.network), np.empty((3, model.network.sizes.sum(), 2, 5))
    out, z_grad, theta_grad = np.empty(z.shape), np.zeros(z.shape), np.zeros_like(net[0])
    released("kernels").forward(z.numpy(), out, *net, stores)
    released("kernels").backward(z_grad, seed.numpy(), *net, stores, theta_grad)
    expected = model.jvp_by_autodiff(z.requires_grad_())
    by_z, by_weight = torch.autograd.grad(expected, [z, model.network.weights[0]], seed)
    close((out, z_grad), (expected.detach().numpy(), by_z.numpy()))
    close(theta_grad[: by_weight.numel()], by_weight.flatten().numpy())


def test_a_block_through_the_layers():
    network, x = COMPILED["mlp"]().part.network, random(5, 3).requires_grad_()
    (theta, sizes, *_, pairs), weights = arguments(network), np.empty((0, 5))
    store, grad = np.zeros((2, sizes.sum(), 1, 5))
    store[:3, 0], grad[-3:] = x.detach().T, 1
    released("layers").forward_block(theta, sizes, False, pairs, weights, store)
    released("layers").backward_block(theta, sizes, False, pairs, weights, store, grad, theta[:0])
    y = network(x * network.input_scale + network.input_shift)
    y = (y - network.output_shift) / network.output_scale - network.biases[-1]
    close(store[-3:, 0].T, y.detach().numpy())
    close(grad[:3, 0].T, torch.autograd.grad(y.sum(), x)[0].numpy())


@pytest.mark.parametrize("rows", [1, 3])
def test_a_stencils_push_and_a_networks_kernel(rows):
    model, z = COMPILED["stencil"]().part, random(4, rows, 7)
    pushed, compiled = np.empty((2, *z.shape))
    stores = np.empty((1, model.network.sizes.sum(), 1, 5))
    released("stencil_kernels").push(z.numpy(), pushed, *arguments(model.network), stores)
    model.network.kernel(z.dtype)(z.numpy(), compiled)
    close((pushed, compiled), (model.jvp_by_autodiff(z).numpy(),) * 2)


def test_embed_and_push_quadratic():
    own, z, out = Features(Space.of(3, angles=(1,))), random(4, 3, 3), np.empty((4, 3, 4))
    released("embedded").embed(z.numpy(), out, own.plain, own.circular, own.rates, own.gains)
    close(out, own.jvp(z).numpy())
    model, out = COMPILED["quadratic"]().part, np.empty(z.shape)
    constants = (x.numpy() for x in (model.shift, 1 / model.scale, model.form.flatten(1)))
    released("quadratic").push_quadratic(z.numpy(), out, *constants)
    close(out, (model.jvp(z) - model.rest.jvp(z)).numpy())
