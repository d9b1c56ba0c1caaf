"""The calls that a run announces, beside those that it makes."""

import re

import pytest

from dynlearn.calibration import cost_estimate
from tests import zoo
from tests.helpers import command, metrics

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
RUN = ("train", "system=scipy", "system.dt=0.1", "recipe=precise", "trainer.max_steps=3")
RUN += ("logger=none", "model.width=6", "hydra.run.dir=run")


def announced(pattern, text):
    return int(re.search(pattern.replace("N", "([0-9,]+)"), text)[1].replace(",", ""))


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


def test_the_plan_is_revised_for_an_expensive_long_run(monkeypatch):
    monkeypatch.setattr(cost_estimate, "USUAL_LONG_RUN", 100)
    cycle = (f"system.field={zoo.__file__}:cycle", "system.u0=[1,0]", "data.calls=200")
    keys = ("evaluation.members=2", "evaluation.duration=40", "evaluation.transient=2")
    keys += ("evaluation.heldout=16", "evaluation.most_members=2")
    said = command(*RUN, *cycle, *keys).succeeds().err
    made = metrics("run")["simulator/calls"] - metrics("run")["simulator/training_calls"]
    assert announced("pace: about N calls to judge by", said) == pytest.approx(made, rel=0.5)
