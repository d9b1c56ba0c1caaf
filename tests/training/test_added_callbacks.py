"""The `callbacks` group, and the arguments that are passed on to Lightning's `Trainer`."""

import inspect
import json
import shlex
import sys
from pathlib import Path

import pytest
import torch
from lightning import Trainer

import dynlearn
from dynlearn.config.checks import validate
from dynlearn.config.compose import compose
from dynlearn.config.schema import TrainerSettings
from dynlearn.config.trainer_arguments import REFUSED
from tests.helpers import TINY, command, interrupt_at, train, weights

pytestmark = pytest.mark.usefixtures("brief_pilot")
THEIRS = "lightning.pytorch.callbacks"
THREE = {"lyapunov", "wasserstein", "hessian_norm"}
MINE = """
import json
from pathlib import Path

import numpy as np
from lightning import Callback

Path("imported").touch()


class Counter(Callback):
    def __init__(self, into="count", fails=False, odd=False):
        self.into, self.fails, self.odd, self.count = into, fails, odd, np.int64(0)

    def on_train_batch_end(self, trainer, module, *args):
        self.count += 1
        if self.fails:
            raise KeyError("missing")

    def on_train_end(self, trainer, module):
        Path(f"{self.into}{trainer.global_rank}").write_text(json.dumps(int(self.count)))

    def state_dict(self):
        return {"count": self if self.odd else self.count}

    def load_state_dict(self, state):
        self.count = state["count"]


class Plain:
    pass
"""


@pytest.fixture(autouse=True)
def mine(monkeypatch):
    Path("mine.py").write_text(MINE)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("mine", None)


def counted(name="count0"):
    return json.loads(Path(name).read_text())


@pytest.mark.parametrize(
    ("override", "left"),
    [
        ("callbacks=default", THREE),
        ("callbacks=none", set()),
        ("~callbacks", set()),
        ("callbacks.lyapunov=null", THREE - {"lyapunov"}),
        ("~callbacks.wasserstein", THREE - {"wasserstein"}),
    ],
)
def test_the_three_callbacks_can_be_dropped(override, left):
    assert {name for name, x in validate(compose([override])).callbacks if x} == left


def test_a_configuration_without_the_section_has_all_three():
    stored = compose(["callbacks.lyapunov.every=5"])
    assert validate(stored).callbacks.lyapunov.every == 5
    del stored["callbacks"]
    assert {name: x.every for name, x in validate(stored).callbacks} == dict.fromkeys(THREE)


@pytest.mark.parametrize("target", ["mine.Counter", "mine.py:Counter"])
def test_a_users_callback_gets_its_arguments_even_nested_ones(target):
    into = "+callbacks.c.into={_target_:pathlib.Path,_args_:[steps]}"
    train(f"+callbacks.c._target_={target}", into)
    assert counted("steps0") == 4


def test_lightnings_own_callbacks_work_together():
    stop = f"{{_target_:{THEIRS}.EarlyStopping,monitor:val/loss,min_delta:1e9,patience:1}}"
    plain = ("ModelCheckpoint", "LearningRateMonitor", "Timer", "RichProgressBar")
    added = [f"+callbacks.{name}._target_={THEIRS}.{name}" for name in plain]
    steps = ("trainer.max_steps=9", "trainer.validate_every=2")
    folder = train(f"+callbacks.stop={stop}", *added, *steps, "logger=csv")
    assert torch.load(folder / "checkpoints/last.ckpt", weights_only=True)["state"]["step"] == 4
    assert list(folder.rglob("*step=4.ckpt"))
    assert "lr-" in next(folder.rglob("metrics.csv")).read_text()


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ("{every:3}", ["callbacks.c ", "lyapunov", "_target_"]),
        ("{_target_:nowhere.Thing}", ["callbacks.c._target_=nowhere.Thing", "No module"]),
        ("{_target_:mine.Plain}", ["callbacks.c._target_", "mine.py", "no callback"]),
        ("{_target_:mine.Counter,size:1}", ["callbacks.c._target_", "mine.py", "'size'"]),
        ("{_target_:mine.Counter,into:{_target_:mine.No}}", ["callbacks.c.into._target_"]),
        (f"{{_target_:{THEIRS}.LearningRateMonitor}}", ["needs a logger"]),
        (f"{{_target_:{THEIRS}.BatchSizeFinder}}", ["data.batch_size"]),
        (f"{{_target_:{THEIRS}.EarlyStopping,monitor:loss}}", ["c.monitor=loss", "val/loss"]),
        (f"{{_target_:{THEIRS}.EarlyStopping,monitor:val/w1}}", ["wasserstein.every"]),
    ],
)
def test_a_bad_callback_is_refused_before_any_work(entry, words):
    command("train", *TINY, f"+callbacks.c={entry}", "hydra.run.dir=run").is_refused(*words)
    assert not Path("run").exists()


def test_gauss_newton_has_no_rate_to_monitor():
    monitor = f"+callbacks.c._target_={THEIRS}.LearningRateMonitor"
    command("train", "recipe=precise", "logger=csv", monitor).is_refused("callbacks.c", "has none")


