"""Reduced models, of large simulators whose small dynamics are known."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch

import dynlearn
from dynlearn.systems.simulators.states import start_state
from dynlearn.training.arguments import configure
from tests.helpers import command, config, record

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
POINTS, DT = 100, 0.02
EMBEDDING = np.linalg.qr(np.random.default_rng(0).standard_normal((2 * POINTS, 3)))[0]
START = (EMBEDDING @ [1, 5, 20]).reshape(2, POINTS)
LAND = np.arange(2 * POINTS).reshape(2, POINTS) % 9 == 0
TINY = {"system": "stepper", "system.max_calls": 900, "trainer.max_steps": 5, "model.noise": "none"}
TINY["recipe"] = "precise"  # which a number of steps would otherwise turn into fast


def lorenz(u, rho=28.0):
    """Lorenz 63 in three directions of a large space, by RK4. All other directions decay."""

    def rates(z):
        x, y, w = z
        return np.array([10 * (y - x), x * (rho - w) - y, x * y - 8 / 3 * w])

    z = u.ravel() @ EMBEDDING
    k1 = rates(z)
    k2 = rates(z + DT / 2 * k1)
    k3 = rates(z + DT / 2 * k2)
    moved = z + DT / 6 * (k1 + 2 * k2 + 2 * k3 + rates(z + DT * k3))
    return (0.5 * (u.ravel() - EMBEDDING @ z) + EMBEDDING @ moved).reshape(u.shape)


def as_complex(a):
    u = lorenz(np.array([a.real, a.imag]))
    return u[0] + 1j * u[1]


def with_land(u):
    assert np.isnan(u[:, POINTS:]).all()
    return np.c_[lorenz(u[:, :POINTS]), u[:, POINTS:]]


def tiny(step=lorenz, start=START, folder=None, **keys):
    keys = TINY | {"evaluation": "none"} | {key.replace("__", "."): x for key, x in keys.items()}
    return dynlearn.fit(step, start, DT, overrides=keys, folder=folder, progress=False)


default = cache(tiny)


def test_a_large_state_with_no_structure_is_reduced_by_default():
    found = default().record.config
    assert (found["system"]["reduce"], found["model"]["name"]) == (3, "products")
    assert default().record.metrics["simulator/calls"] <= 900


def test_states_come_back_in_kind_and_a_step_is_that_of_the_coefficients():
    model, u = default(), lorenz(START)
    z = model.encode(u)
    np.testing.assert_allclose(model.decode(z), u, atol=1e-9)
    after = model.decode(model.reduced.step(z))
    np.testing.assert_allclose(model.step(u), after)
    np.testing.assert_allclose(model.step(u.ravel()), after.ravel())
    single = model.step(torch.tensor(np.stack([u, u]), dtype=torch.float32))
    assert single.shape == (2, 2, POINTS) and single.dtype == torch.float32
    np.testing.assert_allclose(single[1], after, atol=1e-4)
    found = dynlearn.rollout(model, u, 4, every=2)
    assert found.states.shape == (1, 3, 2, POINTS)
    np.testing.assert_allclose(found.states[0, 1], model.step(after), atol=1e-9)
    w = 1e-5 * np.cos(np.arange(u.size))
    change = model.step(u.ravel() + w) - model.step(u.ravel() - w)
    np.testing.assert_allclose(2 * model.step_jacobian(u) @ w, change, atol=1e-10)
    with pytest.raises(ValueError, match=r"shape \[2, 100\]"):
        model.step(np.ones(7))


@pytest.mark.parametrize(
    ("step", "start"),
    [
        (as_complex, START[0] + 1j * START[1]),
        (with_land, np.c_[START, np.full((2, 20), np.nan)]),
    ],
    ids=["complex", "land"],
)
def test_a_stored_model_keeps_the_form_of_the_state(step, start):
    model = tiny(step, start, "run", method="naive")
    loaded, u, stored_start = dynlearn.load("run"), step(start), config("run")["system"]["u0"]
    np.testing.assert_allclose(loaded.decode(loaded.encode(u)), u, atol=1e-9)
    np.testing.assert_array_equal(loaded.step(u), model.step(u))
    assert (np.isnan(loaded.step(u)) == np.isnan(u)).all() and loaded.step(u).dtype == u.dtype
    np.testing.assert_array_equal(*(start_state(x)[1].mask for x in (start, stored_start)))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"system__observe": [0]}, "cannot have system.observe"),
        ({"system__weights": [1, 2, 3]}, "system.weights has 3 points"),
        ({"method": "hes"}, "no Hessians"),
    ],
)
def test_what_cannot_be_reduced_is_refused(keys, words):
    with pytest.raises(ValueError, match=words):
        tiny(system__reduce="auto", **keys)


def test_a_ring_and_a_named_model_keep_the_whole_state():
    def ring(u):
        return u + DT * ((np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + 4)

    def reduces(step, start, **keys):
        given = {"system": "stepper", "system.u0": start, "system.dt": DT}
        return configure(step, given, keys)[1].reduces

    assert reduces(lorenz, START.ravel()) and not reduces(ring, START.ravel())
    assert not reduces(lorenz, START.ravel(), model="mlp")


@pytest.mark.slow
@pytest.mark.renders
def test_the_small_dynamics_are_learned_and_the_run_is_evaluated_again():
    np.save("u0.npy", START)
    step = "system.step=tests.training.test_reduced:lorenz"
    keys = ("system=stepper", "system.u0=u0.npy", f"system.dt={DT}", "system.max_calls=6000")
    brief = ("system.reduce=auto", "trainer.max_steps=1500", "logger=none", "hydra.run.dir=run")
    command("train", step, *keys, *brief).succeeds()
    model = dynlearn.load("run")
    found = dynlearn.lyapunov_spectrum(model.reduced, model.encode(START), DT, 50_000, 500, 1)
    assert found.mean[0] == pytest.approx(0.906, abs=0.06)
    assert record("run")["verdict"]["outcome"] in ("consistent", "kept")
    assert all(Path(f"run/figures/{x}.png").exists() for x in ("modes", "coefficients"))

    command("evaluate", "run=run", step, "system.max_calls=null", "hydra.run.dir=long").succeeds()
    assert record("long")["verdict"]["outcome"] in ("consistent", "kept")
    assert record("long")["metrics"]["reference/measured"]
    judged = dynlearn.judge(model, lorenz, START, DT, {"system": "stepper"}, progress=False)
    assert judged.verdict["outcome"] in ("consistent", "kept")


@pytest.mark.slow
def test_too_few_modes_never_pass_and_the_advice_names_them():
    model = tiny(system__reduce=2, evaluation="quick", trainer__max_steps=200)
    verdict = model.record.verdict
    assert verdict["outcome"] not in ("consistent", "kept")
    assert "needs about 3 modes" in verdict["advice"] and "system.reduce=3" in verdict["advice"]


@pytest.mark.slow
def test_a_varied_parameter_is_learned():
    keys = {"system__vary": {"rho": [26, 34]}, "system__max_calls": 6000}
    model = tiny(**keys, trainer__max_steps=1500)
    for rho in (27, 33):
        found = dynlearn.rollout(model, START, 20_000, parameters={"rho": rho}).states[0, 500:]
        height = (found.flatten(1).numpy() @ EMBEDDING)[:, 2].mean()
        assert height == pytest.approx(rho - 4.45, abs=0.4)  # as Lorenz 63 has it
