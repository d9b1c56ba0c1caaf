"""Systems whose exponents Benettin's method gets wrong, unless it looks out for them."""

import math

import numpy as np
import pytest
import torch

from dynlearn import lyapunov_spectrum, make_system

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")


def of_map(step, u0, **keys):
    keys = {"steps": 400, "transient": 200} | keys
    return lyapunov_spectrum(make_system("map", step=step, u0=u0), u0, **keys)


def ring(rate, **keys):
    """A limit cycle with the exponents 0 and -2·rate."""

    def field(t, u):
        growth = 1 - u[0] ** 2 - u[1] ** 2
        return rate * np.array([growth * u[0] - 3 * u[1], growth * u[1] + 3 * u[0]])

    return make_system("scipy", field=field, u0=[1.0, 0], vectorized=True, **keys)


@pytest.mark.slow
def test_a_jump_is_named():
    def relay(t, u):
        x, v, a = u
        return np.array([v, a, np.sign(x) - x - v - 0.5 * a])

    system = make_system("scipy", field=relay, u0=[0.01, 1, 0], vectorized=True)
    result = lyapunov_spectrum(system, [0.01, 1, 0], 0.1, 1500, 200, solver="rk4")
    assert "zero exponent" in result.warnings[0]
    assert "component 2 of f jumps by 2 at" in result.warnings[0]


@pytest.mark.parametrize("rate", [1e-4, 1e10])
def test_a_system_keeps_the_step_that_it_was_given(rate):
    result = lyapunov_spectrum(ring(rate, dt=0.05 / rate), [1.0, 0], steps=200, transient=100)
    np.testing.assert_allclose(result.mean / rate, [0, -2], atol=1e-3)
    assert result.warnings == ()


def test_without_a_step_a_time_scale_far_from_one_is_reported():
    result = lyapunov_spectrum(ring(1e-4), [1.0, 0], steps=200, transient=0)
    assert any("does not come round" in text for text in result.warnings)
    with pytest.raises(ValueError, match="dt is missing"):
        lyapunov_spectrum(ring(1e10), [1.0, 0])


@pytest.mark.parametrize("step", [lambda u: 2 * np.minimum(u, 1 - u), lambda u: 2 * u % 1])
def test_an_orbit_that_collapses_in_floating_point(step):
    result = of_map(step, [0.3123])
    assert "collapsed" in result.warnings[0] and "PyTorch" not in " ".join(result.warnings)


def test_a_tent_that_does_not_collapse():
    result = of_map(lambda u: (2 - 1e-9) * np.minimum(u, 1 - u), [0.3123])
    assert result.mean.item() == pytest.approx(math.log(2), abs=0.01) and result.warnings == ()


def test_a_superstable_orbit_has_an_exponent_of_minus_infinity():
    result = of_map(lambda u: 2 * u * (1 - u), [0.3123])
    assert result.mean.tolist() == [-math.inf] and not result.failed.any()
    assert ["superstable" in text for text in result.warnings] == [True]


def test_a_hard_reset_erases_one_direction_and_leaves_the_other():
    def step(u):
        return [0.0 if u[0] > 1 else u[0] + 0.1 * (2 - u[0]), 0.8 * u[1] + 0.1 * u[0]]

    result = of_map(step, [0.0, 0.0])
    assert result.mean.tolist() == pytest.approx([math.log(0.8), -math.inf], abs=0.01)
    assert torch.isfinite(result.standard_errors).all()


@pytest.mark.parametrize(("r", "exponent"), [(3.2, -0.9163), (3.5, -0.8725)])
def test_a_periodic_orbit_gets_no_false_warning(r, exponent, monkeypatch):
    monkeypatch.setattr(
        "dynlearn.evaluation.statistics.lyapunov.SAMPLES", 100
    )  # every fourth state
    result = of_map(lambda u: r * u * (1 - u), [0.3123])
    assert result.mean.item() == pytest.approx(exponent, abs=1e-3) and result.warnings == ()
