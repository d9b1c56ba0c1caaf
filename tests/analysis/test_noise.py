"""Rollouts of a noisy model, against the exact statistics of linear fields."""

import ctypes
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch

import dynlearn
from dynlearn.analysis.export.c.library import Library
from dynlearn.analysis.export.c.source import write_source
from dynlearn.dynamics._kernels.jit import limit_threads
from dynlearn.dynamics.flow import Step
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.memory import as_served
from dynlearn.dynamics.noise import Draws, Noise, square_root
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.stepping import MapStepping
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.models import make_model

DT = 0.1
MEMORY = np.array([0.5, 0.5])
CORRELATION = np.array([[1, 0.6], [0.6, 1]])
RED = Noise(
    base=np.array([0.3, 0.2]),
    varying=np.array([[0.1, 0.4, -0.2], [0.0, 0.0, 0.3]]),
    memory=MEMORY,
    mixing=square_root(0.75 * CORRELATION),
)


def model_of(noise, still=False, delays=None, **facts):
    """A small random network, or with `still` the field that is zero."""
    space = Space.of(len(noise.base) * (delays or 1), **facts)
    part = make_model(space, "mlp", width=4, depth=1, delays=delays, dt=DT).double()
    if not still:
        part.initialise("uniform", torch.Generator().manual_seed(0))
    model = Surrogate(None, part, space).requires_grad_(False)
    model.integrator = Integrator("increment" if delays else "rk4", DT)
    model.stepping, model.noise = MapStepping(), noise
    return model


def test_the_draws_have_their_variance_correlation_and_memory_from_the_first_step():
    w, v = np.split(Draws(RED, 1, 40_000).over(0, 2).numpy(), 2, 2)
    for x in (w[:, 0], w[:, 1], v[:, 1]):
        assert np.cov(x.T) == pytest.approx(CORRELATION, abs=0.035)
    assert (w[:, 0] * w[:, 1]).mean(0) == pytest.approx(MEMORY, abs=0.03)
    assert abs((w * v).mean(0)).max() < 0.03


def test_a_members_draws_depend_on_neither_the_ensemble_nor_the_order_of_asking():
    whole, few = Draws(RED, 3, 9).over(0, 2000), Draws(RED, 3, 2)
    for first, count in ((0, 1), (1, 700), (1500, 500), (3, 10)):
        assert torch.equal(few.over(first, count), whole[:2, first : first + count])
    assert not torch.equal(Draws(RED, 4, 9).over(0, 5), whole[:, :5])


def test_white_noise_on_a_still_field_diffuses_at_its_rate():
    model = model_of(Noise.white(np.array([2.0])), still=True)
    ends = dynlearn.rollout(model, np.zeros((20_000, 1)), 25).states[:, -1]
    assert float(ends.var()) == pytest.approx(25 * (2 * DT) ** 2, rel=0.05)


def test_a_size_that_follows_the_state_adds_no_mean_motion():
    noise = Noise(np.zeros(1), np.array([[0.0, 2.0]]), np.zeros(1), np.eye(1))
    ends = dynlearn.rollout(model_of(noise, still=True), np.ones((40_000, 1)), 10).states[:, -1]
    assert float(ends.mean()) == pytest.approx(1, abs=0.02)  # it would be exp(0.2) otherwise
    assert float(ends.log().var()) == pytest.approx(10 * (2 * DT) ** 2, rel=0.05)


@pytest.mark.parametrize("facts", [{}, {"period": 2.0, "angles": (1,)}, {"delays": 2}])
def test_the_compiled_step_and_its_tangents_are_the_plain_ones(facts):
    driven = model_of(RED, **facts).driven()
    z = torch.randn(5, 3, driven.space.full, generator=torch.Generator().manual_seed(1)).double()
    z[:, 1:, driven.space.perturbed :] = 0
    plain = Step(driven.flow_over(None, z[:, 0])).jvp(z)
    driven.loop(np.dtype(float)).run(z.numpy())
    assert torch.allclose(z, plain, atol=1e-10)


