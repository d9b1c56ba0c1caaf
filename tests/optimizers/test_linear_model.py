"""`model=lim`, and the choice between it and the other models of a short record."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp

import dynlearn
from benchmarks import measured
from dynlearn.models.shrinkage import FREE, likeliest_ridges
from tests.helpers import command, config, metrics, record

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
STEADY, SEASONAL = np.array([[0.8, 0.3], [-0.3, 0.7]]), np.array([[0.3, 0], [0.2, 0]])


def matrix_at(month):
    return STEADY + SEASONAL * np.cos(2 * np.pi * month / 12)


def seasonal_rows(count, first_month=0):
    """A map that amplifies in one season, and is stable over a year."""
    rows = np.random.default_rng(1).standard_normal((count, 2))
    for t in range(1, count):
        rows[t] += matrix_at(first_month + t - 1) @ rows[t - 1]
    return rows


def fitted(rows, dt=1.0, **keys):
    np.save("rows.npy", rows)
    return dynlearn.fit("data", dt=dt, overrides={"system.path": "rows.npy"} | keys, progress=False)


def test_the_seasons_of_a_dated_record_are_found_and_do_not_drift():
    dates = pd.date_range("1800-04-01", periods=4800, freq="MS") + pd.Timedelta(days=14)
    table = pd.DataFrame(seasonal_rows(4800, first_month=3), dates, ["x", "y"])
    table.drop(dates[1000:1005]).to_csv("months.csv", index_label="date")
    keys = {"system.path": "months.csv", "system.period": "year", "evaluation": "none"}
    dynlearn.fit("data", model="lim", overrides=keys, folder="run", progress=False)
    model = dynlearn.load("run")
    for date, month in {"1800-01-15": 0, "2005-07": 6, "2391-10-31": 9}.items():
        found = dynlearn.rollout(model, np.eye(3, 2), 1, t0=date, noise=False).states[:, 1]
        np.testing.assert_allclose((found[:2] - found[2]).T, matrix_at(month), atol=0.05)
    np.testing.assert_allclose(model.noise.base * model.dt, 1, rtol=0.04)
    with pytest.raises(ValueError, match="t0='soon'"):
        dynlearn.rollout(model, np.zeros(2), 1, t0="soon")


def test_the_compiled_step_and_the_tangent_are_the_plain_ones():
    model = fitted(seasonal_rows(300), model="lim", **{"system.period": 12})
    u = np.array([[0.3, -1.2], [2.0, 0.5]])
    plain = model.step(torch.tensor(u, requires_grad=True), 4.0).detach()
    assert model.loop(u.dtype) is not None
    np.testing.assert_allclose(model.step(u, 4.0), plain, atol=1e-12)
    moved = np.array([model.step(u[0] + w, 4.0) - plain[0].numpy() for w in np.eye(2)])
    np.testing.assert_allclose(model.step_jacobian(u[0], 4.0), moved.T, atol=1e-12)
    with pytest.raises(ValueError, match="A date needs"):
        dynlearn.rollout(model, u, 1, t0="2005-01")


@pytest.mark.parametrize("period", [None, 12])
def test_a_growing_record_gets_a_stable_map(period):
    times = np.arange(200)
    rows = 1.02 ** times[:, None] * np.c_[np.sin(0.4 * times), np.cos(0.4 * times)]
    model = fitted(rows, model="lim", **{"system.period": period})
    year = np.linalg.multi_dot([model.step_jacobian(rows[0], t) for t in range(11, -1, -1)])
    assert 0.9 < abs(np.linalg.eigvals(year)).max() < 1


def test_ridges_are_the_noise_over_the_weights_variance():
    draw = np.random.default_rng(0).standard_normal
    terms, weights = draw((400, 41)), np.r_[draw((1, 30)), 0.1 * draw((20, 30)), np.zeros((20, 30))]
    groups = np.tile(np.repeat([FREE, 0, 1], [1, 20, 20]), (30, 1))
    ridges = likeliest_ridges(terms, terms @ weights + 0.5 * draw((400, 30)), groups)[0]
    assert ridges[0] < 1e-6 and ridges[1] == pytest.approx(25, rel=0.2) and ridges[-1] > 2000


def test_a_simulators_path_keeps_its_covariance():
    model = dynlearn.fit("lorenz63", dt=0.05, model="lim", progress=False)
    rows = dynlearn.rollout(model, np.ones((50, 3)), 2000).states[:, 200:].flatten(0, 1)
    np.testing.assert_allclose(rows.std(0), [7.92, 9.01, 8.62], rtol=0.06)


def test_a_hundred_clean_rows_of_lorenz_63_get_the_quadratic_model():
    rows = measured.lorenz63(1, rows=120, dt=0.05).rows
    model = fitted(rows[:100], 0.05)
    assert model.record.config["model"]["name"] == "quadratic"
    np.testing.assert_allclose(
        dynlearn.rollout(model, rows[99], 20).states[0], rows[99:], atol=0.05
    )


@pytest.mark.slow
@pytest.mark.renders
def test_a_short_record_that_noise_drives_gets_the_linear_model_and_a_twins_forecasts():
    np.save("rows.npy", rows := seasonal_rows(600))
    keys = ("system=data", "system.path=rows.npy", "system.dt=1", "system.period=12")
    command("train", *keys, "logger=none", "hydra.run.dir=run").succeeds()
    chosen = config("run")["model"]
    assert (chosen["name"], chosen["noise"]) == ("lim", "white") and "no better" in chosen["reason"]
    assert record("run")["verdict"]["outcome"] not in ("lost", "differs")
    model, held = dynlearn.load("run"), np.arange(120, 239)
    errors = np.array([model.step(rows[t], float(t)) - rows[t + 1] for t in held]) / rows.std(0)
    seen = np.linalg.norm(errors) / np.linalg.norm((rows[held + 1] - rows[held]) / rows.std(0))
    assert 1.001 * seen < metrics("run")["skill/step_ratio"] < 1.1 * seen
    command("export", "run=run").succeeds()


@pytest.mark.slow
def test_a_network_wins_where_it_forecasts_better_and_lasts():
    def van_der_pol(t, u):
        return [u[1], 1.5 * (1 - u[0] ** 2) * u[1] - u[0]]

    rows = solve_ivp(van_der_pol, (0, 60), [2, 0], t_eval=0.2 * np.arange(300), rtol=1e-8).y.T
    model = fitted(rows + 0.01 * np.random.default_rng(0).standard_normal(rows.shape), 0.2)
    assert model.record.config["model"]["name"] == "mlp"
    assert "its long run holds" in model.record.config["model"]["reason"]


@pytest.mark.slow
def test_a_better_forecast_does_not_win_if_its_long_run_comes_to_rest():
    rows = np.random.default_rng(0).standard_normal((400, 2)) * [1, 0.1]
    rows[1:, 1] += rows[:-1, 0] ** 2
    chosen = fitted(rows, **{"system.screen": False}).record.config["model"]
    assert chosen["name"] == "lim" and "quadratic model did not hold" in chosen["reason"]
