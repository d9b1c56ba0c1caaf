"""A simulator from outside the package is one class and one line of the registry."""

import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest

import dynlearn
from dynlearn.systems.registry import SYSTEMS
from dynlearn.systems.simulators.base import Simulator

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")


@dataclass
class Henon(Simulator):
    a: float = 1.4

    steps = whole_times = True

    def value(self, t, u, parameters):
        return [1 - self.a * u[0] ** 2 + u[1], 0.3 * u[0]]


class Hopf(Simulator):
    """Takes states in columns, and gives its Jacobian."""

    batch_axis, given = -1, ("jac",)

    def value(self, t, u, parameters):
        (x, y), growth = u, parameters[0] - (u * u).sum(0)
        return np.array([growth * x - y, growth * y + x])

    def jacobian(self, t, u, parameters):
        return (parameters[0] - u @ u) * np.eye(2) - 2 * np.outer(u, u) + [[0, -1], [1, 0]]


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(SYSTEMS, "henon", Henon)
    monkeypatch.setitem(SYSTEMS, "hopf", Hopf)


def test_its_traits_and_keys_make_a_system():
    henon = dynlearn.make_system("henon", u0=[0, 0], a=1.2, max_calls=50)
    np.testing.assert_allclose(henon.step([[1.0, 0.5]]), [[0.3, 0.3]])
    with pytest.raises(dynlearn.errors.BudgetSpent):
        henon.step(np.zeros((50, 2)))
    with pytest.raises(ValueError, match="system.b is not known to henon, which takes: u0.*, a"):
        dynlearn.make_system("henon", u0=[0, 0], b=1)
    with pytest.raises(ValueError, match="system.known is a part of a field"):
        dynlearn.make_system("henon", u0=[0, 0], known=abs)
    hopf = dynlearn.make_system("hopf", u0=[1, 0], vary={"mu": [1, 3]})
    hopf.fixed = {"mu": 2}
    np.testing.assert_allclose(hopf([[1.0, 0], [0, 2]]), [[1, 1], [-2, -4]])
    np.testing.assert_allclose(hopf.jacobian([[1.0, 0]])[0], [[-1, -1], [1, 1]], atol=1e-14)


@pytest.mark.slow
def test_it_is_learned_with_the_cap_the_store_and_workers():
    keys = {"system.a": 1.3, "system.max_calls": 400, "system.answers": "store"}
    first, second = (
        dynlearn.fit("henon", [0.1, 0.1], 1, overrides=keys | more, progress=False)
        for more in ({"system.workers": 2}, {})
    )
    u = np.array([0.5, 0.1])
    for model in (first, second):
        np.testing.assert_allclose(model.step(u), [0.775, 0.15], atol=1e-6)
    assert 100 < first.record.metrics["simulator/calls"] <= 400
    assert second.record.metrics["simulator/calls"] < 50


def test_workers_need_no_pytorch():
    modules = "dynlearn.systems.simulators.pool, dynlearn.systems.simulators.numpy_code"
    program = f"import sys, {modules}; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], timeout=60).returncode == 0
