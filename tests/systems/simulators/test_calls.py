"""What calls cost: the cap, the store of samples, and workers."""

import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
import torch

import dynlearn
from dynlearn.config.checks import validate
from dynlearn.config.compose import compose
from dynlearn.sampling.pipeline.connection import connected
from dynlearn.systems.simulators.code import load_function
from tests.helpers import command, config, contents, metrics, record, weights

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
SOURCE = """
import os
from dynlearn.errors import Interrupted

def lorenz(t, u):
    lorenz.calls += 1
    if lorenz.calls == lorenz.last:
        raise Interrupted(15)
    return [10 * (u[1] - u[0]), u[0] * (RHO - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]

lorenz.calls, lorenz.last, RHO = 0, None, 28
"""
CODE = "system.field=sim.py:lorenz"
RUN = ("system=scipy", CODE, "system.u0=[-5,-8,20]", "system.dt=0.01", "system.max_calls=1000")
RUN += ("logger=none", "evaluation.members=4", "evaluation.heldout=16")
HELD_OUT = 250  # the verdict's calls, which never come from a store
SHARED = 125  # for the states that runs share, which come on top where the cap has room


@pytest.fixture
def lorenz(own_directory):
    Path("sim.py").write_text(SOURCE)
    return load_function("field", "sim.py:lorenz")


@pytest.mark.slow
def test_the_cost_comes_first_and_the_cap_is_hard_under_every_diagnostic(lorenz):
    paper = ("evaluation=paper", "evaluation.capture.states=4")
    outcome = command("train", *RUN, *paper, "hydra.run.dir=run").succeeds()
    assert outcome.err.index("Planned: about") < outcome.err.index("Chose model=quadratic")
    assert lorenz.calls == metrics("run")["simulator/calls"] <= 1000
    assert record("run")["verdict"]["outcome"] == "consistent"
    assert (
        metrics("run")["lyapunov/reference"] is None and config("run")["method"]["alpha_mcjac"] == 0
    )
    assert metrics("run")["lyapunov/learned"] == pytest.approx([0.906, 0, -14.57], abs=0.05)
    assert metrics("run")["speed/single"] > 0 and "than the simulator" in outcome.out
    command("train", *RUN, "system.max_calls=60").is_refused("system.max_calls=60 is too few")


@pytest.mark.slow
def test_no_call_is_paid_twice_and_a_changed_simulator_is_refused(lorenz):
    command("train", *RUN, "system.answers=store", "hydra.run.dir=first").succeeds()
    paid, lorenz.calls = lorenz.calls, 0
    command("train", *RUN, "system.answers=store", "hydra.run.dir=second").succeeds()
    assert lorenz.calls == metrics("second")["simulator/calls"] <= 50 + HELD_OUT
    assert metrics("second")["simulator/reused"] >= paid - 50 - HELD_OUT
    assert weights("first") == weights("second")
    command("evaluate", "run=first", CODE, "hydra.run.dir=third").succeeds()
    assert 0.8 * HELD_OUT < metrics("third")["simulator/calls"] <= 50 + HELD_OUT + SHARED
    before = contents("store")
    assert all(np.load(x, allow_pickle=False).ndim == 2 for x in before if x.suffix == ".npy")
    Path("sim.py").write_text(SOURCE.replace("None, 28", "None, 28.001"))
    outcome = command("train", *RUN, "system.answers=store", "hydra.run.dir=fourth")
    outcome.is_refused("store", "changed")
    assert contents("store") == before and not Path("fourth").exists()


@pytest.mark.slow
def test_a_run_that_is_killed_half_way_pays_little_again(lorenz, monkeypatch):
    command("train", *RUN, "evaluation=none", "hydra.run.dir=whole").succeeds()
    paid, lorenz.calls, lorenz.last = lorenz.calls, 0, lorenz.calls // 2
    with monkeypatch.context() as killed:  # nothing is written on the way out
        killed.setattr("dynlearn.systems.simulators.store.Store.close", lambda store: None)
        assert command("train", *RUN, "evaluation=none", "hydra.run.dir=cut").status == 143
    command("train", "resume=cut", CODE).succeeds()
    assert lorenz.calls <= 1.1 * paid and weights("cut") == weights("whole")


@contextmanager
def system_with(function, executor=None, **keys):
    system = dynlearn.make_system("scipy", field=function, u0=[1.0], max_calls=100)
    given = ["system=scipy", "system.dt=1", *(f"system.{k}={x}" for k, x in keys.items())]
    with connected(system, validate(compose(given)), None, executor):
        yield system


def unreliable(gain):
    def field(t, u):  # a closure, which `pickle` cannot carry
        if u[0] == 3:
            raise ArithmeticError("three")
        if u[0] == 5:
            os._exit(1)
        time.sleep(60 if u[0] == 7 else 0.02 * (u[0] % 2))
        return gain * u

    return field


def each_failure_costs_its_own_call(system):
    before = system.cost()["calls"]
    found = system.forward(torch.arange(10.0).double()[:, None])[:, 0].numpy()
    np.testing.assert_array_equal(found, [0, 2, 4, np.nan, 8, np.nan, 12, np.nan, 16, 18])
    assert system.cost() == {"calls": before + 10, "reused": 0, "failed": 3}


@pytest.mark.slow
def test_local_workers():
    with system_with(unreliable(2), workers=2, timeout=2) as system:
        each_failure_costs_its_own_call(system)


@pytest.mark.slow
def test_a_dask_cluster():
    from distributed import LocalCluster

    with (
        LocalCluster(
            n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        system_with(unreliable(2), dask=cluster.scheduler_address, timeout=2) as system,
    ):
        each_failure_costs_its_own_call(system)


def test_any_other_executor():
    with (
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
        system_with(unreliable(2), pool) as system,
    ):
        assert system.forward(torch.tensor([[2.0], [4.0]])).tolist() == [[4], [8]]


@pytest.mark.slow
def test_the_weights_do_not_depend_on_who_makes_the_calls(lorenz):
    keys = {
        "u0": [-5, -8, 20],
        "dt": 0.01,
        "overrides": {"system.max_calls": 600},
        "progress": False,
    }
    with ThreadPoolExecutor(4) as pool:
        models = dynlearn.fit(lorenz, **keys), dynlearn.fit(lorenz, **keys, executor=pool)
    assert all(map(torch.equal, *(x.state_dict().values() for x in models)))


def test_the_users_last_error_is_shown(lorenz):
    def fails_later(t, u):
        if abs(u[0]) > 2:
            raise RuntimeError("tensors are on two devices")
        return u

    with pytest.raises(ValueError, match="two devices"):
        dynlearn.fit(fails_later, [1.0], 0.1, progress=False)
