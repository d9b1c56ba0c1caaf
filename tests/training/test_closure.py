"""Models of part of a state and of stochastic steppers, from the command to the verdict."""

import copy
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Callback

import dynlearn
from dynlearn.config.stored import code_overrides
from tests.helpers import ROOT, command, config, metrics, record

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
DT, SIZE = 0.2, 0.7
SIMULATORS = f"""
import numpy as np

draw = np.random.default_rng().standard_normal

def relax(u):
    return np.exp(-{DT}) * u + {SIZE} * np.sqrt((1 - np.exp(-2 * {DT})) / 2) * draw(u.shape)

def henon(u):
    return np.array([1 - 1.4 * u[0] ** 2 + u[1], 0.3 * u[0]])

def first(u):
    return u[:1]

def lift(x, u):
    return np.array([x[0], u[1]])
"""
RELAX = ("system=stepper", "system.step=sim.py:relax", "system.u0=[1]", f"system.dt={DT}")
HENON = ("system=map", "system.step=sim.py:henon", "system.u0=[0.1,0.1]")
BRIEF = ("system.max_calls=400", "trainer.max_steps=5", "logger=none", "hydra.run.dir=run")
STOCHASTIC = {"system": "stepper", "system.stochastic": True, "evaluation": "quick"}


@pytest.fixture(autouse=True)
def simulators(own_directory):
    Path("sim.py").write_text(SIMULATORS)


def relaxing(seed, size=SIZE):
    """The exact step of dx = −x dt + size dW."""
    draw, kick = np.random.default_rng(seed).standard_normal, np.sqrt((1 - np.exp(-2 * DT)) / 2)
    return lambda u: np.exp(-DT) * u + size * kick * draw(u.shape)


def henon(u):
    return np.array([1 - 1.4 * u[0] ** 2 + u[1], 0.3 * u[0]])


@pytest.fixture(scope="module")
def relaxed():
    keys = STOCHASTIC | {"system.max_calls": 4000}
    return dynlearn.fit(relaxing(0), [1.0], DT, steps=600, overrides=keys, progress=False)


@pytest.mark.slow
def test_the_drift_and_the_noise_of_a_stochastic_stepper(relaxed):
    found = relaxed.record
    assert found.config["model"]["noise"] == "white" and found.verdict["outcome"] == "consistent"
    assert found.metrics["simulator/calls"] <= 4000
    assert found.metrics["noise/diffusion"] == pytest.approx([SIZE], rel=0.06)
    assert found.metrics["lyapunov/learned"] == pytest.approx([-1], abs=0.25)
    assert relaxed.step(np.array([0.5])) == pytest.approx(0.5 * np.exp(-DT), abs=0.04)


def test_a_noisy_fit_ends_settled_and_pulls_back_far_beyond_its_samples(relaxed):
    assert relaxed.record.config["trainer"]["keep"] == "last"
    far = np.array([[-20.0], [20.0]])  # 40 standard deviations
    assert relaxed.step(far) - far == pytest.approx(far * np.expm1(-DT), rel=0.2)


@pytest.mark.slow
def test_noise_that_grows_with_the_state_keeps_its_tail():
    draw = np.random.default_rng(0).standard_normal

    def step(u):
        return u + 0.1 * (1 - u) + 0.4 * 0.1**0.5 * u * draw(u.shape)

    keys = STOCHASTIC | {"system.max_calls": 20_000}
    model = dynlearn.fit(step, [1.0], 0.1, overrides=keys, progress=False)
    assert model.record.verdict["outcome"] == "consistent"
    true = np.ones(200_000)
    for _ in range(100):
        true = step(true)
    ours = dynlearn.rollout(model, np.ones((200_000, 1)), 100, every=100).states[:, -1]
    assert np.quantile(ours, 0.9999) == pytest.approx(np.quantile(true, 0.9999), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "check"),
    [
        (lambda x: None, "spread over error"),
        (lambda x: replace(x, base=2 * x.base), "spread over error"),
        (lambda x: replace(x, memory=np.array([0.6]), mixing=np.array([[0.8]])), "memory"),
    ],
)
def test_a_planted_fault_is_caught(relaxed, fault, check):
    model, keys = copy.copy(relaxed), STOCHASTIC | {"system.max_calls": 2000}
    model.noise = fault(model.noise)
    verdict = dynlearn.judge(model, relaxing(1), [1.0], overrides=keys, progress=False).verdict
    assert verdict["outcome"] in ("differs", "lost")
    assert any(check in x["name"] and x["result"] == "fail" for x in verdict["checks"])


@pytest.mark.slow
@pytest.mark.parametrize(("size", "outcome"), [(SIZE, "kept"), (2 * SIZE, "differs")])
def test_a_users_own_noisy_step_is_judged_against_the_long_run(size, outcome):
    keys = STOCHASTIC | {"data.calls": 3000, "system.vectorized": True}
    found = dynlearn.judge(relaxing(2, size), relaxing(3), [1.0], DT, keys, progress=False)
    assert found.verdict["outcome"] == outcome


