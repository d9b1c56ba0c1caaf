"""A closure, a noisy model, a correction and a model of a record, as release 0.4.0 wrote them.

`expected.json` holds a short rollout of each, with its noise, as that release gives it.
"""

import json
import shutil

import numpy as np
import pytest

import dynlearn
from tests.helpers import ROOT, command, record

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
RUNS = ROOT / "tests/fixtures/format4_routes"
EXPECTED = json.loads((RUNS / "expected.json").read_text())


@pytest.fixture(autouse=True)
def copied_runs(own_directory):
    shutil.copytree(RUNS, ".", dirs_exist_ok=True)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_run_gives_the_same_rollout(name):
    code = {"baseline": "sim.py:rough_henon"} if name == "correction" else {}
    found = dynlearn.rollout(dynlearn.load(name, **code), np.array(EXPECTED[name]["u"]), 3, seed=1)
    np.testing.assert_allclose(found.states[0], EXPECTED[name]["states"], rtol=1e-9)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_run_can_be_evaluated(name):
    keys = (f"run={name}", "evaluation=quick", "hydra.run.dir=again", *EXPECTED[name]["code"])
    assert command("evaluate", *keys).status == 0
    assert record("again")["verdict"]["checks"]
