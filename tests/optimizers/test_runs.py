"""`system=data` as a user runs it."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from lightning import Callback
from scipy.integrate import solve_ivp

import dynlearn
from benchmarks import measured
from tests.helpers import TINY, command, interrupt_at, metrics, record, train, weights


def save(series, path="series.npy"):
    np.save(path, series.rows)
    return "system=data", f"system.path={path}", f"system.dt={series.dt}"


@pytest.mark.renders
@pytest.mark.slow
def test_henon_from_its_first_coordinate():
    series = measured.first_column(measured.henon(1, noise=0.01, rows=1500))
    folder = train(*save(series), "system.delays=2", "evaluation=quick", "trainer.max_steps=40")
    found = metrics(folder)
    assert found["lyapunov/learned"][0] == pytest.approx(0.419, rel=0.05)
    assert found["lyapunov/learned_se"][0] > found["lyapunov/learned_sampling_se"][0]
    assert found["data/noise_share"] == pytest.approx([0.01], rel=0.25)
    assert record(folder)["verdict"]["regime"] == "a chaotic attractor"
    assert (folder / "figures/fitted_states.png").exists()
    assert "only the held-out fifth" in (folder / "report.html").read_text()
    command("evaluate", f"run={folder}", "hydra.run.dir=again").succeeds()
    assert metrics("again")["data/chaotic"] and metrics("again")["data/delays"] == 2
    before, now = 0.2, 0.5
    after = dynlearn.load(folder).step(np.array([before, now]))
    np.testing.assert_allclose(after, [now, 1 - 1.4 * now**2 + 0.3 * before], atol=0.1)


@pytest.mark.slow
def test_white_noise_is_not_called_chaotic():
    folder = train(
        *save(measured.white_noise(1, rows=600)),
        *("system.delays=2", "evaluation=quick", "trainer.max_steps=10"),
    )
    verdict = record(folder)["verdict"]
    assert verdict["outcome"] != "kept" and verdict["regime"] != "a chaotic attractor"


@pytest.mark.renders
@pytest.mark.slow
def test_bad_rows_a_drift_and_a_redundant_column_are_reported():
    series = measured.lorenz63(1, noise=0.01, rows=3000)
    series.rows[:, 2] += np.linspace(0, 8, 3000)
    folder = train(*save(measured.with_remainder(measured.spoiled(series, 1))))
    found = metrics(folder)
    assert found["data/faults"][0] == "stale start, rows 0 to 39"
    assert sum(x.startswith("spike") for x in found["data/faults"]) == 8  # one is in the start
    assert dynlearn.load(folder).dim == 3 and (folder / "figures/record.png").exists()
    kept = metrics(train(*save(series), folder="drifting"))
    assert "level of x2 drifts: it rises" in kept["data/drift"] and kept["data/bad_rows"] == 0
    assert metrics(train(*save(series), "system.screen=false", folder="raw"))["data/drift"] is None


def test_naive_is_told_of_noise():
    arguments = save(measured.lorenz63(1, noise=0.05, rows=2000))
    with pytest.warns(UserWarning, match="noise of [45]"):
        keys = {"system.path": "series.npy", "method": "naive", "model.width": 8}
        dynlearn.fit("data", dt=0.02, steps=2, overrides=keys, progress=False)
    command("train", *arguments, "system.delays=5000", *TINY).is_refused("system.delays")


@pytest.mark.parametrize("keys", [(), ("system.delays=2",), ("system.delays=2", "method=naive")])
@pytest.mark.slow
def test_a_series_with_a_gap_resumes_rolls_out_and_exports(keys):
    series = measured.henon(1, noise=0.01, rows=700)
    series.rows[300:305] = np.nan
    arguments = (*write_named(series), *keys, "trainer.max_steps=8", "trainer.checkpoint_seconds=0")
    whole = weights(train(*arguments, folder="whole"))
    with interrupt_at(5):
        assert command("train", *TINY, *arguments, "hydra.run.dir=run").status != 0
    command("train", "resume=run").succeeds()
    assert weights("run") == whole
    model = dynlearn.load("run")
    start = series.rows[: model.dim // 2].ravel()
    run = dynlearn.rollout(model, start[None], steps=1)
    np.testing.assert_allclose(run.states[0, -1], model.step(start), atol=1e-6)
    command("export", "run=run").succeeds()


@pytest.mark.filterwarnings("ignore::dynlearn.Notice")
@pytest.mark.parametrize(
    "keys, first",
    [({}, 100), ({"system.held_out_fifth": 1}, 0), ({"method": "naive"}, 400)],
)
def test_a_fifth_of_the_rows_is_held_out_and_the_rest_is_learned(keys, first):
    rows, seen = measured.henon(1, rows=500).rows, {}
    np.save("series.npy", rows)

    class Look(Callback):
        def on_fit_start(self, trainer, module):
            seen.update(learned=module.run.training.states, held=module.run.validation.states)

    keys = keys | {"system.path": "series.npy", "system.learn_as": "map", "evaluation": "none"}
    dynlearn.fit("data", dt=1, steps=1, overrides=keys, callbacks=Look(), progress=False)
    held = np.arange(first, first + 100)
    np.testing.assert_allclose(seen["held"], rows[held], rtol=1e-6)
    np.testing.assert_allclose(seen["learned"], np.delete(rows, held, 0), rtol=1e-6)


def write_named(series):
    times = series.dt * np.arange(len(series.rows))
    header = ",".join(["t", "speed", "heat", "lean"][: 1 + series.rows.shape[1]])
    np.savetxt("run.csv", np.c_[times, series.rows], delimiter=",", header=header, comments="")
    return "system=data", "system.path=run.csv"


@pytest.mark.slow
def test_a_hundred_clean_rows_are_learned_under_their_names():
    def lorenz(t, u):
        return [10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]

    times = 0.05 * np.arange(200)
    rows = solve_ivp(lorenz, (0, 10), [-8, 8, 27], t_eval=times, rtol=1e-10, atol=1e-10).y.T
    series = SimpleNamespace(rows=rows[:100], dt=0.05)
    folder = "learned"
    command("train", *write_named(series), "evaluation=none", f"hydra.run.dir={folder}").succeeds()
    model = dynlearn.load(folder)
    assert model.space.names == ("speed", "heat", "lean")
    misses = model.step(rows[100:-1]) - rows[101:]
    assert np.median(abs(misses)) < 0.01 * np.median(abs(np.diff(rows, axis=0)))
    command("export", f"run={folder}", "format=c", "to=c").succeeds()
    assert "'heat'" in Path("c/surrogate.h").read_text()


def test_a_state_of_delays_keeps_the_columns_names():
    keys = write_named(measured.first_column(measured.henon(1, rows=300)))
    folder = train(*keys, "system.delays=2", "trainer.max_steps=2")
    assert dynlearn.load(folder).space.names == ("speed[−1]", "speed")