def test_a_seed_repeats_for_any_threads_and_no_noise_is_the_step():
    model, u0 = model_of(RED), np.ones((300, 2))
    runs = []
    for threads in (1, 3):
        with limit_threads(threads):
            runs.append(dynlearn.rollout(model, u0, 1500, every=500, seed=7).states)
    assert torch.equal(*runs)
    assert not torch.equal(dynlearn.rollout(model, u0, 500, every=500).states, runs[0][:, :2])
    quiet = dynlearn.rollout(model, u0, 1, noise=False).states[:, 1]
    assert np.allclose(quiet, model.step(u0), rtol=1e-12)


def test_a_longer_step_is_several_of_the_models_own_and_others_are_refused():
    model = model_of(RED)
    fine = dynlearn.rollout(model, [1.0, 1.0], 6, every=3)
    coarse = dynlearn.rollout(model, [1.0, 1.0], 2, dt=3 * DT)
    assert torch.equal(coarse.states, fine.states) and torch.allclose(coarse.times, fine.times)
    for bad, word in (
        ({"dt": 0.15}, "noise=False"),
        ({"seed": -1}, "seed"),
        ({"noise": 2}, "noise"),
    ):
        with pytest.raises(ValueError, match=word):
            dynlearn.rollout(model, [1.0, 1.0], 2, **bad)


@pytest.mark.skipif(not shutil.which("gfortran"), reason="needs gcc and gfortran")
@pytest.mark.parametrize("facts", [{"period": 2.0}, {"delays": 2}])
def test_c_takes_the_callers_normal_numbers(facts, own_directory):
    model = model_of(RED, **facts)
    source = write_source(model, model.integrator, "m")
    library = Library(source, ["gcc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"])
    u, noise = np.full(model.dim, 0.3), np.empty(4)
    assert library.call("step", u, 0.0, np.empty(0)) == pytest.approx(model.step(u), rel=1e-12)
    expected = dynlearn.rollout(model, u, 5, seed=9).states[0, -1].numpy()
    first, *others = np.random.default_rng([9, 0]).standard_normal((6, 4))  # as `Draws` has them
    library.loaded.m_noise_start(first.ctypes, noise.ctypes)
    for i, normals in enumerate(others):
        t = ctypes.c_double(i * DT)
        library.loaded.m_noisy_step(u.ctypes, t, None, normals.ctypes, noise.ctypes, u.ctypes)
    assert u == pytest.approx(expected, rel=1e-10)
    Path("m.f90").write_text(source.files["m.f90"])
    subprocess.run(["gfortran", "-std=f2018", "-fsyntax-only", "m.f90"], check=True)


def test_gradients_follow_the_noisy_path():
    model, u0 = model_of(RED), torch.tensor([[0.3, -0.2]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda u: dynlearn.rollout(model, u, 4, seed=2).states, u0)


@pytest.mark.filterwarnings("ignore::dynlearn.Notice")  # it settles on no attractor
def test_the_exponent_of_geometric_brownian_motion():
    """dx = σ x dW has λ = −σ²/2, and 0 without its noise."""
    noise = Noise(np.zeros(1), np.array([[0.0, 1.0]]), np.zeros(1), np.eye(1))
    model, u0 = model_of(noise, still=True), np.ones((64, 1))
    noisy = dynlearn.lyapunov_spectrum(model, u0, steps=2000, transient=0)
    assert abs(float(noisy.mean) + DT / 2) < 5 * float(noisy.mean_error) < DT / 4
    assert float(dynlearn.lyapunov_spectrum(model, u0, steps=20, noise=False).mean) == 0


def test_a_model_with_memory_takes_the_past_of_the_nearest_stored_state():
    core = model_of(Noise.white(np.ones(1)), delays=2)
    core.pasts = torch.tensor([[[0.5], [-0.5]], [[-0.2], [0.4]]], dtype=torch.float64)
    model = as_served(core)
    found = dynlearn.rollout(model, [0.4], 5, noise=False).states
    assert torch.allclose(
        found, dynlearn.rollout(core, [-0.2, 0.4], 5, noise=False).states[..., 1:]
    )
    assert model.step(np.array([0.4])) == pytest.approx(float(found[0, 1]))
    assert dynlearn.rollout(model, [[0.4]] * 3, 5).states.shape == (3, 6, 1)