@pytest.mark.slow
def test_henons_x_alone_gets_memory_and_no_noise():
    keys = {"system": "map", "system.observe": [0], "data.calls": 1000, "trainer.max_steps": 40}
    model = dynlearn.fit(henon, [0.1, 0.1], overrides=keys, folder="run", progress=False)
    found = model.record
    assert (found.config["system"]["delays"], found.config["model"]["noise"]) == (2, "none")
    assert found.verdict["outcome"] in ("kept", "consistent")
    x = dynlearn.rollout(dynlearn.load("run"), [0.3], 500).states[0, :, 0].numpy()
    assert abs(x[2:] - (1 - 1.4 * x[1:-1] ** 2 + 0.3 * x[:-2])).max() < 0.01
    exponents = dynlearn.lyapunov_spectrum(model, [[0.3], [0.5]], steps=20_000)
    assert exponents.mean.tolist() == pytest.approx([0.419], abs=0.02)


@pytest.mark.slow
@pytest.mark.renders
def test_a_stochastic_run_is_stored_loaded_and_resumed_without_new_calls():
    command("train", *RELAX, "system.stochastic=true", "model.noise=red", *BRIEF).succeeds()
    assert {"paths", "residuals"} <= {x.stem for x in Path("run/figures").iterdir()}
    before = dynlearn.rollout(dynlearn.load("run"), [0.0], 5, seed=1).states
    assert dynlearn.load("run").noise.kind == config("run")["model"]["noise"] == "red"
    for lost in ("model.safetensors", "checkpoints/last.ckpt", "survey.npz"):
        Path("run", lost).unlink()
    again = ("resume=run", "system.step=sim.py:relax", "evaluation=none")
    command("train", *again).succeeds()
    assert metrics("run")["simulator/calls"] < 5
    assert torch.equal(dynlearn.rollout(dynlearn.load("run"), [0.0], 5, seed=1).states, before)


@pytest.mark.slow
def test_a_function_and_its_lift_are_asked_for_again_but_not_by_load():
    own = ("system.observe=sim.py:first", "system.lift=sim.py:lift")
    command("train", *HENON, *own, "system.delays=null", "evaluation=none", *BRIEF).succeeds()
    pairs = np.load("run/survey.npz")["answers/perturbed"]
    assert len(pairs) > 50 and abs(pairs[:, 1] - 1 + 1.4 * pairs[:, 0] ** 2).max() < 0.4
    Path("sim.py").rename("away.py")
    assert dynlearn.load("run").step(np.zeros(1)).shape == (1,)
    Path("away.py").rename("sim.py")
    evaluate = ("evaluate", "run=run", "system.step=sim.py:henon", "hydra.run.dir=judged")
    assert own[0] in command(*evaluate).err
    command(*evaluate, *own, "system.max_calls=null").succeeds()
    assert metrics("judged")["reference/measured"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "u0", "keys"),
    [
        (lambda t, u: [u[1], (1 - u[0] ** 2) * u[1] - u[0]], [2, 0], {"system.observe": [0]}),
        (lambda u: torch.stack([u[..., 1], -u[..., 0]], -1), [2, 0], {"system.observe": [1]}),
        ("lorenz96", None, {"system.K": 8, "system.J": 4, "system.observe": range(8)}),
        (
            lambda u, t, dt: u + dt * (1 + np.cos(t) + np.random.default_rng().normal()),
            [0.0],
            STOCHASTIC | {"system.period": 2 * np.pi, "system.angles": [0]},
        ),
    ],
)
def test_every_kind_of_simulator_can_be_observed(f, u0, keys):
    calls = 400 if isinstance(f, str) or "system" in keys else 3000
    keys = keys | {"data.calls": calls, "evaluation": "quick", "evaluation.duration": 10}
    model = dynlearn.fit(f, u0, 0.1, steps=5, overrides=keys, progress=False)
    d = len(keys.get("system.observe", [0]))
    assert dynlearn.rollout(model, np.ones(d), 3).states.shape == (1, 4, d)
    assert model.record.metrics["reference/measured"]


def nudged(size):
    """A cycle in two coordinates, which a hidden logistic map pushes with this `size`."""

    def step(u):
        z = (u[0] + 1j * u[1]) * np.exp(0.3j + 0.2 * (1 - u[0] ** 2 - u[1] ** 2))
        z += size * (u[2] - 0.5 + 1j * (u[3] - 0.5))
        return np.array([z.real, z.imag, *(3.99 * u[2:] * (1 - u[2:]))])

    return step


NUDGED = {
    "system": "stepper",
    "system.observe": [0, 1],
    "system.delays": None,
    "evaluation": "quick",
}


