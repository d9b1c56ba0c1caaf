"""Questions put to a reduced model in whole states, where the answers are known."""

import numpy as np
import pytest
import torch

import dynlearn
from dynlearn import UserError, average, calibrate, make_system, periodic_orbits, response, rollout
from dynlearn.analysis import frame
from dynlearn.analysis.speed import measure_speed
from dynlearn.dynamics.space import Space
from tests.analysis import test_noise
from tests.analysis.reduced_models import modes_of, oscillator, reduced
from tests.analysis.test_rollout import RHO, model_of, random

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")  # the runs are short
MASK = (0, 5, 139)
MODES, MORE_MODES = (modes_of(count, masked=MASK) for count in (3, 4))
MODEL = oscillator(MODES)
START = MODEL.decode(np.array([0.5, 0.1, 0.3]))
BRIEF = {"transient": 25.0, "progress": False}


def energy(u):
    """Of flat states. On the cycle it is μ + μ²."""
    return ((u - torch.tensor(MODES.mean)) ** 2 * torch.tensor(MODES.weights)).nansum(1)


def test_an_average_is_of_whole_states_flat_or_shaped():
    flat = average(MODEL, energy, START.ravel(), 20, {"mu": 0.8}, **BRIEF)
    assert flat.value == pytest.approx(0.8 + 0.8**2, rel=1e-4)
    mean = MODEL.decode(np.array([0, 0, 1.0]))
    for observable in (lambda u: u[:, 73], lambda u: u[:, 1, 3]):
        found = average(MODEL, observable, [START] * 2, 300, **BRIEF)
        assert found.value == pytest.approx(mean[1, 3], abs=2e-3)


def test_only_a_few_whole_states_are_held_at_a_time(monkeypatch):
    def counted(u):
        sizes.append(len(u))
        return u[:, 1]

    sizes = []
    at_once = average(MODEL, lambda u: u[:, 1], [START] * 32, 4, **BRIEF)
    monkeypatch.setattr(frame, "DECODED_NUMBERS", 11 * MODES.dim)
    found = average(MODEL, counted, [START] * 32, 4, **BRIEF)
    assert max(sizes) == 11 and found.value == pytest.approx(at_once.value, rel=1e-12)


def test_complex_starts_give_the_observable_complex_states():
    model = oscillator(modes_of(3, (9,), is_complex=True))
    start, mean = model.decode(np.array([[0.5, 0.1, 0.3], [0, 0, 1]]))
    found = average(model, lambda u: u.imag, start, 300, **BRIEF)
    np.testing.assert_allclose(found.value, mean.imag, atol=5e-3)


def test_an_observable_that_reads_the_mask_and_a_start_of_coefficients_are_refused():
    with pytest.raises(UserError, match=r"mask.*nanmean"):
        average(MODEL, lambda u: u.mean(1), START)
    with pytest.raises(UserError, match=r"shape \[2, 70\].*given \[3\]"):
        average(MODEL, energy, np.zeros(3))


@pytest.mark.parametrize("whole", [True, False])
def test_response_and_calibrate_reach_the_parameter(whole):
    model, u0 = (MODEL, START) if whole else (MODEL.reduced, MODEL.encode(START))
    observable = energy if whole else lambda z: z.square().sum(1)
    slope = response(model, observable, "mu", u0, time=2, members=32, **BRIEF)
    assert slope.smooth and slope.value == pytest.approx(3, rel=1e-3)
    found = calibrate(model, observable, 1.2 + 1.2**2, u0, time=4, members=64, **BRIEF)
    assert found.reached and found.parameters["mu"] == pytest.approx(1.2, rel=1e-3)


def test_there_is_an_exponent_for_each_mode():
    found = dynlearn.lyapunov_spectrum(MODEL, START, steps=2000, transient=300)
    np.testing.assert_allclose(found.mean, [0, -0.5, -0.5], atol=0.01)


def test_noise_and_memory_are_those_of_the_coefficients():
    core, modes = test_noise.model_of(test_noise.RED, delays=2), modes_of(2)
    core.pasts = random(9, 2, 2)
    model, u0 = reduced(core, modes), random(32, 2, 70)
    z0, keys = model.encode(u0), {"time": 5, "transient": 1, "seed": 3, "progress": False}
    found = average(model, lambda u: u[:, 7], u0, **keys)
    assert found.value == average(model.reduced, lambda z: modes.decode(z)[:, 7], z0, **keys).value
    whole, own = (
        dynlearn.lyapunov_spectrum(*x, steps=40, transient=0).exponents
        for x in ((model, u0), (model.reduced, z0))
    )
    assert whole.shape == (32, 2) and torch.equal(whole, own)


