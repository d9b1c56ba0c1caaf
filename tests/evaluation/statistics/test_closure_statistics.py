"""The statistics behind a closure's verdict, on processes whose answers are known."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import lfilter

from dynlearn import STATISTICS
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.time_series.climate import correlation_steps, gap
from dynlearn.evaluation.statistics.blocks import Climate, cut
from dynlearn.evaluation.statistics.ensemble_scores import crps, score_forecasts
from dynlearn.sampling.auto.from_path import (
    Form,
    examine_path,
    memory_steps,
    segment_steps,
    spin_up,
)
from dynlearn.sampling.auto.residual import Residual, error_shares


def normal(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape)


def red(seed, memory, *shape):
    """Of unit variance, along the last axis but one."""
    return lfilter([(1 - memory**2) ** 0.5], [1, -memory], normal(seed, *shape), axis=-2)


def compare_climates(true, ours, lattice):
    climate, found = Climate(list(true), Space.of(true.shape[2], lattice=lattice), 1), {}
    for name, kind in STATISTICS.items():
        if (statistic := kind(climate)).applies():
            blocks = [[statistic.of_block(x) for x in cut([run], climate.length)] for run in ours]
            found[name] = statistic.compare(np.array(blocks))
    return SimpleNamespace(**found)


def test_the_correlation_time_of_red_noise():
    assert correlation_steps(red(0, np.exp(-1 / 9.5), 100_000, 2)) in (9, 10, 11)


@pytest.mark.parametrize("lattice", [False, True])
def test_a_shift_a_stretch_and_another_memory_are_measured(lattice):
    true, ours = red(0, 0.8, 4, 8000, 5), red(1, 0.8, 8, 8000, 5)
    same = compare_climates(true, ours, lattice)
    for found in (same.w1, same.joint, same.spectrum, same.autocorrelation):
        assert found.floor / 3 < found.value < 1.5 * found.chance
    assert compare_climates(true, ours + 0.5, lattice).w1.value == pytest.approx(0.5, abs=0.07)
    wider = compare_climates(true, 2 * ours, lattice).spectrum
    assert np.exp(wider.learned - wider.reference).mean() == pytest.approx(4, rel=0.1)
    lags = np.arange(30)
    quicker = compare_climates(true, red(2, 0.5, 8, 8000, 5), lattice).autocorrelation
    assert quicker.value == pytest.approx((0.8**lags - 0.5**lags).max(), abs=0.04)


def test_a_reference_that_missed_a_rare_regime_gets_the_floor_of_the_process():
    ours = (np.arange(800) % 8 == 0).astype(float)  # one block in eight is in the regime
    found = gap(np.zeros(16), ours, abs)  # 16 blocks miss it once in 8.5 times
    deviation = np.sqrt(ours.var() * (1 / 16 + 1 / 800))
    assert found.floor == pytest.approx(np.sqrt(2 / np.pi) * deviation, rel=0.15)
    assert found.value == 1 / 8 < found.chance


def test_one_large_error_on_a_ring_is_shared_by_its_sites():
    errors, motion = np.zeros((100, 4)), np.tile([[2.0], [-2.0]], (50, 4))
    errors[0, 0] = 4
    assert error_shares(errors, motion, False) == pytest.approx([0.2, 0, 0, 0])
    assert error_shares(errors, motion, True) == pytest.approx([0.1] * 4)


@pytest.mark.parametrize(
    ("form", "memory", "steps"),
    [
        (Form(0.02, 0.3), 0.9, 8),
        (Form(0.02, 0.3), 0.5, 4),  # its correlation time is two steps
        (Form(0.2, 0.4), 0.9, 3),  # a step misses by 0.08 spreads
        (Form(0.9, 0.9), 0.9, 1),
        (Form(0.001, 0.3), 0.9, 1),
        (Form(0.02, np.inf), 0.9, 1),
        (Form(0.02, 0.3, delays=2), 0.9, 1),
    ],
)
def test_segments_are_as_long_as_they_can_be_foretold(form, memory, steps):
    assert segment_steps(form, memory_steps(red(0, memory, 4000, 2)[None], Space.of(2))) == steps


def test_the_crps_of_a_perfect_normal_ensemble():
    score, floor = crps(normal(0, 40_000, 5), normal(1, 40_000))
    assert [score.mean(), floor.mean()] == pytest.approx([np.pi**-0.5] * 2, rel=0.02)


@pytest.mark.parametrize("size", [0.5, 1, 2])
def test_the_spread_and_the_ranks_show_the_size_of_an_ensemble(size):
    members, truth = size * normal(0, 4000, 20, 2, 2), normal(1, 4000, 2, 2)
    scores = score_forecasts(members, truth, False, np.ones(2, bool))
    exact = size * np.sqrt(21 / (20 + size**2))
    assert scores.spread / scores.error == pytest.approx([exact] * 2, rel=0.05)
    assert (scores.ranks.value < 0.04) == (size == 1)
    assert (scores.ranks.value > 0.2) == (size != 1)


def residual(states, forcing, lattice=False):
    return Residual(states, forcing, 0.5, 0.0, lattice)


def test_the_size_the_correlation_and_the_memory_of_a_residual_are_found():
    x, z = normal(0, 20_000, 2), red(1, 0.6, 20_000, 2) @ np.array([[1, 0.8], [0, 0.6]])
    sizes = np.c_[np.hypot(1, x[:, 1]), np.full(len(x), 3)]
    found = residual(x, sizes * z)
    noise = found.noise("red")
    assert np.median(abs(noise.size(x) / sizes - 1), 0).max() < 0.04
    assert noise.memory == pytest.approx([0.6, 0.6], abs=0.03)
    assert noise.correlation == pytest.approx(np.array([[1, 0.8], [0.8, 1]]), abs=0.03)
    assert found.memory_gain() == pytest.approx(0.36, abs=0.08)


@pytest.mark.parametrize(("echo", "memory"), [(0.5, 0.3214), (1, 0.4)])
def test_a_residual_that_forgets_after_one_step_gets_less_memory_than_its_first_lag(echo, memory):
    """The autocorrelation is r = 0.4 or 0.5, and then 0.

    The powers of φ are nearest to it where φ = r (1 − φ²)², but φ stays within 0.1 of r.
    """
    kicks = normal(0, 20_001, 5)
    noise = residual(normal(1, 20_000, 5), kicks[1:] + echo * kicks[:-1], True).noise("red")
    assert noise.memory == pytest.approx([memory] * 5, abs=0.01)


@pytest.mark.parametrize("lattice", [False, True])
def test_plain_white_noise_gets_no_varying_size_and_no_memory(lattice):
    found = residual(normal(0, 5000, 5), 2 * normal(1, 5000, 5), lattice)
    noise = found.noise("white")
    assert noise.count == 5 and noise.base == pytest.approx([2] * 5, rel=0.05)
    assert found.memory_gain() < 0.01


def test_a_ring_is_told_from_coordinates_that_are_only_alike():
    x, kicks = np.zeros((1500, 6)), normal(0, 1500, 6)
    for n in range(1, len(x)):
        x[n] = 0.3 * x[n - 1] + 0.65 * np.roll(x[n - 1], 2) + kicks[n]
    assert examine_path(x, Space.of(6), True).radius == 2
    assert examine_path(x[:, [0, 2, 1, 3, 5, 4]], Space.of(6), True).radius is None


def test_memory_is_chosen_where_the_past_tells_more():
    kicks = normal(0, 4000, 1)
    first, second = (lfilter([1], a, kicks, axis=0) for a in ([1, -0.9], [1, -1.8, 0.9]))
    assert examine_path(first, Space.of(1), False).delays is None
    assert examine_path(second, Space.of(1), False).delays == 2


def test_the_way_to_the_attractor_is_left_out():
    path = np.sin(np.arange(2000.0))[:, None] + 100 * np.exp(-np.arange(2000) / 30)[:, None]
    assert 150 < spin_up(path) < 250
