"""Lightning's own callbacks and counters, and the limit on time."""

import csv
from functools import partial
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint

import dynlearn
from benchmarks.measured import henon
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.evaluation.statistics.workers import Workers
from dynlearn.optimizers.shooting.uncertainty import exponent_uncertainty
from dynlearn.sampling.pipeline.prepare import prepare
from dynlearn.training import loop
from tests.helpers import TINY, command, config, interrupt_at, record, weights

pytestmark = [
    pytest.mark.filterwarnings("ignore::dynlearn.Notice"),
    pytest.mark.usefixtures("brief_pilot"),
]
SMALL = {"model.width": 5, "trainer.max_steps": 7, "trainer.validate_every": 2}
SIMULATED = SMALL | {"data.duration": 2, "data.trajectories": 2}
VERDICT = {"evaluation.members": 2, "evaluation.duration": 2, "evaluation.transient": 0.5}
VERDICT |= {"evaluation": "quick", "evaluation.diagnostics": ["rollouts"]}
CASES = {
    "fast": ("lorenz63", SIMULATED | {"data.batch_size": 8}),
    "precise": ("lorenz63", SIMULATED | {"recipe": "precise", "data.calls": 60}),
    "shooting": ("data", SMALL | {"system.path": "series.npy", "system.dt": 1.0}),
}


@pytest.fixture(autouse=True)
def few_refits(monkeypatch):
    few = partial(exponent_uncertainty, refits=2, restarts=0)
    monkeypatch.setattr("dynlearn.evaluation.measured.exponent_uncertainty", few)


def fit(case, *callbacks, folder=None, keys=None):
    system, overrides = CASES[case]
    if system == "data":
        np.save("series.npy", henon(1, noise=0.01, rows=300).rows)
    overrides = overrides | {"evaluation": "none"} | (keys or {})
    return dynlearn.fit(
        system, callbacks=callbacks, overrides=overrides, folder=folder, progress=False
    )


def validations(seen):
    def note(trainer, module):
        seen[trainer.global_step] = trainer.callback_metrics["val/loss"].item()

    return LambdaCallback(on_validation_end=note)


def history(folder, name):
    with np.load(Path(folder, "results.npz")) as arrays:
        return arrays[f"history/{name}"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_early_stopping_ends_in_a_stored_model_and_a_verdict(case):
    stopping = EarlyStopping(monitor="val/loss", min_delta=1e9, patience=1)
    seen, keys = {}, VERDICT | {"logger": "csv"}
    model = fit(case, stopping, validations(seen), folder="run", keys=keys)
    assert list(seen) == history("run", "step") == [2, 4]
    assert list(seen.values()) == history("run", "validation/total")
    with next(Path("run").rglob("metrics.csv")).open() as file:
        rows = [x for x in csv.DictReader(file) if x["val/loss"]]
    assert {int(x["step"]): float(x["validation/total"]) for x in rows} == seen
    assert [float(x["train/total"]) for x in rows] == history("run", "train/total")
    assert record("run")["verdict"]["outcome"] == model.record.verdict["outcome"] is not None
    assert all(map(torch.equal, dynlearn.load("run").parameters(), model.parameters()))
    stopped = weights("run")
    command("train", "resume=run", "evaluation.diagnostics=[]").succeeds()
    assert weights("run") == stopped


@pytest.mark.parametrize("case", CASES)
def test_model_checkpoint_keeps_the_best_and_every_third_step(case):
    best, seen = ModelCheckpoint("best", monitor="val/loss"), {}
    regular = ModelCheckpoint("all", "{step}", every_n_train_steps=3, save_top_k=-1, save_last=True)
    model = fit(case, best, regular, validations(seen), keys={"trainer.keep": "last"})
    assert list(seen) == [2, 4, 6, 7]
    saved = torch.load(best.best_model_path, weights_only=True)
    assert seen[saved["global_step"]] == best.best_model_score == min(seen.values())
    assert {x.name for x in Path("all").glob("step*")} == {"step=3.ckpt", "step=6.ckpt"}
    state = torch.load("all/step=6.ckpt", weights_only=True)["state_dict"]
    model.load_state_dict({key.removeprefix("model."): x for key, x in state.items()})


@pytest.mark.parametrize("logger", ["none", "csv"])
def test_model_checkpoint_writes_in_the_run_folder_beside_its_own_checkpoint(logger):
    saver = ModelCheckpoint(monitor="val/loss", save_last=True)
    fit("fast", saver, folder="run", keys={"logger": logger})
    assert Path(saver.last_model_path).resolve().is_relative_to(Path("run").resolve())
    assert [x.name for x in Path("run/checkpoints").iterdir()] == ["last.ckpt"]
    assert torch.load("run/checkpoints/last.ckpt", weights_only=True)["state"]["step"] == 7


def test_global_step_and_the_validations_go_on_after_a_resume():
    often = ("trainer.max_steps=9", "trainer.validate_every=2", "trainer.checkpoint_seconds=0")
    with interrupt_at(3):
        assert command("train", *TINY, *often, "hydra.run.dir=run").status == 130
    module, seen = loop.resumed_module(prepare(config("run")), RunFolder("run")), {}
    loop.train(module, Workers(), callbacks=[validations(seen)])
    assert list(seen) == [4, 6, 8, 9] and module.global_step == 9
    assert [row["step"] for row in module.state.history] == [2, 4, 6, 8, 9]


@pytest.fixture
def a_second_a_step(monkeypatch):
    clock = SimpleNamespace(perf_counter=count(1.0).__next__)
    monkeypatch.setattr("dynlearn.training.module.time", clock)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_max_time_ends_the_training_in_a_verdict(case, a_second_a_step):
    seen, keys = {}, VERDICT | {"trainer.max_steps": 10**6, "trainer.max_time": 4}
    found = fit(case, validations(seen), keys=keys).record
    assert list(seen) == [2, 4, 5] and found.metrics["time/train"] == 4 and found.verdict["outcome"]


def test_the_rate_decays_by_the_clock_if_that_ends_the_run(a_second_a_step):
    rates = []
    note = LambdaCallback(
        on_before_optimizer_step=lambda _, __, x: rates.append(x.param_groups[0]["lr"])
    )
    keys = {"trainer.max_steps": 10**6, "optimizer.lr": 0.01, "optimizer.warmup_steps": 0}
    fit("fast", note, keys=keys | {"trainer.max_time": 10})
    assert rates[1:] == pytest.approx(0.01 * (1 + np.cos(np.pi * np.arange(10) / 10)) / 2)


def test_ample_time_changes_nothing(a_second_a_step):
    plain, timed = fit("fast"), fit("fast", keys={"trainer.max_time": 100})
    assert all(map(torch.equal, plain.parameters(), timed.parameters()))


@pytest.mark.parametrize("callbacks", [[EarlyStopping], "EarlyStopping", 3])
def test_what_is_no_callback_is_refused(callbacks):
    with pytest.raises(ValueError, match="callbacks holds"):
        dynlearn.fit("lorenz63", callbacks=callbacks)
