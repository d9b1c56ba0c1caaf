"""Every hand-written derivative and compiled kernel, against automatic differentiation."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.func import hessian, jacfwd, vmap

from dynlearn import make_system
from dynlearn.dynamics._kernels.product import multiply, multiply_transposed
from dynlearn.dynamics.composite import Crossed
from dynlearn.dynamics.fields import FunctionField
from dynlearn.dynamics.space import Space
from dynlearn.models import make_model
from dynlearn.models.mlp import MLP
from dynlearn.models.network import Network
from dynlearn.models.stencil import StencilNetwork


def random(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed)).double()


def initialised(field):
    field.initialise("uniform", torch.Generator().manual_seed(0))
    for i, buffer in enumerate(field.networks[0].buffers()):
        # A plain stencil scales all its sites alike. Elsewhere each coordinate has its own scale.
        steps = 0 if isinstance(field, StencilNetwork) else 0.13
        buffer.copy_(0.7 + 0.2 * i + steps * torch.arange(len(buffer)))
    return field.double()


def embedded(name, space):
    return initialised(make_model(space, name, width=5, depth=2, radius=1))


FIELDS = {
    "lorenz63": lambda: make_system("lorenz63"),
    "rossler": lambda: make_system("rossler"),
    "lorenz96": lambda: make_system("lorenz96", K=6, J=4),
    "lorenz96, one ring": lambda: make_system("lorenz96", K=5, J=3, ring="global"),
    "lorenz96_single": lambda: make_system("lorenz96_single", N=7),
    "ks": lambda: make_system("ks", L=8, points=16),
    "mlp": lambda: initialised(MLP(3, 10, 3)),
    "wide mlp": lambda: initialised(MLP(2, 130, 2)),
    "stencil": lambda: initialised(StencilNetwork(7, 2, 6, 2)),
    "angle and time": lambda: embedded("mlp", Space.of(3, angles=(1,), period=5.0)),
    "forced ring": lambda: embedded("stencil", Space.of(4, period=5.0)),
    "ring of angles": lambda: embedded("stencil", Space.of(4, angles=(0, 1, 2, 3))),
    "hybrid": lambda: make_system("lorenz96", K=6, J=4).surrogate(FIELDS["stencil of 6"]()),
    "stencil of 6": lambda: initialised(StencilNetwork(6, 2, 6, 2)),
    "filtered": lambda: FIELDS["ks"]().surrogate(initialised(StencilNetwork(16, 3, 6, 1))),
}
LEARNED = ["mlp", "wide mlp", "stencil", "hybrid", "filtered", "angle and time", "ring of angles"]


def close(actual, expected, tolerance=1e-10):
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", FIELDS)
def test_values_actions_jacobians_and_hessians(name):
    field = FIELDS[name]()
    z = random(37, 4, field.dim)
    u, jacobian = z[:, 0], vmap(jacfwd(field.forward))(z[:, 0])
    expected = torch.cat([field.forward(u)[:, None], z[:, 1:] @ jacobian.mT], 1)
    for rows in (1, 2, 4):
        close(field.jvp(z[:, :rows]), expected[:, :rows])
        with torch.no_grad():
            close(field.jvp(z[:, :rows]), expected[:, :rows])
            close(field.jvp(z[:, :rows].float()).double(), expected[:, :rows], 1e-3)
    close(field.jacobian(u), jacobian)
    close(field.hessian(u[:2]), vmap(hessian(field.forward))(u[:2]))


@pytest.mark.parametrize("name", [*LEARNED, "lorenz96", "lorenz96, one ring"])
def test_gradients(name):
    field = FIELDS[name]()
    z = random(19, 3, field.dim).requires_grad_()

    def gradients(field, part):
        outputs = [field.jvp(z), field.jvp(z[:, :1])]
        if name in LEARNED:
            for order in (1, 2):
                outputs += part.derivatives(z[:, 0, : part.dim or size], order)
        loss = sum((x * random(*x.shape, seed=i)).sum() for i, x in enumerate(outputs))
        return torch.autograd.grad(loss, [z, *weights])

    part, weights = getattr(field, "part", field), list(field.parameters())
    size = part.dim
    plain = gradients(FunctionField(field.forward), FunctionField(part.forward))
    for fast, slow in zip(gradients(field, part), plain, strict=True):
        close(fast, slow, 1e-9)


@pytest.mark.parametrize(("width", "depth"), [(6, 1), (9, 3), (130, 2)])
@pytest.mark.parametrize("order", [1, 2])
def test_stencil_bands_and_their_gradients_over_several_blocks(width, depth, order):
    field = initialised(StencilNetwork(7, 1, width, depth))
    u = random(101, 7).requires_grad_()

    def with_gradients(bands):
        loss = sum((x * random(*x.shape)).sum() for x in bands)
        return [*bands, *torch.autograd.grad(loss, [u, *field.network.weights])]

    fast, plain = field.bands(u, order), field.bands_by_autodiff(u, order)
    for found, expected in zip(with_gradients(fast), with_gradients(plain), strict=True):
        close(found, expected, 1e-9)


@pytest.mark.parametrize("by_panels", [False, True])
def test_a_wide_network_gives_the_same_gradients_with_either_product(by_panels, monkeypatch):
    monkeypatch.setattr("dynlearn.models.network.panels_beat_blas", lambda: by_panels)
    field, z = FIELDS["wide mlp"](), random(19, 3, 2)
    losses = [x.jvp(z).square().sum() for x in (field, FunctionField(field.forward))]
    close(*(torch.autograd.grad(loss, list(field.parameters())) for loss in losses))


def test_kernels_saturate_and_pass_nan_on():
    field = FIELDS["mlp"]()
    u = torch.cat([1e4 * random(5, 3), torch.full((1, 3), torch.nan)])
    values = field.jvp(u[:, None])[:, 0]
    close(values[:5], field.forward(u[:5]))
    assert values[5].isnan().all()


def test_crossed_field_takes_values_from_one_and_tangents_from_the_other():
    driver, tangent, z = FIELDS["lorenz63"](), FIELDS["rossler"](), random(4, 3, 3)
    crossed, out = Crossed(driver, tangent), np.empty(z.shape)
    crossed.kernel(z.dtype)(z.numpy(), out)
    for result in (crossed.jvp(z), torch.from_numpy(out)):
        close(result[:, 0], driver(z[:, 0]))
        close(result[:, 1:], tangent.jvp(z)[:, 1:])


@given(st.integers(1, 40), st.integers(1, 40), st.sampled_from([7, 16, 48, 64]))
def test_matrix_product(rows, inner, columns):
    a, b = random(rows, inner).numpy(), random(inner, columns, seed=1).numpy()
    out = np.empty((rows, columns))
    multiply(a, b, out)
    np.testing.assert_allclose(out, a @ b, atol=1e-12)


@pytest.mark.parametrize("columns", [1, 64, 135])
def test_wide_products_by_panels(columns):
    a, b = random(131, 135).numpy(), random(135, columns, seed=1).numpy()
    out = np.empty((131, columns))
    multiply(a, b, out, True)
    np.testing.assert_allclose(out, a @ b, atol=1e-12)
    np.testing.assert_allclose(multiply_transposed(out, b, True), out @ b.T, atol=1e-10)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_compiled_tanh_is_exact_to_rounding(dtype):
    network = Network(torch.zeros(1, 1, dtype=torch.long), width=1, depth=1, outputs=1)
    for weight in network.weights:
        weight.data.fill_(1)
    x = torch.cat([torch.linspace(-25, 25, 20_000), torch.logspace(-20, 30, 500)]).to(dtype)
    found = network.jet(x[:, None, None]).detach().flatten().double()
    assert (found / x.double().tanh() - 1).abs().max() < 5 * torch.finfo(dtype).eps
