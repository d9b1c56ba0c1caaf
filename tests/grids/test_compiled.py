"""The compiled step of `model=conv`, held to NumPy's transforms and to the plain PyTorch step."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

from dynlearn.dynamics._kernels.fourier import Transform
from dynlearn.dynamics._kernels.jit import limit_threads
from dynlearn.dynamics.grid import Grid
from dynlearn.dynamics.space import Space
from dynlearn.models import compiled_grid, conv, make_model
from dynlearn.models.base import ScalingData
from tests.grids.pdes import noise

WALLS = ["cell:+-", "ghost:--"]
CASES = {
    "square": (Grid((16, 16), (True, True)), {}),
    "line": (Grid((2, 45), (True,)), {"substeps": 2, "depth": 3}),
    "box": (Grid((4, 6, 5), (True,) * 3), {"depth": 1, "forcing": False}),
    "walls": (Grid((2, 9, 12), (False, True)), {"walls": WALLS}),
    "correction": (Grid((2, 12, 7), (True, False)), {"walls": WALLS, "corrects": True, "depth": 4}),
}
RANGES = {"nu": (0.5, 1.0), "push": (-2.0, 6.0)}


def random_model(case, ranges=()):
    """With every weight in use, and five full states."""
    grid, keys = CASES[case]
    space = replace(Space.on(grid), parameters=dict(ranges))
    usual = {"filters": 3, "width": 5, "depth": 2, "substeps": 1, "walls": None, "forcing": True}
    model = make_model(space, "conv", dt=0.1, **usual | keys)
    generator = torch.Generator().manual_seed(0)
    model.initialise("", generator)
    states = space.with_spread_parameters(3 + torch.tensor(noise(5, space.full)), generator)
    rates = torch.tensor(noise(5, space.full, seed=1))
    rates[:, : space.dim] -= rates[:, : space.dim].mean(1, keepdim=True)  # a sum is conserved
    ones = torch.ones(space.full)
    model.adapt(ScalingData(states, rates, ones, ones), 1)
    for x in model.requires_grad_(False).parameters():
        x += 0.05 * torch.randn(x.shape, generator=generator)
    return model.eval(), states


def plainly(model, states):
    return model.forward(states.clone().requires_grad_()).detach()


@pytest.mark.parametrize("periods", [(4,), (47,), (32, 32), (18, 35), (5, 22, 8)])
def test_the_transform_is_numpys(periods):
    x, axes = noise(2, 3, *periods), tuple(range(-len(periods), 0))
    wanted = np.fft.rfftn(x, axes=axes)
    transform, z, back = Transform(periods, x.dtype), np.empty(wanted.shape, complex), 0 * x
    transform.forward(x, z)
    np.testing.assert_allclose(z, wanted, atol=1e-12)
    transform.inverse(z, back)
    np.testing.assert_allclose(back, x, atol=1e-13)


@pytest.mark.parametrize("ranges", [{}, RANGES], ids=["fixed", "varied"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "dtype, tolerance",
    [(torch.float64, 1e-11), pytest.param(torch.float32, 1e-4, marks=pytest.mark.slow)],
)
def test_the_compiled_step_is_the_plain_one(case, ranges, dtype, tolerance, monkeypatch):
    model, states = random_model(case, ranges)
    wanted = plainly(model, states)
    monkeypatch.setattr(conv.Conv, "_rates", None)
    found = model.forward(states.to(dtype))
    assert found.dtype == dtype and wanted.std() > 0.1
    assert (found - wanted).abs().max() < tolerance * wanted.abs().max()


def test_a_member_does_not_depend_on_the_others_or_on_the_threads():
    model, states = random_model("line")
    alone = model.forward(states[3])
    states[2, 7], states[4] = torch.nan, 1e300
    together = model.forward(states)
    assert torch.equal(together[3], alone) and together[2].isnan().all()
    model.together = 2
    with limit_threads(2):
        torch.testing.assert_close(model.forward(states), together, rtol=0, atol=0, equal_nan=True)


def test_the_compiled_step_follows_the_weights_and_the_parameters():
    model, states = random_model("square", RANGES)
    before = model.forward(states)
    model.products.inner[0].data *= 0.5
    after = model.forward(states)
    torch.testing.assert_close(after, plainly(model, states))
    states[:, -2] = 0.6
    torch.testing.assert_close(model.forward(states), plainly(model, states))
    assert not torch.allclose(before, after) and not torch.allclose(after, model.forward(states))


def test_derivatives_of_any_kind_leave_the_kernels_aside():
    model, states = random_model("square", RANGES)
    w = torch.tensor(noise(*states.shape, seed=2))
    wanted = (model.forward(states + 1e-6 * w) - model.forward(states - 1e-6 * w)) / 2e-6
    with torch.no_grad(), forward_ad.dual_level():
        dual = forward_ad.unpack_dual(model.forward(forward_ad.make_dual(states, w))).tangent
    for found in (dual, torch.func.jvp(model.forward, (states,), (w,))[1]):
        assert (found - wanted).abs().max() < 1e-6 * wanted.abs().max()
    model.products.outer[0].requires_grad_()
    assert model.forward(states).requires_grad


def test_an_axis_of_a_large_prime_is_left_to_pytorch():
    waves = [conv.Waves(Grid((n,), (True,)), ()) for n in (1009, 1024)]
    assert [compiled_grid.suits(x, torch.zeros(1)) for x in waves] == [False, True]
