"""Running the commands as a user does, and reading what they wrote."""

import io
import json
import os
import re
import subprocess
import sys
import time
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import pytest
import yaml
from safetensors.numpy import load_file, save

from dynlearn.experiments.application import run_command

ROOT = Path(__file__).parents[1]
TINY = (
    *("trainer.max_steps=4", "data.duration=2", "data.trajectories=2", "data.batch_size=8"),
    *("system.transient=0.5", "model.width=8", "model.depth=2", "evaluation=none", "logger=none"),
)
SMALL_EVALUATION = (
    *("evaluation=quick", "evaluation.members=2", "evaluation.duration=2"),
    *("evaluation.transient=0.5", "evaluation.heldout=32"),
)


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    def succeeds(self):
        assert self.status == 0, self.err
        assert "Warning:" not in self.err, self.err
        return self

    def is_refused(self, *words):
        assert self.status == 1, self.out
        # How many lines of progress there are depends on the machine's speed.
        lines = [x for x in self.err.splitlines() if not re.search(r"%\|| \d\d:\d\d$", x)]
        assert "Traceback" not in self.err and len(lines) <= 12, self.err
        assert all(word in self.err for word in words), self.err


def command(application, *arguments):
    """In this process, which saves importing PyTorch again."""
    out, err = io.StringIO(), io.StringIO()
    argv = patch.object(sys, "argv", [application, *map(str, arguments)])
    with argv, redirect_stdout(out), redirect_stderr(err):
        try:
            run_command(application, import_module(f"dynlearn.{application}").main)
        except SystemExit as stop:
            return Outcome(stop.code, out.getvalue(), err.getvalue())


def exit_with_training(directory, arguments):
    """For a process that is to be stopped: its last step waits, so no signal can come too late."""
    from dynlearn.training.module import NeuralODE

    step = NeuralODE.take_step

    def held_back(module, *arguments):
        if module.state.step == module.settings.trainer.max_steps - 2:
            time.sleep(5)
        step(module, *arguments)

    NeuralODE.take_step = held_back
    os.chdir(directory)
    sys.exit(command("train", *arguments).status)


def interrupt_at(step):
    """Within this context, training is interrupted once it has taken so many steps."""
    from dynlearn.training.module import NeuralODE

    take_step = NeuralODE.take_step

    def interrupted(module, *arguments):
        if module.state.step == step:
            raise KeyboardInterrupt
        take_step(module, *arguments)

    return patch.object(NeuralODE, "take_step", interrupted)


def process(application, *arguments, **options):
    line = [sys.executable, "-m", f"dynlearn.{application}", *map(str, arguments)]
    done = subprocess.run(line, capture_output=True, text=True, timeout=400, **options)
    return Outcome(done.returncode, done.stdout, done.stderr)


def train(*overrides, folder="run"):
    command("train", *TINY, *overrides, f"hydra.run.dir={folder}").succeeds()
    return Path(folder)


def record(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads(Path(folder, "metrics.json").read_text(), parse_constant=refuse)


def metrics(folder):
    return record(folder)["metrics"]


def config(folder):
    return yaml.safe_load(Path(folder, "config.yaml").read_text())


def weights(folder):
    """The file's bytes without its metadata, which differs between formats."""
    return save(load_file(Path(folder, "model.safetensors")))


def contents(folder):
    return {x: x.read_bytes() for x in Path(folder).rglob("*") if x.is_file()}


def mostly_slow(cases, every):
    """Cases of a test, of which one in `every` is among the quick tests."""
    slow = [pytest.mark.slow]
    return [pytest.param(x, marks=slow if i % every else []) for i, x in enumerate(cases)]
