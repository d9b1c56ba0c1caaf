"""`assimilate`, against a Kalman smoother, exact normal posteriors and known states."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import dynlearn
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.modes import Modes
from dynlearn.dynamics.noise import Noise
from dynlearn.dynamics.reduced import ReducedModel
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.models import make_model
from dynlearn.models.delayed import Delayed
from dynlearn.models.embedded import Embedded, Features
from tests import zoo

pytestmark = pytest.mark.filterwarnings("error::dynlearn.Notice")
MIXING = np.array([[1, 0], [0.6, 0.8]])


def as_map(learned, space, noise):
    model = Surrogate(None, learned.double(), space)
    model.integrator, model.noise = Integrator("increment", 1.0), noise
    return model.requires_grad_(False)


def linear_model(period=None, memory=0.0):
    space = Space.of(2, period=period)
    learned = make_model(space, "lim", dt=1.0)
    weights = next(learned.parameters()).data
    weights[0, 1:] = torch.tensor([[-0.1, -0.3], [0.3, -0.2]])
    weights[1:2, 1, 0] = 0.2
    mixing = (1 - memory**2) ** 0.5 * MIXING
    noise = replace(Noise.white(np.array([0.5, 0.3])), mixing=mixing, memory=np.full(2, memory))
    return as_map(learned, space, noise)


def measured(model, start, count, noise, missing=0.0, **keys):
    true = dynlearn.rollout(model, np.array(start, float), count - 1, **keys).states[0].numpy()
    draw = np.random.default_rng(1)
    rows = true + noise * draw.standard_normal(true.shape)
    rows[1:][draw.random(rows[1:].shape) < missing] = np.nan
    return true, rows


def found_in(model, rows, **keys):
    return dynlearn.assimilate(model, rows, progress=False, **keys)


def covered(found, true):
    return np.mean(abs(found.states - true) < 1.96 * found.errors)


def kalman_smoother(matrices, covariance, rows, noise):
    """Rauch, Tung and Striebel's, from a first row that is known only by its measurement."""
    filtered, predicted = [(rows[0], noise**2 * np.eye(2))], []
    for matrix, row in zip(matrices, rows[1:], strict=True):
        mean, spread = filtered[-1]
        mean, spread = matrix @ mean, matrix @ spread @ matrix.T + covariance
        predicted.append((mean, spread))
        seen = np.eye(2)[np.isfinite(row)]
        gain = spread @ seen.T @ np.linalg.inv(seen @ (spread + noise**2 * np.eye(2)) @ seen.T)
        news = seen @ (np.nan_to_num(row) - mean)
        filtered.append((mean + gain @ news, spread - gain @ seen @ spread))
    smoothed = [filtered.pop()]
    for matrix, (mean, spread), ahead in zip(matrices[::-1], filtered[::-1], predicted[::-1]):  # noqa: B905
        gain, later = spread @ matrix.T @ np.linalg.inv(ahead[1]), smoothed[-1]
        spread = spread + gain @ (later[1] - ahead[1]) @ gain.T
        smoothed.append((mean + gain @ (later[0] - ahead[0]), spread))
    return np.array([x for x, _ in smoothed[::-1]]), np.sqrt(
        [np.diag(x) for _, x in smoothed[::-1]]
    )


@pytest.mark.slow
def test_a_seasonal_linear_model_gives_the_kalman_smoother():
    model = linear_model(period=12.0)
    _, rows = measured(model, [1, 0], 2000, 0.4, missing=0.3, t0=5.0)
    year = [model.step_jacobian(np.zeros(2), 5.0 + t) for t in range(12)]
    root = model.noise.base[:, None] * MIXING
    states, errors = kalman_smoother((year * 200)[:199], root @ root.T, rows[:200], 0.4)
    found = found_in(model, rows[:200], t0=5.0, noise=0.4)
    np.testing.assert_allclose(found.states, states, atol=1e-5)
    np.testing.assert_allclose(found.errors, errors, rtol=1e-5)
    np.testing.assert_allclose(found_in(model, rows, t0=5.0).noise, 0.4, rtol=0.1)


def test_red_noise_gives_the_exact_posterior():
    model, count = linear_model(memory=0.7), 40
    _, rows = measured(model, [1, 0], count, 0.3, missing=0.3)
    matrix, root = model.step_jacobian(np.zeros(2)), model.noise.base[:, None] * MIXING
    kicks = np.kron(np.eye(count - 1, count, 1), np.eye(2)) - np.kron(
        np.eye(count - 1, count), matrix
    )
    lags = abs(np.arange(count - 1)[:, None] - np.arange(count - 1))
    precision = kicks.T @ np.linalg.solve(np.kron(0.7**lags, root @ root.T), kicks)
    covariance = np.linalg.inv(precision + np.diag(np.isfinite(rows).ravel() / 0.3**2))
    found = found_in(model, rows, noise=0.3)
    expected = covariance @ np.nan_to_num(rows).ravel() / 0.3**2
    np.testing.assert_allclose(found.states.ravel(), expected, atol=1e-5)
    np.testing.assert_allclose(found.errors.ravel() ** 2, covariance.diagonal(), rtol=1e-5)


