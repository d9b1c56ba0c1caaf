"""Run folders and stores that release 0.2.1 wrote: finished ones, and ones that were stopped.

`expected.json` holds a step of each model as that release gives it after an undisturbed training.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import dynlearn
from dynlearn._compat.config import upgraded
from dynlearn.config.checks import validate
from tests.helpers import ROOT, command, config, metrics, record

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
RUNS = ROOT / "tests/fixtures/format2/runs"
EXPECTED = json.loads((RUNS / "expected.json").read_text())
FINISHED = ["map", "spectral", "delays"]


@pytest.fixture(autouse=True)
def copied_runs(own_directory):
    shutil.copytree(RUNS, ".", dirs_exist_ok=True)


def step_of(name):
    model = dynlearn.load(name, **{"drag": 0.5} if name == "forced" else {}).double()
    return model.step(np.array(EXPECTED[name]["u"]))


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_run_gives_the_same_step(name):
    np.testing.assert_allclose(step_of(name), EXPECTED[name]["step"], rtol=1e-9, atol=1e-12)
    Path(name, "model.safetensors").unlink()
    command("train", f"resume={name}", *EXPECTED[name]["code"]).succeeds()
    np.testing.assert_allclose(step_of(name), EXPECTED[name]["step"], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", [x for x in EXPECTED if x not in FINISHED])
def test_an_interrupted_run_ends_where_the_release_would_have(name):
    assert record(name)["status"] == "interrupted"
    assert command("train", f"resume={name}", *EXPECTED[name]["code"]).status == 0
    assert record(name)["status"] == "finished"
    u, expected = (np.array(EXPECTED[name][key]) for key in ("u", "step"))
    np.testing.assert_allclose(step_of(name) - u, expected - u, rtol=2e-3, atol=1e-6)


def test_a_store_spares_a_new_run_its_calls():
    start = (
        "system=map",
        "system.step=sim.py:henon",
        "system.u0=[0.1,0.1]",
        "system.max_calls=600",
    )
    quiet = ("logger=none", "evaluation=none", "hydra.run.dir=again")
    command("train", *start, *quiet, "system.answers=map/answers").succeeds()
    assert metrics("again")["simulator/reused"] >= 100


def test_an_earlier_fit_to_data_is_still_tested_on_the_rows_that_it_never_saw():
    settings = validate(upgraded(config("delays")))
    assert settings.shoots and settings.system.held_out_fifth == 5
