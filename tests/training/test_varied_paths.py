"""Varied parameters, and stored references, for systems that are learned along their path."""

import numpy as np
import pytest
import scipy.io
import torch

import dynlearn
from dynlearn.sampling.pipeline.prepare import prepare
from dynlearn.sampling.pipeline.reference import read_reference, require_reference
from dynlearn.training.arguments import configure

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
DT = 0.2
STOCHASTIC = {"system": "stepper", "system.stochastic": True, "evaluation": "none"}


def fit(f, u0, dt, keys, **others):
    return dynlearn.fit(f, u0, dt, overrides=keys, progress=False, **others)


def prepared(f, u0, dt, keys):
    settings, system = configure(f, {"system.u0": u0, "system.dt": dt}, keys)
    return prepare(settings, system=system)


def relaxing(seed):
    """The exact step of dx = (mean − x) dt + size dW."""
    draw, kick = np.random.default_rng(seed).standard_normal, np.sqrt((1 - np.exp(-2 * DT)) / 2)

    def step(u, mean=0.0, size=0.7):
        return mean + np.exp(-DT) * (u - mean) + size * kick * draw(u.shape)

    return step


def henon(u, a=1.4):
    return np.array([1 - a * u[0] ** 2 + u[1], 0.3 * u[0]])


def test_each_piece_has_its_own_values_and_no_segment_crosses_two():
    keys = STOCHASTIC | {"system.vary": {"mean": [-2, 2]}, "data.calls": 900, "m": 3}
    run = prepared(relaxing(0), [1.0], DT, keys | {"trainer.max_steps": 10})
    values = [np.unique(piece[:, 1]).item() for piece in run.sampler.paths]
    assert sorted(values) == np.linspace(-2, 2, 9).tolist()
    assert set(run.problem.space.trial_values()[:, 0].tolist()) <= set(values)
    objective = run.objective(run.new_model())
    for batch in run.sampler.batches(objective, range(5, 10), 0, False):
        assert not any(x[..., 1].diff().any() for x in batch.values())
    assert batch["nominal"].shape[1] == 4
    runs = run.sampler.true_runs(4, 30, 300, torch.tensor([1.3], dtype=torch.float64))
    assert runs.shape == (4, 300, 2) and (runs[..., 1] == 1.3).all()
    assert runs[..., 0].mean() == pytest.approx(1.3, abs=0.15)


@pytest.mark.slow
def test_the_drift_and_the_noise_follow_the_parameters():
    keys = STOCHASTIC | {"system.vary": {"mean": [-1, 1], "size": [0.3, 1.2]}}
    keys |= {"system.max_calls": 15_000, "model.noise": "white"}
    fit(relaxing(0), [1.0], DT, keys, steps=600, folder="run")
    for mean, size in ((-0.6, 0.4), (0.7, 1.1)):
        model = dynlearn.load("run", mean=mean, size=size)
        ends = dynlearn.rollout(model, np.zeros((8000, 1)), 40, every=40).states[:, -1]
        assert float(ends.mean()) == pytest.approx(mean, abs=0.1)
        assert float(ends.std()) == pytest.approx(size / 2**0.5, rel=0.1)
        given = {"mean": mean, "size": size}
        same = dynlearn.rollout(dynlearn.load("run"), np.zeros((3, 1)), 40, parameters=given)
        assert torch.allclose(same.states[:, -1], ends[:3])
    exponents = dynlearn.lyapunov_spectrum(model, [[0.7]], steps=500)
    assert exponents.mean.tolist() == pytest.approx([-1], abs=0.2)


