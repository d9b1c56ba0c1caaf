"""The main job, a closure and a grid, on the CPU and on a GPU. It needs a machine that has one.

    python -m benchmarks.devices [CASE,DEVICE ...]

Times are by the clock on the wall, since a process that waits for a GPU may use no CPU time.
"""

import sys
import time
from typing import Any

import numpy as np
import torch
from lightning import Callback

import dynlearn
from benchmarks import closure, grids
from benchmarks.rows import QUIET, Row, run_rows, summary

SEED = 32
waves, first_waves, waves_dt = grids.SYSTEMS["waves_2d"]


def two_scale(u: np.ndarray) -> np.ndarray:
    return closure.two_scale_step(u, closure.WILKS)


# The arguments of `fit`, and its keys.
CASES: dict[str, tuple[tuple[Any, ...], Row]] = {
    "main": (("lorenz63",), {}),
    "closure": (
        (two_scale, closure.two_scale_start(SEED), closure.DT),
        {"system": "stepper", "system.observe": list(range(8)), "system.max_calls": closure.CALLS},
    ),
    "grid": (
        (waves, first_waves(np.random.default_rng(SEED)), waves_dt),
        {"system": "stepper", "system.max_calls": grids.CALLS},
    ),
}


class Stopwatch(Callback):
    def on_train_start(self, trainer: Any, module: Any) -> None:
        self.began, self.device = time.perf_counter(), module.device

    def on_train_end(self, trainer: Any, module: Any) -> None:
        if self.device.type == "cuda":
            torch.cuda.synchronize()
        self.seconds = time.perf_counter() - self.began


def timed(case: str) -> Row:
    name, device = case.split(",")
    (given, keys), watch, began = CASES[name], Stopwatch(), time.perf_counter()
    keys = keys | QUIET | {"trainer": device}
    model = dynlearn.fit(*given, seed=SEED, overrides=keys, callbacks=watch, progress=False)
    found = summary(model.record)
    return {
        "name": name,
        "device": torch.cuda.get_device_name() if watch.device.type == "cuda" else "CPU",
        "training_seconds": watch.seconds,
        "seconds": time.perf_counter() - began,
    } | {key: found[key] for key in ("outcome", "field_error", "lambda1", "lambda1_se")}


if __name__ == "__main__":
    every = [f"{name},{device}" for name in CASES for device in ("cpu", "gpu")]
    run_rows("devices", "python -m benchmarks.devices", every, timed, sys.argv[1:])
