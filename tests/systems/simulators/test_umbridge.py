"""`system=umbridge`, against the package's own server on the loopback address."""

import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest

import dynlearn
from tests import servers
from tests.helpers import command, metrics

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")


def served(name, **keys):
    keys = {"u0": [0.1, 0.1], "dt": 1, "url": servers.url() + "/"} | keys
    return dynlearn.make_system("umbridge", name=name, **keys)


def test_arguments_go_in_the_config_and_varied_parameters_in_further_inputs_too():
    u = np.array([1.0, 0.5])
    np.testing.assert_allclose(served("henon", args={"a": np.float32(1.25)}).step(u), [0.25, 0.3])
    for name in ("henon", "in pieces"):
        system = served(name, vary={"a": [1, 1.4]})
        system.fixed = {"a": 1.1}
        np.testing.assert_allclose(system.step(u), [0.4, 0.3])


def test_the_sizes_are_asked_for_with_the_config_of_a_call():
    system = served("strict", vary={"a": [1, 1.4]})
    system.fixed = {"a": 1.1}
    np.testing.assert_allclose(system.step(np.array([1.0, 0.5])), [0.4, 0.3])


def test_time_in_the_servers_queue_does_not_count():
    code = served("sleeps").simulator.code
    code.timeout = 0.4
    copies = [cloudpickle.loads(cloudpickle.dumps(code)) for _ in range(5)]  # as workers have
    assert "no answer within" in code.evaluate("value", np.array([[1.2, 9]]))[1]
    with ThreadPoolExecutor(5) as threads:
        values = list(threads.map(lambda x: x.value(0, np.array([0.12, 9]), []), copies))
    np.testing.assert_allclose(values, [servers.henon([0.12, 9], {})] * 5)


def test_a_field_gets_the_time():
    system = served("forced", returns="rhs", period=2 * np.pi)
    np.testing.assert_allclose(system.rhs(np.pi, np.array([1.0, 2.0])), [2, -2])


def test_the_servers_own_jacobian_takes_the_place_of_differences():
    system, u = served("tangent"), np.array([0.5, 0.2])
    before = system.simulator.call_count.calls
    np.testing.assert_allclose(system.step_jacobian(u), [[-1.4, 1], [0.3, 0]], atol=1e-15)
    assert system.simulator.call_count.calls - before <= 3


@pytest.mark.parametrize(
    "name, keys, words",
    [
        ("absent", {}, "no such model. Choose from: forward, henon"),
        ("henon", {"u0": [1, 2, 3]}, r"sizes \[2\].*has 3 numbers"),
        ("henon", {"url": None}, "system.url is missing"),
        ("henon", {"url": "127.0.0.1:1"}, "is no address"),
        ("henon", {"args": {"a": {1}}}, "only JSON"),
        ("raises", {}, "replied '500 Internal Server Error"),
        ("slow", {"timeout": 0.5}, "no answer within 0.5 s.*system.timeout"),
    ],
)
def test_a_mistake_is_named(name, keys, words):
    with pytest.raises(ValueError, match=words):
        served(name, **keys)


def test_an_address_with_no_server_and_a_missing_package(monkeypatch):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # and never listens
        with pytest.raises(ValueError, match="no UM-Bridge server answers there"):
            served("forward", url=f"http://127.0.0.1:{ours.getsockname()[1]}")
    monkeypatch.setitem(sys.modules, "umbridge", None)
    with pytest.raises(ValueError, match=r"pip install .*\[umbridge\]"):
        served("forward")


@pytest.mark.slow
def test_workers_learn_it_and_the_run_folder_opens_no_connection(monkeypatch):
    url = f"system.url={servers.url()}"
    keys = ("system.name=tangent", "system.u0=[0.1,0.1]", "system.dt=1", "system.max_calls=1200")
    quiet = ("system.workers=2", "logger=none", "hydra.run.dir=run")
    command("train", "system=umbridge", url, *keys, *quiet).succeeds()
    assert metrics("run")["jacobian_error"] < 1e-6
    monkeypatch.setitem(sys.modules, "umbridge", None)
    command("train", "resume=run").is_refused(url)
    command("evaluate", "run=run").is_refused(url)
    np.testing.assert_allclose(dynlearn.load("run").step([1.0, 0.2]), [-0.2, 0.3], atol=1e-6)
