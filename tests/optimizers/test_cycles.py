"""`system.period` and `system.angles` for data."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dynlearn
from dynlearn.optimizers.shooting.screening import screen_round

PERIOD, DT = 3 * np.pi, 3 * np.pi / 24


def pendulum(t, u):
    return [u[1], -0.5 * u[1] - np.sin(u[0]) + 1.5 * np.cos(2 * t / 3)]


def swings(count):
    """The times and the states of a chaotic pendulum, which goes over the top."""
    times = 3.3 + DT * np.arange(count)
    return times, solve_ivp(pendulum, times[[0, -1]], [0.1, 0], t_eval=times, rtol=1e-8).y.T


def save(times, rows, names="a,speed"):
    np.savetxt("run.csv", np.c_[times, rows], delimiter=",", header=f"t,{names}", comments="")
    return {"system.path": "run.csv"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dynlearn.Notice")
def test_a_forced_pendulum_is_learned_in_the_records_own_time():
    times, true = swings(1210)
    rows = true + 0.02 * np.random.default_rng(0).standard_normal(true.shape)
    rows[:, 0] %= 2 * np.pi
    rows[500:507] = np.nan
    keys = {"system.period": PERIOD, "system.angles": ["a"], "trainer.max_steps": 30}
    model = dynlearn.fit("data", overrides=save(times[:1200], rows[:1200]) | keys, progress=False)
    assert model.record.metrics["data/noise"] == pytest.approx([0.02, 0.02], rel=0.15)
    found = dynlearn.rollout(model, true[1200], 9, t0=times[1200]).states[0]
    np.testing.assert_allclose(found, true[1200:], atol=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dynlearn.Notice")
def test_one_column_with_delays_follows_its_forcing():
    times = 2.5 + np.arange(400.0)
    rows = np.zeros(400)
    for t in range(2, 400):
        rows[t] = 0.5 * rows[t - 1] - 0.3 * rows[t - 2] + np.sin(2 * np.pi * times[t - 1] / 7.3)
    keys = {"system.period": 7.3, "system.delays": 3, "system.spacing": 1.5, "model.width": 6}
    keys |= {"trainer.max_steps": 25, "optimizer.weight_decay": 1.0}
    model = dynlearn.fit("data", overrides=save(times, rows, "x") | keys, progress=False)
    assert model.dim == 3 and model.loop(rows.dtype) is not None
    found = dynlearn.rollout(model, np.zeros(3), 100, t0=times[299]).states[0, -20:, -1]
    np.testing.assert_allclose(found, rows[-20:], atol=0.1)


def test_a_spike_in_an_angle_is_found_and_its_turns_are_not():
    times, rows = swings(1500)
    rows = np.c_[(rows[:, 0] + np.pi) % (2 * np.pi) - np.pi, rows[:, 1], times % PERIOD]
    spoiled = rows.copy()
    spoiled[700, 0] *= -1
    found = screen_round([spoiled], 2, (0,), PERIOD)
    assert [(x.kind, x.first, x.column) for x in found.faults] == [("spike", 700, 0)]
    np.testing.assert_allclose(found.records[0], rows, atol=0.05)


@pytest.mark.parametrize(
    ("name", "turn", "advice"),
    [("a", 2 * np.pi, "one, give"), ("a", 360, "to radians"), ("theta", np.inf, "one, give")],
)
def test_a_column_that_looks_like_an_angle_gets_a_notice(name, turn, advice):
    times = 0.1 * np.arange(300)
    angle = times + 0.3 * np.sin(times)
    column = angle if turn == np.inf else (angle * turn / (2 * np.pi)) % turn
    save(times, np.c_[np.sin(angle), column], f"x,{name}")
    with pytest.warns(
        dynlearn.Notice, match=rf"{name} looks like an angle.*{advice}.*angles=\[1\]"
    ):
        dynlearn.make_system("data", path="run.csv", screen=True)


@pytest.mark.filterwarnings("error::dynlearn.Notice")
def test_other_columns_get_none():
    noise = np.random.default_rng(0).uniform(-np.pi, np.pi, 300)
    save(0.1 * np.arange(300), np.c_[3 * np.sin(0.1 * np.arange(300)), noise])
    assert dynlearn.make_system("data", path="run.csv", screen=True).space.angles == ()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"period": "year"}, "needs dates"),
        ({"period": "often"}, "use a positive number"),
        ({"period": 0.1}, "longer than the 0.1 between two rows"),
        ({"period": 365}, "no longer than the record's 30"),
        ({"angles": [2]}, "by name or from 0 to 1"),
        ({"angles": ["speed"]}, "from degrees to radians"),
    ],
)
def test_mistakes_are_refused(keys, message):
    times = 0.1 * np.arange(300)
    save(times, np.c_[np.sin(times), 50 * times % 360])
    with pytest.raises(ValueError, match=message):
        dynlearn.make_system("data", path="run.csv", **keys)
