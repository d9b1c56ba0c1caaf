"""What timing a simulator costs in calls, and that it tells slow from quick."""

import time
from functools import wraps
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from dynlearn import make_system, rollout
from dynlearn.analysis import speed
from dynlearn.analysis.speed import measure_speed
from dynlearn.dynamics.integrator import Integrator
from dynlearn.models import make_model
from tests import zoo


def rows_step(u, dt):
    return zoo.cycle_step(u.T, 0, dt).T


def in_place(u):
    u[:] = zoo.henon(u)


def reversed_cycle(u, t, gain):
    return gain * np.array(zoo.cycle(t, u))


KINDS = {
    "field": ("scipy", zoo.cycle, {}),
    "vectorized field": ("scipy", zoo.cycle, {"vectorized": True}),
    "arguments": ("scipy", reversed_cycle, {"args": [2]}),
    "complex": ("scipy", zoo.complex_cycle, {"u0": ["1+0j"]}),
    "forced": ("scipy", zoo.forced, {"period": 5}),
    "stiff": ("scipy", zoo.stiff_cycle, {"u0": [1, 0, 1]}),
    "torch": ("custom", zoo.torch_cycle, {}),
    "stepper": ("stepper", zoo.cycle_step, {}),
    "vectorized stepper": ("stepper", rows_step, {"vectorized": True}),
    "map": ("map", in_place, {"dt": 1, "u0": [0.1, 0.1]}),
}


def prepared(kind, function, keys):
    key = "step" if kind in ("stepper", "map") else "field"
    system = make_system(kind, **{key: function, "u0": [1, 0], "dt": 0.1} | keys)
    if system.dim == 3:
        system.integrator = Integrator("lsoda", 0.1)
    model = system.surrogate(make_model(system.space, "mlp", width=4, depth=1).double())
    model.integrator = Integrator("rk4", system.dt)
    return model, system, system.u0[None]


@pytest.mark.parametrize("allowed", [0, 1, 20, 700])
@pytest.mark.parametrize("name", KINDS)
def test_every_call_is_counted_and_allowed(name, allowed):
    (kind, function, keys), seen = KINDS[name], []

    @wraps(function)
    def watched(*given, **named):
        seen.append(next(x for x in given if np.ndim(x)).reshape(-1).shape[0])
        return function(*given, **named)

    model, system, states = prepared(kind, watched, keys)
    call_count, counts = system.simulator.call_count, []
    for _ in range(1 + (allowed == 20)):
        seen.clear()
        before = call_count.calls
        found = measure_speed(model, system, states, allowed)
        counts.append(call_count.calls - before)
        assert counts[-1] == sum(seen) // np.prod(system.layout.shape) == counts[0]
    assert min(allowed, 20) <= counts[0] <= allowed and not call_count.failed
    assert found["single"] > 0 and found["ensemble"] > 0


@pytest.mark.parametrize(("vectorized", "ensemble"), [(False, 100 * 12), (True, 10 + 100 * 2)])
def test_the_ratios_and_the_saving_of_a_stepper_with_known_costs(monkeypatch, vectorized, ensemble):
    """A call takes 10 ticks and 2 for each state. The model takes 40 a unit of time, or 700."""
    clock = SimpleNamespace(now=0)

    def ticking(u, dt):
        clock.now += 10 + u.size
        return 0.5 * u

    model, system, states = prepared("stepper", ticking, {"vectorized": vectorized})
    monkeypatch.setattr(speed, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    monkeypatch.setattr(speed, "_model_seconds", lambda _, u: {1: 40, 100: 700}[len(u)])
    found = measure_speed(model, system, states, 200)
    assert found.pop("against") == "the simulator's step, called in a Python loop"
    assert found == pytest.approx(
        {"single": 120 / 40, "ensemble": 10 * ensemble / 700, "seconds_saved_per_time_unit": 80}
    )


def test_a_slow_simulator_is_timed_from_a_few_calls_within_its_cap(monkeypatch):
    def slow(u, dt):
        time.sleep(0.002)
        return zoo.turn(u, dt)

    model, system, states = prepared("stepper", slow, {"max_calls": 30})
    monkeypatch.setattr(speed, "_model_seconds", lambda *_: 0.001)  # a sleep is never too short
    found = measure_speed(model, system, states, 1000)
    assert system.simulator.call_count.left == 0 and found["seconds_saved_per_time_unit"] > 0.015


def test_a_simulator_that_raises_is_still_counted():
    def fragile(t, u):
        if u[1] > 0.9:
            raise RuntimeError("too far")
        return zoo.cycle(t, u)

    model, system, states = prepared("scipy", fragile, {})
    before = system.simulator.call_count.calls
    assert measure_speed(model, system, states, 500)["single"] > 0
    assert (
        0 < system.simulator.call_count.calls - before < 500
        and system.simulator.call_count.failed == 1
    )


def test_a_built_in_system_has_nothing_to_time():
    system = make_system("lorenz63")
    assert set(measure_speed(system, system, torch.ones(1, 3), 100).values()) == {None}


def test_with_few_calls_the_solvers_pace_is_taken_from_the_model(monkeypatch):
    """On a clock that ticks once for each call, and never for the model."""
    clock = SimpleNamespace(now=0)

    def ticking(t, u):
        clock.now += 1
        return zoo.lorenz(t, u)

    system, model = make_system("scipy", field=ticking, u0=[1, 1, 1]), make_system("lorenz63")
    states = rollout(model, [1, 1, 1], 2000).states[:, -1]
    monkeypatch.setattr(speed, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    monkeypatch.setattr(speed, "_model_seconds", lambda *_: 1)
    expected = solve_ivp(zoo.lorenz, (0, 10), states[0], rtol=1e-6).nfev / 10
    for allowed in (20, 3000):
        found = measure_speed(model, system, states, allowed)
        assert found["single"] == pytest.approx(expected, rel=0.25)
        assert found["ensemble"] == pytest.approx(100 * found["single"])
        assert "solve_ivp (RK45, rtol 1e-06)" in found["against"]
