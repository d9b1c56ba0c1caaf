"""Measured systems that are driven by inputs, or by noise."""

import numpy as np
import pytest
from scipy.signal import lfilter

import dynlearn
from benchmarks.measured import driven_duffing
from tests.helpers import TINY, command, metrics, record, train

DATA = ("system=data", "system.path=run.csv")


def save(rows, header, dt):
    table = np.c_[dt * np.arange(len(rows)), rows]
    np.savetxt("run.csv", table, delimiter=",", header=f"t,{header}", comments="")


@pytest.mark.slow
def test_a_model_forecasts_under_a_new_drive():
    save(driven_duffing(1, rows=1500).rows, "x,v,drive", 0.1)
    folder = train(*DATA, "system.inputs=[drive]", "trainer.max_steps=30")
    model, new = dynlearn.load(folder), driven_duffing(2, noise=0, rows=300).rows
    run = dynlearn.rollout(model, new[:1, :2], 299, parameters={"drive": new[None, :-1, 2]})
    errors = (run.states[0].numpy() - new[:, :2]).std(0) / new[:, :2].std(0)
    assert (errors < 0.02).all()
    steady = dynlearn.load(folder, drive=1.3).rhs(0, np.array([1.0, 0.0]))  # 1 + 0.3 = 1.3
    np.testing.assert_allclose(steady, 0, atol=0.05)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (("system.inputs=[drive]", "method=naive"), "method=shooting"),
        (("system.inputs=[drive]", "model.noise=white"), "model.noise"),
        (("system.inputs=[force]",), "no column 'force'"),
        (("+system.vary={drive:[0,1]}",), "system.inputs"),
    ],
)
def test_bad_inputs_are_refused(keys, words):
    save(driven_duffing(1, rows=200).rows, "x,v,drive", 0.1)
    command("train", *TINY, *DATA, *keys).is_refused(words)


@pytest.mark.renders
@pytest.mark.slow
def test_one_driven_column_is_judged_and_exported():
    save(driven_duffing(1, rows=3000).rows[:, [0, 2]], "x,drive", 0.1)
    keys = "system.inputs=[drive]", "system.delays=6", "trainer.max_steps=60", "evaluation=quick"
    folder = train(*DATA, *keys)
    assert record(folder)["verdict"]["outcome"] == "kept"
    assert metrics(folder)["driven/error_over_noise"] < 2
    assert metrics(folder)["lyapunov/learned"][0] < 0 and (folder / "figures/driven.png").exists()
    new = driven_duffing(2, noise=0, rows=300).rows[:, [0, 2]]
    start, drive = new[:6].ravel()[:-1], new[None, 5:-1, 1]
    run = dynlearn.rollout(dynlearn.load(folder), start, 294, parameters={"drive": drive})
    assert (run.states[0, :, -1].numpy() - new[5:, 0]).std() < 0.02 * new[:, 0].std()
    command("evaluate", f"run={folder}", "hydra.run.dir=again").succeeds()
    assert record("again")["verdict"]["outcome"] == "kept"
    command("export", f"run={folder}", "format=c").succeeds()
    command("export", f"run={folder}").succeeds()


@pytest.mark.slow
def test_noise_that_drives_whole_states_becomes_a_fields_diffusion():
    """A damped rotation, sampled exactly: du = A u dt + 0.3 dW."""
    step, size = np.exp((-0.5 + 2j) * 0.05), 0.3 * (1 - np.exp(-0.05)) ** 0.5
    kicks = size * np.random.default_rng(0).standard_normal((16_000, 2)) @ [1, 1j]
    save(lfilter([1], [1, -step], kicks).view(float).reshape(-1, 2), "x,y", 0.05)
    folder = train(*DATA, "model.noise=white", "trainer.max_steps=15", "evaluation=quick")
    assert record(folder)["verdict"]["outcome"] == "kept"
    assert metrics(folder)["noise/diffusion"] == pytest.approx([0.3, 0.3], rel=0.05)
    assert metrics(folder)["lyapunov/learned"] == pytest.approx([-0.5, -0.5], abs=0.2)


@pytest.mark.slow
def test_noise_that_drives_is_offered_and_then_recovered():
    kicks = 0.5 * np.random.default_rng(0).standard_normal(4000)
    save(lfilter([1], [1, -1.6, 0.8], kicks), "x", 1.0)
    keys = "system.delays=2", "trainer.max_steps=30", "evaluation=quick"
    assert "model.noise=white" in record(train(*DATA, *keys))["verdict"]["advice"]
    folder = train(*DATA, *keys[1:], "model.noise=white", folder="noisy")
    found, model = metrics(folder), dynlearn.load(folder)
    assert record(folder)["verdict"]["outcome"] == "kept" and model.dim == 2
    assert found["noise/size"] == pytest.approx([0.5], rel=0.05)
    variance = 0.25 * 1.8 / (0.2 * (1.8**2 - 1.6**2))  # of this autoregression
    states = dynlearn.rollout(model, np.zeros((20, 2)), 2000).states[:, 100:, -1]
    assert float(states.var()) == pytest.approx(variance, rel=0.15)