def test_gradients_pass_through_the_modes_and_none_comes_from_the_mask():
    modes = modes_of(3, (2, 4), masked=(5,))
    model = reduced(model_of(Space.of(3, parameters=RHO), "products"), modes)

    def loss(u0, rho):
        return rollout(model, u0, 4, every=2, parameters={"rho": rho}).states.square().nansum()

    u0, rho = random(2, 2, 4), random(2, seed=1)
    u0[:, 1, 1] = torch.nan
    assert torch.autograd.gradcheck(loss, (u0.requires_grad_(), rho.requires_grad_()))


def field(t, u):
    """The oscillator with a fourth mode, s' = 2(z − s), which makes it turn at 1 + s/20."""
    whole = u.ravel() - MODES.mean
    x, y, z, s = MORE_MODES.encode(u.ravel())
    turn, own = 1 + s / 20, np.array([x, y, z, s])
    rates = [(1 - z) * x - turn * y, (1 - z) * y + turn * x, x * x + y * y - z, 2 * (z - s)]
    return ((rates + own) @ MORE_MODES.basis - whole).reshape(u.shape)


def step(u):
    a = field(0, u)
    b = field(0, u + 0.05 * a)
    c = field(0, u + 0.05 * b)
    return u + 0.1 / 6 * (a + 2 * b + 2 * c + field(0, u + 0.1 * c))


@pytest.mark.slow
def test_an_orbit_is_in_whole_states():
    (orbit,) = orbits = periodic_orbits(MODEL, START, 7, progress=False)
    assert orbit.period == pytest.approx(2 * np.pi, rel=1e-5) and orbit.state.shape == (2, 70)
    np.testing.assert_allclose(abs(orbit.multipliers), [1, *[np.exp(-np.pi)] * 2], rtol=1e-3)
    np.testing.assert_allclose(energy(orbit.path.flatten(1)), 2, rtol=1e-4)
    assert len(orbits.plot().axes[0].lines[-1].get_xdata()) == len(orbit.path) + 1


@pytest.mark.slow
@pytest.mark.parametrize(("simulator", "whole"), [(step, False), (field, True)])
def test_an_orbit_is_verified_with_what_the_modes_leave_out(simulator, whole):
    model, u0 = (MODEL, START) if whole else (MODEL.reduced, MODEL.encode(START))
    (orbit,) = periodic_orbits(model, u0, 7, simulator, progress=False)
    assert orbit.verified and orbit.period == pytest.approx(2 * np.pi / 1.05, rel=1e-5)
    found = MORE_MODES.encode(orbit.state.ravel()) if whole else orbit.state
    np.testing.assert_allclose(found[2:], [1] * (1 + whole), rtol=1e-4)


@pytest.mark.slow
def test_a_simulator_without_the_orbit_verifies_none_and_another_is_refused():
    def unsteady(u):  # the fourth coefficient grows without end, and acts on nothing
        s = MORE_MODES.encode(u.ravel())[3]
        return MODEL.step(u) + (s + 0.01) * MORE_MODES.basis[3].reshape(u.shape)

    with pytest.warns(dynlearn.Notice, match="1 of 1 orbits could not be verified"):
        assert not periodic_orbits(MODEL, START, 7, unsteady, progress=False)[0].verified
    other = make_system("stepper", step=lambda u: step(step(step(u))), u0=START, dt=0.1)
    with pytest.raises(UserError, match="differs from the model"):
        periodic_orbits(MODEL, START, 7, other, progress=False)


@pytest.mark.parametrize("whole", [True, False])
def test_the_speed_is_that_of_the_coefficients_with_and_without_decoding(whole):
    def watched(u, mu):
        seen.append(u.copy())
        return step(u)

    seen = []
    system = make_system("stepper", step=watched, u0=START, dt=0.1, vary={"mu": [0.5, 1.5]})
    model, state = (MODEL, START.ravel()) if whole else (MODEL.reduced, MODEL.encode(START))
    seen.clear()
    found = measure_speed(model, system, torch.tensor(np.r_[state, 1])[None], 5)
    np.testing.assert_allclose(seen[0], START)
    assert 0 < found["decoded"] < found["single"]
