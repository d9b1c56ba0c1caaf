import io
from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.measured import CASES, first_column, henon, lorenz63
from dynlearn.errors import Notice
from dynlearn.optimizers.shooting.choice import plan_fit
from dynlearn.optimizers.shooting.determinism import chaos_evidence
from dynlearn.optimizers.shooting.growth import RecordGrowth
from dynlearn.optimizers.shooting.paths import forecast_errors
from dynlearn.optimizers.shooting.plan import FitPlan
from dynlearn.optimizers.shooting.series import some_runs, spread_of
from dynlearn.optimizers.shooting.shooting import MultipleShooting
from dynlearn.optimizers.shooting.uncertainty import exponent_uncertainty


def start(plan, pieces):
    flow = plan.new_flow(pieces)
    return MultipleShooting(flow, pieces, spread_of(pieces), plan.delays, plan.max_steps)


def finish(fit):
    while not fit.finished:
        fit.step()
    return fit


@pytest.mark.slow
def test_noisy_lorenz_with_gaps_gives_its_noise_states_and_spectrum():
    clean, noisy = (1e3 + 1e-2 * lorenz63(0, noise, rows=3000).rows for noise in (0, 0.02))
    pieces = np.split(noisy, [1000, 1001, 1004])
    fit = finish(start(replace(plan_fit(pieces, 0.02), max_steps=35), pieces))
    assert fit.noise == pytest.approx(0.02 * clean.std(0), rel=0.08)
    assert ((np.concatenate(fit.fitted_states()) - clean).std(0) < 0.5 * fit.noise).all()
    found = exponent_uncertainty(fit, refits=2, restarts=0)
    assert found.exponents == pytest.approx([0.906, 0, -14.57], rel=0.1, abs=0.02)


@pytest.mark.slow
def test_henons_x_needs_two_delays_and_is_chaotic():
    training, heldout = np.split(first_column(henon(0, rows=1500)).rows, [1200])
    with pytest.warns(Notice, match="coarse"):
        plan = plan_fit([training], 1.0)
    assert plan.delays == 2
    fit = finish(start(replace(plan, max_steps=50), [training]))
    weights = fit.network.vector()
    found = exponent_uncertainty(fit, refits=3)
    assert found.exponents == pytest.approx([0.419, -1.623], rel=0.03)
    assert found.fixed.all() and torch.equal(weights, fit.network.vector())
    assert chaos_evidence(fit, [heldout], found).chaotic
    assert abs(found.along_record.value - 0.419) < found.along_record.half_width < 0.06
    # Refits whose own long runs scatter widely leave the evidence of the record standing.
    loose = replace(found, half_width=np.full(2, np.inf))
    assert chaos_evidence(fit, [heldout], loose).chaotic
    unsure = replace(found.along_record, half_width=1.0)
    assert not chaos_evidence(fit, [heldout], replace(loose, along_record=unsure)).chaotic
    assert not chaos_evidence(fit, [heldout], replace(loose, exponents=np.zeros(2))).chaotic


@pytest.mark.parametrize("delays", [None, 2])
def test_growth_along_the_record_is_that_of_the_true_jacobians(delays):
    clean, rows = henon(0, rows=600).rows, henon(0, 0.005, rows=600).rows[:, : 1 if delays else 2]
    fit = finish(start(FitPlan(1.0, delays, True, 1, 8, 2, 2.0, 40), [rows[:5], rows]))
    rates, tangent, sizes = RecordGrowth(fit).rates(), np.ones(2), []
    for x in clean[:-1, 0]:
        tangent = np.array([[-2.8 * x, 1], [0.3, 0]]) @ tangent
        sizes.append(np.log(np.linalg.norm(tangent)))
    assert rates.mean() == pytest.approx((sizes[-1] - sizes[-1 - len(rates)]) / len(rates), 0.02)


def test_short_pieces_give_no_exponent_along_the_record():
    pieces = np.split(henon(0, rows=300).rows, 20)
    fit = finish(start(FitPlan(1.0, None, True, 1, 6, 2, 2.0, 10), pieces))
    found = exponent_uncertainty(fit, 1, refits=2, restarts=0).along_record
    assert np.isnan(found.value) and found.half_width == np.inf


@pytest.mark.slow
def test_a_refit_that_comes_to_rest_does_not_widen_the_interval():
    rows = first_column(lorenz63(0, 0.02, rows=2400, dt=0.05)).rows
    found = exponent_uncertainty(finish(start(plan_fit([rows], 0.05), [rows])), 1)
    assert abs(found.exponents[0] - 0.906) < found.half_width[0] < 0.3
    assert abs(found.along_record.value - 0.906) < found.along_record.half_width < 0.2


def test_spikes_that_stay_in_the_data_hardly_move_the_fit():
    clean, rows = henon(0, rows=600).rows, henon(0, 0.01, rows=600).rows
    rows[50::100] += 2 * clean.std(0)
    fit = finish(start(FitPlan(1.0, None, True, 1, 8, 2, 2.0, 40), [rows]))
    errors = forecast_errors(fit.flow, some_runs([clean], 2, 500))
    assert (errors.std((0, 1)) < 0.01 * clean.std(0)).all()


@pytest.mark.slow
def test_an_embeddings_extra_exponents_are_marked():
    rows = first_column(henon(0, 0.01, rows=1000)).rows
    fit = finish(start(FitPlan(1.0, 3, True, 1, 8, 2, 2.0, 40), [rows]))
    assert exponent_uncertainty(fit, refits=4).fixed.tolist() == [True, False, False]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", ["white_noise", "noisy_sine", "random_walk"])
def test_noise_and_regular_motion_are_not_chaotic(name, seed):
    training, heldout = np.split(CASES[name](seed).rows[:600], [450])
    fit = finish(start(FitPlan(1.0, 4, True, 1, 6, 2, 2.0, 15), [training]))
    evidence = chaos_evidence(fit, [heldout], exponent_uncertainty(fit, 1, refits=2, restarts=0))
    assert not evidence.chaotic and not evidence.deterministic


@pytest.mark.parametrize("delays", [None, 2])
def test_a_resumed_fit_repeats_every_bit(delays):
    pieces, plan = [henon(0, 0.02, rows=400).rows], FitPlan(1.0, delays, True, 1, 6, 2, 2.0, 14)
    first, second, file = start(plan, pieces), start(plan, pieces), io.BytesIO()
    for _ in range(5):
        first.step()
    torch.save([first.flow.field.state_dict(), first.state_dict()], file)
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    second.flow.field.load_state_dict(weights)
    second.load_state_dict(state)
    assert torch.equal(finish(first).network.vector(), finish(second).network.vector())
    assert np.array_equal(first.starts, second.starts)
