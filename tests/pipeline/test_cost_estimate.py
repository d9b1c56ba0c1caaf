"""The calls that a run announces, beside those that it makes."""

import re
import time
import warnings

import numpy as np
import pytest
from lightning import Callback

import dynlearn
from dynlearn.calibration import cost_estimate, model_cost
from dynlearn.pipeline.prepare import announce_calls, prepare
from dynlearn.progress import silent
from dynlearn.systems.problem import Problem
from dynlearn.training import time_estimate
from dynlearn.training.arguments import configure
from tests import zoo
from tests.grids import pdes
from tests.helpers import command, metrics

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
RUN = ("train", "system=scipy", "system.dt=0.1", "recipe=precise", "trainer.max_steps=3")
RUN += ("logger=none", "model.width=6", "hydra.run.dir=run")


def announced(pattern, text):
    return int(re.search(pattern.replace("N", "([0-9,]+)"), text)[1].replace(",", ""))


@pytest.mark.slow
def test_a_stiff_field_is_told_a_cap_that_serves_and_gets_a_revised_plan():
    stiff = (f"system.field={zoo.__file__}:stiff_cycle", "system.u0=[1,0,1]", "evaluation=none")
    command(*RUN, *stiff, "data.calls=3000").is_refused("data.calls=3000", "stiff")
    refusal = command(*RUN, *stiff, "system.max_calls=10000")
    refusal.is_refused("stiff", "too few")
    cap = announced("needs about N[.]", refusal.err)
    said = command(*RUN, *stiff, f"system.max_calls={cap}").succeeds().err
    planned = announced("Planned: about N calls", said)
    revised = announced("Revised: about N more calls", said)
    assert 2 * planned < revised < metrics("run")["simulator/training_calls"] <= 0.75 * cap


@pytest.mark.slow
def test_the_plan_is_revised_for_an_expensive_long_run(monkeypatch):
    monkeypatch.setattr(cost_estimate, "USUAL_LONG_RUN", 100)
    cycle = (f"system.field={zoo.__file__}:cycle", "system.u0=[1,0]", "data.calls=200")
    keys = ("evaluation.members=2", "evaluation.duration=40", "evaluation.transient=2")
    keys += ("evaluation.heldout=16", "evaluation.most_members=2")
    said = command(*RUN, *cycle, *keys).succeeds().err
    made = metrics("run")["simulator/calls"] - metrics("run")["simulator/training_calls"]
    assert announced("pace: about N calls to judge by", said) == pytest.approx(made, rel=0.5)


@pytest.mark.parametrize("cap", [300, 1000, 5000, 9000])
def test_a_cap_that_segments_cannot_meet_is_refused_before_the_pilot_run(cap):
    keys = {"system": "scipy", "system.u0": [1, 0], "system.dt": 0.1, "recipe": "fast"}
    settings, system = configure(zoo.cycle, keys | {"system.max_calls": cap}, None)
    checks = system.simulator.call_count.calls
    with pytest.raises(dynlearn.UserError, match="too few.*recipe=precise"):
        prepare(settings, silent, system)
    assert system.simulator.call_count.calls == checks


def test_the_cap_that_a_refusal_names_gives_a_model():
    cycle = (f"system.field={zoo.__file__}:cycle", "system.u0=[1,0]", "evaluation=none")
    run = (*(x for x in RUN if x != "recipe=precise"), *cycle)
    cap = announced("needs about N[.]", command(*run, "system.max_calls=1000").err)
    command(*run, f"system.max_calls={cap}").succeeds()
    assert metrics("run")["simulator/calls"] <= cap


def test_a_network_that_dwarfs_its_samples_is_named_before_the_rounds():
    rates = np.linspace(1, 2, 100)

    def rotations(t, u):
        return np.concatenate([-rates * u[100:], rates * u[:100]])

    keys = {"system": "scipy", "system.u0": [1.0] * 200, "system.dt": 0.1, "model": "mlp"}
    settings, system = configure(rotations, keys | {"system.max_calls": 1000}, None)
    with warnings.catch_warnings():
        warnings.simplefilter("error", dynlearn.Notice)
        with pytest.raises(dynlearn.Notice, match="about 200,000 weights for 7.0 samples"):
            prepare(settings, silent, system)


def test_the_time_to_come_is_said_once_and_changes_no_result(monkeypatch):
    monkeypatch.setattr(time_estimate, "TIMED_SECONDS", 0)
    keys = {"trainer.max_steps": 6, "recipe": "precise"}
    keys |= {"system.max_calls": 400, "model.width": 6, "evaluation.diagnostics": ["rollouts"]}
    said = []
    monkeypatch.setattr(time_estimate, "tell", lambda progress, text: said.append(text))
    told, quiet = (
        dynlearn.fit(zoo.cycle, [1, 0], 0.1, overrides=keys, progress=x).record.metrics
        for x in (True, False)
    )
    (text,) = said
    assert re.fullmatch("Still to come: at most .* to train and .* to evaluate[.]", text)
    assert all(told[key] == quiet[key] for key in ("simulator/calls", "jacobian_error"))


def seconds(pattern, text):
    count, unit = re.search(pattern.replace("T", "([0-9,]+) ([a-z]+)"), text).groups()
    return int(count.replace(",", "")) * {"s": 1, "minutes": 60, "hours": 3600, "days": 86400}[unit]