def test_an_error_in_a_hook_names_the_key_and_the_line():
    outcome = command("train", *TINY, "+callbacks.c={_target_:mine.Counter,fails:true}")
    outcome.is_refused("callbacks.c failed", "mine.py, line 18", "KeyError")


def test_a_resume_asks_for_the_callback_again_and_restores_its_state():
    named = "+callbacks.c._target_=mine.py:Counter"
    with interrupt_at(3):
        command("train", *TINY, named, "trainer.checkpoint_seconds=0", "hydra.run.dir=run")
    Path("imported").unlink()
    Path("mine.py").write_text(MINE + "# edited, so that it would be run again")
    refusal = command("train", "resume=run")
    refusal.is_refused(named.lstrip("+"))
    assert not Path("imported").exists()
    command("train", "resume=run", *shlex.split(refusal.err.partition("add: ")[2])).succeeds()
    assert counted() == 4


def test_fit_takes_a_callback_from_a_plugin_and_keys_of_the_trainer():
    Path("study").mkdir()
    Path("mine.py").rename("study/hooks.py")
    keys = {"plugins": ["study/hooks.py"], "callbacks.c._target_": "hooks.Counter"}
    keys |= {"+trainer.deterministic": True, "trainer.benchmark": False, "callbacks.lyapunov": None}
    model = dynlearn.fit("lorenz63", steps=3, overrides=keys | {"data.duration": 2}, progress=False)
    assert counted() == 3 and "hooks" not in sys.modules  # the file was not run a second time
    assert model.record.config["trainer"]["deterministic"]
    with pytest.raises(ValueError, match="trainer.max_steps"):
        dynlearn.fit("lorenz63", overrides={"trainer.max_epochs": 2})


def test_a_state_that_is_no_plain_data_is_left_out_of_the_checkpoint():
    named = "+callbacks.c={_target_:mine.Counter,odd:true}"
    outcome = command("train", *TINY, named, "hydra.run.dir=run").succeeds()
    assert outcome.err.count("Counter will not survive a resume") == 1
    assert "Counter" not in torch.load("run/checkpoints/last.ckpt", weights_only=True)["callbacks"]


def test_a_stored_target_is_not_imported_to_load_or_evaluate():
    folder = train("+callbacks.c._target_=mine.py:Counter")
    Path("imported").unlink()
    Path("mine.py").write_text(MINE + "# edited, so that it would be run again")
    dynlearn.load(folder)
    small = ("evaluation.diagnostics=[heldout]", "evaluation.heldout=8")
    command("evaluate", f"run={folder}", *small).succeeds()
    assert not Path("imported").exists()


@pytest.mark.slow
def test_every_rank_has_the_callbacks():
    added = [f"+callbacks.{x}._target_={THEIRS}.{x}" for x in ("LearningRateMonitor", "Timer")]
    added += [f"+callbacks.best={{_target_:{THEIRS}.ModelCheckpoint,monitor:val/loss}}"]
    folder = train("trainer=ddp", "+callbacks.c._target_=mine.Counter", *added, "logger=csv")
    assert counted("count0") == counted("count1") == 4 and list(folder.rglob("*step=4.ckpt"))


def test_each_argument_of_the_trainer_is_passed_on_or_refused_with_a_remedy():
    refused = {key.removeprefix("trainer.") for key in REFUSED}
    assert not refused & set(TrainerSettings.model_fields)
    assert set(inspect.signature(Trainer).parameters) <= refused | set(TrainerSettings.model_fields)


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("+trainer.max_epochs=3", ["trainer.max_epochs=3", "trainer.max_steps"]),
        ("+trainer.gradient_clip_val=1", ["optimizer.clip_norm"]),
        ("+trainer.nonsense=1", ["trainer.nonsense is not a setting"]),
        ("+trainer.profiler=quick", ["trainer.profiler=quick", "simple"]),
        ("+trainer.profiler._target_=mine.Plain", ["trainer.profiler is no profiler"]),
        ("trainer=gpu", ["no GPU", "trainer=cpu"]),
    ],
)
def test_a_bad_trainer_key_is_refused_before_any_work(override, words, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    command("train", *TINY, override, "hydra.run.dir=run").is_refused(*words)
    assert not Path("run").exists()


def test_the_trainers_arguments_arrive_and_change_neither_the_weights_nor_the_process():
    keys = ("deterministic", "detect_anomaly", "enable_model_summary", "enable_progress_bar")
    added = [f"+trainer.{key}=true" for key in keys] + ["+trainer.num_sanity_val_steps=1"]
    profiler = "{_target_:lightning.pytorch.profilers.SimpleProfiler,dirpath:.,filename:profile}"
    added += [f"+trainer.profiler={profiler}", "trainer=cpu"]
    outcome = command("train", *TINY, *added, "hydra.run.dir=run").succeeds()
    assert "Trainable params" in outcome.out and "Epoch 0" in outcome.out
    assert "on_sanity_check_start" in Path("fit-profile.txt").read_text()
    assert weights("run") == weights(train(folder="plain"))
    assert not torch.are_deterministic_algorithms_enabled() and not torch.is_anomaly_enabled()
