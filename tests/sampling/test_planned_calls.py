"""The calls that a run announces, beside those that it makes."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import dynlearn
from dynlearn.progress import bars, silent
from dynlearn.sampling.pipeline.prepare import announce_calls, prepare
from dynlearn.training.arguments import configure
from tests import zoo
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
    Path("run").rename("first")  # a refused run keeps its calls
    refusal = command(*RUN, *stiff, "system.max_calls=10000")
    refusal.is_refused("stiff", "too few")
    Path("run").rename("second")
    cap = announced("needs about N[.]", refusal.err)
    said = command(*RUN, *stiff, f"system.max_calls={cap}").succeeds().err
    planned = announced("Planned: about N calls", said)
    revised = announced("Planned: about N more calls", said)
    assert 2 * planned < revised < metrics("run")["simulator/training_calls"] <= 0.75 * cap


@pytest.mark.slow
def test_the_calls_of_the_long_run_are_said_before_it():
    cycle = (f"system.field={zoo.__file__}:cycle", "system.u0=[1,0]", "data.calls=200")
    keys = ("evaluation.members=2", "evaluation.duration=40", "evaluation.transient=2")
    keys += ("evaluation.heldout=16", "evaluation.most_members=2")
    said = command(*RUN, *cycle, *keys).succeeds().err
    made = metrics("run")["simulator/calls"] - metrics("run")["simulator/training_calls"]
    assert announced("about N calls to judge by", said) == pytest.approx(made, rel=0.5)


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


def planned(capsys, f, **keys):
    settings, system = configure(f, {"system": "scipy", "system.dt": 0.1} | keys, None)
    announce_calls(system, settings, bars)
    assert system.simulator.call_count.calls < 20
    return capsys.readouterr().err


def test_a_run_without_a_cap_is_warned_of_its_long_run_before_any_work(capsys):
    keys = {"system.u0": [1, 0], "evaluation": "quick", "recipe": "precise"}
    said = planned(capsys, zoo.cycle, **keys)
    assert "millions of calls" in said and "system.max_calls" in said
    assert "millions" not in planned(capsys, zoo.cycle, **keys | {"system.max_calls": 2000})
    assert "millions" not in planned(capsys, zoo.cycle, **keys | {"evaluation": "none"})


def test_the_planned_calls_are_those_that_are_made(capsys):
    keys = {"recipe": "precise", "system.max_calls": 400, "evaluation": "none"}
    found = dynlearn.fit(zoo.cycle, [1, 0], 0.1, steps=1, overrides=keys).record.metrics
    said = announced("Planned: about N calls to learn from", capsys.readouterr().err)
    assert said == pytest.approx(found["simulator/training_calls"], rel=0.1)


def test_a_path_is_planned_up_to_its_cap(capsys):
    keys = {"system": "stepper", "system.u0": [1, 0], "system.observe": [0]}
    said = planned(capsys, zoo.turn, **keys | {"system.max_calls": 500})
    assert announced("Planned: up to N calls", said) == 500