@pytest.mark.parametrize("hidden", [[], [1, 2]])
def test_lorenz_63_is_found_within_its_errors_by_a_slightly_wrong_model(hidden):
    true, rows = measured(dynlearn.make_system("lorenz63", dt=0.05), [-6, -8, 22], 2000, 2.0, 0.2)
    rows[:, hidden], rows[[300, 900], 0] = np.nan, [35, -9999]
    found = found_in(dynlearn.make_system("lorenz63", dt=0.05, sigma=10.1), rows)
    assert np.sqrt(np.mean((found.states - true) ** 2)) < 0.25 * 2
    assert covered(found, true) > 0.85 and found.noise[0] == pytest.approx(2, rel=0.1)
    assert np.isnan(found.noise[hidden]).all()


def test_a_splice_gets_a_notice_and_harms_neither_side():
    system = dynlearn.make_system("lorenz63", dt=0.05)
    true, rows = measured(system, [-6, -8, 22], 600, 0.1)
    true[300:, :2], rows[300:, :2] = -true[300:, :2], -rows[300:, :2]
    with pytest.warns(dynlearn.Notice, match="leads to row 300"):
        assert abs(found_in(system, rows).states - true).max() < 0.2


def test_a_users_chaotic_map():
    system = dynlearn.make_system("map", step=zoo.henon, u0=[0.1, 0.1])
    true, rows = measured(system, [0.6, 0.1], 200, 0.02, missing=0.1)
    found = found_in(system, rows)
    assert np.sqrt(np.mean((found.states - true) ** 2)) < 0.01 and covered(found, true) > 0.85


def test_delays_and_inputs():
    learned = Delayed(1, 3, 4, 1, 1.0, inputs=1)
    learned.initialise("uniform", torch.Generator().manual_seed(0))
    learned.limits *= 100
    space = Space.of(5, parameters={"push": (-9, 9)})
    model = as_map(Embedded(Features(space), learned, space), space, None)
    table = np.c_[np.zeros(100), np.random.default_rng(0).standard_normal(100)]
    for t in range(3, 100):
        table[t, 0] = table[t - 1, 0] + learned(torch.tensor(table[t - 3 : t].ravel()))[-1]
    rows = table[:, 0] + 0.1 * np.random.default_rng(1).standard_normal(100)
    found = found_in(model, rows, parameters={"push": table[:, 1]})
    assert found.states.shape == (100,) and abs(found.states - table[:, 0])[3:].max() < 0.06


def test_a_reduced_model_fills_in_gappy_fields():
    core, points = linear_model(), np.linspace(0, 2 * np.pi, 24, endpoint=False)
    basis, mean = 2**0.5 * np.array([np.sin(points), np.cos(points)]), np.r_[np.ones(24), np.nan]
    weights, left_out = np.r_[np.full(24, 1 / 24), 0], np.array([1, 0.5, 0])
    modes = Modes((5, 5), False, 1, False, mean, np.c_[basis, [0, 0]], weights, left_out, mean[:0])
    model = ReducedModel(core, modes)
    true, rows = measured(model, mean.reshape(5, 5), 400, 0.5, missing=0.7)
    rows[100:105] = np.nan
    found, sea = found_in(model, rows), np.isfinite(true)
    assert (np.isfinite(found.states) == sea).all() and (np.isfinite(found.errors) == sea).all()
    assert 0.92 < covered(found, true) / sea.mean() < 0.98
    assert np.nanmean(found.noise) == pytest.approx(0.5, rel=0.06)
    assert found.errors[102, 0, 0] > 2 * np.median(found.errors[:, 0, 0])


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        (np.zeros((9, 3)), {}, "3 columns, and the model predicts 2"),
        (np.full((9, 2), np.nan), {}, "some finite numbers"),
        (np.zeros((1, 2)), {}, "Give 2 or more"),
        (np.zeros((9, 2)), {"noise": -1}, "noise=-1"),
        (np.zeros((9, 2)), {"dt": 2}, "NaN in those that were not measured"),
    ],
)
def test_mistakes_are_refused(rows, keys, message):
    with pytest.raises(ValueError, match=message):
        found_in(linear_model(), rows, **keys)
