from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.stats import wasserstein_distance

from dynlearn import make_system, wasserstein
from dynlearn.dynamics.fields import FunctionField
from dynlearn.dynamics.flow import Flow
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.probe import Probe
from dynlearn.evaluation.statistics.capture import CaptureRule, scan_captures, summarise_scan
from dynlearn.evaluation.statistics.curvature import curvature_lengths
from dynlearn.evaluation.statistics.derivatives import (
    hessian_errors,
    jacobian_errors,
    spectral_radii,
)
from dynlearn.evaluation.statistics.ensemble import (
    Ensemble,
    RolloutPlan,
    observed_ensemble,
    roll_ensemble,
)
from dynlearn.evaluation.statistics.failures import KINDS, Limits, classify
from dynlearn.evaluation.statistics.forecast import power_spectra, valid_prediction_time
from dynlearn.evaluation.statistics.small_dt import small_dt_ratio
from dynlearn.evaluation.statistics.spectrum import compare_spectra, kaplan_yorke
from dynlearn.evaluation.statistics.wasserstein import marginal_distances, noise_floor
from dynlearn.evaluation.statistics.workers import Workers

LORENZ = make_system("lorenz63")
BOUNDS = np.array([[-30.0, -30, 0], [30, 30, 60]])


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@given(st.integers(1, 4), st.floats(-9, 9))
def test_wasserstein_of_a_shifted_cloud_is_the_shift(d, power):
    cloud, shift = 10**power * normal(30, d), 10**power * normal(d, seed=1)
    assert wasserstein(cloud, cloud + shift) == pytest.approx(np.linalg.norm(shift), rel=1e-6)


def test_wasserstein_against_an_assignment():
    a, b = normal(60, 3), normal(60, 3, seed=1)
    cost = cdist(a, b)
    assert wasserstein(a.tolist(), torch.tensor(b)) == pytest.approx(
        cost[linear_sum_assignment(cost)].mean()
    )


@pytest.mark.parametrize("other", [[[np.nan, 0]], np.empty((0, 2)), [[1, 2, 3]], "text"])
def test_wasserstein_refuses(other):
    with pytest.raises(ValueError):
        wasserstein([[0, 0]], other)


def test_streamed_marginal_distance_against_scipy_also_beyond_the_bounds():
    a, b, bounds = normal(5000, 1), 2 + 3 * normal(5000, 1, seed=1), np.array([[-5.0], [5.0]])
    ensembles = (observed_ensemble(x, bounds, 1) for x in (a, b))
    found = marginal_distances(*ensembles, np.ones(1, bool), bounds, pooled=False).item()
    assert found == pytest.approx(wasserstein_distance(a[:, 0], b[:, 0]), rel=5e-3)


def test_the_pooled_floor_is_the_expected_distance_and_not_one_draw():
    """Members are one cloud with small normal shifts, so the pooled W¹ is the gap of the means."""
    members, spread, bounds = 100, 0.02, np.array([[-1.0], [2.0]])
    cloud = np.linspace(0, 1, 2000)[:, None]

    def ensemble(seed):
        shifts = spread * normal(members, seed=seed)
        parts = [observed_ensemble(cloud + x, bounds, 1).arrays() for x in shifts]
        return Ensemble(**{key: np.concatenate([x[key] for x in parts]) for key in parts[0]})

    ensembles = [ensemble(seed) for seed in range(1, 6)]
    floors = [noise_floor(a, b, bounds, np.ones(1)).pooled for a, b in pairwise(ensembles)]
    expected_gap = spread * np.sqrt(2 / members * 2 / np.pi)
    assert floors == pytest.approx([expected_gap] * 4, rel=0.3)


def test_ensemble_statistics_match_the_rollout_on_any_number_of_threads():
    starts, integrator = torch.tensor(normal(5, 3) + [1, 1, 20]), Integrator("rk4", 0.01)
    starts[4] = 1e8
    flow, plan = Flow.plain(LORENZ, integrator, 3), RolloutPlan(10, 200, k=3, bounds=BOUNDS)
    alone, shared = (roll_ensemble(flow, starts, plan, Workers(n)) for n in (1, 2))
    states = integrator.rollout(LORENZ, starts[:4], 210)[:, 11:].numpy()
    assert alone.finite.tolist() == [True] * 4 + [False]
    np.testing.assert_allclose(alone.mean[:4], states.mean(1), atol=1e-8)
    np.testing.assert_allclose(alone.std[:4], states.std(1), atol=1e-8)
    np.testing.assert_array_equal(alone.exponents, shared.exponents)


