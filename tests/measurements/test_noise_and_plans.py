import numpy as np
import pytest
import torch

from benchmarks.measured import first_column, henon, lorenz63, white_noise
from dynlearn.errors import Notice, UserError
from dynlearn.measurements.choice import plan_fit
from dynlearn.measurements.noise import NOISY, estimate_noise, noise_share
from dynlearn.measurements.plan import FitPlan
from dynlearn.measurements.series import embed
from dynlearn.measurements.windows import Windows
from dynlearn.numerics.fields import Field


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


def test_a_delay_model_shifts_and_its_fast_paths_agree():
    rows = henon(0, rows=200).rows
    flow = FitPlan(0.1, 3, True, 1, 8, 2, 1.0, 10).new_flow([rows])
    model = flow.field
    model.limits *= 0.3  # so that some rows lie beyond them
    z = torch.randn(50, 3, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    compiled = torch.empty_like(z)
    model.kernel(z.dtype)(z.numpy(), compiled.numpy())
    torch.testing.assert_close(model.jvp(z), Field.jvp(model, z))
    torch.testing.assert_close(model.jvp(z), compiled)
    torch.testing.assert_close(flow.advance(z)[..., :4], z[..., 2:])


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
