"""Compiled programs as simulators: `python -m benchmarks.programs`.

`programs` learns `examples/c/thomas.c` under 2,000 calls, with 17 digits and with six. Files and a
pipe give the same samples, so the seeds take turns at them. `program_calls` times one call.
"""

import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np

import dynlearn
from benchmarks.published import ROOT
from benchmarks.rows import QUIET, Row, run_rows, summary

START, DT, DAMPING = [1.0, 0.0, 0.5], 0.25, 0.18
WAYS = {"files": ["{input}", "{output}"], "pipe": []}
BLOCKS, CALLS = 10, 200
BUILD = tempfile.TemporaryDirectory()


@cache
def built(digits: int) -> Path:
    program, source = Path(BUILD.name) / f"thomas{digits}", ROOT / "examples/c/thomas.c"
    subprocess.run(["cc", "-O2", f"-DDIGITS={digits}", "-o", program, source, "-lm"], check=True)
    return program


def command(way: str, digits: int = 17) -> list:
    return [built(digits), "{dt}", DAMPING, *WAYS[way]]


def learned(case: str) -> Row:
    """The step's Jacobian is held to that of the program with all its digits, along a long run."""
    digits, way, seed = case.split(",")
    keys = QUIET | {"system.command": command(way, int(digits)), "system.max_calls": 2000}
    keys["data.seed"] = int(seed)
    model = dynlearn.fit("program", START, DT, seed=int(seed), overrides=keys, progress=False)
    exact = dynlearn.make_system("program", command=command("pipe"), u0=START, dt=DT)
    path = [np.array(START)]
    for _ in range(10_400):
        path.append(exact.step(path[-1]))
    states = np.array(path[401::20])
    true = exact.step_jacobian(states)
    errors, sizes = (
        np.square(x).reshape(10, -1).sum(1)
        for x in (model.step_jacobian(states) - true, true - np.eye(3))
    )
    return {"digits": int(digits), "way": way, "seed": int(seed), **summary(model.record)} | {
        "true_error": float(np.sqrt(errors.sum() / sizes.sum())),
        "true_error_se": float(np.sqrt(errors / sizes).std() / 10**0.5),
    }


def call_cost(way: str) -> Row:
    """In milliseconds. The wait includes the program's start and its work."""
    box = dynlearn.make_system("program", command=command(way), u0=START, dt=DT).simulator
    u, own, waits = np.array(START), [], []
    for _ in range(BLOCKS):
        began = time.process_time()
        for _ in range(CALLS):
            asked = time.perf_counter()
            u = box.at(u)
            waits.append(1e3 * (time.perf_counter() - asked))
        own.append(1e3 * (time.process_time() - began) / CALLS)
    return {"cpu": np.mean(own), "cpu_se": np.std(own) / BLOCKS**0.5, "wait": np.median(waits)}


CASES = [f"{x},{list(WAYS)[seed % 2]},{seed}" for seed in range(32, 37) for x in (17, 6)]
STUDIES = {"programs": (CASES, learned), "program_calls": (list(WAYS), call_cost)}

if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        run_rows(name, f"python -m benchmarks.programs {name}", *STUDIES[name])