def planned(monkeypatch, f, **keys):
    said = []
    monkeypatch.setattr(cost_estimate, "tell", lambda progress, text: said.append(text))
    settings, system = configure(f, {"system": "scipy", "system.dt": 0.1} | keys, None)
    announce_calls(system, settings, silent)
    return said[0], system.simulator.call_count


def test_the_first_plan_includes_the_training_of_a_large_network(monkeypatch):
    keys = {"system.u0": [1.0] * 576, "system.max_calls": 3000, "model": "mlp"}
    keys |= {"model.width": 1024, "model.depth": 1, "evaluation": "none", "recipe": "precise"}
    monkeypatch.setattr(model_cost, "_operations_a_second", lambda: 5e10)
    text, count = planned(monkeypatch, lambda t, u: -u, **keys)
    assert "1,200,000 weights" in text and count.calls < 100
    # 10,000 steps on 256 states, at six operations a weight, are six minutes of arithmetic alone.
    assert seconds("whole run takes at most T", text) > 1e4 * 256 * 6 * 1.2e6 / 5e10
    text, _ = planned(monkeypatch, lambda t, u: -u, **keys | {"trainer.max_time": 30})
    assert 30 < seconds("whole run takes at most T", text) < 120


@pytest.mark.parametrize(("batch", "state"), [(2e-3, 0), (0, 1e-3)])
def test_batches_are_timed_as_batches(batch, state, monkeypatch):
    clock = [0.0]

    def rotation(t, u):
        clock[0] += batch + state * np.size(u[0])
        return np.array([-u[1], u[0]])

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    keys = {"system": "scipy", "system.u0": [1, 0], "system.dt": 0.1, "system.vectorized": True}
    settings, system = configure(rotation, keys, None)
    asked = system.simulator.call_count.asked
    found = cost_estimate.long_run_seconds(Problem.of(system), settings, 3.2e6)
    assert found == pytest.approx(1e5 * batch + 3.2e6 * state, rel=0.15)
    assert system.simulator.call_count.asked == asked


@pytest.mark.slow
def test_the_bounds_hold_and_are_of_use(monkeypatch):
    said = []
    for module in (cost_estimate, time_estimate):
        monkeypatch.setattr(module, "tell", lambda _, text: said.append((time.time(), text)))
    keys = {"system.max_calls": 2000, "model": "mlp", "evaluation": "quick", "recipe": "precise"}
    dynlearn.fit(zoo.cycle, [1, 0], 0.1, overrides=keys | {"trainer.max_steps": 3})  # compiles
    said.clear()
    dynlearn.fit(zoo.cycle, [1, 0], 0.1, overrides=keys)
    ended, (began, first), (timed, last) = time.time(), said[0], said[-1]
    whole = seconds("whole run takes at most T", first)
    rest = seconds("T to evaluate", last) + ("train" in last and seconds("T to train", last))
    assert ended - began < whole < 600 and ended - timed < rest < 600


WAVES = pdes.ginzburg_landau(48, 24), pdes.complex_start(48), 0.2
PATHS = {
    "grid": (*WAVES, {"system.grid": ["periodic"], "trainer.max_steps": 300}),
    "closure": (*WAVES, {"system.observe": [0, 1, 2], "trainer.max_steps": 300}),
}


@pytest.mark.parametrize("kind", PATHS)
def test_the_plan_of_a_path_includes_its_training(kind, monkeypatch):
    step, u0, dt, keys = PATHS[kind]
    keys = keys | {"system": "stepper", "system.u0": u0, "system.dt": dt, "system.max_calls": 500}
    brief, count = planned(monkeypatch, step, **keys)
    long, _ = planned(monkeypatch, step, **keys | {"trainer.max_steps": 10**6})
    bounds = [seconds("whole run takes at most T", x) for x in (brief, long)]
    assert bounds[0] < 600 and bounds[1] > 3600 and count.calls < 20


@pytest.mark.slow
@pytest.mark.parametrize("kind", PATHS)
def test_the_bound_of_a_path_holds(kind, monkeypatch):
    (*given, keys), said = PATHS[kind], []
    monkeypatch.setattr(cost_estimate, "tell", lambda _, text: said.append((time.time(), text)))
    keys = keys | {"system": "stepper", "system.max_calls": 500, "evaluation": "quick"}
    dynlearn.fit(*given, overrides=keys)
    assert time.time() - said[0][0] < seconds("whole run takes at most T", said[0][1])


def test_the_time_to_evaluate_includes_a_slow_baseline():
    def baseline(u):
        time.sleep(0.002)
        return u

    class Enough(Callback):
        def on_train_start(self, trainer, module):
            raise InterruptedError(time_estimate.evaluation_seconds(module.run, module.model).usual)

    keys = {"system": "stepper", "system.max_calls": 300, "evaluation": "quick"}
    with pytest.raises(InterruptedError) as stop:
        dynlearn.fit(zoo.turn, [1, 0], 0.3, baseline=baseline, overrides=keys, callbacks=Enough())
    assert stop.value.args[0] > 0.002 * 100_000  # its ensembles alone take more steps than that
