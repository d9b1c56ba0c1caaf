import errno
import multiprocessing
import os
import random
import signal
import time
from contextlib import suppress
from pathlib import Path

import pytest
import torch

from dynlearn.config.run_folder.folder import RunFolder
from tests.helpers import (
    TINY,
    command,
    config,
    contents,
    exit_with_training,
    record,
    train,
    weights,
)

LONG = ("trainer.max_steps=100", "trainer.checkpoint_seconds=0.05")
SIGNALS = (signal.SIGKILL, signal.SIGTERM, signal.SIGINT)
KILLS = int(os.environ.get("DYNLEARN_KILLS", 4))  # set it to 50 for a thorough trial


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = train(*LONG, folder=tmp_path_factory.mktemp("whole") / "run")
    return weights(folder), record(folder)["metrics"]["time/train"]


def start_until(path, *arguments):
    """A real process, forked from one that has already imported PyTorch."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["dynlearn.training.job", "pytorch_optimizer"])
    running = context.Process(target=exit_with_training, args=(Path.cwd(), arguments))
    running.start()
    while not Path(path).exists():
        assert running.is_alive()
        time.sleep(0.005)
    return running


@pytest.mark.parametrize("trial", range(KILLS))
def test_a_killed_run_resumes_to_the_same_weights(trial, uninterrupted):
    (expected, seconds), chosen = uninterrupted, SIGNALS[trial % len(SIGNALS)]
    moment = random.Random(trial).uniform(0, 0.5 * seconds)
    early = trial % 4 == 3  # counted from the folder's first moment, not the first checkpoint's
    running = start_until(
        "run" if early else "run/checkpoints/last.ckpt", *TINY, *LONG, "hydra.run.dir=run"
    )
    time.sleep(moment)
    with suppress(ProcessLookupError):
        os.kill(running.pid, chosen)
    running.join(120)
    assert record("run")["status"] == "interrupted" and not Path("run/model.safetensors").exists()
    assert running.exitcode == (-chosen if chosen == signal.SIGKILL else 128 + chosen)
    command("train", "resume=run").succeeds()
    assert weights("run") == expected and record("run")["status"] == "finished"


@pytest.mark.slow
def test_two_ranks_draw_their_own_data_share_the_evaluation_and_resume_exactly():
    ddp = (
        *TINY,
        "trainer.max_steps=20",
        "trainer.checkpoint_seconds=0",
        "trainer=ddp",
        "trainer.devices=2",
    )
    small = (
        "evaluation=quick",
        "evaluation.members=4",
        "evaluation.duration=2",
        "evaluation.heldout=32",
    )
    command("train", *ddp, *small, "hydra.run.dir=whole").succeeds()
    assert weights("whole") != weights(train("trainer.max_steps=20"))
    command("evaluate", "run=whole", "trainer.devices=1", "hydra.run.dir=alone").succeeds()
    for key in ("lyapunov/reference", "lyapunov/outliers", "w1/floor", "heldout/jac"):
        assert record("whole")["metrics"][key] == record("alone")["metrics"][key]
    running = start_until("cut/checkpoints/last.ckpt", *ddp, "hydra.run.dir=cut")
    time.sleep(0.2)
    running.kill()
    running.join()
    assert not Path("cut/model.safetensors").exists()
    command("train", "resume=cut").succeeds()
    assert weights("cut") == weights("whole")


@pytest.mark.slow
def test_two_ranks_take_the_gauss_newton_steps_of_one():
    precise = ("recipe=precise", "data.calls=60", "trainer.max_steps=12", "model.width=5")
    alone = train(*precise, folder="alone")
    assert config(alone)["optimizer"]["name"] == "gauss_newton"
    assert weights(train(*precise, "trainer=ddp")) == weights(alone)


@pytest.mark.slow
def test_two_ranks_stop_together_when_the_time_is_up():
    folder = train("trainer=ddp", "trainer.max_steps=1000000", "trainer.max_time=0.2")
    state = torch.load(folder / "checkpoints/last.ckpt", weights_only=True)["state"]
    assert record(folder)["status"] == "finished" and state["seconds"] >= 0.2
    assert state["history"][-1]["step"] == state["step"] < 1000000


def test_a_finished_run_is_only_evaluated():
    folder = train()
    checkpoint, model = (folder / "checkpoints/last.ckpt").read_bytes(), weights(folder)
    command(
        "train", "resume=run", "evaluation.diagnostics=[heldout]", "evaluation.heldout=16"
    ).succeeds()
    assert (folder / "checkpoints/last.ckpt").read_bytes() == checkpoint and weights(
        folder
    ) == model
    assert record(folder)["metrics"]["heldout/data"] > 0


def test_refusals_leave_the_folder_as_it_was():
    folder = train()
    before = contents(folder)
    for override in (
        "seed=1",
        "method=jac",
        "trainer.max_steps=9",
        "system.dt=0.02",
        "solver=tsit5",
    ):
        command("train", "resume=run", override).is_refused(override.partition("=")[0])
    with RunFolder(folder).locked():
        command("train", "resume=run").is_refused("Another process")
    assert contents(folder) == before
    checkpoint = folder / "checkpoints/last.ckpt"
    checkpoint.write_bytes(before[checkpoint][:900])
    command("train", "resume=run").is_refused("last.ckpt", "truncated")
    checkpoint.unlink()
    command("train", "resume=run").succeeds()
    model = folder / "model.safetensors"
    assert model.read_bytes() == before[model] and config(folder)["seed"] == 32


def test_a_full_disk_leaves_the_previous_checkpoint_whole(monkeypatch):
    syncs = iter(range(100))

    def fsync(descriptor):
        if Path("full/checkpoints/last.ckpt").exists() and next(syncs) >= 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patched:
        patched.setattr(os, "fsync", fsync)
        outcome = command("train", *TINY, "trainer.checkpoint_seconds=0", "hydra.run.dir=full")
    outcome.is_refused("last.ckpt", "No space left")
    assert [x.name for x in Path("full/checkpoints").iterdir()] == ["last.ckpt"]
    command("train", "resume=full").succeeds()
    assert weights("full") == weights(train())