@pytest.mark.slow
@pytest.mark.renders
def test_training_ends_on_longer_segments_and_keeps_the_perturbed_pairs():
    seen = []

    class Lengths(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            seen.append((batch["nominal"].shape[1] - 1, batch["perturbed"].shape[1] - 1))

    keys = NUDGED | {"system.lift": lambda x, u: np.r_[x, u[2:]], "system.max_calls": 800}
    keys |= {"trainer.validate_every": 2, "evaluation": "none"}
    options = {"steps": 10, "callbacks": Lengths(), "folder": "run", "progress": False}
    dynlearn.fit(nudged(0.03), [1, 0, 0.2, 0.3], 0.3, overrides=keys, **options)
    assert config("run")["m"] == 8 and seen == [(1, 1)] * 7 + [(8, 1)] * 3


@pytest.mark.slow
def test_a_step_that_is_met_within_a_hundredth_may_have_noise_but_needs_none():
    step, u0, keys = nudged(0.004), [1, 0, 0.2, 0.3], NUDGED | {"system.max_calls": 2000}
    model = dynlearn.fit(step, u0, 0.3, overrides=keys, progress=False)
    found, noise = model.record.metrics, model.noise
    assert 0.002 < found["noise/share"] < 0.01 and found["closure/determined"]
    assert noise is not None and model.record.verdict["outcome"] == "consistent"
    for other, outcome in ((None, "consistent"), (replace(noise, base=5 * noise.base), "differs")):
        model.noise = other
        verdict = dynlearn.judge(model, step, u0, overrides=keys, progress=False).verdict
        assert verdict["outcome"] == outcome


def test_a_wholly_observed_system_is_learned_as_any_other():
    keys = {"system": "map", "data.calls": 200, "trainer.max_steps": 2, "recipe": "precise"}
    plain = dynlearn.fit(henon, [0.1, 0.1], overrides=keys, progress=False)
    keys |= {"system.observe": [0, 1], "recipe": "closure"}
    model = dynlearn.fit(henon, [0.1, 0.1], overrides=keys, progress=False)
    assert model.noise is None and model.record.config["model"]["noise"] == "none"
    assert model.record.config["m"] == 1
    assert np.array_equal(model.step(np.ones(2)), plain.step(np.ones(2)))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"system.observe": [0, 2]}, "from 0 to 1"),
        ({"system.observe": [0, 0]}, "different coordinates"),
        ({"system.observe": []}, "system.observe"),
        ({"system.observe": lambda u: u[5]}, "IndexError"),
        ({"system.observe": lambda u: "x"}, "array of"),
        ({"system.observe": lambda u: [u[0], 1]}, "x2 stays at 1"),
        ({"system.lift": lambda x, u: u}, "system.observe"),
        ({"system.observe": [0], "system.lift": lambda x, u: u}, "is not x"),
        ({"system.observe": [0], "system.lift": lambda x, u: x}, "2 numbers"),
        ({"system.observe": [0], "method": "hes"}, "no Hessians"),
        ({"system.observe": [0], "system.max_calls": 100}, "system.max_calls"),
        ({"system.observe": [0], "system.u0": [5, 5]}, "not finite"),
        ({"system.observe": [0], "model.noise": "pink"}, "model.noise=pink"),
    ],
)
def test_mistakes_are_named(keys, words):
    with pytest.raises(ValueError, match=words):
        dynlearn.fit(henon, [0.1, 0.1], overrides={"system": "map"} | keys, progress=False)


def test_noise_that_is_not_declared_is_refused_with_the_remedy():
    with pytest.raises(ValueError, match=r"system\.stochastic=true"):
        dynlearn.fit(relaxing(0), [1.0], DT, overrides={"system": "stepper"}, progress=False)


def test_a_folder_of_format_3_gives_the_same_noisy_rollout():
    shutil.copytree(ROOT / "tests/fixtures/format3", "run")
    found = dynlearn.rollout(dynlearn.load("run"), [0.3], 3, seed=1).states[0, :, 0]
    assert record("run")["format"] == 3
    assert found.tolist() == pytest.approx(np.loadtxt("run/expected.txt"), rel=1e-9)


@pytest.mark.slow
def test_an_observed_built_in_system_gets_a_verdict():
    keys = {"system.K": 8, "system.J": 4, "system.observe": range(8), "data.calls": 400}
    keys |= {"evaluation": "quick", "evaluation.duration": 10}
    assert dynlearn.fit("lorenz96", None, 0.1, steps=5, overrides=keys).record.verdict["checks"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["closure", "correction", "noise"])
def test_a_path_of_release_0_4_is_trained_on_without_new_calls(name):
    shutil.copytree(ROOT / "tests/fixtures/format4_routes", ".", dirs_exist_ok=True)
    for lost in ("model.safetensors", "checkpoints/last.ckpt"):
        Path(name, lost).unlink()
    command("train", f"resume={name}", *code_overrides(config(name)), "evaluation=none").succeeds()
    assert record(name)["status"] == "finished" and metrics(name)["simulator/calls"] < 20
