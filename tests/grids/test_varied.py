"""PDEs with varied parameters: on a ring by `model=spectral`, and on a grid by `model=conv`."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import dynlearn
from benchmarks.varied_pdes import flame, flame_starts, wave_starts, waves
from dynlearn.analysis.export.c.export import export_c
from dynlearn.analysis.export.onnx import export_onnx
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.dynamics.grid import Grid
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.models import make_model
from dynlearn.models.base import ScalingData
from dynlearn.models.dependence import Dependence
from tests.grids.pdes import noise, second_difference

RANGES = {"nu": (0.5, 1.0), "wind": (-1.0, 3.0)}
SOLVER = Integrator("etdrk4", 0.3, 2)
BRIEF = {"system": "stepper", "evaluation": "none"}


def symbols(values, points=12):
    k = torch.arange(points // 2 + 1.0, dtype=torch.float64)
    return -values[:, :1] * k**2 - 1j * values[:, 1:] * k * (k < k[-1])


def ring(ranges=RANGES):
    """An untrained model whose linear part is that of u_t + wind·u_x = ν·u_xx, and full states."""
    space = replace(Space.of(12), parameters=ranges)
    model = make_model(space, "spectral", radius=2, width=6, depth=2, keeps_mean=True).double()
    generator = torch.Generator().manual_seed(0)
    model.initialise("uniform", generator)
    states = space.with_spread_parameters(torch.tensor(noise(20, space.full)), generator)
    values, dependence = states[:, 12:], Dependence(ranges)
    linear = symbols(values if ranges else states.new_ones(20, 2))
    linear = torch.linalg.pinv(dependence(dependence.scaled(values))).to(linear) @ linear
    ones = torch.ones(space.full, dtype=torch.float64)
    model.adapt(ScalingData(states, 0 * states, ones, ones, linear=linear), 4)
    return model.requires_grad_(False), states[:3]


def test_the_linear_part_is_exact_at_each_members_own_values():
    model, states = ring()
    for x in (model.networks[0].output_scale, model.networks[0].output_shift):
        x.zero_()
    found = SOLVER.advance(model, states[:, None])[:, 0]
    exact = torch.fft.irfft((0.3 * symbols(states[:, 12:])).exp() * torch.fft.rfft(states[:, :12]))
    torch.testing.assert_close(found, torch.cat([exact, states[:, 12:]], 1))


def test_tangents_and_gradients_include_the_parameters():
    model, states = ring()
    w = torch.tensor(noise(3, 2, 14, seed=1))

    def step(u):
        return SOLVER.advance(model, u.reshape(-1, 1, 14)).view(u.shape)

    wanted = (step(states[:, None] + 1e-6 * w) - step(states[:, None] - 1e-6 * w)) / 2e-6
    found = SOLVER.advance(model, torch.cat([states[:, None], w], 1))[:, 1:]
    torch.testing.assert_close(found, wanted, atol=1e-7, rtol=0)
    (gradient,) = torch.autograd.grad(step(u := states.requires_grad_())[:, 0].sum(), u)
    torch.testing.assert_close((w * gradient[:, None]).sum(2), wanted[..., 0], atol=1e-7, rtol=0)


@pytest.mark.parametrize("ranges", [{}, RANGES], ids=["fixed", "varied"])
@torch.no_grad()
def test_steps_in_place_are_the_plain_ones(ranges):
    model, states = ring(ranges)
    z = torch.stack([states, states.flip(0)], 1)
    z[:, 1, 12:] = 0
    assert SOLVER._in_place(model, z) is not None
    advance = SOLVER.stepper(model, z)
    for _ in range(2):
        wanted = SOLVER.advance(model, z)
        advance()
        torch.testing.assert_close(z, wanted, atol=1e-12, rtol=0)
        z[:, 0, 12:] *= 0.9  # as a ramp does


def share_missed(model, step, u, **values):
    found = dynlearn.rollout(model, u, 1, parameters=values).states[:, 1].numpy()
    true = step(u, **values)
    return np.linalg.norm(found - true) / np.linalg.norm(true - u)


def settled(step, u, **values):
    for _ in range(200):
        u = step(u, **values)
    return u


@pytest.mark.slow
def test_a_varied_ring_is_found_learned_and_exported(tmp_path):
    starts = flame_starts(np.random.default_rng(0), 6)
    keys = BRIEF | {"system.vary": {"nu": [0.7, 1]}, "system.max_calls": 2500}
    keys |= {"recipe": "precise", "trainer.max_steps": 800}
    fitted = dynlearn.fit(flame, starts[0], 0.25, overrides=keys, folder=tmp_path, progress=False)
    assert fitted.record.config["model"]["name"] == "spectral"
    model = dynlearn.load(tmp_path)
    for nu in (0.7, 1.0):
        u = settled(flame, starts, nu=nu)
        elsewhere = share_missed(model, lambda x, nu: flame(x, 0.85), u, nu=nu)
        assert share_missed(model, flame, u, nu=nu) < min(0.1, elsewhere / 2)
    assert export_onnx(RunFolder(tmp_path), precision="float64") < 1e-6


@pytest.mark.slow
def test_a_varied_grid_is_found_learned_and_judged(tmp_path):
    starts = wave_starts(np.random.default_rng(0), 6)
    keys = {"system": "stepper", "system.vary": {"b": [1, 3], "c": [-2.5, -1.5]}}
    keys |= {
        "system.max_calls": 2500,
        "trainer.max_steps": 250,
        "recipe": "closure",
        "evaluation.members": 3,
    }
    fitted = dynlearn.fit(waves, starts[0], 0.2, overrides=keys, folder=tmp_path, progress=False)
    record, model = fitted.record, dynlearn.load(tmp_path)
    assert record.config["model"]["name"] == "conv" and len(record.metrics["vary/outcomes"]) == 7
    for values in ({"b": 1.2, "c": -2.4}, {"b": 2.9, "c": -1.6}):
        u = settled(waves, starts, **values)
        unaware = np.linalg.norm(waves(u) - waves(u, **values)) / np.linalg.norm(waves(u) - u)
        assert share_missed(model, waves, u, **values) < unaware / 5

    # The gradient of a forecast in a parameter is the solver's.
    c = torch.tensor(-1.6, dtype=torch.float64, requires_grad=True)
    run = dynlearn.rollout(model, u, 1, parameters={"b": 2.9, "c": c})
    slope = (waves(u, 2.9, -1.59) - waves(u, 2.9, -1.61)) / 0.02
    (run.states[:, 1] * torch.tensor(slope).conj()).real.sum().backward()
    assert float(c.grad) == pytest.approx(np.sum(abs(slope) ** 2), rel=0.15)
    with pytest.raises(ValueError, match=r"cannot have system\.vary"):
        export_c(RunFolder(tmp_path), tmp_path)


def heated(u, kappa=0.5):
    """Diffusion between two walls, with a source that depends on position and on κ."""
    source = kappa * np.sin(np.arange(u.size)).reshape(u.shape)
    for _ in range(4):
        spread = second_difference(u, "periodic", 0) + second_difference(u, "node:+")
        u = u + 0.05 * (kappa * spread + source)
    return u


def test_pulses_find_the_grid_of_a_varied_stepper():
    keys = BRIEF | {"system.vary": {"kappa": [0.2, 1]}, "system.max_calls": 800}
    keys |= {"recipe": "closure", "trainer.max_steps": 1, "system.transient": 0}
    config = dynlearn.fit(heated, noise(9, 12), 0.2, overrides=keys, progress=False).record.config
    assert config["system"]["grid"] == ["periodic", "bounded"]
    assert config["model"]["walls"] == ["node:+"] * 2 and config["model"]["forcing"]


def test_the_response_of_a_complex_field_to_its_forcing():
    """A field that decays at a rate of 1 under a source of p settles at p."""
    space = Space.on(Grid((8,), (True,), True), parameters={"p": (-1.0, 1.0)})
    keys = {"filters": 1, "width": 2, "depth": 1, "substeps": 1, "walls": None, "forcing": True}
    conv = make_model(space, "conv", dt=1.0, **keys).requires_grad_(False)
    conv.linear[[0, 3], 0] = -1
    conv.source.view(2, -1, 8)[:, 1] = 1
    model = Surrogate(None, conv, space).eval()
    model.integrator = Integrator("increment", 1.0)
    brief = {"members": 32, "time": 64, "transient": 20, "progress": False}
    found = dynlearn.response(model, lambda u: u.mean((1, 2)), "p", np.full(8, 1j), 0.2, **brief)
    assert float(found.value) == pytest.approx(1, abs=1e-4)