@pytest.mark.parametrize(
    ("x", "kind"),
    [
        (8 * normal(500), None),
        (300 * normal(500), "diverged"),
        (0.1 * normal(500), "collapsed"),
        (9 + 2 * normal(500), "one_lobe"),
    ],
)
def test_the_published_failure_kinds(x, kind):
    ensemble = observed_ensemble(np.stack([x, x, 25 + normal(500)], 1), BOUNDS, 0.01)
    failures = classify(ensemble, Limits.published(LORENZ.limits, 3, 0))
    assert [name for name in KINDS if getattr(failures, name)] == [kind] * (kind is not None)


def test_kaplan_yorke():
    assert kaplan_yorke(np.array([0.9056, 0, -14.5723])) == pytest.approx(2.0621, abs=1e-4)
    assert kaplan_yorke(np.array([-1.0, -2])) == 0 and np.isnan(kaplan_yorke(np.array([2.0, -1])))


def test_spectra_of_a_shifted_ensemble():
    reference = normal(400, 2) + [5, -9]
    found = compare_spectra(reference + [0.3, -0.1], reference)
    assert found.mse == pytest.approx(0.05) and found.w1 == pytest.approx([0.3, 0.1])
    assert found.mse_floor == pytest.approx(2 / 400, rel=0.15)


def test_derivative_errors_of_a_field_that_is_a_tenth_too_large():
    pair, states = (FunctionField(lambda u: 1.1 * LORENZ(u)), LORENZ), torch.tensor(normal(40, 3))
    found = jacobian_errors(*pair, states, Probe(), torch.tensor([1.0, 5, 9]).double())
    assert (found.field_error, found.jacobian_error, found.jacobian_rms) == pytest.approx([0.1] * 3)
    assert hessian_errors(*pair, states, Probe()).hessian_error == pytest.approx(0.1)
    radii = spectral_radii(*pair, states, Probe())
    np.testing.assert_allclose(radii.learned, 1.1 * radii.reference)


@pytest.mark.parametrize(
    ("system", "hessian"), [(LORENZ, 2), (make_system("lorenz96_single", N=36), 12)]
)
def test_curvature_length(system, hessian):
    states = torch.tensor(normal(20, system.dim))
    expected = system.jacobian(states).flatten(1).norm(dim=1).numpy() / hessian
    assert (curvature_lengths(system, states, 1e-3) / expected).mean() == pytest.approx(1, abs=0.03)


def test_small_dt_ratio_of_two_decay_rates():
    fields = FunctionField(lambda u: -u), FunctionField(lambda u: -2 * u)
    found = small_dt_ratio(*fields, torch.ones(4, 1), Integrator("tsit5", 0.02), torch.eye(1))
    dt = np.array(found.dt)
    assert found.ratio == pytest.approx((dt / (np.exp(-dt) - np.exp(-2 * dt))) ** 2, rel=1e-4)


def test_valid_time_of_an_exponentially_growing_error():
    error = 0.4 * np.exp(2 * (0.01 * np.arange(500) - 3))[None, :, None].repeat(2, 0)
    found = valid_prediction_time(error, 0 * error, 0.01, np.ones(1), lambda1=2)
    assert found.lyapunov_times == pytest.approx(6, abs=0.03) and found.still_valid == 0


def test_twice_the_amplitude_is_six_decibels():
    signal = normal(2, 1024, 1)
    found = power_spectra(2 * signal, signal, signal, 0.1, pool_sites=False)
    assert (found.distance, found.floor) == pytest.approx((20 * np.log10(2), 0))


def test_capture_scan_finds_the_edge_of_a_basin():
    """From above 1, u' = −u(u − 1)(u − 2) goes to 2 and never returns to 0."""
    field = FunctionField(lambda u: -u * (u - 1) * (u - 2))
    rule = CaptureRule(KDTree([[0.0]]), np.ones(1), localised_radius=0, support_distance=0.5)
    states = torch.linspace(-0.095, 0.095, 20).double()[:, None]
    flow = Flow.plain(field, Integrator("rk4", 0.1), 1)
    scan = scan_captures(flow, states, torch.ones(1), [0.5, 1, 1.5], 200, rule, Workers())
    assert scan.captured == [0, 10, 20] and scan.threshold == pytest.approx(0.51)
    assert not scan.threshold_is_lower_bound


def test_a_scan_without_captures_gives_a_lower_bound_and_a_wilson_interval():
    scan = summarise_scan([0.0, 16.0], [0, 0], 2000)
    assert scan.threshold == 16 and scan.threshold_is_lower_bound
    assert scan.fraction_high[0] == pytest.approx(1.96**2 / (2000 + 1.96**2), rel=1e-3)