@pytest.mark.slow
def test_henons_x_alone_is_learned_over_a_range_of_a():
    keys = {"system": "map", "system.observe": [0], "system.vary": {"a": [1.1, 1.4]}}
    keys |= {"data.calls": 1500, "evaluation": "none", "model.noise": "none"}
    trained = fit(henon, [0.1, 0.1], None, keys, steps=40, folder="run")
    assert trained.record.config["system"]["delays"] == 2
    model = dynlearn.load("run", a=1.33)
    x = dynlearn.rollout(model, [0.3], 300).states[0, :, 0].numpy()
    assert abs(x[2:] - (1 - 1.33 * x[1:-1] ** 2 + 0.3 * x[:-2])).max() < 0.01
    assert model.step(x[:1]) == pytest.approx(x[1:2])
    whole = dynlearn.make_system("map", step=lambda u: henon(u, 1.33), u0=[0.1, 0.1])
    ours = dynlearn.lyapunov_spectrum(model, [[0.3]], steps=5000).mean[0]
    true = dynlearn.lyapunov_spectrum(whole, [[0.1, 0.1]], steps=5000).mean[0]
    assert float(ours) == pytest.approx(float(true), abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("takes_it", [True, False])
def test_a_baseline_is_given_the_parameters_that_it_takes(takes_it):
    def euler(u, rho, h=0.02):
        x, y, z = u
        return u + h * np.array([10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z])

    def step(u, rho):
        return u + euler(euler(u, rho, 0.01), rho) - euler(u, rho, 0.01)  # the midpoint rule

    baseline = euler if takes_it else lambda u: euler(u, 28)
    keys = {"system.vary": {"rho": [26, 34]}, "data.calls": 1500, "model.noise": "none"}
    keys |= {"system": "stepper", "evaluation": "none"}
    fit(step, [2.0, 1, 20], 0.02, keys, baseline=baseline, steps=25, folder="run")
    model = dynlearn.load("run", baseline=baseline, rho=32.5)
    u = np.array([2.0, 1, 20])
    for _ in range(100):
        u = step(u, 32.5)
    cheap = euler(u, 32.5 if takes_it else 28)
    assert abs(model.step(u) - step(u, 32.5)).max() < 0.1 * abs(cheap - step(u, 32.5)).max()
    assert model.correct(cheap) == pytest.approx(model.step(u))


@pytest.mark.slow
def test_a_noisy_correction_has_the_exponent_of_its_simulator():
    keys = STOCHASTIC | {"system.vary": {"mean": [-1, 1]}, "system.max_calls": 4000}
    keys |= {"model.noise": "white", "system.baseline": lambda u, mean: u + DT / 2 * (mean - u)}
    fit(relaxing(0), [1.0], DT, keys, steps=100, folder="run")
    model = dynlearn.load("run", baseline=keys["system.baseline"], mean=0.5)
    exponents = dynlearn.lyapunov_spectrum(model, [[0.5]] * 2, steps=200)
    assert exponents.mean.tolist() == pytest.approx([-1], abs=0.2)


@pytest.mark.slow
def test_a_forced_state_with_memory_reads_its_parameter_and_the_time():
    def step(u, t, push):
        return np.array([0.5 * u[0] + u[1] + push * np.cos(np.pi * t / 4), -0.4 * u[0]])

    keys = {"system": "map", "system.observe": [0], "system.period": 8, "system.delays": 2}
    keys |= {"system.vary": {"push": [1, 2]}, "data.calls": 700, "model.noise": "none"}
    model = fit(step, [0.1, 0.1], None, keys, steps=30)
    x = dynlearn.rollout(model, [0.3], 60, parameters={"push": 1.4}).states[0, :, 0].numpy()
    true = 0.5 * x[1:-1] - 0.4 * x[:-2] + 1.4 * np.cos(np.pi * np.arange(1, 60) / 4)
    assert np.median(abs(x[2:] - true)) < 0.02


STATES = np.random.default_rng(0).standard_normal((200, 3)).cumsum(0)


def write_table(name, columns, times):
    header = ",".join(["t", *"xyz"[: columns.shape[1]]])
    np.savetxt(name, np.c_[times, columns], delimiter=",", header=header, comments="")


def reference(f, u0, keys):
    settings, system = configure(f, {"system.u0": u0, "system.dt": 0.02}, keys)
    require_reference(settings, system)
    return read_reference(settings.system, system, STATES[:, : system.view.seen.dim])


@pytest.mark.parametrize("observe", [None, [2, 0]])
@pytest.mark.parametrize("name, every", [("a.csv", 2), ("a.npy", 1), ("a.npz", 1), ("a.mat", 1)])
def test_a_reference_is_read_as_data_are_and_seen_as_the_model_sees_it(name, every, observe):
    write_table("a.csv", STATES, 0.04 * np.arange(200))
    np.save("a.npy", STATES)
    np.savez("a.npz", other=STATES[::-1], u=STATES)
    scipy.io.savemat("a.mat", {"u": STATES})
    keys = {"system.reference": name, "system.observe": observe}
    keys |= {"system.variables": ["u"]} if name == "a.npz" else {}
    states, spacing = reference("lorenz63", None, keys)
    assert states == pytest.approx(STATES[:, observe or slice(None)]) and spacing == every


def test_a_reference_may_hold_the_observed_columns_alone():
    write_table("a.csv", STATES, 0.01 * np.arange(200))
    keys = {"system.reference": "a.csv", "system.observe": [0], "system.variables": ["y"]}
    states, spacing = reference("lorenz63", None, keys)
    assert states == pytest.approx(STATES[::2, 1:2]) and spacing == 1


def test_a_forced_reference_has_its_own_times():
    times = 7.3 + 0.02 * np.arange(200)
    write_table("a.csv", STATES[:, :1], times)
    np.save("a.npy", STATES[:, :1])
    step, keys = lambda u, t, dt: u / 2 + np.cos(np.pi * t), {"system.period": 2}
    keys["system"] = "stepper"
    states, _ = reference(step, [0.0], keys | {"system.reference": "a.csv"})
    assert np.exp(1j * np.pi * states[:, 1]) == pytest.approx(np.exp(1j * np.pi * times))
    with pytest.raises(ValueError, match="gives no times"):
        reference(step, [0.0], keys | {"system.reference": "a.npy"})


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"system.reference": "absent.csv"}, r"Set system\.reference to"),
        ({"system.variables": ["x", "y"]}, r"holds states of shape \[2\]"),
        ({"system.variables": ["w"]}, r"system\.variables"),
    ],
)
def test_a_reference_that_cannot_serve_is_refused(keys, words):
    write_table("a.csv", STATES, 0.02 * np.arange(200))
    with pytest.raises(ValueError, match=words):
        fit("lorenz63", None, 0.02, {"system.reference": "a.csv"} | keys)
