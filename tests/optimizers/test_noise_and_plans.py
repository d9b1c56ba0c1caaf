from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.measured import first_column, henon, lorenz63, white_noise
from dynlearn.dynamics.fields import Field
from dynlearn.errors import Notice, UserError
from dynlearn.optimizers.shooting.choice import plan_fit
from dynlearn.optimizers.shooting.misfit import HUBER, Misfit
from dynlearn.optimizers.shooting.noise import NOISY, estimate_noise, noise_share
from dynlearn.optimizers.shooting.paths import network_of
from dynlearn.optimizers.shooting.plan import FitPlan
from dynlearn.optimizers.shooting.rehearsal import first_that_keeps
from dynlearn.optimizers.shooting.series import embed
from dynlearn.optimizers.shooting.windows import Windows


def test_each_columns_noise_is_found_in_any_units():
    rows, levels = lorenz63(0, rows=3000).rows, np.array([0.1, 0.5, 2.0])
    units = np.array([1e-6, 1, 1e4])
    rows = (rows + levels * np.random.default_rng(0).standard_normal(rows.shape) + 1e5) * units
    found = estimate_noise([rows[:1000], rows[1000:1002], rows[1002:]])
    assert found == pytest.approx(levels * units, rel=0.1)


def test_a_map_and_coarse_sampling_are_not_noise():
    for series in henon(0), first_column(henon(0)), lorenz63(0, rows=5000, dt=0.15):
        assert noise_share([series.rows]) < NOISY
    assert noise_share([white_noise(0).rows]) == pytest.approx(1, rel=0.1)


def test_delay_states_never_span_a_gap():
    rows = np.arange(8.0).reshape(4, 2)
    (states,) = embed([rows, rows[:2]], 3)
    assert states.tolist() == [[0, 1, 2, 3, 4, 5], [2, 3, 4, 5, 6, 7]]


def test_windows_predict_each_row_once_and_join_within_pieces():
    windows = Windows.cut([np.zeros((n, 1)) for n in (13, 2, 7)], 2, 4)
    for _ in range(3):
        predicted = windows.places[:, 2:][windows.real[:, 2:]]
        assert predicted.tolist() == [*range(2, 13), *range(17, 22)]
        windows = windows.joined(windows.pairs())
    assert windows.steps.tolist() == [11, 5]


@pytest.mark.parametrize(("spacing", "inputs"), [(1, 0), (1.5, 0), (1, 1), (1.5, 1)])
def test_a_delay_model_shifts_and_its_fast_paths_agree(spacing, inputs):
    rows = henon(0, rows=200).rows
    flow = FitPlan(0.1, 3, True, 1, 8, 2, 1.0, 10, spacing=spacing, inputs=inputs).new_flow([rows])
    model = flow.field
    getattr(model, "inner", model).limits *= 0.3  # so that some rows lie beyond them
    z = torch.randn(50, 3, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    compiled = torch.empty_like(z)
    model.kernel(z.dtype)(z.numpy(), compiled.numpy())
    torch.testing.assert_close(model.jvp(z), Field.jvp(model, z))
    torch.testing.assert_close(model.jvp(z), compiled)
    torch.testing.assert_close(flow.advance(z)[..., :4], z[..., 2:])


@pytest.mark.parametrize(("steps", "inputs"), [(2, 0), (2, 1), (9, 0), (9, 1)])
def test_a_step_is_that_of_dense_reweighted_least_squares(steps, inputs):
    """The reference differences the residuals in all weights and starts, and eliminates nothing."""
    rows, own = henon(0, 0.02, rows=40).rows, 2 - inputs
    plan = FitPlan(1.0, 4, True, 1, 3, 2, 2.0, 1, spacing=2, inputs=inputs)
    flow, windows = plan.new_flow([rows]), Windows.cut([rows[:22]], 4, steps)
    misfit, network = Misfit(flow, windows, np.full(own, 0.1), True, 3.0), network_of(flow)
    theta, starts = network.vector().detach().numpy(), windows.starts_in(windows.series)
    starts[0, 0] += 1  # beyond the robust loss's bend, as many predictions are
    free = np.arange(8) % 2 < own

    def residuals(x):
        network.assign(torch.from_numpy(x[: len(theta)]))
        moved = starts.copy()
        moved[:, free] = x[len(theta) :].reshape(len(starts), -1)
        return misfit.residuals(misfit.paths(moved)).ravel()

    x = np.append(theta, starts[:, free])
    dense = np.array([residuals(x + h) - residuals(x - h) for h in 1e-6 * np.eye(len(x))]).T / 2e-6
    r = residuals(x)
    weighted = dense.T * np.minimum(1, HUBER / abs(r).clip(1e-9))
    prior = 3.0 * (np.arange(len(x)) < len(theta))
    expected = np.linalg.solve(weighted @ dense + np.diag(prior), weighted @ r + prior * x)
    curvature, gradient, _ = misfit._normal_equations(misfit.paths(starts), len(theta))
    found = np.linalg.solve(curvature + 3 * np.eye(len(theta)), gradient + 3 * theta)
    np.testing.assert_allclose(found, expected[: len(theta)], atol=1e-6)


@pytest.mark.slow
def test_a_plan_that_loses_the_attractor_gives_way_to_the_next():
    rows = first_column(henon(0, 0.01, rows=800)).rows
    good = FitPlan(1.0, 2, True, 1, 6, 2, 2.0, 60)
    limp = replace(good, weight_decay=1e6, runners_up=(good,))
    assert first_that_keeps(limp, lambda delays: [rows]) == good
    assert first_that_keeps(replace(good, runners_up=(limp,)), lambda _: [rows]).weight_decay == 1


def test_a_well_sampled_state_is_a_field_and_a_short_one_gets_a_notice():
    with pytest.warns(Notice, match="short"):
        plan = plan_fit([lorenz63(0, 0.1, rows=500).rows], 0.02)
    assert (plan.delays, plan.is_map, plan.substeps) == (None, False, 1)


@pytest.mark.parametrize(
    ("rows", "delays", "words"),
    [
        (white_noise(0, 50).rows, "auto", "Give at least"),
        (white_noise(0).rows, 0, "whole number"),
        (np.ones((500, 1)), "auto", "constant"),
        (np.full((500, 1), np.nan), "auto", "NaN"),
        (white_noise(0).rows.reshape(-1, 20), None, "method=naive"),
    ],
)
def test_hopeless_input_is_refused(rows, delays, words):
    with pytest.raises(UserError, match=words):
        plan_fit([rows], 1.0, delays)
