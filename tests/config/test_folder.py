import json
import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from safetensors.torch import load, save

import dynlearn
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.run_folder.weights import read_model, write_model
from dynlearn.systems.simulators.store import read_samples
from tests.helpers import ROOT, SMALL_EVALUATION, command, config, record, weights

FIXTURES = ROOT / "tests/fixtures"


@pytest.fixture
def run():
    return Path(shutil.copytree(FIXTURES / "format1", "run"))


def test_format_1_opens_whole(run):
    expected, before = json.loads((FIXTURES / "format1.json").read_text()), weights(run)
    np.testing.assert_allclose(dynlearn.load(run)(expected["u"]), expected["du_dt"], rtol=1e-5)
    assert "1 finished" in command("compare", "runs=.").succeeds().out
    command("evaluate", "run=run", *SMALL_EVALUATION).succeeds()
    (run / "model.safetensors").unlink()
    command("train", "resume=run").succeeds()
    assert save(load(weights(run))) == save(load(before))  # but for the checksum


def flip_the_lowest_bit_of_the_last_number(path):
    content = bytearray(path.read_bytes())
    content[-8] ^= 1
    path.write_bytes(content)


def test_format_5_opens_whole_and_its_checksums_still_hold():
    shutil.copytree(FIXTURES / "format5", ".", dirs_exist_ok=True)
    folder = RunFolder("run")
    (samples,) = folder.answers.glob("*.npy")
    assert record("run")["format"] == 5
    np.testing.assert_allclose(dynlearn.load("run").step([1.0, 0.2]), [-0.2, 0.3], atol=1e-9)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(read_samples(folder.answers)[0].rows, np.load(samples))
    flip_the_lowest_bit_of_the_last_number(samples)
    with pytest.warns(dynlearn.Notice, match="1 of its 288 samples"):
        read_samples(folder.answers)
    flip_the_lowest_bit_of_the_last_number(folder.model)
    with pytest.raises(ValueError, match="checksum"):
        dynlearn.load("run")


@pytest.mark.slow
def test_format_5_resumes_from_its_store():
    shutil.copytree(FIXTURES / "format5", ".", dirs_exist_ok=True)
    Path("run/model.safetensors").unlink()
    command("train", "resume=run", "system.step=sim.py:henon").succeeds()
    assert record("run")["metrics"]["simulator/reused"] >= 100
    np.testing.assert_allclose(dynlearn.load("run").step([1.0, 0.2]), [-0.2, 0.3], atol=1e-9)


@pytest.mark.parametrize("name", ["config.yaml", "metrics.json", "model.safetensors"])
@pytest.mark.parametrize("keep", [0, 0.5])
def test_a_damaged_file_is_named(run, name, keep):
    content = (run / name).read_bytes()
    (run / name).write_bytes(content[: int(keep * len(content))])
    command("evaluate", "run=run").is_refused(name, "damaged")
    assert f"{name} is damaged" in command("compare", "runs=.").succeeds().out
    if name == "metrics.json":  # a model needs none
        expected = json.loads((FIXTURES / "format1.json").read_text())
        np.testing.assert_allclose(dynlearn.load(run)(expected["u"]), expected["du_dt"], rtol=1e-5)
    else:
        with pytest.raises(ValueError, match=name):
            dynlearn.load(run)


def test_damaged_weights_are_refused_with_a_remedy_that_works(run):
    folder = RunFolder(run)
    write_model(folder, read_model(folder))
    whole, damage = folder.model.read_bytes(), bytes(64)
    start = 8 + int.from_bytes(whole[:8], "little")
    folder.model.write_bytes((whole[:start] + damage + whole[start + len(damage) :])[: len(whole)])
    with pytest.raises(ValueError, match="model.safetensors is damaged .*checksum.*resume=run"):
        dynlearn.load(run)
    folder.model.unlink()
    command("train", "resume=run").succeeds()
    assert folder.model.read_bytes() == whole


def test_missing_folders_and_files_are_named(run):
    command("evaluate", "run=nowhere").is_refused("no run folder nowhere")
    command("evaluate").is_refused("run is missing")
    (run / "model.safetensors").unlink()
    for application in ("evaluate", "export"):
        command(application, "run=run").is_refused("model.safetensors is missing", "resume=")


def test_a_newer_format_asks_for_an_upgrade(run):
    (run / "metrics.json").write_text(json.dumps(record(run) | {"format": 99}))
    command("train", "resume=run").is_refused("format 99", "Upgrade")
    with pytest.raises(ValueError, match="format 99"):
        dynlearn.load(run)


def test_export_takes_no_logger_and_names_the_keys_that_it_takes(run):
    command("export", "run=run", "loger=csv").is_refused("loger", "takes: run, system.field")
    (run / "model.safetensors").unlink()
    command("export", "run=run", "logger=none").is_refused("model.safetensors is missing")


class MakesAFolder:
    def __reduce__(self):
        return os.mkdir, ("executed",)


def test_nothing_in_a_folder_is_executed(run):
    torch.save({"format": 1, "weights": MakesAFolder()}, run / "checkpoints/last.ckpt")
    command("train", "resume=run").is_refused("last.ckpt")
    stored = config(run)
    for section in ("system", "model", "logger"):
        target = {"_target_": "os.mkdir", "path": "executed"}
        (run / "config.yaml").write_text(
            yaml.safe_dump(stored | {section: stored[section] | target})
        )
        command("evaluate", "run=run").is_refused("_target_")
    (run / "config.yaml").write_text("seed: !!python/object/apply:os.mkdir [executed]")
    command("evaluate", "run=run").is_refused("damaged")
    assert not Path("executed").exists()
