"""What surrounds the arithmetic: Lightning, start-up, launchers, reading.

It needs two idle cores. `python -m benchmarks.overheads NAME ...` measures only those parts.
"""

import io
import statistics
import sys
import tempfile
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

import dynlearn
from benchmarks.measure import interleaved, run_command, seconds
from benchmarks.published import amend
from benchmarks.training import batches, build
from dynlearn.config.compose import compose
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.tree import updated
from dynlearn.dynamics._kernels.jit import limit_threads
from dynlearn.experiments.comparison import compare
from dynlearn.experiments.comparison.records import find_runs
from dynlearn.progress import bars
from dynlearn.training.job import Job
from dynlearn.training.signals import StopRequest

Row = dict[str, Any]
STEPS = 400


def row(quantity: str, values: list[float], unit: str) -> Row:
    found = {"value": statistics.median(values), "min": min(values), "max": max(values)}
    return {"quantity": quantity, **found, "unit": unit, "repeats": len(values)}


def lightning(folder: Path) -> Iterator[Row]:
    """With W&B, the progress bar, validation and checkpoints, against the steps alone."""
    overrides, found = (f"trainer.max_steps={STEPS}", "evaluation=none"), []
    for repeat in range(9):
        module = build(*overrides)
        stream = batches(module)
        module.take_step(next(stream))
        bare = seconds(lambda m=module, s=stream: [m.take_step(batch) for batch in s])
        job = Job(compose(list(overrides)), RunFolder(folder / f"step{repeat}"), progress=bars)
        found.append(100 * (job.run(StopRequest())[0].metrics["time/train"] / bare - 1))
    yield row("Lightning and logging, over a bare loop", found, "%")


def time_to_the_papers_losses(folder: Path) -> Iterator[Row]:
    """`recipe=paper` is timed over a few steps, and scaled to its 10,000."""
    paper, found, steps = build("recipe=paper"), [], 200
    stream = batches(paper)
    for seed in range(32, 37):
        overrides = {"evaluation": "quick", "evaluation.diagnostics": ["heldout"]}
        field = dynlearn.fit(
            "lorenz63", seed=seed, steps=steps, overrides=overrides, progress=False
        )
        metrics = field.record.metrics
        if not (metrics["heldout/data"] <= 8.27e-6 and metrics["heldout/jac"] <= 5.84e-3):
            raise SystemExit(f"{steps} steps no longer reach the paper's losses: {metrics}")
        whole = 2000 * seconds(lambda: [paper.take_step(batch) for batch in islice(stream, 5)])
        found.append(whole / metrics["time/train"])
    yield row(f"recipe=paper's training, over the {steps} default steps that match it", found, "×")


def start_up(folder: Path) -> Iterator[Row]:
    for label, argument, status in (("--help", "--help", 0), ("a mistyped key", "sed=1", 1)):
        times = [run_command("train", argument, status=status)["seconds"] for _ in range(5)]
        yield row(f"answer to {label}", times, "s")


def launchers(folder: Path) -> Iterator[Row]:
    sweep = ("-m", "seed=range(8)", "trainer.max_steps=2500", "evaluation=none", "logger=none")
    times = {
        name: run_command(
            "train", *sweep, f"hydra/launcher={name}", f"hydra.sweep.dir={folder / name}"
        )
        for name in ("basic", "joblib")
    }
    serial, parallel = (
        [x.read_bytes() for x in sorted((folder / name).rglob("*.safetensors"))] for name in times
    )
    if len(serial) != 8 or serial != parallel:
        raise SystemExit("The launchers gave different weights.")
    speed = times["basic"]["seconds"] / times["joblib"]["seconds"]
    yield row("speed of eight jobs through joblib", [speed], "×")
    alone, beside = ([x.metrics["time/train"] for x in find_runs(folder / name)] for name in times)
    yield row("a job's steps beside another job, over alone", list(np.divide(beside, alone)), "×")


def many_runs(folder: Path) -> Iterator[Row]:
    model = RunFolder(folder / "model")
    dynlearn.fit("lorenz63", steps=200, overrides={"evaluation.duration": 10}, folder=model.path)
    config, record = model.read_config(), model.read_record()
    for index in range(1000):
        run = RunFolder(folder / "many" / str(index))
        run.write_config(updated(config, {"seed": index // 20, "method.eta": index % 20}))
        run.write_record("finished", record["metrics"], verdict=record["verdict"])
    yield row("compare on 1,000 run folders", [seconds(lambda: compare(folder / "many"))], "s")


def large_files(folder: Path) -> Iterator[Row]:
    works = {}
    for rows in (100_000, 1_000_000):
        states, path = np.random.default_rng(0).normal(size=(rows, 3)), folder / f"{rows}.csv"
        np.savetxt(path, np.c_[0.01 * np.arange(rows), states], "%.9g", ",", header="t,x,y,z")
        works[f"{rows:,}"] = lambda path=path: dynlearn.read_trajectories(path)
    for rows, times in interleaved(works, 3).items():
        yield row(f"reading a CSV file of {rows} rows", times, "s")


PARTS = (
    lightning,
    time_to_the_papers_losses,
    start_up,
    launchers,
    many_runs,
    large_files,
)


def main(names: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder, limit_threads(1):
        for part in PARTS:
            if part.__name__ in names or not names:
                with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
                    rows = list(part(Path(folder)))
                amend("overheads", "quantity", rows, "python -m benchmarks.overheads")


if __name__ == "__main__":
    main(sys.argv[1:])
