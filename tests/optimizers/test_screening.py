"""Faults are planted in clean series, so their places and the true values are known."""

import numpy as np
import pytest
from scipy.integrate import odeint

from benchmarks.measured import CASES, _lorenz63, first_column, henon, lorenz63
from dynlearn.optimizers.shooting.drift import find_drift
from dynlearn.optimizers.shooting.screening import screen

CLEAN = {
    "one column": lambda: first_column(lorenz63(0, 0.01, rows=3000)).rows,
    "whole states": lambda: lorenz63(0, 0.01, rows=3000).rows,
    "a map": lambda: first_column(henon(0, 0.01)).rows,
}


def found(screened):
    return [(x.kind, x.first, x.count) for x in screened.faults]


@pytest.mark.parametrize("name", CLEAN)
def test_each_kind_is_found_where_it_was_planted(name):
    true = CLEAN[name]()
    rows, spread = true.copy(), true.std(0)
    rows[:40] = rows[40]
    rows[500, 0] += 3 * spread[0]
    rows[900:902] -= 4 * spread
    rows[1300] = -9999
    rows[2000:2060] = 0
    screened = screen([rows], rows.shape[1])
    assert found(screened) == [
        ("stale start", 0, 41),
        ("spike", 500, 1),
        ("spike", 900, 2),
        ("spike", 1300, 1),
        ("dropout", 2000, 60),
    ]
    first, second = screened.pieces
    assert np.array_equal(second, true[2060:])
    assert (abs(first - true[41:2000]) < 0.08 * spread).all()


@pytest.mark.parametrize("name", CLEAN)
def test_a_splice_breaks_the_record_and_a_short_leftover_goes(name):
    true = CLEAN[name]()
    others = true[2000:2037], true[:1000], true[1500:]
    screened = screen([true[:300], np.concatenate(others)], true.shape[1])
    (stale, splice), pieces = screened.faults, screened.pieces
    assert (stale.kind, stale.first, splice.kind) == ("stale start", 300, "splice")
    assert 37 <= stale.count <= 40 and splice.first <= 1337 < splice.first + splice.count
    assert len(pieces) == 3 and np.array_equal(pieces[2][-1490:], true[-1490:])


@pytest.mark.parametrize("name", CLEAN)
def test_a_leftover_that_is_unlike_the_record_goes(name):
    rows = CLEAN[name]()
    rows[:37] = rows.std(0) * (3 + 2 * np.sin(np.arange(37.0)))[:, None]
    (fault,) = screen([rows], rows.shape[1]).faults
    assert fault.kind == "stale start" and 37 <= fault.count <= 37 + 16 + 3


def test_clipped_peaks_are_rebuilt():
    true = CLEAN["one column"]()
    rows = true.clip(-14, 15)
    screened = screen([rows], 1)
    assert {x.kind for x in screened.faults} == {"clipped peak"}
    assert sum(x.count for x in screened.faults) == (rows != true).sum() > 50
    assert np.linalg.norm(screened.pieces[0] - true) < 0.3 * np.linalg.norm(rows - true)


@pytest.mark.slow
def test_sound_series_lose_no_row():
    bursts = np.maximum(lorenz63(0, rows=3000).rows[:, :1], 0) ** 4  # rests on a floor, and rises
    series = [CASES[name](0).rows for name in ("white_noise", "noisy_sine", "random_walk")]
    series += [make() for make in CLEAN.values()] + [henon(0).rows, (bursts / 500).round()]
    series.append(odeint(_lorenz63, [1, 1, 1], 0.02 * np.arange(3000)))  # with its transient
    for rows in series:
        screened = screen([rows], rows.shape[1])
        assert not screened.faults and np.array_equal(screened.pieces[0], rows)


def test_frequent_jumps_are_the_systems_own():
    random = np.random.default_rng(0)
    steps = np.repeat(random.normal(size=100), 30) + 0.01 * random.normal(size=3000)
    screened = screen([np.c_[CLEAN["one column"](), steps]], 2)
    assert screened.restless == 1 and not screened.faults


def test_a_drift_is_measured_and_chaos_is_none():
    rows, times = first_column(lorenz63(0, 0.01)).rows, np.linspace(-0.5, 0.5, 10_000)[:, None]
    assert find_drift(rows) is None
    level, size = find_drift(rows - 0.6 * rows.std() * times), find_drift(rows * (1 + 0.5 * times))
    assert (level.what, level.change) == ("level", pytest.approx(-0.6, abs=0.15))
    assert size.what == "amplitude" and "rises" in size.sentence(["x"])
